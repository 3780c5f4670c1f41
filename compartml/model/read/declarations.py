"""The first passes over a spec: its header, its indices, and the names it declares."""

from __future__ import annotations

import math
import re
from collections import Counter

from compartml import limits
from compartml.expr.tree import Index
from compartml.model.read import literals
from compartml.model.read.assignments import slots_of, text_of
from compartml.model.read.schedule import is_dated
from compartml.model.read.scope import Scope, Tree

KINDS = {"compartments": "compartment", "parameters": "parameter", "lets": "let"}
_HEADERS = {"title": "model", "source": "source", "time_unit": "time in", "start_date": "start"}


def read_header(scope: Scope, statements: list[Tree]) -> tuple[str, str]:
    """Sets the scope's clock, and returns the title and the source."""
    found: dict[str, Tree] = {}
    for node in statements:
        if node.data not in _HEADERS:
            continue
        with scope.findings.collecting():
            if node.data in found:
                message = (
                    f"`{_HEADERS[node.data]}` is already given on line {found[node.data].line}"
                )
                raise scope.fault("E202", node, message, "keep one of the two")
            token = found[node.data] = node.children[0]
            if node.data == "time_unit":
                scope.time_unit = literals.time_unit(scope, token)
            elif node.data == "start_date":
                scope.start = literals.date(scope, token)
    return text_of(found.get("title")), text_of(found.get("source"))


def declare_index(scope: Scope, node: Tree) -> None:
    name, body, description = node.children
    scope.broken.add(name.value)
    levels = [
        ("-" if sign else "") + text_of(token)
        for sign, token in (l.children for l in body.children)
    ]
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,11}", level) for level in levels)
    if body.data == "range":
        if not whole or int(levels[0]) > int(levels[1]):
            hint = "write two whole numbers, the smaller first, as in 1..50"
            raise scope.fault("E403", body, "this is not a range of levels", hint)
        if int(levels[1]) - int(levels[0]) >= limits.LEVELS:
            message = f"the index has more than {limits.LEVELS:,} levels"
            raise scope.fault("E104", body, message, "use fewer")
        levels = [str(level) for level in range(int(levels[0]), int(levels[1]) + 1)]
    level, count = Counter(levels).most_common(1)[0]
    if count > 1 or "" in levels:
        message = f"the level '{level}' is listed twice" if count > 1 else "a level has no name"
        raise scope.fault("E403", body, message, "give each level its own name")
    scope.declare(name, "index")
    numbers = tuple(map(int, levels)) if whole else None
    scope.indices[name.value] = Index(name.value, tuple(levels), numbers, text_of(description))


def _free_description(node: Tree) -> None:
    """In `in 0.. "text"` the grammar takes the description for the upper end."""
    ends = node.children[2]
    high = ends and ends.children[1]
    if high and high.data == "string" and node.children[-1] is None:
        ends.children[1], node.children[-1] = None, high.children[0]


def declare_quantity(scope: Scope, node: Tree, kind: str) -> None:
    _free_description(node)
    target, value, ends, loop, _ = node.children
    name = target.children[0]
    scope.broken.add(name.value)
    bound = dict(binding.children for binding in loop.children[:-1]) if loop else {}
    indices = tuple(_slot_index(scope, slot, bound) for slot in slots_of(target))
    if len(indices) > limits.INDICES:
        raise scope.fault(
            "E104", target, f"'{name}' has over {limits.INDICES} indices", "use fewer"
        )
    most = limits.STATES if kind == "compartment" else limits.ARRAY_ENTRIES
    scope.entries += (size := math.prod(map(len, indices)))
    if size > most or scope.entries > 2 * limits.ARRAY_ENTRIES:
        scope.entries -= size
        message = (
            f"'{name}' has more than {most:,} entries"
            if size > most
            else "the arrays are too large in all"
        )
        raise scope.fault("E104", target, message, "use fewer indices or levels")
    if kind == "let" and value is None:
        hint = f"write `let {name} = ...`, or declare a parameter"
        raise scope.fault("E101", target, f"the let '{name}' has no expression", hint)
    if ends and kind != "parameter":
        hint = f"to bound the states, write a line such as `region {name} <= 1`"
        if kind == "compartment":
            hint += "; to bound the initial size, write it from a parameter with a range"
        raise scope.fault("E306", ends, f"a {kind} takes no range", hint)
    if loop and loop.children[-1] is not None:
        hint = "write `if ... then ... else ...` in the value"
        raise scope.fault(
            "E101", loop, "a declaration covers every level, so takes no filter", hint
        )
    scope.declare(name, kind, indices)
    if value and is_dated(scope, value):
        scope.dated.add(name.value)


def _slot_index(scope: Scope, slot: Tree, bound: dict[Tree, Tree]) -> Index:
    if slot.data == "binding":
        return scope.index(slot.children[1])
    if slot.data == "name":
        return scope.index(bound.get(slot.children[0], slot.children[0]))
    hint = "write `S[age]` or `S[a in age]`; set single entries with a list or in a scenario"
    raise scope.fault("E401", slot, "a declaration names an index here, not a level", hint)
