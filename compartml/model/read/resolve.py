"""Turns parsed expressions into checked ones: names found, subscripts made positions."""

from __future__ import annotations

import copy
import math
from typing import Self

import numpy as np
from lark import Token

from compartml import limits
from compartml.errors import suggest
from compartml.expr.evaluation import evaluate_over
from compartml.expr.functions import CURVES, FUNCTIONS, SPEC_FUNCTIONS
from compartml.expr.tree import (
    ONE,
    PI,
    TIME,
    ZERO,
    Expr,
    Index,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    Table,
    Var,
    add,
    all_of,
    choose,
    free_variables,
    guarded,
    is_condition,
    neg,
    num,
    plain_number,
    substitute,
    walk,
)
from compartml.model.knots import SORT_THE_KNOTS, disorder
from compartml.model.names import spelt_level
from compartml.model.parts import ROLES
from compartml.model.read import literals
from compartml.model.read.scope import AlreadyReported, Scope
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import string_value

_SHIFTS = {"next": 1, "previous": -1}
# What other languages call our functions.
_OTHER_NAMES = {
    "ln": "log", "pow": "a^b", "ceiling": "ceil", "prev": "previous", "arctan": "atan",
    "sgn": "sign", "interp": "interpolate", "approx": "interpolate",
}  # fmt: skip
MEASURES = ("incidence", "cumulative")
QUANTITIES = ("parameter", "compartment", "let")


class Resolver:
    """Reads the expressions of one statement.

    An entry that falls off the end of an index reads as zero. If `bounds` is a list, the
    conditions for staying inside are collected there instead, so that the caller can leave
    the whole flow or term out. `takes_marks` allows infection(...) and transition(...).
    """

    def __init__(
        self,
        scope: Scope,
        variables: dict[str, Var] | None = None,
        bounds: list[Expr] | None = None,
        takes_marks: bool = False,
    ) -> None:
        self.scope = scope
        self.variables = dict(variables or {})
        self.bounds = bounds
        self.takes_marks = takes_marks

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
        if combinations > 2000 * limits.ARRAY_ENTRIES or len(self.variables) > limits.INDICES:
            hint = "split the statement into lets with fewer indices each"
            raise self.scope.fault("E104", name, "the indices have too many combinations", hint)
        return self.variables[name]

    def loop(self, loop: Node | None) -> tuple[tuple[Var, ...], list[Expr]]:
        """The variables of a `for` clause, and its filter."""
        if loop is None:
            return (), []
        bindings, condition = loop.parts("binding"), loop.optional_node(-1)
        variables = tuple(self.bind(binding) for binding in bindings)
        return variables, [] if condition is None else [self.condition(condition)]

    def require_used(self, loop: Node | None, exprs: list[Expr], errors_before: int) -> None:
        if loop is None or self.scope.findings.error_count > errors_before:
            return
        used = {variable.name for variable in free_variables(*exprs)}
        for binding in loop.parts("binding"):
            name, index = binding.tokens
            if name not in used:
                message = f"'{name}' is never used, so this would repeat for every {index}"
                hint = f"use it as a subscript, as in S[{name}], or remove `{name} in {index}`"
                raise self.scope.fault("E402", binding, message, hint)

    def number(self, node: Node) -> Expr:
        """An expression as a number. After a mistake it reads on, to find the others too."""
        with self.scope.findings.collecting():
            expr = self._expression(node)
            return choose(expr, ONE) if is_condition(expr) else expr
        return ONE

    def condition(self, node: Node) -> Expr:
        if self._names_condition(node):
            return self._named_condition(node)
        expr = self._expression(node)
        if not is_condition(expr):
            hint = "compare it with something, as in `I > 0`"
            raise self.scope.fault("E207", node, "this is a number, not a condition", hint)
        return expr

    def _names_condition(self, node: Node) -> bool:
        is_variable = node.data == "name" and node.children[0] in self.variables
        is_reference = node.data in ("name", "entry") and not is_variable
        return is_reference and node.children[0] in self.scope.conditions

    def _named_condition(self, node: Node) -> Expr:
        """What the name stands for. An entry that falls off the end of an index is false."""
        name, slots = node.token(0), node.nodes
        inside: list[Expr] = []
        ref = self.reference(name, slots, ("let",), inside)
        named = self.scope.conditions[name]
        if named is None:
            raise AlreadyReported
        self.scope.terms_from_conditions += sum(1 for _ in walk(named.condition))
        if self.scope.terms_from_conditions > limits.TERMS_FROM_NAMED_CONDITIONS:
            message = "written out, the named conditions have too many terms"
            raise self.scope.fault(
                "E104", node, message, f"write `{name} > 0` to read it as a number"
            )
        positions = dict(zip(named.variables, ref.subscripts, strict=True))
        condition = substitute(named.condition, positions)
        if self.bounds is not None:
            self.bounds += inside
            return condition
        return Op("and", (*inside, condition)) if inside else condition

    def _expression(self, node: Node) -> Expr:
        parts, tokens = node.nodes, node.tokens
        match node.data:
            case "number":
                return Num(literals.number(self.scope, tokens[0]))
            case "duration":
                return Num(literals.duration(self.scope, *tokens))
            case "date":
                return Num(literals.time_of_date(self.scope, tokens[0]))
            case "name":
                return self._name(tokens[0])
            case "entry":
                inside: list[Expr] = [] if self.bounds is None else self.bounds
                ref = self.reference(tokens[0], parts, QUANTITIES, inside)
                return guarded(inside, ref) if self.bounds is None else ref
            case "sign":
                return neg(self.number(parts[0])) if tokens[0] == "-" else self.number(parts[0])
            case "terms":
                signed = zip(["+", *tokens], map(self.number, parts), strict=True)
                return Op("+", tuple(neg(term) if sign == "-" else term for sign, term in signed))
            case "factors":
                return self._product(node)
            case "power":
                return Op("^", tuple(map(self.number, parts)))
            case "comparison":
                triples = zip(parts[:-1:2], parts[1::2], parts[2::2], strict=True)
                return all_of([self._comparison(*triple) for triple in triples]) or ONE
            case "conjunction" | "disjunction" | "denial":
                op = {"conjunction": "and", "disjunction": "or", "denial": "not"}[node.data]
                return Op(op, tuple(map(self.condition, parts)))
            case "choice":
                # A branch may exist just to handle the end of an index.
                branch = self._inner()
                return Op("if", (self.condition(parts[0]), *map(branch.number, parts[1:])))
            case "call":
                return self._call(node)
            case "picked":
                return self._picked(node)
            case "reduction":
                return self._sum(node)
            case "array":
                hint = "declare it with indices, as in `parameter pop[age] = [100, 300]`"
                raise self.scope.fault("E404", node, "a list cannot stand here", hint)
        hint = "remove the quotes, or put the description at the end of the line"
        raise self.scope.fault("E101", node, "text cannot stand here", hint)

    def _product(self, node: Node) -> Expr:
        pairs = list(zip(["*", *node.tokens], map(self.number, node.nodes), strict=True))
        above, below = (tuple(f for op, f in pairs if op == wanted) for wanted in "*/")
        top, bottom = (Op("*", side) if len(side) != 1 else side[0] for side in (above, below))
        return Op("/", (top, bottom)) if below else top

    def _name(self, token: Token) -> Expr:
        if variable := self.variables.get(token):
            return self._level_number(variable, token)
        if token == "t":
            return TIME
        if token in ("pi", "π") and token not in self.scope.names:
            return PI
        return self.reference(token, [], QUANTITIES, [])

    def _level_number(self, variable: Var, token: Token) -> Expr:
        numbers = variable.index.numbers
        if numbers is None:
            message = f"the levels of '{variable.index.name}' are names, so '{token}' is no number"
            hint = f"use it as a subscript, or compare it with a level: {token} == "
            raise self.scope.fault("E401", token, message, hint + _example(variable.index))
        if _is_range(numbers):
            return add(variable, num(numbers[0]))
        return Lookup(Table(np.array(numbers, dtype=float)), (variable,))

    def _comparison(self, left: Node, relation: Node, right: Node) -> Expr:
        op = "==" if relation.children[0] == "=" else relation.token(0).value
        indices = [index for side in (left, right) if (index := self._index_of(side))]
        shifted = any(side.data == "call" and self._index_of(side) for side in (left, right))
        if indices and (shifted or indices[0].numbers is None):
            return Op(op, (self.position(left, indices[0]), self.position(right, indices[0])))
        return Op(op, (self.number(left), self.number(right)))

    def _index_of(self, node: Node) -> Index | None:
        """The index of a bare or shifted index variable."""
        if node.data == "call" and node.children[0] in _SHIFTS and len(node.children) == 2:
            return self._index_of(node.node(1))
        variable = self.variables.get(node.token(0)) if node.data == "name" else None
        return variable.index if variable else None

    def _call(self, node: Node) -> Expr:
        name, arguments = node.token(0), node.nodes
        if name == "series" and arguments and arguments[0].data == "array":
            return literals.listed_series(self.scope, node, self.number)
        if name == "series":
            return literals.series(self.scope, node)
        if name in ROLES:
            return self._mark(node)
        if name not in SPEC_FUNCTIONS:
            raise self.scope.fault("E205", name, f"'{name}' is no function here", self._why(name))
        function = FUNCTIONS[name]
        if not function.accepts(len(arguments)):
            message = f"{name} was given {len(arguments)} argument(s)"
            hint = f"write {name}({', '.join(function.arguments)})"
            if name in self.scope.names:
                hint = self._why(name)
            raise self.scope.fault("E205", node, message, hint)
        if name in CURVES:
            return self._curve(name.value, *arguments)
        return Op(name.value, tuple(map(self.number, arguments)))

    def _curve(self, name: str, x: Node, knot_array: Node, value_array: Node) -> Expr:
        knots, values = self._array(knot_array), self._array(value_array)
        if len(knots) != len(values):
            message = f"{name} has {len(knots)} knot(s), but {len(values)} value(s)"
            raise self.scope.fault("E404", value_array, message, "give one value for each knot")
        if len(knots) < 2:
            hint = "add a knot, or write the value alone"
            raise self.scope.fault("E404", knot_array, f"{name} needs at least two knots", hint)
        # Knots with names in them are checked once they have values, in model/knots.py.
        if all(plain_number(knot) is not None for knot in knots):
            message = disorder([evaluate_over(knot, (), lambda _: np.nan) for knot in knots])
            if message:
                raise self.scope.fault("E404", knot_array, message, SORT_THE_KNOTS)
        return Op(name, (self.number(x), *knots, *values))

    def _array(self, node: Node) -> list[Expr]:
        """The entries of a list, of a name with one index, or of a row such as `beta[a, week]`."""
        if node.data == "array":
            return list(map(self.number, node.children))
        hint = "write a list, a name with one index, or a row with its index named: beta[a, week]"
        not_an_array = self.scope.fault("E404", node, "an array of numbers belongs here", hint)
        if node.data not in ("name", "entry") or node.children[0] in (*self.variables, "t"):
            raise not_an_array
        name, *slots = node.children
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

    def _mark(self, node: Node) -> Expr:
        role, arguments = node.token(0), node.nodes
        if not self.takes_marks:
            hint = f"to mark a flow, end it with `as {role}`"
            if role in self.scope.names:
                hint = self._why(role)
            raise self.scope.fault("E308", role, f"{role}(...) marks a term of an equation", hint)
        if len(arguments) != 1:
            message = f"{role} was given {len(arguments)} argument(s)"
            raise self.scope.fault("E205", node, message, f"write {role}(beta*S*I)")
        return Op(role.value, (self.number(arguments[0]),))

    def _picked(self, node: Node) -> Expr:
        hint = "put the subscripts after a name, as in exp(x[a])"
        raise self.scope.fault("E401", node, "a function's result has no levels", hint)

    def _why(self, name: str) -> str:
        if name in self.scope.names:
            return f"write {name}*(...) for a product, or {name}[...] for an entry"
        if name in _OTHER_NAMES:
            return f"write {_OTHER_NAMES[name]}"
        if name == "sum":
            return "a sum names its index: sum(I[a] for a in age)"
        if name == "table":
            return 'a table is a whole value: `parameter c[age, age] = table("c.csv")`'
        if name in MEASURES:
            return f"it belongs in `observe`, or in an output: --output {name}(flow)"
        if name in _SHIFTS:
            return f"{name}(a) is a subscript, as in S[{name}(a)]"
        listed = "the functions are " + " ".join(SPEC_FUNCTIONS)
        return suggest(name, [*SPEC_FUNCTIONS, *ROLES], listed)

    def _sum(self, node: Node) -> Expr:
        name, body, loop = node.token(0), node.node(1), node.node(2)
        if name in ROLES:
            hint = f"write {name}(sum(... for a in age))"
            raise self.scope.fault("E205", name, "only sum takes a `for` clause", hint)
        if name != "sum":
            raise self.scope.fault("E205", name, "only sum takes a `for` clause", self._why("sum"))
        errors_before = self.scope.findings.error_count
        inner = self._inner()
        variables, conditions = inner.loop(loop)
        inner.bounds = conditions
        term = inner.number(body)
        term = guarded(conditions, term)
        inner.require_used(loop, [term], errors_before)
        return Sum(variables, term)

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
        if node.data == "call" and node.token(0) in _SHIFTS and len(node.children) == 2:
            return add(self.position(node.node(1), index), num(_SHIFTS[node.token(0)]))
        if node.data == "binding":
            hint = f"end the statement with `for {node.token(0)} in {node.token(1)}`"
            raise self.scope.fault("E401", node, "an index cannot be bound here", hint)
        if node.data not in ("name", "string", "number"):
            return self._computed(node, index)
        first = node.token(0)
        level = string_value(first) if node.data == "string" else first.value
        if level not in index.levels:
            hint = f"the levels are {', '.join(map(spelt_level, index.levels[:20]))}"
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
