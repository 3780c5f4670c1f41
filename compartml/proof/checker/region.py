"""Checks that a region is invariant: a solution that starts in it never leaves.

By Nagumo's theorem it is enough that the flow does not point outwards on any face. For
I' = beta*I*(1 - I) - gamma*I and the region 0 <= I <= 1, I' is 0 at I = 0 and -gamma at I = 1.
With no bounds but that sizes are not negative, this is the theorem of positivity.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import (
    Poly,
    Ratio,
    constant_of,
    direction,
    emptied,
    is_plainly_nonnegative,
    require,
)
from compartml.proof.checker.certificate import Inequality, InvariantRegion
from compartml.proof.checker.denominators import (
    EmptyPopulation,
    agrees_on,
    members_text,
    rate_when_empty,
)
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.rounding import true_coefficients
from compartml.proof.checker.subspace import rate_of
from compartml.proof.checker.system import ExactSystem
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
            f"the flow is not shown to point inwards where {members_text(empty, system.names)} "
            "is zero",
        )
    for bound, proof in zip(facts.bounds, region["faces"], strict=True):
        facts.require_push(bound, system.ring.zero, proof, "a face of the region")
    strict = _strict_bounds(facts, region["faces"])
    # Two opposite bounds are an equation, as for proportions that add up to 1.
    for bound in further:
        if direction(-bound) in map(direction, further):
            facts.equate(facts.reduced(bound))
    facts.strict = [direction(facts.reduced(bound)) for bound in strict]


def _holds_when(system: ExactSystem, empty: EmptyPopulation, bound: Poly) -> bool:
    """Whether a run cannot cross this bound at the states where the population is empty."""
    rate = rate_when_empty(empty, bound, system.field)
    if rate is None:  # A solution ends there, which matters only if it was about to cross.
        is_member = bound.is_generator and set(unknowns_in(bound)) <= empty.members
        return not is_member
    if agrees_on(empty, rate_of(bound, system.changes), rate):
        return True  # The inequality on its face covers these states too.
    rest = emptied(bound, empty.members)
    if rest.is_ground and constant_of(rest) > 0:
        return True  # None of these states is on its face.
    # If the bound is one compartment, that compartment is empty on its face.
    own = unknowns_in(bound) if bound.is_generator else []
    above, below = emptied(rate.numer, own), emptied(rate.denom, own)
    return bool(below) and is_plainly_nonnegative(rate.raw_new(above, below))


def _strict_bounds(facts: Facts, faces: Sequence[Inequality]) -> list[Poly]:
    """The bounds that are positive at all later times, if every size starts positive.

    A size that starts positive stays so. A solution leaves any other face at once if a term of
    the inequality on that face is a product of bounds that are strict themselves.
    """
    strict = set()
    for at, size in enumerate(facts.values):
        if at not in facts.system.always_empty and not size.is_ground:
            strict.add(facts.bounds.index(direction(size)))
    # One round may find only one more strict bound, so there is a round for each.
    for _ in faces:
        for at, proof in enumerate(faces):
            if any(set(factors) <= strict - {at} for _, factors in proof["above"]):
                strict.add(at)
    return [facts.bounds[at] for at in sorted(strict)]


def require_counters_rise(facts: Facts, region: InvariantRegion) -> None:
    """Checks that no counter, such as the number of the dead, ever falls.

    No rate reads a counter, so nothing would stop one that falls from turning negative.
    """
    system = facts.system
    for name, exact in system.counters.items():
        require(
            all(
                c[name] == exact or _is_zero_or_rises(system, c[name])
                for c in system.counter_corners
            ),
            f"{name} is not shown never to fall",
        )
        if never_falls(system, exact):
            continue
        change = facts.reduced_ratio(system.rounded(exact))
        if name in region.get("counters", {}):
            require_nonnegative(change, facts.bounds, region["counters"][name], name)
        else:
            require(_is_product_of_bounds(facts, change), f"{name} is not shown never to fall")
        read = {*unknowns_in(exact.numer), *unknowns_in(exact.denom)}
        facts.rests_on_rounding |= not read.isdisjoint(system.constants)


def _is_zero_or_rises(system: ExactSystem, exact: Ratio) -> bool:
    return not exact or never_falls(system, exact)


def never_falls(system: ExactSystem, exact: Ratio) -> bool:
    """Whether the coefficients of a rate show that it is not negative."""
    above, below = true_coefficients(system, exact.numer), true_coefficients(system, exact.denom)
    signs = {amount.sign for amount in [*above.values(), *below.values()]}
    return signs in ({1}, {-1})


def _is_product_of_bounds(facts: Facts, ratio: Ratio) -> bool:
    """Whether it is bounds times a factor that is plainly not negative, as beta*I*(1 - I) is."""
    above = ratio.numer
    for bound in (bound for bound in facts.bounds if len(bound) > 1):
        while above and not above.rem(bound):
            above = above.quo(bound)
    return is_plainly_nonnegative(ratio.raw_new(above, ratio.denom))


def require_bounded(facts: Facts) -> None:
    require(all(map(facts.is_bounded, facts.free)), "the region is not bounded")
