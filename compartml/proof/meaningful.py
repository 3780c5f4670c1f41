"""Finds the region of the states that mean something, on which theorems are judged.

The equations of a model in proportions also have solutions with i > 1, and a model in I and the
total N has solutions with I > N. Those refute nothing. The region is bounded by:

- the spec's `region` lines;
- a remainder, such as 1 - I or N - I - R, beyond which a rate would turn negative;
- a population's total, if that is 1 without disease and at most 1 in the initial state;
- further bounds, such as A <= K or I <= N, if a size could turn negative without them.

A bound is a polynomial that must not be negative: I <= 1 is kept as 1 - I. Its face is where it is
zero. It is invariant if no solution that starts within the region crosses that face.

A proof may assume a bound only if the initial state satisfies it and it is shown, exactly, to be
invariant. A `region` line that fails either test is reported as a fault and is not assumed. It
still excludes counterexamples, since the spec says that the states beyond it mean nothing.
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
    evaluated,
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
    value = evaluated(bound, state)
    size_of_terms = evaluated(bound.ring.from_dict({m: abs(c) for m, c in bound.items()}), state)
    if abs(value) <= _ROUNDING * size_of_terms:
        return 0
    return 1 if value > 0 else -1


class MeaningfulRegion:
    """The bounds of the region, and the invariant regions that a proof may use.

    Attributes:
        bounds: For checking a counterexample, which must satisfy them. They are all of the spec's
            `region` lines, and the bounds shown to be invariant.
        likely_bounds: For searching for a counterexample. They are `bounds`, and the remainders
            and totals that were not shown to be invariant but may be so.
        own_bounds: For checking a proof, whose region may have no other bounds. They are those
            shown to be invariant. If a size could turn negative without bounds, they include
            `RegionSearch.natural_bounds`, whose invariance the proof must then show.
        domains: For searching for a proof. They are the invariant regions, each with the evidence
            that it is so, the widest first.
        no_domain: Why `domains` is empty, or None if it is not.
        faults: The spec's `region` lines that are not assumed.
    """

    def __init__(self, regions: RegionSearch) -> None:
        self._regions = regions
        self._system = regions.facts.system
        declared = self._useful([bound for bound in self._system.declared if bound is not None])
        likely = self._satisfied_initially([*self._remainders(), *self._proportions()])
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
        self.no_domain = None if self.domains else self._why_no_domain()
        self.faults = [
            RegionFault(self._system.written(bound), self._excludes_start(bound))
            for bound in declared
            if bound not in kept
        ]

    def _invariant_part(self, candidates: list[Poly], needs_more: bool) -> ShownRegion | None:
        """The candidates that are invariant together, or None if a size may still turn negative.

        With `needs_more`, further bounds are tried in turn: the capacities, such as A <= K for a
        rate with the factor 1 - A/K; those and that no population exceeds its size without
        disease (the natural bounds); and that one compartment is a total of others.
        """
        regions = self._regions
        additions: list[list[Poly]] = [[]]
        if needs_more:
            additions += [regions.capacities, regions.natural_bounds]
            additions += ([bound] for bound in self._totals())
        for further in additions:
            if found := regions.invariant(
                self._useful(self._satisfied_initially(candidates + further))
            ):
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
        """Without the bounds that repeat another, or say only that no size is negative.

        Bounds are compared after `reduced` has used the conserved totals to remove compartments,
        and `direction` has scaled them alike. One that is then a constant is dropped too.
        """
        facts = self._regions.facts
        known, found = set(map(direction, facts.values)), []
        for bound in bounds:
            reduced = direction(facts.reduced(bound))
            has_negative_term = common_sign(reduced) < 1
            if reduced not in known and not reduced.is_ground and has_negative_term:
                known.add(reduced)
                found.append(direction(bound))
        return found

    def _satisfied_initially(self, bounds: list[Poly]) -> list[Poly]:
        """The bounds that the initial state satisfies."""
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
                    # Each count is what the flow adds to one compartment, per unit of its rate.
                    is_a_gain = any(sign * count > 0 for count in counts.values())
                    if is_a_gain:
                        yield bound

    def _is_whole_less_parts(self, bound: Poly) -> bool:
        """Whether it is one positive term less compartments, some infected, as N - I - R is."""
        parts = [at for at in unknowns_in(bound) if bound.diff(at).LC < 0]
        has_infected = not set(parts).isdisjoint(self._system.infected)
        other_terms = len(bound) - len(parts)
        return is_affine(bound) and other_terms == 1 and has_infected

    def _sign_near_start(self, rate: Ratio, without: Poly) -> Number:
        """A number with the sign that the rate has, apart from one of its factors."""
        start = self._system.start
        # Just off the start, so that an empty compartment does not hide the sign.
        inside = [size + _ROUNDING * max(start) for size in start]
        return evaluated(rate.numer.quo(without), inside) * evaluated(rate.denom, inside)

    def _proportions(self) -> Iterator[Poly]:
        """That a total is at most 1, if it has infected members and is 1 without disease."""
        system, regions = self._system, self._regions
        for total in dict.fromkeys([*regions.populations, system.grand_total]):
            rest = regions.facts.reduced(1 - total)
            has_infected = not set(unknowns_in(total)).isdisjoint(system.infected)
            is_one_without_disease = _sign_at(1 - total, regions.disease_free) == 0
            if has_infected and is_one_without_disease and not rest.is_ground:
                yield 1 - total
                # If the derivative of 1 - total is a multiple of 1 - total, a total that starts
                # at 1 stays there. The opposite bound then holds as well.
                stays_at_one = regions.facts.derivative(rest).numer.rem(rest) == 0
                if stays_at_one and _sign_at(1 - total, system.start) == 0:
                    yield total - 1

    def _totals(self) -> Iterator[Poly]:
        """Ways in which one compartment could be a total that includes others, as in N - I."""
        system = self._system
        everyone = range(len(system.names))
        for at, total in enumerate(system.ring.gens):
            for parts in (everyone, system.infected):
                rest = total - system.total(other for other in parts if other != at)
                has_parts = len(rest) > 1
                # A total cannot be a compartment that is empty without disease.
                if has_parts and self._regions.disease_free[at] != 0:
                    yield rest
