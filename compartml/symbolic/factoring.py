"""The irreducible factors of a polynomial, in steps that are charged to the budget.

A general method is slow with many unknowns, but a model's polynomials are nearly always linear in
one of them. Write such a polynomial as a*x + b. Any factor without x divides both a and b, so it
is found by factoring the shorter of the two and trying each of its factors. What is left is
irreducible. For example, (g + m)*x + (g + m)*c gives g + m, and leaves x + c.

If what is left is not linear, numbers are put in for the other unknowns: if the result is
irreducible, so is the polynomial. Only otherwise is sympy's general method used.
"""

from __future__ import annotations

import math
from collections import Counter

from sympy.polys.rings import PolyRing

from compartml.numerics.budget import charge
from compartml.symbolic.polynomials import (
    Coefficient,
    Monomial,
    Poly,
    bits,
    coefficients,
    composed,
    quotient,
    unknowns_in,
    weight,
    whole,
)


def factor_list(poly: Poly) -> tuple[Coefficient, list[tuple[Poly, int]]]:
    """The leading coefficient, and each monic irreducible factor with its multiplicity."""
    counts = Counter(factor.monic() for factor in _factors(poly))
    ordered = sorted(counts, key=lambda factor: (max(factor), len(factor), sorted(factor.items())))
    return poly.LC, [(factor, counts[factor]) for factor in ordered]


def factors_of(poly: Poly) -> list[Poly]:
    """The distinct monic irreducible factors."""
    return [factor for factor, _ in factor_list(poly)[1]]


def without_monomial(poly: Poly) -> tuple[Monomial, Poly]:
    """The power of each unknown that all terms share, and `poly` divided by those."""
    charge(5 + 2 * weight(poly))
    common = tuple(map(min, zip(*poly.keys(), strict=True)))
    divide = poly.ring.monomial_ldiv
    return common, poly.new({divide(monomial, common): c for monomial, c in poly.items()})


def _factors(poly: Poly) -> list[Poly]:
    """The irreducible factors, each as often as it divides, up to constant multiples."""
    if poly.is_ground:
        return []
    common, rest = without_monomial(poly)
    found = [poly.ring.gens[at] for at, count in enumerate(common) for _ in range(count)]
    if rest.is_ground:
        return found
    degrees = rest.degrees()
    unknown = min(unknowns_in(rest), key=lambda at: degrees[at])
    shortest = min(filter(None, coefficients(rest, unknown)), key=len)
    for factor in factors_of(shortest):
        while (divided := quotient(rest, factor)) is not None:
            found.append(factor)
            rest = divided
    if degrees[unknown] == 1 or _stays_irreducible(rest, unknown):
        return [*found, rest]
    if rest.degrees() != degrees:
        # With factors taken out, it may now be linear in some unknown.
        return found + _factors(rest)
    return found + _general(rest)


def _stays_irreducible(poly: Poly, unknown: int) -> bool:
    """Whether it is irreducible, and of the same degree, with numbers for the other unknowns."""
    others = [poly.ring.gens[at] for at in unknowns_in(poly) if at != unknown]
    if not others:
        return False
    # Two sets of small, unequal integers are tried, since one may factor by coincidence.
    for first in (2, 9):
        image = composed(poly, [(other, first + at * (at + 4)) for at, other in enumerate(others)])
        if image.degree(unknown) == poly.degree(unknown) and len(_general(image)) == 1:
            return True
    return False


def _general(poly: Poly) -> list[Poly]:
    """sympy's method cannot be stopped, so it is paid for by a high estimate."""
    poly, used = whole(poly), unknowns_in(poly)
    degrees = [poly.degree(at) for at in used]
    # It works on dense polynomials, and packs each into one long integer to find a gcd.
    dense = math.prod(degree + 1 for degree in degrees)
    length = 1 + bits(poly) / 150
    charge(300 + 4 * dense * sum(degrees) ** 2 * length + (dense * length) ** 2 / 10)
    small = PolyRing([poly.ring.symbols[at] for at in used], poly.ring.domain)
    pairs = poly.set_ring(small).factor_list()[1]
    return [factor.set_ring(poly.ring) for factor, count in pairs for _ in range(count)]
