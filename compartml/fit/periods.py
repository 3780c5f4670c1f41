"""Checks that each count in the data covers the period that `incidence` gives it.

`incidence(flow)` is the total from the row before up to the row's time. A file can mean something
else without saying so: weekly totals in a daily table, weeks dated by their first day, or a week
that has no row. Where the other meaning is nearly certain the file is refused, and otherwise the
fit opens with a note.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.files.cells import quote
from compartml.files.observed import Observed
from compartml.files.time_names import opens_a_period
from compartml.fit.likelihood import ObservedSeries
from compartml.fit.observed_model import measured_flows

# Gaps within this ratio are even, as the lengths of months are.
_EVEN = 1.2
# Values that are at least this many rows apart are totals, and not a sample of single rows.
_ROWS_IN_A_TOTAL = 7
# A pattern needs this many values.
_FEWEST = 3
# Empty cells are regular if more than this share of them come at the usual distance.
_REGULAR_SHARE = 0.7

# For a file whose values may be totals over several rows. An error and a note both offer it.
REMEDY_FOR_TOTALS = (
    "if each value is the total since the value before, keep only the rows that have one, and "
    "add up the other counts to match; or write running totals and observe cumulative(flow)"
)


@dataclass(frozen=True)
class NamedPeriods:
    """The rows are dated by month or by year, and each is read as its first day."""

    first_cell: str
    period: str


@dataclass(frozen=True)
class EmptyCells:
    """A series has regular or frequent empty cells, so a value may cover those before it too."""

    label: str
    are_regular: bool
    # The number of the first row that follows one.
    row: int


@dataclass(frozen=True)
class UnevenRows:
    # The times on both sides of each gap that is a whole number of periods, if all are.
    gaps: list[tuple[str, str]]


PeriodDoubt = NamedPeriods | EmptyCells | UnevenRows


def period_doubts(all_series: Sequence[ObservedSeries], data: Observed) -> Iterator[PeriodDoubt]:
    """Raises InputError where the counts plainly cover other periods."""
    if any(measured_flows([each.observation]) for each in all_series):
        yield from _on_dating(data, all_series)
    counts = [each for each in all_series if measured_flows([each.observation], "incidence")]
    for series in counts:
        yield from _on_empty_cells(series, data)
    if counts:
        yield from _on_absent_rows(data, counts)


def _on_dating(data: Observed, all_series: Sequence[ObservedSeries]) -> Iterator[PeriodDoubt]:
    name, first = data.time_name, data.time_cells[0]
    if opens_a_period(name) and len(data.times) > 1:
        raise data.grid.error(
            all_series[0].column.rows[0],
            f"column {quote(name)} dates each row by the start of its period, but a count of a "
            "flow runs up to the row's time, so every count would come one period too early",
            "give each row the time at which its period ends, which is the start of the next, "
            'in a column called "date" or "time"; if the file has one, name it with time="..."',
        )
    if data.named_period:
        yield NamedPeriods(first, data.named_period)


def _on_empty_cells(series: ObservedSeries, data: Observed) -> Iterator[PeriodDoubt]:
    at, label = series.column.at, series.label
    strides = np.diff(at)
    # The rows of values that follow an empty cell.
    after = np.flatnonzero(strides > 1) + 1
    if len(after) < _FEWEST - 1:
        return
    distances = np.diff(at[after])
    is_regular = (
        len(distances) > 1 and (distances < _EVEN * np.median(distances)).mean() > _REGULAR_SHARE
    )
    is_regular = is_regular and distances.min() * _EVEN > np.median(distances)
    if not is_regular and len(after) < len(strides) / 2:
        return
    row = series.column.rows[after[0]]
    if strides.min() >= _ROWS_IN_A_TOTAL and _are_even(np.diff(data.times)):
        raise data.grid.error(
            row,
            f"{quote(label)} has a value only every {np.median(strides):.0f} rows, as weekly or "
            "monthly totals do, but incidence covers just the time since the row before, even if "
            "that row is empty",
            f"{REMEDY_FOR_TOTALS}; if each value is the count of its own row alone, delete the "
            "empty rows but the one before each value, or observe the flow's rate",
        )
    yield EmptyCells(label, bool(is_regular), row.number)


def _on_absent_rows(data: Observed, counts: Sequence[ObservedSeries]) -> Iterator[PeriodDoubt]:
    gaps = np.diff(data.times)
    # Only a gap that ends in a value matters. The first row's interval is as long as the second's.
    filled = np.unique(np.concatenate([series.column.at for series in counts]))
    ends = np.unique(np.maximum(filled, 1))
    if not len(gaps) or _are_even(gaps[ends - 1]):
        return
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    periods = gaps[ends - 1] / usual
    is_whole = np.abs(periods - np.maximum(periods.round(), 1)) < _EVEN - 1
    if not is_whole.all():
        yield UnevenRows([])
        return
    long = ends[periods > _EVEN]
    yield UnevenRows([(data.time_cells[at - 1], data.time_cells[at]) for at in long])


def _are_even(gaps: np.ndarray) -> bool:
    return bool(gaps.max() <= _EVEN * gaps.min())
