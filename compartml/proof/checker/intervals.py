"""Interval arithmetic, for numbers that are not rational.

An interval surely holds the true value, because every operation rounds its ends outwards. So a
positive interval proves that a value is positive. One that straddles zero proves nothing, and a
value that is exactly zero is recognised only if no rounding took place on the way to it.

`charge` counts work against the budget of a proof, in the steps of `numerics/budget.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Poly, Ratio, number, require

# Binary places, or about 210 decimal ones. An equilibrium is enclosed to 1e-60 of its size, and
# rounding must add far less than that to the width of an interval.
_BITS = 700
_ONE = 1 << _BITS


@dataclass(frozen=True, slots=True)
class Interval:
    """The numbers from low/2^700 to high/2^700. Use `Interval.of` to make one from a value.

    In Python a // b and a >> b round down, so -(-a // b) and -(-a >> b) round up.
    """

    low: int
    high: int

    @classmethod
    def of(cls, value: Number, radius: Number | int = 0) -> Interval:
        low, high = value - radius, value + radius
        return cls(
            low.numerator * _ONE // low.denominator, -(-high.numerator * _ONE // high.denominator)
        )

    def __add__(self, other: Interval) -> Interval:
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        ends = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        return Interval(min(ends) >> _BITS, -(-max(ends) >> _BITS))

    def __truediv__(self, other: Interval) -> Interval:
        """Raises `Rejected`, which fails the certificate, if the divisor may be zero."""
        require(other.sign != 0, "a division by a number that may be zero")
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
        if self.low > 0:
            return 1
        return -1 if self.high < 0 else 0


ZERO, ONE = Interval(0, 0), Interval(_ONE, _ONE)
# An interval for each variable of a polynomial, by its position.
Box = Mapping[int, Interval]
Matrix = list[list[Interval]]


def poly_on(poly: Poly, box: Box) -> Interval:
    """An interval that holds every value that the polynomial takes on the box."""
    charge(4 * len(poly))
    total = ZERO
    for monomial, amount in poly.items():
        term = Interval.of(amount)
        for variable, power in enumerate(monomial):
            for _ in range(power):
                term *= box[variable]
        total += term
    return total


def ratio_on(ratio: Ratio, box: Box) -> Interval:
    return poly_on(ratio.numer, box) / poly_on(ratio.denom, box)


def product(left: Matrix, right: Matrix) -> Matrix:
    columns = list(zip(*right, strict=True))
    charge(2 * len(columns) * sum(entry != ZERO for row in left for entry in row))
    return [[_dot(row, column) for column in columns] for row in left]


def _dot(row: Sequence[Interval], column: Sequence[Interval]) -> Interval:
    return sum((a * b for a, b in zip(row, column, strict=True) if a != ZERO), ZERO)


def characteristic(matrix: Matrix) -> list[Interval]:
    """The coefficients of det(x - matrix), from the leading 1 down (Faddeev and LeVerrier)."""
    coefficients = [ONE]
    power = matrix
    for order in range(1, len(matrix) + 1):
        trace = sum((row[i] for i, row in enumerate(power)), ZERO)
        coefficient = -trace / Interval(order * _ONE, order * _ONE)
        coefficients.append(coefficient)
        shifted = [list(row) for row in power]
        for i, row in enumerate(shifted):
            row[i] += coefficient
        power = product(matrix, shifted)
    return coefficients


def hurwitz_minors(coefficients: list[Interval]) -> list[Interval]:
    """The Hurwitz determinants of a polynomial. The list ends at one that is not surely positive.

    Each is the one before it times the first entry of the next row of Routh's table.
    """
    # The last two rows of the table. The first two take the coefficients in turn.
    previous_row, row = coefficients[::2], coefficients[1::2]
    minors = [ONE]
    while row:
        minors.append(minors[-1] * row[0])
        if minors[-1].sign < 1:
            break
        factor = previous_row[0] / row[0]
        pairs = zip(previous_row[1:], [*row[1:], ZERO], strict=False)
        previous_row, row = row, [a - factor * b for a, b in pairs]
    return minors[1:]
