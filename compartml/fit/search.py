"""Finds the most likely values, by Fisher scoring within a trust region, from several starts.

The search moves in positions, which are about the logarithms of the values (see `Unknown`), and
minimises the cost, which is minus the log-likelihood. Fisher scoring is Newton's method with the
expected information in place of the second derivatives, so it needs first derivatives only.

For example, with two starts it runs the model at 16 trial points of a Latin hypercube, descends
from the spec's own values and from the best trial, and keeps the better result.

A descent finds the nearest optimum only, so a better one can be missed. It also needs a gradient:
`settled` turns to a simplex search at a corner, and staircase.py deals with steps.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import operator
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import optimize

from compartml import limits
from compartml.errors import ComputationError, InputError
from compartml.explore.progress import Progress
from compartml.explore.sampling import latin_shares
from compartml.fit.likelihood import ROUGH_RTOL, Likelihood, LikelihoodPoint, Likelihoods
from compartml.fit.lockstep import in_lockstep
from compartml.fit.observed_model import Infeasible
from compartml.fit.predictor import Predictions
from compartml.fit.unknowns import Unknown

# A further residual and its gradient, as a function of the position.
Pull = Callable[[np.ndarray], tuple[float, np.ndarray]]
# What one of several searches asks for, and its answer: a batch, and the number of its set there.
_PositionAndTimes = tuple[np.ndarray, np.ndarray]
_OneOfBatch = tuple[Predictions, Likelihoods, int]
_Result = TypeVar("_Result")

# In log-likelihood: the gain at which a descent stops, and the gap within which two optima are one.
PRECISION, SAME_OPTIMUM = 1e-7, 0.01
# A trial costs one rough run and a descent dozens, so it pays to choose the starts from several.
_TRIALS_PER_START = 8
# This limits the memory that their predictions take.
_TRIALS_AT_ONCE = 256
# A descent that has not ended after this many runs is taken not to converge.
_MOST_EVALUATIONS = 150
# A descent ends once its steps are this short, in positions.
_LEAST_STEP = 1e-10
# This much is added to the cost for each observation, so that it has a square root.
_OFFSET_PER_OBSERVATION = 1e3
# scipy takes no relative tolerance below the rounding error of a double.
_LEAST_RELATIVE_TOLERANCE = 1e-15
# The diagonal of the information grows by this share, so that rounding cannot make it singular.
_RIDGE_SHARE = 1e-14
# The simplex search has this many runs for each unknown, at this tolerance.
_SIMPLEX_RUNS, _SIMPLEX_RTOL = 200, 1e-10
# An estimate is on a bound if it is this close, both in position and in standard errors.
_NEAR_BOUND, _NEAR_BOUND_IN_ERRORS = 1e-3, 0.05


@dataclass(frozen=True)
class Starts:
    """How many descents to run, and the seed from which their starting values are drawn."""

    count: int
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.count, int) or not 1 <= self.count <= limits.STARTS:
            hint = f"give from 1 to {limits.STARTS:,}"
            raise InputError(f"the number of starts cannot be {self.count}", hint)


class OptimumSearch:
    """The search between the positions `low` and `high`."""

    _least_step = _LEAST_STEP

    def __init__(self, likelihood: Likelihood, unknowns: Sequence[Unknown]) -> None:
        self.likelihood, self.unknowns = likelihood, unknowns
        self.low, self.high = np.array([each.searched for each in unknowns]).T
        # Why the model could last not be run. The copies of a search share it.
        self._obstacle = deque([""], maxlen=1)
        # While this search is one of several side by side, it asks here for each likelihood.
        self._ask: Callable[[_PositionAndTimes], _OneOfBatch] | None = None

    def within(self, low: np.ndarray, high: np.ndarray) -> OptimumSearch:
        """The same search between other positions."""
        narrowed = copy.copy(self)
        narrowed.low, narrowed.high = low, high
        return narrowed

    def predict(self, x: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        return self.likelihood.predictor(x[None], times, self.low, self.high).of_set(0)

    def at(self, x: np.ndarray) -> LikelihoodPoint:
        return self.predicted_and_at(x, self.likelihood.times)[1]

    def predicted_and_at(
        self, x: np.ndarray, times: np.ndarray
    ) -> tuple[list[np.ndarray], LikelihoodPoint]:
        """`times` are the rows of the data, and perhaps later ones."""
        if self._ask:
            predictions, likelihoods, number = self._ask((x, times))
            return predictions.of_set(number), likelihoods.point(number, x)
        predicted = self.predict(x, times)
        return predicted, self.likelihood.point(x, predicted)

    def side_by_side(
        self, tasks: Sequence[Callable[[OptimumSearch], _Result]], progress: Progress
    ) -> list[_Result]:
        """The result of each task, which is called with the search that it must use.

        In native code their runs are made together, so all must ask for the same times. A rounded
        estimate rules that out, since its search keeps what it learns from one task to the next.
        """
        predictor, numbers = self.likelihood.predictor, list(range(len(tasks)))
        if not predictor.is_native or predictor.smoothness.stepped or len(tasks) < 2:
            return [tasks[number](self) for number in progress(numbers)]

        def started(number: int, ask: Callable[[_PositionAndTimes], _OneOfBatch]) -> _Result:
            own = copy.copy(self)
            own._ask = ask
            return tasks[number](own)

        def answer_all(questions: list[_PositionAndTimes]) -> list[_OneOfBatch]:
            xs, times = zip(*questions, strict=True)
            predictions = predictor(np.array(xs), times[0], self.low, self.high)
            likelihoods = self.likelihood.of(predictions)
            return [(predictions, likelihoods, number) for number in range(len(xs))]

        searches = [functools.partial(started, number) for number in numbers]
        with contextlib.closing(in_lockstep(searches, answer_all)) as ended:
            results = dict(next(ended) for _ in progress(numbers))
        return [results[number] for number in numbers]

    def descend(
        self, x: np.ndarray, pull: Pull | None = None, precision: float = PRECISION
    ) -> LikelihoodPoint | None:
        """The nearest minimum, or None if the model cannot be run at `x`.

        scipy's least squares does the work. One residual carries the whole cost and gradient, and
        rows with no residual add the information.
        """
        offset = _OFFSET_PER_OBSERVATION * self.likelihood.count
        # For each step that was tried: the point, the first residual, and the pull's gradient.
        points: dict[bytes, tuple[LikelihoodPoint, float, np.ndarray]] = {}

        def residuals(step: np.ndarray) -> np.ndarray:
            at = (origin + step).clip(self.low, self.high)
            try:
                extra, derivative = pull(at) if pull else (0.0, np.zeros(len(at)))
                point = self.at(at)
            except Infeasible as obstacle:
                self._obstacle.append(obstacle.args[0])
                return np.full(len(at) + 2, np.inf)
            whole = math.sqrt(2 * (point.cost + offset))
            points[step.tobytes()] = point, whole, derivative
            return np.array([whole, extra, *np.zeros(len(at))])

        def jacobian(step: np.ndarray) -> np.ndarray:
            if step.tobytes() not in points:
                raise Infeasible
            point, whole, derivative = points[step.tobytes()]
            return np.vstack([point.gradient / whole, derivative, point.root])

        # The first trust region is as wide as the first point is far from zero.
        first = np.full(len(x), 0.5)
        origin = x.clip(self.low, self.high) - first
        try:
            with np.errstate(all="ignore"):
                found = optimize.least_squares(
                    residuals,
                    first,
                    jacobian,
                    bounds=(
                        np.minimum(self.low - origin, first),
                        np.maximum(self.high - origin, first),
                    ),
                    ftol=max(precision / offset, _LEAST_RELATIVE_TOLERANCE),
                    xtol=self._least_step,
                    gtol=precision,
                    max_nfev=_MOST_EVALUATIONS,
                )
        except (Infeasible, ValueError):
            if points:
                raise
            return None
        return points[found.x.tobytes()][0]

    def optima(self, starts: Starts, progress: Progress) -> list[LikelihoodPoint]:
        """The optimum that each start leads to, the best first."""
        descents = [
            operator.methodcaller("descend", x, precision=SAME_OPTIMUM / 100)
            for x in self._starting_positions(starts)
        ]
        found = [point for point in self.side_by_side(descents, progress) if point]
        if not found:
            raise ComputationError(
                f"the data cannot arise from any of the starting values: {self._obstacle[0]}",
                "check the observations, and give narrower bounds or better values in the spec",
            )
        # Among equals the first wins, so that what the data leave free stays as in the spec.
        least = min(point.cost for point in found) + SAME_OPTIMUM / 10
        return sorted(found, key=lambda point: max(point.cost, least))

    def _starting_positions(self, starts: Starts) -> list[np.ndarray]:
        """The spec's own values, and then the points of a Latin hypercube that fit best."""
        low, high = np.array([each.likely for each in self.unknowns]).T
        shares = latin_shares(len(self.unknowns), _TRIALS_PER_START * starts.count, starts.seed)
        trials = low + (high - low) * shares.T
        firsts = range(0, len(trials), _TRIALS_AT_ONCE)
        costs = np.concatenate([self.costs(trials[at : at + _TRIALS_AT_ONCE]) for at in firsts])
        ranked = [trials[at] for at in np.argsort(costs) if costs[at] < math.inf]
        own = np.array([each.position(each.start) for each in self.unknowns])
        # An unknown that has no value in the spec takes that of the best trial.
        own = np.where(np.isnan(own), ranked[0] if ranked else (low + high) / 2, own)
        positions = [trial for trial in ranked if (trial != own).any()]
        if self.cost(own) < math.inf:
            positions.insert(0, own)
        return positions[: starts.count]

    def cost(self, x: np.ndarray, rtol: float = ROUGH_RTOL) -> float:
        """Infinite where the model cannot be run."""
        return float(self.costs(x[None], rtol)[0])

    def costs(self, xs: np.ndarray, rtol: float = ROUGH_RTOL) -> np.ndarray:
        """As `cost`, for each row."""
        found = self.likelihood.at_values(self.likelihood.predictor.values_at(xs), rtol)
        self._obstacle.extend(found.obstacles[number] for number in sorted(found.obstacles))
        return found.cost

    def held(self, point: LikelihoodPoint) -> np.ndarray:
        """For each unknown, -1 or 1 if the likelihood presses it against that bound, else 0."""
        errors = 1 / np.sqrt(regularised(point.root).diagonal())
        near = np.minimum(
            _NEAR_BOUND * np.minimum(self.high - self.low, 1), _NEAR_BOUND_IN_ERRORS * errors
        )
        at_low, at_high = point.x - self.low < near, self.high - point.x < near
        pressed_up = at_high & (point.gradient <= 0)
        pressed_down = at_low & (point.gradient >= 0)
        return pressed_up.astype(int) - pressed_down.astype(int)

    def settled(self, point: LikelihoodPoint) -> tuple[LikelihoodPoint, bool]:
        """The optimum near `point`, and whether the search has converged to it.

        At a corner of the likelihood no gradient is zero, so Nelder and Mead's simplex, which
        needs none, has the last word there.
        """
        predictor = self.likelihood.predictor
        if self._is_stationary(point) and not predictor.smoothness.is_rough:
            return point, True
        if not (predictor.smoothness.has_corners or predictor.ranged):
            return point, False
        return self._by_simplex(point)

    def _by_simplex(self, point: LikelihoodPoint) -> tuple[LikelihoodPoint, bool]:
        # A step of 1 along a column of this is one standard error.
        axes = np.linalg.cholesky(np.linalg.inv(regularised(point.root)))

        def position(step: np.ndarray) -> np.ndarray:
            return (point.x + axes @ step).clip(self.low, self.high)

        size = len(point.x)
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda step: self.cost(position(step), _SIMPLEX_RTOL),
                np.zeros(size),
                method="Nelder-Mead",
                options={
                    "initial_simplex": np.vstack([np.zeros(size), np.eye(size) / 2]),
                    "xatol": SAME_OPTIMUM,
                    "fatol": SAME_OPTIMUM / 10,
                    "maxfev": _SIMPLEX_RUNS * size,
                },
            )
        try:
            return self.at(position(found.x)), bool(found.success)
        except Infeasible:
            return point, False

    def _is_stationary(self, point: LikelihoodPoint) -> bool:
        """Whether Newton's step promises nothing worth having."""
        free = self.held(point) == 0
        root, gradient = point.root[:, free], point.gradient[free]
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(regularised(root), gradient)
        return bool(-step @ point.gradient < SAME_OPTIMUM)


def regularised(root: np.ndarray, least: float = 1.0) -> np.ndarray:
    """The information, with `least` more in each direction so that it has an inverse."""
    information = root.T @ root
    return information + np.diag(least + _RIDGE_SHARE * information.diagonal())
