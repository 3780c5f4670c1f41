"""Matching what a file calls something to what the spec calls it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from compartml.errors import InputError, suggest
from compartml.files.cells import Grid, Row, UncomputedFormula, listing, quote, trim
from compartml.files.dates import is_date
from compartml.files.numerals import is_number, not_a_number

_DASH = re.compile(r" ?[-‐‑‒–—―−] ?")
# 01, 1.0 and 1,00 all mean the level 1. With exactly three zeros, 1.000 could be a thousand.
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:[.,]0{1,2}|\.0{4,})?")
# R writes the level 100000 as 1e+05.
_EXPONENT = re.compile(r"\d(?:\.\d+)?e\+?\d\d?")
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|insgesamt|итого|всего|合计|合計)"
    r"(?: ?[:(].*)?"
)


def label_key(label: str) -> str:
    """What is left of a label without case, padding, dash variants and a trailing ".0"."""
    text = " ".join(unicodedata.normalize("NFKC", trim(label)).casefold().split())
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1]
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return _DASH.sub("-", text)


def name_key(name: str) -> str:
    """As `label_key`, for column names, where "In bed" and "# in_bed" are also the same."""
    return label_key(name.replace("_", " ").removeprefix("#"))


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell.casefold()))


class LabelledAxis:
    """One index of an array, and the lookup of its levels."""

    def __init__(self, name: str, levels: Sequence[str]) -> None:
        self.name = name
        self.levels = list(levels)
        self.size = len(self.levels)
        self._by_key: dict[str, int | None] = {}
        for position, level in enumerate(self.levels):
            key = label_key(level)
            # Levels such as "a" and "A" can only be told apart by their exact spelling.
            self._by_key[key] = None if key in self._by_key else position
        self._seen: dict[str, int | None] = {level: i for i, level in enumerate(self.levels)}

    def find(self, label: str) -> int | None:
        """The position of the level that a label names."""
        if label not in self._seen:
            self._seen[label] = self._by_key.get(label_key(label))
        return self._seen[label]

    def has(self, label: str) -> bool:
        return self.find(label) is not None

    def locate(self, grid: Grid, row: Row, column: int) -> int:
        position = self.find(row.cell(column))
        if position is None:
            raise self.unknown(grid, row, column)
        return position

    def unknown(self, grid: Grid, row: Row, column: int) -> InputError:
        """The error for a cell that should name a level."""
        label = row.cell(column)
        if isinstance(label, UncomputedFormula):
            return not_a_number(grid, row, column)
        levels = f"the levels of {self.name} are {listing(map(quote, self.levels))}"
        if not label:
            cause = f"column {column + 1} has no label"
            return grid.error(row, cause, f"fill it in, and split any merged cells; {levels}")
        if is_date(label) or re.fullmatch(r"\d\d?-[A-Za-z]{3}|[A-Za-z]{3}-\d\d", label):
            hint = "a spreadsheet may have turned a range such as 5-9 into a date; "
            hint += f"format the cell as text and type it again; {levels}"
        else:
            hint = f"use the same labels in the file and the spec; {levels}"
            if not is_number(label) and (close := suggest(label, self.levels)):
                hint = f"{close} Otherwise {hint}"
        return grid.error(
            row, f"{quote(label)} in column {column + 1} is not a level of {self.name}", hint
        )
