"""Asks whether an expression is zero when some compartments are empty, whatever the values.

It evaluates the expression once, with those compartments at zero and an arbitrary number for every
other name. `beta*S*I` is then zero if I is empty, and `beta*S*(I + imported)` is not. Arbitrary
numbers cancel only if the expression does so identically. Where the outcome depends on values, as
in a choice or a `max`, the probe takes the case furthest from zero.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from compartml.expr.curves import curve_arguments
from compartml.expr.evaluation import operation, quotient
from compartml.expr.functions import CURVES, JUMPING_FUNCTIONS
from compartml.expr.tree import (
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    UnknownExpression,
    Var,
    free_variables,
    is_op,
    map_children,
    split_product,
)
from compartml.model.definition import Definition
from compartml.model.transforms.expand import original_of
from compartml.model.values import Values

# Stands for any value that need not be zero.
_NOT_ZERO = 0.5
# A value this small comes from an underflow, as in exp(-1/I) with I empty.
_UNDERFLOW = 1e-100
# A sum this small beside its terms is what rounding leaves when they cancel.
_CANCELLED = 1e-14
# These can be zero over a whole stretch of values, and not zero beyond it: max(0, T - T0).
_FLAT_IN_PLACES = ("max", *JUMPING_FUNCTIONS)


def arbitrary(name: str) -> float:
    """A number between 0.1 and 0.4 with no relation to that of any other name."""
    return 0.1 + 0.3 * zlib.crc32(name.encode("utf-8", "replace") * 3) / 2**32


class Probe:
    """Evaluates with the `empty` compartments at zero and everything else arbitrary."""

    def __init__(self, definition: Definition, empty: Callable[[Ref], bool]) -> None:
        self._definition = definition
        self._empty = empty
        self._lets: dict[Ref, float] = {}
        self._declared_values = Values(original_of(definition))

    def value(self, expr: Expr) -> float:
        with np.errstate(all="ignore"):
            result = float(self._value(expr))
        return 0.0 if abs(result) < _UNDERFLOW else result

    def vanishes(self, expr: Expr) -> bool:
        return self.value(expr) == 0

    def _value(self, expr: Expr) -> float:
        match expr:
            case Num(number):
                return float(number)
            case Ref(name) if name in self._definition.lets:
                if expr not in self._lets:
                    self._lets[expr] = self._value(self._definition.body(expr))
                return self._lets[expr]
            case Ref(name):
                is_empty = name in self._definition.compartments and self._empty(expr)
                return 0.0 if is_empty else arbitrary(name)
            case Sum(_, body):
                return self._value(body)
            case Op("*" | "/" | "neg"):
                return self._product(expr)
            case Op("if", (condition, then, otherwise)):
                outcomes = self._outcomes(condition)
                return max(
                    (self._value(then if holds else otherwise) for holds in outcomes), key=abs
                )
            case Var() | Lookup() | Choice() | Series() | Op("t"):
                return _NOT_ZERO
            case Op("+", terms):
                values = list(map(self._value, terms))
                return sum(values) if abs(sum(values)) > _CANCELLED * sum(map(abs, values)) else 0.0
            case Op(op) if op in CURVES:
                return self._curve(expr)
            case Op():
                return self._call(expr)
        raise UnknownExpression(expr)

    def _product(self, expr: Expr) -> float:
        sign, above, below = split_product(expr)
        return quotient(sign, list(map(self._value, above)), list(map(self._value, below)))

    def _call(self, call: Op) -> float:
        result = operation(call)(*map(self._value, call.args))
        if result == 0 and call.op in _FLAT_IN_PLACES and not self._touches_empty(call):
            return _NOT_ZERO
        return result

    def _curve(self, call: Op) -> float:
        """A curve's points give it its form, so here their real values count.

        `interpolate(I, knots, values)` vanishes with I if the curve passes through (0, 0).
        """
        x, knots, heights = curve_arguments(call.args)
        if not self._definition.uses_state(x):  # x could lie at any of the knots.
            return max(map(self._value, heights), key=abs)
        variables = free_variables(*knots, *heights)
        points = [self._point(part, variables) for part in (*knots, *heights)]
        found = operation(call)(float(self._value(x)), *points)
        is_x_arbitrary = not self._touches_empty(Op("+", (x,)))
        if np.isnan(found).any():  # A point has no value. An empty x is put at the first knot.
            return max(map(self._value, heights if is_x_arbitrary else heights[:1]), key=abs)
        if is_x_arbitrary and not np.any(found):  # It may lie on a stretch where the curve is 0.
            found = np.concatenate([np.ravel(height) for height in points[len(knots) :]])
        return float(max(np.ravel(found), key=abs))

    def _point(self, part: Expr, variables: tuple[Var, ...]) -> np.ndarray | float:
        """A knot or a value of a curve: as it is declared if it is constant."""
        if self._definition.is_constant(part):
            return self._declared_values.of(self._without_lets(part), variables)
        return self._value(part)

    def _without_lets(self, expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name in self._definition.lets:
            return self._without_lets(self._definition.body(expr))
        return map_children(expr, self._without_lets)

    def _touches_empty(self, call: Op) -> bool:
        """Whether emptying the compartments changes an argument."""
        all_occupied = Probe(self._definition, lambda _: False)
        return all_occupied._total_size(call) != self._total_size(call)

    def _total_size(self, call: Op) -> float:
        return sum(abs(self._value(arg)) for arg in call.args)

    def _outcomes(self, condition: Expr) -> set[bool]:
        """The truth values that a condition can take."""
        assert isinstance(condition, Op)
        if is_op(condition, "not"):
            return {not holds for holds in self._outcomes(condition.args[0])}
        if is_op(condition, "and", "or"):
            # One true part decides an "or", and one false part an "and".
            decisive = condition.op == "or"
            parts = [self._outcomes(arg) for arg in condition.args]
            outcomes = set()
            if any(decisive in part for part in parts):
                outcomes.add(decisive)
            if {decisive} not in parts:
                outcomes.add(not decisive)
            return outcomes
        sides = [self._value(arg) for arg in condition.args]
        if 0 in sides and self._touches_empty(condition):
            return {bool(operation(condition)(*sides))}
        return {True, False}


class QuickProbe(Probe):
    """Takes a product with an empty factor for zero, as a run does, even if another is infinite.

    So `beta*S*I/N` with S empty costs next to nothing, though N may add up thousands of terms.
    """

    def _product(self, expr: Expr) -> float:
        for factor in sorted(split_product(expr)[1], key=self._definition.input_count):
            if isinstance(factor, Ref) and self._value(factor) == 0:
                return 0.0
        return super()._product(expr)
