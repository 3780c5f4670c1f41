"""The outcomes of runs for all points at once, as ensembles; NaN where a point is in doubt.

A final value, a value at a time and the peak of an incidence are read straight off an ensemble's
output times. Any other peak can lie between those, and is located on a finer grid by
grid_peaks.py.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis import Points
from compartml.explore.axes import Axis
from compartml.explore.ensemble import Job
from compartml.explore.grid_peaks import peaks_on_grid
from compartml.explore.progress import Ticker
from compartml.explore.remarks import Remark, StillRising, remarks_on_run
from compartml.explore.wanted import WantedOutcome, single_series, times_for_value
from compartml.explore.workers import Pool
from compartml.model.spec import Spec
from compartml.native.choice import is_native, pays_for
from compartml.solve.concerns import Concern
from compartml.solve.peaks import peak, peak_grid
from compartml.solve.policy import DEFAULT_RTOL
from compartml.solve.reader import is_tied_to_grid

# Fewer points are quicker to run one by one than to set up as an ensemble.
_FEWEST_MEMBERS = 16


def outcomes_of_runs(
    spec: Spec,
    axes: Sequence[Axis],
    points: Points,
    wanted: Mapping[str, WantedOutcome],
    times: np.ndarray,
    remarks: dict[int, list[Remark]],
    pool: Pool,
    ticker: Ticker,
) -> dict[str, np.ndarray]:
    """What there is to say of a point is added to `remarks`."""
    count, definition = len(points), points.values.definition
    found = {text: np.full(count, np.nan) for text in wanted}
    if not wanted or count < _FEWEST_MEMBERS:
        return found
    native, table = (
        is_native("auto", definition, pays_for(definition, count)),
        np.array(points.rows),
    )
    by_grid: dict[tuple[float, ...], dict[str, WantedOutcome]] = defaultdict(dict)
    for text, outcome in wanted.items():
        by_grid[tuple(_grid_for(outcome, times))][text] = outcome
    for number, (grid, asked) in enumerate(by_grid.items()):
        if len(grid) < 2:
            continue  # A value at t = 0 needs no run.
        outputs = list(dict.fromkeys(outcome.output for outcome in asked.values()))
        for_peaks = grid == tuple(peak_grid(times[-1]))
        settings = (DEFAULT_RTOL, None), native, for_peaks
        job = Job(spec, definition, axes, np.array(grid), outputs, *settings)
        for shape in job.shapes.values():
            single_series(shape)
        for members, values, concerns in pool.map(_OutcomeReader(job, asked), job.calls(table)):
            for text in asked:
                found[text][members] = values[text]
            for member, each in concerns.items():
                remarks.setdefault(member, []).extend(remarks_on_run(each))
            # The ensembles count as the first half of the work.
            ticker.reach((number * count + members.stop) // (2 * len(by_grid)))
    for text, outcome in wanted.items():
        if outcome.kind == "peak_time":
            for point in np.flatnonzero(found[text] == times[-1]).tolist():
                remarks.setdefault(point, []).append(StillRising(outcome.output))
    return found


def _grid_for(outcome: WantedOutcome, times: np.ndarray) -> np.ndarray:
    if outcome.kind == "value":
        return times_for_value(outcome, times)
    if outcome.kind == "final":
        # The last two times, since a final incidence covers the interval between them.
        return np.union1d(0.0, times[-2:])
    return times if is_tied_to_grid(outcome.output) else peak_grid(times[-1])


@dataclass(frozen=True)
class _OutcomeReader:
    """Runs a batch and keeps only its outcomes, so that a worker has little to send back."""

    job: Job
    asked: Mapping[str, WantedOutcome]

    def __call__(
        self, first: int, table: np.ndarray, lanes: int
    ) -> tuple[slice, dict[str, np.ndarray], dict[int, list[Concern]]]:
        batch, times = self.job(first, table, lanes), self.job.times
        found, peaks = {}, {}
        for text, (kind, name, _) in self.asked.items():
            series = batch.outputs[name]
            if kind in ("final", "value"):
                values = series[:, -1].copy()
            else:
                if name not in peaks and is_tied_to_grid(name):
                    peaks[name] = np.transpose([peak(times, row, refine=False) for row in series])
                elif name not in peaks:
                    peaks[name] = peaks_on_grid(times, series, batch.stops.get(name))
                values = peaks[name][int(kind == "peak_time")].copy()
            found[text] = values
        return slice(first, first + batch.count), found, batch.concerns
