"""Finds what holds on the limit set of every solution, by trying steps until none is accepted.

The levels that are tried are always those of the disease-free state. The forms are the totals of
populations and of life stages, and single compartments; each alone, and then all those of one
population together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from compartml.graph import reachable, successors
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.ceilings import Ceiling
from compartml.proof.checker.general.extinction import Extinction, without_infection
from compartml.proof.checker.general.limits import (
    LimitRule,
    LimitStep,
    StoredLimitStep,
    check_face,
    check_lasts,
    first_limit,
    narrowed,
)
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.setting import LongRun, Setting
from compartml.proof.checker.general.states import SignNotShown, StateSet
from compartml.proof.general.populations import gainers, life_stages, populations
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.symbolic.ratios import Ratio

# Sums of compartments that are taken together in one step, each by its members.
Sums = list[list[int]]


class _Narrowing:
    """What is known so far of the limit set, and the steps that led to it."""

    def __init__(self, limit: StateSet, free_state: Sequence[Ratio]) -> None:
        self.limit, self.system, self.free_state = limit, limit.system, free_state
        self.steps: list[tuple[StateSet, LimitStep]] = []

    def step(self, rule: LimitRule, sums: Sums) -> LimitStep:
        system = self.system
        levels = [algebra.total((self.free_state[at] for at in own), system.ring) for own in sums]
        return LimitStep(rule, [system.total(members) for members in sums], levels)

    def take(self, step: LimitStep) -> bool:
        try:
            further = narrowed(self.limit, step)
        except Rejected:
            return False
        self.steps.append((self.limit, step))
        self.limit = further
        return True

    def candidates(self) -> Iterator[Sums]:
        """Those that the disease-free state does not leave empty."""
        system, free, seen = self.system, self.limit.free, list[Sums]()
        empty = [at for at, size in enumerate(self.free_state) if not size]
        stages, singles = life_stages(system, empty), [[at] for at in free]
        groups = [[members] for members in (*populations(system), *stages, *singles)]
        for population in populations(system):
            groups += [[s for s in parts if s[0] in population] for parts in (stages, singles)]
        for group in groups:
            sums = [[at for at in members if at in free] for members in group]
            sums = [members for members in sums if not set(members) <= set(empty)]
            if sums and sums not in seen:
                seen.append(sums)
                yield sums

    def in_order(self, rule: LimitRule, sums: Sums, direction: int) -> LimitStep | None:
        """The step with its forms in an order in which each passes, if there is one."""
        for position in range(len(sums) if len(sums) > 1 else 0):
            for chosen in sums[position:]:
                trial = [*sums[:position], chosen, *(s for s in sums[position:] if s != chosen)]
                try:
                    check_face(self.limit, self.step(rule, trial), position, direction)
                except Rejected:
                    continue
                sums = trial
                break
            else:
                return None
        return self.step(rule, sums)

    def settle(self) -> None:
        """Takes every step that gives a total or a compartment its one value."""
        while self._settle_one(is_quick=True) or self._empty_one() or self._settle_one():
            pass

    def _empty_one(self) -> bool:
        system, limit = self.system, self.limit
        empty = [at for at in limit.free if not self.free_state[at]]
        feeds = successors(
            (source, target)
            for counts, rate in zip(system.counts, limit.rates, strict=True)
            for source in system.compartments_in(rate)
            for target in gainers(counts)
            if source in empty and target in empty
        )
        fed = {at: reachable([at], feeds) for at in empty}
        # Those that feed each other are taken together.
        cycles = {tuple(sorted(other for other in fed[at] if at in fed[other])) for at in empty}
        return any(self.take(LimitStep("empties", [system.total(c)], [])) for c in sorted(cycles))

    def _settle_one(self, is_quick: bool = False) -> bool:
        """If `is_quick`, it only tries sums whose equations read no other compartment."""
        known = [list(total.members) for total in self.limit.totals]
        untried = [sums for sums in self.candidates() if not all(own in known for own in sums)]
        # Single sizes are the quickest to check.
        for sums in sorted(untried, key=lambda sums: len(sums[0]) > 1):
            if self._reads_others(sums) == is_quick:
                continue
            step = self.in_order("settles", sums, 1)
            if step and self.take(step):
                return True
        return False

    def _reads_others(self, sums: Sums) -> bool:
        system, own = self.system, set[int]().union(*sums)
        for counts, rate in zip(system.counts, self.limit.rates, strict=True):
            nets = (sum(counts[at].above.LC for at in each if at in counts) for each in sums)
            if any(nets) and not own.issuperset(system.compartments_in(rate)):
                return True
        return False

    def bound_from_above(self) -> None:
        known: Sums = [list(total.members) for total in self.limit.totals]
        # One bound can make the next one possible.
        for _ in range(2):
            for sums in self.candidates():
                if not all(members in known for members in sums):
                    step = self.in_order("below", sums, 1)
                    if step and self.take(step):
                        known += sums

    def persist(self) -> bool:
        """Shows that one more compartment with logistic growth stays away from zero."""
        system, limit = self.system, self.limit
        for at in limit.free:
            size = system.sizes[at]
            is_open = self.free_state[at] and not limit.domain.is_positive(size)
            if is_open and self.take(LimitStep("persists", [size], [])):
                return True
        return False


def long_run(region: KeptRegion, ceilings: list[Ceiling], free_state: Sequence[Ratio]) -> LongRun:
    """What holds whatever R0 is."""
    search, lasting = _Narrowing(region.closure, free_state), list[LimitStep]()
    system = search.system
    for population in populations(system):
        if _is_supplied(region, system.total(population)):
            continue
        inside = (s for s in search.candidates() if set(population) >= set().union(*s))
        steps = (search.step("lasts", sums) for sums in inside)
        lasting += next(([step] for step in steps if _lasts(region, step)), [])
    search.limit = first_limit(region, lasting)
    search.settle()
    search.bound_from_above()
    return LongRun(ceilings, lasting, search.steps, search.limit)


def _is_supplied(region: KeptRegion, total: Ratio) -> bool:
    """Whether a population is conserved or gets recruits even when empty, and needs no premise."""
    system = region.states.system
    if any(known.form == total for known in system.totals):
        return True
    empty = dict.fromkeys(system.compartments_in(total), system.zero)
    return bool(algebra.substituted(Ratio(region.states.derivative(total).above), empty))


def _lasts(region: KeptRegion, step: LimitStep) -> bool:
    try:
        check_lasts(region.states, step)
    except Rejected:
        return False
    return True


def find_settling(limit: StateSet, free_state: Sequence[Ratio]) -> list[StoredLimitStep]:
    """Steps from a limit set with nobody infected to the disease-free state."""
    search = _Narrowing(limit, free_state)
    search.settle()
    while search.limit.free and search.persist():
        search.settle()
    if search.limit.free:
        raise NoProof(NotFound.HEALTHY_SETTLE)
    return [step.stored() for _, step in search.steps]


def find_extinction(setting: Setting) -> Extinction:
    try:
        nobody_infected = without_infection(setting)
    except SignNotShown as failure:
        failure.alternatives = list(_missing_ceilings(setting))
        raise
    steps = find_settling(nobody_infected, setting.threshold.state)
    return {"rule": "extinction", "afterwards": steps}


def _missing_ceilings(setting: Setting) -> Iterator[SignNotShown]:
    """What each population needs, to stay below its disease-free size in the long run."""
    search = _Narrowing(setting.limit, setting.threshold.state)
    for population in populations(setting.system):
        try:
            narrowed(setting.limit, search.step("below", [population]))
        except SignNotShown as failure:
            yield failure
        except Rejected:
            continue
