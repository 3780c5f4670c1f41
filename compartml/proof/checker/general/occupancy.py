"""That an equilibrium with anybody infected has somebody in every compartment.

At an equilibrium every derivative is zero. So a compartment is occupied if some derivative would
not be zero with it empty. In the SEIR model, suppose that I > 0. Then S > 0, since S' = Lambda
where S = 0. Then E > 0, since E' = beta*S*I where E = 0. And so on.

A compartment that nothing enters, such as the vaccinated under a premise of no vaccination, is
empty at every equilibrium, and is set aside. The argument fails if there can be an equilibrium with
only some of the infection, as with two strains.
"""

from __future__ import annotations

from dataclasses import dataclass

from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import StateSet, require_positive
from compartml.symbolic.ratios import Ratio

_ONLY_SOME = "an equilibrium may have only some compartments occupied"


@dataclass(frozen=True)
class Occupancy:
    """Every endemic state is in `states`, and only the compartments in `empty` are zero there."""

    states: StateSet
    empty: list[int]

    @property
    def occupied(self) -> list[int]:
        return self.states.free


def occupancy(region: KeptRegion) -> Occupancy:
    """Raises Rejected unless each infected compartment either:

    1. Is empty at every equilibrium, since it falls whenever it is occupied.
    2. Fills all the others, as above.
    3. Is empty at every equilibrium at which those of 2 are, for the same reason as in 1.
    """
    system = region.states.system
    states = _drained(region.states, region.states.free)
    empty = sorted(states.values.keys() - region.states.values.keys())
    require(not any(states.changes[at] for at in empty), "an empty compartment fills")
    require(not region.states.values, "a compartment never changes")
    infected = [at for at in system.infected if at not in empty]
    filling = _Filling(states, region.bounds)
    for at in infected:
        filling.start_from(at)
    if not filling.fill_all:
        filling.reject()
    without = states.with_values(dict.fromkeys(filling.fill_all, system.zero))
    left = set(_drained(without, infected).free) & set(infected)
    require(not left, _ONLY_SOME)
    return Occupancy(states, empty)


def _drained(states: StateSet, candidates: list[int]) -> StateSet:
    """With each candidate set to zero that falls, alone or with all the others, when occupied."""
    system = states.system

    def falls(at: int, members: list[int]) -> bool:
        change = algebra.total((states.changes[each] for each in members), system.ring)
        return states.domain.with_positive([system.symbols[at]]).is_positive(-change)

    while left := [at for at in candidates if at not in states.values]:
        found = [at for at in left if falls(at, [at])]
        # Stages of treatment that lead to each other fall only together.
        if not found and set(left) <= set(system.infected):
            found = [at for at in left if falls(at, left)]
        if not found:
            break
        states = states.with_values(dict.fromkeys(found, system.zero))
    return states


class _Filling:
    """Finds the forms that are positive at an equilibrium: the sizes, and the region's bounds.

    A bound counts because it may stand for a compartment, as 1 - E - I does for the susceptible.
    """

    def __init__(self, states: StateSet, bounds: list[Ratio]) -> None:
        self._states, self._system = states, states.system
        sizes = {at: self._system.sizes[at] for at in states.free}
        # Sizes go by their positions, and the bounds are numbered on from there.
        self._forms = sizes | dict(enumerate(bounds, start=len(self._system.names)))
        self._faces: dict[int, StateSet | None] = {}
        # The infected compartments of which any one, if occupied, fills every compartment.
        self.fill_all: list[int] = []
        # The most that any other has been shown to fill.
        self._most: list[int] = []

    def start_from(self, seed: int) -> None:
        known = [seed]
        while not set(self._states.free) <= set(known) and set(self.fill_all).isdisjoint(known):
            if not (self._extend(known, by_others=False) or self._extend(known, by_others=True)):
                self._most = max(self._most, known, key=len)
                return
        self.fill_all.append(seed)

    def reject(self) -> None:
        """Names an inflow that a premise may make positive, as p < 1 does (1 - p)*beta*S*I."""
        for at in self._states.free:
            if at not in self._most and (face := self._face(at)) is not None:
                unknown = dict.fromkeys(set(face.free) - set(self._most), self._system.zero)
                inflow = algebra.substituted(Ratio(self._change(face, at).above), unknown)
                if inflow:
                    require_positive(self._knowing(face, self._most), inflow, _ONLY_SOME)
        raise Rejected(_ONLY_SOME)

    def _extend(self, known: list[int], by_others: bool) -> bool:
        """Adds the forms that cannot be zero, by their own derivative or by a known form's."""
        before = len(known)
        for at in self._forms:
            if at not in known and self._cannot_be_zero(at, known, known if by_others else [at]):
                known.append(at)
                if at in self.fill_all:
                    break
        return len(known) > before

    def _cannot_be_zero(self, at: int, known: list[int], moving: list[int]) -> bool:
        face = self._face(at)
        if face is None:
            return True
        domain = self._knowing(face, known)
        return any(domain.is_nonzero(self._change(face, each)) for each in moving)

    def _change(self, face: StateSet, at: int) -> Ratio:
        is_size = at < len(self._system.names)
        return (
            face.reduced(self._system.changes[at]) if is_size else face.derivative(self._forms[at])
        )

    def _knowing(self, face: StateSet, known: list[int]) -> Domain:
        symbols = self._system.symbols
        domain = face.domain.with_positive(symbols[at] for at in known if at < len(symbols))
        for at in known:
            if at >= len(symbols):
                domain = domain.assuming(face.reduced(self._forms[at]))
        return domain

    def _face(self, at: int) -> StateSet | None:
        """Where that form is zero. None if it is positive throughout, as a denominator is."""
        if at not in self._faces:
            states, form = self._states, self._forms[at]
            if states.domain.is_positive(states.reduced(form)):
                self._faces[at] = None
            elif at < len(self._system.names):
                self._faces[at] = states.with_values({at: self._system.zero})
            else:
                self._faces[at] = states.assuming(form, "=")
        return self._faces[at]
