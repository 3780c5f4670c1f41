"""The first passes over a spec: its header, its indices, and the names it declares."""

from __future__ import annotations

import math
import re
from collections import Counter

from lark import Token

from compartml import limits
from compartml.expr.tree import Index
from compartml.model.read import literals
from compartml.model.read.assignments import slots_of, text_of
from compartml.model.read.schedule import is_dated
from compartml.model.read.scope import Scope
from compartml.syntax.nodes import Node

KINDS = {"compartments": "compartment", "parameters": "parameter", "lets": "let"}
_HEADERS = {"title": "model", "source": "source", "time_unit": "time in", "start_date": "start"}
# Levels that are all whole numbers can be computed with. Twelve digits are exact in a float.
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,11}")


def read_header(scope: Scope, statements: list[Node]) -> tuple[str, str]:
    """Sets the scope's clock, and returns the title and the source."""
    found: dict[str, Token] = {}
    for node in statements:
        if node.data not in _HEADERS:
            continue
        with scope.findings.collecting():
            if node.data in found:
                message = (
                    f"`{_HEADERS[node.data]}` is already given on line {found[node.data].line}"
                )
                raise scope.fault("E202", node, message, "keep one of the two")
            token = found[node.data] = node.token(0)
            if node.data == "time_unit":
                scope.time_unit = literals.time_unit(scope, token)
            elif node.data == "start_date":
                scope.start = literals.date(scope, token)
    return text_of(found.get("title")), text_of(found.get("source"))


def declare_index(scope: Scope, node: Node) -> None:
    """Reads `index age = child, adult` or `index patch = 1..50` into the scope."""
    name, body, description = node.token(0), node.node(1), node.optional_token(2)
    scope.broken.add(name.value)
    levels = [_level(level) for level in body.nodes]
    are_numbers = all(map(_WHOLE_NUMBER.fullmatch, levels))
    if body.data == "range":
        if not are_numbers or int(levels[0]) > int(levels[1]):
            hint = "write two whole numbers, the smaller first, as in 1..50"
            raise scope.fault("E403", body, "this is not a range of levels", hint)
        first, last = map(int, levels)
        if last - first >= limits.LEVELS:
            message = f"the index has more than {limits.LEVELS:,} levels"
            raise scope.fault("E104", body, message, "use fewer")
        levels = [str(level) for level in range(first, last + 1)]
    level, count = Counter(levels).most_common(1)[0]
    if count > 1 or "" in levels:
        message = f"the level '{level}' is listed twice" if count > 1 else "a level has no name"
        raise scope.fault("E403", body, message, "give each level its own name")
    scope.declare(name, "index")
    numbers = tuple(map(int, levels)) if are_numbers else None
    scope.indices[name.value] = Index(name.value, tuple(levels), numbers, text_of(description))


def _level(node: Node) -> str:
    sign = "-" if node.optional_token(0) else ""
    return sign + text_of(node.token(1))


def _free_description(node: Node) -> None:
    """In `in 0.. "text"` the grammar takes the description for the upper end. This moves it."""
    ends = node.part("ends")
    if ends is None or node.optional_token(-1) is not None:
        return
    high = ends.optional_node(1)
    if high is not None and high.data == "string":
        node.children[-1] = high.token(0)
        ends.children[1] = None  # type: ignore[call-overload]  # lark's types leave out None.


def declare_quantity(scope: Scope, node: Node, kind: str) -> None:
    """Enters the name and indices of a compartment, parameter or let. Its value is read later."""
    _free_description(node)
    target, value = node.node(0), node.optional_node(1)
    ends, loop = node.part("ends"), node.part("loop")
    name = target.token(0)
    scope.broken.add(name.value)
    bindings = loop.parts("binding") if loop else []
    index_of_variable = {binding.token(0): binding.token(1) for binding in bindings}
    indices = tuple(_slot_index(scope, slot, index_of_variable) for slot in slots_of(target))
    _count_entries(scope, target, kind, indices)
    if kind == "let" and value is None:
        hint = f"write `let {name} = ...`, or declare a parameter"
        raise scope.fault("E101", target, f"the let '{name}' has no expression", hint)
    if ends and kind != "parameter":
        hint = f"to bound the states, write a line such as `region {name} <= 1`"
        if kind == "compartment":
            hint += "; to bound the initial size, write it from a parameter with a range"
        raise scope.fault("E306", ends, f"a {kind} takes no range", hint)
    if (prior := node.part("prior")) and kind != "parameter":
        hint = f"write it from a parameter that has one, as in `{kind} {name} = {name}_0`"
        raise scope.fault("E309", prior, f"a {kind} takes no prior", hint)
    if loop and loop.optional_node(-1) is not None:
        hint = "write `if ... then ... else ...` in the value"
        raise scope.fault(
            "E101", loop, "a declaration covers every level, so takes no filter", hint
        )
    scope.declare(name, kind, indices)
    if value and is_dated(scope, value):
        scope.dated.add(name.value)


def _count_entries(scope: Scope, target: Node, kind: str, indices: tuple[Index, ...]) -> None:
    """Adds the size of a new array to the scope's total, unless it is too large."""
    name = target.token(0)
    if len(indices) > limits.INDICES:
        message = f"'{name}' has over {limits.INDICES} indices"
        raise scope.fault("E104", target, message, "use fewer")
    size = math.prod(map(len, indices))
    most = limits.STATES if kind == "compartment" else limits.ARRAY_ENTRIES
    hint = "use fewer indices or levels"
    if size > most:
        raise scope.fault("E104", target, f"'{name}' has more than {most:,} entries", hint)
    if scope.entries + size > limits.ENTRIES_IN_ALL:
        raise scope.fault("E104", target, "the arrays are too large in all", hint)
    scope.entries += size


def _slot_index(scope: Scope, slot: Node, index_of_variable: dict[Token, Token]) -> Index:
    if slot.data == "binding":
        return scope.index(slot.token(1))
    if slot.data == "name":
        word = slot.token(0)
        return scope.index(index_of_variable.get(word, word))
    hint = "write `S[age]` or `S[a in age]`; set single entries with a list or in a scenario"
    raise scope.fault("E401", slot, "a declaration names an index here, not a level", hint)
