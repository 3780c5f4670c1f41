"""Searches for bounds that every solution comes to obey, wherever it starts.

If N' = 10 - 0.01*N, a solution may start at any N, but it falls steadily while N is above 2000. A
global proof needs such a bound from above on every compartment, and one from below on every
population in a denominator. `checker/absorption.py` says what must be shown.

A population with no steady inflow, such as one with logistic births, gets its floor on the premise
that it is not empty at the start.

It fails for a population that can grow without limit, or that a rate divides by and may die out.
"""

from __future__ import annotations

import itertools

from compartml.proof.checker.absorption import divisors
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
from compartml.proof.checker.certificate import AbsorbingBound, Absorption, Divisor, Growth
from compartml.proof.checker.facts import Facts
from compartml.proof.handelman import nonnegative
from compartml.proof.points import rounded
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.regions import RegionSearch, weights_against_growth
from compartml.proof.rises import RiseProgramme, rise
from compartml.symbolic.polynomials import unknowns_in

# The least speeds at which to show that a solution approaches a bound. Any positive one will do.
_SPEEDS = (
    number("1e-6"),  # Keeps the fractions of a certificate short.
    number("1e-30"),  # Slower than any real model.
)
# The rates of exponential growth to show that the total stays below. Any finite one will do.
_GROWTH_RATES = (
    "1e4",  # Keeps the fractions short.
    "1e30",  # Faster than any real model.
)
# How far from zero a denominator must stay, on either side.
_LEAST_DIVISORS = ("1e-30", "-1e-30")
# The floors to try under a population in a denominator, as shares of its size without disease.
_FLOOR_SHARES = (number("1e-6"), number("1e-12"))


def absorption_of(regions: RegionSearch, known: Facts) -> Absorption:
    """`known` is what is known in the invariant region. Raises Stuck if no bounds are found."""
    facts = known.copy()
    steps: list[AbsorbingBound] = []

    def absorbs(bound: Poly) -> bool:
        step = _absorbing_bound(facts, bound)
        if step is not None:
            steps.append(step)
            facts.add_bound(bound)
        return step is not None

    for floor in _floors(regions, facts):
        absorbs(floor)
    for capacity in map(facts.reduced, regions.capacities):
        if direction(capacity) not in facts.bounds:
            absorbs(capacity)
    while not all(map(facts.is_bounded, facts.free)):
        # A total slows down as it nears its own limit, but is still falling at twice that.
        if not any(absorbs(2 * limit - total) for total, limit in regions.limits_to_try(facts)):
            raise Stuck(Unproved.BOUNDED_SOLUTIONS)
    for divisor in divisors(facts):
        if _away_from_zero(facts, divisor) is None and (
            step := _floor(regions, known, facts, divisor)
        ):
            steps.append(step)
            facts.add_bound(facts.form(step["form"]))
    away = [proof for divisor in divisors(facts) if (proof := _away_from_zero(facts, divisor))]
    if len(away) < len(divisors(facts)):
        raise Stuck(Unproved.POSITIVE_DENOMINATOR)
    return {
        "growth": _growth(known) if steps else None,
        "bounds": steps,
        "divisors": away,
    }


def _floors(regions: RegionSearch, facts: Facts) -> list[Poly]:
    """A bound from below for each population that appears in a denominator such as S + I."""
    divided_by: set[int] = set()
    for divisor in divisors(facts):
        if not constant_of(divisor):
            divided_by.update(unknowns_in(divisor))
    floors = []
    for population in regions.populations:
        if divided_by & set(unknowns_in(population)):
            floors.append(_floor_under(facts.reduced(population), regions, _FLOOR_SHARES[0]))
    return floors


def _floor(
    regions: RegionSearch, known: Facts, facts: Facts, divisor: Poly
) -> AbsorbingBound | None:
    """A floor under the compartments of a denominator, or under those that are fed from outside.

    `known` holds at all times, and `facts` once the earlier bounds are met.
    """
    members = [facts.system.ring.gens[at] for at in unknowns_in(divisor)]
    healthy = [size for size in members if evaluated(size, regions.disease_free)]
    if not healthy:
        return None
    totals = [facts.system.total(unknowns_in(divisor)), *healthy]
    for total, share in itertools.product(totals, _FLOOR_SHARES):
        if step := _absorbing_bound(facts, _floor_under(total, regions, share)):
            return step
    return _floor_by_regrowth(regions, known, members) if is_affine(divisor) else None


def _floor_under(total: Poly, regions: RegionSearch, share: Number) -> Poly:
    return total - rounded(evaluated(total, regions.disease_free) * share, 1)


def _floor_by_regrowth(
    regions: RegionSearch, facts: Facts, members: list[Poly]
) -> AbsorbingBound | None:
    """Seeks weights for which a small population grows. The sick may have to count for less."""
    total = sum(members, facts.system.ring.zero)
    small = -_floor_under(total, regions, _FLOOR_SHARES[0])
    parts = [(size, total.ring.zero) for size in members]
    further = RiseProgramme(facts, (total, -total), parts, [*facts.bounds, small]).solution()
    if further is None:
        return None
    weights = [rounded((1 + amount) / (1 + max(further)), 3) for amount in further]
    population = weighted_sum(weights, members)
    for share, speed in itertools.product(_FLOOR_SHARES, _SPEEDS):
        bound = _floor_under(population, regions, share * min(weights))
        if proof := rise(facts, bound, population * speed, [*facts.bounds, -bound]):
            form = facts.system.written(bound)
            return {"form": form, "speed": str(speed), "proof": proof, "per_capita": True}
    return None


def _absorbing_bound(facts: Facts, bound: Poly) -> AbsorbingBound | None:
    """Shows that the bound rises at some least speed for as long as it is negative."""
    if bound.is_ground:
        return None
    for speed in _SPEEDS:
        if proof := rise(facts, bound, bound.ring(speed), [*facts.bounds, -bound]):
            return {"form": facts.system.written(bound), "speed": str(speed), "proof": proof}
    return None


def _growth(facts: Facts) -> Growth:
    if growth := _growth_of(facts, facts.system.grand_total):
        return growth
    if found := weights_against_growth(facts, falls=False):
        weighted = weighted_sum(found[0], facts.system.ring.gens)
        if growth := _growth_of(facts, weighted):
            return {**growth, "total": facts.system.written(weighted)}
    raise Stuck(Unproved.EXISTENCE)


def _growth_of(facts: Facts, total: Poly) -> Growth | None:
    total = facts.reduced(total)
    for rate in _GROWTH_RATES:
        if proof := rise(facts, -total, -(total + 1) * number(rate), facts.bounds):
            return {"rate": rate, "proof": proof}
    return None


def _away_from_zero(facts: Facts, divisor: Poly) -> Divisor | None:
    for least in _LEAST_DIVISORS:
        surplus = facts.ratio(divisor.quo_ground(number(least)) - 1)
        if proof := nonnegative(surplus, facts.bounds):
            return {"least": least, "proof": proof}
    return None
