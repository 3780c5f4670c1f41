"""Evaluates polynomials, and finds their roots, in numbers of 160 digits.

Elimination is exact until it reaches a root, which as a rule is irrational. From there on it needs
to tell a zero from a small number, and it carries so many digits that rounding cannot blur the two.
"""

from __future__ import annotations

from typing import TypeAlias

import mpmath

from compartml.numerics.budget import charge
from compartml.symbolic.polynomials import Poly, coefficients, unknowns_in, value_and_size, whole
from compartml.symbolic.roots import positive_roots

# mpmath ships no types, so to mypy this is any value.
Precise: TypeAlias = mpmath.mpf

# Nothing may change the precision of this context, since all threads share it.
_MP = mpmath.mp.clone()
_MP.dps = 160
# A sum below this share of its terms is zero. A double root is known to only half of the digits.
_ZERO = _MP.mpf(10) ** -70
# A root nearer than this to the real line may be a repeated real one, split by rounding.
_NEARLY_REAL = 1e-9


class Undecidable(Exception):
    """The method cannot list the solutions of this system."""


def arbitrary_value(unknown: int) -> Precise:
    """A value for an unknown that no equation fixes: small, positive, and different for each."""
    return _MP.mpf(3 + unknown) / 1009


def value_at(poly: Poly, point: dict[int, Precise]) -> Precise:
    """The value of `poly`, which is exactly zero if it is so but for rounding."""
    charge(15 * len(poly))
    value, size = value_and_size(poly, point, _MP.mpf)
    return value if abs(value) > _ZERO * size else _MP.zero


def nonnegative_roots(poly: Poly, unknown: int, point: dict[int, Precise]) -> list[Precise] | None:
    """The roots in `unknown`, with the other unknowns at `point`; None if every value is one.

    If `unknown` is its only one, `poly` must be irreducible.
    """
    # The highest power first.
    amounts = [value_at(part, point) for part in reversed(coefficients(poly, unknown))]
    if not any(amounts):
        return None
    roots = [] if amounts[-1] else [_MP.zero]
    if unknowns_in(poly) == [unknown]:
        integers = [int(part.LC) for part in coefficients(whole(poly), unknown)]
        exact = positive_roots(integers, _MP.prec)
        return roots + [_MP.mpf(root.numerator) / root.denominator for root in exact]
    while not amounts[0]:
        amounts.pop(0)
    while not amounts[-1]:
        amounts.pop()
    return roots + _numerical_roots(amounts)


def _numerical_roots(amounts: list[Precise]) -> list[Precise]:
    """The positive roots, for coefficients that are not exact. The highest power comes first."""
    degree = len(amounts) - 1
    if not degree:
        return []
    charge(2000 + 2000 * degree**2)
    # polyroots changes the precision of its context while it works.
    context = _MP.clone()
    # Its tolerances are absolute, so the roots are scaled to be near 1.
    scale = abs(amounts[-1] / amounts[0]) ** (_MP.one / degree)
    scaled = [context.mpf(amount / scale**at) for at, amount in enumerate(amounts)]
    try:
        roots = context.polyroots(scaled, maxsteps=2 * _MP.prec, extraprec=2 * _MP.prec)
    except context.NoConvergence:
        raise Undecidable from None
    roots = [root for root in roots if root.real > 0 and abs(root.imag) < _NEARLY_REAL * abs(root)]
    if any(abs(root.imag) > _ZERO * abs(root) for root in roots):
        raise Undecidable
    return [scale * _MP.mpf(root.real) for root in roots]
