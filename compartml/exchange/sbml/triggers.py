"""Rewrites a draft's events, and the parameters that follow them, into SBML's terms.

- `when t = 30` becomes `t >= 30`. Any other equality becomes two events, one for each direction.
- `every` becomes a parameter that holds the next time, which the event moves on.
- In a spec, a parameter that is written from another follows it when an event sets that one. In
  SBML it would keep its first value, so it becomes a rule.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from compartml.exchange.sbml.draft import Draft, DraftEvent, Refusal
from compartml.expr.tree import LOGIC, ONE, TIME, ZERO, Expr, Op, Ref, add, choose, is_op
from compartml.model.definition import CLOCK


def make_portable(draft: Draft) -> None:
    draft.events = [each for event in draft.events for each in _with_inequalities(draft, event)]
    assigned = draft.assigned()
    following = {
        name: value
        for name, value in draft.parameters.items()
        if value is not None and assigned & draft.inputs([value])
    }
    for name, value in following.items():
        del draft.parameters[name]
        draft.lets[name] = _until_set(draft, name, value) if name in assigned else value


def _with_inequalities(draft: Draft, event: DraftEvent) -> Iterator[DraftEvent]:
    """Other solvers would step over the instant at which an equality holds."""
    condition = event.condition
    assert isinstance(condition, Op)
    if event.every is not None:
        while not is_op(condition, ">="):  # The first part of the condition has the first time.
            assert isinstance(condition.args[0], Op)
            condition = condition.args[0]
        _require_plain_recurrence(draft, event, condition)
        name = draft.fresh("next_time")
        draft.parameters[name] = condition.args[1]
        assignments = event.assignments | {name: add(Ref(name), event.every)}
        yield DraftEvent(Op(">=", (TIME, Ref(name))), assignments, event.description)
    elif condition.op == "==" and _varies(draft, condition):
        # Time goes on the left. It only rises, so it meets a constant from one side.
        left, right = sorted(condition.args, key=lambda side: side != TIME)
        is_clock = left == TIME and not _varies(draft, right)
        relations = [">="] if is_clock else [">=", "<="]
        for relation in relations:
            yield replace(
                event, condition=Op(relation, (left, right)), assignments=dict(event.assignments)
            )
    elif _has_equality(draft, condition):
        raise _refused(
            event, "an equality on time or a compartment that is joined to other conditions"
        )
    else:
        yield event


def _require_plain_recurrence(draft: Draft, event: DraftEvent, begun: Op) -> None:
    assert isinstance(event.condition, Op) and event.every is not None
    if event.condition.args[0] != begun or len(event.condition.args) != 2:
        raise _refused(event, "`every` with a filter that depends on values")
    if draft.assigned() & draft.inputs([begun.args[1], event.every]):
        raise _refused(event, "`every` with times that another event sets")


def _varies(draft: Draft, expr: Expr) -> bool:
    return not draft.inputs([expr]).isdisjoint({*draft.compartments, CLOCK})


def _has_equality(draft: Draft, condition: Expr) -> bool:
    if is_op(condition, *LOGIC):
        return any(_has_equality(draft, part) for part in condition.args)
    return is_op(condition, "==") and _varies(draft, condition)


def _refused(event: DraftEvent, feature: str) -> Refusal:
    message = f"SBML cannot express the event on {event.description}: {feature}"
    return Refusal(message, "write its condition with < and >, or export --to python")


def _until_set(draft: Draft, name: str, value: Expr) -> Expr:
    """A parameter that follows others until an event sets it."""
    held, is_set = draft.fresh(f"{name}_value"), draft.fresh(f"{name}_is_set")
    draft.parameters |= {held: ZERO, is_set: ZERO}
    for event in (event for event in draft.events if name in event.assignments):
        event.assignments |= {held: event.assignments.pop(name), is_set: ONE}
    return choose(Op(">", (Ref(is_set), ZERO)), Ref(held), value)


def order_matters(draft: Draft) -> bool:
    """Whether one event reads or sets what another sets."""
    return any(
        a.assignments.keys() & {*b.assignments, *draft.inputs(b.assignments.values())}
        for a, b in itertools.permutations(draft.events, 2)
    )
