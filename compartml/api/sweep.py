"""The public Sweep: the result of `Model.sweep`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.analysis import Analysis
from compartml.api.shown import Shown
from compartml.errors import InputError, suggest
from compartml.explore.axes import Axis
from compartml.explore.sweep import sweep
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.api.model import Model

_POINTS = {1: 21, 2: 16}
_MOST_IN_A_FAMILY, _MOST_TRAJECTORIES, _MOST_ROWS = 6, 20, 50


class Sweep(Shown):
    """`sweep[outcome]` has an axis for each of `parameters`, and NaN where it does not exist."""

    def __init__(
        self,
        model: Model,
        base: Analysis,
        axes: list[Axis],
        outcomes: list[str],
        points: int | None,
        times: np.ndarray,
        progress: Callable[[list[Any]], Iterable[Any]],
    ) -> None:
        self._model, self._axes, self._times = model, axes, times
        self._points = (
            _POINTS[max(1, sum(axis.is_range for axis in axes))] if points is None else points
        )
        self._base = base
        table = sweep(model._spec, base, axes, outcomes, self._points, times, progress)
        self.parameters = {axis.label: grid for axis, grid in zip(axes, table.grids, strict=True)}
        self.outcomes, self.notes = table.outcomes, table.notes

    def __getitem__(self, outcome: str) -> np.ndarray:
        if outcome not in self.outcomes:
            hint = suggest(outcome, self.outcomes, f"it has {', '.join(self.outcomes)}")
            raise InputError(f"the sweep has no outcome '{outcome}'", hint)
        return self.outcomes[outcome]

    def _table(self) -> dict[str, Any]:
        grids = np.meshgrid(*self.parameters.values(), indexing="ij")
        # A parameter may be named R0 too.
        labels = (
            f"{label} value" if label in self.outcomes else label for label in self.parameters
        )
        return {
            name: array.ravel()
            for name, array in [*zip(labels, grids, strict=True), *self.outcomes.items()]
        }

    def to_csv(self, separator: str = ",") -> str:
        """A row for each point."""
        return "".join(csv_chunks(self._table(), separator))

    def to_dict(self) -> dict[str, Any]:
        """What `sweep --json` prints."""
        return plain(
            {
                "schema": SCHEMA,
                "parameters": self.parameters,
                "outcomes": self.outcomes,
                "notes": self.notes,
            }
        )

    def plot(self, path: str | Path | None = None) -> Figure:
        """Curves or, over two parameters, contours with the line R0 = 1.

        A short list of values gives a family of curves instead of contours.
        """
        from compartml.report import charts, plots

        labels, title = list(self.parameters), self._model._heading
        short = [
            at
            for at, axis in enumerate(self._axes)
            if not axis.is_range and len(axis.values) <= _MOST_IN_A_FAMILY
        ]
        if len(labels) == 2 and not short:
            r0 = self.outcomes.get("R0")
            if r0 is None:
                r0 = sweep(
                    self._model._spec,
                    self._base,
                    self._axes,
                    ["R0"],
                    self._points,
                    self._times,
                    iter,
                ).outcomes["R0"]
            return plots.saved(
                charts.contour_chart(self.parameters, self.outcomes, r0, title), path, self._inputs
            )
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
        """A family of runs: one for each value listed, or five across a range."""
        from compartml.api.plotting import plot_runs

        grids = [
            axis.grid(min(self._points, 5 if len(self._axes) == 1 else 3)) for axis in self._axes
        ]
        settings = [
            dict(zip(self.parameters, values, strict=True)) for values in itertools.product(*grids)
        ]
        if len(settings) > _MOST_TRAJECTORIES:
            raise InputError(
                f"{len(settings)} runs are too many to tell apart", "list fewer values"
            )
        runs = {
            ", ".join(
                f"{name} = {value:g}" for name, value in setting.items()
            ): self._model.with_values(setting).simulate(times=self._times.tolist())
            for setting in settings
        }
        return plot_runs(runs, path, outputs=outputs, phase=phase)

    def __repr__(self) -> str:
        table = self._table()
        rows = [
            [layout.number(None if np.isnan(x) else x) for x in row]
            for row in zip(*table.values(), strict=True)
        ]
        lines = [self._model._heading, "", *layout.table([list(table), *rows[:_MOST_ROWS]], left=0)]
        lines += [f"  and {len(rows) - _MOST_ROWS} more rows"] * (len(rows) > _MOST_ROWS)
        return layout.printable(
            "\n".join(
                lines + [line for note in self.notes for line in layout.wrapped(note, "  - ")]
            )
        )
