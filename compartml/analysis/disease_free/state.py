"""The disease-free state: where the model comes to rest if nobody has ever been infected.

The infected and the recovered of the initial state are first counted as susceptible (start.py).
The model then runs to rest with no infection, and keeps every conserved total on the way. For a
closed SIR model that starts at S = 990, I = 10, that gives S = 1000.

A state that would not last, such as one with no mosquitoes, is disturbed slightly (nudged) and
runs on, once. A population that has no rest, because it grows without bound, keeps moving or dies
out, is kept at its initial size. It is called *unsettled*.

The *free* states are those that may move during the run: all but the infected, the counters and the
unsettled. `instant.isolated` is the model's rates without importation, and a compartment's
*turnover* is its inflow plus its outflow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from compartml.analysis.disease_free.start import reset_to_susceptible
from compartml.analysis.disease_free.switched_rest import Rest, has_switches, run_to_rest
from compartml.analysis.dynamics.conservation import ConservationLaws, conserved
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.settling import RUNAWAY, settle
from compartml.analysis.dynamics.stability import Stability, judge
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.lazy import lazy
from compartml.analysis.reasons import Fate
from compartml.numerics import matrices
from compartml.numerics.tolerances import ROUNDING_SHARE

# A nudge raises each size y by _NUDGE*y + _SEED*(the largest size), so an empty one gets some too.
_NUDGE, _SEED = 1e-3, 1e-6
# Newton's method may polish the end of a run, but not move it further than this share.
_POLISH = 1e-7
# A compartment whose net change is above this share of its turnover is not at rest.
_RESTLESS = 1e-9
# With more unsettled populations than this, none is tried again without the others.
_MOST_RETRIED = 5


# The members of each population that has no equilibrium, and why.
Unsettled = tuple[tuple[np.ndarray, Fate], ...]


@dataclass(frozen=True)
class DiseaseFree:
    # With the parameters as any events on the way have left them.
    instant: ModelAtInstant
    state: np.ndarray
    # The initial state, with the infected and the recovered counted as susceptible.
    start: np.ndarray
    # For each state, the position of the one that its people are counted in (see start.py).
    counted_in: np.ndarray
    # `instant` as it was before any event changed a parameter.
    first_instant: ModelAtInstant
    # The populations that are taken at their initial size.
    unsettled: Unsettled = ()
    event_lines: tuple[int, ...] = ()
    was_nudged: bool = False

    @lazy
    def free(self) -> np.ndarray:
        return _free(self.instant, self.unsettled)

    @lazy
    def field(self) -> VectorField:
        """The rates without importation; on a switch, their average over its two sides."""
        field = self.instant.isolated
        is_switched = has_switches(self.instant.structure, self.instant.t)
        return field.sliding_at(self.state) if is_switched else field

    @property
    def is_on_a_switch(self) -> bool:
        return self.field is not self.instant.isolated

    @lazy
    def real_field(self) -> VectorField:
        """The rates as the spec gives them, wherever the analysis does not have to change them."""
        instant, structure = self.instant, self.instant.structure
        if structure.isolated is not structure.model or self.is_on_a_switch:
            return self.field
        as_given = structure.roles.network.definition
        return (
            self.field
            if as_given is structure.model
            else VectorField(as_given, instant.values, instant.t)
        )

    @lazy
    def laws(self) -> ConservationLaws:
        """The totals that are conserved while nobody is, or has been, infected."""
        instant = self.instant
        unused = instant.isolated.mask(instant.structure.roles.downstream) & (self.state == 0)
        return conserved(instant.isolated, self.free & ~unused, instant.infected | unused)

    @lazy
    def is_one_of_many(self) -> bool:
        """Whether the conserved totals leave a continuum of disease-free states."""
        instant = self.instant
        return len(conserved(instant.isolated, self.free, instant.infected)) > len(instant.laws)

    @lazy
    def stability_without_disease(self) -> Stability:
        """Unstable if the state would not last even with no infection, as inside a cycle."""
        if self.is_on_a_switch:
            return "undecided"
        instant = self.instant
        at = np.flatnonzero(self.free & ~instant.empty)
        jacobian = matrices.block(instant.isolated.jacobian(self.state), at, at)
        return judge(jacobian, instant.laws.count_on(at))[1]

    @property
    def emptied(self) -> np.ndarray:
        """The compartments at risk that start with people and lose them all, as to vaccination."""
        return self.instant.at_risk & (self.start > 0) & (self.state == 0)

    @lazy
    def depends_on_path(self) -> bool:
        """Whether the state is fixed by the way there, and not by the balance of rates alone."""
        if self.event_lines or self.is_on_a_switch:
            return True
        has_moved = not np.allclose(self.state[self.free], self.start[self.free], _POLISH, 0)
        if not has_moved or not len(self.laws):
            return has_moved and self.stability_without_disease == "undecided"
        has_emptied = (self.free & (self.start > 0) & (self.state == 0)).any()
        return bool(has_emptied) or has_switches(self.instant.structure, self.instant.t)

    def start_at(self, initial_state: np.ndarray) -> np.ndarray:
        return _gathered(initial_state, self.counted_in)

    def moved_to(
        self, given: dict[str, np.ndarray]
    ) -> tuple[ModelAtInstant, VectorField, np.ndarray] | None:
        """The instant, the rates and the state at other values. None if there is no such state.

        If `given` breaks a conserved total, as raising births above deaths does, the members of
        that total are not run to rest.
        """
        instant = self.first_instant.changed(given)
        held = self.unbalanced_by(instant)
        if self.depends_on_path and not held.any():
            found = find_disease_free(instant)
            is_alike = len(found.unsettled) == len(self.unsettled)
            return (found.instant, found.field, found.state) if is_alike else None
        start = self.start_at(instant.values.initial_state)
        state = np.maximum(self.state + (start - self.start), 0.0)
        state[self.state == 0] = np.where(self.start == 0, start, 0.0)[self.state == 0]
        state, is_at_rest = settle(instant.isolated, state, self.free & ~held, is_near=True)
        return (instant, instant.isolated, state) if is_at_rest else None

    def unbalanced_by(self, instant: ModelAtInstant) -> np.ndarray:
        """The members of totals that are conserved here, but not at the values of `instant`."""
        laws = self.laws
        if not len(laws):
            return np.zeros(len(self.state), dtype=bool)
        # A compartment that is conserved only because nothing flows yet may start to fill.
        broken = ~laws.hold_in(instant.isolated, self._probe) & self._flowing
        if self.depends_on_path:
            # With S -> A at a*S and S -> B at b*S, b*A - a*B is conserved. It only records how
            # people divide, and changes with a and b. So only totals with all weights 1 count.
            broken &= (laws.weights != laws.weights.sign()).sum(axis=1) == 0
            broken &= (laws.weights < 0).sum(axis=1) == 0
        return laws.where(broken).members

    @lazy
    def _probe(self) -> np.ndarray:
        return self.instant.isolated.samples(1)[0] * ((self.state > 0) | self.laws.members)

    @lazy
    def _flowing(self) -> np.ndarray:
        return abs(self.laws.weights) @ self.instant.isolated.balance(self._probe)[1] > 0


def _free(instant: ModelAtInstant, unsettled: Unsettled) -> np.ndarray:
    free = ~instant.infected & ~instant.counters
    for population, _ in unsettled:
        free[population] = False
    return free


def _gathered(state: np.ndarray, counted_in: np.ndarray) -> np.ndarray:
    return np.bincount(counted_in[counted_in >= 0], state[counted_in >= 0], len(state)).astype(
        float
    )


def find_disease_free(instant: ModelAtInstant) -> DiseaseFree:
    counted_in = reset_to_susceptible(instant)
    start = _gathered(instant.values.initial_state, counted_in)

    def from_origin(origin: np.ndarray, was_nudged: bool) -> DiseaseFree:
        rest, unsettled = _rest(instant, origin)
        last = instant.changed(rest.given) if rest.given else instant
        return DiseaseFree(
            last, rest.state, start, counted_in, instant, unsettled, rest.event_lines, was_nudged
        )

    found = from_origin(start, False)
    if found.stability_without_disease == "unstable" and not found.event_lines:
        return from_origin(_nudged(found), True)
    return found


def _nudged(found: DiseaseFree) -> np.ndarray:
    """The state with a little in every compartment that could hold some, and the same totals."""
    instant, state = found.instant, found.state
    weights = conserved(instant.isolated, found.free, instant.infected).weights
    empty_totals = ConservationLaws(weights[np.flatnonzero(abs(weights) @ state == 0)]).members
    seeds = found.free & ~empty_totals
    nudged = state * (1 + _NUDGE * seeds) + _SEED * (state.max() or 1.0) * seeds
    weights = weights[np.flatnonzero(abs(weights) @ state > 0)]
    if weights.shape[0]:
        # Each compartment gives back its share of what the nudge added to a total.
        shares = sparse.diags_array(nudged) @ weights.T
        excess = weights @ (nudged - state)
        nudged = nudged - shares @ np.linalg.lstsq((weights @ shares).toarray(), excess)[0]
    return np.maximum(nudged, 0.0)


def _rest(instant: ModelAtInstant, origin: np.ndarray) -> tuple[Rest, Unsettled]:
    unsettled: Unsettled = ()
    while True:
        rest, failed = _attempt(instant, origin, unsettled)
        if not failed:
            break
        unsettled += failed
    # One population may have run away only because another did.
    if not 1 < len(unsettled) <= _MOST_RETRIED:
        return rest, unsettled
    for position in reversed(range(len(unsettled))):
        fewer = unsettled[:position] + unsettled[position + 1 :]
        released, failed = _attempt(instant, origin, fewer)
        if not failed:
            rest, unsettled = released, fewer
    return rest, unsettled


def _come_to_rest(instant: ModelAtInstant, origin: np.ndarray, free: np.ndarray) -> Rest:
    field = instant.isolated
    if not free.any() or not has_switches(instant.structure, instant.t):
        return Rest(*settle(field, origin, free))
    rest = run_to_rest(instant, origin, free)
    if rest.is_reached and not rest.given and field.sliding_at(rest.state) is field:
        polished, is_at_rest = settle(field, rest.state, free, is_near=True)
        if is_at_rest and np.allclose(polished, rest.state, _POLISH, 0):
            return Rest(polished, True, event_lines=rest.event_lines)
    return rest


def _attempt(
    instant: ModelAtInstant, origin: np.ndarray, unsettled: Unsettled
) -> tuple[Rest, Unsettled]:
    """Where a run ends, and the populations besides `unsettled` that turn out to have no rest."""
    field, free, at_risk = instant.isolated, _free(instant, unsettled), instant.at_risk
    rest = _come_to_rest(instant, origin, free)
    state = rest.state
    moving = [members for members in field.populations if free[members].any()]
    if not rest.is_reached:
        huge = RUNAWAY**0.5 * max(origin.max(), 1.0)
        if growing := [members for members in moving if state[members].max() > huge]:
            return rest, tuple((members, Fate.GROWS) for members in growing)
        restless = ~(field.imbalance(state) < _RESTLESS) & free
        others = [members for members in moving if restless[members].any()] or moving
        return rest, tuple((members, Fate.RESTLESS) for members in others)
    gone = [m for m in moving if (origin * at_risk)[m].any() and not (state * free)[m].any()]
    if (state * at_risk).any():
        # Mosquitoes that breed too slowly to last are truly absent at equilibrium. A population
        # counts as dying out only if its rates are linear, like M' = -mu*M: twice the size then
        # gives twice the change.
        once, twice = (field.balance(np.where(state > 0, state, k * origin))[0] for k in (1, 2))
        gone = [m for m in gone if np.allclose(twice[m], 2 * once[m], rtol=ROUNDING_SHARE, atol=0)]
    spent = [members for members in moving if _has_drained(instant, members, origin, state)]
    return rest, tuple([(m, Fate.DIES_OUT) for m in gone] + [(m, Fate.DRAINS) for m in spent])


def _has_drained(
    instant: ModelAtInstant, members: np.ndarray, origin: np.ndarray, state: np.ndarray
) -> bool:
    """Whether a population has ended up wholly in compartments that no rate reads."""
    alive = ~instant.isolated.unread[members]
    return bool(
        (origin * instant.at_risk)[members].any()
        and not state[members][alive].any()
        and state[members].any()
    )
