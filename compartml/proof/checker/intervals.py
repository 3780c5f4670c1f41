"""Interval arithmetic on integers, for equilibria that are not rational."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Poly, Ratio, number, require

_BITS = 700
_ONE = 1 << _BITS


class Interval(NamedTuple):
    """Its ends are in units of 2^-700, and are rounded outwards."""

    low: int
    high: int

    @classmethod
    def of(cls, value: Number, radius: Number | int = 0) -> Interval:
        low, high = value - radius, value + radius
        return cls(
            low.numerator * _ONE // low.denominator, -(-high.numerator * _ONE // high.denominator)
        )

    def __add__(self, other: Interval) -> Interval:  # type: ignore[override]
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:  # type: ignore[override]
        ends = [a * b for a in self for b in other]
        return Interval(min(ends) >> _BITS, -(-max(ends) >> _BITS))

    def __truediv__(self, other: Interval) -> Interval:
        require(other.sign, "a division by a number that may be zero")
        return self * Interval(_ONE * _ONE // other.high, -(-_ONE * _ONE // other.low))

    def __float__(self) -> float:
        return (self.low + self.high) / (2 * _ONE)

    @property
    def middle(self) -> Number:
        return number(Fraction(self.low + self.high, 2 * _ONE))

    @property
    def magnitude(self) -> Number:
        """No number in the interval is larger in size."""
        return number(Fraction(max(-self.low, self.high), _ONE))

    @property
    def sign(self) -> int:
        """1 or -1 if that is certain, else 0."""
        return (self.low > 0) - (self.high < 0)


ZERO, ONE = Interval(0, 0), Interval(_ONE, _ONE)
Box = Mapping[int, Interval]
Matrix = list[list[Interval]]


def poly_on(poly: Poly, box: Box) -> Interval:
    charge(4 * len(poly))
    terms = (
        math.prod(
            (box[at] for at, power in enumerate(monomial) for _ in range(power)),
            start=Interval.of(amount),
        )
        for monomial, amount in poly.items()
    )
    return sum(terms, ZERO)


def ratio_on(ratio: Ratio, box: Box) -> Interval:
    return poly_on(ratio.numer, box) / poly_on(ratio.denom, box)


def product(left: Matrix, right: Matrix) -> Matrix:
    columns = list(zip(*right, strict=True))
    charge(2 * len(columns) * sum(entry != ZERO for row in left for entry in row))
    return [
        [
            sum((a * b for a, b in zip(row, column, strict=True) if a != ZERO), ZERO)
            for column in columns
        ]
        for row in left
    ]


def characteristic(matrix: Matrix) -> list[Interval]:
    """The coefficients of det(x - matrix), from the leading 1 down (Faddeev and LeVerrier)."""
    size = range(len(matrix))
    coefficients, power = [ONE], matrix
    for order in range(1, len(matrix) + 1):
        coefficients.append(
            -sum((power[i][i] for i in size), ZERO) / Interval(order * _ONE, order * _ONE)
        )
        shifted = [
            [power[i][j] + (coefficients[-1] if i == j else ZERO) for j in size] for i in size
        ]
        power = product(matrix, shifted)
    return coefficients


def hurwitz_minors(coefficients: list[Interval]) -> list[Interval]:
    """From Routh's table. The list stops after a minor that is not surely positive."""
    upper, lower, minors = coefficients[::2], coefficients[1::2], [ONE]
    while lower:
        minors.append(minors[-1] * lower[0])
        if minors[-1].sign < 1:
            break
        factor, padded = upper[0] / lower[0], [*lower[1:], ZERO]
        upper, lower = lower, [a - factor * b for a, b in zip(upper[1:], padded, strict=False)]
    return minors[1:]
