"""Calendar dates in their common spellings.

A column is read as a whole, because one cell may not show its order: 01/02/2020 is in January or
in February. Both orders are tried on every row. If only one gives valid dates throughout, as when
13/02/2020 is among them, that one is taken. If both do and they differ, the file is refused.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from compartml.files.cells import Grid, Row, UncomputedFormula, quote
from compartml.files.numerals import not_a_number

# English, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # June or July
}
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
_GAP = r"(?: ?[-/.年月년월] ?| )"
_YEAR_FIRST = re.compile(rf"(\d{{4}}){_GAP}(\d\d?){_GAP}(\d\d?)[.日일]?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_MONTH = re.compile(r"(\d{4})[-/年](\d\d?)月?")
_YEAR_LAST = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)\.?")
_ORDERS = ("day-first", "month-first")
_USE_ISO = "write dates as YYYY-MM-DD"
# The shortest date is 1/2/20. The longest has a weekday, a time and a zone.
_SHORTEST, _LONGEST = 6, 60


class _WrittenDate(NamedTuple):
    """The parts of a date. If `swappable`, they are day-first but could be month-first."""

    year: str
    month: str | int
    # Empty if only a month is named.
    day: str
    swappable: bool = False
    clock: timedelta = timedelta()
    zone: str = ""


def is_date(cell: str) -> bool:
    """Whether the cell looks like a date, even an impossible one. Bare numbers are not."""
    return not cell.isdecimal() and _read_cell(cell) is not None


def names_a_month(cell: str, is_under_month: bool) -> bool:
    """As 2020-03 does, or 2020-03-01 under a heading that says months."""
    date = _read_cell(cell)
    return date is not None and (not date.day or (is_under_month and int(date.day) == 1))


def parse_dates(grid: Grid, rows: Sequence[Row], column: int, near_year: int) -> list[datetime]:
    """The dates of a column. A two-digit year is put in the century nearest to `near_year`."""
    written = []
    for row in rows:
        cell = row.cell(column)
        if isinstance(cell, UncomputedFormula):
            raise not_a_number(grid, row, column)
        if (date := _read_cell(cell)) is None:
            raise grid.error(row, f"{quote(cell)} is not a date", _USE_ISO)
        written.append(date)
    if len({date.zone for date in written if date.zone}) > 1:
        grid.warn("the dates have different time zones, which are ignored")

    orders = [grid.options.dates] if grid.options.dates else _ORDERS
    readings = {
        order: [_as_datetime(date, order, near_year) for date in written] for order in orders
    }
    complete = [[d for d in dates if d] for dates in readings.values() if None not in dates]
    if not complete:
        # The order that explains more rows is the intended one.
        order = min(readings, key=lambda order: readings[order].count(None))
        position = readings[order].index(None)
        other = f" when read {order}" if written[position].swappable else ""
        raise grid.error(
            rows[position],
            f"{quote(rows[position].cell(column))} is not a valid date{other}",
            f"correct it, and keep to one order of day and month, or {_USE_ISO}",
        )
    if not grid.options.dates and _may_start_with_year(written, complete[0], near_year):
        raise grid.error(
            rows[0],
            f"{quote(rows[0].cell(column))} could start or end with the year",
            f'{_USE_ISO}; if the year is last, add dates="day-first" or dates="month-first"',
        )
    for row, one, other_way in zip(rows, complete[0], complete[-1], strict=True):
        if one != other_way:
            raise grid.error(
                row,
                f"{quote(row.cell(column))} could be day-first ({one.date()}) or month-first "
                f"({other_way.date()}), and no other row tells which",
                f'add the option dates="day-first" or dates="month-first", or {_USE_ISO}',
            )
    return complete[0]


def _read_cell(cell: str) -> _WrittenDate | None:
    if not _SHORTEST <= len(cell) <= _LONGEST:
        return None
    if not cell.isascii():
        letters = (c for c in unicodedata.normalize("NFKD", cell) if not unicodedata.combining(c))
        cell = re.sub("[‐‑‒–—−]", "-", unicodedata.normalize("NFC", "".join(letters)))
    text = " ".join(cell.lower().split())
    clock = _CLOCK.search(text)
    date = _read_day(text[: clock.start()] if clock else text)
    if date is None or clock is None:
        return date
    hours, minutes = int(clock[1]), int(clock[2])
    seconds = float((clock[3] or "0").replace(",", "."))
    am_or_pm, zone = clock[4], clock[5] or ""
    # 24:00 ends a day, and a leap second is the 60th.
    if hours > (12 if am_or_pm else 24) or minutes > 59 or seconds >= 61:
        return None
    if am_or_pm:
        hours = hours % 12 + (12 if am_or_pm == "pm" else 0)
    elapsed = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return date._replace(clock=elapsed, zone=zone)


def _read_day(text: str) -> _WrittenDate | None:
    text = _WEEKDAY.sub("", text)
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _WrittenDate(match[1], match[2], match[3])
    if match := _YEAR_LAST.fullmatch(text):
        return _WrittenDate(match[4], match[3], match[1], swappable=True)
    if (match := _YEAR_MONTH.fullmatch(text)) and 1 <= int(match[2]) <= 12:
        return _WrittenDate(match[1], match[2], "")
    words = re.findall(r"\d+|[^\d ,./-]+", _FILLER.sub(" ", text))
    numbers = [word for word in words if word.isdecimal()]
    months = [_MONTHS[word] for word in words if word in _MONTHS]
    if len(months) != 1 or len(words) != len(numbers) + 1:
        return None
    # By the digits of the numbers beside the month: Mar 2020, 2020 Mar 14, or 14 Mar 2020.
    match [len(number) for number in numbers]:
        case [4]:
            return _WrittenDate(numbers[0], months[0], "")
        case [4, 1 | 2]:
            return _WrittenDate(numbers[0], months[0], numbers[1])
        case [1 | 2, 2 | 4]:
            return _WrittenDate(numbers[1], months[0], numbers[0])
    return None


def _as_datetime(date: _WrittenDate, order: str, near_year: int) -> datetime | None:
    year, month, day = int(date.year), int(date.month), int(date.day or 1)
    if len(date.year) <= 2:
        year += 100 * round((near_year - year) / 100)
    if date.swappable and order == "month-first":
        month, day = day, month
    try:
        return datetime(year, month, day) + date.clock
    except (ValueError, OverflowError):
        return None


def _may_start_with_year(
    written: list[_WrittenDate], dates: list[datetime], near_year: int
) -> bool:
    """Whether dates such as 20-03-01 lie closer together when read as year, month, day."""
    if not all(len(date.year) == len(date.day) == 2 for date in written):
        return False
    turned = [
        _as_datetime(d._replace(year=d.day, day=d.year), "day-first", near_year) for d in written
    ]
    valid = [date for date in turned if date]
    return len(valid) == len(dates) and max(valid) - min(valid) < max(dates) - min(dates)
