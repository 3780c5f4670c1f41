"""Pictures of results over parameters: sensitivity, sweeps, bands and bifurcation diagrams."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.lines import Line2D

from compartml.report.picture import LEGEND_STYLE, Picture, drawing, name_rows
from compartml.report.plots import COLOURS, colours_for, panel_grid

_MARKERS = {"transcritical": ("s", "transcritical"), "fold": ("o", "fold"), "hopf": ("D", "Hopf")}
_STROKES = {"stable": "-", "unstable": "--", "undecided": ":"}
_KINDS = {"disease_free": (COLOURS[0], "disease-free"), "endemic": (COLOURS[1], "endemic")}


def sensitivity_chart(indices: Mapping[str, float]) -> Picture:
    with drawing((6.5, 0.9 + 0.26 * len(indices))) as figure:
        axes = figure.add_subplot(xlabel="sensitivity index of R0")
        colours = [COLOURS[1] if index > 0 else COLOURS[0] for index in indices.values()]
        bars = axes.barh(range(len(indices)), list(indices.values()), color=colours)
        name_rows(axes, list(indices))
        axes.bar_label(bars, fmt="%+.3g", padding=3, fontsize=8)
        axes.axvline(0, color="#333333", lw=0.8)
        axes.margins(x=0.16, y=0.01)
        axes.invert_yaxis()
        axes.grid(False, axis="y")
    return figure


def interval_chart(
    names: Sequence[str], bars: Mapping[str, np.ndarray], label: str, title: str
) -> Picture:
    """Each kind of bar has a row (value, low, high) for each name."""
    with drawing((6.5, 1.5 + 0.26 * len(names) * len(bars)), title) as figure:
        axes = figure.add_subplot(xlabel=label)
        height = 0.8 / len(bars)
        for at, (kind, rows) in enumerate(bars.items()):
            value, low, high = rows.T
            places = np.arange(len(names)) + (at + 0.5) * height - 0.4
            axes.barh(places, value, height, color=COLOURS[at], label=kind)
            axes.hlines(places, low, high, color="#222222", lw=1.2)
        name_rows(axes, list(names))
        axes.axvline(0, color="#333333", lw=0.8)
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        if len(bars) > 1:
            axes.legend(loc="lower right", **LEGEND_STYLE)
    return figure


def band_chart(
    t: np.ndarray, bands: Mapping[str, Mapping[str, Sequence[np.ndarray]]], x_label: str, title: str
) -> Picture:
    """A panel for each output, from each scenario's 2.5%, 25%, 50%, 75% and 97.5% quantiles."""
    rows, columns = panel_grid(len(bands))
    with drawing((3.4 + 3.4 * columns, 1.3 + 2.3 * rows), title) as figure:
        for at, (name, scenarios) in enumerate(bands.items()):
            axes = figure.add_subplot(rows, columns, at + 1, xlim=(t[0], t[-1]))
            axes.set_title(name, loc="left")
            axes.set_xlabel(x_label if at >= len(bands) - columns else "")
            drawn = []
            for quantiles, colour in zip(
                scenarios.values(), colours_for(len(scenarios)), strict=True
            ):
                lowest, low, median, high, highest = quantiles
                (line,) = axes.plot(t, median, color=colour, lw=1.6)
                inner = axes.fill_between(t, low, high, color=colour, alpha=0.35, lw=0)
                outer = axes.fill_between(t, lowest, highest, color=colour, alpha=0.15, lw=0)
                drawn.append((line, inner, outer))
        medians = [f"{name}, median" for name in scenarios] if len(scenarios) > 1 else ["median"]
        figure.legend(
            [*(each[0] for each in drawn), *drawn[0][1:]],
            [*medians, "50% of runs", "95% of runs"],
            loc="outside lower center",
            ncols=min(len(medians) + 2, 4),
        )
    return figure


def contour_chart(
    axes_values: Mapping[str, np.ndarray],
    outcomes: Mapping[str, np.ndarray],
    r0: np.ndarray | None,
    title: str,
) -> Picture:
    """A panel for each outcome, with the first parameter across and a line where R0 = 1."""
    (x_label, x), (y_label, y) = axes_values.items()
    across, up = np.argsort(x), np.argsort(y)
    with drawing((6.2 * len(outcomes), 5), title) as figure:
        for at, (name, values) in enumerate(outcomes.items()):
            axes = figure.add_subplot(1, len(outcomes), at + 1, xlabel=x_label, ylabel=y_label)
            axes.grid(False)
            if np.isfinite(values).any():
                figure.colorbar(
                    axes.contourf(x[across], y[up], values[across][:, up].T, 14, cmap="YlGnBu"),
                    label=name,
                )
            if r0 is not None and (r0 < 1).any() and (r0 > 1).any():
                line = axes.contour(
                    x[across], y[up], r0[across][:, up].T, [1], colors="#c1272d", linewidths=2
                )
                axes.clabel(line, fmt={1: "R0 = 1"}, fontsize=10)
    return figure


def bifurcation_chart(
    branches: Sequence[tuple[str, np.ndarray, np.ndarray, Iterable[tuple[str, int, int]]]],
    points: Sequence[tuple[str, float, float]],
    labels: tuple[str, str],
    title: str,
) -> Picture:
    """A branch is its kind, x, y and stretches of one stability; a point is its kind, x and y."""
    with drawing((7, 4.6), title) as figure:
        axes = figure.add_subplot(xlabel=labels[0], ylabel=labels[1])
        legend: dict[str, Line2D] = {}
        for kind, x, y, stretches in branches:
            colour, name = _KINDS[kind]
            for verdict, first, last in stretches:
                shown = slice(first, last + 1)
                (legend[f"{name}, {verdict}"],) = axes.plot(
                    x[shown], y[shown], _STROKES[verdict], color=colour, lw=2
                )
        for kind, x_value, y_value in points:
            marker, name = _MARKERS[kind]
            (legend[name],) = axes.plot(
                x_value, y_value, marker, color="black", mfc="white", ms=7, zorder=3
            )
        if legend:
            axes.legend(legend.values(), legend.keys(), **LEGEND_STYLE)
    return figure
