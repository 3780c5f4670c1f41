"""Writes the expressions of a program as native code."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping

from compartml.codegen.printer import SMALL_POWERS
from compartml.codegen.runtime import NEGATIVE_BY_ROUNDING, SAME_TIME, TINY
from compartml.expr.functions import FUNCTIONS, knots_of, required_function, written_out
from compartml.expr.tree import (
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Table,
    UnknownExpression,
    Var,
    split_product,
)
from compartml.native.builder import REAL, WHOLE, Array, FunctionBuilder, Value
from compartml.native.elementary import IN_ALL_LANES

Positions = Mapping[Var, Value]
# The array and the shape of a name or a table. A series has its value at t = 0 and its derivative.
Arrays = Callable[[str | Table | Series], tuple[Array, tuple[int, ...]]]
# The keys of what the condition of an event may read: the sides of the gaps before this stop, and
# 1 at a stop or else 0.
SIDES_BEFORE, STOPPED = " sides before", " stopped"

_COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": Value.equals,
    "!=": Value.differs,
}
_FOLDED: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "and": operator.mul,
    "or": Value.at_least,
    # Adding 0*a keeps a NaN, as numpy does.
    "min": lambda a, b: a.at_most(b) + 0 * a,
    "max": lambda a, b: a.at_least(b) + 0 * a,
}


class ExpressionWriter:
    """A condition is 1 or 0."""

    def __init__(self, code: FunctionBuilder, arrays: Arrays, t: Value) -> None:
        self._code, self._arrays, self._t = code, arrays, t
        # The intermediate values of the functions that are written out.
        self._abbreviations: dict[str, Value] = {}

    def entry(self, name: str | Table, subscripts: tuple[Expr, ...], at: Positions) -> Array:
        array, shape = self._arrays(name)
        return array + self.offset(shape, subscripts, at)

    def offset(self, shape: tuple[int, ...], subscripts: tuple[Expr, ...], at: Positions) -> Value:
        flat = self._code.whole(0)
        for subscript, size in zip(subscripts, shape, strict=True):
            if isinstance(subscript, Var) and len(subscript.index) <= size:
                flat = flat * size + at[subscript]
            else:
                position = self(subscript, at).lane(0).at_least(0).at_most(size - 1)
                flat = flat * size + position.converted(WHOLE)
        return flat

    def __call__(self, expr: Expr, at: Positions) -> Value:
        code = self._code
        match expr:
            case Num(number):
                return code.real(float(number))
            case Var():
                return code.real(at[expr].converted(REAL))
            case Ref(name) if name in self._abbreviations:
                return self._abbreviations[name]
            case Ref(name, subscripts):
                return self.entry(name, subscripts, at)[0]
            case Lookup(table, subscripts):
                return self.entry(table, subscripts, at)[0]
            case Series():
                line, _ = self._arrays(expr)
                return line[0] + line[1] * self._t
            case Choice(position, options):
                chosen, result = self(position, at), self(options[0], at)
                for level, option in enumerate(options[1:], 1):
                    result = (chosen >= level).where(self(option, at), result)
                return result
            case Op("latch" | "cell", (Ref(_, subscripts), Num(number))):
                return self.entry(f" held {number}", subscripts, at)[0]
            case Op("crossed", (Ref(_, subscripts) as side, Num(number))):
                now, before = self(side, at), self.entry(f"{SIDES_BEFORE} {number}", subscripts, at)
                return (now.equals(0) | (now * before[0] < 0)).where(1, 0)
            case Op("*" | "/" | "neg"):
                sign, above, below = split_product(expr)
                top = math.prod((self(factor, at) for factor in above), start=code.real(sign))
                bottom = math.prod((self(factor, at) for factor in below), start=code.real(1))
                return top / (bottom + TINY) if below else top
            case Op("^", (base, Num(power))) if power in SMALL_POWERS:
                return math.prod(itertools.repeat(self(base, at), int(power)), start=code.real(1))
            case Op(op) if op in FUNCTIONS and FUNCTIONS[op].c is None and op not in _FOLDED:
                return self._written_out(expr, at)
            case Op(_, args):
                return self._operation(expr, [self(arg, at) for arg in args])
        raise UnknownExpression(expr)

    def _written_out(self, call: Op, at: Positions) -> Value:
        """A function that the C library lacks."""

        def abbreviate(part: Expr) -> Ref:
            value = self(part, at)
            name = f" part {len(self._abbreviations)}"
            self._abbreviations[name] = value
            return Ref(name)

        result = self(written_out(call, abbreviate), at)
        # As in numpy's back end, a curve has no value unless its knots increase.
        for before, after in itertools.pairwise(self(knot, at) for knot in knots_of(call)):
            result = (before < after).where(result, math.nan)
        return result

    def _operation(self, call: Op, args: list[Value]) -> Value:
        code, op = self._code, call.op
        if op in _COMPARISONS:
            return _COMPARISONS[op](*args).where(1, 0)
        if op == "+" and all(isinstance(arg, Ref) for arg in call.args):
            return _sum_in_pairs(args)
        if op in _FOLDED:
            return functools.reduce(_FOLDED[op], args)
        if op in ("^", "sqrt"):
            # As in `runtime.power`.
            args[0] = ((args[0] <= 0) & (args[0] >= -NEGATIVE_BY_ROUNDING)).where(0, args[0])
        match op:
            case "t":
                return self._t
            case "pi":
                return code.real(math.pi)
            case "due":
                # As in `runtime.due`.
                allowed = self._arrays(STOPPED)[0][0] * abs(self._t).at_least(1) * SAME_TIME
                return (abs(args[0] - args[1]) <= allowed).where(1, 0)
            case "held":
                return args[0]
            case "not":
                return 1 - args[0]
            case "if":
                return args[0].differs(0).where(args[1], args[2])
            case "^":
                return code.function("pow", *args)
        name = required_function(call).c
        assert name is not None
        if code.width > 1 and name in IN_ALL_LANES:
            return IN_ALL_LANES[name](*args)
        return code.function(name, *args)


def _sum_in_pairs(terms: list[Value]) -> Value:
    """(S + E) + (I + R) is ready sooner than ((S + E) + I) + R, as its halves do not wait."""
    half = (len(terms) + 1) // 2
    return _sum_in_pairs(terms[:half]) + _sum_in_pairs(terms[half:]) if terms[1:] else terms[0]
