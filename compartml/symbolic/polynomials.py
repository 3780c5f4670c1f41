"""Arithmetic on sympy's sparse polynomials with rational coefficients, charged to the budget.

A `Poly` is a dict from monomials to coefficients: in the unknowns (x, y), 3*x^2 + y is
{(2, 0): 3, (0, 1): 1}. An unknown is given by its position. Long calculations, such as a resultant,
are loops of products and exact divisions, so that they can stop between any two.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

from sympy.external.gmpy import MPQ
from sympy.polys.rings import PolyElement

from compartml.numerics.budget import charge

Poly: TypeAlias = PolyElement
# The power of each unknown in one term.
Monomial: TypeAlias = tuple[int, ...]
Coefficient: TypeAlias = MPQ

# A product of two terms takes about twice as long with this many more bits, or unknowns.
_BITS_IN_A_STEP = 400
_UNKNOWNS_IN_A_STEP = 60


def bits(poly: Poly) -> int:
    """The length of the longest coefficient."""
    lengths = (c.numerator.bit_length() + c.denominator.bit_length() for c in poly.values())
    return max(lengths, default=0)


def weight(poly: Poly) -> float:
    """The number of terms, counting one with a long coefficient as several."""
    return len(poly) * (1 + bits(poly) / _BITS_IN_A_STEP + poly.ring.ngens / _UNKNOWNS_IN_A_STEP)


def unknowns_in(poly: Poly) -> list[int]:
    """The positions of the unknowns that appear in it."""
    return [at for at, powers in enumerate(zip(*poly.keys(), strict=True)) if any(powers)]


def coefficients(poly: Poly, unknown: int) -> list[Poly]:
    """The coefficients of the powers of one unknown, from the constant term up."""
    charge(2 + len(poly))
    terms: list[dict[Monomial, Coefficient]] = [{} for _ in range(max(poly.degree(unknown), 0) + 1)]
    for monomial, amount in poly.items():
        without_it = (*monomial[:unknown], 0, *monomial[unknown + 1 :])
        terms[monomial[unknown]][without_it] = amount
    return [poly.new(term) for term in terms]


def product(first: Poly, *others: Poly) -> Poly:
    for other in others:
        charge(3 + weight(first) * weight(other))
        first = first * other
    return first


def power(poly: Poly, exponent: int) -> Poly:
    if len(poly) == 1:
        charge(1 + (bits(poly) * exponent / _BITS_IN_A_STEP) ** 2)
        return poly**exponent
    return product(poly.ring.one, *[poly] * exponent)


def quotient(poly: Poly, divisor: Poly) -> Poly | None:
    """`poly` divided by `divisor`, by long division; None if that leaves a remainder."""
    if not poly:
        return poly
    charge(3 + len(poly) / 2)
    ring = poly.ring
    # Two quick tests: the divisor's degrees must fit, and its lowest term must divide the lowest.
    highest_powers = ring.monomial_div(poly.degrees(), divisor.degrees())
    if highest_powers is None or ring.monomial_div(min(poly), min(divisor)) is None:
        return None
    leading = max(divisor)
    cost = 2 * weight(divisor) * weight(poly) / len(poly)
    rest = dict(poly)
    # The monomials of `rest` in rising order, among some that have since cancelled.
    waiting = sorted(rest)
    result: dict[Monomial, Coefficient] = {}
    while rest:
        top = waiting.pop()
        if top not in rest:
            continue
        charge(cost)
        shift = ring.monomial_div(top, leading)
        if shift is None or ring.monomial_div(highest_powers, shift) is None:
            return None
        scale = rest[top] / divisor[leading]
        result[shift] = scale
        for monomial, amount in divisor.items():
            shifted = ring.monomial_mul(monomial, shift)
            if shifted not in rest:
                bisect.insort(waiting, shifted)
            rest[shifted] = rest.get(shifted, ring.domain.zero) - scale * amount
            if not rest[shifted]:
                del rest[shifted]
    return poly.new(result)


def _exact_quotient(poly: Poly, divisor: Poly) -> Poly:
    result = quotient(poly, divisor)
    assert result is not None
    return result


def whole(poly: Poly) -> Poly:
    """The positive multiple of `poly` whose coefficients are integers with no common factor."""
    if not poly:
        return poly
    charge(2 * weight(poly))
    numerator = math.lcm(*(int(amount.denominator) for amount in poly.values()))
    denominator = math.gcd(*(int(amount.numerator) for amount in poly.values()))
    return poly.mul_ground(poly.ring.domain(numerator, denominator))


def substituted(poly: Poly, unknown: int, constant: Poly, coefficient: Poly) -> Poly:
    """The numerator of `poly` with -constant/coefficient put for `unknown`, by Horner's rule."""
    *lower, result = coefficients(poly, unknown)
    scale = poly.ring.one
    for part in reversed(lower):
        scale = product(scale, coefficient)
        result = product(part, scale) - product(result, constant)
    return result


def composed(poly: Poly, replacements: Iterable[tuple[Poly, Poly | Coefficient | int]]) -> Poly:
    """`poly` with some unknowns replaced, all at once. Each pair is an unknown and its value."""
    ring = poly.ring
    values = {unknowns_in(generator)[0]: ring(value) for generator, value in replacements}
    # The powers of each value that have been needed so far.
    powers = {at: [ring.one] for at in values}
    result: dict[Monomial, Coefficient] = {}
    for monomial, amount in poly.items():
        charge(3 + len(values) / 4)
        kept = tuple(0 if at in values else exponent for at, exponent in enumerate(monomial))
        term = poly.new({kept: amount})
        for at, known in powers.items():
            while len(known) <= monomial[at]:
                known.append(product(known[-1], values[at]))
            if monomial[at]:
                term = product(term, known[monomial[at]])
        for key, part in term.items():
            result[key] = result.get(key, ring.domain.zero) + part
    return poly.new({key: amount for key, amount in result.items() if amount})


def value_and_size(
    poly: Poly, point: Mapping[int, float], number: Callable[[int], float]
) -> tuple[float, float]:
    """The value at a point, and the sum of its terms' absolute values.

    `number` is float, or a type with more digits that behaves like it.
    """
    charge(5 * weight(poly))
    value = size = number(0)
    for monomial, amount in poly.items():
        term = number(int(amount.numerator)) / int(amount.denominator)
        for at, exponent in enumerate(monomial):
            if exponent:
                term *= point[at] ** exponent
        value, size = value + term, size + abs(term)
    return value, size


def determinant(rows: Sequence[Sequence[Poly]]) -> Poly:
    """By Bareiss's elimination, in which every division is exact."""
    rest = [list(row) for row in rows]
    previous, sign = rest[0][0].ring.one, 1
    while len(rest) > 1:
        candidates = [at for at, row in enumerate(rest) if row[0]]
        if not candidates:
            return previous.ring.zero
        chosen = min(candidates, key=lambda at: len(rest[at][0]))
        sign *= (-1) ** chosen
        pivot, *top = rest.pop(chosen)
        for at, (first, *row) in enumerate(rest):
            rest[at] = [
                _exact_quotient(product(pivot, entry) - product(first, above), previous)
                for entry, above in zip(row, top, strict=True)
            ]
        previous = pivot
    return rest[0][0] * sign


def resultant(first: Poly, second: Poly, unknown: int) -> Poly:
    """A polynomial without `unknown` that is zero wherever the two have a common root in it.

    It is their resultant up to a constant factor, found by the subresultant sequence: Euclid's
    algorithm, with each remainder divided by a known factor so that the coefficients stay short.
    """
    sides = [coefficients(whole(poly), unknown) for poly in (first, second)]
    lower, higher = sorted(sides, key=len)
    leading = scale = first.ring.one
    while len(lower) > 1:
        gap = len(higher) - len(lower)
        remainder = _pseudo_remainder(higher, lower)
        if not remainder:
            return first.ring.zero
        divisor = product(leading, power(scale, gap))
        higher, lower = lower, [_exact_quotient(part, divisor) for part in remainder]
        leading = higher[-1]
        if gap:
            scale = _exact_quotient(power(leading, gap), power(scale, gap - 1))
    degree = len(higher) - 1
    return _exact_quotient(power(lower[0], degree), power(scale, max(degree - 1, 0)))


def _pseudo_remainder(parts: list[Poly], divisor: list[Poly]) -> list[Poly]:
    """The remainder of a multiple of `parts` by `divisor`, both as lists of coefficients.

    Each step multiplies by the divisor's leading coefficient, so that nothing has to be divided.
    """
    *lower, leading = divisor
    while len(parts) >= len(divisor):
        top, parts = parts[-1], [product(part, leading) for part in parts[:-1]]
        for at, part in enumerate(lower, len(parts) - len(lower)):
            parts[at] -= product(top, part)
    while parts and not parts[-1]:
        parts = parts[:-1]
    return parts
