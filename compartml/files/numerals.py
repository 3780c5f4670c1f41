"""Numbers as people write them: decimal points or commas, grouped thousands, percentages.

The cell 1,234 may be a little over one, or over a thousand. So cells are read together, with one
decimal mark. Any cell that is a number under only one mark, such as 1,5 or 1,234.5, settles it.
If no cell in the file does, the separator may; otherwise the file is refused.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

from compartml.errors import InputError
from compartml.files.cells import Grid, Row, StoredNumber, UncomputedFormula, quote

_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_MARK_NAMES = {".": "point", ",": "comma"}
_CHOOSE_MARK = 'add the option decimal="." or decimal="," to say which is the decimal mark'
# The part of a file that is searched for a number that shows the decimal mark.
_ROWS_SEARCHED, _COLUMNS_SEARCHED = 1000, 100


def _spelling(mark: str, grouping: str) -> re.Pattern[str]:
    """A number with this decimal mark. Its digits may be grouped as 1,234,567 or 12,34,567."""
    western = rf"[1-9]\d{{0,2}}(?P<gap>[{grouping} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if grouping == "," else ""
    digits = rf"(?:\d+|{western}{indian})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?(?: ?%)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or _readings(cell))


def parse_numbers(grid: Grid, cells: Sequence[tuple[Row, int]]) -> list[float]:
    """The numbers in the given rows and columns, all read with one decimal mark."""
    texts = [row.cell(column) for row, column in cells]
    mark = grid.options.decimal or _find_mark(grid, cells, texts)
    values = []
    for text, (row, column) in zip(texts, cells, strict=True):
        if (mark == "." and _PLAIN.fullmatch(text)) or isinstance(text, StoredNumber):
            value = float(text)
        else:
            value = _readings(text).get(mark, math.nan)
        if not math.isfinite(value):
            raise not_a_number(grid, row, column, mark)
        values.append(value)
    percent = next((i for i, text in enumerate(texts) if text.endswith(("%", "％"))), None)
    if percent is not None:
        grid.warn(
            f"percentages are read as fractions: {quote(texts[percent])} is {values[percent]:g}"
        )
    return values


def not_a_number(grid: Grid, row: Row, column: int, mark: str = ".") -> InputError:
    """The error for a cell that should be a finite number."""
    text = row.cell(column)
    what = f"{quote(text)} in column {column + 1}"
    if isinstance(text, UncomputedFormula):
        return grid.error(
            row,
            f"the formula {what} has no saved result",
            "open the workbook in a spreadsheet program and save it again",
        )
    readings = _readings(text)
    if readings and mark not in readings:
        return grid.error(
            row,
            f"{what} is not a number with a decimal {_MARK_NAMES[mark]}",
            "use one decimal mark throughout, and check the option decimal if it is given",
        )
    return grid.error(
        row,
        f"{what} is not a {'finite ' if readings else ''}number",
        "write the number alone, with no unit or note",
    )


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not cell.isascii():
        # NFKC would turn the footnote of "12¹" into a digit.
        if any(c.isdigit() and not c.isdecimal() for c in cell):
            return {}
        cell = unicodedata.normalize("NFKC", cell)
        cell = re.sub(r"\d", lambda digit: str(int(digit[0])), cell)
        cell = re.sub("^[−–]", "-", cell).replace("’", "'").replace("٫", ".")
    readings = {}
    for mark, spelling in _SPELLINGS.items():
        if match := spelling.fullmatch(cell):
            other_mark = "," if mark == "." else "."
            bare = cell.replace(match["gap"] or other_mark, "")
            value = float(bare.replace(mark, ".").rstrip(" %"))
            readings[mark] = value / 100 if cell.endswith("%") else value
    return readings


def _find_mark(grid: Grid, cells: Sequence[tuple[Row, int]], texts: list[str]) -> str:
    """The decimal mark of these cells, whose contents are `texts`."""
    doubtful = None
    for position, text in enumerate(texts):
        if text.isdecimal() or isinstance(text, StoredNumber):
            continue
        readings = _readings(text)
        if len(readings) == 1:
            return next(iter(readings))
        if doubtful is None and len(set(readings.values())) == 2:
            doubtful = position
    if doubtful is None:
        return "."

    # Every mark is followed by three digits, as in 1,234. The rest of the file may tell.
    text, row = texts[doubtful], cells[doubtful][0]
    marks = _marks_in_use(grid)
    if len(marks) == 1:
        return marks.pop()
    readings = _readings(text)
    doubt = f"{quote(text)} could be {readings['.']:g} or {readings[',']:g}"
    if marks or grid.separator == ";" or any("," in text for text in texts):
        raise grid.error(row, doubt, _CHOOSE_MARK)
    if grid.separator != ",":
        grid.warn(f"{doubt}, and is read as {readings['.']:g}; {_CHOOSE_MARK}", [row])
    return "."


def _marks_in_use(grid: Grid) -> set[str]:
    marks: set[str] = set()
    for row in grid.rows[:_ROWS_SEARCHED]:
        for cell in row.cells[:_COLUMNS_SEARCHED]:
            if not isinstance(cell, StoredNumber) and len(readings := _readings(cell)) == 1:
                marks.update(readings)
    # In a comma-separated file, "1,2" elsewhere is as likely a list as a number.
    return {".", ","} if grid.separator == "," and "," in marks else marks
