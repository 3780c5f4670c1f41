"""Asks whether an expression is zero when some compartments are empty, whatever the values."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from compartml.expr.tree import TIME, Expr, Num, Op, Ref, Sum, is_op, split_product
from compartml.model.definition import Definition
from compartml.model.values import OPERATIONS, quotient


def arbitrary(name: str) -> float:
    """A number between 0.1 and 0.4 with no relation to that of any other name."""
    return 0.1 + 0.3 * zlib.crc32(name.encode("utf-8", "replace") * 3) / 2**32


class Probe:
    """Evaluates with the `empty` compartments at zero and everything else arbitrary.

    Where the outcome depends on values, as in a choice, it takes the case furthest from zero.
    """

    def __init__(self, definition: Definition, empty: Callable[[Ref], bool]) -> None:
        self._definition = definition
        self._empty = empty
        self._lets: dict[Ref, float] = {}

    def value(self, expr: Expr) -> float:
        with np.errstate(all="ignore"):
            result = float(self._value(expr))
        return 0.0 if abs(result) < 1e-100 else result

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
                sign, above, below = split_product(expr)
                return quotient(sign, list(map(self._value, above)), list(map(self._value, below)))
            case Op("if", (condition, then, otherwise)):
                outcomes = self._outcomes(condition)
                return max(
                    (self._value(then if holds else otherwise) for holds in outcomes), key=abs
                )
            case Op(op, args) if expr != TIME:
                values = list(map(self._value, args))
                result = OPERATIONS[op](*values)
                if op == "+":
                    return result if abs(result) > 1e-14 * sum(map(abs, values)) else 0.0
                # max(0, T - T0) is zero for some values only.
                by_chance = op in ("max", "floor") and not self._touches_empty(expr)
                return 0.5 if by_chance and result == 0 else result
        return 0.5

    def _touches_empty(self, expr: Expr) -> bool:
        return Probe(self._definition, lambda _: False)._total_size(expr) != self._total_size(expr)

    def _total_size(self, expr: Expr) -> float:
        assert isinstance(expr, Op)
        return sum(abs(self._value(arg)) for arg in expr.args)

    def _outcomes(self, condition: Expr) -> set[bool]:
        """The truth values that a condition can take."""
        assert isinstance(condition, Op)
        if is_op(condition, "not"):
            return {not holds for holds in self._outcomes(condition.args[0])}
        if is_op(condition, "and", "or"):
            decisive = condition.op == "or"
            parts = [self._outcomes(arg) for arg in condition.args]
            can_decide = {decisive} if any(decisive in part for part in parts) else set()
            return can_decide | (set() if {decisive} in parts else {not decisive})
        sides = [self._value(arg) for arg in condition.args]
        if 0 in sides and self._touches_empty(condition):
            return {bool(OPERATIONS[condition.op](*sides))}
        return {True, False}
