"""R0 or an outcome of a run, for each of many sets of values, called points.

The points are the columns of a table that has a row for each varied value. Peaks and final sizes
are first computed for all points at once, as an ensemble. Whatever that leaves open, and every R0
and endemic level, is computed point by point. An outcome that does not exist at a point is NaN
there, and a remark says why.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis import Caveat, Results
from compartml.explore.axes import Axis, given_by
from compartml.explore.ensemble import Job, batches
from compartml.explore.one_point import (
    KINDS_FROM_RUNS,
    OnePoint,
    WantedOutcome,
    read_outcome,
    single_series,
)
from compartml.explore.progress import Progress
from compartml.explore.ranges import require_in_ranges
from compartml.explore.remarks import CountedRemark, NotOver, Tally
from compartml.explore.unfinished import unfinished
from compartml.model.definition import Definition
from compartml.model.spec import Spec
from compartml.native.choice import is_native, pays_for
from compartml.solve.peaks import peak_grid, smooth_peaks
from compartml.solve.policy import DEFAULT_RTOL
from compartml.solve.reader import is_tied_to_grid
from compartml.solve.solution import require_values

# Fewer points are quicker to run one by one than to set up as an ensemble.
_FEWEST_MEMBERS = 16


@dataclass(frozen=True)
class Outcomes:
    # For each outcome as the user wrote it, its value at each point.
    values: dict[str, np.ndarray]
    points: int
    remarks: list[CountedRemark]
    not_over: list[NotOver]
    caveats: list[Caveat]


def outcomes_at(
    spec: Spec,
    base: Results,
    axes: Sequence[Axis],
    table: np.ndarray,
    outcomes: Sequence[str],
    times: np.ndarray,
    progress: Progress,
) -> Outcomes:
    """`base` is the analysis at the spec's own values, and `times` are those of each run."""
    wanted = {text: read_outcome(text) for text in outcomes}
    kinds = {outcome.kind for outcome in wanted.values()}
    definition, count = base.definition, table.shape[1]
    require_in_ranges(definition, axes, table, "point")

    def results_at(point: int) -> Results:
        return base.with_values(base.declared.changed(given_by(axes, table[:, point])).given)

    found = {text: np.full(count, math.nan) for text in wanted}
    found |= _by_ensemble(spec, definition, axes, table, wanted, times)
    tally = Tally()
    for at in progress(list(range(count))):
        still_open = [text for text in wanted if not np.isfinite(found[text][at])]
        if not still_open:
            continue
        results = results_at(at)
        # R0 may not need every parameter that lacks a value.
        if kinds != {"R0"} or (results.missing_parameters and results.r0.value is None):
            require_values(results.declared)
        point = OnePoint(spec, results, times)
        for text in still_open:
            found[text][at] = point.outcome(text, wanted[text])
        tally.add(point.remarks)
    of_runs = {wanted[text]: found[text] for text in wanted if wanted[text].kind in KINDS_FROM_RUNS}
    not_over = _not_over(spec, definition, axes, table, of_runs, float(times[-1]))
    caveats = list(results_at(count - 1).caveats) if kinds & {"R0", "endemic"} else []
    return Outcomes(found, count, tally.counted, not_over, caveats)


def _not_over(
    spec: Spec,
    definition: Definition,
    axes: Sequence[Axis],
    table: np.ndarray,
    found: Mapping[WantedOutcome, np.ndarray],
    end: float,
) -> list[NotOver]:
    """The outcomes that a longer run would change, among the points that could be run."""
    has_run = np.any([np.isfinite(values) for values in found.values()], axis=0)
    if not has_run.any():
        return []
    ran = table[:, has_run]
    outcomes = {outcome: values[has_run] for outcome, values in found.items()}
    changed = []
    for (kind, name), changes in unfinished(spec, definition, axes, ran, outcomes, end).items():
        if changes.any():
            first = zip(axes, ran[:, changes.argmax()].tolist(), strict=True)
            example = {axis.label: value for axis, value in first}
            changed.append(NotOver(kind, name, int(changes.sum()), end, example))
    return changed


def _by_ensemble(
    spec: Spec,
    definition: Definition,
    axes: Sequence[Axis],
    table: np.ndarray,
    wanted: Mapping[str, WantedOutcome],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    """The outcomes of runs; NaN where a member needs a closer look, or has something to be said."""
    count = table.shape[1]
    if count < _FEWEST_MEMBERS:
        return {}
    native = is_native("auto", definition, pays_for(definition, count))

    def job_for(asked: Mapping[str, WantedOutcome], grid: np.ndarray) -> Job:
        outputs = list(dict.fromkeys(outcome.output for outcome in asked.values()))
        job = Job(spec, definition, axes, grid, outputs, (DEFAULT_RTOL, None), native)
        for shape in job.shapes.values():
            single_series(shape)
        return job

    found: dict[str, np.ndarray] = {}
    finals = {text: each for text, each in wanted.items() if each.kind == "final"}
    if finals:
        # The last two times, since a final incidence covers the interval between them.
        found |= _read_from_batches(job_for(finals, np.union1d(0.0, times[-2:])), table, finals)
    peaks = {text: each for text, each in wanted.items() if each.kind in ("peak", "peak_time")}
    if peaks and not any(is_tied_to_grid(each.output) for each in peaks.values()):
        job = job_for(peaks, peak_grid(times[-1]))
        # An event can cut off a peak between two times of any grid.
        if job.is_smooth:
            found |= _read_from_batches(job, table, peaks)
    return found


def _read_from_batches(
    job: Job, table: np.ndarray, asked: Mapping[str, WantedOutcome]
) -> dict[str, np.ndarray]:
    found = {text: np.empty(table.shape[1]) for text in asked}
    for batch in batches(job, table):
        members = slice(batch.first, batch.first + batch.count)
        for text, (kind, name) in asked.items():
            if kind == "final":
                found[text][members] = batch.outputs[name][:, -1]
            else:
                heights, peak_times = smooth_peaks(job.times, batch.outputs[name])
                found[text][members] = heights if kind == "peak" else peak_times
            found[text][list(batch.concerns)] = math.nan
    return found
