"""F, V and the next-generation matrix (van den Driessche and Watmough 2002)."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.roles import Roles
from compartml.numerics import matrices
from compartml.numerics.matrices import Matrix


@dataclass(frozen=True)
class NextGeneration:
    """The infected subsystem near a state is x' = (F - V) x, for the compartments `at`."""

    F: Matrix
    V: Matrix
    at: np.ndarray

    @functools.cached_property
    def _dominant(self) -> tuple[float, np.ndarray]:
        return matrices.dominant(self.F, self.V)

    @property
    def radius(self) -> float:
        return max(self._dominant[0], 0.0)

    @property
    def prevalence(self) -> np.ndarray:
        """Where the cases of a typical generation spend their time."""
        return self._dominant[1]

    @functools.cached_property
    def worth(self) -> np.ndarray:
        """How much a new case of each kind adds to later generations."""
        return matrices.dominant(self.F.T, self.V.T)[1]

    @functools.cached_property
    def growth_rate(self) -> float:
        change = matrices.plus(self.F, matrices.scaled(self.V, -1.0))
        return matrices.dominant(change, matrices.identity_like(change))[0]

    @functools.cached_property
    def receives(self) -> np.ndarray:
        """Which compartments new infections enter."""
        return self.F @ np.ones(len(self.at)) != 0

    def part(self, positions: np.ndarray) -> NextGeneration:
        F, V = (matrices.block(matrix, positions, positions) for matrix in (self.F, self.V))
        return NextGeneration(F, V, self.at[positions])

    def strains(self) -> list[np.ndarray]:
        """The parts that each keep up a chain of infection of their own."""
        links = matrices.plus(self.F, matrices.scaled(self.V, -1.0))
        parts = matrices.strong_components(links)
        candidates = [part for part in parts if self.receives[part].any()]
        if len(candidates) == 1 or len(candidates) > 20:
            return [np.concatenate(candidates)]
        return [part for part in candidates if self.part(part).receives.any()]

    def cycle_length(self, field: VectorField) -> int:
        """In how many generations infection returns to its kind of host: 2 with a vector."""
        families = [
            np.flatnonzero(field.mask([name])[self.at]) for name in field.definition.compartments
        ]
        families = [family for family in families if self.receives[family].any()]
        if not self.radius:
            return 1
        stay, births = matrices.solver(self.V), self.F @ self.prevalence
        columns = []
        for family in families:
            parents = np.zeros(len(births))
            parents[family] = births[family] * (births[family] > 1e-9 * births.max())
            children = self.F @ stay(parents)
            columns.append([children[other].sum() / (parents.sum() or 1.0) for other in families])
        eigenvalues = np.linalg.eigvals(np.array(columns))
        outer = eigenvalues[np.abs(eigenvalues) > (1 - 1e-9) * np.abs(eigenvalues).max()]
        return len(np.unique(np.round(outer / np.abs(outer), 4) + 0))

    def sign_objection(self, names: list[str]) -> str | None:
        """What is wrong with the entries of F or V, if anything is."""
        F, V = (m if isinstance(m, np.ndarray) else m.explicit(1e7)[0] for m in (self.F, self.V))
        if not np.isfinite(abs(F).sum() + abs(V).sum()):
            return (
                "a rate has no finite slope where nobody is infected, as with I^p for p < 1, "
                "so the model cannot be linearised there"
            )

        def name(position: int) -> str:
            return names[self.at[position]]

        noise = 1e-12 * max(abs(F).max(), abs(V).max())
        for row, column in zip(*(noise < -F).nonzero(), strict=True):
            return f"the rate at which {name(column)} causes new cases in {name(row)} is negative"
        for row, column in zip(*(noise < V).nonzero(), strict=True):
            if row != column:
                return (
                    f"{name(row)} falls as {name(column)} grows, even when {name(row)} is empty, "
                    "which the next-generation method does not allow"
                )
        return None

    def objection(self, names: list[str]) -> str | None:
        """Why the spectral radius is no reproduction number here, if it is not."""
        if objection := self.sign_objection(names):
            return objection
        if not matrices.is_m_matrix(self.V):
            parts = matrices.strong_components(self.V)
            stuck = next(
                (p for p in parts if not matrices.is_m_matrix(matrices.block(self.V, p, p))),
                parts[0],
            )
            shown = ", ".join(names[at] for at in self.at[stuck[:6]])
            if self._leads_nowhere(stuck):
                return (
                    f"{shown} counts as infected and has no exit, so V has no inverse. It infects "
                    "no one at these values: take it out of the force of infection, into a "
                    "compartment of its own if it is a level"
                )
            return (
                f"{shown} would not empty even with "
                "no new infections: "
                "either it has no exit, so that one case infects without limit, or infected births "
                "outrun its exits, and then that flow can be marked `as infection`"
            )
        return None

    def _leads_nowhere(self, part: np.ndarray) -> bool:
        """Whether these compartments cause no case, pass nobody on and do not grow."""
        held = np.zeros(len(self.at))
        held[part] = np.linspace(1, 2, len(part))
        change = self.V @ held
        is_still = abs(change.sum()) <= 1e-12 * np.abs(change).sum()
        return is_still and not (self.F @ held).any() and not change[held == 0].any()


def infection_rates(
    field: VectorField, roles: Roles, infected: frozenset[str] | None = None
) -> np.ndarray:
    """Which of a field's rates are new infections."""
    flows = roles.model.flows
    return np.array([roles.is_infection(flow, infected) for flow in flows], dtype=bool)[
        field.owners
    ]


def next_generation(
    field: VectorField,
    y: np.ndarray,
    infected: np.ndarray,
    is_infection: np.ndarray,
    derivatives: Matrix | None = None,
) -> NextGeneration:
    at = np.flatnonzero(infected)
    counts = field.stoichiometry[at]
    gains = matrices.scaled((abs(counts) + counts) / 2, 1.0, is_infection)
    derivatives = field.derivatives(y) if derivatives is None else derivatives
    if isinstance(derivatives, np.ndarray):
        return NextGeneration(gains @ derivatives[:, at], (gains - counts) @ derivatives[:, at], at)
    derivatives = matrices.block(derivatives, np.arange(derivatives.shape[0]), at)
    F, V = (matrices.times(weights, derivatives) for weights in (gains, gains - counts))
    F, V = (m if isinstance(m, np.ndarray) else m.pruned() for m in (F, V))
    return NextGeneration(F, V, at)
