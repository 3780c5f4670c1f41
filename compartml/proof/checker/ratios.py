"""Sums and derivatives of rational functions, kept in lowest terms.

sympy cancels by a greatest common divisor, which is slow with twenty compartments. A model's
denominators are nearly always products of simple sums, such as N1*N2. So they are factored, and
each factor is tried as a divisor. The result is the same as sympy's, coefficient for coefficient:
whole numbers with no common factor, and a denominator that leads with a positive one.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable

from sympy import QQ

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio, charge_for, cost
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import product, quotient


def _is_easy_to_factor(poly: Poly) -> bool:
    return max(poly.degrees()) <= 1


def _factored(above: Poly, below: Poly) -> tuple[Poly, Counter[Poly]]:
    """The same fraction, with its denominator as monic factors and their powers."""
    leading, factors = factor_list(below)
    return above.quo_ground(leading), Counter(dict(factors))


def _lowest(like: Ratio, above: Poly, factors: Counter[Poly]) -> Ratio:
    """`above` over the product of irreducible factors, in the same field as `like`."""
    if not above:
        return like.field.zero
    below = above.ring.one
    for factor in factors.elements():
        if (divided := quotient(above, factor)) is None:
            below = product(below, factor)
        else:
            above = divided
    charge(4 * (cost(above) + len(below)))
    amounts = [*above.values(), *below.values()]
    whole = math.lcm(*(int(amount.denominator) for amount in amounts))
    scale = QQ(whole, math.gcd(*(int(amount.numerator) for amount in amounts)))
    return like.raw_new(above.mul_ground(scale), below.mul_ground(scale))


def fraction(like: Ratio, above: Poly, below: Poly) -> Ratio:
    """above/below in lowest terms, in the same field as `like`."""
    if _is_easy_to_factor(below):
        return _lowest(like, *_factored(above, below))
    charge_for(like.raw_new(above, below))
    return like.field.new(above, below)


def _added(one: Ratio, other: Ratio) -> Ratio:
    if not one:
        return other
    if not (_is_easy_to_factor(one.denom) and _is_easy_to_factor(other.denom)):
        charge_for(one, other)
        return one + other
    (first, own), (second, others) = (_factored(r.numer, r.denom) for r in (one, other))
    above = product(first, *(others - own).elements()) + product(second, *(own - others).elements())
    return _lowest(one, above, own | others)


def total_of(ratios: Iterable[Ratio], zero: Ratio) -> Ratio:
    """The sum, with its work counted against the budget of steps.

    Those with the same denominator are added first. What one patch loses from S it gains in E, so
    their denominator often cancels before it meets that of another patch.
    """
    by_denominator: dict[Poly, Ratio] = {}
    for ratio in filter(None, ratios):
        key = ratio.denom.monic()
        by_denominator[key] = _added(by_denominator[key], ratio) if key in by_denominator else ratio
    return functools.reduce(_added, filter(None, by_denominator.values()), zero)


def less(ratio: Ratio, poly: Poly) -> Ratio:
    """A ratio less a polynomial."""
    return fraction(ratio, ratio.numer - product(poly, ratio.denom), ratio.denom) if poly else ratio


def partial_derivative(ratio: Ratio, at: int) -> Ratio:
    """The partial derivative by one compartment."""
    above, below = ratio.numer, ratio.denom
    if below.degree(at) <= 0:
        return fraction(ratio, above.diff(at), below) if above.degree(at) > 0 else ratio.field.zero
    if not _is_easy_to_factor(below):
        charge_for(ratio)
        charge(cost(above) * len(below) ** 2)
        return ratio.diff(ratio.field.gens[at])
    top, factors = _factored(product(above.diff(at), below) - product(above, below.diff(at)), below)
    return _lowest(ratio, top.quo_ground(below.LC), factors + factors)
