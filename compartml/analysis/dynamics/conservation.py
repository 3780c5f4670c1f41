"""Totals that never change, including those that hold only at the given values."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import linalg, sparse

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.codegen.numpy_source import bind
from compartml.model.definition import CLOCK
from compartml.model.values import followers
from compartml.numerics.matrices import MOST_DENSE

_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ConservationLaws:
    """One row of weights for each conserved total."""

    weights: Any

    def __len__(self) -> int:
        return self.weights.shape[0]

    def count_on(self, positions: np.ndarray) -> int:
        return len(self.independent_on(positions))

    def independent_on(self, positions: np.ndarray) -> np.ndarray:
        """The laws that still say different things when only these compartments are filled."""
        weights = self.weights[:, positions]
        binding = np.flatnonzero(abs(weights).sum(axis=1) > 0)
        if not len(binding) or ((weights != 0).sum(axis=0) <= 1).all():
            return binding
        upper, order = linalg.qr(weights[binding].toarray().T, mode="r", pivoting=True)
        sizes = np.abs(upper.diagonal())
        return np.sort(binding[order[: (sizes > 1e-10 * sizes[0]).sum()]])

    def hold_in(self, field: VectorField, y: np.ndarray) -> np.ndarray:
        change, turnover = field.balance(y)
        return np.abs(self.weights @ change) <= _TOLERANCE * (abs(self.weights) @ turnover)

    @property
    def members(self) -> np.ndarray:
        return abs(self.weights).sum(axis=0) > 0

    @property
    def positive(self) -> ConservationLaws:
        return ConservationLaws(self.weights[np.flatnonzero((self.weights < 0).sum(axis=1) == 0)])

    def pivots(self, y: np.ndarray) -> np.ndarray:
        """For each law, a compartment whose equation it can replace: a large one in `y`."""
        sized = abs(self.weights) @ sparse.diags_array(y + 1e-9 * y.max() + 1e-300)
        if not len(self) or ((self.weights != 0).sum(axis=0) <= 1).all():
            return np.ravel(sized.argmax(axis=1)) if len(self) else np.zeros(0, dtype=int)
        weighted = self.weights.toarray() * (y + 1e-9 * y.max())
        return linalg.qr(weighted, mode="r", pivoting=True)[1][: len(self)]


def conserved(
    field: VectorField, among: np.ndarray, empty: np.ndarray | None = None
) -> ConservationLaws:
    """The laws on the compartments in `among`, while those in `empty` stay at zero.

    In a large model only the totals of whole populations are tried.
    """
    size = len(among)
    is_small = size <= MOST_DENSE
    samples = field.samples(2 * size + 4 if is_small else 3)
    balances = [field.balance(y if empty is None else y * ~empty) for y in samples]
    changes, turnovers = (np.nan_to_num(np.array(side).T) for side in zip(*balances, strict=True))
    # Samples may miss a branch of a switch, so such a flow must keep the total by itself.
    flows = field.definition.flows
    switched = np.array(
        [field.definition.switches_on_state(flow.rate) for flow in flows], dtype=bool
    )
    strict = sparse.csc_array(field.stoichiometry)[:, np.flatnonzero(switched[field.owners])]
    if empty is not None:
        strict = strict[:, np.flatnonzero(abs(strict)[np.flatnonzero(empty)].sum(axis=0) == 0)]
    rows = []
    for population in field.populations:
        whole = population[among[population]]
        for members in (whole, whole[~field.unread[whole]]):
            drift, flux = changes[members].sum(axis=0), turnovers[members].sum(axis=0)
            kept = not strict.nnz or not strict[members].sum(axis=0).any()
            if len(members) and kept and (np.abs(drift) <= _TOLERANCE * flux).all():
                rows.append(members)
                break
    columns = np.concatenate([np.zeros(0, dtype=int), *rows])
    entries = (np.ones(len(columns)), columns, np.cumsum([0, *map(len, rows)]))
    totals = sparse.csr_array(entries, shape=(len(rows), size))
    if not is_small:
        return ConservationLaws(totals)
    changes, turnovers = (
        np.hstack([m, f(strict.toarray())]) for m, f in ((changes, np.array), (turnovers, np.abs))
    )
    found = totals.toarray()
    for law in _null_rows(changes, turnovers, np.flatnonzero(among)):
        if np.linalg.matrix_rank(np.vstack([found, law]), tol=1e-7) > len(found):
            found = np.vstack([found, law])
    return ConservationLaws(sparse.csr_array(found))


def _null_rows(changes: np.ndarray, turnovers: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """A basis of the laws, each with one compartment of its own and simple weights if possible."""
    if not len(among):
        return []
    scale = turnovers[among].max(axis=1)
    scale[scale == 0] = 1.0
    balanced = changes[among] / scale[:, None]
    balanced /= (turnovers[among] / scale[:, None]).max(axis=0) + 1e-300
    left, sizes, _ = np.linalg.svd(balanced, full_matrices=False)
    basis = left[:, sizes < 100 * _TOLERANCE].T
    if not len(basis):
        return []
    own = np.sort(linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    basis = np.linalg.solve(basis[:, own], basis)
    basis[np.abs(basis) < 1e-9] = 0.0
    laws = np.zeros((len(basis), len(changes)))
    laws[:, among] = basis / scale
    simple = (np.array([_simplest(w / law[law != 0][0]) for w in law]) for law in laws)
    return [
        law for law in simple if (np.abs(law @ changes) <= 1e-9 * (np.abs(law) @ turnovers)).all()
    ]


def _simplest(weight: float) -> float:
    fraction = float(Fraction(weight).limit_denominator(100))
    return fraction if abs(fraction - weight) <= 1e-8 * abs(weight) else weight


def counters(field: VectorField) -> np.ndarray:
    """Compartments that only count, as deaths do: no rate reads them, and no total bounds them."""
    if not field.unread.any():
        return field.unread
    everything = np.ones(field.definition.size, dtype=bool)
    return field.unread & ~conserved(field, everything).positive.members


def lasting(laws: ConservationLaws, field: VectorField) -> ConservationLaws:
    """The laws of one instant that neither the passing of time nor an event can break."""
    definition, original = field.definition, field.values.definition
    targets = {a.target.name for event in original.events for a in event.assignments}
    changing = followers(original, targets & original.parameters.keys()) | {CLOCK}
    varies = np.array(
        [bool(changing & definition.inputs(flow.rate)) for flow in definition.flows], dtype=bool
    )
    strict = sparse.csc_array(field.stoichiometry)[:, np.flatnonzero(varies[field.owners])]
    holds = abs(laws.weights @ strict).sum(axis=1) < 1e-9
    y, system = field.samples(1)[0], bind(original, field.values)
    for effect, event in zip(system.effects, original.events, strict=True):
        after = y.copy()
        for name, *change in effect(
            field.t, y, np.ones([len(v.index) for v in event.variables], dtype=bool)
        ):
            positions, values, where = np.broadcast_arrays(*change)
            if name in original.slices:
                after[original.slices[name]][positions[where]] = values[where]
        holds &= np.abs(laws.weights @ (after - y)) <= 1e-10 * (abs(laws.weights) @ y)
    return ConservationLaws(laws.weights[np.flatnonzero(holds)])
