"""Splitting CSV, TSV and similar text into rows of cells.

Each possible separator is tried on the first lines, and the one that leaves the most text in cells
that are numbers wins. So `1,5;2,5` is cut at the semicolon, into two numbers with decimal commas.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import islice

from compartml.errors import InputError
from compartml.files.cells import Row, quote, trim
from compartml.files.numerals import is_number

# A tie goes to the earlier one, since a comma also occurs inside numbers.
_SEPARATORS = ("\t", ";", "|", ",", "，")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
# The separator is chosen from the start of each of the first lines.
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 2000
# The csv module needs a separator even for one column, so it gets one that text does not hold.
_NO_SEPARATOR = "\x1f"


def split_rows(text: str, name: str, decimal: str | None) -> tuple[str | None, list[Row]]:
    """The separator (None for a single column) and the rows that are not empty."""
    lines = [line + "\n" for line in text.split("\n")]
    if declared := _SEPARATOR_LINE.match(lines[0]):
        lines[0] = "\n"
    if declared and declared[1] != '"':
        separator: str | None = declared[1]
    else:
        sample = [line.strip(" \n") for line in islice(filter(str.strip, lines), _SAMPLE_LINES)]
        separator = _find_separator(sample, decimal)
        if separator == "," and _is_one_column(sample, lines, name, decimal):
            separator = None
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]

    rows = []
    done = 0
    reader = csv.reader(lines, delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)
    try:
        for cells in reader:
            # An unclosed quote would swallow the following rows into one cell.
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], separator or _NO_SEPARATOR)
            trimmed = [trim(cell) for cell in cells]
            if any(trimmed):
                rows.append(Row(done + 1, trimmed))
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, row {done + 1}: a quotation mark is not closed, or a cell is far too long",
            'close the quotation mark or remove it; inside quotes, write it twice ("")',
        ) from None
    return separator, rows


def _check_quotes(lines: list[str], separator: str) -> None:
    """Raises csv.Error unless the quotes of a cell that spans these lines are well formed."""
    list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))


def _find_separator(sample: list[str], decimal: str | None) -> str | None:
    """The separator that leaves the most text in cells that are numbers."""
    candidates = list(_SEPARATORS)
    # Commas can only be both separators and decimal marks if the numbers are in quotes.
    if decimal == "," and not any(re.search(r'"[^"]*\d,\d+ *"', line) for line in sample):
        candidates.remove(",")
    scores = {separator: _score(sample, separator) for separator in candidates}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best]:
        return best
    # With no numbers to go by, take one that splits most lines.
    for separator in candidates:
        if 2 * sum(len(cells) > 1 for cells in _records(sample, separator)) > len(sample):
            return separator
    return " " if _is_space_separated([line.strip() for line in sample]) else None


def _is_one_column(sample: list[str], lines: list[str], name: str, decimal: str | None) -> bool:
    """Whether the commas of lines such as 1,5 are inside numbers and not between them."""
    numbers = [line for line in sample if is_number(line)]
    if any("," in line and not is_number(line) for line in sample):
        return False
    if any("," not in line for line in numbers):
        return True
    if decimal is None and len(numbers) > 1 and not is_number(sample[0]):
        row = [line.strip(" \n") for line in lines].index(numbers[0]) + 1
        raise InputError(
            f"{name}, row {row}: {quote(numbers[0])} could be one number or two, "
            "since only one name stands above it",
            'for one number, add the option decimal="," or remove the commas between '
            "thousands; for two, name both columns",
        )
    return False


def _records(sample: list[str], separator: str) -> Iterator[list[str]]:
    for line in sample:
        if separator in line:
            try:
                start = line[:_SAMPLE_CHARACTERS]
                yield next(csv.reader([start], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue


def _score(sample: list[str], separator: str) -> int:
    """How many characters, with their separators, end up in cells that are numbers."""
    score = 0
    for record in _records(sample, separator):
        cells = [cell.strip() for cell in record]
        # A tab after a comma is padding.
        padding = separator == "\t" and all(cell.endswith((",", ";")) for cell in cells[:-1])
        if len(cells) > 1 and not padding:
            score += sum(len(cell) + 1 for cell in cells if is_number(cell))
    return score


def _is_space_separated(lines: list[str]) -> bool:
    split = [line for line in lines if " " in line and any(map(is_number, line.split(" ")))]
    if len(lines) > 1 and all(map(is_number, split)):
        return False  # One column, with spaces between thousands.
    return len(split) > sum(map(is_number, lines)) or len(lines) == 1
