"""Strict JSON, and CSV that a spreadsheet opens safely."""

from __future__ import annotations

import csv
import datetime
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import numpy as np

# A table, as its columns by heading.
Columns: TypeAlias = "dict[str, np.ndarray | Sequence[str] | Sequence[float]]"

# The version of the JSON keys.
SCHEMA = 1
# A long table is turned into text in pieces, so that it is never in memory twice.
_ROWS_AT_ONCE = 1000


def plain(value: Any) -> Any:
    """Built-in types only, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(data: Mapping[str, Any]) -> str:
    return json.dumps({"schema": SCHEMA, **plain(data)}, indent=2, allow_nan=False) + "\n"


def date_texts(dates: Sequence[datetime.datetime]) -> list[str]:
    whole_days = all(moment.time() == datetime.time() for moment in dates)
    return [(moment.date() if whole_days else moment).isoformat() for moment in dates]


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        # A spreadsheet would run such a cell as a formula.
        return "'" + value if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def separator_for(path: Path | None) -> str:
    return "\t" if path is not None and path.suffix.lower() == ".tsv" else ","


def csv_chunks(columns: Columns, separator: str = ",", header: bool = True) -> Iterator[str]:
    """Numbers keep all their digits; one that does not exist is an empty cell."""

    def lines(rows: Iterable[Iterable[str | float]]) -> str:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, lineterminator="\n")
        writer.writerows(map(_cell, row) for row in rows)
        return text.getvalue()

    if header:
        yield lines([columns])
    length = len(next(iter(columns.values())))
    for first in range(0, length, _ROWS_AT_ONCE):
        parts = [column[first : first + _ROWS_AT_ONCE] for column in columns.values()]
        cells = [part.tolist() if hasattr(part, "tolist") else part for part in parts]
        yield lines(zip(*cells, strict=True))
