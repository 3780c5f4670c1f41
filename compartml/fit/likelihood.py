"""The likelihood of the data, with its gradient and Fisher's information.

Observations are taken to be independent, so the log-likelihood is a sum over series and rows. The
predictor gives each distribution's arguments and their derivatives by the unknowns, and the chain
rule does the rest. For one row of `cases ~ poisson(m)` the gradient is (cases/m - 1) times that of
m. If the model cannot produce some row at all, `Infeasible` is raised.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.files.cells import quote
from compartml.files.observed import Column, Observed
from compartml.fit.families import FAMILIES, Family, Normal
from compartml.fit.predictor import Infeasible, Predictor, measured_flows
from compartml.model.observations import Observation

# The solver's tolerance for a run that only has to rank trial values.
ROUGH_RTOL = 1e-6


@dataclass(frozen=True)
class ObservedSeries:
    """One column of the data, with the `observe` line that describes it."""

    label: str
    observation: Observation
    # The number of its `observe` line, and its own number among that line's columns.
    position: tuple[int, int]
    column: Column

    @property
    def family(self) -> Family:
        return FAMILIES[self.observation.family]

    @property
    def has_own_spread(self) -> bool:
        """Whether the spec leaves out the standard deviation, as in `normal(I)`."""
        return self.family.has_spread and len(self.observation.arguments) == 1

    def layers(self, predicted: list[np.ndarray]) -> np.ndarray:
        """Its arguments and then their derivatives, shaped (1 + unknowns, arguments, times)."""
        return predicted[self.position[0]][:, :, self.position[1]]

    def best_spread(self, layers: np.ndarray) -> float | None:
        """From layers at the rows of the data; None if the spec gives the spread."""
        if not (self.has_own_spread and isinstance(self.family, Normal)):
            return None
        return self.family.best_spread(self.column.values, layers[0, 0, self.column.at])


def with_spread(layers: np.ndarray, spread: float | None) -> np.ndarray:
    """Adds an estimated standard deviation as a second argument, with derivatives of zero."""
    if spread is None:
        return layers
    extra = np.zeros_like(layers)
    extra[0] = spread
    return np.concatenate([layers, extra], axis=1)


def series_of(observations: Sequence[Observation], data: Observed) -> list[ObservedSeries]:
    """Pairs the columns with their observations, and refuses values that these cannot have."""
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
    """The likelihood at the positions `x`.

    `cost` is minus the log-likelihood, and Fisher's information is `root.T @ root`.
    """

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
            scores = zip(derivatives, family.score(y, given), strict=True)
            gradient -= sum(derivative @ score for derivative, score in scores)
            for weights in family.information_root(given):
                pairs = zip(derivatives, weights, strict=True)
                rows.append(np.sum([derivative * weight for derivative, weight in pairs], axis=0).T)
        # The zeros make the root square even if there are fewer rows than unknowns.
        root = np.vstack([*rows, np.zeros((len(gradient), len(gradient)))])
        if not (np.isfinite(root).all() and np.isfinite(gradient).all()):
            raise Infeasible("the likelihood has no finite derivative")
        return LikelihoodPoint(
            x.copy(),
            float(cost),
            gradient,
            np.asarray(np.linalg.qr(root, "r")) if root.size else root,
        )
