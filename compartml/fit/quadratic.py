"""Quick intervals, from the curvature of the log-likelihood at its optimum (Wald's intervals).

The log-likelihood is taken to be a parabola in the positions, which are about the logarithms of
the values. The inverse of its second derivatives is then the covariance of the estimates, and an
interval reaches about two standard errors to each side. A standard error of 0.1 around beta = 2
gives 1.64 to 2.43. That of log R0 follows from its gradient (the delta method).

That holds only where the data fix a value well, away from its bounds. So an estimate on a bound
has no interval, nor one with a very large error. Each other end is checked against the likelihood
itself, and is marked ROUGH if the parabola is far off there.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from compartml.explore.progress import Progress
from compartml.fit.intervals import falls
from compartml.fit.observed_model import Infeasible
from compartml.fit.optimum import Optimum
from compartml.fit.profiles import End, EndKind, Target, coordinate
from compartml.fit.search import OptimumSearch, regularised

# This much information is added in each direction. It limits a standard error to 100.
_LEAST_INFORMATION = 1e-4
# An interval that would reach further than this, a factor of 20, is withheld.
_LONGEST_REACH = 3.0
# Second derivatives are differences of the gradient, over this share of a standard error.
_DIFFERENCE_IN_ERRORS = 0.02
# An end is rough if the log-likelihood has fallen by this factor more or less than it should have.
_MOST_MISFIT = 2.0


def quadratic_intervals(
    fit: Optimum, log_r0: Target | None, progress: Progress
) -> list[tuple[End, End]]:
    """For each unknown and then for log R0."""
    is_held = fit.search.held(fit.best) != 0
    covariance = np.linalg.inv(_curvature(fit, is_held))
    targets = [(coordinate(at), pair) for at, pair in enumerate(falls(fit))]
    if log_r0:
        targets.append((log_r0, (fit.fall, fit.fall)))
    tasks = [
        functools.partial(_end, fit, covariance, is_held, target, sign, fall)
        for target, pair in targets
        for sign, fall in zip((-1, 1), pair, strict=True)
    ]
    ends = fit.search.side_by_side(tasks, progress)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _curvature(fit: Optimum, is_held: np.ndarray) -> np.ndarray:
    """The second derivatives of the cost or, where they may not exist, their expected values."""
    search, x, smoothness = fit.search, fit.best.x, fit.predictor.smoothness
    expected = regularised(fit.best.root, _LEAST_INFORMATION)
    if is_held.any() or smoothness.has_corners or smoothness.stepped:
        return expected
    steps = np.diag(_DIFFERENCE_IN_ERRORS / np.sqrt(1 + expected.diagonal()))
    below, above = np.maximum(x - steps, search.low), np.minimum(x + steps, search.high)
    predictions = fit.predictor(
        np.vstack([below, above]), fit.likelihood.times, search.low, search.high
    )
    found = fit.likelihood.of(predictions)
    rises = found.gradient[len(x) :] - found.gradient[: len(x)]
    slopes = rises / (above - below).diagonal()[:, None]
    observed = (slopes + slopes.T) / 2
    # Along a ridge the true curvature is zero, and rounding can give it either sign.
    is_peak = not found.obstacles and np.linalg.eigvalsh(observed).min() > _LONGEST_REACH**-2
    return observed if is_peak else expected


def _end(
    fit: Optimum,
    covariance: np.ndarray,
    is_held: np.ndarray,
    target: Target,
    sign: int,
    fall: float,
    search: OptimumSearch,
) -> End:
    best, withheld = fit.best, End(math.nan, EndKind.WITHHELD, fit.best)
    try:
        value, derivative = target(best.x)
    except Infeasible:
        return withheld
    if not derivative.any():
        return End(value, EndKind.CLOSED, best)
    # The direction that moves the target at the least cost.
    valley = covariance @ derivative
    error = math.sqrt(derivative @ valley)
    reach = sign * error * _errors_to_fall_by(fit, fall)
    if abs(reach) > _LONGEST_REACH or not derivative[~is_held].any():
        return withheld
    x = best.x + valley * reach / error**2
    inside = x.clip(search.low, search.high)
    if (inside != x)[derivative != 0].all():
        try:
            return End(target(inside)[0], EndKind.OPEN, best)
        except Infeasible:
            return withheld
    try:
        point = search.at(inside)
    except Infeasible:
        return End(value + reach, EndKind.ROUGH, best)
    # One step of Newton's method, with the target held, estimates the profile at this end.
    inverse = np.linalg.inv(regularised(point.root))
    along = inverse @ derivative
    gain = point.gradient @ inverse @ point.gradient
    gain -= (point.gradient @ along) ** 2 / (derivative @ along)
    share = (point.cost - gain / 2 - best.cost) / fall
    is_close = 1 / _MOST_MISFIT < share < _MOST_MISFIT
    return End(value + reach, EndKind.CLOSED if is_close else EndKind.ROUGH, point)


def _errors_to_fall_by(fit: Optimum, fall: float) -> float:
    """How many standard errors from the optimum the log-likelihood is lower by `fall`.

    If the spread is estimated it grows to take up the misfit, which gives Student's intervals.
    """
    if not all(series.has_own_spread for series in fit.problem.series):
        return math.sqrt(2 * fall)
    count = fit.likelihood.count
    return math.sqrt(count * math.expm1(2 * fall / count))
