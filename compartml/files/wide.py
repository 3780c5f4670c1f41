"""Arrays with the levels of one index across a heading row.

    age,child,adult         the heading, whose first cell is the corner
    child,2,3
    adult,1,4               gives c[adult, child] = 1

The index in the heading runs `across`, and the others run `down`. The hard case is a heading of
numbered levels, 1,2,3, which looks like a row of data. It counts as a heading only if the corner,
the labels below it or the size of the table show it to be one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compartml.files.cells import Grid, Row, listing, quote
from compartml.files.columns import DataRows, has_value, kind_of, report_skipped, table_below
from compartml.files.entries import find_label_columns, place_rows, read_values
from compartml.files.labels import LabelledAxis, is_total, label_key, name_key
from compartml.files.numerals import is_number
from compartml.files.unlabelled import refuse_reordering, refuse_text_labels

# A heading stands within this many rows of the top.
_ROWS_SEARCHED = 100
# This many cells below a possible heading show whether it stands above values.
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 50, 5
# Numbers under a heading with one of these words describe a row, and are skipped.
_DESCRIPTIVE_WORDS = frozenset({"year", "date", "id", "code", "reference"})


class LevelRow(NamedTuple):
    """The place in `grid.rows` of a row of levels, and the axis that they belong to."""

    position: int
    axis: int


def find_heading(grid: Grid, axes: Sequence[LabelledAxis]) -> LevelRow | None:
    """The row of levels above the numbers, if there is one."""
    for position, row in enumerate(grid.rows[:_ROWS_SEARCHED]):
        words = [c for c in row.filled() if not is_number(row.cells[c])]
        levels = [c for c in words if any(axis.has(row.cells[c]) for axis in axes)]
        numbers = [row.cells[c] for c in row.filled() if is_number(row.cells[c])]
        if not levels and not numbers:
            continue
        below = [other for other in grid.rows[position + 1 :] if has_value(other)]
        if not below:
            return None
        if levels:
            is_heading = _is_worded_heading(row, levels, numbers, below, axes)
            return LevelRow(position, _axis_across(row, axes)) if is_heading else None
        if _is_numbered_heading(grid, position, numbers, below, axes):
            return LevelRow(position, _axis_across(row, axes))
        if len(numbers) > 1:
            return None
    return None


def read_wide(
    grid: Grid,
    heading: LevelRow,
    axes: Sequence[LabelledAxis],
    column: str | None,
    is_label: Callable[[str], bool],
) -> np.ndarray:
    """An array from a heading of levels and the rows under it."""
    across = axes[heading.axis]
    down = [axis for position, axis in enumerate(axes) if position != heading.axis]
    rows = grid.rows[heading.position + 1 :]
    header = _with_corner(grid.rows[heading.position], rows, down)
    report_skipped(grid, grid.rows[: heading.position])
    if _holds_units(rows[0], is_label):
        grid.warn("skipped as units or notes under the header", rows[:1])
        rows = rows[1:]
    table = table_below(grid, header, rows, is_label)

    level_columns = _level_columns(table, header, across)
    label_columns = find_label_columns(table, down, level_columns) if down else []
    spare = [c for c in table.kinds if c not in level_columns and c not in (label_columns or ())]
    if label_columns is None:
        refuse_text_labels(table, down, spare)
    _check_spare_columns(table, header, across, level_columns, spare)
    absent = [level for i, level in enumerate(across.levels) if i not in level_columns.values()]
    if absent and grid.options.missing is None:
        raise grid.error(
            header,
            f"there is no column for {listing(map(quote, absent))}",
            'add every level, or add the option missing="0" if what is missing is zero',
        )

    size = math.prod(axis.size for axis in down)
    rows = table.rows
    if not down:
        rows, positions = [_pick_row(table, column)], [0]
    elif column is not None:
        cause = f"the columns are levels of {across.name}, and none is named {quote(column)}"
        raise grid.error(header, cause, "leave out the column name")
    elif label_columns is not None:
        positions = place_rows(table, down, label_columns)
    elif len(down) == 1 and len(rows) == size:
        refuse_reordering(grid, header, across, down[0], list(level_columns.values()))
        positions = list(range(size))
    else:
        names = " and ".join(axis.name for axis in down)
        raise grid.error(
            rows[0],
            f"the {len(rows)} rows from here on have no labels of {names}, which need {size} rows",
            f"start each row with its level of {names}",
        )
    array = np.zeros((size, across.size))
    values = read_values(grid, rows, list(level_columns))
    array[np.ix_(positions, list(level_columns.values()))] = values
    shaped = array.reshape([axis.size for axis in down] + [across.size])
    return np.ascontiguousarray(np.moveaxis(shaped, -1, heading.axis))


def _is_level(cell: str, axes: Sequence[LabelledAxis]) -> bool:
    return any(axis.has(cell) for axis in axes)


def _holds_units(row: Row, is_label: Callable[[str], bool]) -> bool:
    return (
        not has_value(row)
        and not any(map(is_label, row.cells))
        and any(kind_of(cell) == "text" for cell in row.cells)
    )


def _is_worded_heading(
    row: Row, levels: list[int], numbers: list[str], below: list[Row], axes: Sequence[LabelledAxis]
) -> bool:
    """Whether the `levels` of a row stand above values. In a label column, levels stand there."""
    sample = below[:_SAMPLE_ROWS]
    shift = len(_with_corner(row, sample, axes).cells) - len(row.cells)
    under = [other.cell(column + shift) for other in sample for column in levels[:_SAMPLE_COLUMNS]]
    values = [cell for cell in under if kind_of(cell) == "number"]
    words = [cell for cell in under if kind_of(cell) == "text" and _is_level(cell, axes)]
    if not values or words:
        return False
    if len(levels) > len(axes) or not all(_is_level(cell, axes) for cell in values):
        return True
    # The numbers below could be labels too, so this row may be one entry of a list.
    distinct = len(set(numbers)) == len(numbers)
    return distinct and all(map(axes[_axis_across(row, axes)].has, numbers))


def _is_numbered_heading(
    grid: Grid, position: int, numbers: list[str], below: list[Row], axes: Sequence[LabelledAxis]
) -> bool:
    """Whether a row such as 1, 2, 3 holds levels. It could as well be the first row of data."""
    row = grid.rows[position]
    if len(set(map(label_key, numbers))) < len(numbers):
        return False
    axis = axes[_axis_across(row, axes)]
    matches = sum(map(axis.has, numbers))
    exact = matches == len(numbers) == axis.size
    edge = below[0].filled()[0]
    if not is_number(row.cell(edge)):
        # The corner is empty or a word. Above labelled rows, a heading may hold a few mistakes.
        is_labelled = any(_is_level(other.cell(edge), axes) for other in below[:2])
        mostly_matches = len(numbers) > 1 and 2 * matches > len(numbers)
        return exact or (len(axes) > 1 and is_labelled and mostly_matches)
    # Under a row of names, it is data.
    above = grid.rows[position - 1] if position else None
    if above and len(above.filled()) >= len(numbers) and not has_value(above):
        return False
    if exact and len(axes) == 2 and len(numbers) == 3 and grid.options.missing is not None:
        return False  # It may be the first row of a sparse list.
    return exact and len(below) * axis.size == math.prod(other.size for other in axes)


def _axis_across(row: Row, axes: Sequence[LabelledAxis]) -> int:
    """The axis that fits the row best; of equals, the last that the corner does not name."""
    keys = {name_key(cell) for cell in row.cells}

    def fit(position: int) -> tuple[int, int, bool, int]:
        axis = axes[position]
        matches = len({axis.find(cell) for cell in row.cells} - {None})
        return matches, matches - axis.size, name_key(axis.name) not in keys, position

    return max(range(len(axes)), key=fit)


def _with_corner(header: Row, rows: list[Row], down: Sequence[LabelledAxis]) -> Row:
    """R's write.table leaves the corner cell out, so its heading is one cell short."""
    data = [row for row in rows if has_value(row)]
    width = len(header.cells) + 1
    if all(len(r.cells) == width and r.cells[-1] and _is_level(r.cells[0], down) for r in data):
        return Row(header.number, ["", *header.cells])
    return header


def _level_columns(table: DataRows, header: Row, across: LabelledAxis) -> dict[int, int]:
    """The position of the level that heads each column, for the columns that a level heads."""
    column_of_level: dict[int, int] = {}
    for column in header.filled():
        level = across.find(header.cells[column])
        if level in column_of_level:
            cause = f"{quote(header.cells[column])} heads two columns"
            raise table.grid.error(header, cause, "keep one column for each level")
        if level is not None:
            column_of_level[level] = column
    return {column: level for level, column in column_of_level.items()}


def _check_spare_columns(
    table: DataRows,
    header: Row,
    across: LabelledAxis,
    level_columns: dict[int, int],
    spare: list[int],
) -> None:
    """Numbers under an unknown heading are an error, unless they are plainly something else."""
    # With its digits blanked, the unknown heading "age 80" resembles the level "age 70".
    patterns = {re.sub(r"\d+", "0", label_key(level)) for level in across.levels}
    first, last = min(level_columns), max(level_columns)
    texts = [column for column in spare if table.kinds[column] == "text"]
    skipped = [column for column in spare if table.kinds[column] == "number"]
    for column in skipped:
        key = label_key(header.cell(column))
        among_notes = (column < first and any(text < first for text in texts)) or (
            column > last and any(text > last for text in texts)
        )
        like_a_level = not key or key[0].isdigit() or re.sub(r"\d+", "0", key) in patterns
        descriptive = is_total(key) or _DESCRIPTIVE_WORDS.intersection(name_key(key).split())
        if like_a_level or not (descriptive or among_notes):
            raise across.unknown(table.grid, header, column)
    if skipped:
        table.grid.warn(
            f"skipped the numbers under {table.describe(*skipped)}: not a level of {across.name}"
        )


def _pick_row(table: DataRows, name: str | None) -> Row:
    """The row of a vector. In this layout, the name of a column picks a row."""
    rows = table.rows
    if name is not None:
        rows = [row for row in rows if name_key(name) in map(name_key, row.cells)]
    if len(rows) == 1:
        return rows[0]
    names = [row.cell(c) for row in table.rows for c in table.columns("text")[:1]]
    hint = "keep only one row under the labels"
    if names:
        hint += f", or name one after the file name: {listing(map(quote, names))}"
    if not rows:
        raise table.grid.error(table.header, f"no row or column is named {quote(name or '')}", hint)
    raise table.grid.error(rows[1], f"this row and row {rows[0].number} could both be meant", hint)
