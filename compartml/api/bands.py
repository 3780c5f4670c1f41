"""What ensembles and stochastic runs share: means and quantiles over their runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from compartml.api.shown import Shown
from compartml.errors import InputError, suggest
from compartml.explore.quantiles import Quantiles
from compartml.report import layout
from compartml.report.documents import Columns
from compartml.solve.outputs import Output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The median, and the edges of the bands that hold 50% and 95% of the runs.
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


class Bands(Shown, ABC):
    """Quantiles in time, as numbers, tables and pictures."""

    t: np.ndarray
    _heading: str
    _time_unit: str
    # Each output of one run, for its name and levels.
    _shapes: Mapping[str, Output]

    @abstractmethod
    def _summary(self, name: str) -> Quantiles: ...

    def _known(self, name: str) -> str:
        if name not in self._shapes:
            hint = suggest(name, self._shapes, f'ask for it with outputs=["{name}"]')
            raise InputError(f"'{name}' is not among the outputs of these runs", hint)
        return name

    def mean(self, name: str) -> np.ndarray:
        """Gives the mean of an output at each time, over the runs that did not fail.

        Args:
            name: An output, such as `"I"`.
        """
        return self._summary(name).mean

    def quantiles(self, name: str, shares: Sequence[float] = QUANTILES) -> np.ndarray:
        """Gives quantiles of an output at each time, over the runs that did not fail.

        Args:
            name: An output, such as `"I"`.
            shares: Numbers from 0 to 1, by default 0.025, 0.25, 0.5, 0.75 and 0.975.

        Returns:
            An array with an axis for the shares, one for time, and one more for each index.
        """
        if not len(shares) or not all(0 <= share <= 1 for share in shares):
            raise InputError("a quantile is not between 0 and 1", "write 0.975 for 97.5%")
        return self._summary(name).at(shares)

    def _bands(self, shares: Sequence[float]) -> dict[str, dict[str, np.ndarray]]:
        """For each column of the outputs, its mean and its quantiles."""
        bands: dict[str, dict[str, np.ndarray]] = {}
        for name, shape in self._shapes.items():
            labels = ["mean", *(f"{100 * share:g}%" for share in shares)]
            rows = [self.mean(name), *self.quantiles(name, shares)]
            for label, row in zip(labels, rows, strict=True):
                for key, column in replace(shape, values=row).columns.items():
                    bands.setdefault(key, {})[label] = column
        return bands

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draws the median of each output, in bands that hold 50% and 95% of the runs.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
        """
        return plot_bands({"": self}, None, path)

    def _final_table(self) -> list[str]:
        """The mean, the median and the 95% limits of each output at the last time."""
        bands = self._bands(QUANTILES[::2])
        rows = [
            [key, *(layout.number(x[-1]) for x in band.values())] for key, band in bands.items()
        ]
        return layout.table([[f"at t = {self.t[-1]:g}", *next(iter(bands.values()))], *rows])


def band_table(runs: Bands, shares: Sequence[float] = QUANTILES) -> Columns:
    """The column t, then the mean and the quantiles of each output."""
    table: Columns = {"t": runs.t}
    for output, band in runs._bands(shares).items():
        table |= {f"{output} {label}": column for label, column in band.items()}
    return table


def plot_bands(runs: Mapping[str, Bands], title: str | None, path: str | Path | None) -> Figure:
    """Collections of runs in one picture, labelled by their keys. They share times and outputs."""
    from compartml.report import charts, plots

    panels: dict[str, dict[str, list[np.ndarray]]] = {}
    for label, each in runs.items():
        for output, band in each._bands(QUANTILES).items():
            _mean, *quantiles = band.values()
            panels.setdefault(output, {})[label] = quantiles
    first = next(iter(runs.values()))
    figure = charts.band_chart(first.t, panels, f"t ({first._time_unit})", title or first._heading)
    return plots.saved(figure, path, first._inputs)
