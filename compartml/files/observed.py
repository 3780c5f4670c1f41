"""Reading the data of a fit, in which each series has its own column or its own rows.

wide                            long
t,cases_child,cases_adult       t,age,cases
1,2,3                           1,child,2
                                1,adult,3
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compartml.files.cells import Grid, Row, is_missing, listing, quote
from compartml.files.columns import DataRows, find_table
from compartml.files.dates import names_a_month
from compartml.files.labels import LabelledAxis, name_key
from compartml.files.misfits import refuse_dates_across, refuse_line_list
from compartml.files.time_names import is_date_name, is_time_name, unit_in
from compartml.files.times import find_time_column, read_times


@dataclass(frozen=True)
class Wanted:
    """What one observation needs: the levels of each series by its name, and their indices."""

    name: str
    series: dict[str, tuple[str, ...]]
    axes: Sequence[LabelledAxis]


@dataclass(frozen=True)
class Column:
    """The cells of a series that hold a number, in the order of time."""

    # Positions in the times of all rows.
    at: np.ndarray
    values: np.ndarray
    rows: list[Row]


@dataclass(frozen=True)
class Observed:
    """The series that were found, by their names. `times` are those of all rows, in order."""

    grid: Grid
    times: np.ndarray
    columns: dict[str, Column]
    # The heading of the time column, and its cell for each of `times`.
    time_name: str
    time_cells: list[str]
    # "month" or "year" if the cells name such periods, and are read as their first days.
    named_period: str | None


class _SeriesCells(NamedTuple):
    """Where the values of one series stand."""

    column: int
    rows: list[Row]


_Found = dict[str, _SeriesCells]


def read_observed(
    grid: Grid, wanted: Sequence[Wanted], start: datetime.date | None, unit_days: float
) -> Observed:
    """Finds the wanted series, with times in units of `unit_days` days since `start`.

    A row with a time but no value is kept among the times, since it ends a reporting interval.
    """
    keys = {name_key(name) for each in wanted for name in (each.name, *each.series)}
    keys.add(name_key(grid.options.time or "t"))
    refuse_dates_across(grid)
    table = find_table(grid, lambda cell: name_key(cell) in keys or is_time_name(cell))
    found: _Found = {}
    label_columns: set[int] = set()
    for each in wanted:
        found |= _wide(table, each, len(wanted) == 1) or _long(table, each, label_columns)
        if absent := [label for label in each.series if label not in found]:
            grid.warn(f"there are no data for {listing(absent)}")
    taken = {cells.column for cells in found.values()}
    time_column = find_time_column(table, taken | label_columns, has_start=start is not None)
    if time_column in taken:
        cause = f"column {table.describe(time_column)} cannot hold both the times and the values"
        raise grid.error(table.header, cause, "name two different columns")
    timed = [
        row
        for row in table.rows
        if any(map(str.isdigit, row.cell(time_column)))
        or not all(is_missing(row.cell(column)) for column in taken)
    ]
    distinct = timed
    if label_columns:
        # In the long layout a time stands once for each level.
        distinct = list({row.cell(time_column): row for row in timed}.values())
    read = read_times(table, time_column, taken, distinct, start, unit_days)
    time_of = {row.cell(time_column): time for row, time in zip(distinct, read, strict=True)}
    times = np.sort(read)

    def row_time(row: Row) -> float:
        return time_of[row.cell(time_column)]

    columns = {label: _column(table, label, found[label], row_time, times) for label in found}
    cells = sorted(time_of, key=time_of.__getitem__)
    name = table.name(time_column)
    period = _named_period(name, cells) if start else None
    return Observed(grid, times, columns, name, cells, period)


def _column(
    table: DataRows,
    label: str,
    cells: _SeriesCells,
    row_time: Callable[[Row], float],
    times: np.ndarray,
) -> Column:
    """The values of one series. It must have some, and at most one at each of the `times`."""
    filled = [row for row in cells.rows if not is_missing(row.cell(cells.column))]
    if not filled:
        cause = f"{quote(label)} has no values"
        raise table.grid.error(table.header, cause, "observe another column")
    filled.sort(key=row_time)
    at = times.searchsorted([row_time(row) for row in filled])
    repeats = np.flatnonzero(np.diff(at) == 0)
    if repeats.size:
        earlier, later = filled[repeats[0]], filled[repeats[0] + 1]
        cause = f"{label} has a value for this time in row {earlier.number} too"
        raise table.grid.error(later, cause, "keep one, or add them up")
    return Column(at, np.array(table.numbers(cells.column, filled)), filled)


def _named_period(name: str, cells: list[str]) -> str | None:
    """Whether the time column with this heading names whole years, whole months, or neither."""
    if all(re.fullmatch(r"(1[5-9]|2[0-4])\d\d", cell) for cell in cells):
        return "year" if unit_in(name) == "year" or is_date_name(name) else None
    return "month" if all(names_a_month(cell, unit_in(name) == "month") for cell in cells) else None


def _wide(table: DataRows, wanted: Wanted, is_alone: bool) -> _Found:
    """`cases[child]` is also found as `cases_child` or, if nothing else is observed, `child`."""
    found = {}
    for label, levels in wanted.series.items():
        spellings = [label, " ".join([wanted.name, *levels]), label.replace(",", ", ")]
        if is_alone and levels:
            spellings.append(" ".join(levels))
        if name := next(filter(table.named, spellings), None):
            found[label] = _SeriesCells(table.find(name), table.rows)
    return found


def _long(table: DataRows, wanted: Wanted, label_columns: set[int]) -> _Found:
    """Shares out the rows by their levels, and adds the columns of those to `label_columns`."""
    if not table.named(wanted.name):
        refuse_line_list(table, wanted.name)
    column = table.find(wanted.name)
    places: list[int] = []
    for axis in wanted.axes:
        free = [c for c in table.kinds if c != column and c not in places]
        named = [c for c in table.named(axis.name) if c in free]
        if not named:
            first_row = table.rows[0]
            named = [c for c in free if table.kinds[c] == "text" and axis.has(first_row.cell(c))]
        if not named:
            example = next(iter(wanted.series))
            hint = f"add a column named {quote(axis.name)}, or a column for each: {quote(example)}"
            raise table.grid.error(table.header, f"no column gives the {axis.name} of a row", hint)
        places.append(named[0])
    label_columns.update(places)
    label_of = {levels: label for label, levels in wanted.series.items()}
    found: _Found = {}
    for row in table.rows:
        pairs = zip(wanted.axes, places, strict=True)
        levels = tuple(axis.levels[axis.locate(table.grid, row, at)] for axis, at in pairs)
        found.setdefault(label_of[levels], _SeriesCells(column, [])).rows.append(row)
    return {label: found[label] for label in wanted.series if label in found}
