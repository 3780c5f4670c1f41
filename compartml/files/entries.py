"""Arrays with one row for each entry, which is placed by its labels.

from,to,contacts
child,adult,3           gives c[child, adult] = 3
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from compartml.files.cells import Grid, Row, is_missing, listing, quote
from compartml.files.columns import DataRows
from compartml.files.labels import LabelledAxis, name_key
from compartml.files.numerals import parse_numbers

_ZERO_HINT = 'or add the option missing="0" if what is missing is zero'


def find_label_columns(
    table: DataRows, axes: Sequence[LabelledAxis], taken: Collection[int] = ()
) -> list[int] | None:
    """A column for each axis: by its name, else by its content, else from left to right."""
    names = [axis.name for axis in axes]
    named = {
        axis.name: [column for column in table.named(axis.name) if column not in taken]
        for axis in axes
    }
    reserved = {column for columns in named.values() for column in columns}
    free = [column for column in table.kinds if column not in taken and column not in reserved]
    # For each axis, the columns that could label it, with the number of their cells that do.
    scores: list[dict[int, int]] = []
    for axis in axes:
        score = {column: _matches(table, column, axis) for column in named[axis.name]}
        if len(score) < names.count(axis.name):
            score |= _likely_columns(table, axis, free, len(axes))
        scores.append(score)

    def rank(columns: tuple[int, ...]) -> tuple[object, ...]:
        # The smallest wins: first the most columns that are named after their index.
        # Position comes before the count of matches, so that small whole numbers in the
        # value column cannot displace a label column that has one mistake.
        matches = sum(score[column] for score, column in zip(scores, columns, strict=True))
        return -len(reserved.intersection(columns)), sorted(columns), -matches, columns

    choices = (columns for columns in product(*scores) if len(set(columns)) == len(axes))
    best = min(choices, key=rank, default=None)
    return None if best is None else list(best)


def read_entries(
    table: DataRows, axes: Sequence[LabelledAxis], label_columns: list[int], column: str | None
) -> np.ndarray:
    """An array from one row per entry."""
    grid = table.grid
    positions = place_rows(table, axes, label_columns)
    value_column = table.value_column(column, label_columns)
    if value_column in label_columns:
        cause = f"column {table.describe(value_column)} holds labels, not values"
        raise grid.error(table.header, cause, "name the column of values")
    for axis, label_column in zip(axes, label_columns, strict=True):
        if label_column in table.named(axis.name):
            continue
        if column is None and table.kinds[label_column] == "number" and value_column < label_column:
            raise grid.error(
                table.header or table.rows[0],
                f"column {table.describe(value_column)} does not hold levels of {axis.name}, and "
                f"column {table.describe(label_column)} could be labels or values",
                f'put the labels first, or call their column "{axis.name}" in a header',
            )
        spare = (c for c in table.kinds if c != value_column and c not in label_columns)
        if rivals := [c for c in spare if _matches(table, c, axis) == len(table.rows)]:
            grid.warn(
                f"levels of {axis.name} come from column {table.describe(label_column)}, not "
                f'{table.describe(*rivals)}; call the right one "{axis.name}" to be sure'
            )
    _warn_if_reversed(table, axes, label_columns)
    array = np.zeros(math.prod(axis.size for axis in axes))
    array[positions] = read_values(grid, table.rows, [value_column])[:, 0]
    return array.reshape([axis.size for axis in axes])


def place_rows(
    table: DataRows, axes: Sequence[LabelledAxis], label_columns: Sequence[int]
) -> list[int]:
    """Each row's position in the flattened array. None may be repeated or, by default, absent."""
    grid = table.grid
    shape = [axis.size for axis in axes]
    pairs = list(zip(axes, label_columns, strict=True))

    def describe(position: int) -> str:
        indices = np.unravel_index(position, shape)
        return listing(quote(axis.levels[i]) for axis, i in zip(axes, indices, strict=True))

    placed: dict[int, Row] = {}
    for row in table.rows:
        position = 0
        for axis, column in pairs:
            position = position * axis.size + axis.locate(grid, row, column)
        if placed.setdefault(position, row) is not row:
            earlier = placed[position]
            spare = [c for c in table.columns("text", "date") if c not in label_columns]
            differing = [c for c in spare if row.cell(c) != earlier.cell(c)]
            reason = f", with another {table.describe(*differing)}" if differing else ""
            raise grid.error(
                row,
                f"{describe(position)} is also in row {earlier.number}{reason}",
                "keep one row for each entry",
            )
    absent = math.prod(shape) - len(placed)
    if absent and grid.options.missing is None:
        first = next(position for position in range(math.prod(shape)) if position not in placed)
        others = f" (and {absent - 1} more are missing)" if absent > 1 else ""
        cause = f"there is no row for {describe(first)}{others}"
        raise grid.error(None, cause, f"add a row for every entry, {_ZERO_HINT}")
    return list(placed)


def read_values(grid: Grid, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
    """The numbers of a block of cells."""
    cells = [(row, column) for row in rows for column in columns]
    present = [not is_missing(row.cell(column)) for row, column in cells]
    values = np.zeros(len(cells))
    if all(present):
        values[:] = parse_numbers(grid, cells)
    elif grid.options.missing is None:
        row, column = cells[present.index(False)]
        shown = f" ({quote(row.cell(column))})" if row.cell(column) else ""
        cause = f"the value in column {column + 1} is missing{shown}"
        raise grid.error(row, cause, f"fill it in, {_ZERO_HINT}")
    else:
        kept = [cell for cell, is_present in zip(cells, present, strict=True) if is_present]
        values[np.array(present)] = parse_numbers(grid, kept)
    return values.reshape(len(rows), len(columns))


def _matches(table: DataRows, column: int, axis: LabelledAxis) -> int:
    """How many cells of a column are levels of the axis."""
    labels = Counter(row.cell(column) for row in table.rows)
    return sum(count for label, count in labels.items() if axis.has(label))


def _likely_columns(
    table: DataRows, axis: LabelledAxis, free: list[int], limit: int
) -> dict[int, int]:
    """The first columns that mostly hold levels; failing that, text columns that hold any."""
    likely, possible = {}, {}
    for column in free:
        matches = _matches(table, column, axis)
        if 2 * matches >= len(table.rows):
            likely[column] = matches
        elif matches and table.kinds[column] != "number":
            possible[column] = matches
        if len(likely) == limit:
            break
    return likely if len(likely) == limit else likely | possible


def _warn_if_reversed(
    table: DataRows, axes: Sequence[LabelledAxis], label_columns: list[int]
) -> None:
    """Headings do not change the order of the indices, so `to` before `from` is suspect."""
    if len(axes) != 2 or axes[0].name != axes[1].name:
        return
    first, second = (set(name_key(table.name(column)).split()) for column in label_columns)
    if first & {"to", "destination", "column", "col"} and second & {"from", "origin", "row"}:
        table.grid.warn(
            f"column {table.describe(label_columns[0])} gives the first index and "
            f"{table.describe(label_columns[1])} the second; swap them if the reverse is meant"
        )
