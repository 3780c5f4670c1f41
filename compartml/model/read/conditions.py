"""Lets that name a condition, such as `let in_term = mod(t, 365) < 280`.

Where a condition belongs, the name is replaced by what it stands for. So the solver and every
analysis see the model as if the condition had been written there. Anywhere else the let is a
number, 1 or 0. These lets are read before all others, since a spec may use a name before its
declaration.
"""

from __future__ import annotations

from collections.abc import Iterable

from compartml.expr.tree import free_variables
from compartml.graph import reachable, successors
from compartml.model.order import in_order
from compartml.model.read.assignments import read_target
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import NamedCondition, Scope
from compartml.model.read.subscripts import QUANTITIES
from compartml.syntax.nodes import Node

_CONDITIONS = ("comparison", "conjunction", "disjunction", "denial")
_REFERENCES = ("name", "entry")


def read_conditions(scope: Scope, lets: Iterable[Node]) -> None:
    """Fills `scope.conditions` from the declarations of lets."""
    declarations = {node.node(0).token(0).value: node for node in lets}
    values = {name: node.node(1) for name, node in declarations.items()}
    conditions = [name for name, value in values.items() if value.data in _CONDITIONS]
    # With `let a = b`, a is a condition if b is one.
    aliases = [(v.token(0).value, name) for name, v in values.items() if v.data in _REFERENCES]
    found = reachable(conditions, successors(aliases))
    needs = {name: _names(value) for name, value in values.items() if name in found}
    scope.conditions = dict.fromkeys(needs)
    order: list[str] = []
    with scope.findings.collecting():
        order = in_order(needs, {name: scope.names[name].place for name in needs})
    for name in order:
        with scope.findings.collecting():
            scope.conditions[name] = _read(scope, declarations[name])


def _names(node: Node) -> list[str]:
    return [part.token(0).value for part in node.descendants() if part.data in _REFERENCES]


def _read(scope: Scope, declaration: Node) -> NamedCondition:
    target_node, value, loop = declaration.node(0), declaration.node(1), declaration.part("loop")
    resolver = Resolver(scope)
    resolver.loop(loop)
    target = read_target(resolver, target_node, QUANTITIES, [])
    return NamedCondition(free_variables(target), resolver.condition(value))
