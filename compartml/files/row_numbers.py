"""Removes the row numbers that R and pandas write before a table that has no row names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from compartml.files.cells import Grid, Row
from compartml.files.columns import has_value
from compartml.files.labels import LabelledAxis


def without_row_numbers(grid: Grid, axes: Sequence[LabelledAxis]) -> Grid:
    """The grid without a first column that only counts the rows, from 0 or from 1.

    That column has no heading: the corner cell is empty or left out. If any of its numbers is a
    level of an index, they are labels, and the grid is returned as it is.
    """
    first = next((at for at, row in enumerate(grid.rows) if row.cell(0) in ("0", "1")), 0)
    rows = list(takewhile(lambda row: row.cell(0).isdecimal(), grid.rows[first:]))
    if not first or len(rows) < 2:
        return grid
    header, width = grid.rows[first - 1], max(row.filled()[-1] for row in rows)
    # R's write.table leaves the corner out.
    first_name = 0 if header.cells[0] else 1
    names = header.cells[first_name : header.filled()[-1] + 1]
    if len(names) != width or not all(names):
        return grid
    titles, footer = grid.rows[: first - 1], grid.rows[first + len(rows) :]
    if any(map(has_value, footer)):
        return grid
    numbers = [row.cells[0] for row in rows]
    if not _count_up(numbers) or any(axis.has(number) for axis in axes for number in numbers):
        return grid
    body = [Row(row.number, row.cells[1 : width + 1]) for row in rows]
    # The columns of a matrix with no names are V1, V2 or X1, X2 in R, and 0, 1 in pandas.
    is_unnamed = _count_up([re.sub("^[VX]", "", name) for name in names])
    if is_unnamed and not any(axis.has(name) for axis in axes for name in names):
        sizes = [axis.size for axis in axes]
        fits = sizes == [len(rows), len(names)] or [*sizes, 1] == [len(rows), len(names)]
        return replace(grid, rows=[*titles, *body, *footer]) if fits else grid
    return replace(grid, rows=[*titles, Row(header.number, names), *body, *footer])


def _count_up(cells: list[str]) -> bool:
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))
