"""Reads when an event recurs: the first time, and what follows `every`."""

from __future__ import annotations

from fractions import Fraction

from compartml.expr.tree import TIME, Expr, is_op
from compartml.model.definition import DAYS_PER_UNIT
from compartml.model.read import literals
from compartml.model.read.scope import Scope
from compartml.model.recurrence import Calendar
from compartml.syntax.nodes import Node

_MONTHS_IN = {"year": 12, "month": 1}
# Dates are defined for ten thousand years.
_MOST_MONTHS = 120_000


def first_time(scope: Scope, condition: Expr, node: Node) -> Expr:
    """The 90 of `when t = 90 every ...`."""
    if not (is_op(condition, "==") and condition.args[0] == TIME):
        hint = "write `when t = 90 every 1 year { ... }`"
        raise scope.fault("E304", node, "`every` needs a first time", hint)
    return condition.args[1]


def read_calendar(scope: Scope, first: Expr, node: Node) -> Calendar:
    count_token, unit = node.optional_token(0), node.token(1)
    if unit.removesuffix("s") not in _MONTHS_IN:
        hint = "write `calendar year` or `calendar month`; for a fixed time, as in `every 1 week`"
        raise scope.fault("E304", unit, f"'{unit}' is not a year or a month", hint)
    count = literals.number(scope, count_token) if count_token else Fraction(1)
    months = count * _MONTHS_IN[unit.removesuffix("s")]
    if months.denominator != 1 or not 1 <= months <= _MOST_MONTHS:
        message = f"the period must be a whole number of months, from 1 to {_MOST_MONTHS:,}"
        raise scope.fault("E304", node, message, "write it as in `every 6 calendar months`")
    if scope.start is None:
        hint = "add a line such as `start 2020-02-28`, which dates t = 0"
        raise scope.fault("E208", node, "a calendar needs the date of the start", hint)
    return Calendar(first, int(months), scope.start, DAYS_PER_UNIT[scope.time_unit])


def check_period(scope: Scope, first_node: Node, node: Node) -> None:
    """Refuses `every year`, and warns of years or months that drift away from a date."""
    if node.data == "name" and node.token(0) in {"calendar", *_MONTHS_IN} - scope.names.keys():
        unit = "month" if node.token(0) == "month" else "year"
        hint = f"write `every calendar {unit}` to keep a date, or `every 1 {unit}` for even spacing"
        raise scope.fault("E304", node, "this is not a whole period", hint)
    if node.data in ("duration", "number") and is_dated(scope, first_node):
        _warn_of_drift(scope, node)


def _warn_of_drift(scope: Scope, period: Node) -> None:
    """With leap years, 1 March `every 1 year` soon falls in February."""
    unit = period.token(1).value if period.data == "duration" else scope.time_unit
    unit = unit.removesuffix("s")
    months = literals.number(scope, period.token(0)) * _MONTHS_IN.get(unit, 0)
    if months.denominator != 1 or not months:
        return
    if months % 12 == 0:
        years = months // 12
        by_date = "calendar year" if years == 1 else f"{years} calendar years"
        even = f"{365 * years} days"
    else:
        by_date = "calendar month" if months == 1 else f"{months} calendar months"
        even = f"{365 * months}/12*(1 day)"
    length = "365 days" if unit == "year" else "365/12 days"
    message = f"a {unit} here is always {length}, so this event drifts away from its date"
    hint = f"write `every {by_date}` to keep the date, or `every {even}` if even spacing is meant"
    scope.findings.add("W104", scope.source.place(period), message, hint)


def is_dated(scope: Scope, node: Node) -> bool:
    """Whether an expression is written from a date, or from a name that is declared as one."""
    return any(
        part.data == "date" or (part.data in ("name", "entry") and part.token(0) in scope.dated)
        for part in node.descendants()
    )
