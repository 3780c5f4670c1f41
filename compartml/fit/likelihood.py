"""The likelihood of the data, with its gradient and Fisher's information."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.files.cells import quote
from compartml.files.observed import Column, Observed
from compartml.fit.families import FAMILIES, Family, Normal
from compartml.fit.predictor import Infeasible, Predictor, measured_flows
from compartml.model.observations import Observation

# Enough to rank trial values.
ROUGH_RTOL = 1e-6


@dataclass(frozen=True)
class ObservedSeries:
    label: str
    observation: Observation
    # Of its observation, and of itself within that.
    position: tuple[int, int]
    column: Column

    @property
    def family(self) -> Family:
        return FAMILIES[self.observation.family]

    @property
    def has_own_spread(self) -> bool:
        return self.family.has_spread and len(self.observation.arguments) == 1

    def layers(self, predicted: list[np.ndarray]) -> np.ndarray:
        """Shaped (1 + unknowns, arguments, times)."""
        return predicted[self.position[0]][:, :, self.position[1]]

    def best_spread(self, layers: np.ndarray) -> float | None:
        """From layers at the rows of the data; None if the spec gives the spread."""
        if not (self.has_own_spread and isinstance(self.family, Normal)):
            return None
        return self.family.best_spread(self.column.values, layers[0, 0, self.column.at])


def with_spread(layers: np.ndarray, spread: float | None) -> np.ndarray:
    if spread is None:
        return layers
    extra = np.zeros_like(layers)
    extra[0] = spread
    return np.concatenate([layers, extra], axis=1)


def series_of(observations: Sequence[Observation], data: Observed) -> list[ObservedSeries]:
    found = [
        ObservedSeries(label, observation, (number, at), data.columns[label])
        for number, observation in enumerate(observations)
        for at, label in enumerate(observation.columns)
        if label in data.columns
    ]
    for series in found:
        column, family = series.column, series.observation.family
        is_bad, takes = series.family.objection(column.values)
        for at in np.flatnonzero(is_bad):
            cause = f"{quote(series.label)} is {column.values[at]:g}, but {family} takes {takes}"
            hint = "correct the value, leave the cell empty, or choose another distribution"
            raise data.grid.error(column.rows[at], cause, hint)
        if data.times[column.at[0]] < 0:
            cause = f"this row is at t = {data.times[column.at[0]]:g}, before the model starts"
            hint = "give the spec an earlier `start`, or remove the row"
            raise data.grid.error(column.rows[0], cause, hint)
        is_counted = measured_flows([series.observation], "incidence") and series.family.counts
        if is_counted and data.times[column.at[0]] == 0 and column.values[0] > 0:
            cause = f"{quote(series.label)} has cases at t = 0, before any can have happened"
            hint = "start the model one reporting interval earlier, or more"
            raise data.grid.error(column.rows[0], cause, hint)
    return found


@dataclass(frozen=True)
class LikelihoodPoint:
    """`cost` is minus the log-likelihood. Fisher's information is root.T @ root."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    root: np.ndarray


class Likelihood:
    def __init__(
        self, predictor: Predictor, series: Sequence[ObservedSeries], times: np.ndarray
    ) -> None:
        self.predictor, self.series = predictor, series
        self.times = times
        self.count = sum(len(each.column.values) for each in series)
        # If not, a count above a mean of zero is only very unlikely, so that a search can start
        # from values at which the outbreak dies out.
        self.is_strict = False

    def cost_of(self, values: Sequence[float], rtol: float = ROUGH_RTOL) -> float:
        """At values of the unknowns, which may lie beyond the reach of their positions."""
        return self.point(np.zeros(0), self.predictor.at_values(values, self.times, rtol)).cost

    def impossible_row(self, x: np.ndarray) -> str | None:
        """Says which row the model cannot produce at `x`, if there is one."""
        try:
            self.point(x, self.predictor.values_only(x, self.times), is_strict=True)
        except Infeasible as obstacle:
            return str(obstacle)
        return None

    @np.errstate(all="ignore")
    def point(
        self, x: np.ndarray, predicted: list[np.ndarray], is_strict: bool = False
    ) -> LikelihoodPoint:
        """`predicted` may go on past the rows of the data."""
        cost, gradient, rows = 0.0, np.zeros(len(predicted[0]) - 1), []
        for series in self.series:
            family, y, layers = series.family, series.column.values, series.layers(predicted)
            layers = with_spread(layers, series.best_spread(layers))[..., series.column.at]
            given, derivatives = layers[0], layers[1:].swapaxes(0, 1)
            terms = family.log_likelihood(y, given)
            if is_strict or self.is_strict:
                terms[family.is_impossible(y, given)] = -np.inf
            for at in np.flatnonzero(~np.isfinite(terms)):
                arguments = ", ".join(f"{value:.4g}" for value in given[:, at])
                raise Infeasible(
                    f"{series.label} = {y[at]:g} in row {series.column.rows[at].number} cannot "
                    f"come from {series.observation.family}({arguments})"
                )
            cost -= terms.sum()
            gradient -= sum(s @ w for s, w in zip(derivatives, family.score(y, given), strict=True))
            for weights in family.roots(given):
                rows.append(
                    np.sum([s * w for s, w in zip(derivatives, weights, strict=True)], axis=0).T
                )
        root = np.vstack([*rows, np.zeros((len(gradient), len(gradient)))])
        if not (np.isfinite(root).all() and np.isfinite(gradient).all()):
            raise Infeasible("the likelihood has no finite slope")
        return LikelihoodPoint(
            x.copy(),
            float(cost),
            gradient,
            np.asarray(np.linalg.qr(root, "r")) if root.size else root,
        )
