"""F, V and the next-generation matrix (van den Driessche and Watmough 2002).

Near a state with nobody infected, the infected compartments x obey x' = (F - V) x. F holds the
rates of new infections, and V those of everything else: progression, recovery and death. Entry
(i, j) of F V^-1 is the number of new cases in i that one case who starts in j causes, and R0 is the
largest eigenvalue of that matrix. For SEIR,

    F = [[0, beta], [0, 0]],  V = [[sigma, 0], [-sigma, gamma]],  R0 = beta/gamma.

The method needs F to have no negative entry, and V to be a non-singular M-matrix: no positive entry
off its diagonal, and a way out for every case. `objection` says which of these fails.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.roles import Roles
from compartml.analysis.lazy import lazy
from compartml.analysis.reasons import Cause, Missing
from compartml.numerics import matrices
from compartml.numerics.matrices import Matrix

# An entry below this share of the largest is zero but for rounding.
_ROUNDING = 1e-12
# The same for the entries of an eigenvector, and for the sizes of two eigenvalues.
_EIGEN_ROUNDING = 1e-9
# The signs of a large matrix are read from at most this many of its entries.
_MOST_ENTRIES = 1e7
# More separate chains of infection than this are places rather than strains.
_MOST_STRAINS = 20
_MOST_NAMED = 6


@dataclass(frozen=True)
class NextGeneration:
    F: Matrix
    V: Matrix
    # The positions of the infected compartments in the state.
    at: np.ndarray

    @lazy
    def _dominant(self) -> tuple[float, np.ndarray]:
        return matrices.dominant(self.F, self.V)

    @property
    def radius(self) -> float:
        """The spectral radius of F V^-1."""
        return max(self._dominant[0], 0.0)

    @property
    def prevalence(self) -> np.ndarray:
        """The right eigenvector: where the cases of a typical generation spend their time."""
        return self._dominant[1]

    @lazy
    def reproductive_value(self) -> np.ndarray:
        """The left eigenvector: how much a new case of each kind adds to later generations."""
        return matrices.dominant(self.F.T, self.V.T)[1]

    @property
    def jacobian(self) -> Matrix:
        """F - V."""
        return matrices.plus(self.F, matrices.scaled(self.V, -1.0))

    @lazy
    def growth_rate(self) -> float:
        jacobian = self.jacobian
        return matrices.dominant(jacobian, matrices.identity_like(jacobian))[0]

    @lazy
    def receives(self) -> np.ndarray:
        """Which compartments new infections enter."""
        return self.F @ np.ones(len(self.at)) != 0

    def part(self, positions: np.ndarray) -> NextGeneration:
        """The system of some of the infected compartments alone."""
        F = matrices.block(self.F, positions, positions)
        V = matrices.block(self.V, positions, positions)
        return NextGeneration(F, V, self.at[positions])

    def strains(self) -> list[np.ndarray]:
        """The parts that each keep up a chain of infection of their own."""
        parts = matrices.strong_components(self.jacobian)
        candidates = [part for part in parts if self.receives[part].any()]
        if len(candidates) == 1 or len(candidates) > _MOST_STRAINS:
            return [np.concatenate(candidates)]
        return [part for part in candidates if self.part(part).receives.any()]

    def cycle_length(self, field: VectorField) -> int:
        """In how many generations infection returns to its kind of host: 2 with a vector.

        If infection passes round k kinds of host, the next-generation matrix between the kinds has
        k eigenvalues of the largest size, spread evenly round a circle. So those are counted.
        """
        if not self.radius:
            return 1
        kinds = [np.flatnonzero(field.mask([n])[self.at]) for n in field.definition.compartments]
        kinds = [kind for kind in kinds if self.receives[kind].any()]
        time_spent = matrices.solver(self.V)
        new_cases = self.F @ self.prevalence
        new_cases = np.where(new_cases > _EIGEN_ROUNDING * new_cases.max(), new_cases, 0.0)
        between_kinds = []
        for kind in kinds:
            parents = np.zeros(len(new_cases))
            parents[kind] = new_cases[kind]
            children = self.F @ time_spent(parents)
            between_kinds.append([children[k].sum() / (parents.sum() or 1.0) for k in kinds])
        eigenvalues = np.linalg.eigvals(np.array(between_kinds))
        sizes = np.abs(eigenvalues)
        largest = eigenvalues[sizes > (1 - _EIGEN_ROUNDING) * sizes.max()]
        # Adding zero makes -0.0 and 0.0 one direction.
        directions = np.round(largest / np.abs(largest), 4) + 0
        return len(np.unique(directions))

    def sign_objection(self, names: list[str]) -> Missing | None:
        """What is wrong with the entries of F or V, if anything is. `names` are of all states."""
        F, V = _entries(self.F), _entries(self.V)
        if not np.isfinite(abs(F).sum() + abs(V).sum()):
            return Missing(Cause.NO_FINITE_DERIVATIVE)
        noise = _ROUNDING * max(abs(F).max(), abs(V).max())
        for row, column in zip(*(noise < -F).nonzero(), strict=True):
            return Missing(Cause.NEGATIVE_INFECTION, self._named([row, column], names))
        for row, column in zip(*(noise < V).nonzero(), strict=True):
            if row != column:
                return Missing(Cause.FALLS_WHEN_EMPTY, self._named([row, column], names))
        return None

    def objection(self, names: list[str]) -> Missing | None:
        """Why the spectral radius is no reproduction number here, if it is not."""
        if objection := self.sign_objection(names):
            return objection
        if matrices.is_m_matrix(self.V):
            return None
        parts = matrices.strong_components(self.V)
        endless = [p for p in parts if not matrices.is_m_matrix(matrices.block(self.V, p, p))]
        part = (endless or parts)[0]
        cause = Cause.DEAD_END_WITHOUT_EXIT if self._leads_nowhere(part) else Cause.NEVER_EMPTIES
        return Missing(cause, self._named(part[:_MOST_NAMED], names))

    def _named(self, positions: list[int] | np.ndarray, names: list[str]) -> tuple[str, ...]:
        return tuple(names[at] for at in self.at[positions])

    def _leads_nowhere(self, part: np.ndarray) -> bool:
        """Whether these compartments cause no case, pass nobody on and do not grow."""
        cases = np.zeros(len(self.at))
        cases[part] = np.linspace(1, 2, len(part))
        outflow = self.V @ cases
        keeps_its_total = abs(outflow.sum()) <= _ROUNDING * np.abs(outflow).sum()
        return keeps_its_total and not (self.F @ cases).any() and not outflow[cases == 0].any()


def _entries(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.explicit(_MOST_ENTRIES)[0]


def infection_rates(
    field: VectorField, roles: Roles, infected: frozenset[str] | None = None
) -> np.ndarray:
    """Which of a field's rates are new infections, for the infected set or a part of it."""
    by_flow = [roles.is_infection(flow, infected) for flow in roles.model.flows]
    return np.array(by_flow, dtype=bool)[field.owners]


def next_generation(
    field: VectorField,
    state: np.ndarray,
    infected: np.ndarray,
    is_infection: np.ndarray,
    derivatives: Matrix | None = None,
) -> NextGeneration:
    """F and V at a state. `derivatives` are those of each rate by each compartment."""
    at = np.flatnonzero(infected)
    changes = field.stoichiometry[at]
    # F takes only what a new infection adds. What it uses up, such as a virus, goes to V.
    gains = matrices.scaled((abs(changes) + changes) / 2, 1.0, is_infection)
    losses = gains - changes
    if derivatives is None:
        derivatives = field.derivatives(state)
    if isinstance(derivatives, np.ndarray):
        return NextGeneration(gains @ derivatives[:, at], losses @ derivatives[:, at], at)
    by_infected = matrices.block(derivatives, np.arange(derivatives.shape[0]), at)

    def total(weights: Matrix) -> Matrix:
        product = matrices.times(weights, by_infected)
        return product if isinstance(product, np.ndarray) else product.pruned()

    return NextGeneration(total(gains), total(losses), at)
