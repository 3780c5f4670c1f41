"""Removes the row numbers that R and pandas write before a table that has no row names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from compartml.files.cells import Grid, Row
from compartml.files.labels import Axis


def without_row_numbers(grid: Grid, axes: Sequence[Axis]) -> Grid:
    """They count from 1 or 0, under an empty corner or none. If one is a level, they are labels."""
    header, *rows = grid.rows
    width = max((len(row.cells) for row in rows), default=0)
    # R's write.table leaves the corner out.
    names = header.cells if len(header.cells) == width - 1 else header.cells[1:]
    if len(rows) < 2 or len(names) != width - 1 or not names or not all(names):
        return grid
    if len(header.cells) == width and header.cells[0]:
        return grid
    numbers = [row.cells[0] for row in rows]
    if not _count_up(numbers) or any(axis.has(number) for axis in axes for number in numbers):
        return grid
    body = [Row(row.number, row.cells[1:]) for row in rows]
    # The columns of a matrix with no names are V1, V2 or X1, X2 in R, and 0, 1 in pandas.
    is_unnamed = _count_up([re.sub("^[VX]", "", name) for name in names])
    if is_unnamed and not any(axis.has(name) for axis in axes for name in names):
        sizes = [axis.size for axis in axes]
        fits = sizes == [len(rows), len(names)] or [*sizes, 1] == [len(rows), len(names)]
        return replace(grid, rows=body) if fits else grid
    return replace(grid, rows=[Row(header.number, names), *body])


def _count_up(cells: list[str]) -> bool:
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))
