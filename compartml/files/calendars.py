"""Refuses times that look like plain numbers but are places in a calendar.

Week 1 of 2032 follows week 52 of 2031, and 203140 is a year and a week. Read as numbers they would
give a wrong order or wrong gaps. Turning them into dates needs the week system (ISO or CDC), which
a file rarely states, so the remedy is always a column of dates.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import date
from itertools import pairwise

from compartml import limits
from compartml.errors import InputError
from compartml.files.cells import Row, is_missing, quote
from compartml.files.columns import DataRows
from compartml.files.time_names import UNIT_DAYS, counts_within_a_year, unit_in

_YEAR = r"(?:19|20)\d\d"
_WEEK = r"(?:0?[1-9]|[1-4]\d|5[0-3])"
_MARK = r"(?:w|wk|week|kw|ew|se|s)\.? ?"
# 2031-W40, 2031W40-3 or KW 40.
_MARKED_WEEK = re.compile(
    rf"{_YEAR}[-/_ ,]*{_MARK}{_WEEK}(?:-?[1-7])?|{_MARK}{_WEEK}(?:[-/_ ,]+{_YEAR})?", re.IGNORECASE
)
# 2031-40, 203140 or 40/2031.
_YEAR_AND_NUMBER = re.compile(rf"{_YEAR}(?:[-/_ ]{_WEEK}|(?=\d\d$){_WEEK})|{_WEEK}[-/]{_YEAR}")
# 2031.40, which could also be a decimal year.
_DOTTED = re.compile(rf"{_YEAR}[.,]{_WEEK}")
_LAST_IN_A_YEAR = {"day": 365, "week": 52, "month": 12}
_DAYS_IN_A_LEAP_YEAR = 366
_WRITE_DATES = (
    "write one column of dates as YYYY-MM-DD, and give the spec a `start`; "
    "date a count by the end of the period that it covers"
)


def refuse_week_labels(table: DataRows, column: int) -> None:
    """Such as 2031-W40 and 203140, or 2031-10 under a heading that says weeks."""
    rows = [row for row in table.rows if not is_missing(row.cell(column))]
    cells, unit = [row.cell(column) for row in rows], unit_in(table.name(column))
    if not cells:
        return
    if all(map(_MARKED_WEEK.fullmatch, cells)):
        meaning = "names a week"
    elif unit in ("week", "month") and all(map(_DOTTED.fullmatch, cells)):
        meaning = f"is a year and a {unit}"
    elif all(map(_YEAR_AND_NUMBER.fullmatch, cells)):
        is_past_twelve = any(int(re.sub(rf"^{_YEAR}\D?|\D{_YEAR}$", "", c)) > 12 for c in cells)
        if unit == "week" or is_past_twelve:
            meaning = "is a year and a week"
        elif table.kinds[column] == "date" or unit == "hour":
            return
        else:
            meaning = "is a year and a month or a week"
    else:
        return
    cause = f"{quote(cells[0])} in column {table.describe(column)} {meaning}"
    raise table.grid.error(rows[0], f"{cause}, which is not read as a time", _WRITE_DATES)


def refuse_split_time(table: DataRows, candidates: Collection[int]) -> None:
    """For a table with no column of dates, but one of years and one of weeks, months or days."""
    years = _year_column(table)
    parts = [c for c in candidates if unit_in(table.name(c)) in _LAST_IN_A_YEAR]
    parts = [c for c in parts if table.kinds[c] in ("number", "text")]
    if years is None or not parts:
        return
    cells = [row.cell(years) for row in table.rows]
    if len(set(cells)) < len(cells):
        error = _split(table, [years, *parts])
        if len(set(cells)) == 1 and len(parts) == 1 and table.kinds[parts[0]] == "number":
            name = table.name(parts[0])
            hint = f'{error.hint}; or, if the model starts on 1 January, add time="{name}"'
            raise InputError(error.message, hint)
        raise error


def check_counted(
    table: DataRows, column: int, rows: Sequence[Row], numbers: list[float], start: date | None
) -> None:
    """Refuses days, weeks or months that are counted from New Year and not from t = 0."""
    name = table.name(column)
    unit, years = unit_in(name), _year_column(table)
    if unit not in _LAST_IN_A_YEAR or min(numbers) < 0 or max(numbers) > _DAYS_IN_A_LEAP_YEAR:
        return
    last = _LAST_IN_A_YEAR[unit]
    if years is not None and not all(row.cell(years).isdecimal() for row in rows):
        years = None
    if years is not None:
        # A count that falls as the year goes up has started again.
        ordered = sorted(zip((row.cell(years) for row in rows), numbers, strict=True))
        if any(later < earlier for (_, earlier), (_, later) in pairwise(ordered)):
            raise _split(table, [years, column])
    for at in range(1, len(numbers)):
        _refuse_restart(table, column, rows, numbers, at, last)
    is_elapsed = bool(re.search("time|since", name, re.IGNORECASE)) or max(numbers) > last + 1
    if not is_elapsed and (years is not None or counts_within_a_year(name)):
        first = numbers.index(min(numbers))
        year = None if years is None else int(rows[first].cell(years))
        _check_start(table, column, rows[first], numbers[first], unit, year, start)


def _check_start(
    table: DataRows,
    column: int,
    row: Row,
    number: float,
    unit: str,
    year: int | None,
    start: date | None,
) -> None:
    """A count from New Year is a model time only if the model starts at New Year.

    `row` holds the lowest count, `number`. `year` is its year if the table gives one.
    """
    cell = f"{quote(row.cell(column))} in column {table.describe(column)}"
    if start is None:
        if number > 1:
            table.grid.warn(f"{cell} is counted from t = 0, which is thus the start of the year")
        return
    if year is None:
        # Week 1 may begin in the December before.
        year = start.year + 1 if start.month == 12 else start.year
    days_in = (start - date(year, 1, 1)).days
    # A count from the start, such as week 1 in October, cannot be the week of that year.
    may_be_of_the_year = (number + 1) * UNIT_DAYS[unit] > days_in
    is_off = abs(days_in) > min(limits.NEW_YEAR_DAYS, UNIT_DAYS[unit])
    if is_off and (counts_within_a_year(table.name(column)) or may_be_of_the_year):
        raise table.grid.error(
            row,
            f"{cell} seems to be a {unit} of the year, but it would be counted from the "
            f"start, {start}",
            f'{_WRITE_DATES}; if it does count from the start, call the column "time ({unit}s)"',
        )


def _refuse_restart(
    table: DataRows, column: int, rows: Sequence[Row], numbers: list[float], at: int, last: int
) -> None:
    """As in 51, 52, 1, 2, or the same backwards. Rows in no order at all are let through."""
    steps = [later - earlier for earlier, later in pairwise(numbers[max(at - 2, 0) : at + 2])]
    low, high = sorted(numbers[at - 1 : at + 1])
    jump = numbers[at] - numbers[at - 1]
    # Every step beside the jump is a small one the other way.
    goes_on = sum(step * jump < 0 and abs(step) <= 2 for step in steps) == len(steps) - 1
    if low <= 2 and last - 1 <= high <= last + 1 and goes_on and len(steps) > 1:
        raise table.grid.error(
            rows[at],
            f"column {table.describe(column)} goes from {numbers[at - 1]:g} to {numbers[at]:g}, so "
            "it starts again each year and does not give the order of time",
            _WRITE_DATES,
        )


def _year_column(table: DataRows) -> int | None:
    for column in table.columns("number"):
        first_cell = table.rows[0].cell(column)
        if unit_in(table.name(column)) == "year" and re.fullmatch(_YEAR, first_cell):
            return column
    return None


def _split(table: DataRows, columns: list[int]) -> InputError:
    cause = f"the time is split over the columns {table.describe(*columns)}, which are not combined"
    return table.grid.error(table.header, cause, _WRITE_DATES)
