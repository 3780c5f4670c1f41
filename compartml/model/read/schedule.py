"""Reads when an event recurs: the first time, and what follows `every`."""

from __future__ import annotations

from fractions import Fraction

from compartml.expr.tree import TIME, Expr, is_op
from compartml.model.definition import DAYS_PER_UNIT
from compartml.model.read import literals
from compartml.model.read.scope import Scope, Tree
from compartml.model.recurrence import Calendar

_MONTHS_IN = {"year": 12, "month": 1}
# Dates are defined for ten thousand years.
_MOST_MONTHS = 120_000


def first_time(scope: Scope, condition: Expr, node: Tree) -> Expr:
    if not (is_op(condition, "==") and condition.args[0] == TIME):
        hint = "write `when t = 90 every 1 year { ... }`"
        raise scope.fault("E304", node, "`every` needs a first time", hint)
    return condition.args[1]


def read_calendar(scope: Scope, first: Expr, node: Tree) -> Calendar:
    count_token, unit = node.children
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


def check_period(scope: Scope, first_node: Tree, node: Tree) -> None:
    """Refuses `every year`, and warns of years or months that drift away from a date."""
    if node.data == "name" and node.children[0] in {"calendar", *_MONTHS_IN} - scope.names.keys():
        unit = "month" if node.children[0] == "month" else "year"
        hint = f"write `every calendar {unit}` to keep a date, or `every 1 {unit}` for even spacing"
        raise scope.fault("E304", node, "this is not a whole period", hint)
    if node.data not in ("duration", "number") or not is_dated(scope, first_node):
        return
    unit = (node.children[1] if node.data == "duration" else scope.time_unit).removesuffix("s")
    months = literals.number(scope, node.children[0]) * _MONTHS_IN.get(unit, 0)
    if months.denominator != 1 or not months:
        return
    count, name = (months // 12, "year") if months % 12 == 0 else (months, "month")
    form = f"calendar {name}" if count == 1 else f"{count} calendar {name}s"
    length = "365 days" if unit == "year" else "365/12 days"
    even = f"{365 * count} days" if name == "year" else f"{365 * count}/12*(1 day)"
    message = f"a {unit} here is always {length}, so this event drifts away from its date"
    hint = f"write `every {form}` to keep the date, or `every {even}` if even spacing is meant"
    scope.findings.add("W104", scope.source.place(node), message, hint)


def is_dated(scope: Scope, node: Tree) -> bool:
    """Whether an expression is written from a date, or from a name that is declared as one."""
    return any(
        part.data == "date" or (part.data in ("name", "entry") and part.children[0] in scope.dated)
        for part in node.iter_subtrees()
    )
