"""Writes an expression as a graph, for one position of each of its index variables.

`beta*S[a]*sum(c[a, b]*I[b] for b in age)` at a = 0 becomes `beta*S0*(c00*I0 + c01*I1)`. Terms whose
weight is zero drop out. What a name stands for is left to a subclass.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from compartml.codegen.printer import SMALL_POWERS
from compartml.codegen.runtime import NEGATIVE_BY_ROUNDING, TINY
from compartml.expr.functions import knots_of, required_function, written_out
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
    split_product,
)
from compartml.native.tape.graph import DoesNotFitOnTape, Graph, Scalar

# The position of each index variable, and the positions that name one entry of an array.
Levels = Mapping[Var, int]
Entry = tuple[int, ...]

_COMPARISONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "<": Scalar.__lt__,
    "<=": Scalar.__le__,
    ">": Scalar.__gt__,
    ">=": Scalar.__ge__,
    "==": Scalar.equals,
    "!=": lambda left, right: ~left.equals(right),
}


def every_level(variables: Sequence[Var], known: Levels | None = None) -> Iterator[Levels]:
    """Each combination of positions of the variables, in the order of an array's entries."""
    for positions in itertools.product(*(range(len(each.index)) for each in variables)):
        yield {**(known or {}), **dict(zip(variables, positions, strict=True))}


class FormulaWriter:
    """On its own it knows only the names in `named`, which have no subscripts."""

    def __init__(
        self, graph: Graph, time: Scalar, named: Mapping[str, Scalar] | None = None
    ) -> None:
        self.graph, self.time, self._named = graph, time, dict(named or {})

    def shape(self, name: str) -> tuple[int, ...]:
        raise UnknownExpression(Ref(name))

    def entry(self, name: str, entry: Entry) -> Scalar:
        raise UnknownExpression(Ref(name))

    def series(self, series: Series) -> Scalar:
        raise UnknownExpression(series)

    def __call__(self, expr: Expr, at: Levels) -> Scalar:
        graph = self.graph
        match expr:
            case Ref(name, subscripts):
                if name in self._named:
                    return self._named[name]
                return self.entry(name, self.position(self.shape(name), subscripts, at))
            case Num(number):
                return graph.number(float(number))
            case Op("*" | "/" | "neg"):
                return self._product(expr, at)
            case Op():
                return self.operation(expr, at)
            case Var():
                return graph.number(at[expr])
            case Lookup(table, subscripts):
                return graph.number(table.values[self.position(table.values.shape, subscripts, at)])
            case Choice(position, options):
                return self(options[self.position((len(options),), (position,), at)[0]], at)
            case Sum(variables, body):
                terms = (self(body, inner) for inner in every_level(variables, at))
                return sum(terms, graph.zero)
            case Series():
                return self.series(expr)
        raise UnknownExpression(expr)

    def position(self, shape: tuple[int, ...], subscripts: Sequence[Expr], at: Levels) -> Entry:
        """The entry that subscripts name. They are clipped to the shape."""
        entry = []
        for subscript, size in zip(subscripts, shape, strict=True):
            level = at[subscript] if isinstance(subscript, Var) else self(subscript, at).value
            if level is None:
                raise DoesNotFitOnTape("a model whose subscripts depend on values")
            entry.append(int(min(max(0, level), size - 1)))
        return tuple(entry)

    def _product(self, expr: Expr, at: Levels) -> Scalar:
        sign, above, below = split_product(expr)
        factors = []
        for factor in above:
            factors.append(self(factor, at))
            if factors[-1].value == 0:
                return factors[-1]
        # With the constants first, their product is computed once for a whole run.
        factors.sort(key=lambda factor: factor.varies)
        top = math.prod(factors, start=self.graph.one)
        if below:
            top /= math.prod((self(factor, at) for factor in below), start=self.graph.one) + TINY
        return top * sign

    def operation(self, call: Op, at: Levels) -> Scalar:
        graph = self.graph
        match call.op, call.args:
            case "t", _:
                return self.time
            case "pi", _:
                return graph.number(math.pi)
            case "if", (condition, then, otherwise):
                holds = self(condition, at)
                if holds.value is not None:
                    return self(then if holds.value else otherwise, at)
                return holds.where(self(then, at), self(otherwise, at))
            case "^", (base, Num(power)) if power in SMALL_POWERS:
                return math.prod([self(base, at)] * int(power), start=graph.one)
        args = [self(arg, at) for arg in call.args]
        if call.op in _COMPARISONS:
            return _COMPARISONS[call.op](*args)
        if call.op in ("^", "sqrt"):
            # As in `runtime.power`.
            args[0] = ((args[0] <= 0) & (args[0] >= -NEGATIVE_BY_ROUNDING)).where(0, args[0])
        match call.op:
            case "+" | "min" | "max" | "^":
                return functools.reduce(functools.partial(graph.apply, call.op), args)
            case "and":
                return math.prod(args, start=graph.one)
            case "or":
                return graph.any(args)
            case "not":
                return ~args[0]
        if required_function(call).c:
            return graph.apply(call.op, *args)
        return self._written_out(call, at)

    def _written_out(self, call: Op, at: Levels) -> Scalar:
        """A function that the C library lacks."""

        def abbreviate(part: Expr) -> Ref:
            node = self(part, at)
            name = f" node {node.position}"
            self._named[name] = node
            return Ref(name)

        found = self(written_out(call, abbreviate), at)
        # A curve has no value unless its knots increase.
        for before, after in itertools.pairwise(self(knot, at) for knot in knots_of(call)):
            found = (before < after).where(found, math.nan)
        return found
