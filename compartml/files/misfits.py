"""Tells why a table does not have one row for each time, so that a refusal gives the true cause."""

from __future__ import annotations

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from compartml.errors import InputError
from compartml.files.cells import Grid, Row, listing, quote
from compartml.files.columns import DataRows, kind_of

# A row with this many dates above numbers is a heading of times.
_FEWEST_DATES = 3
# Such a heading stands near the top, below a few titles at most.
_ROWS_SEARCHED = 20
_COUNT_THEM = "count the cases of each day or week, and write a row for each, with 0 for none"


class DatedHeading(NamedTuple):
    """A row of dates that stand above numbers, and the first of those dates."""

    row: Row
    first: str


def heading_of_dates(grid: Grid) -> DatedHeading | None:
    """The first row with dates, if they head columns of numbers."""
    for row, below in pairwise(grid.rows[:_ROWS_SEARCHED]):
        dated = [c for c in row.filled() if kind_of(row.cells[c]) == "date"]
        if dated:
            above_numbers = sum(kind_of(below.cell(c)) == "number" for c in dated)
            if above_numbers < _FEWEST_DATES:
                return None
            return DatedHeading(row, row.cells[dated[0]])
    return None


def refuse_dates_across(grid: Grid) -> None:
    if heading := heading_of_dates(grid):
        raise grid.error(
            heading.row,
            f"the dates run across this row, from {quote(heading.first)}, "
            "but they must run down a column",
            "transpose the table, so that it has a row for each date and a column for each series",
        )


def refuse_line_list(table: DataRows, wanted: str) -> None:
    """For a table that lacks the column `wanted`: says so if it seems to have a row per case."""
    headings = [table.name(c).casefold().replace("_", " ").split() for c in table.kinds]
    has_id_column = any(words and words[-1] == "id" for words in headings)
    for column in table.columns("date"):
        cells = [row.cell(column) for row in table.rows]
        dates_repeat = len(set(cells)) < len(cells)
        if has_id_column or (dates_repeat and _group_column(table, column, ()) is None):
            raise table.grid.error(
                table.header,
                f"no column is named {quote(wanted)}, and the file looks like a line list, with a "
                "row for each case; its rows are not counted",
                f"{_COUNT_THEM}; the columns are {table.describe(*table.kinds)}",
            )


def repeated_time(
    table: DataRows, column: int, taken: Collection[int], row: Row, earlier: Row
) -> InputError:
    """The error for a time that is in two rows. The columns `taken` hold the values."""
    cause = f"the time {quote(row.cell(column))} is also in row {earlier.number}"
    group = _group_column(table, column, taken)
    if group is None or row.cell(group) == earlier.cell(group):
        hint = (
            f"keep one row for each time; if each row is one case, as in a line list, {_COUNT_THEM}"
        )
        return table.grid.error(row, cause, hint)
    names = listing(map(quote, dict.fromkeys(other.cell(group) for other in table.rows)), 4)
    return table.grid.error(
        row,
        f"{cause}, as the file holds a series for each {table.describe(group)}: {names}",
        "keep the rows of one, or add them up, or give each a column of its own",
    )


def _group_column(table: DataRows, time_column: int, taken: Collection[int]) -> int | None:
    """A column, such as a place, that divides the rows into several series.

    No time comes twice in a series, and on average a series has over half of all the times.
    """
    times = {row.cell(time_column) for row in table.rows}
    for column in (*table.columns("text"), *table.columns("number")):
        if column == time_column or column in taken:
            continue
        pairs = {(row.cell(column), row.cell(time_column)) for row in table.rows}
        groups = {group for group, _ in pairs}
        if len(pairs) == len(table.rows) and 2 * len(pairs) > len(groups) * len(times):
            return column
    return None
