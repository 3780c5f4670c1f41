"""Finding the time column of a table and converting it to model time."""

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

_SERIAL_ZERO = datetime(1899, 12, 30)
_CHOOSE = 'name the time column with an option such as time="{}"'


def find_time_column(table: DataRows, taken: Collection[int], has_start: bool) -> int:
    """The column of times: by the option `time`, by its dates, by its name, or as the only one."""
    grid = table.grid
    if grid.options.time is not None:
        return table.find(grid.options.time)
    free = [column for column in table.kinds if column not in taken]
    numeric = [column for column in free if table.kinds[column] == "number"]
    dated = [c for c in free if table.kinds[c] == "date"]
    dated = [c for c in dated if is_date_name(table.name(c))] or dated
    dated = dated or [c for c in numeric if is_date_name(table.name(c))]
    counted = [c for c in numeric if c not in dated and is_time_name(table.name(c))]
    plain = [c for c in counted if is_time_word(table.name(c))]
    if not dated and not plain:
        refuse_split_time(table, free)
    # A column with the right name but unreadable cells gives the most useful error.
    unreadable = [c for c in free if is_time_name(table.name(c)) or is_date_name(table.name(c))]
    found = (dated if has_start else plain) or dated or plain or counted or unreadable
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


def read_times(
    table: DataRows,
    column: int,
    taken: Collection[int],
    rows: Sequence[Row],
    start: date | None,
    unit_days: float,
) -> list[float]:
    """The model time of each row. None may be missing or repeated. `taken` hold the values."""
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
    grid, name = table.grid, table.name(column)
    compact = all(re.fullmatch(r"(1[6-9]|20)\d\d[01]\d[0-3]\d", row.cell(column)) for row in rows)
    dates = None
    if table.kinds[column] == "number" and not compact:
        numbers = table.numbers(column, rows)
        calendar = unit_in(name) == "year" or is_date_name(name)
        if is_date_name(name) and all(10_000 <= number < 80_000 for number in numbers):
            dates = [_SERIAL_ZERO + timedelta(days=number) for number in numbers]
            reading = "spreadsheet day numbers"
        elif calendar and all(1500 <= n < 2500 for n in numbers) and (start or unit_days != 365):
            dates = [_date_of_year(number) for number in numbers]
            reading = "calendar years"
        else:
            _check_for_day_numbers(table, column, rows[0], numbers, start)
            check_counted(table, column, rows, numbers, start)
            return _in_model_unit(table, column, numbers, unit_days)
        grid.warn(
            f"column {table.describe(column)} is read as {reading}: "
            f"{rows[0].cell(column)} is {dates[0].date()}"
        )
    if dates is None:
        dates = parse_dates(grid, rows, column, start.year if start else 2000)
    if start is None:
        raise grid.error(
            rows[0],
            f"{quote(rows[0].cell(column))} is a date, but the model does not say when t = 0 is",
            f"add `start YYYY-MM-DD` to the spec, such as `start {min(dates).date()}`",
        )
    origin = datetime(start.year, start.month, start.day)
    return [(moment - origin) / timedelta(days=1) / unit_days for moment in dates]


def _check_for_day_numbers(
    table: DataRows, column: int, row: Row, numbers: list[float], start: date | None
) -> None:
    """Dates that lost their format in a spreadsheet look like times far in the future."""
    serial = (start - _SERIAL_ZERO.date()).days if start else 0
    if serial < 10_000 or abs(min(numbers) - serial) > 3650:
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
    unit = unit_in(table.name(column))
    if unit is None or abs(UNIT_DAYS[unit] / unit_days - 1) < 1e-9:
        return numbers
    # Under "week ending", 7, 14, 21 are days: the name gives the spacing and not the unit.
    least_gap = min((b - a for a, b in pairwise(sorted(set(numbers)))), default=1)
    is_spacing = abs(least_gap * unit_days / UNIT_DAYS[unit] - 1) < 0.1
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
