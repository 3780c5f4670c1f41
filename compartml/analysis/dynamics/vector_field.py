"""A model's rates at one instant, and the structure that follows from them.

A model is y' = stoichiometry @ rates(y). The stoichiometry has a row for each compartment and a
column for each flow, and says what one event of the flow adds to the compartment. For SIR, the
infection has the column (-1, 1, 0) and the recovery (0, -1, 1).
"""

from __future__ import annotations

import copy
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartml.analysis.lazy import lazy
from compartml.codegen.numpy_source import bind
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.numerics import matrices
from compartml.numerics.matrices import Explicit, Matrix
from compartml.numerics.tolerances import DIVISION_GUARD
from compartml.solve.sliding.at_instant import effective

# A size that is positive but too small to matter. At I = TRACE, `if I > 0` holds, as it does when
# the first cases arrive.
TRACE = 1e-60
# Sampled sizes reach this many powers of ten below the largest initial size.
_SAMPLED_DECADES = 2.5


class VectorField:
    def __init__(self, definition: Definition, values: Values, t: float) -> None:
        self.definition, self.values, self.t = definition, values, t
        self.system = bind(definition, values)

    @property
    def stoichiometry(self) -> Explicit:
        return self.system.stoichiometry()

    @lazy
    def owners(self) -> np.ndarray:
        """For each rate, the position of its flow. A stratified flow has many rates."""
        return self.system.owners() if self.system.owners else np.arange(len(self.definition.flows))

    def rates(self, y: np.ndarray) -> np.ndarray:
        return self.system.rates(self.t, y).astype(float)

    def change(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the state, by the code that a run uses."""
        return np.asarray(self.system.rhs(self.t, y), dtype=float)

    def sliding_at(self, y: np.ndarray) -> VectorField:
        """Itself, unless `y` is held on a switch (it slides), as when a hospital stays full.

        The result then has the rates of a run there: a weighted average of the two sides.
        """
        system = effective(self.system, self.t, y)
        if system is self.system:
            return self
        averaged = copy.copy(self)
        averaged.system = system
        return averaged

    def derivatives(self, y: np.ndarray) -> Matrix:
        """The derivative of each rate (a row) by each compartment (a column)."""
        return self.system.rate_jacobian(self.t, y)

    def jacobian(self, y: np.ndarray) -> Matrix:
        return matrices.times(self.stoichiometry, self.derivatives(y))

    def response_rates(self, y: np.ndarray) -> np.ndarray:
        """|dy'/dy| for each compartment y: gamma for I' = -gamma*I."""
        return np.abs(matrices.diagonal(self.jacobian(y)))

    def balance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each compartment's net change, and its turnover: inflow plus outflow."""
        rates = self.rates(y)
        return self.stoichiometry @ rates, abs(self.stoichiometry) @ np.abs(rates)

    def imbalance(self, y: np.ndarray) -> np.ndarray:
        """The net change as a share of the turnover; near zero at an equilibrium."""
        change, turnover = self.balance(y)
        # A flow such as k*(A - B) has no turnover at its own equilibrium, so k*A is added.
        return np.abs(change) / (turnover + self.response_rates(y) * np.abs(y) + DIVISION_GUARD)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """True at the states of these compartments."""
        chosen = np.zeros(self.definition.size, dtype=bool)
        for name in names:
            chosen[self.definition.slices[name]] = True
        return chosen

    def samples(self, count: int) -> list[np.ndarray]:
        """Positive states on the scale of the initial one. They are the same on every call."""
        start, random = self.values.initial_state, np.random.default_rng(0)
        scale = max(start.max(), DIVISION_GUARD) if start.any() else 1.0
        return [
            scale * 10 ** random.uniform(-_SAMPLED_DECADES, 0, len(start)) for _ in range(count)
        ]

    @lazy
    def switched(self) -> np.ndarray:
        """Which rates jump or bend with the state."""
        definition = self.definition
        by_flow = [definition.switches_on_state(flow.rate) for flow in definition.flows]
        return np.array(by_flow, dtype=bool)[self.owners]

    @lazy
    def active(self) -> np.ndarray:
        """Which rates can be other than zero at these values. Samples may miss a switched one."""
        return np.any([self.rates(y) != 0 for y in self.samples(2)], axis=0) | self.switched

    @lazy
    def moves(self) -> sparse.csr_array:
        """A matrix with an entry (i, j) where individuals can pass from i to j."""
        counts = sparse.csr_array(self.stoichiometry)[:, np.flatnonzero(self.active)]
        losses, gains = (counts < 0).astype(float), (counts > 0).astype(float)
        return (losses @ gains.T).tocsr()

    @lazy
    def populations(self) -> list[np.ndarray]:
        """The sets of states between which individuals pass, such as people and mosquitoes."""
        _, labels = connected_components(self.moves, directed=False)
        return matrices.groups_of(labels)

    @lazy
    def unread(self) -> np.ndarray:
        """The states on which no rate depends."""
        definition = self.definition
        read = {name for flow in definition.flows for name in definition.inputs(flow.rate)}
        return ~self.mask(read & definition.compartments.keys())
