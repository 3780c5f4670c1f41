"""Reads what gives values: declarations, the blocks of scenarios, and events."""

from __future__ import annotations

from collections.abc import Callable

from lark import Token

from compartml.errors import suggest
from compartml.expr.tree import (
    Choice,
    Expr,
    Index,
    Lookup,
    Ref,
    Var,
    all_of,
    free_variables,
    substitute,
)
from compartml.model.parts import Assignment, Event, Prior, Scenario, whole_index
from compartml.model.priors import DISTRIBUTIONS
from compartml.model.read import literals
from compartml.model.read.resolve import Resolver
from compartml.model.read.schedule import check_period, first_time, read_calendar
from compartml.model.read.scope import Scope
from compartml.model.recurrence import evenly_due
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import string_value

ASSIGNABLE = ("parameter", "compartment")


def text_of(token: Token | None) -> str:
    """A name as it is, a quoted text without its quotes, and "" for a part left out."""
    if token is None:
        return ""
    return string_value(token) if token.type == "STRING" else token.value


def slots_of(target: Node) -> list[Node]:
    """What stands between the square brackets of a target such as `c[a, child]`."""
    slots = target.part("slots")
    return slots.nodes if slots else []


def read_target(
    resolver: Resolver, target: Node, kinds: tuple[str, ...], bounds: list[Expr]
) -> Ref:
    """The left side of an assignment, whose name must be of one of these kinds.

    `S`, `S[age]` and `S[a in age]` all mean every level. Any other slot is an ordinary subscript,
    and the conditions that keep it inside its index are added to `bounds`.
    """
    name, slots = target.token(0), slots_of(target)
    indices = resolver.scope.find(name, *kinds).indices
    if not slots:
        return Ref(name.value, tuple(whole_index(index, at) for at, index in enumerate(indices)))
    subscripts = []
    for at, slot in enumerate(slots):
        if slot.data == "binding":
            resolver.bind(slot)
            subscripts.append(Node("name", [slot.token(0)], slot.meta))
        elif at < len(indices) and _names_whole_index(slot, indices[at], resolver):
            # The two slots of c[age, age] need two variables. No name in a spec holds a space.
            variable = slot.token(0).update(value=f"{slot.token(0)} {at}")
            resolver.variables[variable.value] = whole_index(indices[at], at)
            subscripts.append(Node("name", [variable], slot.meta))
        else:
            subscripts.append(slot)
    return resolver.reference(name, subscripts, kinds, bounds)


def _names_whole_index(slot: Node, index: Index, resolver: Resolver) -> bool:
    if slot.data != "name":
        return False
    word = slot.token(0)
    return word == index.name and word not in index.levels and word not in resolver.variables


def read_assignment(
    scope: Scope,
    node: Node,
    kinds: tuple[str, ...] = ASSIGNABLE,
    outer: dict[str, Var] | None = None,
    takes_marks: bool = False,
) -> Assignment:
    """Reads `target = value`, in a declaration, a scenario or an event.

    `outer` holds the index variables of the event around it. `takes_marks` allows infection(...)
    and transition(...) in the value.
    """
    target_node, value_node, loop = node.node(0), node.node(1), node.part("loop")
    resolver = Resolver(scope, outer, takes_marks=takes_marks)
    variables, conditions = resolver.loop(loop)
    target = read_target(resolver, target_node, kinds, conditions)
    for variable in variables:
        if variable not in free_variables(target):
            message = f"'{variable.name}' is not on the left, so one entry would get many values"
            hint = f"write {target.name}[{variable.name}] = ..., or a sum on the right"
            raise scope.fault("E402", loop or node, message, hint)
    axes = tuple(v for v in free_variables(target) if v not in (outer or {}).values())
    value = _value(resolver, value_node, target.name, axes)
    return Assignment(target, value, scope.source.place(node), all_of(conditions))


def read_range(scope: Scope, declaration: Node) -> tuple[Expr | None, Expr | None]:
    """The ends of `in low..high`, in the variables of `Quantity.variables`."""
    ends = declaration.part("ends")
    if ends is None:
        return None, None
    if not ends.nodes:
        raise scope.fault(
            "E306", ends, "the range has no end", "write `in 0..1`, `in 0..` or `in ..1`"
        )
    for word in ends.scan_values(lambda token: token in ("inf", "Inf", "infinity")):
        if word not in scope.names:
            hint = "leave it out, as in `in 0..`"
            raise scope.fault("E306", word, "an open end has no number", hint)
    low, high = (ends.optional_node(at) for at in (0, 1))
    read = _entry_reader(scope, declaration, ends)
    return None if low is None else read(low), None if high is None else read(high)


def read_prior(scope: Scope, declaration: Node) -> Prior | None:
    """Reads `~ normal(2, 1)`. Its arguments are in the variables of `Quantity.variables`."""
    node = declaration.part("prior")
    if node is None:
        return None
    family = node.token(0)
    if family not in DISTRIBUTIONS:
        hint = suggest(family, DISTRIBUTIONS, f"the priors are {', '.join(DISTRIBUTIONS)}")
        raise scope.fault("E309", family, f"unknown distribution '{family}'", hint)
    names = DISTRIBUTIONS[family].arguments
    if len(node.nodes) != len(names):
        message = f"{family} was given {len(node.nodes)} argument(s)"
        raise scope.fault("E309", family, message, f"write {family}({', '.join(names)})")
    errors_before = scope.findings.error_count
    arguments = tuple(map(_entry_reader(scope, declaration, node), node.nodes))
    has_errors = scope.findings.error_count > errors_before
    return None if has_errors else Prior(family.value, arguments, scope.source.place(node))


def _entry_reader(scope: Scope, declaration: Node, clause: Node) -> Callable[[Node], Expr]:
    """Reads the expressions of a clause that holds for each entry of a declared parameter."""
    resolver = Resolver(scope)
    resolver.loop(declaration.part("loop"))
    target = read_target(resolver, declaration.node(0), ASSIGNABLE, [])
    axes = free_variables(target)
    renamed: dict[Var, Expr] = {v: whole_index(v.index, target.subscripts.index(v)) for v in axes}

    def read(node: Node) -> Expr:
        expr = substitute(_value(resolver, node, target.name, axes), renamed)
        if stray := set(free_variables(expr)) - set(renamed.values()):
            message = f"'{min(v.name for v in stray)}' is not a subscript of '{target.name}'"
            raise scope.fault("E402", clause, message, "use it on the left, or sum over it")
        return expr

    return read


def _value(resolver: Resolver, node: Node, name: str, axes: tuple[Var, ...]) -> Expr:
    """An expression, or a list or table with one dimension for each of the `axes`."""
    scope = resolver.scope
    is_table = node.data == "call" and node.token(0) == "table"
    if node.data != "array" and not is_table:
        return resolver.number(node)
    if not axes:
        hint = f"give '{name}' one index for each dimension, as in {name}[age]"
        raise scope.fault("E404", node, "one number belongs here, not a list or table", hint)
    if is_table:
        return Lookup(literals.table(scope, node, tuple(v.index for v in axes)), axes)
    index = axes[0].index
    if len(node.children) != len(index):
        message = f"the list has {len(node.children)} items, but '{index.name}' has {len(index)}"
        raise scope.fault("E404", node, message, "give one item for each level, in their order")
    if len(axes) > 1 and any(item.data != "array" for item in node.nodes):
        message = f"'{name}' has {len(axes)} indices here, so each item must be a list"
        raise scope.fault("E404", node, message, "write rows, as in [[2, 3], [1, 4]]")
    return Choice(axes[0], tuple(_value(resolver, item, name, axes[1:]) for item in node.nodes))


def read_event(scope: Scope, node: Node) -> Event:
    """Reads `when condition every period for a in age { assignments }`."""
    condition_node, period_node = node.node(0), node.optional_node(1)
    loop, block = node.part("loop"), node.node(-1)
    errors_before = scope.findings.error_count
    resolver = Resolver(scope)
    variables, filters = resolver.loop(loop)
    condition = resolver.condition(condition_node)
    recurrence, calendar = None, None
    if period_node is not None:
        first = first_time(scope, condition, condition_node)
        if period_node.data == "calendar":
            calendar = read_calendar(scope, first, period_node)
            condition = calendar.due
        else:
            check_period(scope, condition_node, period_node)
            recurrence = (first, resolver.number(period_node))
            condition = evenly_due(*recurrence)
    assignments = []
    for item in block.nodes:
        with scope.findings.collecting():
            if item.data == "event":
                hint = "write it on its own, and join the conditions with `and`"
                raise scope.fault("E304", item, "an event cannot hold another", hint)
            assignment = read_assignment(scope, item, outer=resolver.variables)
            if set(variables) - set(assignment.variables):
                message = "an event with a `for` clause must use its variables on the left"
                raise scope.fault("E402", item, message, "give this assignment its own event")
            assignments.append(assignment)
    _refuse_repeats(scope, assignments)
    resolver.require_used(loop, [condition, *(a.target for a in assignments)], errors_before)
    condition = all_of([condition, *filters]) or condition
    place = scope.source.place(node)
    return Event(condition, variables, tuple(assignments), place, recurrence, calendar)


def read_scenario(scope: Scope, node: Node) -> Scenario:
    name, description, block = node.token(0), node.optional_token(1), node.node(-1)
    parent_name = None
    if parent := node.part("parent"):
        parent_name = parent.token(0)
        # The description may stand before `extends` or after it.
        description = description or parent.optional_token(1)
    assignments, events = [], []
    for item in block.nodes:
        with scope.findings.collecting():
            if item.data == "event":
                events.append(read_event(scope, item))
            else:
                assignments.append(read_assignment(scope, item))
    _refuse_repeats(scope, assignments)
    return Scenario(
        text_of(name),
        text_of(description),
        text_of(parent_name) or None,
        tuple(assignments),
        tuple(events),
        scope.source.place(parent_name or name),
    )


def _refuse_repeats(scope: Scope, assignments: list[Assignment]) -> None:
    seen = set()
    for assignment in assignments:
        key = (assignment.target, assignment.condition)
        if key in seen:
            message = f"'{assignment.target.name}' is set twice in this block"
            scope.findings.add("E202", assignment.place, message, "keep one of the two")
        seen.add(key)
