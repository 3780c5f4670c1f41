"""Checks that a state is an equilibrium, or that a tiny box around it holds one.

A rational state, such as S = 1/4, is put into the equations, which must give exactly zero. An
irrational one, such as S = sqrt(2), is given as a box, and Krawczyk's test shows in interval
arithmetic that an equilibrium lies in it. That test fails where the Jacobian is singular.

Everything here is about the exact equations, in which an irrational constant is an interval.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from compartml.numerics.budget import charge
from compartml.proof.checker import intervals
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    Rejected,
    cost,
    emptied,
    evaluated,
    number,
    require,
)
from compartml.proof.checker.certificate import State
from compartml.proof.checker.damping import NOT_RATIONAL
from compartml.proof.checker.intervals import ONE, ZERO, Interval, Matrix
from compartml.proof.checker.ratios import partial_derivative
from compartml.proof.checker.system import ExactSystem

# A box may be this wide, relative to each size, and still be said to be its centre.
_WIDEST = number("1e-9")
# Steps from the equilibrium with rounded constants to that with the true ones. Each gains
# several digits.
_NEWTON_STEPS = 12
# The relative radius of the box around the true one: far above the error of 100-digit constants.
_TRUE_RADIUS = number("1e-50")


@dataclass(frozen=True)
class EnclosedState:
    """A state that is known exactly, or known to lie in a box around `centre`.

    The box has an interval for each compartment that the conserved totals leave free.
    """

    system: ExactSystem
    centre: list[Number]
    box: dict[int, Interval]
    is_exact: bool

    def at_centre(self, poly: Poly) -> Poly:
        """The polynomial with the centre put in. Only the irrational constants are left in it."""
        charge(4 * cost(poly))
        count = len(self.centre)
        terms: dict[tuple[int, ...], Number] = {}
        for monomial, amount in poly.items():
            for size, power in zip(self.centre, monomial, strict=False):
                if power:
                    amount *= size**power
            rest = (0,) * count + monomial[count:]
            terms[rest] = terms.get(rest, 0) + amount
        return poly.ring.from_dict(terms)

    def enclose(self, poly: Poly) -> Interval:
        """An interval that holds the value of the polynomial at this state."""
        poly = self.system.exact.reduced(self.system.widened(poly))
        known = self.at_centre(poly) if self.is_exact else poly
        return intervals.poly_on(known, self.box | self.system.constants)

    def sign_of(self, poly: Poly) -> int | None:
        """1, 0 or -1, or None if the sign is not certain."""
        value = self.enclose(poly)
        return value.sign or (0 if value == ZERO else None)

    def value_of(self, ratio: Ratio) -> Interval:
        return self.enclose(ratio.numer) / self.enclose(ratio.denom)

    @property
    def is_at_rest(self) -> bool:
        changes = self.system.exact.changes
        return self.is_exact and not any(self.at_centre(change.numer) for change in changes)


def point_of(system: ExactSystem, data: State) -> EnclosedState:
    """Reads a state of a certificate. The radius applies to the compartments that are not zero."""
    require(data["state"].keys() == set(system.names), "the state has other compartments")
    centre, radius = [number(data["state"][name]) for name in system.names], number(data["radius"])
    require(radius >= 0, "the radius is negative")
    free = system.exact.free
    require(
        all(radius <= _WIDEST * abs(centre[at]) for at in free if centre[at]), "the box is wide"
    )
    require(
        [evaluated(total, centre) for total in system.totals] == system.levels,
        "the state lacks the model's totals",
    )
    box = {at: Interval.of(centre[at], radius if centre[at] else 0) for at in free}
    return EnclosedState(system, centre, box, is_exact=not radius)


def require_smooth_at(point: EnclosedState) -> None:
    """Nothing that the spec divides by may be zero there, and every damping factor must be 1."""
    system = point.system
    require(
        not system.corners
        or all(point.sign_of(system.ring.gens[at]) == 0 for at in system.infected),
        NOT_RATIONAL,
    )
    denominators = [*system.poles, *system.further_denominators]
    for empty in system.empty_populations:
        denominators.append(system.total(empty.members))
    denominators += [change.denom for change in system.exact.changes]
    require(all(map(point.sign_of, denominators)), "a rate divides by zero")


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


def _occupied(point: EnclosedState) -> list[int]:
    """The free compartments that are not empty. The others are taken to be exactly zero."""
    return [at for at in point.box if point.centre[at]]


def _jacobian(point: EnclosedState) -> Matrix:
    changes, occupied = point.system.exact.changes, _occupied(point)
    return [[point.value_of(partial_derivative(changes[i], j)) for j in occupied] for i in occupied]


def _newton_step(point: EnclosedState, inverse: Matrix) -> list[Interval]:
    """What Newton's method takes away from the centre, with `inverse` for the Jacobian's."""
    system = point.system
    centre = {at: Interval.of(point.centre[at]) for at in point.box} | system.constants
    rates = [[intervals.ratio_on(system.exact.changes[at], centre)] for at in _occupied(point)]
    return [row[0] for row in intervals.product(inverse, rates)]


def _require_enclosed(point: EnclosedState, inverse: Matrix) -> None:
    """Krawczyk's test: the box holds an equilibrium, if:

    1. The compartments that are empty stay so, whatever the others hold.
    2. Newton's map, with any fixed matrix for the inverse, takes the box into its interior.
    """
    changes, occupied = point.system.exact.changes, _occupied(point)
    empty = [at for at in point.box if at not in occupied]
    require(
        not any(emptied(changes[at].numer, empty) for at in empty), "an empty compartment fills"
    )
    require(len(inverse) == len(occupied), "the inverse does not fit the state")
    near_identity = intervals.product(inverse, _jacobian(point))
    step = _newton_step(point, inverse)
    offsets = [point.box[at] - Interval.of(point.centre[at]) for at in occupied]
    for i, at in enumerate(occupied):
        # With Y for the inverse: centre - Y f(centre) + (1 - Y J(box)) (box - centre).
        image = Interval.of(point.centre[at]) - step[i]
        for j, offset in enumerate(offsets):
            identity = ONE if i == j else ZERO
            image += (identity - near_identity[i][j]) * offset
        require(
            point.box[at].low < image.low and image.high < point.box[at].high,
            "the box is not shown to hold an equilibrium",
        )


def _with_true_constants(near: EnclosedState) -> EnclosedState:
    """The equilibrium of the exact equations that lies next to one of the rounded equations."""
    occupied, centre = _occupied(near), list(near.centre)
    entries = [list(map(float, row)) for row in _jacobian(near)]
    jacobian = np.array(entries).reshape(len(occupied), len(occupied))
    try:
        guess = np.linalg.inv(jacobian).tolist()
        inverse = [[Interval.of(number(Fraction(entry))) for entry in row] for row in guess]
    except (np.linalg.LinAlgError, ValueError, OverflowError):
        raise Rejected("the state is not shown to be an equilibrium") from None
    for _ in range(_NEWTON_STEPS):
        steps = _newton_step(EnclosedState(near.system, centre, near.box, is_exact=False), inverse)
        for at, step in zip(occupied, steps, strict=True):
            centre[at] -= step.middle
            is_near = abs(centre[at] - near.centre[at]) <= _WIDEST * abs(near.centre[at])
            require(is_near, "the state is not an equilibrium")
    box = {at: Interval.of(centre[at], _TRUE_RADIUS * abs(centre[at])) for at in near.box}
    point = EnclosedState(near.system, centre, box, is_exact=False)
    _require_enclosed(point, inverse)
    return point
