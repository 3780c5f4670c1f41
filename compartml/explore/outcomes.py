"""R0 or another outcome, for each of many sets of values, called points.

Each outcome is first computed for all points at once: R0, its sensitivity indices and endemic
levels by analysis/batch/, and the outcomes of runs as an ensemble. That leaves NaN at the points in
doubt, which are then computed one by one. An outcome that does not exist at a point stays NaN
there, and a remark says why.

Which points are in doubt does not depend on the workers, and so neither do the results.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis import Caveat, Points, Study, r0_in_batches
from compartml.errors import ComputationError, InputError
from compartml.explore.axes import Axis
from compartml.explore.batched_analysis import endemic_levels, sensitivity_indices
from compartml.explore.batched_runs import outcomes_of_runs
from compartml.explore.one_point import OneByOne, holds_a_population
from compartml.explore.progress import Progress, Ticker
from compartml.explore.ranges import require_in_ranges
from compartml.explore.remarks import CountedRemark, HeldPopulation, NotOver, Remark, Tally
from compartml.explore.unfinished import unfinished
from compartml.explore.wanted import KINDS_FROM_RUNS, WantedOutcome, read_outcome
from compartml.explore.workers import THIS_THREAD, Pool, Workers
from compartml.model.spec import Spec

# The points in doubt go to the workers in groups of this many, which take about a second.
_POINTS_IN_A_GROUP = 16


@dataclass(frozen=True)
class Outcomes:
    # For each outcome as the user wrote it, its value at each point.
    values: dict[str, np.ndarray]
    points: int
    remarks: list[CountedRemark]
    not_over: list[NotOver]
    caveats: list[Caveat]
    # The varied values at a point where R0 holds a population at its initial size, if the caveats
    # do not say so. R0 can jump between such a point and its neighbours.
    held_at: dict[str, float] | None


@dataclass(frozen=True)
class Exploration:
    """All but the points. `base` is the analysis at the spec's values; `times` are a run's."""

    spec: Spec
    base: Study
    axes: Sequence[Axis]
    times: np.ndarray

    def outcomes_at(
        self,
        rows: Sequence[np.ndarray],
        outcomes: Sequence[str],
        workers: Workers,
        progress: Progress,
    ) -> Outcomes:
        """`rows` has an array for each axis, with its value at each point."""
        base = self.base
        if not outcomes:
            raise InputError("no outcome is asked for", 'for example "R0" or "peak(I)"')
        wanted = {text: read_outcome(self.spec, base.definition, text) for text in outcomes}
        require_in_ranges(base.definition, self.axes, rows, "point")
        points = Points(base.declared, base.at, base.structure, self.axes, rows)
        tally, ticker = Tally(), Ticker(progress, len(points))
        with workers.started() as pool:
            found, remarks = self._in_batches(points, wanted, pool, ticker)
            in_doubt = np.flatnonzero(np.any([np.isnan(each) for each in found.values()], axis=0))
            ticker.reach(len(points) - len(in_doubt))
            self._one_by_one(points, in_doubt, wanted, found, remarks, pool, ticker)
            not_over = self._not_over(rows, wanted, found, pool)
        ticker.close()
        for point in sorted(remarks):
            tally.add(each for each in remarks[point] if each != HeldPopulation())
        is_analysed = any(each.kind in ("R0", "endemic", "sensitivity") for each in wanted.values())
        caveats = _caveats(points, in_doubt) if is_analysed else []
        held_at = None if holds_a_population(caveats) else self._held_at(points, found, remarks)
        return Outcomes(found, len(points), tally.counted, not_over, caveats, held_at)

    def _held_at(
        self, points: Points, found: Mapping[str, np.ndarray], remarks: Mapping[int, list[Remark]]
    ) -> dict[str, float] | None:
        held = [point for point, said in remarks.items() if HeldPopulation() in said]
        for point, study in points.analysed.items():
            with contextlib.suppress(ComputationError):  # That point is reported as left out.
                has_value = any(not np.isnan(each[point]) for each in found.values())
                if has_value and holds_a_population(study.caveats):
                    held.append(point)
        if not held:
            return None
        pairs = zip(self.axes, points.rows, strict=True)
        return {axis.label: float(row[min(held)]) for axis, row in pairs}

    def _in_batches(
        self, points: Points, wanted: Mapping[str, WantedOutcome], pool: Pool, ticker: Ticker
    ) -> tuple[dict[str, np.ndarray], dict[int, list[Remark]]]:
        """The outcomes, which are NaN in doubt, and by point whatever there is to say."""

        def of_kind(*kinds: str) -> dict[str, WantedOutcome]:
            return {text: each for text, each in wanted.items() if each.kind in kinds}

        remarks: dict[int, list[Remark]] = {}
        found = {text: r0_in_batches(points) for text in of_kind("R0")}
        found |= sensitivity_indices(points, of_kind("sensitivity"))
        found |= endemic_levels(self.spec, points, of_kind("endemic"), remarks)
        of_runs = of_kind(*KINDS_FROM_RUNS, "value")
        found |= outcomes_of_runs(
            self.spec, self.axes, points, of_runs, self.times, remarks, pool, ticker
        )
        return {text: found[text] for text in wanted}, remarks

    def _one_by_one(
        self,
        points: Points,
        in_doubt: np.ndarray,
        wanted: Mapping[str, WantedOutcome],
        found: dict[str, np.ndarray],
        remarks: dict[int, list[Remark]],
        pool: Pool,
        ticker: Ticker,
    ) -> None:
        """Fills in `found` and `remarks`."""
        size = 1 if pool is THIS_THREAD else _POINTS_IN_A_GROUP
        groups = [in_doubt[at : at + size].tolist() for at in range(0, len(in_doubt), size)]

        def question(point: int) -> tuple[list[float], list[str]]:
            still_open = [text for text in wanted if np.isnan(found[text][point])]
            return [row[point] for row in points.rows], still_open

        calls = (([question(point) for point in group],) for group in groups)
        answers = pool.map(OneByOne(self.spec, self.base, self.axes, wanted, self.times), calls)
        done = len(points) - len(in_doubt)
        for point, (values, said) in zip(
            in_doubt, itertools.chain.from_iterable(answers), strict=True
        ):
            for text, value in values.items():
                found[text][point] = value
            remarks.setdefault(int(point), []).extend(said)
            done += 1
            ticker.reach(done)

    def _not_over(
        self,
        rows: Sequence[np.ndarray],
        wanted: Mapping[str, WantedOutcome],
        found: Mapping[str, np.ndarray],
        pool: Pool,
    ) -> list[NotOver]:
        """The outcomes that a longer run would change, among the points that could be run."""
        of_runs = {
            each: found[text] for text, each in wanted.items() if each.kind in KINDS_FROM_RUNS
        }
        has_run = np.any([np.isfinite(values) for values in of_runs.values()], axis=0)
        if not has_run.any():
            return []
        ran, end = np.array([row[has_run] for row in rows]), float(self.times[-1])
        outcomes = {outcome: values[has_run] for outcome, values in of_runs.items()}
        model = self.spec, self.base.definition, self.axes
        changed = []
        for outcome, changes in unfinished(*model, ran, outcomes, end, pool).items():
            if changes.any():
                first = zip(self.axes, ran[:, changes.argmax()].tolist(), strict=True)
                example = {axis.label: value for axis, value in first}
                count = int(changes.sum())
                changed.append(NotOver(outcome.kind, outcome.output, count, end, example))
        return changed


def _caveats(points: Points, in_doubt: np.ndarray) -> list[Caveat]:
    """Those of the last point or, if its rates are not finite, of the last from a batch."""
    try:
        return points.study(len(points) - 1).caveats
    except ComputationError:
        answered = np.setdiff1d(np.arange(len(points)), in_doubt)
        if not len(answered):
            raise
        return points.study(int(answered[-1])).caveats
