"""Turns parsed expressions into checked ones: names found, subscripts made positions."""

from __future__ import annotations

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
    Expr,
    Num,
    Op,
    Sum,
    Var,
    all_of,
    choose,
    free_variables,
    guarded,
    is_condition,
    neg,
    plain_number,
    substitute,
    walk,
)
from compartml.model.knots import SORT_THE_KNOTS, disorder
from compartml.model.parts import ROLES
from compartml.model.read import literals
from compartml.model.read.scope import AlreadyReported, Scope
from compartml.model.read.subscripts import QUANTITIES, SHIFTS, SubscriptReader
from compartml.syntax.nodes import Node

# What other languages call our functions.
_OTHER_NAMES = {
    "ln": "log", "pow": "a^b", "ceiling": "ceil", "prev": "previous", "arctan": "atan",
    "sgn": "sign", "interp": "interpolate", "approx": "interpolate",
}  # fmt: skip
MEASURES = ("incidence", "cumulative")


class Resolver(SubscriptReader):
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
        super().__init__(scope, variables, bounds)
        self.takes_marks = takes_marks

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

    def _comparison(self, left: Node, relation: Node, right: Node) -> Expr:
        op = "==" if relation.children[0] == "=" else relation.token(0).value
        indices = [index for side in (left, right) if (index := self._index_of(side))]
        shifted = any(side.data == "call" and self._index_of(side) for side in (left, right))
        if indices and (shifted or indices[0].numbers is None):
            return Op(op, (self.position(left, indices[0]), self.position(right, indices[0])))
        return Op(op, (self.number(left), self.number(right)))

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
            positions = [evaluate_over(knot, (), lambda _: np.nan) for knot in knots]
            if mistake := disorder(positions):
                raise self.scope.fault("E404", knot_array, mistake, SORT_THE_KNOTS)
        return Op(name, (self.number(x), *knots, *values))

    def _array(self, node: Node) -> list[Expr]:
        """The entries of an argument that is a list or names an array."""
        if node.data == "array":
            return list(map(self.number, node.nodes))
        return self._row(node)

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
        if name in SHIFTS:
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
