"""A table of named columns, found among titles, notes and totals.

    Weekly report               a title: skipped
    date,cases                  the header
    ,per week                   units: skipped with a warning
    2020-03-01,5                the first row of data
    2020-03-08,9
    Total,14                    a total: skipped with a warning

The first row of data is found first, by a label or by being like the rows further down. The header
is the best row of names above it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal

from compartml.errors import suggest
from compartml.files.cells import Grid, Row, UncomputedFormula, is_missing, listing, quote
from compartml.files.dates import is_date
from compartml.files.labels import is_total, name_key
from compartml.files.numerals import is_number, parse_numbers

Kind = Literal["number", "date", "text", "empty"]

# The kind of a column is that of most of its first cells.
_SAMPLE_CELLS = 40
# The data begin within this many rows, and a row's label stands within this many columns.
_ROWS_SEARCHED = 200
_LABEL_COLUMNS_SEARCHED = 50


def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return "empty"
    if is_number(cell) or isinstance(cell, UncomputedFormula):
        return "number"
    return "date" if is_date(cell) else "text"


def has_value(row: Row) -> bool:
    """Whether a row holds a number or a date."""
    return any(kind_of(cell) in ("number", "date") for cell in row.cells)


@dataclass(frozen=True)
class DataRows:
    """The data rows of a grid, under their header if they have one."""

    grid: Grid
    header: Row | None
    rows: list[Row]

    @cached_property
    def kinds(self) -> dict[int, Kind]:
        """What each column mostly holds, for the columns that have a name or any content."""
        kinds = _column_kinds(self.rows)
        named: dict[int, Kind] = dict.fromkeys(self.header.filled() if self.header else (), "empty")
        return dict(sorted((named | kinds).items()))

    def columns(self, *kinds: Kind) -> list[int]:
        return [column for column, kind in self.kinds.items() if kind in kinds]

    def name(self, column: int) -> str:
        return self.header.cell(column) if self.header else ""

    def describe(self, *columns: int) -> str:
        """These columns as a message names them: by heading, or else by number."""
        return listing(quote(self.name(c)) if self.name(c) else str(c + 1) for c in columns)

    def named(self, name: str) -> list[int]:
        """The columns with this name; an exact spelling wins over a loose one."""
        exact = [column for column in self.kinds if self.name(column) == name]
        return exact or [c for c in self.kinds if name_key(self.name(c)) == name_key(name)]

    def find(self, name: str) -> int:
        """The one column with this name."""
        if self.header is None:
            raise self.grid.error(
                self.rows[0],
                f"there is no header above this row, so no column is named {quote(name)}",
                "add a row of column names, or leave the name out",
            )
        found = self.named(name)
        if len(found) > 1:
            cause = f"{len(found)} columns are named {quote(name)}"
            raise self.grid.error(self.header, cause, "give them different names")
        if not found:
            names = [cell for cell in self.header.cells if cell]
            hint = suggest(name, names, f"the columns are {listing(map(quote, names))}")
            raise self.grid.error(self.header, f"no column is named {quote(name)}", hint)
        return found[0]

    def value_column(self, name: str | None, taken: Collection[int]) -> int:
        """The column with this name, or else the only one of numbers that is not `taken`."""
        if name is not None:
            return self.find(name)
        free = [column for column in self.kinds if column not in taken]
        numeric = [column for column in free if self.kinds[column] == "number"] or free
        if len(numeric) == 1:
            return numeric[0]
        if not any(self.kinds[column] == "number" for column in numeric):
            hint = "add a column of plain numbers, with no units or notes"
            raise self.grid.error(self.rows[0], "no column holds the values", hint)
        hint = "add a row of column names, and name one of them after the file name"
        if example := self.name(numeric[-1]):
            hint = f'name one after the file name, as in ("...", "{example}")'
        cause = f"several columns could hold the values: {self.describe(*numeric)}"
        raise self.grid.error(self.header or self.rows[0], cause, hint)

    def numbers(self, column: int, rows: Sequence[Row]) -> list[float]:
        return parse_numbers(self.grid, [(row, column) for row in rows])


def find_table(
    grid: Grid,
    is_name: Callable[[str], bool],
    is_label: Callable[[str], bool] = lambda cell: False,
) -> DataRows:
    """Find the header and the data. `is_name` marks column names and `is_label` data rows."""
    rows = grid.rows
    first = _first_data_row(grid, is_name, is_label)
    width = len(rows[first].filled())
    margin = min(row.filled()[0] for row in rows[first : first + _SAMPLE_CELLS])

    def is_header(row: Row) -> bool:
        # A lone cell at the left edge of a wider table is a title.
        filled = row.filled()
        if len(filled) == 1 and width > 1 and filled[0] <= margin:
            return False
        return not has_value(row) or any(map(is_name, row.cells))

    last = next((i for i in reversed(range(first)) if is_header(rows[i])), None)
    if last is None:
        # With no header, rows of values directly above are data too.
        while first and _adjoin(rows[first - 1], rows[first]) and has_value(rows[first - 1]):
            first -= 1
        report_skipped(grid, rows[:first])
        return table_below(grid, None, rows[first:], is_label)

    # Group names may stand above the header, and units below it.
    top = last
    while top and _adjoin(rows[top - 1], rows[top]) and is_header(rows[top - 1]):
        top -= 1

    def merit(at: int) -> tuple[int, int, int]:
        """The most known names win, then the most cells, then the row nearest to the data."""
        return sum(map(is_name, rows[at].cells)), len(rows[at].filled()), at

    chosen = max(range(top, last + 1), key=merit)
    report_skipped(grid, rows[:chosen])
    if chosen < last:
        grid.warn("skipped as units or notes under the header", rows[chosen + 1 : last + 1])
    return table_below(grid, rows[chosen], rows[last + 1 :], is_label)


def table_below(
    grid: Grid, header: Row | None, rows: list[Row], is_label: Callable[[str], bool]
) -> DataRows:
    """The table of `rows` without its footer, totals and repeated headers."""
    end = len(rows)
    while end and not has_value(rows[end - 1]) and not any(map(is_label, rows[end - 1].cells)):
        end -= 1
    report_skipped(grid, rows[end:])
    body: list[Row] = []
    totals: list[Row] = []
    for row in rows[:end]:
        if header and row.cells == header.cells and not has_value(row):
            continue
        lead = next(filter(None, row.cells))
        if is_total(lead) and not is_label(lead):
            totals.append(row)
        else:
            body.append(row)
    if totals:
        grid.warn("skipped as a total", totals)
    if not body:
        raise grid.error(header, "there are no rows of data", "check that the file is complete")
    if header:
        _refuse_long_rows(grid, header, body)
    return DataRows(grid, header, body)


def report_skipped(grid: Grid, rows: Sequence[Row]) -> None:
    """Warn of the titles and notes that could be data."""
    doubtful = [
        row for row in rows if has_value(row) or any(cell[:1].isdigit() for cell in row.cells)
    ]
    if doubtful:
        text = " ".join(filter(None, doubtful[0].cells))
        grid.warn(f"skipped as not part of the table ({quote(text)})", doubtful)


def _adjoin(above: Row, below: Row) -> bool:
    return above.number + 1 == below.number


def _column_kinds(rows: Sequence[Row]) -> dict[int, Kind]:
    kinds: dict[int, Kind] = {}
    # Only rows that reach a column are searched, so that one very long row stays cheap.
    reaching = list(rows)
    for column in range(max((len(row.cells) for row in rows), default=0)):
        reaching = [row for row in reaching if len(row.cells) > column]
        present = (row.cells[column] for row in reaching if not is_missing(row.cells[column]))
        counts = Counter(map(kind_of, islice(present, _SAMPLE_CELLS)))
        if counts:
            kinds[column] = max(counts, key=lambda kind: (counts[kind], kind != "text"))
        elif any(row.cells[column] for row in reaching):
            kinds[column] = "empty"
    return kinds


def _first_data_row(
    grid: Grid, is_name: Callable[[str], bool], is_label: Callable[[str], bool]
) -> int:
    """The first row with a known label, or else the first that is like most rows."""
    head = grid.rows[:_ROWS_SEARCHED]
    for position, row in enumerate(head):
        cells = row.cells[:_LABEL_COLUMNS_SEARCHED]
        labelled = any(is_label(cell) and not is_number(cell) for cell in cells)
        if labelled and (has_value(row) or not any(map(is_name, row.cells))):
            return position
    valued = [position for position, row in enumerate(head) if has_value(row)]
    if not valued:
        raise grid.error(
            grid.rows[-1],
            f"no row holds a number; this one starts with {quote(grid.rows[-1].cell(0))}",
            "write plain numbers with no units, separated by commas, semicolons or tabs",
        )
    kinds = _column_kinds([head[position] for position in valued[-_SAMPLE_CELLS:]])
    typed = [(column, kind) for column, kind in kinds.items() if kind in ("number", "date")]
    for position in valued:
        found = [(kind_of(head[position].cell(column)), kind) for column, kind in typed]
        agrees = [actual == usual for actual, usual in found if actual != "empty"]
        if agrees and all(agrees):
            return position
    return valued[-1]


def _refuse_long_rows(grid: Grid, header: Row, rows: list[Row]) -> None:
    """A separator too many shifts every later cell into the wrong column."""
    end = header.filled()[-1] + 1
    for row in rows:
        if len(row.cells) > len(header.cells) and any(row.cells[end:]):
            raise grid.error(
                row,
                f"there are {len(row.cells)} cells, but the header in row {header.number} "
                f"has {len(header.cells)}",
                "name every column, and put quotes around a cell that holds the separator, "
                'such as "1,5"',
            )
