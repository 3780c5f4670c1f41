"""A DataFrame, or a mapping of columns, as the grid that a file would give."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from compartml.errors import InputError
from compartml.files.cells import Grid, Row, StoredNumber, trim
from compartml.files.options import ReadOptions


def frame_grid(frame: Any, options: ReadOptions, warn: Callable[[str], None]) -> Grid:
    """Rows are numbered from 1, below the header.

    `frame` is known by its methods, so that pandas need not be installed.
    """
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    # An index that has a name, or is more than row numbers, is a column of the data.
    has_index = hasattr(frame, "reset_index")
    if has_index and (any(frame.index.names) or frame.index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
    try:
        columns = [[trim(str(name)), *map(_cell, values)] for name, values in frame.items()]
        rows = [Row(at, list(cells)) for at, cells in enumerate(zip(*columns, strict=True))]
    except (AttributeError, TypeError, ValueError):
        rows = []
    if len(rows) < 2:
        hint = "give the path of a file, a DataFrame, or a dict with a list for each column"
        raise InputError("the data are not columns of one length", hint)
    return Grid("the data", [row for row in rows if any(row.cells)], options, warn)


def _cell(value: object) -> str:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    value = getattr(value, "start_time", value)  # A period of pandas.
    if str(value) in ("NaT", "nan", "<NA>", "None"):
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ", "seconds")
    if isinstance(value, numbers.Real):
        return StoredNumber(repr(float(value)).removesuffix(".0"))
    return trim(str(value))
