"""Cells, rows and grids: what a data file holds before any layout is recognised."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from compartml.errors import InputError
from compartml.files.options import ReadOptions

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "missing", "nd"}
    | {"-", "--", "–", "—", ".", "..", "...", "…", "?"}
)
_INVISIBLE = re.compile("[\x00\xad\u200b\u200e\u200f\u202a-\u202e\u2060]")
# How much of a cell, and how many row numbers, a message shows.
_LONGEST_QUOTED = 50
_ROWS_LISTED = 20


class StoredNumber(str):
    """A number cell of a workbook. Unlike in text, its point is always a decimal point."""


class UncomputedFormula(str):
    """A formula cell of a workbook that was saved without its result."""


class Row(NamedTuple):
    """Trimmed cells, and the row's number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell]


@dataclass(frozen=True)
class Grid:
    """The non-empty rows of a file, and what is needed to interpret and report on them."""

    name: str
    rows: list[Row]
    options: ReadOptions
    on_warning: Callable[[str], None]
    separator: str | None = None
    guessed_encoding: str | None = None

    def error(self, row: Row | None, cause: str, hint: str) -> InputError:
        if self.guessed_encoding and not (cause + hint).isascii():
            hint += (
                f"; the file was read as {self.guessed_encoding}, so if letters look wrong, "
                'save it as UTF-8 or add an option such as encoding="cp1251"'
            )
        where = self.name if row is None else f"{self.name}, row {row.number}"
        return InputError(f"{where}: {cause}", hint)

    def warn(self, message: str, rows: Sequence[Row] = ()) -> None:
        where = self.name
        if rows:
            noun = "row" if len(rows) == 1 else "rows"
            where += f", {noun} {listing([str(row.number) for row in rows], _ROWS_LISTED)}"
        self.on_warning(f"{where}: {message}")


def trim(cell: str) -> str:
    """A cell without padding and invisible characters."""
    return (cell if cell.isprintable() else _INVISIBLE.sub("", cell)).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def quote(cell: str) -> str:
    """A cell as a message shows it: short and on one line."""
    if len(cell) > _LONGEST_QUOTED:
        cell = cell[: _LONGEST_QUOTED - len("...")] + "..."
    return repr(str(cell))


def listing(items: Iterable[str], limit: int = 12) -> str:
    names = list(items)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
