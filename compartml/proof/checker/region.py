"""Checks an invariant region, and that solutions come to a bounded one."""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import (
    Poly,
    Ratio,
    Rejected,
    constant_of,
    direction,
    emptied,
    is_plainly_nonnegative,
    never_vanishes,
    number,
    require,
)
from compartml.proof.checker.certificate import Absorption, Divisor, Inequality, InvariantRegion
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.rounding import true_coefficients
from compartml.proof.checker.subspace import rate_of
from compartml.proof.checker.system import EmptyPopulation, ExactSystem, agrees_on
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in


def enter_region(facts: Facts, region: InvariantRegion) -> None:
    """Nagumo's theorem: no solution leaves the region, for as long as its rates are defined.

    1. No face is one on which a rate divides by zero.
    2. Where a population is empty, and a run takes 0/0 as 0, the flow does not point outwards.
    3. Elsewhere on each face, the flow does not point outwards.
    """
    system, further = facts.system, list(map(facts.system.form, region["bounds"]))
    for bound in [*facts.values, *map(facts.reduced, further)]:
        facts.add_bound(bound)
    poles = (direction(sign * facts.reduced(pole)) for pole in system.poles for sign in (1, -1))
    require(not set(poles) & set(facts.bounds), "a rate divides by zero on a face of the region")
    for empty in system.empty_populations:
        require(
            all(_holds_when(system, empty, bound) for bound in [*system.ring.gens, *further]),
            f"the flow is not shown to point inwards where {_total_text(system, empty)} is zero",
        )
    for bound, proof in zip(facts.bounds, region["faces"], strict=True):
        facts.require_push(bound, system.ring.zero, proof, "a face of the region")
    strict = _strict_bounds(facts, region["faces"])
    # Two opposite bounds are an equation, as for proportions that add up to 1.
    for bound in further:
        if direction(-bound) in map(direction, further):
            facts.equate(facts.reduced(bound))
    facts.strict = [direction(facts.reduced(bound)) for bound in strict]


def _total_text(system: ExactSystem, empty: EmptyPopulation) -> str:
    return " + ".join(system.names[at] for at in sorted(empty.members))


def _rate_when(system: ExactSystem, empty: EmptyPopulation, form: Poly) -> Ratio | None:
    if any(empty.changes[at] is None for at in unknowns_in(form)):
        return None
    return rate_of(form, [change or system.field.zero for change in empty.changes])


def _holds_when(system: ExactSystem, empty: EmptyPopulation, bound: Poly) -> bool:
    rate = _rate_when(system, empty, bound)
    if rate is None:  # A solution ends there, which matters only if it was about to cross.
        return not (bound.is_generator and set(unknowns_in(bound)) <= empty.members)
    if agrees_on(empty, rate_of(bound, system.changes), rate):
        return True
    rest = emptied(bound, empty.members)
    if rest.is_ground and constant_of(rest) > 0:
        return True
    own = unknowns_in(bound) if bound.is_generator else []
    above, below = emptied(rate.numer, own), emptied(rate.denom, own)
    return bool(below) and is_plainly_nonnegative(rate.raw_new(above, below))


def _strict_bounds(facts: Facts, faces: Sequence[Inequality]) -> list[Poly]:
    """A size that starts positive stays so. Another face is left if such sizes push off it."""
    values = (v for at, v in enumerate(facts.values) if at not in facts.system.always_empty)
    strict = {facts.bounds.index(direction(value)) for value in values if not value.is_ground}
    for _ in faces:
        for at, proof in enumerate(faces):
            if any(set(factors) <= strict - {at} for _, factors in proof["above"]):
                strict.add(at)
    return [facts.bounds[at] for at in sorted(strict)]


def require_counters_rise(facts: Facts, region: InvariantRegion) -> None:
    """No rate reads a counter, so it can turn negative unless it never falls."""
    system = facts.system
    for name, exact in system.counters.items():
        if never_falls(system, exact):
            continue
        change = facts.reduced_ratio(system.rounded(exact))
        if name in region.get("counters", {}):
            require_nonnegative(change, facts.bounds, region["counters"][name], name)
        else:
            require(_is_product_of_bounds(facts, change), f"{name} is not shown never to fall")
        read = {*unknowns_in(exact.numer), *unknowns_in(exact.denom)}
        facts.rests_on_rounding |= not read.isdisjoint(system.constants)


def never_falls(system: ExactSystem, exact: Ratio) -> bool:
    """Whether the coefficients of a rate show that it is not negative."""
    above, below = true_coefficients(system, exact.numer), true_coefficients(system, exact.denom)
    signs = {amount.sign for amount in [*above.values(), *below.values()]}
    return signs in ({1}, {-1})


def _is_product_of_bounds(facts: Facts, ratio: Ratio) -> bool:
    """As beta*I*(1 - I) is, apart from a factor that is plainly not negative."""
    above = ratio.numer
    for bound in (bound for bound in facts.bounds if len(bound) > 1):
        while above and not above.rem(bound):
            above = above.quo(bound)
    return is_plainly_nonnegative(ratio.raw_new(above, ratio.denom))


def require_bounded(facts: Facts) -> None:
    require(all(map(facts.is_bounded, facts.free)), "the region is not bounded")


def growth_limit(facts: Facts, rate: str) -> tuple[Poly, Poly]:
    """The grand total, and the most that it may grow by."""
    total = sum(facts.values, facts.system.ring.zero)
    return total, (total + 1) * number(rate)


def divisors(facts: Facts) -> list[Poly]:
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
    system, at_start = facts.system, len(facts.bounds)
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
    _require_smooth(facts, data["divisors"], at_start)
    for empty in system.empty_populations:
        total = sum((system.ring.gens[at] for at in empty.members), system.ring.zero)
        rate = _rate_when(system, empty, total)
        require(
            rate is not None and is_plainly_nonnegative(rate) and never_vanishes(rate.numer),
            f"a rate divides by {_total_text(system, empty)}, which may stay at zero",
        )


def _require_smooth(facts: Facts, proofs: Sequence[Divisor], at_start: int) -> None:
    safe_from_the_start, unshown = [], divisors(facts)
    for step in proofs:
        require(number(step["least"]), "a divisor may vanish")
        divisor = next((d for d in unshown if _is_at_least(facts, d, step)), None)
        require(divisor, "a divisor is not shown to stay away from zero")
        assert divisor is not None
        unshown.remove(divisor)
        terms = step["proof"]["above"] + step["proof"]["below"]
        if all(at < at_start for _, factors in terms for at in factors):
            safe_from_the_start.append(divisor)
    require(not unshown, "a divisor is not shown to stay away from zero")
    for pole in map(facts.reduced, facts.system.poles):
        require(
            pole and all(never_vanishes(f) or f in safe_from_the_start for f in factors_of(pole)),
            "a solution may meet a state at which a rate divides by zero",
        )


def _is_at_least(facts: Facts, divisor: Poly, step: Divisor) -> bool:
    surplus = facts.ratio(divisor.quo_ground(number(step["least"])) - 1)
    try:
        require_nonnegative(surplus, facts.bounds, step["proof"], "a divisor")
    except Rejected:
        return False
    return True
