"""The public Fit: the result of `Model.fit`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from compartml import limits
from compartml.api.shown import Shown
from compartml.api.state import ModelState, Time
from compartml.errors import InputError
from compartml.explore.estimate import Estimate
from compartml.fit.bands import FitBands, FittedCurve
from compartml.fit.dated import is_a_date, nearest_date
from compartml.fit.estimation import Estimation, FitOptions, IntervalMethod
from compartml.fit.identifiability import confounded, on_bounds
from compartml.fit.likelihood import ObservedSeries
from compartml.fit.observed_model import measured_flows
from compartml.fit.periods import period_doubts
from compartml.fit.problem import Problem
from compartml.fit.residuals import residual_doubts
from compartml.report import layout
from compartml.report.documents import SCHEMA, Columns, csv_chunks, date_texts, plain
from compartml.report.fit_notes import fit_notes, no_r0_text, period_note
from compartml.report.fit_scenario import fitted_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# This is always `Model`. It is a variable here because `Model` imports this module.
FittedModel = TypeVar("FittedModel")

# A fitted curve is drawn through this many times, so that it looks smooth.
_SMOOTH_POINTS = 400
# A forecast that passes a whole number of rows by less than this does so through rounding.
_ROUNDING_IN_ROWS = 1e-9


@dataclass(frozen=True)
class FittedSeries:
    """One column of the data with what the fitted model expects of it.

    Each array runs over `Fit.t`.

    Attributes:
        observed: The data. It is NaN where there is no value, as in the forecast.
        expected: The expected value under the estimates.
        band: Two rows, the low and the high edge of a 95% band for the expected value. They are
            NaN in a fit with no intervals.
        range: Two rows, between which 95% of new observations would fall.
        residuals: How far each observation is above the expected value, in standard deviations.
        squared_error: The sum of the squared differences between `observed` and `expected`.
        sd: The standard deviation of a normal or lognormal series, if the spec left it to be
            estimated. Otherwise it is None.
    """

    observed: np.ndarray
    expected: np.ndarray
    band: np.ndarray
    range: np.ndarray
    residuals: np.ndarray
    squared_error: float
    sd: float | None


class Fit(Shown, Generic[FittedModel]):
    """Maximum-likelihood estimates with their intervals and a forecast, from `Model.fit`.

    The 95% intervals cover observation error only. They ignore randomness in transmission, so
    they are too narrow for a small outbreak.

    Attributes:
        estimates (dict[str, Estimate]): Each estimated value with its interval, by name.
        r0 (Estimate | None): R0 of the fitted model, or None if it has none.
        model (Model): The model with the estimates set, to analyze or to run.
        converged (bool): Whether the search reached an optimum. If not, there are no intervals.
        intervals (str): The kind of the intervals: `"profile"`, `"quadratic"` or `"none"`.
        on_bounds (list[str]): The estimates that ended on one of their bounds.
        confounded (list[list[str]]): The groups of estimates that the data cannot tell apart.
        log_likelihood (float): The log-likelihood at the estimates.
        aic (float): Akaike's information criterion. It counts estimated deviations too.
        t (numpy.ndarray): The times of the data's rows, and then those of the forecast.
        series (dict[str, FittedSeries]): The data, fit and forecast of each observed column.
        notes (list[str]): What to know before quoting the fit.
    """

    def __init__(
        self,
        state: ModelState,
        problem: Problem,
        options: FitOptions,
        until: Time | None,
        at: Time | None,
        make_model: Callable[[ModelState], FittedModel],
    ) -> None:
        self._state, self._definition = state, state.definition
        end = state.optional_time(until, "the end time")
        instant = state.optional_time(at, "the instant")
        rows = problem.times
        self.t = np.append(rows, _forecast_times(rows, end))
        self._rows = len(rows)
        self._doubts = [period_note(each) for each in period_doubts(problem.series, problem.data)]
        self._fit = fit = Estimation(problem, options, instant)
        self._problem = problem = fit.problem
        self.converged, self.intervals = fit.has_converged, fit.method.value
        self.on_bounds, self.confounded = list(on_bounds(fit)), confounded(fit)
        self.estimates = {
            label: Estimate(value, fit.interval(at))
            for at, (label, value) in enumerate(fit.estimates.items())
        }
        r0 = fit.study.r0 if fit.study else None
        self.r0 = None if r0 is None else Estimate(r0, fit.interval(len(problem.unknowns)))
        careful = fit.confirmation
        is_corrected = not careful.agrees and math.isfinite(careful.cost)
        self.log_likelihood = -(careful.cost if is_corrected else fit.best.cost)
        self.aic = 2 * (problem.size - self.log_likelihood)
        self.model = make_model(state.with_values(fit.estimates))
        self._bands = FitBands(fit, self.t)
        triples = zip(problem.series, self._bands.curves(self.t), self._bands.spreads, strict=True)
        self.series = {each.label: self._fitted(each, curve, sd) for each, curve, sd in triples}
        residuals = {
            each.label: self.series[each.label].residuals[each.column.at] for each in problem.series
        }
        self.notes = [*self._doubts, *fit_notes(fit, residual_doubts(problem, residuals))]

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
        """The estimates, and the values set before the fit, as a scenario to paste into a spec."""
        state = self._state
        return fitted_scenario(self._fit, state.settings, state.scenario, state.spec.scenarios)

    def _table(self) -> Columns:
        table: Columns = {"t": self.t}
        if dates := self._definition.dates(self.t.tolist()):
            table["date"] = date_texts(dates)
        for label, series in self.series.items():
            columns = [series.observed, series.expected, *series.band, *series.range]
            kinds = "observed", "expected", "band low", "band high", "range low", "range high"
            table |= {f"{label} {kind}": x for kind, x in zip(kinds, columns, strict=True)}
            table[f"{label} residual"] = series.residuals
        return table

    def to_csv(self, separator: str = ",") -> str:
        """Gives a table of `series`, with a row for each time of the data and of the forecast.

        Args:
            separator: What stands between the cells of a row.
        """
        return "".join(csv_chunks(self._table(), separator))

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml fit --json` prints, as dicts, lists and numbers."""
        r0 = dataclasses.asdict(self.r0) if self.r0 else {"value": None, "interval": None}
        return plain(
            {
                "schema": SCHEMA,
                "model": self._state.heading,
                "estimates": {
                    name: dataclasses.asdict(x) | self._as_dates(name)
                    for name, x in self.estimates.items()
                },
                "r0": r0 | {"reason": no_r0_text(self._fit.no_r0)},
                "converged": self.converged,
                "intervals": self.intervals,
                "on_bounds": self.on_bounds,
                "confounded": self.confounded,
                "log_likelihood": self.log_likelihood,
                "aic": self.aic,
                "scenario": self.scenario,
                "notes": self.notes,
                "observations": self._fit.likelihood.count,
                "t": self.t,
                "dates": self._table().get("date"),
                "forecast_from": self._rows,
                "series": {label: dataclasses.asdict(x) for label, x in self.series.items()},
            }
        )

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draws each series with its fit and forecast, and its residuals below.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
        """
        from compartml.report import fit_chart, plots

        def axis(times: np.ndarray) -> fit_chart.TimesOrDates:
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
        chart = fit_chart.fit_chart(panels, end, label, self._state.heading)
        return plots.saved(chart, path, self._inputs)

    def _as_dates(self, label: str) -> dict[str, Any]:
        """For an estimate that is a moment in time. An end that is not finite has no date."""
        unknown = next(each for each in self._problem.unknowns if each.label == label)
        if not is_a_date(self._definition, self._problem.observations, unknown.axis.name):
            return {}
        estimate = self.estimates[label]
        date = nearest_date(self._definition, estimate.value)
        ends = [nearest_date(self._definition, t) for t in estimate.interval]
        return {"date": date, "date_interval": ends} if date else {}

    def _estimate_lines(self) -> list[str]:
        def span(low: float, high: float) -> str:
            texts = ("?" if math.isnan(x) else layout.number(x, 4) for x in (low, high))
            return " to ".join(texts)

        shown = list(self.estimates.items())
        if self.r0:
            shown.append(("R0", self.r0))
        rows = []
        for name, x in shown:
            numbers = [layout.number(x.value, 5), span(*x.interval)]
            if name in self.estimates and (dated := self._as_dates(name)):
                ends = " to ".join(end or "?" for end in dated["date_interval"])
                rows += [[name, dated["date"], ends], ["  as t", *numbers]]
            else:
                rows.append([name, *numbers])
        table = [["", "estimate", f"95% {self.intervals} interval"], *rows]
        has_intervals = self._fit.method is not IntervalMethod.NONE
        return layout.table(table if has_intervals else [row[:2] for row in table])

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
        lines = [f"{self._state.heading}, fitted to {fit.likelihood.count} observations", ""]
        for doubt in self._doubts:
            lines += [*layout.wrapped(doubt, "Check the data: ", "  "), ""]
        lines += [*self._estimate_lines(), ""]
        lines += [f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}; {verdict}.", ""]
        lines += [*self._series_lines(), "", self.scenario]
        others = self.notes[len(self._doubts) :]
        lines += layout.bullets(others)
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
    return rows[-1] + step * np.arange(1, math.ceil(length / step - _ROUNDING_IN_ROWS) + 1)
