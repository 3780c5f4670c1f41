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

from compartml.proof.checker.basics import (
    Number,
    Poly,
    common_sign,
    direction,
    is_affine,
    number,
)
from compartml.proof.checker.certificate import InvariantRegion
from compartml.proof.checker.statements import bound_text, region_text
from compartml.proof.regions import Regions
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import unknowns_in

# Initial sizes such as 1/3 may be given as decimals, and pass a bound by this share of its terms.
_ROUNDING = number("1e-12")


def _sign_at(bound: Poly, state: list[Number]) -> int:
    value, size = bound(*state), bound.ring.from_dict({m: abs(c) for m, c in bound.items()})
    return 0 if abs(value) <= _ROUNDING * size(*state) else 1 if value > 0 else -1


class MeaningfulRegion:
    def __init__(self, regions: Regions) -> None:
        self._regions, self._system = regions, regions.facts.system
        declared = self._useful([bound for bound in self._system.declared if bound is not None])
        likely = self._holding_start([*self._remainders(), *self._proportions()])
        candidates = self._useful([*declared, *likely])
        everywhere = regions.invariant([])
        extras = [] if everywhere else [regions.capacities, regions.natural_bounds, *self._totals()]
        options = (self._useful(self._holding_start(candidates + extra)) for extra in [[], *extras])
        found = next(filter(None, map(regions.invariant, options)), None)
        kept = found[0] if found else []
        # Where a witness must lie.
        self.bounds = self._useful([*declared, *kept])
        # Where the search looks for one. The rest of these may yet be invariant.
        self.likely_bounds = self._useful([*self.bounds, *likely])
        self.own_bounds = kept + ([] if everywhere else regions.natural_bounds)
        # The invariant regions on which to try a proof, the widest first.
        self.domains: list[InvariantRegion] = [everywhere[1]] if everywhere else []
        self.domains += [found[1]] if found and kept else []
        self.faults = [self._fault(bound) for bound in declared if bound not in kept]
        self.no_domain = "no invariant region was found"
        if not self.domains and (other := regions.invariant(regions.natural_bounds)):
            broken = (b for b in other[0] if _sign_at(b, self._system.start) < 0)
            bounds = region_text(list(map(self._system.written, broken)))
            self.no_domain = f"the start lies outside the invariant region, where {bounds}"

    def _fault(self, bound: Poly) -> str:
        text = bound_text(self._system.written(bound))
        if _sign_at(bound, self._system.start) < 0:
            return f"the start lies outside the spec's region {text}"
        return f"the spec's region {text} was not shown to be invariant"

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
        return [bound for bound in bounds if _sign_at(bound, self._system.start) >= 0]

    def _remainders(self) -> Iterator[Poly]:
        """Factors of a gain that stand for a compartment with no equation: a whole, less parts."""
        system = self._system
        # Just off the start, so that an empty compartment does not hide the sign of a rate.
        inside = [size + _ROUNDING * max(system.start) for size in system.start]
        for rate, counts in zip(system.rates, system.counts, strict=True):
            for factor, count in factor_list(rate.numer)[1] if rate else ():
                for bound in (factor, -factor):
                    parts = [at for at in unknowns_in(bound) if bound.diff(at).LC < 0]
                    if (
                        count % 2
                        and is_affine(bound)
                        and len(parts) == len(bound) - 1
                        and not set(parts).isdisjoint(system.infected)
                    ):
                        rest = rate.numer.quo(bound**count)(*inside) * rate.denom(*inside)
                        if any(rest * gain > 0 for gain in counts.values()):
                            yield bound

    def _proportions(self) -> Iterator[Poly]:
        system, regions = self._system, self._regions
        for total in dict.fromkeys([*regions.populations, sum(system.ring.gens, system.ring.zero)]):
            rest = regions.facts.reduced(1 - total)
            has_infected = not set(unknowns_in(total)).isdisjoint(system.infected)
            if has_infected and not _sign_at(1 - total, regions.healthy) and not rest.is_ground:
                yield 1 - total
                # If no share is left out, the total stays at exactly 1.
                stays = not regions.facts.derivative(rest).numer.rem(rest)
                if stays and not _sign_at(1 - total, system.start):
                    yield total - 1

    def _totals(self) -> Iterator[list[Poly]]:
        """Ways in which one compartment could be a total that includes others."""
        gens, infected = self._system.ring.gens, self._system.infected
        for at, total in enumerate(gens):
            for parts in (range(len(gens)), infected):
                rest = total - sum(gens[other] for other in parts if other != at)
                if len(rest) > 1 and self._regions.healthy[at]:
                    yield [rest]
