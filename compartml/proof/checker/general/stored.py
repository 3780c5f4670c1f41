"""Formulas in a certificate, as plain JSON data that are read back without parsing any text.

A polynomial is a list of terms, each a fraction and the power of each name in it. So 1 - 2*p*q^2 is
[["1", []], ["-2", [["p", 1], ["q", 2]]]].
A ratio is one product of them over another.
"""

from typing import TypedDict

import sympy
from sympy.polys.rings import PolyRing

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Rejected, number, require
from compartml.proof.checker.general.algebra import HIGHEST_POWER, ratio_of
from compartml.proof.checker.general.signs import Domain
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Poly, whole
from compartml.symbolic.ratios import Ratio

StoredPoly = list[tuple[str, list[tuple[str, int]]]]


class StoredRatio(TypedDict):
    above: list[StoredPoly]
    below: list[StoredPoly]


def stored(ratio: Ratio) -> StoredRatio:
    below = [_stored_poly(factor) for factor in ratio.below.elements()]
    return {"above": [_stored_poly(ratio.above)], "below": below}


def stored_in_factors(ratio: Ratio, domain: Domain) -> StoredRatio:
    """For a formula that a statement will show. Each factor is positive if it can be, as 1 - p."""
    if not ratio:
        return stored(ratio)
    amount, above = factor_list(ratio.above)
    found: StoredRatio = {"above": [], "below": []}
    for side, powers in ((1, above), (-1, ratio.below.items())):
        for factor, count in powers:
            shown = positive_multiple(factor, domain)
            amount /= shown.LC ** (side * count)
            found["above" if side > 0 else "below"] += [_stored_poly(shown)] * count
    if amount != 1 or not found["above"]:
        found["above"].insert(0, [(str(amount), [])])
    return found


def positive_multiple(factor: Poly, domain: Domain) -> Poly:
    """With whole coefficients, and negated if it is negative at every sample."""
    is_negative = min(factor.values()) < 0 and domain.samples.signs(factor) == {-1}
    return -whole(factor) if is_negative else whole(factor)


def _stored_poly(poly: Poly) -> StoredPoly:
    names = [symbol.name for symbol in poly.ring.symbols]
    terms = []
    for monomial, amount in sorted(poly.items(), reverse=True):
        powers = [(name, power) for name, power in zip(names, monomial, strict=True) if power]
        # The compartments come first in a ring, and last in a product as it is written.
        terms.append((str(amount), powers[::-1]))
    return terms


def read_formula(data: StoredRatio) -> Formula:
    below = [_read_poly(factor) for factor in data["below"]]
    require(0 not in below, "a formula divides by zero")
    return sympy.Mul(*map(_read_poly, data["above"])) / sympy.Mul(*below)


def read_ratio(data: StoredRatio, ring: PolyRing) -> Ratio:
    return ratio_of(read_formula(data), ring)


def read_number(text: str) -> Formula:
    try:
        value = number(text)
    except (ValueError, ZeroDivisionError):
        raise Rejected("a number is malformed") from None
    return sympy.Rational(value.numerator, value.denominator)


def _read_poly(terms: StoredPoly) -> Formula:
    products = []
    for amount, powers in terms:
        charge(20 + 10 * len(powers))
        require(all(0 < p <= HIGHEST_POWER for _, p in powers), "a power is out of range")
        parts = (sympy.Symbol(name) ** power for name, power in powers)
        products.append(sympy.Mul(read_number(amount), *parts))
    return sympy.Add(*products)
