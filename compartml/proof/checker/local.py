"""Checks that an equilibrium exists, and the Routh-Hurwitz conditions at it.

Everything here is about the exact equations, in which an irrational constant is an interval. So an
eigenvalue that is zero, but would be 1e-17 after rounding, decides nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

import numpy as np

from compartml.graph import reachable
from compartml.numerics.budget import charge
from compartml.proof.checker import intervals
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    Rejected,
    cost,
    emptied,
    number,
    require,
)
from compartml.proof.checker.certificate import State
from compartml.proof.checker.intervals import ONE, ZERO, Interval, Matrix
from compartml.proof.checker.subspace import Subspace, partial_derivative
from compartml.proof.checker.system import ExactSystem

Entry = TypeVar("Entry", Interval, Ratio)
# A box may be this wide, relative to each size, and still be said to be its centre.
WIDEST = number("1e-9")
# Constants are known to 100 digits. Newton's steps gain several each, and the box is far wider.
_NEWTON_STEPS, _TRUE_RADIUS = 12, number("1e-50")


@dataclass(frozen=True)
class EnclosedState:
    """A state, or a box around one, over the compartments that the totals leave free."""

    system: ExactSystem
    centre: list[Number]
    box: dict[int, Interval]
    is_exact: bool

    def at_centre(self, poly: Poly) -> Poly:
        """What is left is a function of the irrational constants."""
        charge(4 * cost(poly))
        count, terms = len(self.centre), dict[tuple[int, ...], Number]()
        for monomial, amount in poly.items():
            for size, power in zip(self.centre, monomial, strict=False):
                if power:
                    amount *= size**power
            rest = (0,) * count + monomial[count:]
            terms[rest] = terms.get(rest, 0) + amount
        return poly.ring.from_dict(terms)

    def enclose(self, poly: Poly) -> Interval:
        poly = self.system.exact.reduced(self.system.widened(poly))
        known = self.at_centre(poly) if self.is_exact else poly
        return intervals.poly_on(known, self.box | self.system.constants)

    def sign_of(self, poly: Poly) -> int | None:
        """None if it is not certain."""
        value = self.enclose(poly)
        return value.sign or (0 if value == ZERO else None)

    def value_of(self, ratio: Ratio) -> Interval:
        return self.enclose(ratio.numer) / self.enclose(ratio.denom)

    @property
    def is_at_rest(self) -> bool:
        changes = self.system.exact.changes
        return self.is_exact and not any(self.at_centre(change.numer) for change in changes)


def point_of(system: ExactSystem, data: State) -> EnclosedState:
    """The radius applies to the compartments that are not zero."""
    require(data["state"].keys() == set(system.names), "the state has other compartments")
    centre, radius = [number(data["state"][name]) for name in system.names], number(data["radius"])
    require(radius >= 0, "the radius is negative")
    free = system.exact.free
    require(all(radius <= WIDEST * abs(centre[at]) for at in free if centre[at]), "the box is wide")
    require(
        [total(*centre) for total in system.totals] == system.levels,
        "the state lacks the model's totals",
    )
    box = {at: Interval.of(centre[at], radius if centre[at] else 0) for at in free}
    return EnclosedState(system, centre, box, not radius)


def require_smooth_at(point: EnclosedState) -> None:
    system, gens = point.system, point.system.ring.gens
    totals = (
        sum((gens[at] for at in empty.members), system.ring.zero)
        for empty in system.empty_populations
    )
    below = [*system.poles, *totals, *(change.denom for change in system.exact.changes)]
    require(all(map(point.sign_of, below)), "a rate divides by zero")


def equilibrium(system: ExactSystem, data: State) -> EnclosedState:
    """An exact state at rest, or a box that holds one. No size is negative, no rate undefined."""
    point = point_of(system, data)
    require_smooth_at(point)
    if system.constants and not point.is_at_rest:
        point = _with_true_constants(point)
    elif point.is_exact:
        require(point.is_at_rest, "the state is not an equilibrium")
    else:
        _require_enclosed(point, [[Interval.of(number(x)) for x in row] for row in data["inverse"]])
    signs = map(point.sign_of, system.ring.gens)
    require(all(sign in (0, 1) for sign in signs), "the state may have a negative size")
    return point


def _moving(point: EnclosedState) -> list[int]:
    return [at for at in point.box if point.centre[at]]


def _derivatives(point: EnclosedState) -> Matrix:
    changes, moving = point.system.exact.changes, _moving(point)
    return [[point.value_of(partial_derivative(changes[i], j)) for j in moving] for i in moving]


def _newton_step(point: EnclosedState, inverse: Matrix) -> list[Interval]:
    system = point.system
    centre = {at: Interval.of(point.centre[at]) for at in point.box} | system.constants
    rates = [[intervals.ratio_on(system.exact.changes[at], centre)] for at in _moving(point)]
    return [row[0] for row in intervals.product(inverse, rates)]


def _require_enclosed(point: EnclosedState, inverse: Matrix) -> None:
    """Krawczyk's test: the box holds an equilibrium, if:

    1. The compartments that are empty stay so, whatever the others hold.
    2. Newton's map, with any fixed matrix for the inverse, takes the box into its interior.
    """
    changes, moving = point.system.exact.changes, _moving(point)
    empty = [at for at in point.box if at not in moving]
    require(
        not any(emptied(changes[at].numer, empty) for at in empty), "an empty compartment fills"
    )
    require(len(inverse) == len(moving), "the inverse does not fit the state")
    near_identity, step = (
        intervals.product(inverse, _derivatives(point)),
        _newton_step(point, inverse),
    )
    offsets = [point.box[at] - Interval.of(point.centre[at]) for at in moving]
    for i, at in enumerate(moving):
        spread = (
            ((ONE if i == j else ZERO) - entry) * offsets[j]
            for j, entry in enumerate(near_identity[i])
        )
        image = sum(spread, Interval.of(point.centre[at]) - step[i])
        require(
            point.box[at].low < image.low and image.high < point.box[at].high,
            "the box is not shown to hold an equilibrium",
        )


def _with_true_constants(near: EnclosedState) -> EnclosedState:
    """The equilibrium of the exact equations that lies next to one of the rounded equations."""
    moving, centre = _moving(near), list(near.centre)
    derivatives = np.array([list(map(float, row)) for row in _derivatives(near)]).reshape(
        2 * [len(moving)]
    )
    try:
        guess = np.linalg.inv(derivatives).tolist()
        inverse = [[Interval.of(number(Fraction(entry))) for entry in row] for row in guess]
    except (np.linalg.LinAlgError, ValueError, OverflowError):
        raise Rejected("the state is not shown to be an equilibrium") from None
    for _ in range(_NEWTON_STEPS):
        steps = _newton_step(EnclosedState(near.system, centre, near.box, False), inverse)
        for at, step in zip(moving, steps, strict=True):
            centre[at] -= step.middle
            is_near = abs(centre[at] - near.centre[at]) <= WIDEST * abs(near.centre[at])
            require(is_near, "the state is not an equilibrium")
    box = {at: Interval.of(centre[at], _TRUE_RADIUS * abs(centre[at])) for at in near.box}
    point = EnclosedState(near.system, centre, box, False)
    _require_enclosed(point, inverse)
    return point


@dataclass(frozen=True)
class JacobianBlock:
    """The characteristic polynomial of one irreducible block of the Jacobian."""

    compartments: list[int]
    coefficients: list[Interval]
    minors: list[Interval]
    # For a block of three: its trace, its determinant, and that of its second additive compound.
    compound_test: list[Interval]

    @property
    def verdict(self) -> str:
        # With no root to the right of the axis, no coefficient and no minor could be negative.
        if any(value.sign < 0 for value in self.coefficients + self.minors):
            return "unstable"
        is_stable = all(m.sign > 0 for m in self.minors) and all(
            c.sign < 0 for c in self.compound_test
        )
        return "stable" if is_stable else "undecided"


def second_compound(J: list[list[Entry]]) -> list[list[Entry]]:
    return [
        [J[0][0] + J[1][1], J[1][2], -J[0][2]],
        [J[2][1], J[0][0] + J[2][2], J[0][1]],
        [-J[2][0], J[1][0], J[1][1] + J[2][2]],
    ]


def factors(matrix: Matrix) -> list[JacobianBlock]:
    size = range(len(matrix))
    after = [reachable([i], lambda row: [j for j in size if matrix[row][j] != ZERO]) for i in size]
    found = []
    for block in dict.fromkeys(tuple(j for j in sorted(after[i]) if i in after[j]) for i in size):
        part = [[matrix[i][j] for j in block] for i in block]
        coefficients, test = intervals.characteristic(part), []
        if len(block) == 3:
            test = [
                -coefficients[1],
                -coefficients[3],
                -intervals.characteristic(second_compound(part))[3],
            ]
        found.append(
            JacobianBlock(list(block), coefficients, intervals.hurwitz_minors(coefficients), test)
        )
    return found


def factors_at(space: Subspace, point: EnclosedState) -> list[JacobianBlock]:
    """Lyapunov's indirect method, within an invariant subspace of the exact equations.

    The point is an equilibrium at which the rates are smooth. It is asymptotically stable if every
    Hurwitz determinant is positive, and unstable if one of them, or a coefficient, is negative.
    """
    return factors([list(map(point.value_of, row)) for row in space.jacobian])


def stability(found: list[JacobianBlock]) -> str:
    verdicts = {factor.verdict for factor in found}
    return next((verdict for verdict in ("unstable", "undecided") if verdict in verdicts), "stable")
