"""Curves through points: `interpolate` and `spline`, as expressions.

`interpolate(x, [0, 10], [a, b])` is stored with its arrays laid end to end, as the arguments
(x, 0, 10, a, b). So whatever walks or rewrites a tree needs to know nothing about curves.
The derivatives by x are functions too, named with primes: `spline'`, `spline''`.

The numbers are computed in `numerics/special.py`. This module differentiates a curve, and writes
it out as a choice among polynomials for the targets that have no such function, such as SBML.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from compartml.errors import InputError
from compartml.expr.tree import (
    ZERO,
    Choice,
    Expr,
    Index,
    Num,
    Op,
    Var,
    add,
    choose,
    div,
    mul,
    neg,
    num,
    plain_number,
    sub,
)

# Up to this many pieces are written as a chain of `else if`. More are halved, to stay shallow.
_LONGEST_CHAIN = 8

# Gives a value a name and returns a reference to it, so that it is written only once.
Abbreviate = Callable[[Expr], Expr]


def curve_arguments(args: Sequence[Expr]) -> tuple[Expr, tuple[Expr, ...], tuple[Expr, ...]]:
    """x, the knots and the values."""
    count = len(args) // 2
    return args[0], tuple(args[1 : 1 + count]), tuple(args[1 + count :])


def distances_to_knots(*args: Expr) -> list[Expr]:
    """x minus each knot. It is one expression with an index, so that the solver has one array."""
    x, knots, _ = curve_arguments(args)
    return [sub(x, Choice(_knot_variable(len(knots)), knots))]


@functools.cache
def _knot_variable(count: int) -> Var:
    return Var(" knot", Index(" knot", tuple(map(str, range(count)))))


@dataclass(frozen=True)
class CurveKind:
    """A broken line or a natural cubic spline, or its derivative of some order by x."""

    is_cubic: bool
    order: int = 0

    @property
    def degree(self) -> int:
        return 3 if self.is_cubic else 1

    @property
    def name(self) -> str:
        return ("spline" if self.is_cubic else "interpolate") + "'" * self.order

    def derivative(self, call: Op, change_of: Callable[[Expr], Expr]) -> Expr:
        x, knots, values = curve_arguments(call.args)

        def through(heights: tuple[Expr, ...]) -> Expr:
            if all(height == ZERO for height in heights):
                return ZERO
            return Op(self.name, (x, *knots, *heights))

        by_x: Expr = ZERO
        if self.order < self.degree:
            by_x = Op(CurveKind(self.is_cubic, self.order + 1).name, call.args)
        # The curve is linear in its values, so it changes by the curve through their changes.
        by_values = through(tuple(map(change_of, values)))
        # Moving the knots of a broken line to the right is like moving x to the left.
        shift = through(tuple(map(change_of, knots)))
        if shift != ZERO and (self.is_cubic or self.order):
            message = f"the derivative of {self.name} by its knots is not available"
            raise InputError(message, "keep the knots fixed, and vary the values")
        return add(mul(by_x, change_of(x)), by_values, neg(mul(by_x, shift)))

    def written_out(self, call: Op, abbreviate: Abbreviate) -> Expr:
        """The curve as `if x < knot then ... else ...`, with a polynomial for each piece."""

        def short(expr: Expr) -> Expr:
            number = plain_number(expr)
            if number is None:
                return abbreviate(expr) if isinstance(expr, Op) else expr
            return Num(number)

        x, knots, values = curve_arguments(call.args)
        x, values = short(x), tuple(map(short, values))
        widths = [short(sub(after, before)) for before, after in itertools.pairwise(knots)]
        gradients = [
            short(div(sub(after, before), width))
            for (before, after), width in zip(itertools.pairwise(values), widths, strict=True)
        ]
        bends: list[Expr] = [ZERO] * len(knots)
        if self.is_cubic:
            bends = _second_derivatives(widths, gradients, short)
        pieces = [self._polynomial([values[0]], ZERO)]
        for at, width in enumerate(widths):
            left, right = bends[at], bends[at + 1]
            coefficients = [
                values[at],
                short(sub(gradients[at], div(mul(width, add(mul(num(2), left), right)), num(6)))),
                short(div(left, num(2))),
                short(div(sub(right, left), mul(num(6), width))),
            ]
            pieces.append(self._polynomial(coefficients, sub(x, knots[at])))
        pieces.append(self._polynomial([values[-1]], ZERO))
        return _piece_at(x, knots, pieces)

    def _polynomial(self, coefficients: list[Expr], distance: Expr) -> Expr:
        """The polynomial in `distance`, or its derivative, by Horner's rule."""
        total: Expr = ZERO
        for degree in reversed(range(self.order, len(coefficients))):
            coefficient = mul(num(math.perm(degree, self.order)), coefficients[degree])
            total = add(coefficient, mul(total, distance))
        return total


def _second_derivatives(widths: list[Expr], gradients: list[Expr], short: Abbreviate) -> list[Expr]:
    """As `spline_second_derivatives` in numerics/special.py, but with expressions."""
    bends: list[Expr] = [ZERO] * (len(widths) + 1)
    couplings = list(bends)
    for at in range(1, len(widths)):
        before, after = widths[at - 1], widths[at]
        pivot = short(sub(mul(num(2), add(before, after)), mul(before, couplings[at - 1])))
        couplings[at] = short(div(after, pivot))
        turn = mul(num(6), sub(gradients[at], gradients[at - 1]))
        bends[at] = short(div(sub(turn, mul(before, bends[at - 1])), pivot))
    for at in range(len(widths) - 2, 0, -1):
        bends[at] = short(sub(bends[at], mul(couplings[at], bends[at + 1])))
    return bends


def _piece_at(x: Expr, knots: Sequence[Expr], pieces: Sequence[Expr]) -> Expr:
    """The piece in which x lies. Knot i stands between the pieces i and i + 1."""
    if not knots:
        return pieces[0]
    at = 0 if len(pieces) <= _LONGEST_CHAIN else len(knots) // 2
    below = _piece_at(x, knots[:at], pieces[: at + 1])
    above = _piece_at(x, knots[at + 1 :], pieces[at + 1 :])
    return choose(Op("<", (x, knots[at])), below, above)
