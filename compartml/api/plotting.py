"""Chooses the panels of a picture of one run or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from compartml.api.run import Run
from compartml.errors import InputError
from compartml.graph import reachable, successors
from compartml.model.definition import Definition
from compartml.report import plots
from compartml.report.plots import Curve, Panel
from compartml.solve.reader import Reader, is_tied_to_grid

_MOST_LEVELS, _MOST_COMPARED = 20, 12


def plot_runs(
    runs: Mapping[str, Run] | Sequence[Run],
    path: str | Path | None = None,
    *,
    outputs: Sequence[str] | None = None,
    phase: tuple[str, str] | None = None,
    log: bool = False,
) -> Figure:
    """Several runs in one picture: a panel for each output, or one phase plane.

    Runs are labelled by their keys or, in a list, by their scenarios.
    """
    labelled = (
        list(runs.items())
        if isinstance(runs, Mapping)
        else [(run._scenario or "default", run) for run in runs]
    )
    if not labelled:
        raise InputError("there is no run to plot", "give at least one")
    first = labelled[0][1]
    title = first._heading if len(labelled) == 1 else first._title
    if phase:
        curves = [
            Curve(str(label), *(_single(run, name, phase) for name in phase))
            for label, run in labelled
        ]
        figure = plots.phase_plot(curves, title, dict(zip("xy", phase, strict=True)), log)
    else:
        names = [outputs] if isinstance(outputs, str) else list(outputs or first._names)
        panels = _panels(first, names) if len(labelled) == 1 else _comparison(labelled, names)
        figure = plots.time_plot(
            panels, title, "" if first.dates else f"t ({first._definition.time_unit})", log
        )
    return plots.saved(figure, path, [file for _, run in labelled for file in run._inputs])


def _reader(run: Run, names: Sequence[str]) -> Reader:
    """The solver's own steps give a smooth curve where the output times are sparse."""
    is_coarse = len(run.t) < 2000 and run._definition.size <= 200
    return run._read.fine if is_coarse and not any(map(is_tied_to_grid, names)) else run._read


def _single(run: Run, name: str, both: Sequence[str]) -> np.ndarray:
    output = run._output(name, _reader(run, both))
    if output.indices:
        example = next(iter(output.columns))
        raise InputError(
            f"'{name}' has many levels, but an axis needs one", f"write sum({name}) or {example}"
        )
    return output.values


def _curves(run: Run, name: str, most: int) -> dict[str, Curve]:
    read = _reader(run, [name])
    output = run._output(name, read)
    columns = (
        output.columns if len(output.columns) <= most else {f"sum({name})": output.total().values}
    )
    x, dates = read.solution.t, run.dates
    if dates:
        seconds = np.interp(x, run.t, [(moment - dates[0]).total_seconds() for moment in dates])
        x = np.datetime64(dates[0], "s") + seconds.astype("timedelta64[s]")
    return {label: Curve(label, x, y) for label, y in columns.items()}


def _comparison(labelled: list[tuple[str, Run]], names: list[str]) -> list[Panel]:
    panels: dict[str, list[Curve]] = {}
    for label, run in labelled:
        for name in names:
            for key, curve in _curves(run, name, max(1, _MOST_COMPARED // len(names))).items():
                panels.setdefault(key, []).append(Curve(str(label), curve.x, curve.y))
    return [Panel(key, curves, 1.0 if key == "Rt" else None) for key, curves in panels.items()]


def _panels(run: Run, names: list[str]) -> list[Panel]:
    """A panel for each stratified output, and for the others one per population and scale."""
    panels, shared = [], dict[object, list[Curve]]()
    for name in names:
        curves = list(_curves(run, name, _MOST_LEVELS).values())
        if len(curves) > 1:
            stem = curves[0].label.rpartition("[")[0]
            panels.append(
                Panel(stem, [Curve(c.label[len(stem) + 1 : -1], c.x, c.y) for c in curves])
            )
        else:
            shared.setdefault(_kind(run._definition, name), []).extend(curves)
    for kind, curves in shared.items():
        panels += [
            Panel("", group, 1.0 if kind == "Rt" else None)
            for group in plots.split_by_scale(curves)
        ]
    return panels


def _kind(definition: Definition, name: str) -> object:
    """The same for outputs that may share an axis: those of one population, for instance."""
    stem = name.removeprefix("sum(").partition("[")[0].rstrip(")")
    if stem not in definition.compartments:
        return "Rt" if name == "Rt" else stem.startswith("incidence(")
    moves = [(a, b) for flow in definition.flows for a in flow.losers for b in flow.gainers]
    return frozenset(reachable([stem], successors(moves + [(b, a) for a, b in moves])))
