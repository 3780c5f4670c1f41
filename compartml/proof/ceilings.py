"""Searches for bounds that hold on the limit set, such as S <= S0.

The first to try say that no healthy compartment, and no population, ends above its disease-free
size. They follow from a comparison with a linear equation, or for logistic growth from a barrier.

A model with deaths from the disease and I/N in a rate also needs a good floor under N. If 1% of
cases die, N stays above 99% of its disease-free size, which `add_floors` shows by the weighted
total 0.99*(S + I) + R. As a last resort, `tighten` finds the best floor and ceiling for each
compartment, given the bounds on the others.
"""

from __future__ import annotations

from collections.abc import Iterator

from compartml.proof.argument import Argument
from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import (
    Number,
    Poly,
    constant_of,
    direction,
    evaluated,
    is_affine,
    number,
    value_at,
    weighted_sum,
)
from compartml.proof.checker.certificate import BarrierStep, ComparisonStep
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.ratios import partial_derivative
from compartml.proof.points import rounded
from compartml.proof.rational_matrices import as_text
from compartml.proof.rises import RiseProgramme, all_rises, rise
from compartml.symbolic.polynomials import unknowns_in

# One bound may need another that is found after it, so all are tried a second time.
_ROUNDS = 2
# Any positive rate will do for a barrier. The first keeps the fractions short.
_BARRIER_RATES = (number("1e-6"), number("1e-30"))
# A bound that floats have found is moved outwards by this share, and rounded to three digits.
_SLACK = 0.01
# A bound is replaced only by one that is tighter by this share of its constant.
_LEAST_GAIN = number("1/20")


def bound_by(argument: Argument, disease_free: list[Number]) -> Iterator[None]:
    """Adds steps by which totals and healthy compartments end at or below their disease-free sizes.

    It pauses after each kind of bound that it has added, since the proof may not need the rest.
    """
    facts = argument.facts
    healthy = [facts.system.ring.gens[at] for at in facts.free if disease_free[at]]
    totals = [facts.reduced(population) for population in argument.populations]
    # Each alone, and then all together, since they may feed each other as S and V do.
    kinds = [[[part] for part in healthy], [[part] for part in totals], [healthy], [totals]]
    for groups in kinds * _ROUNDS:
        count = len(argument.steps)
        for group in groups:
            shortfalls = [
                evaluated(part, disease_free) - part for part in group if not part.is_ground
            ]
            if all(direction(form) in argument.facts.bounds for form in shortfalls):
                continue
            is_added = argument.add(_comparison_step(argument.facts, shortfalls, disease_free))
            if not is_added and len(shortfalls) == 1:
                argument.add(barrier_step(argument.facts, shortfalls[0]))
        if len(argument.steps) > count:
            yield


def _comparison_step(facts: Facts, forms: list[Poly], state: list[Number]) -> ComparisonStep | None:
    """Compares the forms z with their own linearisation A at the state: z' >= A z."""
    # A form may have several compartments. Its column of A is taken from the largest of them.
    fullest = [max(unknowns_in(form), key=lambda at: state[at]) for form in forms]
    matrix = []
    for rate in map(facts.derivative, forms):
        row = []
        for at, form in zip(fullest, forms, strict=True):
            row.append(value_at(partial_derivative(rate, at), state) / form.diff(at).LC)
        matrix.append(row)
    pairs = ((form, weighted_sum(row, forms)) for form, row in zip(forms, matrix, strict=True))
    proofs = all_rises(facts, pairs)
    if proofs is None:
        return None
    written = list(map(facts.system.written, forms))
    return {"rule": "comparison", "forms": written, "matrix": as_text(matrix), "proofs": proofs}


def barrier_step(facts: Facts, bound: Poly) -> BarrierStep | None:
    for rate in _BARRIER_RATES:
        if proof := rise(facts, bound, -bound * rate, [*facts.bounds, -bound]):
            form = facts.system.written(bound)
            return {"rule": "barrier", "form": form, "rate": str(rate), "proof": proof}
    return None


def _denominators(facts: Facts) -> list[Poly]:
    """The affine ones, without their constants."""
    return [divisor - constant_of(divisor) for divisor in divisors(facts) if is_affine(divisor)]


def add_floors(argument: Argument, disease_free: list[Number]) -> None:
    """For each population in a denominator, a floor under a weighted total, if one is found."""
    for population in _denominators(argument.facts):
        weighted = _weighted_total(argument.facts, population, disease_free)
        bound = _best_bound(argument.facts, weighted, is_floor=True) if weighted else None
        if bound is not None and _is_tighter(argument.facts, bound):
            argument.add(barrier_step(argument.facts, bound))


def _weighted_total(facts: Facts, population: Poly, disease_free: list[Number]) -> Poly | None:
    """The g <= N with the largest c for which g' >= k*(c - g). Births replace N at the rate k."""
    size, change = evaluated(population, disease_free), facts.derivative(population)
    if size <= 0 or constant_of(change.numer) * constant_of(change.denom) <= 0:
        return None
    turnover = constant_of(change.numer) / constant_of(change.denom) / size
    members = [population.ring.gens[at] for at in unknowns_in(population)]
    parts = [(-member, -member * turnover) for member in members]
    parts.append((population.ring.zero, population.ring(-turnover)))
    programme = RiseProgramme(facts, (population, population * turnover), parts, facts.bounds)
    found = programme.best({len(members): -1})
    if found is None:
        return None
    discounts = [rounded(discount * (1 + _SLACK), 3) for discount in found[:-1]]
    return population - weighted_sum(discounts, members)


def tighten(argument: Argument, disease_free: list[Number]) -> bool:
    """One round of floors under denominators and of ceilings. Whether any bound has improved."""
    facts, count = argument.facts, len(argument.steps)
    sizes = [facts.system.ring.gens[at] for at in facts.free]
    floors = [form for form in [*_denominators(facts), *sizes] if evaluated(form, disease_free) > 0]
    # A ceiling on a size is a floor under its negative.
    ceilings = [-size for size in sizes if not evaluated(size, disease_free)]
    ceilings += [-size for size in sizes if evaluated(size, disease_free)]
    for form in dict.fromkeys([*ceilings, *floors]):
        bound = _best_bound(argument.facts, form, is_floor=form in floors)
        if bound is not None and _is_tighter(argument.facts, bound):
            argument.add(barrier_step(argument.facts, bound))
    return len(argument.steps) > count


def _best_bound(facts: Facts, form: Poly, is_floor: bool) -> Poly | None:
    """The bound g - c with the largest c for which t*g' >= c - g, with some time t."""
    zero, sign = form.ring.zero, 1 if is_floor else -1
    parts = [(form, zero), (zero, form.ring(-sign))]
    found = RiseProgramme(facts, (zero, form), parts, facts.bounds).best({1: -sign})
    if found is None or min(found) <= 0:
        return None
    return form - rounded(sign * found[1] * (1 - sign * _SLACK), 3)


def _is_tighter(facts: Facts, bound: Poly) -> bool:
    bound = direction(bound)
    slacks = (known - bound for known in facts.bounds)
    least = _LEAST_GAIN * abs(constant_of(bound))
    return all(constant_of(slack) > least for slack in slacks if slack.is_ground)
