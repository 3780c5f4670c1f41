"""Searches for bounds that every solution comes to obey, wherever it starts.

If N' = 10 - 0.01*N, a solution may start at any N, but it falls steadily while N is above 2000. A
global proof needs such a bound from above on every compartment, and one from below on every
population in a denominator. `checker/absorption.py` says what must be shown.

It fails for a population that can grow without limit, or that a rate divides by and may die out.
"""

from __future__ import annotations

from compartml.proof.checker.absorption import divisors, growth_limit
from compartml.proof.checker.basics import Poly, constant_of, direction, number
from compartml.proof.checker.certificate import AbsorbingBound, Absorption, Divisor, Growth
from compartml.proof.checker.facts import Facts
from compartml.proof.handelman import nonnegative
from compartml.proof.points import rounded
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.regions import RegionSearch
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
# The floor to try under a population in a denominator, as a share of its size without disease.
_FLOOR_SHARE = number("1e-6")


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
    return {
        "growth": _growth(known) if steps else None,
        "bounds": steps,
        "divisors": [_away_from_zero(facts, divisor) for divisor in divisors(facts)],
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
            total = facts.reduced(population)
            floors.append(total - rounded(total(*regions.disease_free) * _FLOOR_SHARE, 1))
    return floors


def _absorbing_bound(facts: Facts, bound: Poly) -> AbsorbingBound | None:
    """Shows that the bound rises at some least speed for as long as it is negative."""
    if bound.is_ground:
        return None
    rise = facts.derivative(bound)
    for speed in _SPEEDS:
        if proof := nonnegative(rise - facts.ratio(bound.ring(speed)), [*facts.bounds, -bound]):
            return {"form": facts.system.written(bound), "speed": str(speed), "proof": proof}
    return None


def _growth(facts: Facts) -> Growth:
    for rate in _GROWTH_RATES:
        total, most = growth_limit(facts, rate)
        if proof := nonnegative(facts.ratio(most) - facts.derivative(total), facts.bounds):
            return {"rate": rate, "proof": proof}
    raise Stuck(Unproved.EXISTENCE)


def _away_from_zero(facts: Facts, divisor: Poly) -> Divisor:
    for least in _LEAST_DIVISORS:
        surplus = facts.ratio(divisor.quo_ground(number(least)) - 1)
        if proof := nonnegative(surplus, facts.bounds):
            return {"least": least, "proof": proof}
    raise Stuck(Unproved.POSITIVE_DENOMINATOR)
