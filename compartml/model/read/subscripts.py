"""Reads index variables and subscripts, and turns each subscript into a position from 0.

With `index age = 1..3`, `S[2]` has position 1, and `S[next(a)]` has position a + 1. The latter can
fall off the end, so it comes with the condition a + 1 < 3 that keeps it inside.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from lark import Token

from compartml import limits
from compartml.errors import suggest
from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import (
    TIME,
    ZERO,
    Expr,
    Index,
    Lookup,
    Op,
    Ref,
    Series,
    Table,
    Var,
    add,
    free_variables,
    guarded,
    num,
    walk,
)
from compartml.model.names import spelt_level
from compartml.model.read.scope import Scope
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import string_value

SHIFTS = {"next": 1, "previous": -1}
QUANTITIES = ("parameter", "compartment", "let")
# Sums are taken one index at a time, so a statement may run over far more than an array can hold.
_MOST_COMBINATIONS = 2000 * limits.ARRAY_ENTRIES
_LEVELS_IN_A_HINT = 20


class SubscriptReader(ABC):
    """The part of `Resolver` that knows about indices. `bounds` is described there."""

    def __init__(
        self, scope: Scope, variables: dict[str, Var] | None, bounds: list[Expr] | None
    ) -> None:
        self.scope = scope
        self.variables = dict(variables or {})
        self.bounds = bounds

    @abstractmethod
    def _expression(self, node: Node) -> Expr:
        """Reads any expression, since a subscript may be computed."""

    def _inner(self) -> Self:
        """A resolver for a part that has variables or bounds of its own."""
        inner = copy.copy(self)
        inner.variables, inner.bounds = dict(self.variables), None
        return inner

    def bind(self, binding: Node) -> Var:
        name, index = binding.tokens
        if name in self.variables:
            hint = "give each index variable its own name"
            raise self.scope.fault(
                "E202", name, f"'{name}' is already an index variable here", hint
            )
        self.variables[name.value] = Var(name.value, self.scope.index(index))
        combinations = math.prod(len(v.index) for v in self.variables.values())
        if combinations > _MOST_COMBINATIONS or len(self.variables) > limits.INDICES:
            hint = "split the statement into lets with fewer indices each"
            raise self.scope.fault("E104", name, "the indices have too many combinations", hint)
        return self.variables[name]

    def reference(
        self, name: Token, slots: list[Node], kinds: tuple[str, ...], bounds: list[Expr]
    ) -> Ref:
        """A name with its subscripts. Adds to `bounds` what keeps them inside their indices."""
        indices = self.scope.find(name, *kinds).indices
        if len(slots) != len(indices):
            raise self.scope.fault("E401", name, *_wrong_count(name, indices, len(slots)))
        positions = tuple(map(self.position, slots, indices))
        for slot, position, index in zip(slots, positions, indices, strict=True):
            bounds += self._inside(slot, position, index)
        return Ref(name.value, positions)

    def _inside(self, slot: Node, position: Expr, index: Index) -> list[Expr]:
        if isinstance(position, Var):
            return []
        reached = evaluate_over(position, free_variables(position), lambda _: np.nan)
        if (reached != np.round(reached)).any():
            hint = "round it with floor(...)"
            raise self.scope.fault("E401", slot, "the subscript is not always whole", hint)
        low: list[Expr] = [Op(">=", (position, ZERO))] if reached.min() < 0 else []
        return low + ([Op("<", (position, num(len(index))))] if reached.max() >= len(index) else [])

    def position(self, node: Node, index: Index) -> Expr:
        """A subscript as a position in `index`."""
        own = self._index_of(node)
        if own is not None and own.levels != index.levels:
            if node.data == "name" and own.numbers and index.numbers:
                return self._computed(node, index)
            message = f"this runs over '{own.name}', but '{index.name}' belongs here"
            raise self.scope.fault("E401", node, message, "check the order of the subscripts")
        if own is not None and node.data == "name":
            return self.variables[node.token(0)]
        if node.data == "call" and node.token(0) in SHIFTS and len(node.children) == 2:
            return add(self.position(node.node(1), index), num(SHIFTS[node.token(0)]))
        if node.data == "binding":
            hint = f"end the statement with `for {node.token(0)} in {node.token(1)}`"
            raise self.scope.fault("E401", node, "an index cannot be bound here", hint)
        if node.data not in ("name", "string", "number"):
            return self._computed(node, index)
        first = node.token(0)
        level = string_value(first) if node.data == "string" else first.value
        if level not in index.levels:
            hint = f"the levels are {', '.join(map(spelt_level, index.levels[:_LEVELS_IN_A_HINT]))}"
            if node.data == "name":
                hint += f"; to run over them all, add `for {first} in {index.name}`"
            message = f"'{level}' is not a level of '{index.name}'"
            known = [*index.levels, *self.variables] if len(level) > 2 else []
            raise self.scope.fault("E401", node, message, suggest(level, known, hint))
        return num(index.levels.index(level))

    def _computed(self, node: Node, index: Index) -> Expr:
        hint = f"write a level such as {_example(index)}, an index variable, or next(...) of one"
        if index.numbers is None or not _is_range(index.numbers):
            message = f"a level of '{index.name}' cannot be computed"
            raise self.scope.fault("E401", node, message, hint)
        value = self._expression(node)
        if any(isinstance(part, Ref | Series) or part == TIME for part in walk(value)):
            message = "a subscript may use only numbers and index variables"
            raise self.scope.fault("E401", node, message, hint)
        return add(value, num(-index.numbers[0]))

    def _index_of(self, node: Node) -> Index | None:
        """The index of a bare or shifted index variable."""
        if node.data == "call" and node.children[0] in SHIFTS and len(node.children) == 2:
            return self._index_of(node.node(1))
        variable = self.variables.get(node.token(0)) if node.data == "name" else None
        return variable.index if variable else None

    def _level_number(self, variable: Var, token: Token) -> Expr:
        numbers = variable.index.numbers
        if numbers is None:
            message = f"the levels of '{variable.index.name}' are names, so '{token}' is no number"
            hint = f"use it as a subscript, or compare it with a level: {token} == "
            raise self.scope.fault("E401", token, message, hint + _example(variable.index))
        if _is_range(numbers):
            return add(variable, num(numbers[0]))
        return Lookup(Table(np.array(numbers, dtype=float)), (variable,))

    def _row(self, node: Node) -> list[Expr]:
        """The entries of a name with one index, or of a row such as `beta[a, week]`."""
        hint = "write a list, a name with one index, or a row with its index named: beta[a, week]"
        not_an_array = self.scope.fault("E404", node, "an array of numbers belongs here", hint)
        if node.data not in ("name", "entry") or node.children[0] in (*self.variables, "t"):
            raise not_an_array
        name, slots = node.token(0), node.nodes
        indices = self.scope.find(name, *QUANTITIES).indices
        if not slots and len(indices) == 1:
            return [Ref(name.value, (num(at),)) for at in range(len(indices[0]))]
        if len(slots) != len(indices):
            raise not_an_array
        axes = [at for at, index in enumerate(indices) if self._names_index(slots[at], index)]
        if len(axes) != 1:
            raise not_an_array
        (axis,) = axes
        inside: list[Expr] = [] if self.bounds is None else self.bounds
        others = []
        for at, (slot, index) in enumerate(zip(slots, indices, strict=True)):
            if at != axis:
                others.append(self.position(slot, index))
                inside += self._inside(slot, others[-1], index)
        row: list[Expr] = [
            Ref(name.value, (*others[:axis], num(at), *others[axis:]))
            for at in range(len(indices[axis]))
        ]
        return [guarded(inside, entry) for entry in row] if self.bounds is None else row

    def _names_index(self, slot: Node, index: Index) -> bool:
        is_name = slot.data == "name" and slot.children[0] not in self.variables
        return is_name and slot.children[0] == index.name


def _is_range(numbers: tuple[int, ...]) -> bool:
    return numbers == tuple(range(numbers[0], numbers[0] + len(numbers)))


def _example(index: Index) -> str:
    return spelt_level(index.levels[0])


def _wrong_count(name: str, indices: tuple[Index, ...], given: int) -> tuple[str, str]:
    if not indices:
        return f"'{name}' has no indices", f"write {name}, or declare it as {name}[index]"
    over = ", ".join(index.name for index in indices)
    letters = "ijklmnopqr"[: len(indices)]
    loops = ", ".join(f"{v} in {index.name}" for v, index in zip(letters, indices, strict=False))
    hint = (
        f"name one entry, as in {name}[{', '.join(map(_example, indices))}], "
        f"or the total: sum({name}[{', '.join(letters)}] for {loops})"
    )
    return f"'{name}' is stratified by {over}, but has {given or 'no'} subscript(s) here", hint
