"""Finding the time column of a table and converting it to model time.

The column may hold dates, years such as 2020, a spreadsheet's day numbers such as 43904, or plain
numbers. The first three are measured from the model's `start`. Plain numbers are model times,
unless the heading names another unit. docs/data-files.md lists the cases.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

from compartml.files.calendars import check_counted, refuse_split_time, refuse_week_labels
from compartml.files.cells import Row, is_missing, quote
from compartml.files.columns import DataRows, kind_of
from compartml.files.dates import parse_dates
from compartml.files.misfits import repeated_time
from compartml.files.time_names import (
    UNIT_DAYS,
    is_date_name,
    is_time_name,
    is_time_word,
    stated_unit,
    unit_in,
)

# A spreadsheet keeps a date as the number of days since this one.
_SERIAL_ZERO = datetime(1899, 12, 30)
# Such numbers are taken for dates from 1927 to 2118. Smaller ones are likelier to be times.
_FIRST_SERIAL, _LAST_SERIAL = 10_000, 80_000
# A time within about ten years of the start's own day number may be a date.
_NEAR_THE_START_DAYS = 3650
# The numbers that are taken for years under a heading that says so.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500
# With no `start`, two-digit years are put near this one, to suggest a start in the error.
_DEFAULT_YEAR = 2000
# Two units are the same if their lengths differ by less than this share, which is rounding.
_SAME_UNIT = 1e-9
# Rows are a month apart if their gap is within this share of one, since months differ in length.
_SAME_SPACING = 0.1
_COMPACT_DATE = re.compile(r"(1[6-9]|20)\d\d[01]\d[0-3]\d")
_CHOOSE = 'name the time column with an option such as time="{}"'


def find_time_column(table: DataRows, taken: Collection[int], has_start: bool) -> int:
    """The column of times: by the option `time`, by its dates, by its name, or as the only one."""
    grid = table.grid
    if grid.options.time is not None:
        return table.find(grid.options.time)
    free = [column for column in table.kinds if column not in taken]
    found = _likeliest_time_columns(table, free, has_start)
    if len(found) > 1:
        raise grid.error(
            table.header,
            f"several columns could hold the time: {table.describe(*found)}",
            _CHOOSE.format(table.name(found[0]) or "date"),
        )
    if not found:
        for column in free:
            if table.kinds[column] == "text" or unit_in(table.name(column)):
                refuse_week_labels(table, column)
        return _unnamed_time_column(table, free, taken)
    rivals = [c for c in free if c not in found and is_time_word(table.name(c))]
    if rivals:
        grid.warn(
            f"times come from column {table.describe(*found)} alone, not from "
            f"{table.describe(*rivals)}; {_CHOOSE.format(table.name(found[0]))}"
        )
    return found[0]


def _likeliest_time_columns(table: DataRows, free: list[int], has_start: bool) -> list[int]:
    """Those of the `free` columns that have the best claim to hold the time, if any has one."""
    numeric = [c for c in free if table.kinds[c] == "number"]
    with_dates = [c for c in free if table.kinds[c] == "date"]
    dated = [c for c in with_dates if is_date_name(table.name(c))] or with_dates
    if not dated:
        dated = [c for c in numeric if is_date_name(table.name(c))]
    counted = [c for c in numeric if c not in dated and is_time_name(table.name(c))]
    called_time = [c for c in counted if is_time_word(table.name(c))]
    if not dated and not called_time:
        refuse_split_time(table, free)
    # Dates are of use only to a model with a start.
    if called_time and not has_start:
        return called_time
    # A column with the right name but unreadable cells gives the most useful error.
    unreadable = [c for c in free if is_time_name(table.name(c)) or is_date_name(table.name(c))]
    return dated or called_time or counted or unreadable


def read_times(
    table: DataRows,
    column: int,
    taken: Collection[int],
    rows: Sequence[Row],
    start: date | None,
    unit_days: float,
) -> list[float]:
    """The model time of each row, none missing or repeated. The columns `taken` hold values."""
    grid = table.grid
    for row in rows:
        if is_missing(row.cell(column)):
            cause = f"the time in column {table.describe(column)} is missing"
            raise grid.error(row, cause, "fill it in, or delete the row")
    # In a model in seconds, 203140 may well be a time.
    if unit_days >= UNIT_DAYS["hour"] or table.kinds[column] != "number":
        refuse_week_labels(table, column)
    times = _convert(table, column, rows, start, unit_days)
    seen: dict[float, Row] = {}
    for row, time in zip(rows, times, strict=True):
        if seen.setdefault(time, row) is not row:
            if unit_in(table.name(column)) == "year":
                refuse_split_time(table, [c for c in table.kinds if c not in taken])
            raise repeated_time(table, column, taken, row, seen[time])
    return times


def _unnamed_time_column(table: DataRows, free: list[int], taken: Collection[int]) -> int:
    """In a table of two columns, the first free one. Under a heading, it must increase."""
    if len(free) + len(taken) == 2 and table.kinds[free[0]] == "number":
        column = free[0]
        if table.header is None:
            return column
        rows = [row for row in table.rows if kind_of(row.cell(column)) == "number"]
        if all(earlier < later for earlier, later in pairwise(table.numbers(column, rows))):
            unit = "" if unit_in(table.name(column)) else ", in the model's unit"
            table.grid.warn(
                f"column {table.describe(column)} is taken as the time{unit}; "
                f"to confirm it, {_CHOOSE.format(table.name(column) or 'time')}"
            )
            return column
    raise table.grid.error(
        table.header or table.rows[0],
        "no column holds dates or is named as the time",
        f'call one "time" or "date" in a header, or {_CHOOSE.format("...")}',
    )


def _convert(
    table: DataRows, column: int, rows: Sequence[Row], start: date | None, unit_days: float
) -> list[float]:
    grid = table.grid
    are_compact_dates = all(_COMPACT_DATE.fullmatch(row.cell(column)) for row in rows)
    if table.kinds[column] == "number" and not are_compact_dates:
        numbers = table.numbers(column, rows)
        # A model in years with no start takes 2020 as t = 2020.
        reads_years = start is not None or unit_days != UNIT_DAYS["year"]
        dates = _numbers_as_dates(table, column, rows[0], numbers, reads_years)
        if dates is None:
            _check_for_day_numbers(table, column, rows[0], numbers, start)
            check_counted(table, column, rows, numbers, start)
            return _in_model_unit(table, column, numbers, unit_days)
    else:
        dates = parse_dates(grid, rows, column, start.year if start else _DEFAULT_YEAR)
    if start is None:
        raise grid.error(
            rows[0],
            f"{quote(rows[0].cell(column))} is a date, but the model does not say when t = 0 is",
            f"add `start YYYY-MM-DD` to the spec, such as `start {min(dates).date()}`",
        )
    origin = datetime(start.year, start.month, start.day)
    return [(moment - origin) / timedelta(days=1) / unit_days for moment in dates]


def _numbers_as_dates(
    table: DataRows, column: int, first_row: Row, numbers: list[float], reads_years: bool
) -> list[datetime] | None:
    """The dates, with a warning, if heading and numbers both point to day numbers or years."""
    name = table.name(column)
    may_be_years = reads_years and (unit_in(name) == "year" or is_date_name(name))
    if is_date_name(name) and all(_FIRST_SERIAL <= number < _LAST_SERIAL for number in numbers):
        dates = [_SERIAL_ZERO + timedelta(days=number) for number in numbers]
        reading = "spreadsheet day numbers"
    elif may_be_years and all(_FIRST_YEAR <= number < _LAST_YEAR for number in numbers):
        dates = [_date_of_year(number) for number in numbers]
        reading = "calendar years"
    else:
        return None
    table.grid.warn(
        f"column {table.describe(column)} is read as {reading}: "
        f"{first_row.cell(column)} is {dates[0].date()}"
    )
    return dates


def _check_for_day_numbers(
    table: DataRows, column: int, row: Row, numbers: list[float], start: date | None
) -> None:
    """Dates that lost their format in a spreadsheet look like times far in the future."""
    serial = (start - _SERIAL_ZERO.date()).days if start else 0
    if serial < _FIRST_SERIAL or abs(min(numbers) - serial) > _NEAR_THE_START_DAYS:
        return
    doubt = f"{quote(row.cell(column))} could be a time or a spreadsheet's number for a date"
    if not is_time_name(table.name(column)):
        raise table.grid.error(row, doubt, 'call the column "time" or "date" in a header')
    table.grid.warn(f'{doubt}, and is read as a time; for dates, call the column "date"', [row])


def _date_of_year(year: float) -> datetime:
    first, following = datetime(int(year), 1, 1), datetime(int(year) + 1, 1, 1)
    return first + (year % 1) * (following - first)


def _in_model_unit(
    table: DataRows, column: int, numbers: list[float], unit_days: float
) -> list[float]:
    """Converts numbers under a heading such as "week" to the model's unit, with a warning."""
    unit = unit_in(table.name(column))
    if unit is None or abs(UNIT_DAYS[unit] / unit_days - 1) < _SAME_UNIT:
        return numbers
    # Under "week ending", 7, 14, 21 are days: the name gives the spacing and not the unit.
    least_gap = min((b - a for a, b in pairwise(sorted(set(numbers)))), default=1)
    is_spacing = abs(least_gap * unit_days / UNIT_DAYS[unit] - 1) < _SAME_SPACING
    if is_spacing and stated_unit(table.name(column)) is None:
        table.grid.warn(
            f"column {table.describe(column)} is read in the model's time unit; "
            f'call it "{unit}" if it counts {unit}s'
        )
        return numbers
    table.grid.warn(
        f"column {table.describe(column)} is read as {unit}s since t = 0 and converted to the "
        'model\'s time unit; call it "time" if it is in that unit already'
    )
    return [number * UNIT_DAYS[unit] / unit_days for number in numbers]
