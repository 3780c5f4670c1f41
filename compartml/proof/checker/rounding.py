"""Carries an inequality over from rounded constants to the true ones.

The search rounds a constant c to a fraction. The true equations are the rounded ones plus a small
multiple of a known vector field: for I' = c*S*I - I, the error is d*S*I with |d| < 1e-16. A
certificate writes a derivative as a positive combination of products of bounds. If the error is a
combination of the same products, too small to use up their amounts, the true derivative is not
negative either.

It does not apply where a constant is inside a denominator that varies, or inside a conserved total.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Poly, Ratio
from compartml.proof.checker.intervals import ZERO, Interval, poly_on, ratio_on
from compartml.proof.checker.system import ExactSystem


class RoundingError(NamedTuple):
    """The true equations differ by `changes` times a number of at most this size."""

    size: Number
    changes: list[Ratio]


def errors_of(system: ExactSystem) -> list[RoundingError] | None:
    """How the true equations differ from the rounded ones; None if the method does not apply."""
    if not system.constants:
        return []
    if not system.has_rational_totals:
        return None
    parts = _equations_by_constant(system)
    if parts is None:
        return None
    errors = []
    for constant, changes in parts.items():
        if constant.numer.is_ground and constant.denom.is_ground:
            continue
        used = Interval.of(system.rounded_number(constant))
        true = ratio_on(constant, system.constants)
        errors.append(RoundingError((true - used).magnitude, changes))
    return errors


def _equations_by_constant(system: ExactSystem) -> dict[Ratio, list[Ratio]] | None:
    """The equations as a sum of constants, each times a vector field that has no constant.

    None if a denominator is not a constant times a function of the compartments alone.
    """
    found: dict[Ratio, list[Ratio]] = {}
    for compartment, change in enumerate(system.exact_changes):
        parts = [part.monic() for part in _by_constant(system, change.denom).values()]
        below = parts[0]
        if any(part != below for part in parts):
            return None
        scale = change.denom.quo(system.widened(below))
        for product, above in _by_constant(system, change.numer).items():
            constant = change.field(product) / scale.monic()
            changes = found.setdefault(constant, [system.field.zero] * len(system.names))
            changes[compartment] += system.field(above) / (below * scale.LC)
    return found


def _by_constant(system: ExactSystem, poly: Poly) -> dict[Poly, Poly]:
    """For each product of constants, the function of the compartments that it multiplies."""
    count = len(system.names)
    parts: dict[Poly, Poly] = {}
    for monomial, amount in poly.items():
        constant = poly.ring.from_dict({(0,) * count + monomial[count:]: QQ.one})
        term = system.ring.from_dict({monomial[:count]: amount})
        parts[constant] = parts.get(constant, system.ring.zero) + term
    return parts


def true_coefficients(system: ExactSystem, poly: Poly) -> dict[tuple[int, ...], Interval]:
    """For each product of compartments, by its powers, an interval that holds its coefficient."""
    count = len(system.names)
    coefficients: dict[tuple[int, ...], Interval] = {}
    for monomial, amount in poly.items():
        powers = monomial[:count]
        constant = poly.ring.from_dict({(0,) * count + monomial[count:]: amount})
        coefficients[powers] = coefficients.get(powers, ZERO) + poly_on(constant, system.constants)
    return coefficients


def has_room(terms: Sequence[Poly], below: Poly, errors: Sequence[tuple[Number, Ratio]]) -> bool:
    """Whether sum(terms)/below, with any such errors added, still has positive amounts only.

    Each error is a function times an unknown number, whose largest size is given. Row reduction
    writes the errors as combinations of the terms. This must be possible, and together the errors
    must not take more than the whole of any term.
    """
    scaled = [(size, error * below) for size, error in errors if error]
    if not scaled:
        return True
    if not terms or not all(error.denom.is_ground for _, error in scaled):
        return False
    columns = [*terms, *(error.numer * (size / error.denom.LC) for size, error in scaled)]
    monomials = sorted({monomial for column in columns for monomial in column})
    charge(len(monomials) * len(columns) * len(terms))
    rows = [[column.get(monomial, QQ.zero) for column in columns] for monomial in monomials]
    solved, pivots = DomainMatrix.from_list(rows, QQ).rref()
    if max(pivots) >= len(terms):  # An error is no combination of the terms.
        return False
    shares_taken = (sum(map(abs, row[len(terms) :])) for row in solved.to_list())
    return all(share <= 1 for share in shares_taken)
