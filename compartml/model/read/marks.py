"""The marks infection(...) and transition(...), which say how R0 counts a term of an equation.

A mark leaves its argument's value alone. It may stand wherever the equation can be multiplied
out around it: on a term, on a factor, in a sum over an index, in a branch of a choice, and in a
let that stands in such a place. So `y*(infection(r) - m)` has the parts r*y, a new infection,
and -m*y, which is unmarked. Inside a function or below a fraction line a mark is an error.

Marks exist only while a spec is read. They end as the `role` of the flows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from compartml.diagnostics import Place, fault
from compartml.expr.tree import (
    ZERO,
    Expr,
    Op,
    Ref,
    Sum,
    add,
    choose,
    is_op,
    map_children,
    product,
    split_product,
    split_sum,
    substitute,
    walk,
)
from compartml.model.parts import ROLES, Let, Role

Part = tuple[Role | None, Expr]


def unmarked(expr: Expr) -> Expr:
    return unmarked(expr.args[0]) if is_op(expr, *ROLES) else map_children(expr, unmarked)


class Marks:
    """Knows which lets hold a mark. Each let must come after the lets that it uses."""

    def __init__(self, lets: Mapping[str, Let]) -> None:
        self._lets = lets
        self.marked_lets: dict[str, Let] = {}
        self.reached_by_equations: set[str] = set()
        for let in lets.values():
            if self.is_marked(let.value):
                self.marked_lets[let.name] = let

    @property
    def plain_lets(self) -> dict[str, Let]:
        plain = {n: replace(let, value=unmarked(let.value)) for n, let in self.marked_lets.items()}
        return {**self._lets, **plain}

    def is_marked(self, expr: Expr) -> bool:
        return any(
            is_op(node, *ROLES) or (isinstance(node, Ref) and node.name in self.marked_lets)
            for node in walk(expr)
        )

    def parts(self, expr: Expr, place: Place) -> list[Part]:
        """Expressions without marks that add up to `expr`, each with its role."""
        if not self.is_marked(expr):
            return [(None, expr)]
        match expr:
            case Op(role, (inner,)) if role in ROLES:
                if self.is_marked(inner):
                    message = f"{role}(...) holds another mark"
                    raise fault("E308", place, message, "mark each term once")
                return [(role, inner)]
            case Ref(name, subscripts):
                let = self.marked_lets[name]
                self.reached_by_equations.add(name)
                body = substitute(let.value, dict(zip(let.variables, subscripts, strict=True)))
                inside = self.parts(body, let.place)
                if len(inside) > 1:
                    return inside
                # A let with one role throughout keeps its name in the flow's rate.
                return [(role, expr) for role, _ in inside]
            case Op("+"):
                return [part for term in split_sum(expr) for part in self.parts(term, place)]
            case Sum(variables, body):
                return [(role, Sum(variables, part)) for role, part in self._by_role(body, place)]
            case Op("if", (condition, then, otherwise)) if not self.is_marked(condition):
                first = dict(self._by_role(then, place))
                second = dict(self._by_role(otherwise, place))
                return [
                    (role, choose(condition, first.get(role, ZERO), second.get(role, ZERO)))
                    for role in first | second
                ]
            case Op("*" | "/" | "neg"):
                return self._product_parts(expr, place)
        raise _misplaced(place, "inside a function, a power or a condition")

    def _by_role(self, expr: Expr, place: Place) -> list[Part]:
        totals: dict[Role | None, Expr] = {}
        for role, part in self.parts(expr, place):
            totals[role] = add(totals.get(role, ZERO), part)
        return list(totals.items())

    def _product_parts(self, expr: Expr, place: Place) -> list[Part]:
        sign, above, below = split_product(expr)
        if any(map(self.is_marked, below)):
            raise _misplaced(place, "below a fraction line")
        marked = [at for at, factor in enumerate(above) if self.is_marked(factor)]
        if len(marked) > 1:
            raise _misplaced(place, "on two factors of one product")
        at = marked[0]
        return [
            (role, product([*above[:at], part, *above[at + 1 :]], below, sign))
            for role, part in self.parts(above[at], place)
        ]


def _misplaced(place: Place, where: str) -> Exception:
    hint = "put it around the whole term, as in infection(beta*S*I/N)"
    return fault("E308", place, f"infection(...) or transition(...) cannot stand {where}", hint)
