"""The public Sweep: the result of `Model.sweep`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.run import Run, plot_runs
from compartml.api.shown import Shown
from compartml.api.state import ModelState, Time
from compartml.api.varying import exploration_of, read_axes
from compartml.errors import InputError, suggest
from compartml.explore.axes import Span
from compartml.explore.progress import Progress
from compartml.explore.sweep import SweepGrid, sweep
from compartml.explore.workers import Workers
from compartml.report import layout
from compartml.report.documents import SCHEMA, Columns, csv_chunks, plain
from compartml.report.explore_notes import outcome_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How many values are taken from a range by default: from the only one, or from each of two.
_POINTS_IN_ONE_RANGE, _POINTS_IN_TWO_RANGES = 21, 16
# `plot_trajectories` takes fewer, and draws no more runs than a reader can tell apart.
_RUNS_FOR_ONE_PARAMETER, _RUNS_FOR_TWO_PARAMETERS, _MOST_TRAJECTORIES = 5, 3, 20
# A list of up to this many values is drawn as a family of curves, and a longer one as contours.
_MOST_IN_A_FAMILY = 6
_MOST_ROWS_SHOWN = 50


class Sweep(Shown):
    """Outcomes over a grid of one or two parameters, from `Model.sweep`.

    Attributes:
        parameters (dict[str, numpy.ndarray]): The values that each varied parameter takes.
        outcomes (dict[str, numpy.ndarray]): For each outcome, an array with an axis for each of
            `parameters`. It is NaN where the outcome does not exist.
        notes (list[str]): Why outcomes are missing, and what else to know before quoting them.
    """

    def __init__(
        self,
        state: ModelState,
        vary: Mapping[str, Span],
        outcomes: list[str],
        points: int | None,
        times: np.ndarray,
        at: Time | None,
        workers: Workers,
        progress: Progress,
    ) -> None:
        axes = read_axes(state, vary)
        if len(axes) not in (1, 2):
            hint = "for example --vary beta=0.1..0.5"
            raise InputError("a sweep varies one or two parameters", hint)
        if points is None:
            ranges = sum(axis.is_range for axis in axes)
            points = _POINTS_IN_TWO_RANGES if ranges == 2 else _POINTS_IN_ONE_RANGE
        self._state, self._inputs, self._at = state, state.inputs, at
        self._axes, self._points, self._times = axes, points, times
        swept = self._computed(outcomes, workers, progress)
        self.parameters = {axis.label: grid for axis, grid in zip(axes, swept.grids, strict=True)}
        self.outcomes = swept.outcomes
        self.notes = outcome_notes(swept.found)

    def _computed(self, outcomes: list[str], workers: Workers, progress: Progress) -> SweepGrid:
        exploration = exploration_of(self._state, self._axes, self._times, self._at)
        return sweep(exploration, outcomes, self._points, workers, progress)

    def __getitem__(self, outcome: str) -> np.ndarray:
        """Gives the array of one of `outcomes`.

        Args:
            outcome: As it was written for `Model.sweep`, such as `"peak(I)"`.
        """
        if outcome not in self.outcomes:
            hint = suggest(outcome, self.outcomes, f"it has {', '.join(self.outcomes)}")
            raise InputError(f"the sweep has no outcome '{outcome}'", hint)
        return self.outcomes[outcome]

    def _table(self) -> Columns:
        table: Columns = {}
        grids = np.meshgrid(*self.parameters.values(), indexing="ij")
        for label, grid in zip(self.parameters, grids, strict=True):
            # A parameter may be named R0 too.
            heading = f"{label} value" if label in self.outcomes else label
            table[heading] = grid.ravel()
        for outcome, values in self.outcomes.items():
            table[outcome] = values.ravel()
        return table

    def to_csv(self, separator: str = ",") -> str:
        """Gives a table with a row for each point of the grid.

        Args:
            separator: What stands between the cells of a row.
        """
        return "".join(csv_chunks(self._table(), separator))

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml sweep --json` prints, as dicts, lists and numbers."""
        return plain(
            {
                "schema": SCHEMA,
                "parameters": self.parameters,
                "outcomes": self.outcomes,
                "notes": self.notes,
            }
        )

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draws each outcome as a curve or, over two parameters, as contours with the line R0 = 1.

        If one of two parameters has a list of up to six values, each value gets a curve instead.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
        """
        from compartml.report import charts, plots

        labels, title = list(self.parameters), self._state.heading
        short = [
            at
            for at, axis in enumerate(self._axes)
            if not axis.is_range and len(axis.values) <= _MOST_IN_A_FAMILY
        ]
        if len(labels) == 2 and not short:
            r0 = self.outcomes.get("R0")
            if r0 is None:
                r0 = self._computed(["R0"], Workers(), iter).outcomes["R0"]
            figure = charts.contour_chart(self.parameters, self.outcomes, r0, title)
            return plots.saved(figure, path, self._inputs)
        # One parameter runs along the horizontal axis. The other has a curve for each value.
        across = labels[1 - short[-1]] if len(labels) == 2 else labels[0]
        family = [
            f"{label} = {value:g}"
            for label in labels
            if label != across
            for value in self.parameters[label]
        ]
        order = np.argsort(self.parameters[across])
        panels = []
        for name, values in self.outcomes.items():
            rows = np.atleast_2d(np.moveaxis(values, labels.index(across), -1))
            curves = [
                plots.Curve(label, self.parameters[across][order], row[order])
                for label, row in zip(family or [""], rows, strict=True)
            ]
            panels.append(plots.Panel(name, curves, 1.0 if name == "R0" else None))
        return plots.saved(plots.time_plot(panels, title, across, log=False), path, self._inputs)

    def plot_trajectories(
        self,
        outputs: Sequence[str],
        path: str | Path | None = None,
        *,
        phase: tuple[str, str] | None = None,
    ) -> Figure:
        """Draws a run for each value that was listed, or for five values across a range.

        With two parameters it takes three values from each range.

        Args:
            outputs: What to draw against time, such as `["I"]`.
            path: A .png, .svg or .pdf file to save the figure in.
            phase: Two outputs, to draw the second against the first instead.
        """
        most = _RUNS_FOR_ONE_PARAMETER if len(self._axes) == 1 else _RUNS_FOR_TWO_PARAMETERS
        grids = [axis.grid(min(self._points, most)) for axis in self._axes]
        settings = [
            dict(zip(self.parameters, values, strict=True)) for values in itertools.product(*grids)
        ]
        if len(settings) > _MOST_TRAJECTORIES:
            raise InputError(
                f"{len(settings)} runs are too many to tell apart", "list fewer values"
            )
        runs = {}
        for setting in settings:
            label = ", ".join(f"{name} = {value:g}" for name, value in setting.items())
            runs[label] = Run(self._state.with_values(setting), self._times, [])
        return plot_runs(runs, path, outputs=outputs, phase=phase)

    def __repr__(self) -> str:
        table = self._table()
        rows, count = zip(*table.values(), strict=True), len(next(iter(table.values())))
        shown = [
            [layout.number(None if np.isnan(x) else x) for x in row]
            for row in itertools.islice(rows, _MOST_ROWS_SHOWN)
        ]
        lines = [self._state.heading, "", *layout.table([list(table), *shown], left=0)]
        if count > len(shown):
            lines.append(f"  and {count - len(shown)} more rows")
        return layout.printable("\n".join(lines + layout.bullets(self.notes)))
