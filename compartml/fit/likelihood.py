"""The likelihood of the data, with its gradient and Fisher's information.

Observations are taken to be independent, so the log-likelihood is a sum over series and rows. The
predictor gives each distribution's arguments and their derivatives by the unknowns, and the chain
rule does the rest. For one row of `cases ~ poisson(m)` the gradient is (cases/m - 1) times that of
m.

Many sets of values are computed at once, which in native code costs little more than one:

    log_likelihoods, gradients = likelihood.with_gradients(np.array([[1.6, 0.4], [1.7, 0.5]]))
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.files.cells import quote
from compartml.files.observed import Column, Observed
from compartml.fit.families import FAMILIES, Family, Normal
from compartml.fit.observed_model import Infeasible, measured_flows
from compartml.fit.predictor import RTOL, Predictions, Predictor
from compartml.model.observations import Observation

# The solver's tolerance for a run that only has to rank trial values.
ROUGH_RTOL = 1e-6
_NO_DERIVATIVE = "the likelihood has no finite derivative"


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
        return self.family.best_spread(self.column.values, layers[0, 0, self.column.at]).item()

    def at_rows(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The arguments at the rows of the data, and the derivatives of those that the spec gives.

        They are shaped (arguments, sets, rows) and (arguments, unknowns, sets, rows).
        """
        array = predictions.arrays[self.position[0]][:, :, :, self.position[1]]
        layers = array.transpose(2, 1, 0, 3).take(self.column.at, axis=3)
        given = layers[:, 0]
        if self.has_own_spread and isinstance(self.family, Normal):
            spread = self.family.best_spread(self.column.values, given[0])
            given = np.array(np.broadcast_arrays(given[0], spread))
        return given, layers[:, 1:]

    def cannot_arise(self, at: int, arguments: np.ndarray) -> str:
        """Says that value number `at` is impossible under these arguments."""
        texts = ", ".join(f"{value:.4g}" for value in arguments)
        return (
            f"{self.label} = {self.column.values[at]:g} in row {self.column.rows[at].number} "
            f"cannot come from {self.observation.family}({texts})"
        )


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


class Likelihoods:
    """The likelihood of many sets of values, with a row for each set in each array.

    `cost` and `gradient` are as in `LikelihoodPoint`. Where the model cannot produce the data, the
    cost is infinite, the gradient is zero, and `obstacles` says why.
    """

    def __init__(
        self,
        cost: np.ndarray,
        gradient: np.ndarray,
        information_rows: Callable[[], np.ndarray],
        obstacles: dict[int, str],
    ) -> None:
        self.cost, self.gradient, self.obstacles = cost, gradient, obstacles
        self._information_rows = information_rows
        for number in np.flatnonzero(~np.isfinite(gradient).all(axis=1)).tolist():
            obstacles.setdefault(number, _NO_DERIVATIVE)
        cost[list(obstacles)], gradient[list(obstacles)] = np.inf, 0

    @functools.cached_property
    def _roots(self) -> np.ndarray:
        """A sampler has no use for the information, so it is computed only on request."""
        rows = self._information_rows()
        return np.asarray(np.linalg.qr(rows, "r")) if rows.size else rows

    def point(self, number: int, x: np.ndarray) -> LikelihoodPoint:
        """One set, whose positions are `x`. It raises `Infeasible` if it has an obstacle."""
        if number in self.obstacles:
            raise Infeasible(self.obstacles[number])
        if not np.isfinite(root := self._roots[number]).all():
            raise Infeasible(_NO_DERIVATIVE)
        return LikelihoodPoint(x.copy(), float(self.cost[number]), self.gradient[number], root)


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

    def at_values(self, values: np.ndarray, rtol: float = RTOL) -> Likelihoods:
        """With no gradient. `values` has a row for each set, and a column for each unknown."""
        return self.of(self.predictor.at_values(values, self.times, rtol))

    def with_gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each row of `values`, and its gradient by those values.

        They must lie within the bounds of the unknowns. Where the model cannot produce the data,
        the log-likelihood is -inf and the gradient is zero. A row's result is the same whichever
        other rows go with it.
        """
        unknowns = self.predictor.unknowns
        xs = np.transpose([each.position(values[:, at]) for at, each in enumerate(unknowns)])
        low, high = np.transpose([each.position(np.array(each.bounds)) for each in unknowns])
        found = self.of(self.predictor(xs, self.times, low, high))
        return -found.cost, -found.gradient / self.predictor.value_per_position(xs)

    def cost_of(self, values: Sequence[float], rtol: float = ROUGH_RTOL) -> float:
        """At values of the unknowns, which may lie beyond the reach of their positions.

        It is infinite where the model cannot produce the data.
        """
        return float(self.at_values(np.array([values]), rtol).cost[0])

    def impossible_row(self, x: np.ndarray) -> str | None:
        """Says which row the model cannot produce at `x`, if there is one."""
        predictions = self.predictor.at_values(self.predictor.values_at(x)[None], self.times)
        return self.of(predictions, is_strict=True).obstacles.get(0)

    def point(self, x: np.ndarray, predicted: list[np.ndarray]) -> LikelihoodPoint:
        """From the predictions for one set."""
        return self.of(Predictions([array[None] for array in predicted])).point(0, x)

    @np.errstate(all="ignore")
    def of(self, predictions: Predictions, is_strict: bool = False) -> Likelihoods:
        """The predictions may go on past the rows of the data."""
        sets, layers = predictions.arrays[0].shape[:2]
        cost, gradient = np.zeros(sets), np.zeros((sets, layers - 1))
        obstacles, parts = dict(predictions.obstacles), []
        for series in self.series:
            family, y = series.family, series.column.values
            given, derivatives = series.at_rows(predictions)
            terms = family.log_likelihood(y, given)
            if is_strict or self.is_strict:
                terms[family.is_impossible(y, given)] = -np.inf
            total = terms.sum(axis=1)
            for number in np.flatnonzero(~np.isfinite(total)).tolist():
                at = int(np.isfinite(terms[number]).argmin())
                obstacles.setdefault(number, series.cannot_arise(at, given[:, number, at]))
            cost -= total
            if layers > 1:
                # An estimated spread comes last, and has no derivative.
                for derivative, score in zip(derivatives, family.score(y, given), strict=False):
                    gradient -= (derivative * score).sum(axis=2).T
                parts.append((family, given, derivatives))

        @np.errstate(all="ignore")
        def information_rows() -> np.ndarray:
            # The zeros make the root square even if there are fewer rows than unknowns.
            rows = [np.zeros((layers - 1, sets, layers - 1))]
            for family, given, derivatives in parts:
                for weights in family.information_root(given):
                    pairs = zip(derivatives, weights, strict=False)
                    rows.append(np.sum([each * weight for each, weight in pairs], axis=0))
            return np.concatenate(rows[::-1], axis=2).transpose(1, 2, 0)

        return Likelihoods(cost, gradient, information_rows, obstacles)
