"""The positive roots of a polynomial in one unknown, in exact integer arithmetic.

An interval that holds them all is halved until Descartes' rule of signs allows at most one root
in each part. Each root is then narrowed by bisection. The polynomial must be irreducible, so that
no root is repeated or lies on the end of an interval.
"""

from __future__ import annotations

import itertools
from fractions import Fraction

from compartml.numerics.budget import charge


def positive_roots(parts: list[int], precision: int) -> list[Fraction]:
    """In rising order, to `precision` bits. `parts` are the coefficients, constant term first."""
    if len(parts) == 2:
        return [root for root in [Fraction(-parts[0], parts[1])] if root > 0]
    degree, leading = len(parts) - 1, parts[-1].bit_length()
    # By Fujiwara's bound, every root is below 2**reach.
    reach = 2 + max(
        0, *((c.bit_length() - leading) // (degree - at) + 1 for at, c in enumerate(parts[:-1]))
    )
    roots = []
    # Each polynomial has in (0, 1) the roots that lie between start*width and (start + 1)*width.
    waiting = [([c << (reach * at) for at, c in enumerate(parts)], 0, Fraction(2**reach))]
    while waiting:
        scaled, start, width = waiting.pop()
        signs = [c > 0 for c in _shifted(scaled[::-1]) if c]
        changes = sum(a != b for a, b in itertools.pairwise(signs))
        if changes == 1:
            roots.append(_narrowed(scaled, start, precision) * width)
        elif changes:
            left = [c << (degree - at) for at, c in enumerate(scaled)]
            waiting += [(_shifted(left), 2 * start + 1, width / 2), (left, 2 * start, width / 2)]
    return roots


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
    low, depth, length = 0, 0, _length(parts)
    while ((start << depth) + low).bit_length() < precision:
        charge(1 + len(parts) * (1 + (length + depth * len(parts)) / 1000) / 8)
        middle, depth, value = 2 * low + 1, depth + 1, 0
        for at, part in enumerate(reversed(parts)):
            value = value * middle + (part << (depth * at))
        low = middle if (value > 0) == (parts[0] > 0) else middle - 1
    return start + Fraction(low, 1 << depth)
