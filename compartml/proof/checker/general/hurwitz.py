"""Shows that every eigenvalue of a matrix of formulas has a negative real part.

The matrix is split into irreducible blocks, and the characteristic polynomial of each block into
factors. By the criterion of Liénard and Chipart, the roots of x^n + a1*x^(n-1) + ... + an all have
negative real parts if its coefficients are positive, and so are its Hurwitz determinants of orders
n - 1, n - 3, and so on. For a cubic that is a1*a2 - a3 > 0.

A block with no negative entry off its diagonal (a Metzler matrix) needs only the coefficients,
since its eigenvalue of largest real part is real.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from compartml.numerics.budget import if_affordable
from compartml.proof.checker.basics import require
from compartml.proof.checker.general.algebra import (
    RatioMatrix,
    constant,
    determinant,
    submatrix,
)
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.threshold import blocks_of, is_cooperative
from compartml.symbolic.factoring import factor_list, without_monomial
from compartml.symbolic.polynomials import coefficients
from compartml.symbolic.ratios import Ratio

# Above this degree the determinants have too many terms to work out.
HIGHEST_DEGREE = 5
# Factoring only shortens the work, so it is skipped if it would take more steps than this.
_STEPS_TO_FACTOR = 100_000
_TOO_HIGH = "the characteristic polynomial has too high a degree"


@dataclass(frozen=True)
class StableFactor:
    """A factor of the characteristic polynomial, whose roots have negative real parts."""

    # a1 to an. They are positive.
    coefficients: list[Ratio]
    # The Hurwitz determinants that were needed, by their order. They are positive.
    minors: dict[int, Ratio]
    is_of_metzler_block: bool


def shifted(matrix: RatioMatrix, unknown: int) -> RatioMatrix:
    """x*I - matrix, where x is the unknown at that position."""
    x = Ratio(matrix[0][0].above.ring.gens[unknown])
    return [
        [x - entry if i == j else -entry for j, entry in enumerate(row)]
        for i, row in enumerate(matrix)
    ]


def hurwitz_minor(lower: list[Ratio], order: int) -> Ratio:
    """For the polynomial whose coefficients after the leading 1 are `lower`."""
    ring = lower[0].above.ring
    terms = dict(enumerate([constant(ring, 1), *lower]))
    zero, rows = constant(ring, 0), range(order)
    return determinant([[terms.get(2 * j - i + 1, zero) for j in rows] for i in rows])


def stable_factors(
    matrix: RatioMatrix, unknown: int, domain: Domain, conserved: int, positive: Ratio | None = None
) -> list[StableFactor]:
    """The factors of the characteristic polynomial, in an unknown that the matrix does not hold.

    Each of the `conserved` totals may give one eigenvalue 0, which is left out: it belongs to a
    change in that total. A ratio that is known to be `positive` may be a factor of a constant term.
    """
    found, zeros = [], 0
    for block in sorted(blocks_of(matrix), key=len):
        part = submatrix(matrix, block)
        is_metzler = is_cooperative(domain, part)
        # A population's total may split off as one factor.
        require(is_metzler or len(block) <= HIGHEST_DEGREE + 1, _TOO_HIGH)
        for lower in _monic_factors(determinant(shifted(part, unknown)), unknown):
            if not any(lower):
                zeros += 1
                continue
            *others, last = lower
            is_positive = domain.is_positive(last) or (
                positive and domain.is_positive(last / positive)
            )
            require(
                is_positive and all(map(domain.is_positive, others)),
                "a coefficient may not be positive",
            )
            minors = {} if is_metzler else _positive_minors(lower, domain)
            found.append(StableFactor(lower, minors, is_metzler))
    require(zeros == conserved, "an eigenvalue is zero")
    return found


def _monic_factors(characteristic: Ratio, unknown: int) -> Iterator[list[Ratio]]:
    """The coefficients after the leading 1 of each factor, as often as it divides."""
    poly = characteristic.above
    found = if_affordable(_STEPS_TO_FACTOR, lambda: factor_list(poly))
    if found is None:
        powers, rest = without_monomial(poly)
        factors = [(poly.ring.gens[unknown], powers[unknown]), (rest, 1)]
    else:
        factors = found[1]
    for factor, count in factors:
        leading, *lower = reversed(coefficients(factor, unknown))
        if lower:
            scale = Ratio(leading) ** -1
            yield from [[Ratio(each) * scale for each in lower]] * count


def _positive_minors(lower: list[Ratio], domain: Domain) -> dict[int, Ratio]:
    require(len(lower) <= HIGHEST_DEGREE, _TOO_HIGH)
    minors = {}
    # The determinant of order 1 is a1.
    for order in reversed(range(len(lower) - 1, 1, -2)):
        minors[order] = hurwitz_minor(lower, order)
        require(domain.is_positive(minors[order]), "a Hurwitz determinant may not be positive")
    return minors
