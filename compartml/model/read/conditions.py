"""Lets that name a condition, such as `let in_term = mod(t, 365) < 280`.

Where a condition belongs, the name is replaced by what it stands for. So the solver and every
analysis see the model as if the condition had been written there. Anywhere else the let is a
number, 1 or 0. These lets are read before all others, since a spec may use a name before its
declaration.
"""

from __future__ import annotations

from collections.abc import Iterable

from compartml.expr.tree import free_variables
from compartml.graph import reachable
from compartml.model.order import in_order
from compartml.model.read.assignments import read_target
from compartml.model.read.resolve import QUANTITIES, Resolver
from compartml.model.read.scope import NamedCondition, Scope, Tree

_CONDITIONS = ("comparison", "conjunction", "disjunction", "denial")
_REFERENCES = ("name", "entry")


def read_conditions(scope: Scope, lets: Iterable[Tree]) -> None:
    """Fills `scope.conditions` from the declarations of lets."""
    nodes = {node.children[0].children[0].value: node for node in lets}
    aliases: dict[str, list[str]] = {}
    for name, node in nodes.items():
        if node.children[1].data in _REFERENCES:
            aliases.setdefault(node.children[1].children[0].value, []).append(name)
    plain = [name for name, node in nodes.items() if node.children[1].data in _CONDITIONS]
    found = set(reachable(plain, lambda name: aliases.get(name, [])))
    needs = {name: _names(node.children[1]) for name, node in nodes.items() if name in found}
    scope.conditions = dict.fromkeys(needs)
    order: list[str] = []
    with scope.findings.collecting():
        order = in_order(needs, {name: scope.names[name].place for name in needs})
    for name in order:
        with scope.findings.collecting():
            scope.conditions[name] = _read(scope, nodes[name])


def _names(node: Tree) -> list[str]:
    return [part.children[0].value for part in node.iter_subtrees() if part.data in _REFERENCES]


def _read(scope: Scope, declaration: Tree) -> NamedCondition:
    target_node, value, _, loop, _ = declaration.children
    resolver = Resolver(scope)
    resolver.loop(loop)
    target = read_target(resolver, target_node, QUANTITIES, [])
    return NamedCondition(free_variables(target), resolver.condition(value))
