"""The picture of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.report.plots import COLOURS, Picture, drawing, panel_grid

# An array of times or a list of dates. matplotlib takes both, but its types admit no dates.
TimesOrDates = Any


@dataclass(frozen=True)
class FitPanel:
    title: str
    # Times or dates, the values, and the residuals.
    data: tuple[TimesOrDates, np.ndarray, np.ndarray]
    # Times or dates, the expected value, its band, and the range of observations.
    fit: tuple[TimesOrDates, np.ndarray, np.ndarray, np.ndarray]


def fit_chart(panels: list[FitPanel], forecast_from: Any, x_label: str, title: str) -> Picture:
    rows, columns = panel_grid(len(panels))
    with drawing((3 + 4.2 * columns, 1.3 + 3.4 * rows), title) as figure:
        grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
        for at, panel in enumerate(panels):
            row, column = divmod(at, columns)
            top = figure.add_subplot(grid[2 * row, column])
            bottom = figure.add_subplot(
                grid[2 * row + 1, column], sharex=top, ylabel="residual (sd)"
            )
            times, observed, residuals = panel.data
            x, expected, band, spread = panel.fit
            dots: dict[str, Any] = {
                "color": "#222222",
                "ms": 4 if len(times) < 100 else 2,
                "zorder": 3,
                "clip_on": False,
            }
            drawn = {
                "data": top.plot(times, observed, "o", **dots)[0],
                "fit": top.plot(x, expected, color=COLOURS[0], lw=1.6)[0],
                "95% band": top.fill_between(x, *band, color=COLOURS[0], alpha=0.35, lw=0),
                "95% of observations": top.fill_between(
                    x, *spread, color=COLOURS[0], alpha=0.15, lw=0
                ),
            }
            if np.isnan(band).all():
                drawn.pop("95% band").remove()
            if forecast_from is not None:
                drawn["forecast begins"] = top.axvline(
                    forecast_from, color="#555555", lw=0.8, ls="--"
                )
            top.set_title(panel.title, loc="left")
            top.tick_params(labelbottom=False)
            top.xaxis.get_offset_text().set_visible(False)
            is_positive = np.nanmin([*observed, *expected, *band[0]]) >= 0
            top.set_ylim(bottom=0 if is_positive else None)
            bottom.axhline(0, color="#555555", lw=0.8)
            bottom.plot(times, residuals, "o", **dots)
            bottom.set_xlabel(x_label if at >= len(panels) - columns else "")
        figure.legend(drawn.values(), drawn.keys(), loc="outside lower center", ncols=len(drawn))
    return figure
