"""Every non-negative real solution of a polynomial system with rational coefficients.

Unknowns are removed one at a time: by substitution where an equation is linear in one, and
by resultants otherwise. Each division splits off the case in which the divisor is zero, so
no solution is lost. Candidates are checked against the original equations at the end.

For x*(1 - x - y) = 0 and y*(x - 2) = 0, the cases x = 0 and x + y = 1 give (0, 0) and (1, 0). The
elimination is exact, and the roots are then carried to 160 digits. It gives up if two equations
share a factor that it has not found, or if it cannot tell whether a root is real.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mpmath

from compartml.numerics.budget import charge, if_affordable
from compartml.symbolic.factoring import factors_of, without_monomial
from compartml.symbolic.polynomials import (
    Poly,
    coefficients,
    quotient,
    resultant,
    substituted,
    unknowns_in,
    value_and_size,
    weight,
    whole,
)
from compartml.symbolic.roots import positive_roots

# Nothing may change the precision of this context, since all threads share it.
_MP = mpmath.mp.clone()
_MP.dps = 160
_STEPS_TO_FACTOR = 300_000
# A sum below this share of its terms is zero. A double root is known to only half of the digits.
_ZERO = _MP.mpf(10) ** -70
# A root nearer than this to the real line may be a repeated real one, split by rounding.
_NEARLY_REAL = 1e-9


class Undecidable(Exception):
    """The method cannot list the solutions of this system."""


@dataclass(frozen=True)
class PolynomialRoot:
    values: dict[int, Any]
    # Whether it is only a sample from a curve or surface of solutions.
    is_sample: bool = False

    def extended(self, unknown: int, value: Any, is_sample: bool = False) -> PolynomialRoot:
        return PolynomialRoot(self.values | {unknown: value}, self.is_sample or is_sample)


def value_at(poly: Poly, point: dict[int, Any]) -> Any:
    """Exactly zero if it is so but for rounding."""
    charge(15 * len(poly))
    value, size = value_and_size(poly, point, _MP.mpf)
    return value if abs(value) > _ZERO * size else _MP.zero


def nonnegative_solutions(polys: list[Poly], positive: frozenset[int]) -> list[PolynomialRoot]:
    """Isolated solutions are checked and non-negative; samples of a continuum may have any sign.

    The unknowns in `positive` cannot be zero. They are removed last, since they name totals.
    """
    ring = polys[0].ring
    found = _solve(
        polys, frozenset(range(ring.ngens)), [ring.gens[at] for at in positive], positive
    )
    return [
        solution
        for solution in found
        if all(value_at(poly, solution.values) == 0 for poly in polys)
        and all(solution.values[at] for at in positive)
        and (solution.is_sample or all(value >= 0 for value in solution.values.values()))
    ]


def _has_one_sign(poly: Poly) -> bool:
    return len({amount > 0 for amount in poly.values()}) == 1


def _cannot_vanish(poly: Poly, nonzero: list[Poly]) -> bool:
    """For non-negative unknowns: all terms have one sign, and one of them is not zero."""
    if not _has_one_sign(poly):
        return False
    gens = poly.ring.gens
    return any(all(gens[at] in nonzero for at, p in enumerate(monomial) if p) for monomial in poly)


def _alternatives(poly: Poly, nonzero: list[Poly]) -> list[Poly]:
    """Simpler polynomials, one of which must vanish for `poly` to."""
    gens = poly.ring.gens
    common, rest = without_monomial(poly)
    for known in nonzero:
        while len(known) > 1 and (divided := quotient(rest, known)) is not None:
            rest = divided
    count = len(unknowns_in(rest))
    if count <= 1:
        parts = factors_of(rest)
    else:
        # Splitting only saves work here. It is needed for one unknown, to find the roots.
        parts = if_affordable(_STEPS_TO_FACTOR, lambda: factors_of(rest)) or [rest.monic()]
    parts = [gens[at] for at, power in enumerate(common) if power] + parts
    return [part for part in parts if part not in nonzero and not _cannot_vanish(part, nonzero)]


def _solve(
    polys: list[Poly],
    unknowns: frozenset[int],
    nonzero: list[Poly],
    last: frozenset[int],
    tidy: tuple[Poly, ...] = (),
) -> Iterator[PolynomialRoot]:
    """`tidy` holds the polynomials that are known not to split further."""
    charge(sum(20 + 6 * weight(poly) for poly in polys) + len(polys) * len(tidy) / 3)
    polys = list(dict.fromkeys(poly.monic() for poly in polys if poly))
    if not polys:
        yield PolynomialRoot({at: _MP.mpf(3 + at) / 1009 for at in unknowns}, bool(unknowns))
        return
    for poly in sorted(polys, key=len):
        others = [other for other in polys if other != poly]
        if _cannot_vanish(poly, nonzero) or poly in nonzero:
            return
        if len(poly) > 1 and _has_one_sign(poly):
            terms = [poly.ring.from_dict({monomial: amount}) for monomial, amount in poly.items()]
            yield from _solve(terms + others, unknowns, nonzero, last, tidy)
            return
        options = [poly] if poly in tidy else _alternatives(poly, nonzero)
        if options != [poly]:
            for at, option in enumerate(options):
                yield from _solve(
                    [option, *others], unknowns, nonzero + options[:at], last, (*tidy, option)
                )
            return
        tidy += (poly,)
    linear = [(poly, at) for poly in polys for at in unknowns_in(poly) if poly.degree(at) == 1]

    def cost(pivot: tuple[Poly, int]) -> tuple[Any, ...]:
        charge(10 + weight(pivot[0]))
        constant, derivative = coefficients(*pivot)
        is_safe = derivative.monic() in nonzero or _cannot_vanish(derivative, nonzero)
        is_total = pivot[1] in last and len(unknowns_in(pivot[0])) > 1
        degree = max(map(sum, pivot[0]))
        return (
            not is_safe,
            is_total,
            not derivative.is_ground,
            degree,
            len(derivative) * len(constant),
        )

    if linear:
        yield from _by_substitution(*min(linear, key=cost), polys, unknowns, nonzero, last, tidy)
    else:
        yield from _by_resultant(polys, unknowns, nonzero, last)


def _by_substitution(
    pivot: Poly,
    unknown: int,
    polys: list[Poly],
    unknowns: frozenset[int],
    nonzero: list[Poly],
    last: frozenset[int],
    tidy: tuple[Poly, ...],
) -> Iterator[PolynomialRoot]:
    constant, derivative = coefficients(pivot, unknown)
    others = [poly for poly in polys if poly != pivot]
    if derivative.monic() not in nonzero and not _cannot_vanish(derivative, nonzero):
        yield from _solve([derivative, constant, *others], unknowns, nonzero, last, tidy)
    known = [substituted(poly, unknown, constant, derivative) for poly in nonzero]
    if not all(known):
        return
    known = [poly.monic() for poly in (*known, derivative) if not poly.is_ground]
    reduced = [substituted(poly, unknown, constant, derivative) for poly in others]
    for solution in _solve(reduced, unknowns - {unknown}, known, last, tidy):
        if divisor := value_at(derivative, solution.values):
            yield solution.extended(unknown, -value_at(constant, solution.values) / divisor)


def _by_resultant(
    polys: list[Poly], unknowns: frozenset[int], nonzero: list[Poly], last: frozenset[int]
) -> Iterator[PolynomialRoot]:
    def holding(at: int) -> list[Poly]:
        return sorted(
            (poly for poly in polys if poly.degree(at) > 0), key=lambda poly: poly.degree(at)
        )

    unknown = min(
        filter(holding, unknowns),
        key=lambda at: (len(holding(at)) > 1, sum(p.degree(at) for p in holding(at))),
    )
    pivot, *others = holding(unknown)
    resultants = [resultant(pivot, other, unknown) for other in others]
    if not all(resultants):
        raise Undecidable
    rest = [poly for poly in polys if poly.degree(unknown) <= 0] + resultants
    known = [poly for poly in nonzero if poly.degree(unknown) <= 0]
    for solution in _solve(rest, unknowns - {unknown}, known, last):
        roots = _roots([pivot, *others], unknown, solution.values)
        if roots is None or solution.is_sample:
            raise Undecidable
        yield from (solution.extended(unknown, root) for root in roots)


def _roots(polys: list[Poly], unknown: int, point: dict[int, Any]) -> list[Any] | None:
    """The non-negative roots of the first of `polys` that is not zero everywhere."""
    for poly in polys:
        parts = coefficients(poly, unknown)[::-1]
        amounts = [value_at(part, point) for part in parts]
        while amounts and not amounts[0]:
            amounts.pop(0)
        if not amounts:
            continue
        while not amounts[-1]:
            amounts.pop()
        zero = [] if value_at(parts[-1], point) else [_MP.zero]
        if unknowns_in(poly) != [unknown]:
            return zero + _numerical_roots(amounts)
        integers = [int(part.LC) for part in coefficients(whole(poly), unknown)]
        roots = positive_roots(integers, _MP.prec)
        return zero + [_MP.mpf(root.numerator) / root.denominator for root in roots]
    return None


def _numerical_roots(amounts: list[Any]) -> list[Any]:
    """The positive roots, for coefficients that are known only to many digits."""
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
