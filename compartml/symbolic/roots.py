"""The positive roots of a polynomial in one unknown, in exact integer arithmetic.

An interval that holds them all is halved until Descartes' rule of signs allows at most one root
in each part (the method of Collins and Akritas). Each root is then narrowed by bisection.

A polynomial is a list of integers, constant term first, so x^2 - 2 is [-2, 0, 1]. It must be
irreducible, so that no root is repeated or lies on the end of an interval.
"""

from __future__ import annotations

import itertools
from fractions import Fraction

from compartml.numerics.budget import charge


def positive_roots(parts: list[int], precision: int) -> list[Fraction]:
    """In rising order, to `precision` bits. `parts` are the coefficients, constant term first."""
    if len(parts) == 2:
        root = Fraction(-parts[0], parts[1])
        return [root] if root > 0 else []
    degree, reach = len(parts) - 1, _bits_of_largest_root(parts)
    roots = []
    # Each polynomial has in (0, 1) the roots that lie between start*width and (start + 1)*width.
    waiting = [([c << (reach * at) for at, c in enumerate(parts)], 0, Fraction(2**reach))]
    while waiting:
        scaled, start, width = waiting.pop()
        most = _most_roots_below_one(scaled)
        if most == 1:
            roots.append(_narrowed(scaled, start, precision) * width)
        elif most > 1:
            # p(x/2) and p((x + 1)/2), times 2^degree. The left half is taken first.
            left = [c << (degree - at) for at, c in enumerate(scaled)]
            waiting.append((_shifted(left), 2 * start + 1, width / 2))
            waiting.append((left, 2 * start, width / 2))
    return roots


def _bits_of_largest_root(parts: list[int]) -> int:
    """An n such that every root is below 2^n, by Fujiwara's bound."""
    degree, leading = len(parts) - 1, parts[-1].bit_length()
    bounds = [(c.bit_length() - leading) // (degree - at) + 1 for at, c in enumerate(parts[:-1])]
    return 2 + max(0, *bounds)


def _most_roots_below_one(parts: list[int]) -> int:
    """Descartes' bound on the number of roots in (0, 1). It is exact if it is 0 or 1."""
    # x = 1/(1 + y) turns those roots into the positive ones.
    signs = [c > 0 for c in _shifted(parts[::-1]) if c]
    return sum(a != b for a, b in itertools.pairwise(signs))


def _length(parts: list[int]) -> int:
    return max(part.bit_length() for part in parts)


def _shifted(parts: list[int]) -> list[int]:
    """The coefficients of p(x + 1)."""
    charge(5 + len(parts) ** 2 * (1 + _length(parts) / 2000) / 30)
    parts = parts.copy()
    for low in range(len(parts) - 1):
        for at in range(len(parts) - 2, low - 1, -1):
            parts[at] += parts[at + 1]
    return parts


def _narrowed(parts: list[int], start: int, precision: int) -> Fraction:
    """`start` plus the only root in (0, 1)."""
    # The root lies between low/2^depth and (low + 1)/2^depth.
    low, depth = 0, 0
    length = _length(parts)
    while ((start << depth) + low).bit_length() < precision:
        charge(1 + len(parts) * (1 + (length + depth * len(parts)) / 1000) / 8)
        middle, depth = 2 * low + 1, depth + 1
        # The value at middle/2^depth by Horner's rule, scaled so that it is an integer.
        value = 0
        for at, part in enumerate(reversed(parts)):
            value = value * middle + (part << (depth * at))
        low = middle if (value > 0) == (parts[0] > 0) else middle - 1
    return start + Fraction(low, 1 << depth)
