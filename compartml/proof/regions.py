"""Searches for invariant regions: sets of bounds that no solution crosses.

The candidates come from the model. A rate with the factor 1 - A/K suggests A <= K, and a population
that has 1000 members without disease suggests S + I + R <= 1000. On the face of each candidate the
flow must be shown to point inwards. One for which that fails is dropped, and the rest are tried
again, since their proofs may have leant on it.

A bound is kept as a function that must not be negative, such as K - A, and its face is where that
is zero. The last to be tried is on a weighted total of all compartments. Only affine bounds are
tried, so a region with a curved boundary is not found.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from compartml.proof.checker import region
from compartml.proof.checker.basics import (
    Number,
    Poly,
    constant_of,
    direction,
    evaluated,
    is_affine,
    number,
    weighted_sum,
)
from compartml.proof.checker.certificate import Certificate, Inequality, InvariantRegion
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.system import ExactSystem
from compartml.proof.handelman import nonnegative
from compartml.proof.points import rounded
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.rises import RiseProgramme, rise
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in

# The upper limits to try for a total, as multiples of its size without disease. The large ones are
# for a total such as free virus, whose size has little to do with that of any other.
_LIMIT_MULTIPLES = (1.2, 2, 10, 1e3, 1e6)
# A size with a longer denominator stands for an irrational one, and would make a proof unreadable.
_LONGEST_DENOMINATOR = 10**20


class ShownRegion(NamedTuple):
    """Bounds, and the part of a certificate that shows them to be invariant."""

    bounds: list[Poly]
    proof: InvariantRegion


def _capacities(system: ExactSystem) -> list[Poly]:
    """Factors of rates that are a number less some compartments, such as 1 - I or K - A."""
    found = []
    for rate in filter(None, system.rates):
        for factor in factors_of(rate.numer):
            if not is_affine(factor) or not constant_of(factor):
                continue
            room = factor if constant_of(factor) > 0 else -factor
            if all(room.diff(at).LC < 0 for at in unknowns_in(room)):
                found.append(direction(room))
    return list(dict.fromkeys(found))


def weights_against_growth(facts: Facts, falls: bool) -> tuple[list[Number], Number] | None:
    """Weights of at least 1 for all compartments, and a number C.

    With W for their weighted sum and N for their plain sum, W' <= C - N if `falls`, and otherwise
    W' <= C*(N + 1). If each killed cell gives rise to 5 immune cells, those get a fifth the weight.
    """
    zero = facts.system.ring.zero
    total = sum(facts.values, zero)
    parts = [(-size, zero) for size in facts.values] + [(zero, zero + 1 if falls else total + 1)]
    found = RiseProgramme(
        facts, (-total, -total if falls else zero), parts, facts.bounds
    ).solution()
    return None if found is None else ([1 + amount for amount in found[:-1]], found[-1])


def _weighted_total(facts: Facts) -> Iterator[tuple[Poly, Number]]:
    """A weighted sum of all compartments, and a limit at which it falls, if there are such."""
    if found := weights_against_growth(facts, falls=True):
        exact, inflow = found
        exact = [weight / max(exact) for weight in exact]
        # With no weight above 1, N >= W. So W falls wherever it is above C.
        limit = rounded(2 * inflow or 1, 1)
        short = (tuple(rounded(weight, digits) for weight in exact) for digits in (1, 2))
        for weights in dict.fromkeys([*short, tuple(exact)]):
            yield facts.reduced(weighted_sum(weights, facts.system.ring.gens)), limit


class RegionSearch:
    """`populations` are totals of compartments, whose sizes the state `disease_free` suggests."""

    def __init__(self, facts: Facts, populations: list[Poly], disease_free: list[Number]) -> None:
        self.facts = facts
        self.populations = populations
        self.disease_free = disease_free
        self.capacities = _capacities(facts.system)

    def _assuming(self, bounds: list[Poly]) -> Facts:
        """What is known where no size and none of these bounds is negative."""
        facts = self.facts.copy()
        for bound in [*facts.values, *map(facts.reduced, bounds)]:
            facts.add_bound(bound)
        return facts

    def _face_proofs(self, bounds: list[Poly]) -> dict[Poly, Inequality | None]:
        """For each face, those of empty compartments included, that the flow points inwards."""
        facts = self._assuming(bounds)
        # With both b >= 0 and -b >= 0 assumed, the inequality need hold on the face only.
        return {b: rise(facts, b, b.ring.zero, [*facts.bounds, -b]) for b in facts.bounds}

    def invariant(self, bounds: list[Poly]) -> ShownRegion | None:
        """Those of the bounds that hold together. None if a size might still turn negative."""
        while True:
            proofs = self._face_proofs(bounds)
            kept = [b for b in bounds if proofs.get(direction(self.facts.reduced(b)))]
            if kept == bounds:
                break
            bounds = kept
        faces = [proof for proof in proofs.values() if proof]
        if len(faces) < len(proofs):
            return None
        forms = list(map(self.facts.system.written, bounds))
        return ShownRegion(bounds, {"bounds": forms, "faces": faces})

    @property
    def natural_bounds(self) -> list[Poly]:
        """The capacities, and that no population exceeds its size without disease."""
        bounds = list(self.capacities)
        for total in self.populations:
            if size := evaluated(total, self.disease_free):
                bounds.append(size - total)
        return bounds

    def positivity(self, domain: InvariantRegion) -> Certificate:
        """A certificate of positivity on a region, which must also show that no counter falls."""
        facts = self.facts.copy()
        region.enter_region(facts, domain)
        system = facts.system
        proofs: dict[str, Inequality] = {}
        for name, change in system.counters.items():
            if region.never_falls(system, change):
                continue
            if proof := nonnegative(facts.reduced_ratio(system.rounded(change)), facts.bounds):
                proofs[name] = proof
        return {"region": {**domain, "counters": proofs} if proofs else domain}

    def limits_to_try(self, facts: Facts) -> Iterator[tuple[Poly, Number]]:
        """Totals that have no upper bound yet, each with a series of ever larger limits."""
        largest = max(self.disease_free) or number(1)
        for total in self._unbounded_totals(facts):
            own = evaluated(total, self.disease_free)
            if own and own.denominator < _LONGEST_DENOMINATOR:
                yield total, own
            for multiple in _LIMIT_MULTIPLES:
                yield total, rounded(float(own or largest) * multiple, 2)
        yield from _weighted_total(facts)

    def _unbounded_totals(self, facts: Facts) -> Iterator[Poly]:
        """For each population the total of those with no bound yet, and then parts of it."""
        system = facts.system
        groups = [
            [at for at in unknowns_in(total) if at in facts.free and not facts.is_bounded(at)]
            for total in self.populations
        ]
        yield from (system.total(group) for group in groups if group)
        for group in groups:
            singles = [system.ring.gens[at] for at in group]
            if len(group) > 1:
                yield from (system.total(group) - single for single in singles)
            if len(group) > 2:
                yield from singles

    def boundedness(self, meaningful: list[Poly]) -> Certificate:
        """A bounded invariant region. It adds limits on totals until every compartment has one."""
        found = self.invariant(self.natural_bounds)
        if found is None:
            found = self.invariant(list(dict.fromkeys(meaningful + self.natural_bounds)))
        while found is not None:
            facts = self._assuming(found.bounds)
            if all(map(facts.is_bounded, facts.free)):
                return {"region": found.proof}
            further = self._further_bound(facts)
            if further is None:
                break
            found = self.invariant([*found.bounds, further])
        raise Stuck(Unproved.INVARIANT_TOTALS)

    def _further_bound(self, facts: Facts) -> Poly | None:
        for total, limit in self.limits_to_try(facts):
            bound = limit - total
            if rise(facts, bound, bound.ring.zero, [*facts.bounds, bound, -bound]):
                return bound
        return None
