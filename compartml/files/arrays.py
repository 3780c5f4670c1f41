"""Reading a vector, a matrix or a larger array, whatever its layout.

Three layouts are tried in turn. Each of these gives the same vector:

    wide.py         entries.py      unlabelled.py
    child,adult     child,200       200
    200,800         adult,800       800

Labels always decide where a value goes. Position decides only on a side that has no labels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from compartml.errors import InputError
from compartml.files.cells import quote
from compartml.files.columns import DataRows, find_table
from compartml.files.entries import find_label_columns, read_entries
from compartml.files.grid import read_grid
from compartml.files.labels import LabelledAxis, name_key
from compartml.files.misfits import heading_of_dates
from compartml.files.options import ReadOptions
from compartml.files.row_numbers import without_row_numbers
from compartml.files.unlabelled import read_plain_matrix, read_plain_vector, refuse_text_labels
from compartml.files.wide import find_heading, read_wide

# A guard on memory for any caller. A spec meets the lower limits.ARRAY_ENTRIES first.
_MAX_ENTRIES = 200_000_000
# The columns of a list of the entries of a matrix: two labels and a value.
_LIST_WIDTH = 3


def read_array(
    path: Path,
    axes: Sequence[tuple[str, Sequence[str]]],
    column: str | None,
    options: ReadOptions,
    warn: Callable[[str], None],
) -> np.ndarray:
    """An array of floats with one dimension for each (index name, level labels) of `axes`."""
    indices = [LabelledAxis(name, levels) for name, levels in axes]
    _check_request(path, indices, options)
    names = [axis.name for axis in indices] + ([] if column is None else [column])
    levels = [level for axis in indices for level in axis.levels]
    grid = without_row_numbers(read_grid(path, options, warn, names + levels), indices)

    def is_label(cell: str) -> bool:
        return any(axis.has(cell) for axis in indices)

    dated = heading_of_dates(grid)
    if dated and column is None and not any(map(is_label, dated.row.cells)):
        raise grid.error(
            dated.row,
            f"the columns are dates, from {quote(dated.first)}, and not levels of an index",
            "name one date after the file name; or transpose the table, and read it with series",
        )
    heading = find_heading(grid, indices)
    if heading is not None:
        headings = map(name_key, grid.rows[heading.position].cells)
        if column is None or name_key(column) not in headings:
            return read_wide(grid, heading, indices, column, is_label)

    keys = set(map(name_key, names))
    table = find_table(grid, lambda cell: name_key(cell) in keys, is_label)
    taken = [] if column is None else table.named(column)
    if column is not None and table.header is not None:
        table.find(column)  # Raises if no column has that name, or several do.
    if _may_list_entries(table, indices, column):
        label_columns = find_label_columns(table, indices, taken)
        if label_columns is not None:
            return read_entries(table, indices, label_columns, column)
    if len(indices) == 1:
        return read_plain_vector(table, indices[0], column)
    if len(indices) == 2 and column is None:
        return read_plain_matrix(table, indices)
    refuse_text_labels(table, indices, list(table.kinds))
    raise grid.error(
        table.header or table.rows[0],
        f"the table lacks a column of labels for one of {', '.join(names[: len(indices)])}",
        "write one row for each entry, with a column for each index and one for the value",
    )


def _check_request(path: Path, axes: Sequence[LabelledAxis], options: ReadOptions) -> None:
    if not axes or not all(axis.size for axis in axes):
        raise InputError(
            f"{path}: a table can only fill something that has an index",
            'give it an index, as in size[age] = table("people.csv")',
        )
    if math.prod(axis.size for axis in axes) > _MAX_ENTRIES:
        raise InputError(
            f"{path}: the array would have more than {_MAX_ENTRIES:,} entries",
            "use fewer indices or fewer levels",
        )
    for option in ("time", "dates"):
        if getattr(options, option) is not None:
            raise InputError(
                f"{path}: the option {option} applies to series, not to tables", "remove it"
            )


def _may_list_entries(table: DataRows, axes: Sequence[LabelledAxis], column: str | None) -> bool:
    """Whether to look for label columns. With numbered levels, any column may resemble one."""
    height, width = len(table.rows), len(table.kinds)
    if width <= len(axes):
        return False
    if table.header is not None or column is not None or len(axes) > 2:
        return True
    texts = len(table.columns("text"))
    if len(axes) == 1:
        is_one_row = height == 1 and axes[0].size > 1 and not texts
        return not (is_one_row and (width == axes[0].size or width > 2))
    if texts >= 2:
        return True
    return width == _LIST_WIDTH and _is_list_not_matrix(table, axes)


def _is_list_not_matrix(table: DataRows, axes: Sequence[LabelledAxis]) -> bool:
    """Three columns of numbers may be a matrix, or rows of the form from, to, value."""
    height = len(table.rows)
    rows, columns = axes[0].size, axes[1].size
    matrix_shapes = {
        (rows, columns),
        # With a column of labels, as it stands or transposed.
        (rows, columns + 1),
        (columns, rows + 1),
        # With a row of labels.
        (rows + 1, columns),
        (columns + 1, rows),
    }
    if (height, _LIST_WIDTH) not in matrix_shapes:
        return True
    if table.grid.options.missing is None or not (found := find_label_columns(table, axes)):
        return height == rows * columns
    if all(
        axis.has(row.cell(c)) for row in table.rows for axis, c in zip(axes, found, strict=True)
    ):
        raise table.grid.error(
            table.rows[0],
            "the table could be a matrix or a list of entries",
            "add a header: the levels for a matrix, or names such as from, to, value for a list",
        )
    return False
