"""Finds the events that a run would pass over: those that can never fire, or begin too early.

An event fires when its condition turns true at some t >= 0. A comparison that is linear in time
changes only at its root, so it is enough to look just before and just after each root. Any other
comparison counts as able to go either way, and so does one between parameters, since such a flag
is there to be set. So an event that is reported cannot fire, but one such as `when I < 0` is
not found.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from compartml import limits
from compartml.diagnostics import Diagnostic
from compartml.expr.derivative import partial
from compartml.expr.evaluation import OPERATIONS
from compartml.expr.tree import (
    LOGIC,
    TIME,
    Expr,
    Op,
    Ref,
    is_op,
    map_children,
    sub,
)
from compartml.model.definition import CLOCK, Definition
from compartml.model.names import levels_at
from compartml.model.parts import Event
from compartml.model.values import Values, followers

# Times closer than this are one instant, as they are for the solver.
_INSTANT = 1e-11
# Each root is tried against each comparison, so a longer condition is not examined.
_MOST_COMPARISONS = 50
_FROM_THE_START = "to apply it from the start, write `when t = 0`, or change the declared values"


class _Truth(NamedTuple):
    """Whether a condition can be true, and whether it can be false, for each level of an event."""

    can_hold: np.ndarray
    can_fail: np.ndarray


def missed_events(values: Values, also_assigned: Collection[str] = ()) -> Iterator[Diagnostic]:
    """`also_assigned` are names that events outside this definition may set."""
    definition = values.definition
    assigned = {a.target.name for event in definition.events for a in event.assignments}
    changing = followers(definition, {*assigned, *also_assigned, *definition.compartments})
    for event in definition.events:
        levels = math.prod(len(variable.index) for variable in event.variables)
        if levels <= limits.STATES and (found := _missed(_Timeline(values, event, changing))):
            yield Diagnostic("W105", *found, event.place)


class _Timeline:
    """What is known beforehand of one event's condition, as time goes on."""

    def __init__(self, values: Values, event: Event, changing: set[str]) -> None:
        self.values, self.event, self.changing = values, event, changing
        self.definition = values.definition
        # The derivative and the root of each comparison that is linear in time.
        self.lines: dict[Expr, tuple[np.ndarray, np.ndarray]] = {}
        comparisons = list(_comparisons(event.condition))
        if len(comparisons) > _MOST_COMPARISONS:
            return
        for comparison in comparisons:
            gap = sub(*comparison.args)
            if self.is_fixed(gap) and self.definition.is_linear(gap, {CLOCK}):
                derivative = self.number(partial(_with_time_shown(gap, self.definition), TIME))
                if np.all(
                    np.isfinite(derivative) & (derivative != 0) & np.isfinite(self.number(gap))
                ):
                    self.lines[comparison] = derivative, -self.number(gap) / derivative

    def is_fixed(self, expr: Expr) -> bool:
        """Whether `expr` reads no compartment, and nothing that an event sets. It may read t."""
        return self.definition.inputs(expr).isdisjoint(self.changing)

    def number(self, expr: Expr) -> np.ndarray:
        return self.values.of(expr, self.event.variables)

    def truth(self, part: Expr, t: np.ndarray | None, side: int = 1) -> _Truth:
        """Just before (side -1) or after (side 1) the time t, or else at any time."""
        assert isinstance(part, Op)
        if is_op(part, *LOGIC):
            holds, fails = zip(*(self.truth(arg, t, side) for arg in part.args), strict=True)
            if part.op == "not":
                return _Truth(fails[0], holds[0])
            dual = "or" if part.op == "and" else "and"
            return _Truth(OPERATIONS[part.op](*holds), OPERATIONS[dual](*fails))
        if part in self.lines and t is not None:
            derivative, root = self.lines[part]
            # The sign of t - root. An equality holds only at its root, which counts as after it.
            at_root = 0 if part.op == "==" and side > 0 else side
            sign = np.where(np.abs(t - root) <= _INSTANT, at_root, np.sign(t - root))
            outcome = OPERATIONS[part.op](sign * derivative, 0)
        elif not self.definition.inputs(part):
            outcome = self.number(part).astype(bool)
        else:
            either = np.ones([len(variable.index) for variable in self.event.variables], bool)
            return _Truth(either, either)
        return _Truth(outcome, ~outcome)

    def can_fire(self) -> np.ndarray:
        """For each level, whether the condition can turn true at t = 0 or at a later root."""

        def turns_true(t: np.ndarray) -> np.ndarray:
            before, after = (self.truth(self.event.condition, t, side) for side in (-1, 1))
            return np.asarray(after.can_hold & (before.can_fail | after.can_fail))

        times = [np.zeros(()), *(np.maximum(root, 0) for _, root in self.lines.values())]
        return functools.reduce(np.logical_or, map(turns_true, times))


def _comparisons(condition: Expr) -> Iterator[Op]:
    assert isinstance(condition, Op)
    if condition.op in LOGIC:
        for part in condition.args:
            yield from _comparisons(part)
    else:
        yield condition


def _with_time_shown(expr: Expr, definition: Definition) -> Expr:
    """With the lets that read time written out."""
    if isinstance(expr, Ref) and definition.uses_time(expr):
        return _with_time_shown(definition.body(expr), definition)
    return map_children(expr, lambda child: _with_time_shown(child, definition))


def _missed(timeline: _Timeline) -> tuple[str, str] | None:
    """The cause and the remedy if the event, or one of its times, is passed over."""
    event, definition = timeline.event, timeline.definition
    if definition.is_constant(event.condition) and timeline.is_fixed(event.condition):
        hint = "add a time, as in `when t = 0 and ...`, or write the value with `if`"
        return "this event never fires: its condition does not change during a run", hint
    # A level that a filter leaves out is not meant to fire.
    is_meant = timeline.truth(event.condition, None).can_hold
    if not is_meant.any():
        return "this event never fires: its condition holds for no level", "check its filter"
    recurrence = event.evenly_spaced.recurrence
    first = recurrence[0] if recurrence else None
    if first is not None and timeline.is_fixed(first):
        early = is_meant & (timeline.number(first) < -_INSTANT)
        if early.any():
            at, levels = _first_of(early, event)
            since = _moment(float(timeline.number(first)[at]), definition)
            message = f"this event recurs from {since}{levels}, so its times before the start"
            hint = "begin it at its first time in the run; the declared values hold the rest"
            return f"{message} are left out", hint
    silent = is_meant & ~timeline.can_fire()
    if silent.any():
        return _why_silent(timeline, silent)
    for comparison, (_, root) in timeline.lines.items():
        early = is_meant & (root < -_INSTANT)
        if is_op(comparison, "==") and early.any():
            at, levels = _first_of(early, event)
            moment = _moment(float(root[at]), definition)
            return f"{moment} is before the start, so it is left out{levels}", _FROM_THE_START
    return None


def _why_silent(timeline: _Timeline, silent: np.ndarray) -> tuple[str, str]:
    event, definition = timeline.event, timeline.definition
    at, levels = _first_of(silent, event)
    never = f"this event never fires{levels}"
    latest = max((float(root[at]) for _, root in timeline.lines.values()), default=0.0)
    if latest < 0:
        return f"{never}: {_moment(latest, definition)} is before the start", _FROM_THE_START
    if timeline.truth(event.condition, np.zeros(())).can_hold[at]:
        return (
            f"{never}: its condition holds before the start, and never turns true",
            _FROM_THE_START,
        )
    return f"{never}: its condition holds at no time in a run", "check the times in it"


def _first_of(marked: np.ndarray, event: Event) -> tuple[tuple[int, ...], str]:
    """The first marked entry, and words such as " for a = child" that name it."""
    at = tuple(np.argwhere(marked)[0])
    return at, levels_at(event.variables, at)


def _moment(t: float, definition: Definition) -> str:
    dates = definition.dates([t])
    return f"{dates[0].date()} (t = {t:.6g})" if dates else f"t = {t:.6g}"
