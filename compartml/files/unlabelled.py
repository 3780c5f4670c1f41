"""Vectors and matrices that lack labels on one side or on both.

On a side with no labels, values are taken in the order of the levels. That would hide a misspelt
label, so most of this module refuses tables whose text or headings look like labels that failed
to match.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartml.files.cells import Grid, Row, quote
from compartml.files.columns import DataRows
from compartml.files.entries import find_label_columns, place_rows, read_values
from compartml.files.labels import LabelledAxis, name_key
from compartml.files.numerals import is_number, not_a_number


def read_plain_vector(table: DataRows, axis: LabelledAxis, column: str | None) -> np.ndarray:
    """A row or a column of numbers, in the order of the levels."""
    grid, rows = table.grid, table.rows
    if len(rows) == 1 and axis.size > 1 and not (column and table.header):
        values = _read_row(table, axis, column)
    else:
        values = _read_column(table, axis, column)
    if len(values) != axis.size:
        raise grid.error(
            rows[0],
            f"{len(values)} values start here, but {axis.name} has {axis.size} levels",
            "give one value for each level, best with its label beside it",
        )
    return values


def _read_row(table: DataRows, axis: LabelledAxis, name: str | None) -> np.ndarray:
    """The numbers of the only row. One cell of text in front may give its name."""
    row, numeric = table.rows[0], table.columns("number", "empty")
    _refuse_header(table, axis, numeric)
    names = [name_key(row.cell(c)) for c in table.columns("text")]
    if name is not None and name_key(name) not in names:
        table.find(name)  # Raises, since there is no header.
    for other in table.columns("text", "date"):
        if other != min(table.kinds):
            raise not_a_number(table.grid, row, other)
    return read_values(table.grid, [row], numeric)[0]


def _read_column(table: DataRows, axis: LabelledAxis, name: str | None) -> np.ndarray:
    """The numbers of the column with this name, or of the only one with numbers."""
    grid, rows, numeric = table.grid, table.rows, table.columns("number", "empty")
    if len(table.kinds) > 1:
        refuse_text_labels(table, [axis], [c for c in table.kinds if table.name(c) != name])
    if name is None and len(numeric) > 1:
        if len(numeric) == axis.size != len(rows):
            _refuse_header(table, axis, numeric)
        if table.header is None:
            raise axis.unknown(grid, _first_unknown(rows, numeric[0], axis), numeric[0])
    chosen = table.value_column(name, ())
    if others := [other for other in table.columns("number") if other != chosen]:
        grid.warn(
            f"no column holds levels of {axis.name}, so rows are taken in the order of "
            f"the levels and {table.describe(*others)} is not used"
        )
    return read_values(grid, rows, [chosen])[:, 0]


def read_plain_matrix(table: DataRows, axes: Sequence[LabelledAxis]) -> np.ndarray:
    """A matrix without a heading, whose rows may have labels."""
    grid, rows = table.grid, table.rows
    columns = list(table.kinds)
    first, second = axes
    has_the_shape = len(rows) == first.size and len(columns) == second.size
    if has_the_shape and table.kinds[columns[0]] == "number":
        _refuse_header(table, second, columns)
        _refuse_numbered_sides(table, first, columns)
        return read_values(grid, rows, columns)

    # The first column may label either index. The one with more of its levels there goes first.
    orders = [(first, second), (second, first)]
    orders.sort(key=lambda order: -sum(order[0].has(row.cell(columns[0])) for row in rows))
    for down, across in orders:
        found = find_label_columns(table, [down], columns[1:])
        if found is None:
            continue
        _refuse_header(table, across, columns[1:])
        if len(columns) - 1 == across.size:
            positions = place_rows(table, [down], found)
            refuse_reordering(grid, rows[0], down, across, positions)
            array = np.zeros((down.size, across.size))
            array[positions] = read_values(grid, rows, columns[1:])
            return array if down is first else np.ascontiguousarray(array.T)

    texts = table.columns("text", "date")
    refuse_text_labels(table, axes, texts)
    width = len(columns) - len(texts)
    _refuse_header(table, second, [column for column in columns if column not in texts])
    if (len(rows), width) == (second.size, first.size):
        hint = f"the rows must be {first.name}: transpose the file, or label its rows and columns"
    else:
        hint = "give one number for each pair of levels, best with labels on both sides"
    raise grid.error(
        rows[0],
        f"a table of {len(rows)} rows and {width} columns starts here, but "
        f"[{first.name}, {second.name}] needs {first.size} rows and {second.size} columns",
        hint,
    )


def refuse_text_labels(
    table: DataRows, axes: Sequence[LabelledAxis], columns: Sequence[int]
) -> None:
    """Text beside the numbers is a label, so position must not decide."""
    # A column that says the same in every row, such as a country, is least likely the labels.
    for column in sorted(columns, key=lambda c: len({row.cell(c) for row in table.rows}) == 1):
        if table.kinds[column] not in ("text", "date"):
            continue
        axis = max(axes, key=lambda axis: sum(axis.has(row.cell(column)) for row in table.rows))
        row = _first_unknown(table.rows, column, axis)
        if not axis.has(row.cell(column)):
            raise axis.unknown(table.grid, row, column)


def refuse_reordering(
    grid: Grid, row: Row, labelled: LabelledAxis, other: LabelledAxis, positions: list[int]
) -> None:
    """If one side of a square matrix is reordered, the bare side may or may not follow it."""
    if (
        sorted(labelled.levels) == sorted(other.levels)
        and [labelled.levels[position] for position in positions] != other.levels
    ):
        raise grid.error(
            row,
            f"only one side has labels, and they are not in the order of {other.name}, "
            "so the order of the other side is unknown",
            "label both the rows and the columns",
        )


def _first_unknown(rows: list[Row], column: int, axis: LabelledAxis) -> Row:
    return next((row for row in rows if not axis.has(row.cell(column))), rows[0])


def _refuse_header(table: DataRows, axis: LabelledAxis, columns: Sequence[int]) -> None:
    """Names above the columns of an index are labels, so position must not decide."""
    named = [column for column in columns if table.name(column)]
    if table.header is None or len(named) < min(2, len(columns)) or not named:
        return
    unknown = next((column for column in named if not axis.has(table.name(column))), None)
    if unknown is not None:
        raise axis.unknown(table.grid, table.header, unknown)
    raise table.grid.error(
        table.header,
        "the rows under these labels do not line up with them",
        "put each number under its label",
    )


def _refuse_numbered_sides(table: DataRows, axis: LabelledAxis, columns: list[int]) -> None:
    """A smaller matrix with numbers for labels has the same shape as a bare one."""
    top = [table.rows[0].cell(column) for column in columns]
    side = [row.cell(columns[0]) for row in table.rows]
    counts = ([str(i) for i in range(start, start + len(top) - 1)] for start in (0, 1))
    if len(top) > 2 and not is_number(top[0]) and top[1:] == side[1:] and top[1:] in counts:
        raise table.grid.error(
            table.rows[0],
            f"this looks like a heading for {len(top) - 1} levels, from {quote(top[1])}, "
            f"but {axis.name} has {axis.size}",
            "label both the rows and the columns with the levels of the spec",
        )
