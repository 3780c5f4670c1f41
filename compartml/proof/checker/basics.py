"""Exact numbers and polynomials, and the way in which every check fails."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import TypeAlias

from sympy import QQ
from sympy.external.gmpy import MPQ
from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from compartml.numerics.budget import charge

Number: TypeAlias = MPQ
Poly: TypeAlias = PolyElement
Ratio: TypeAlias = FracElement

# 1e99999 is short to write, and would take very long to work with.
_HUGE_EXPONENT = re.compile(r"[eE][-+]?[\d_]{5}")
# Numbers of this many bits cost about one more step each to work with.
_BITS_PER_STEP = 400


class Rejected(Exception):
    """The certificate does not show what it says; the argument tells where it fails."""


def require(holds: object, failure: str) -> None:
    """Rejects the certificate unless `holds` is true. Unlike `assert`, it is never skipped."""
    if not holds:
        raise Rejected(failure)


def number(text: str | int | Fraction) -> Number:
    """The exact value of a text such as "1/3" or "1e-9"."""
    require(not (isinstance(text, str) and _HUGE_EXPONENT.search(text)), "a number is too long")
    value = Fraction(text)
    return QQ(value.numerator, value.denominator)


def is_affine(poly: Poly) -> bool:
    return all(sum(monomial) <= 1 for monomial in poly)


def constant_of(poly: Poly) -> Number:
    return poly.get(poly.ring.zero_monom, QQ.zero)


def direction(poly: Poly) -> Poly:
    """Scaled to a leading coefficient of 1 or -1, so that 2 - 2*I compares equal to 1 - I."""
    return poly.quo_ground(abs(poly.LC)) if poly else poly


def common_sign(poly: Poly) -> int:
    """1 or -1 if every coefficient has that sign, and otherwise 0."""
    signs = {1 if amount > 0 else -1 for amount in poly.values()}
    return signs.pop() if len(signs) == 1 else 0


def never_vanishes(poly: Poly) -> bool:
    """Whether its coefficients alone show that it is not zero while no size is negative."""
    return bool(common_sign(poly) and constant_of(poly))


def is_plainly_nonnegative(ratio: Ratio) -> bool:
    """Whether the signs of its coefficients alone show it, while no size is negative."""
    return not ratio or common_sign(ratio.numer) * common_sign(ratio.denom) == 1


def emptied(poly: Poly, compartments: Iterable[int]) -> Poly:
    """With these compartments set to zero."""
    empty = list(compartments)
    return poly.ring.from_dict({m: c for m, c in poly.items() if not any(m[at] for at in empty)})


def polynomial_of(ratio: Ratio) -> Poly:
    """A ratio whose denominator is a number, as a polynomial."""
    return ratio.numer.quo_ground(ratio.denom.LC)


def weighted_sum(weights: Sequence[Number], polys: Sequence[Poly]) -> Poly:
    """There must be at least one polynomial, and a weight for each."""
    terms = (poly * weight for weight, poly in zip(weights, polys, strict=True))
    return sum(terms, polys[0].ring.zero)


def evaluated(poly: Poly, state: Sequence[Number]) -> Number:
    """The value at a state. sympy's own `poly(*state)` builds a ring for each variable."""
    total = QQ.zero
    for monomial, amount in poly.items():
        for size, power in zip(state, monomial, strict=True):
            if power:
                amount *= size**power
        total += amount
    return total


def value_at(ratio: Ratio, state: Sequence[Number]) -> Number:
    below = evaluated(ratio.denom, state)
    require(below, "a rate divides by zero")
    return evaluated(ratio.numer, state) / below


def cost(poly: Poly) -> float:
    """The number of terms, with long numbers counted as several."""
    bits = sum(c.numerator.bit_length() + c.denominator.bit_length() for c in poly.values())
    return len(poly) + bits / _BITS_PER_STEP


def charge_for(*ratios: Ratio) -> None:
    """Counts one operation on ratios against the budget. Most of it is cancelling factors."""
    above = sum(cost(ratio.numer) for ratio in ratios)
    below = 1.0
    for denominator in {ratio.denom.monic() for ratio in ratios}:
        below *= len(denominator)
    charge((above + below) * below * (4 + ratios[0].field.ngens))
