"""Checks that every solution exists for all time, and enters a bounded set with smooth rates.

Every global proof begins here. If N' = 10 - 0.01*N, then N falls by at least 10 a day while it is
above 2000, so sooner or later N <= 2000 for good. Such a bound is called absorbing. Bounds from
below are found in the same way, and keep a population in a denominator away from zero.

A population that is born of itself, as with N' = N*(1 - N), rises only in proportion to its size.
It too comes to stay above a floor, on the premise that it is not empty at the start.

It fails for a population that grows without limit.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import (
    Poly,
    Rejected,
    constant_of,
    direction,
    is_plainly_nonnegative,
    never_vanishes,
    number,
    require,
)
from compartml.proof.checker.certificate import AbsorbingBound, Absorption, Divisor, Growth
from compartml.proof.checker.denominators import members_text, rate_when_empty
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.region import require_bounded
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in


def divisors(facts: Facts) -> list[Poly]:
    """The irreducible factors of the denominators in the equations."""
    denominators = [change.denom for change in facts.changes]
    denominators += map(facts.reduced, facts.system.further_denominators)
    require(all(denominators), "a rate divides by zero")
    return list(dict.fromkeys(f for poly in dict.fromkeys(denominators) for f in factors_of(poly)))


def absorb(facts: Facts, data: Absorption) -> None:
    """Every solution exists for all time, and enters a bounded set where the rates are smooth.

    So its limit set is compact and made of whole orbits, which every later step relies on.

    1. The region is bounded, or a total of all compartments grows at most exponentially.
    2. While a further bound fails, and the earlier ones hold, it rises at some least speed. For a
       floor under a population, see `_require_regrowth`.
    3. All the bounds together enclose a bounded set.
    4. No denominator comes near zero on that set.
    5. On the way there no denominator vanishes, but for a population that fills at once.
    """
    system = facts.system
    at_all_times = list(facts.bounds)
    if data["bounds"]:
        _require_no_explosion(facts, data["growth"])
    never_empty = []
    for step in data["bounds"]:
        bound, speed = facts.form(step["form"]), number(step["speed"])
        require(speed > 0, "a bound is approached with no speed")
        if "per_capita" in step:
            never_empty.append(_require_regrowth(facts, step, at_all_times))
        else:
            outside = [*facts.bounds, -bound]
            least = system.ring(speed)
            facts.require_rise(bound, least, outside, step["proof"], "an absorbing bound")
        facts.add_bound(bound)
        facts.strict.append(direction(bound))
    require_bounded(facts)
    _require_smooth(facts, data["divisors"], len(at_all_times))
    for empty in system.empty_populations:
        if any(members <= empty.members for members in never_empty):
            continue
        rate = rate_when_empty(empty, system.total(empty.members), system.field)
        require(
            rate is not None and is_plainly_nonnegative(rate) and never_vanishes(rate.numer),
            f"a rate divides by {members_text(empty, system.names)}, which may stay at zero",
        )


def _require_no_explosion(facts: Facts, growth: Growth | None) -> None:
    """Hypothesis 1: N' <= rate*(N + 1), for a total N in which every weight is positive."""
    require(growth, "solutions are not shown to exist for all time")
    assert growth is not None
    system = facts.system
    written = system.form(growth["total"]) if "total" in growth else system.grand_total
    require(
        written.keys() == system.grand_total.keys() and min(written.values()) > 0,
        "the total that grows leaves a compartment out",
    )
    total = facts.reduced(written)
    most = (total + 1) * number(growth["rate"])
    facts.require_rise(-total, -most, facts.bounds, growth["proof"], "the bound on growth")


def _require_regrowth(facts: Facts, step: AbsorbingBound, at_all_times: list[Poly]) -> set[int]:
    """A population P never empties, and comes to stay above a floor. Returns its members.

    1. The form is P less a positive floor, and P is a sum of compartments with positive weights.
    2. Below the floor P' >= speed*P. That may rest only on the bounds that hold at all times.
    3. P is not zero at the start. This is a premise of the theorem.
    """
    bound = facts.form(step["form"])
    population = bound - constant_of(bound)
    require(
        constant_of(bound) < 0 and min(population.values(), default=0) > 0,
        "the bound is no floor under a population",
    )
    least = population * number(step["speed"])
    facts.require_rise(bound, least, [*at_all_times, -bound], step["proof"], "a floor")
    facts.assume_occupied(unknowns_in(population))
    facts.positive.append(direction(population))
    return set(unknowns_in(population))


def _require_smooth(facts: Facts, proofs: Sequence[Divisor], bounds_at_start: int) -> None:
    """Hypotheses 4 and 5. The first `bounds_at_start` bounds hold at all times."""
    safe_from_the_start = []
    unshown = divisors(facts)
    for step in proofs:
        require(number(step["least"]), "a divisor may vanish")
        divisor = next((d for d in unshown if _is_at_least(facts, d, step)), None)
        require(divisor, "a divisor is not shown to stay away from zero")
        assert divisor is not None
        unshown.remove(divisor)
        terms = step["proof"]["above"] + step["proof"]["below"]
        if all(at < bounds_at_start for _, factors in terms for at in factors):
            safe_from_the_start.append(divisor)
    require(not unshown, "a divisor is not shown to stay away from zero")
    for pole in map(facts.reduced, facts.system.poles):
        require(
            pole and all(never_vanishes(f) or f in safe_from_the_start for f in factors_of(pole)),
            "a solution may meet a state at which a rate divides by zero",
        )


def _is_at_least(facts: Facts, divisor: Poly, step: Divisor) -> bool:
    """Whether this proof is the one for this divisor. A certificate does not say which is."""
    surplus = facts.ratio(divisor.quo_ground(number(step["least"])) - 1)
    try:
        require_nonnegative(surplus, facts.bounds, step["proof"], "a divisor")
    except Rejected:
        return False
    return True
