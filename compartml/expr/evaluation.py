"""Evaluates an expression in floating point at t = 0, for all positions of its indices at once.

Each index variable is given as an array of positions along an axis of its own, and numpy's
broadcasting does the rest. So `c[a, b]*n[b]` comes out as a matrix, with no loop in Python.
As everywhere in the language, 0/0 is 0.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml import limits
from compartml.errors import InputError
from compartml.expr.functions import FUNCTIONS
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
    split_product,
)

# A number, a truth value, or an array of either. numpy's types cannot follow that mixture.
Array = Any
Positions = Mapping[Var, np.ndarray]
ValueOfName = Callable[[str], Array]


def _of_many(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *args: functools.reduce(function, args)


OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": _of_many(np.add), "^": np.float_power, "held": lambda value: value,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal, "if": np.where, "not": np.logical_not,
    "and": _of_many(np.logical_and), "or": _of_many(np.logical_or),
    "pi": lambda: np.pi, "t": lambda: 0.0,
    **{name: function.numpy for name, function in FUNCTIONS.items()},
}  # fmt: skip


def operation(node: Expr) -> Callable[..., Array]:
    """What an operator or a function does to the values of its arguments."""
    if not isinstance(node, Op) or node.op not in OPERATIONS:
        raise UnknownExpression(node)
    return OPERATIONS[node.op]


def evaluate_over(expr: Expr, variables: tuple[Var, ...], lookup: ValueOfName) -> Array:
    """The value as an array with one axis for each of `variables`."""
    with np.errstate(all="ignore"):
        result = evaluate(expr, lookup, grid(variables))
    return np.broadcast_to(result, [len(variable.index) for variable in variables])


def evaluate(expr: Expr, lookup: ValueOfName, positions: Positions) -> Array:
    """The value, broadcast over the positions of the free variables."""

    def value(node: Expr) -> Array:
        return evaluate(node, lookup, positions)

    match expr:
        case Num(number):
            return float(number)
        case Var():
            return positions[expr]
        case Ref(name, subscripts):
            return _entries(lookup(name), [value(subscript) for subscript in subscripts])
        case Lookup(table, subscripts):
            return _entries(table.values, [value(subscript) for subscript in subscripts])
        case Choice(position, options):
            at, *values = np.broadcast_arrays(value(position), *map(value, options))
            return np.take_along_axis(np.array(values), at.astype(int)[None], axis=0)[0]
        case Series():
            return expr.at(0.0)
        case Sum(variables, body):
            inner = grid(variables, positions)
            require_room(tuple(v for v in inner if v in variables or v in free_variables(body)))
            terms = evaluate(body, lookup, inner)
            shape = np.broadcast_shapes(np.shape(terms), *(inner[v].shape for v in variables))
            return np.broadcast_to(terms, shape).sum(axis=tuple(range(len(variables))))
        case Op("*" | "/" | "neg"):
            sign, above, below = split_product(expr)
            return quotient(sign, list(map(value, above)), list(map(value, below)))
    return operation(expr)(*map(value, expr.args))


def quotient(sign: int, above: list[Array], below: list[Array]) -> Array:
    """A product of factors, in which 0/0 is 0."""
    top = functools.reduce(np.multiply, above, float(sign))
    if not below:
        return top
    bottom = functools.reduce(np.multiply, below)
    return np.where((top == 0) & (bottom == 0), 0.0, top / np.asarray(bottom, dtype=float))


def require_room(variables: tuple[Var, ...], most: int = limits.ARRAY_ENTRIES) -> None:
    if math.prod(len(variable.index) for variable in variables) > most:
        indices = ", ".join(variable.index.name for variable in variables)
        message = f"an array over {indices} would have more than {most:,} entries"
        raise InputError(message, "use fewer levels, or split the sum into lets with fewer indices")


def grid(variables: tuple[Var, ...], outer: Positions | None = None) -> dict[Var, np.ndarray]:
    """Positions that broadcast to one new leading axis for each variable."""
    positions = dict(outer or {})
    depth = max((array.ndim for array in positions.values()), default=0)
    for after, variable in enumerate(reversed(variables)):
        later_axes = (1,) * (depth + after)
        positions[variable] = np.arange(len(variable.index)).reshape(-1, *later_axes)
    return positions


def clipped(subscripts: list[Array], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Subscripts as whole numbers inside an array of this shape."""
    pairs = zip(subscripts, shape, strict=True)
    return tuple(np.clip(at, 0, size - 1).astype(int) for at, size in pairs)


def _entries(array: Array, subscripts: list[Array]) -> Array:
    return array[clipped(subscripts, array.shape)] if subscripts else array
