"""Reading one quantity over time."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from pathlib import Path

import numpy as np

from compartml.errors import InputError
from compartml.files.cells import is_missing
from compartml.files.columns import find_table
from compartml.files.grid import read_grid
from compartml.files.labels import name_key
from compartml.files.misfits import refuse_dates_across, refuse_line_list
from compartml.files.options import ReadOptions
from compartml.files.time_names import is_time_name
from compartml.files.times import find_time_column, read_times


def read_series(
    path: Path,
    column: str | None,
    start: datetime.date | None,
    unit_days: float,
    options: ReadOptions,
    warn: Callable[[str], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending times, in units of `unit_days` days since `start`, and the values at them."""
    if options.missing is not None:
        raise InputError(
            f"{path}: the option missing applies to tables, not to series",
            "remove it, and write 0 in the file where 0 is meant",
        )
    names = [name for name in (column, options.time) if name is not None]
    keys = set(map(name_key, names))
    grid = read_grid(path, options, warn, names)
    refuse_dates_across(grid)
    table = find_table(grid, lambda cell: name_key(cell) in keys or is_time_name(cell))

    if column is not None and not table.named(column):
        refuse_line_list(table, column)
    taken = [] if column is None else [table.find(column)]
    time_column = find_time_column(table, taken, has_start=start is not None)
    value_column = table.value_column(column, [time_column])
    described = table.describe(value_column)
    if value_column == time_column:
        cause = f"column {described} cannot hold both the times and the values"
        raise grid.error(table.header, cause, "name two different columns")

    rows = [row for row in table.rows if not is_missing(row.cell(value_column))]
    if not rows:
        raise grid.error(table.header, f"column {described} has no values", "choose another")
    values = np.array(table.numbers(value_column, rows))
    # Rows without a value still show whether the dates are day-first or month-first.
    timed = [
        row
        for row in table.rows
        if not is_missing(row.cell(value_column)) or row.cell(time_column)[:1].isdigit()
    ]
    all_times = read_times(table, time_column, [value_column], timed, start, unit_days)
    time_of = {row.number: time for row, time in zip(timed, all_times, strict=True)}
    times = np.array([time_of[row.number] for row in rows])
    if gaps := [row for row in table.rows if is_missing(row.cell(value_column))]:
        grid.warn(f"left out, with no value in column {described}", gaps)
    order = np.argsort(times)
    return times[order], values[order]
