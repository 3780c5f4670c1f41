"""The public Fit: the result of `Model.fit`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml import limits
from compartml.api.estimate import Estimate
from compartml.api.shown import Shown
from compartml.errors import InputError
from compartml.expr.tree import Lookup, Num
from compartml.fit import remarks
from compartml.fit.bands import FitBands, FittedCurve
from compartml.fit.dated import is_a_date, nearest_date
from compartml.fit.estimation import Estimation, Problem
from compartml.fit.likelihood import ObservedSeries
from compartml.fit.periods import period_notes
from compartml.fit.predictor import measured_flows
from compartml.model.names import quoted
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, date_texts, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.api.model import Model

_SMOOTH_POINTS = 400


@dataclass(frozen=True)
class FittedSeries:
    """Arrays over `Fit.t`. `observed` and `residuals` are NaN where there is no value.

    `band` has the rows (low, high) of a 95% band for the expected value, and `range` for an
    observation. A residual is in standard deviations. `sd` is the deviation of a normal or
    lognormal series, if the spec left it to be estimated.
    """

    observed: np.ndarray
    expected: np.ndarray
    band: np.ndarray
    range: np.ndarray
    residuals: np.ndarray
    squared_error: float
    sd: float | None


class Fit(Shown):
    """`estimates` by name, and `r0` or None. `model` is the model with the estimates set.

    `t` has the times of the data's rows and then those of the forecast. An end of an interval is
    infinite where nothing limits it, and NaN where it was not found.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        searching: tuple[int, int],
        until: float | None,
        at: float | None,
        progress: Callable[[list[Any]], Iterable[Any]],
    ) -> None:
        if not isinstance(searching[0], int) or not 1 <= searching[0] <= limits.STARTS:
            hint = f"give from 1 to {limits.STARTS:,}"
            raise InputError(f"the number of starts cannot be {searching[0]}", hint)
        self._original, self._definition = model, model._definition
        rows = np.maximum(problem.data.times, 0)
        self.t, self._rows = np.append(rows, _forecast_times(rows, until)), len(rows)
        self._doubts = list(period_notes(problem.series, problem.data))
        self._fit = fit = Estimation(problem, searching, at, progress)
        self._problem = problem = fit.problem
        self.converged = bool(fit.ends)
        self.on_bounds, self.confounded = list(remarks.on_bounds(fit)), remarks.confounded(fit)
        self.estimates = {
            unknown.label: Estimate(float(unknown.value(fit.best.x[at])), fit.interval(at))
            for at, unknown in enumerate(problem.unknowns)
        }
        r0 = fit.study.r0 if fit.study else None
        self.r0 = None if r0 is None else Estimate(r0, fit.interval(len(problem.unknowns)))
        self.log_likelihood, self.aic = -fit.best.cost, 2 * (fit.best.cost + problem.size)
        self.model = model.with_values({name: x.value for name, x in self.estimates.items()})
        self._bands = FitBands(fit, self.t)
        triples = zip(problem.series, self._bands.curves(self.t), self._bands.spreads, strict=True)
        self.series = {each.label: self._fitted(each, curve, sd) for each, curve, sd in triples}
        residuals = {
            each.label: self.series[each.label].residuals[each.column.at] for each in problem.series
        }
        self.notes = [*self._doubts, *remarks.remarks(fit, residuals)]

    def _fitted(
        self, series: ObservedSeries, curve: FittedCurve, spread: float | None
    ) -> FittedSeries:
        observed, residuals = np.full((2, len(self.t)), np.nan)
        at, values = series.column.at, series.column.values
        observed[at], residuals[at] = values, series.family.residuals(values, curve.given[:, at])
        squared = float(np.nansum((observed - curve.expected) ** 2))
        return FittedSeries(
            observed, curve.expected, curve.band, curve.range, residuals, squared, spread
        )

    @functools.cached_property
    def scenario(self) -> str:
        """The estimates, and the values set before the fit, as a block to paste into the spec."""
        model = self._original
        names = itertools.chain(["fitted"], (f"fitted{at}" for at in itertools.count(2)))
        name = next(name for name in names if name not in model.scenarios)
        lines = {}
        for setting in model._settings:
            target, _, text = (part.strip() for part in setting.place.source.partition("="))
            if isinstance(setting.value, Lookup):
                text = repr(setting.value.table.values.tolist())
            lines[target] = (
                repr(float(setting.value.value)) if isinstance(setting.value, Num) else text
            )
        for label, estimate in self.estimates.items():
            lines.pop(label, None)
            lines[label] = self._rounded(label, estimate.value)
        parent = model.scenario or ""
        parent = parent and f" extends {parent if parent.isidentifier() else quoted(parent)}"
        body = "".join(f"  {target} = {text}\n" for target, text in lines.items())
        return f"scenario {name}{parent} {{\n{body}}}\n"

    def _rounded(self, label: str, value: float) -> str:
        """Seven digits, unless that would move it past a bound or off its step."""
        unknown = next(each for each in self._problem.unknowns if each.label == label)
        text = f"{value:.7g}"
        if self._fit.predictor.smoothness.stepped:
            x = self._fit.best.x.copy()
            x[list(self.estimates).index(label)] = unknown.position(float(text))
            levels = self._fit.predictor.levels
            if levels(x) != levels(self._fit.best.x):
                return repr(value)
        return text if unknown.low <= float(text) <= unknown.high else repr(value)

    def _table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"t": self.t}
        if dates := self._definition.dates(self.t.tolist()):
            table["date"] = date_texts(dates)
        for label, series in self.series.items():
            columns = [series.observed, series.expected, *series.band, *series.range]
            kinds = "observed", "expected", "band low", "band high", "range low", "range high"
            table |= {f"{label} {kind}": x for kind, x in zip(kinds, columns, strict=True)}
            table[f"{label} residual"] = series.residuals
        return table

    def to_csv(self, separator: str = ",") -> str:
        """A row for each time of the data and of the forecast."""
        return "".join(csv_chunks(self._table(), separator))

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints."""
        r0 = dataclasses.asdict(self.r0) if self.r0 else {"value": None, "interval": None}
        flags = (
            "converged",
            "on_bounds",
            "confounded",
            "log_likelihood",
            "aic",
            "scenario",
            "notes",
        )
        return plain(
            {
                "schema": SCHEMA,
                "model": self._original._heading,
                "estimates": {
                    name: dataclasses.asdict(x) | self._as_dates(name)
                    for name, x in self.estimates.items()
                },
                "r0": r0 | {"reason": self._fit.no_r0},
                **{name: getattr(self, name) for name in flags},
                "observations": self._fit.likelihood.count,
                "t": self.t,
                "dates": self._table().get("date"),
                "forecast_from": self._rows,
                "series": {label: dataclasses.asdict(x) for label, x in self.series.items()},
            }
        )

    def plot(self, path: str | Path | None = None) -> Figure:
        """For each series, the data against the fit and its forecast, over the residuals."""
        from compartml.report import fit_chart, plots

        def axis(times: np.ndarray) -> Any:
            return self._definition.dates(times.tolist()) or times

        smooth = np.union1d(self.t, np.linspace(self.t[0], self.t[-1], _SMOOTH_POINTS))
        panels = []
        for series, curve in zip(self._problem.series, self._bands.curves(smooth), strict=True):
            fitted = self.series[series.label]
            # An incidence exists only for the intervals between rows.
            is_stepped = measured_flows([series.observation], "incidence")
            x, shown = (self.t, fitted) if is_stepped else (smooth, curve)
            panels.append(
                fit_chart.FitPanel(
                    series.label,
                    (axis(self.t), fitted.observed, fitted.residuals),
                    (axis(x), shown.expected, shown.band, shown.range),
                )
            )
        end = axis(self.t[self._rows - 1 : self._rows])[0] if len(self.t) > self._rows else None
        label = "" if self._definition.start else f"t ({self._definition.time_unit})"
        chart = fit_chart.fit_chart(panels, end, label, self._original._heading)
        return plots.saved(chart, path, self._inputs)

    def _as_dates(self, label: str) -> dict[str, Any]:
        """For an estimate that is a moment in time. An end that is not finite has no date."""
        unknown = next(each for each in self._problem.unknowns if each.label == label)
        if not is_a_date(self._definition, self._problem.observations, unknown.axis.name):
            return {}
        estimate = self.estimates[label]
        date, *ends = (
            nearest_date(self._definition, t) for t in (estimate.value, *estimate.interval)
        )
        return {"date": date, "date_interval": ends} if date else {}

    def _estimate_lines(self) -> list[str]:
        def span(low: float, high: float) -> str:
            texts = ("?" if math.isnan(x) else layout.number(x, 4) for x in (low, high))
            return " to ".join(texts)

        shown = [*self.estimates.items(), *([("R0", self.r0)] if self.r0 else [])]
        rows = []
        for name, x in shown:
            numbers = [layout.number(x.value, 5), span(*x.interval)]
            if name in self.estimates and (dated := self._as_dates(name)):
                ends = " to ".join(end or "?" for end in dated["date_interval"])
                rows += [[name, dated["date"], ends], ["  as t", *numbers]]
            else:
                rows.append([name, *numbers])
        return layout.table([["", "estimate", "95% profile interval"], *rows])

    def _series_lines(self) -> list[str]:
        end = (
            f"t = {self.t[-1]:g}"
            if self._definition.start is None
            else self._table().get("date", [""])[-1]
        )
        rows = [["", "rows", "squared error", "sd", f"at {end}", "95% of observations"]]
        for label, x in self.series.items():
            numbers = [np.isfinite(x.observed).sum(), x.squared_error]
            low, high = (layout.number(bound, 4) for bound in x.range[:, -1])
            texts = [layout.number(x.sd, 4), layout.number(x.expected[-1], 4), f"{low} to {high}"]
            rows.append([label, *map(layout.number, numbers), *texts])
        return layout.table(rows)

    def __repr__(self) -> str:
        fit = self._fit
        if not self.converged:
            verdict = "not converged"
        elif len(fit.optima) == 1:
            verdict = "from one start"
        else:
            verdict = f"{fit.agreeing} of {len(fit.optima)} starts agree"
        lines = [f"{self._original._heading}, fitted to {fit.likelihood.count} observations", ""]
        for doubt in self._doubts:
            lines += [*layout.wrapped(doubt, "Check the data: ", "  "), ""]
        lines += [*self._estimate_lines(), ""]
        lines += [f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}; {verdict}.", ""]
        lines += [*self._series_lines(), "", self.scenario]
        others = self.notes[len(self._doubts) :]
        lines += [line for note in others for line in layout.wrapped(note, "  - ")]
        return layout.printable("\n".join(lines).rstrip())


def _forecast_times(rows: np.ndarray, until: float | None) -> np.ndarray:
    """At the usual spacing of the rows; by default for a fifth as long again."""
    gaps = np.diff(np.unique(rows))
    step = float(np.median(gaps)) if len(gaps) else rows[-1] or 1.0
    if until is not None and until < rows[-1]:
        message = f"the forecast cannot end at t = {until:g}, before the data do at {rows[-1]:g}"
        raise InputError(message, "give a later time; every row is fitted in any case")
    length = (rows[-1] - rows[0]) / 5 if until is None else until - rows[-1]
    if length / step > limits.FORECAST_ROWS:
        message = f"the forecast would have more than {limits.FORECAST_ROWS:,} rows"
        raise InputError(message, "end it earlier")
    return rows[-1] + step * np.arange(1, math.ceil(length / step - 1e-9) + 1)
