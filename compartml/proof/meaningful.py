"""Finds the region of the states that mean something, on which theorems are judged.

The equations of a model in proportions also have solutions with i > 1, and a model in I and the
total N has solutions with I > N. Those refute nothing. The region is bounded by:

- the spec's `region` lines;
- a remainder, such as 1 - I or N - I - R, beyond which a rate would turn negative;
- a population's total, if that is 1 without disease and at most 1 at the start;
- whatever else keeps the sizes from turning negative, if these do not.

A bound counts only if it holds the start and is shown, exactly, to be invariant.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    common_sign,
    direction,
    is_affine,
    number,
)
from compartml.proof.checker.certificate import Form, InvariantRegion
from compartml.proof.reasons import StartOutsideRegion, Unproved
from compartml.proof.regions import RegionSearch, ShownRegion
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import unknowns_in

# Initial sizes such as 1/3 may be given as decimals, and pass a bound by this share of its terms.
_ROUNDING = number("1e-12")


@dataclass(frozen=True)
class RegionFault:
    """A `region` line of the spec that no proof may assume."""

    bound: Form
    # If not, the fault is that the bound was not shown to be invariant.
    excludes_start: bool


def _sign_at(bound: Poly, state: list[Number]) -> int:
    """1 inside the bound, -1 outside it, and 0 on its face or within rounding of that."""
    value = bound(*state)
    size_of_terms = bound.ring.from_dict({m: abs(c) for m, c in bound.items()})(*state)
    if abs(value) <= _ROUNDING * size_of_terms:
        return 0
    return 1 if value > 0 else -1


class MeaningfulRegion:
    """The bounds of the region, and the invariant regions that a proof may use.

    Attributes:
        bounds: Where a counterexample must lie: the spec's own bounds, and those shown invariant.
        likely_bounds: Where the search looks for one. The further ones may yet be invariant.
        own_bounds: The bounds that a theorem may assume of the start.
        domains: The invariant regions on which to try a proof, the widest first.
        no_domain: Why there is none, if there is none.
        faults: The spec's `region` lines that are not assumed.
    """

    def __init__(self, regions: RegionSearch) -> None:
        self._regions = regions
        self._system = regions.facts.system
        declared = self._useful([bound for bound in self._system.declared if bound is not None])
        likely = self._holding_start([*self._remainders(), *self._proportions()])
        candidates = self._useful([*declared, *likely])
        # The region of all states with no negative size, if that is invariant.
        orthant = regions.invariant([])
        found = self._invariant_part(candidates, needs_more=orthant is None)
        kept = found.bounds if found else []

        self.bounds = self._useful([*declared, *kept])
        self.likely_bounds = self._useful([*self.bounds, *likely])
        self.own_bounds = kept if orthant else kept + regions.natural_bounds
        self.domains: list[InvariantRegion] = [orthant.proof] if orthant else []
        if found and kept:
            self.domains.append(found.proof)
        self.no_domain = Unproved.INVARIANT_REGION if self.domains else self._why_no_domain()
        self.faults = [
            RegionFault(self._system.written(bound), self._excludes_start(bound))
            for bound in declared
            if bound not in kept
        ]

    def _invariant_part(self, candidates: list[Poly], needs_more: bool) -> ShownRegion | None:
        """`needs_more` allows further bounds, where the sizes could otherwise turn negative."""
        regions = self._regions
        additions: list[list[Poly]] = [[]]
        if needs_more:
            additions += [regions.capacities, regions.natural_bounds]
            additions += ([bound] for bound in self._totals())
        for further in additions:
            if found := regions.invariant(self._useful(self._holding_start(candidates + further))):
                return found
        return None

    def _why_no_domain(self) -> Unproved | StartOutsideRegion:
        natural = self._regions.invariant(self._regions.natural_bounds)
        if natural is None:
            return Unproved.INVARIANT_REGION
        broken = filter(self._excludes_start, natural.bounds)
        return StartOutsideRegion(list(map(self._system.written, broken)))

    def _excludes_start(self, bound: Poly) -> bool:
        return _sign_at(bound, self._system.start) < 0

    def _useful(self, bounds: list[Poly]) -> list[Poly]:
        """Without those that repeat another, or say only that no size is negative."""
        facts = self._regions.facts
        known, found = set(map(direction, facts.values)), []
        for bound in bounds:
            reduced = direction(facts.reduced(bound))
            if reduced not in known and not reduced.is_ground and common_sign(reduced) < 1:
                known.add(reduced)
                found.append(direction(bound))
        return found

    def _holding_start(self, bounds: list[Poly]) -> list[Poly]:
        return [bound for bound in bounds if not self._excludes_start(bound)]

    def _remainders(self) -> Iterator[Poly]:
        """Factors of a rate that stand for a compartment with no equation of its own.

        In I' = beta*(1 - I)*I, the factor 1 - I stands for the susceptible. Beyond I = 1 it would
        turn a gain into a loss.
        """
        system = self._system
        for rate, counts in zip(system.rates, system.counts, strict=True):
            if not rate:
                continue
            _, factors = factor_list(rate.numer)
            for factor, power in factors:
                if power % 2 == 0:  # An even power does not change the sign of the rate.
                    continue
                for bound in filter(self._is_whole_less_parts, (factor, -factor)):
                    sign = self._sign_near_start(rate, without=bound**power)
                    if any(sign * count > 0 for count in counts.values()):
                        yield bound

    def _is_whole_less_parts(self, bound: Poly) -> bool:
        """Whether it has one positive term, less compartments of which some are infected."""
        parts = [at for at in unknowns_in(bound) if bound.diff(at).LC < 0]
        has_infected = not set(parts).isdisjoint(self._system.infected)
        return is_affine(bound) and len(parts) == len(bound) - 1 and has_infected

    def _sign_near_start(self, rate: Ratio, without: Poly) -> Number:
        """A number with the sign that the rate has, apart from one of its factors."""
        start = self._system.start
        # Just off the start, so that an empty compartment does not hide the sign.
        inside = [size + _ROUNDING * max(start) for size in start]
        return rate.numer.quo(without)(*inside) * rate.denom(*inside)

    def _proportions(self) -> Iterator[Poly]:
        """That a total is at most 1, if it has infected members and is 1 without disease."""
        system, regions = self._system, self._regions
        for total in dict.fromkeys([*regions.populations, system.grand_total]):
            rest = regions.facts.reduced(1 - total)
            has_infected = not set(unknowns_in(total)).isdisjoint(system.infected)
            is_one_without_disease = _sign_at(1 - total, regions.disease_free) == 0
            if has_infected and is_one_without_disease and not rest.is_ground:
                yield 1 - total
                # If no share is left out, the total stays at exactly 1.
                stays = not regions.facts.derivative(rest).numer.rem(rest)
                if stays and _sign_at(1 - total, system.start) == 0:
                    yield total - 1

    def _totals(self) -> Iterator[Poly]:
        """Ways in which one compartment could be a total that includes others, as in N - I."""
        system = self._system
        everyone = range(len(system.names))
        for at, total in enumerate(system.ring.gens):
            for parts in (everyone, system.infected):
                rest = total - system.total(other for other in parts if other != at)
                if len(rest) > 1 and self._regions.disease_free[at]:
                    yield rest
