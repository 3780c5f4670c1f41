"""The little linear algebra on exact numbers that the searches for steps share."""

from __future__ import annotations

from sympy import QQ
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from compartml.proof.checker.basics import Number
from compartml.proof.checker.decay import weighted_growth
from compartml.proof.points import rounded

# Weights are rounded through floats, which hold no more digits than this.
_MOST_DIGITS = 15


def as_text(matrix: list[list[Number]]) -> list[list[str]]:
    """As a certificate holds it."""
    return [list(map(str, row)) for row in matrix]


def solution_of(matrix: list[list[Number]], right: list[Number]) -> list[Number] | None:
    """The x with matrix*x = right, or None if the matrix is singular."""
    square = DomainMatrix(matrix, (len(matrix), len(matrix)), QQ)
    column = DomainMatrix([[entry] for entry in right], (len(right), 1), QQ)
    try:
        return [row[0] for row in (square.inv() * column).to_list()]
    except DMNonInvertibleMatrixError:
        return None


def short_weights(weights: list[Number], jacobian: list[list[Number]], sign: int) -> list[Number]:
    """The weights w, rounded for a reader as far as every entry of w*jacobian keeps this sign."""
    for digits in range(2, _MOST_DIGITS + 1):
        short = [rounded(weight, digits) for weight in weights]
        if all(growth * sign > 0 for growth in weighted_growth(short, jacobian)):
            return short
    return weights
