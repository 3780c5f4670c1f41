"""Finds the totals that never change, such as S + I + R in a closed population.

A weighted sum w . y is conserved if w . y' = 0 at every state. The rates are sampled at random
states, and the weights are the vectors that all the samples are orthogonal to. Sampling, unlike
the stoichiometry alone, also finds a total that holds only at the given values, as when births
mu*N balance deaths at the rate mu.

A sample can miss one side of a switch, so a flow with a switch in its rate must keep the total by
itself: S -> V keeps S + V at any rate. In a large model only sums of whole populations, with every
weight 1, are tried.

Below, a *law* is the weights of one conserved total. A compartment's *turnover* is its inflow plus
its outflow, which sets the scale of rounding error.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import linalg, sparse

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.codegen.numpy_source import bind
from compartml.model.definition import CLOCK
from compartml.model.values import followers
from compartml.numerics.matrices import MOST_DENSE
from compartml.numerics.tolerances import DIVISION_GUARD, ROUNDING_SHARE

# A singular value below this share of the largest is zero.
_ZERO_SINGULAR_VALUE = 1e-10
# Weights come from a decomposition, and are good to about this share.
_WEIGHT_ERROR = 1e-9
# A weight within the share _NEAR_A_FRACTION of a fraction is taken to be that fraction, if its
# denominator is at most _LARGEST_DENOMINATOR. So 0.3333333334 becomes 1/3.
_NEAR_A_FRACTION, _LARGEST_DENOMINATOR = 1e-8, 100
# A law is new if it lies further than this from the combinations of the earlier ones.
_INDEPENDENT = 1e-7
# An event keeps a total if it changes it by less than this share.
_KEPT_BY_AN_EVENT = 1e-10
# In choosing the largest member of a total, an empty one counts as this share of the largest size.
_EMPTY_SIZE = 1e-9


@dataclass(frozen=True)
class ConservationLaws:
    # One row for each conserved total, and one column for each state.
    weights: sparse.csr_array

    def __len__(self) -> int:
        return self.weights.shape[0]

    def where(self, chosen: np.ndarray) -> ConservationLaws:
        """The laws at which `chosen` is true."""
        return ConservationLaws(self.weights[np.flatnonzero(chosen)])

    @property
    def members(self) -> np.ndarray:
        """The states that are in any of the totals."""
        return abs(self.weights).sum(axis=0) > 0

    @property
    def positive(self) -> ConservationLaws:
        """The laws with no negative weight. These bound their members."""
        return self.where((self.weights < 0).sum(axis=1) == 0)

    def count_on(self, positions: np.ndarray) -> int:
        return len(self.independent_on(positions))

    def independent_on(self, positions: np.ndarray) -> np.ndarray:
        """The positions of laws that are linearly independent if all other states are zero."""
        weights = self.weights[:, positions]
        binding = np.flatnonzero(abs(weights).sum(axis=1) > 0)
        if not len(binding) or _share_no_member(weights):
            return binding
        upper, order = linalg.qr(weights[binding].toarray().T, mode="r", pivoting=True)
        sizes = np.abs(upper.diagonal())
        rank = (sizes > _ZERO_SINGULAR_VALUE * sizes[0]).sum()
        return np.sort(binding[order[:rank]])

    def hold_in(self, field: VectorField, y: np.ndarray) -> np.ndarray:
        """Whether each total stands still at this state under these rates."""
        change, turnover = field.balance(y)
        return np.abs(self.weights @ change) <= ROUNDING_SHARE * (abs(self.weights) @ turnover)

    def pivots(self, y: np.ndarray) -> np.ndarray:
        """For each law, a state whose equation it can replace.

        A conserved total makes one equation redundant. The least is lost to rounding if that is
        the equation of a large member.
        """
        if not len(self):
            return np.zeros(0, dtype=int)
        sizes = y + _EMPTY_SIZE * y.max()
        if _share_no_member(self.weights):
            by_size = abs(self.weights) @ sparse.diags_array(sizes + DIVISION_GUARD)
            return np.ravel(by_size.argmax(axis=1))
        _, order = linalg.qr(self.weights.toarray() * sizes, mode="r", pivoting=True)
        return order[: len(self)]


def _share_no_member(weights: sparse.csr_array) -> bool:
    return bool(((weights != 0).sum(axis=0) <= 1).all())


def conserved(
    field: VectorField, among: np.ndarray, empty: np.ndarray | None = None
) -> ConservationLaws:
    """The laws on the states in `among`, while those in `empty` stay at zero."""
    size = len(among)
    is_small = size <= MOST_DENSE
    # More samples than states, so that no sum is orthogonal to them all by chance.
    samples = field.samples(2 * size + 4 if is_small else 3)
    balances = [field.balance(y if empty is None else y * ~empty) for y in samples]
    changes = np.nan_to_num(np.array([change for change, _ in balances]).T)
    turnovers = np.nan_to_num(np.array([turnover for _, turnover in balances]).T)
    switched = sparse.csc_array(field.stoichiometry)[:, np.flatnonzero(field.switched)]
    if empty is not None:
        touches_empty = abs(switched)[np.flatnonzero(empty)].sum(axis=0) > 0
        switched = switched[:, np.flatnonzero(~touches_empty)]
    totals = _population_totals(field, among, changes, turnovers, switched)
    if not is_small:
        return ConservationLaws(totals)
    changes = np.hstack([changes, switched.toarray()])
    turnovers = np.hstack([turnovers, np.abs(switched.toarray())])
    found = totals.toarray()
    for law in _orthogonal_weights(changes, turnovers, np.flatnonzero(among)):
        extended = np.vstack([found, law])
        if np.linalg.matrix_rank(extended, tol=_INDEPENDENT) > len(found):
            found = extended
    return ConservationLaws(sparse.csr_array(found))


def _population_totals(
    field: VectorField,
    among: np.ndarray,
    changes: np.ndarray,
    turnovers: np.ndarray,
    switched: sparse.csc_array,
) -> sparse.csr_array:
    """The plain sums that are conserved: of a whole population, or else of its living members."""

    def is_conserved(members: np.ndarray) -> bool:
        if not len(members) or (switched.nnz and switched[members].sum(axis=0).any()):
            return False
        drift, turnover = changes[members].sum(axis=0), turnovers[members].sum(axis=0)
        return bool((np.abs(drift) <= ROUNDING_SHARE * turnover).all())

    totals = []
    for population in field.populations:
        whole = population[among[population]]
        if is_conserved(whole):
            totals.append(whole)
        elif is_conserved(living := whole[~field.unread[whole]]):
            totals.append(living)
    columns = np.concatenate([np.zeros(0, dtype=int), *totals])
    row_starts = np.cumsum([0, *map(len, totals)])
    return sparse.csr_array(
        (np.ones(len(columns)), columns, row_starts), shape=(len(totals), len(among))
    )


def _orthogonal_weights(
    changes: np.ndarray, turnovers: np.ndarray, among: np.ndarray
) -> list[np.ndarray]:
    """A basis of the laws. Each has a state that is in no other, and simple weights if possible."""
    if not len(among):
        return []
    # Rows and columns are scaled first, so that a slow or small compartment counts like any other.
    row_scale = turnovers[among].max(axis=1)
    row_scale[row_scale == 0] = 1.0
    scaled = changes[among] / row_scale[:, None]
    scaled /= (turnovers[among] / row_scale[:, None]).max(axis=0) + DIVISION_GUARD
    directions, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = directions[:, singular_values < _ZERO_SINGULAR_VALUE].T
    if not len(basis):
        return []
    _, order = linalg.qr(basis, mode="r", pivoting=True)
    own_states = np.sort(order[: len(basis)])
    basis = np.linalg.solve(basis[:, own_states], basis)
    basis[np.abs(basis) < _WEIGHT_ERROR] = 0.0
    laws = []
    for row in basis:
        law = np.zeros(len(changes))
        law[among] = row / row_scale
        law = np.array([_simplest(weight) for weight in law / law[law != 0][0]])
        if (np.abs(law @ changes) <= _WEIGHT_ERROR * (np.abs(law) @ turnovers)).all():
            laws.append(law)
    return laws


def _simplest(weight: float) -> float:
    fraction = float(Fraction(weight).limit_denominator(_LARGEST_DENOMINATOR))
    return fraction if abs(fraction - weight) <= _NEAR_A_FRACTION * abs(weight) else weight


def counters(field: VectorField) -> np.ndarray:
    """The states that only count, as deaths do: no rate reads them, and no total bounds them."""
    if not field.unread.any():
        return field.unread
    everything = np.ones(field.definition.size, dtype=bool)
    return field.unread & ~conserved(field, everything).positive.members


def lasting(laws: ConservationLaws, field: VectorField) -> ConservationLaws:
    """The laws of one instant that neither the passing of time nor an event can break."""
    definition, original = field.definition, field.values.definition
    targets = {a.target.name for event in original.events for a in event.assignments}
    changing = followers(original, targets & original.parameters.keys()) | {CLOCK}
    varies = [not changing.isdisjoint(definition.inputs(flow.rate)) for flow in definition.flows]
    # A flow whose rate changes must keep the total by itself.
    columns = np.flatnonzero(np.array(varies, dtype=bool)[field.owners])
    varying_flows = sparse.csc_array(field.stoichiometry)[:, columns]
    holds = abs(laws.weights @ varying_flows).sum(axis=1) < _WEIGHT_ERROR
    before, system = field.samples(1)[0], bind(original, field.values)
    for effect, event in zip(system.effects, original.events, strict=True):
        after = before.copy()
        every_level = np.ones([len(v.index) for v in event.variables], dtype=bool)
        for name, *assignment in effect(field.t, before, every_level):
            positions, values, applies = np.broadcast_arrays(*assignment)
            if name in original.slices:
                after[original.slices[name]][positions[applies]] = values[applies]
        jump = np.abs(laws.weights @ (after - before))
        holds &= jump <= _KEPT_BY_AN_EVENT * (abs(laws.weights) @ before)
    return laws.where(holds)
