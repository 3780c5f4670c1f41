"""Pictures of runs: curves in time and phase planes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from compartml.errors import InputError
from compartml.report.formats import picture_format
from compartml.report.picture import LEGEND_STYLE, Picture, drawing, rendered
from compartml.writing import write_whole

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
# More panels would be too small to read, and a longer legend would cover the picture.
_MOST_PANELS, _MOST_IN_A_LEGEND = 24, 20
# A curve this many times lower than the highest of its panel would lie on the axis.
_SCALE_GAP = 25


@dataclass(frozen=True)
class Curve:
    label: str
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Panel:
    title: str
    curves: list[Curve]
    # A level to mark, such as Rt = 1.
    reference: float | None = None


def split_by_scale(curves: list[Curve]) -> list[list[Curve]]:
    """Groups of curves of like height, each in the order given."""
    heights = {c.label: float(np.abs(c.y[np.isfinite(c.y)]).max(initial=0)) for c in curves}
    groups: list[list[str]] = []
    for label in sorted(heights, key=lambda label: -heights[label]):
        if not groups or 0 < heights[label] * _SCALE_GAP < heights[groups[-1][0]]:
            groups.append([])
        groups[-1].append(label)
    return [[curve for curve in curves if curve.label in group] for group in groups]


def colours_for(count: int) -> Sequence[ColorType]:
    if count <= len(COLOURS):
        return COLOURS[:count]
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count)))


def _legend(
    owner: Axes | Figure, lines: Sequence[Line2D], curves: list[Curve], **options: Any
) -> None:
    # Labels are passed directly, since matplotlib hides those that start with an underscore.
    if len(curves) <= _MOST_IN_A_LEGEND:
        owner.legend(lines, [curve.label for curve in curves], **LEGEND_STYLE, **options)


def panel_grid(count: int) -> tuple[int, int]:
    """Rows and columns."""
    if count > _MOST_PANELS:
        raise InputError(
            f"{count} panels are too many for one picture",
            "pick outputs with --output, or sum them",
        )
    if count <= 3:
        columns = 1
    elif count <= 8:
        columns = 2
    else:
        columns = 3
    return math.ceil(count / columns), columns


def time_plot(panels: list[Panel], title: str, x_label: str, log: bool) -> Picture:
    rows, columns = panel_grid(len(panels))
    labels = {tuple(curve.label for curve in panel.curves) for panel in panels}
    shares_legend = len(labels) == 1 and len(panels) > 1
    with drawing((3.4 + 4.2 * columns, 1.3 + 2.5 * rows), title) as figure:
        for at, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, at + 1)
            colours = colours_for(len(panel.curves))
            lines = [
                axes.plot(c.x, c.y, color=colour, lw=1.6)[0]
                for c, colour in zip(panel.curves, colours, strict=True)
            ]
            if panel.reference is not None:
                axes.axhline(panel.reference, color="#555555", lw=0.8, ls="--")
            axes.set_title(panel.title, loc="left")
            axes.margins(x=0)
            if at >= len(panels) - columns:
                axes.set_xlabel(x_label)
            if log and any((curve.y > 0).any() for curve in panel.curves):
                axes.set_yscale("log", nonpositive="mask")
            elif not any((curve.y < 0).any() for curve in panel.curves):
                axes.set_ylim(bottom=0)
            if not shares_legend and panel.curves[0].label:
                _legend(
                    axes,
                    lines,
                    panel.curves,
                    loc="upper left",
                    bbox_to_anchor=(1, 1),
                    ncols=2 if len(lines) > 10 else 1,
                )
        if shares_legend and panel.curves[0].label:
            _legend(figure, lines, panel.curves, loc="outside right center")
    return figure


def phase_plot(
    curves: list[Curve], title: str, axis_labels: Mapping[str, str], log: bool
) -> Picture:
    """Each path starts at a dot, and an arrow shows its direction."""
    with drawing((7, 5), title) as figure:
        axes = figure.add_subplot(
            xlabel=axis_labels["x"], ylabel=axis_labels["y"], yscale="log" if log else "linear"
        )
        lines = []
        for curve, colour in zip(curves, colours_for(len(curves)), strict=True):
            lines += axes.plot(curve.x, curve.y, color=colour, lw=1.6, marker="o", markevery=[0])
            # The arrow stands a third of the way along the path, as it appears on the page.
            steps = np.hypot(
                *(np.diff(values) / (np.ptp(values) or 1) for values in (curve.x, curve.y))
            )
            at = int(np.searchsorted(np.cumsum(steps), steps.sum() / 3))
            if at < len(steps) and steps[at] > 0:
                tail = (curve.x[at], curve.y[at])
                head = (curve.x[at + 1], curve.y[at + 1])
                axes.annotate(
                    "",
                    head,
                    tail,
                    arrowprops={
                        "arrowstyle": "-|>",
                        "color": colour,
                        "shrinkA": 0,
                        "shrinkB": 0,
                        "mutation_scale": 16,
                    },
                )
        if len(curves) > 1:
            _legend(axes, lines, curves)
    return figure


def saved(figure: Figure, path: str | Path | None, inputs: Sequence[Path] = ()) -> Figure:
    """The figure, written to `path` if there is one. `inputs` are files not to be replaced."""
    if path is not None:
        write_whole(Path(path), [rendered(figure, picture_format(Path(path)))], inputs)
    return figure
