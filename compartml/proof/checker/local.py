"""Decides local stability by the Routh-Hurwitz conditions, in interval arithmetic.

The Jacobian is split into irreducible blocks, whose eigenvalues together are its own. All the roots
of a block's characteristic polynomial have negative real parts just if its Hurwitz determinants
are positive. For x^2 + a1 x + a2, those are a1 and a1*a2.

An eigenvalue with real part zero leaves the stability undecided. An irrational constant is an
interval here, so an eigenvalue that is zero, but would be 1e-17 after rounding, decides nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeVar

from compartml.graph import reachable
from compartml.proof.checker import intervals
from compartml.proof.checker.basics import Ratio
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.intervals import ZERO, Interval, Matrix
from compartml.proof.checker.subspace import Subspace

Entry = TypeVar("Entry", Interval, Ratio)
Stability = Literal["stable", "unstable", "undecided"]


@dataclass(frozen=True)
class JacobianBlock:
    """One irreducible block: a set of compartments that all influence each other."""

    compartments: list[int]
    # Of its characteristic polynomial, from the leading 1 down.
    coefficients: list[Interval]
    # Its Hurwitz determinants, as far as the first that is not surely positive.
    minors: list[Interval]
    # For a block of three, an equivalent test that many papers use: the trace, the determinant
    # and the determinant of the second additive compound must all be negative.
    compound_test: list[Interval]

    @property
    def stability(self) -> Stability:
        # With no root to the right of the axis, no coefficient and no minor could be negative.
        if any(value.sign < 0 for value in self.coefficients + self.minors):
            return "unstable"
        passes_hurwitz = all(minor.sign > 0 for minor in self.minors)
        passes_compound = all(value.sign < 0 for value in self.compound_test)
        return "stable" if passes_hurwitz and passes_compound else "undecided"


def second_compound(J: list[list[Entry]]) -> list[list[Entry]]:
    """The second additive compound of a 3 by 3 matrix. Its eigenvalues are J's, added in pairs."""
    return [
        [J[0][0] + J[1][1], J[1][2], -J[0][2]],
        [J[2][1], J[0][0] + J[2][2], J[0][1]],
        [-J[2][0], J[1][0], J[1][1] + J[2][2]],
    ]


def blocks_of(matrix: Matrix) -> list[JacobianBlock]:
    positions = range(len(matrix))

    def read_by(row: int) -> list[int]:
        return [column for column in positions if matrix[row][column] != ZERO]

    reached = [reachable([i], read_by) for i in positions]
    # Two compartments share a block if each is reached from the other.
    groups = (tuple(j for j in sorted(reached[i]) if i in reached[j]) for i in positions)
    return [_block(matrix, list(group)) for group in dict.fromkeys(groups)]


def _block(matrix: Matrix, compartments: list[int]) -> JacobianBlock:
    part = [[matrix[i][j] for j in compartments] for i in compartments]
    coefficients = intervals.characteristic(part)
    compound_test = []
    if len(compartments) == 3:
        trace, determinant = -coefficients[1], -coefficients[3]
        compound_determinant = -intervals.characteristic(second_compound(part))[3]
        compound_test = [trace, determinant, compound_determinant]
    minors = intervals.hurwitz_minors(coefficients)
    return JacobianBlock(compartments, coefficients, minors, compound_test)


def blocks_at(space: Subspace, point: EnclosedState) -> list[JacobianBlock]:
    return blocks_of([list(map(point.value_of, row)) for row in space.jacobian])


def stability(blocks: list[JacobianBlock]) -> Stability:
    found = {block.stability for block in blocks}
    if "unstable" in found:
        return "unstable"
    return "undecided" if "undecided" in found else "stable"


def stability_at(space: Subspace, point: EnclosedState) -> Stability:
    """Lyapunov's indirect method, within an invariant subspace of the exact equations.

    The point is an equilibrium at which the rates are smooth. It is asymptotically stable if every
    Hurwitz determinant is positive, and unstable if one of them, or a coefficient, is negative.
    """
    return stability(blocks_at(space, point))
