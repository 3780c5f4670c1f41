"""Evaluates parameters, initial sizes and other expressions that hold at the start."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml import limits
from compartml.errors import InputError
from compartml.expr.tree import (
    ONE,
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    Var,
    free_variables,
    names_in,
    split_product,
)
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Quantity

Array = Any  # a float or an array of floats
Positions = Mapping[Var, np.ndarray]


def _folded(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *args: functools.reduce(function, args)


OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": _folded(np.add), "^": np.float_power, "mod": np.mod, "held": lambda value: value,
    "min": _folded(np.minimum), "max": _folded(np.maximum),
    "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "atan": np.arctan, "tanh": np.tanh, "abs": np.abs, "floor": np.floor, "ceil": np.ceil,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal, "if": np.where, "not": np.logical_not,
    "and": _folded(np.logical_and), "or": _folded(np.logical_or),
    "pi": lambda: np.pi, "t": lambda: 0.0,
}  # fmt: skip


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
        positions[variable] = np.arange(len(variable.index)).reshape(-1, *[1] * (depth + after))
    return positions


def evaluate(expr: Expr, lookup: Callable[[str], Array], positions: Positions) -> Array:
    """The value at t = 0, broadcast over the positions of the free variables."""

    def value(node: Expr) -> Array:
        return evaluate(node, lookup, positions)

    match expr:
        case Num(number):
            return float(number)
        case Var():
            return positions[expr]
        case Ref(name, subscripts):
            return _pick(lookup(name), [value(subscript) for subscript in subscripts])
        case Lookup(table, subscripts):
            return _pick(table.values, [value(subscript) for subscript in subscripts])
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
    return OPERATIONS[expr.op](*map(value, expr.args))


def _pick(array: Array, subscripts: list[Array]) -> Array:
    return array[_clipped(subscripts, array.shape)] if subscripts else array


def _clipped(subscripts: list[Array], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    pairs = zip(subscripts, shape, strict=True)
    return tuple(np.clip(at, 0, size - 1).astype(int) for at, size in pairs)


def evaluate_over(expr: Expr, variables: tuple[Var, ...], lookup: Callable[[str], Array]) -> Array:
    """The value as an array with one axis for each of `variables`."""
    with np.errstate(all="ignore"):
        result = evaluate(expr, lookup, grid(variables))
    return np.broadcast_to(result, [len(variable.index) for variable in variables])


class Values:
    """The value of every name at t = 0. An entry with no value is NaN.

    `given` overrides what the definition says, except where it holds NaN. Values that are
    written from a given one follow it.
    """

    def __init__(self, definition: Definition, given: Mapping[str, Array] | None = None) -> None:
        self.definition = definition
        self.given = dict(given or {})
        self._known: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._known:
            self._known[name] = self._compute(name)
        return self._known[name]

    def of(self, expr: Expr, variables: tuple[Var, ...] = ()) -> np.ndarray:
        return evaluate_over(expr, variables, self.__getitem__)

    def bounds(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a parameter's range, for each entry.

        An end is -inf or inf if it is open, or is written from a parameter with no value.
        """
        quantity = self.definition.compartments.get(name) or self.definition.parameters[name]

        def end(expr: Expr | None, if_open: float) -> np.ndarray:
            value = np.nan if expr is None else self.of(expr, quantity.variables)
            return np.where(np.isnan(value), np.full(quantity.shape, if_open), value)

        return end(quantity.low, -np.inf), end(quantity.high, np.inf)

    def changed(self, given: Mapping[str, Array]) -> Values:
        """These values with some replaced; what does not depend on them is not computed again."""
        merged = {
            name: np.where(np.isnan(value), self.given[name], value)
            for name, value in given.items()
            if name in self.given
        }
        other = Values(self.definition, self.given | dict(given) | merged)
        stale = followers(self.definition, set(given))
        other._known = {name: known for name, known in self._known.items() if name not in stale}
        return other

    def computed(self) -> Values:
        """These values, with every parameter and size worked out for `changed` to reuse."""
        for name in (*self.definition.parameters, *self.definition.compartments):
            self[name]
        return self

    @property
    def parameters(self) -> dict[str, Array]:
        pairs = ((name, self[name]) for name in self.definition.parameters)
        return {name: value if value.ndim else float(value) for name, value in pairs}

    @property
    def initial_state(self) -> np.ndarray:
        state = np.concatenate([self[name].ravel() for name in self.definition.compartments])
        # A remainder such as 1 - 0.7 - 0.3 can round to just below zero.
        return np.where((state < 0) & (state > -1e-14 * np.abs(state).sum()), 0.0, state)

    def _compute(self, name: str) -> np.ndarray:
        if let := self.definition.lets.get(name):
            return self.of(let.value, let.variables).astype(float)
        quantity = self.definition.compartments.get(name) or self.definition.parameters[name]
        result = np.full(quantity.shape, 0.0 if name in self.definition.compartments else np.nan)
        for assignment in quantity.assignments:
            result = self._assigned(result, assignment)
        if name in self.given:
            return np.where(np.isnan(self.given[name]), result, self.given[name])
        return result

    def _assigned(self, before: np.ndarray, assignment: Assignment) -> np.ndarray:
        def over(expr: Expr) -> Array:
            return evaluate_over(expr, assignment.variables, lookup)

        def lookup(name: str) -> Array:
            return before if name == assignment.target.name else self[name]

        value = over(assignment.value).astype(float)
        if assignment.covers_all:
            return value
        where = over(assignment.condition or ONE).astype(bool)
        after = before.copy()
        at = _clipped([over(s)[where] for s in assignment.target.subscripts], before.shape)
        after[at] = value[where]
        return after


def uses(definition: Definition, name: str) -> list[str]:
    """The names that the value of `name` is written from."""
    if let := definition.lets.get(name):
        return names_in(let.value)
    quantity = definition.named(name)
    assert isinstance(quantity, Quantity)
    return [used for given in quantity.assignments for used in given.names if used != name]


@functools.lru_cache(maxsize=16)
def _users(definition: Definition) -> dict[str, list[str]]:
    users: dict[str, list[str]] = {}
    for name in (*definition.parameters, *definition.lets, *definition.compartments):
        for used in uses(definition, name):
            users.setdefault(used, []).append(name)
    return users


def followers(definition: Definition, names: set[str]) -> set[str]:
    """These names, and every name whose value at t = 0 is written from one of them."""
    found, pending = set(names), list(names)
    while pending:
        fresh = set(_users(definition).get(pending.pop(), ())) - found
        found |= fresh
        pending += fresh
    return found


def unset_parameters(values: Values) -> list[str]:
    """The parameters that lack a value for some entry."""
    return [
        name
        for name, parameter in values.definition.parameters.items()
        if not any(a.covers_all and name not in a.names for a in parameter.assignments)
        and np.isnan(values[name]).any()
    ]


def missing_parameters(values: Values) -> list[str]:
    """The parameters with no value that the dynamics or the initial state need."""
    definition = values.definition
    return [
        n
        for n in unset_parameters(values)
        if followers(definition, {n}) & definition.driving_inputs
    ]
