"""A model's rates at one instant, and the structure that follows from them."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartml.codegen.numpy_source import bind
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.numerics import matrices
from compartml.numerics.matrices import Matrix
from compartml.solve.sliding.at_instant import effective

# A size that is positive and yet changes no rate: with it, a rate is read just inside its corner.
TRACE = 1e-60
# Added to a denominator that may be zero.
ALMOST_ZERO = 1e-300


class VectorField:
    def __init__(self, definition: Definition, values: Values, t: float) -> None:
        self.definition, self.values, self.t = definition, values, t
        self.system = bind(definition, values)

    @property
    def stoichiometry(self) -> Any:
        return self.system.stoichiometry()

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each rate, the position of its flow in the definition."""
        return self.system.owners() if self.system.owners else np.arange(len(self.definition.flows))

    def rates(self, y: np.ndarray) -> np.ndarray:
        return self.system.rates(self.t, y).astype(float)

    def change(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the state, by the code that a run uses."""
        return np.asarray(self.system.rhs(self.t, y), dtype=float)

    def sliding_at(self, y: np.ndarray) -> VectorField:
        """Itself, unless `y` lies on a switch. Then the rates that a run would have there."""
        system = effective(self.system, self.t, y)
        if system is self.system:
            return self
        averaged = copy.copy(self)
        averaged.system = system
        return averaged

    def derivatives(self, y: np.ndarray) -> Matrix:
        return self.system.rate_jacobian(self.t, y)

    def jacobian(self, y: np.ndarray) -> Matrix:
        return matrices.times(self.stoichiometry, self.derivatives(y))

    def balance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each compartment's net change, and its turnover: inflow plus outflow."""
        rates = self.rates(y)
        return self.stoichiometry @ rates, abs(self.stoichiometry) @ np.abs(rates)

    def imbalance(self, y: np.ndarray) -> np.ndarray:
        """The net change as a share of the turnover; near zero at an equilibrium."""
        change, turnover = self.balance(y)
        # A reversible flow has no turnover at its own equilibrium.
        return np.abs(change) / (
            turnover + np.abs(matrices.diagonal(self.jacobian(y)) * y) + 1e-300
        )

    def mask(self, names: Any) -> np.ndarray:
        chosen = np.zeros(self.definition.size, dtype=bool)
        for name in names:
            chosen[self.definition.slices[name]] = True
        return chosen

    def samples(self, count: int) -> list[np.ndarray]:
        """Seeded positive states on the scale of the initial one."""
        start, random = self.values.initial_state, np.random.default_rng(0)
        scale = max(start.max(), 1e-300) if start.any() else 1.0
        return [scale * 10 ** random.uniform(-2.5, 0, len(start)) for _ in range(count)]

    @functools.cached_property
    def active(self) -> np.ndarray:
        """Which rates can be other than zero at these values."""
        flows = self.definition.flows
        switched = np.array(
            [self.definition.switches_on_state(flow.rate) for flow in flows], dtype=bool
        )
        return np.any([self.rates(y) != 0 for y in self.samples(2)], axis=0) | switched[self.owners]

    @functools.cached_property
    def moves(self) -> Any:
        """A sparse matrix with an entry (i, j) where individuals can pass from i to j."""
        counts = sparse.csr_array(self.stoichiometry)[:, np.flatnonzero(self.active)]
        return ((counts < 0).astype(float) @ (counts > 0).astype(float).T).tocsr()

    @functools.cached_property
    def populations(self) -> list[np.ndarray]:
        """The sets of compartments between which individuals pass."""
        return matrices.groups_of(connected_components(self.moves, directed=False)[1])

    @functools.cached_property
    def unread(self) -> np.ndarray:
        """The compartments on which no rate depends."""
        read = {
            name for flow in self.definition.flows for name in self.definition.inputs(flow.rate)
        }
        return ~self.mask(read & self.definition.compartments.keys())
