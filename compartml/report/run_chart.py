"""Chooses the panels of a picture of one run or several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from compartml.errors import InputError
from compartml.graph import reachable, successors
from compartml.model.definition import Definition
from compartml.report import plots
from compartml.report.plots import Curve, Panel
from compartml.report.run_outputs import RunOutputs
from compartml.solve.reader import Reader, is_tied_to_grid

# An output with more levels than this is drawn as its total, since the curves would blur.
_MOST_LEVELS = 20
# The same for the panels of a comparison of runs, all outputs together.
_MOST_PANELS = 12
# With this many output times a curve is smooth already.
_SMOOTH_TIMES = 2000
# In a model with more states, reading between the output times takes too much memory.
_MOST_STATES_TO_REFINE = 200


def run_chart(
    labelled: list[tuple[str, RunOutputs]],
    title: str,
    outputs: list[str],
    phase: tuple[str, str] | None,
    log: bool,
) -> Figure:
    """A phase plane if `phase` names its two axes, and otherwise the outputs in time."""
    if phase:
        curves = [
            Curve(str(label), *(_single(run, name, phase) for name in phase))
            for label, run in labelled
        ]
        return plots.phase_plot(curves, title, dict(zip("xy", phase, strict=True)), log)
    _, first = labelled[0]
    names = outputs or first.names
    panels = _panels(first, names) if len(labelled) == 1 else _comparison(labelled, names)
    time_label = "" if first.dates else f"t ({first.definition.time_unit})"
    return plots.time_plot(panels, title, time_label, log)


def _reader(run: RunOutputs, names: Sequence[str]) -> Reader:
    """The solver's own steps give a smooth curve where the output times are sparse."""
    is_coarse = len(run.times) < _SMOOTH_TIMES and run.definition.size <= _MOST_STATES_TO_REFINE
    return run.read.fine if is_coarse and not any(map(is_tied_to_grid, names)) else run.read


def _single(run: RunOutputs, name: str, both: Sequence[str]) -> np.ndarray:
    output = run.output(name, _reader(run, both))
    if output.indices:
        example = next(iter(output.columns))
        raise InputError(
            f"'{name}' has many levels, but an axis needs one", f"write sum({name}) or {example}"
        )
    return output.values


def _curves(run: RunOutputs, name: str, most: int) -> dict[str, Curve]:
    read = _reader(run, [name])
    output = run.output(name, read)
    columns = (
        output.columns if len(output.columns) <= most else {f"sum({name})": output.total().values}
    )
    x, dates = read.solution.t, run.dates
    if dates:
        seconds = np.interp(x, run.times, [(moment - dates[0]).total_seconds() for moment in dates])
        x = np.datetime64(dates[0], "s") + seconds.astype("timedelta64[s]")
    return {label: Curve(label, x, y) for label, y in columns.items()}


def _comparison(labelled: list[tuple[str, RunOutputs]], names: list[str]) -> list[Panel]:
    panels: dict[str, list[Curve]] = {}
    for label, run in labelled:
        for name in names:
            for key, curve in _curves(run, name, max(1, _MOST_PANELS // len(names))).items():
                panels.setdefault(key, []).append(Curve(str(label), curve.x, curve.y))
    return [Panel(key, curves, 1.0 if key == "Rt" else None) for key, curves in panels.items()]


def _panels(run: RunOutputs, names: list[str]) -> list[Panel]:
    """A panel for each stratified output, and for the others one per population and scale."""
    panels = []
    shared: dict[object, list[Curve]] = {}
    for name in names:
        curves = list(_curves(run, name, _MOST_LEVELS).values())
        if len(curves) > 1:
            stem = curves[0].label.rpartition("[")[0]
            # Under the title I, the curve of I[child] is labelled child.
            levels = [Curve(each.label[len(stem) + 1 : -1], each.x, each.y) for each in curves]
            panels.append(Panel(stem, levels))
        else:
            shared.setdefault(_kind(run.definition, name), []).extend(curves)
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
