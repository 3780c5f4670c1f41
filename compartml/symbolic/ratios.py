"""Quotients of polynomials, kept in lowest terms without ever taking a gcd.

The denominator is stored as its irreducible factors, so cancelling is a trial division by each.
Unlike a gcd in sympy, that can be charged to the budget step by step.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from sympy.polys.fields import FracElement, FracField

from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Poly, power, product, quotient, whole


@dataclass(frozen=True)
class Ratio:
    """The numerator `above`, over the product of the factors in `below`."""

    above: Poly
    # The multiplicity of each monic irreducible factor of the denominator.
    below: Counter[Poly] = field(default_factory=Counter)

    def __bool__(self) -> bool:
        return bool(self.above)

    def __neg__(self) -> Ratio:
        return Ratio(-self.above, self.below)

    def __add__(self, other: Ratio) -> Ratio:
        if not self or not other:
            return self or other
        # The union of two counters takes the larger count, so this is the least common multiple.
        below = self.below | other.below
        first = _times(self.above, below - self.below)
        second = _times(other.above, below - other.below)
        return _cancelled(first + second, below)

    def __sub__(self, other: Ratio) -> Ratio:
        return self + -other

    def __mul__(self, other: Ratio) -> Ratio:
        first = _cancelled(self.above, other.below)
        second = _cancelled(other.above, self.below)
        above = product(first.above, second.above)
        return Ratio(above, first.below + second.below) if above else Ratio(above)

    def __truediv__(self, other: Ratio) -> Ratio:
        return self * other**-1

    def __pow__(self, exponent: int) -> Ratio:
        if exponent >= 0:
            counts = {factor: count * exponent for factor, count in self.below.items() if exponent}
            return Ratio(power(self.above, exponent), Counter(counts))
        if not self:
            raise ZeroDivisionError
        number, factors = factor_list(self.above)
        inverse = Ratio(self.denominator.quo_ground(number), Counter(dict(factors)))
        return inverse**-exponent

    @property
    def denominator(self) -> Poly:
        return _times(self.above.ring.one, self.below)

    def in_field(self, fractions: FracField) -> FracElement:
        """As an element of a sympy field, whose normal form has coprime integer coefficients."""
        if not self:
            return fractions.zero
        denominator = self.denominator
        above, below = whole(self.above), whole(denominator)
        number = self.above.LC / above.LC * below.LC / denominator.LC
        return fractions.raw_new(above * int(number.numerator), below * int(number.denominator))


def _times(poly: Poly, factors: Counter[Poly]) -> Poly:
    return product(poly, *(power(factor, count) for factor, count in factors.items()))


def _cancelled(above: Poly, below: Counter[Poly]) -> Ratio:
    """above/below in lowest terms."""
    if not above:
        return Ratio(above)
    left: Counter[Poly] = Counter()
    for factor, count in below.items():
        while count and (divided := quotient(above, factor)) is not None:
            above, count = divided, count - 1
        if count:
            left[factor] = count
    return Ratio(above, left)
