"""Checks that every solution exists for all time, and enters a bounded set with smooth rates.

Every global proof begins here. If N' = 10 - 0.01*N, then N falls by at least 10 a day while it is
above 2000, so sooner or later N <= 2000 for good. Such a bound is called absorbing. Bounds from
below are found in the same way, and keep a population in a denominator away from zero.

It fails for a population that grows without limit.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import (
    Poly,
    Rejected,
    direction,
    is_plainly_nonnegative,
    never_vanishes,
    number,
    require,
)
from compartml.proof.checker.certificate import Absorption, Divisor
from compartml.proof.checker.denominators import members_text, rate_when_empty
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.region import require_bounded
from compartml.symbolic.factoring import factors_of


def growth_limit(facts: Facts, rate: str) -> tuple[Poly, Poly]:
    """The grand total N, and rate*(N + 1), which its derivative must not exceed."""
    total = sum(facts.values, facts.system.ring.zero)
    return total, (total + 1) * number(rate)


def divisors(facts: Facts) -> list[Poly]:
    """The irreducible factors of the denominators in the equations."""
    return list(dict.fromkeys(f for change in facts.changes for f in factors_of(change.denom)))


def absorb(facts: Facts, data: Absorption) -> None:
    """Every solution exists for all time, and enters a bounded set where the rates are smooth.

    So its limit set is compact and made of whole orbits, which every later step relies on.

    1. The region is bounded, or the grand total grows at most exponentially.
    2. While a further bound fails, and the earlier ones hold, it rises at some least speed.
    3. All the bounds together enclose a bounded set.
    4. No denominator comes near zero on that set.
    5. On the way there no denominator vanishes, but for a population that fills at once.
    """
    system = facts.system
    bounds_at_start = len(facts.bounds)
    if data["bounds"]:
        growth = data["growth"]
        require(growth, "solutions are not shown to exist for all time")
        assert growth is not None
        total, most = growth_limit(facts, growth["rate"])
        facts.require_rise(-total, -most, facts.bounds, growth["proof"], "the bound on growth")
    for step in data["bounds"]:
        bound, speed = facts.form(step["form"]), number(step["speed"])
        require(speed > 0, "a bound is approached with no speed")
        outside = [*facts.bounds, -bound]
        facts.require_rise(bound, system.ring(speed), outside, step["proof"], "an absorbing bound")
        facts.add_bound(bound)
        facts.strict.append(direction(bound))
    require_bounded(facts)
    _require_smooth(facts, data["divisors"], bounds_at_start)
    for empty in system.empty_populations:
        rate = rate_when_empty(empty, system.total(empty.members), system.field)
        require(
            rate is not None and is_plainly_nonnegative(rate) and never_vanishes(rate.numer),
            f"a rate divides by {members_text(empty, system.names)}, which may stay at zero",
        )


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
