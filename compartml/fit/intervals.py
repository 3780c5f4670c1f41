"""The profile interval of each unknown and of R0: which walks to make, and what their ends mean.

profiles.py makes one walk. Here there are two for each unknown and two for R0, side by side.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from compartml.explore.progress import Progress
from compartml.fit.observed_model import Infeasible
from compartml.fit.optimum import Optimum
from compartml.fit.profiles import End, EndKind, Target, coordinate, falls_for_spread, profile_end
from compartml.fit.search import OptimumSearch
from compartml.fit.staircase import Staircase

# If R0 can move by this factor, about 400, the data are taken to set it no limit.
FARTHEST_LOG_R0 = 6.0
# In positions: an end this close to a bound is on it, and this far beyond an end is past it.
_NEAR_END = 0.01


def profile_intervals(
    fit: Optimum, log_r0: Target | None, progress: Progress
) -> list[tuple[End, End]]:
    """For each unknown and then for log R0. A walk may raise `BetterOptimum`."""
    walks = [
        functools.partial(_end_of_unknown, fit, at, sign, fall)
        for at, pair in enumerate(falls(fit))
        for sign, fall in zip((-1, 1), pair, strict=True)
    ]
    if log_r0:
        for sign in (-1, 1):
            walks.append(functools.partial(_end, fit, log_r0, sign, fit.fall, FARTHEST_LOG_R0))
    ends = fit.search.side_by_side(walks, progress)
    return list(zip(ends[::2], ends[1::2], strict=True))


def falls(fit: Optimum) -> list[tuple[float, float]]:
    """For each unknown, how far the log-likelihood falls at its lower and at its upper end."""
    predicted = fit.search.predict(fit.best.x, fit.likelihood.times)
    return [_falls_of(fit, at, predicted) for at in range(len(fit.best.x))]


def _falls_of(fit: Optimum, at: int, predicted: list[np.ndarray]) -> tuple[float, float]:
    """They differ for an unknown that only sets a spread."""
    count, widens = 0, 0.0
    for series in fit.problem.series:
        derivatives = series.layers(predicted)[1 + at][:, series.column.at]
        of_the_centre = derivatives[:1] if series.family.has_spread else derivatives
        if of_the_centre.any():
            return fit.fall, fit.fall
        if derivatives.any():
            count += len(series.column.at)
            # A larger deviation means more spread, but a larger k means less.
            widens += derivatives[1].sum() * (-1 if series.family.counts else 1)
    if not count:
        return fit.fall, fit.fall
    others = round((fit.problem.size - 1) * count / fit.likelihood.count)
    less, more = falls_for_spread(count, others)
    return (less, more) if widens > 0 else (more, less)


def _end_of_unknown(fit: Optimum, at: int, sign: int, fall: float, search: OptimumSearch) -> End:
    """If the profile has stopped short of the unknown's bound, this finds out why."""
    end = _end(fit, coordinate(at), sign, fall, math.inf, search)
    bound = fit.problem.unknowns[at].searched[int(sign > 0)]
    if end.kind is EndKind.CLOSED or abs(end.value - bound) < _NEAR_END:
        return end
    cost = search.cost(end.point.x + sign * _NEAR_END * np.eye(len(end.point.x))[at])
    if cost == math.inf:
        return replace(end, kind=EndKind.BLOCKED)
    is_cliff = end.kind is EndKind.OPEN and cost > fit.best.cost + fall
    return replace(end, kind=EndKind.CLOSED if is_cliff else EndKind.LOST)


def _end(
    fit: Optimum, target: Target, sign: int, fall: float, farthest: float, search: OptimumSearch
) -> End:
    """A rival optimum beyond the end moves it, so that one interval holds them all."""
    end, best = End(math.nan, EndKind.LOST, fit.best), fit.best.cost
    walk = search.end if isinstance(search, Staircase) else functools.partial(profile_end, search)
    for origin in (fit.best, *(point for point in fit.rivals if point.cost < best + fall)):
        try:
            # This holds for the first origin too, since `end.value` is then NaN.
            if not sign * (target(origin.x)[0] - end.value) <= 0:
                end = walk(origin, best, fall, target, sign, farthest)
        except Infeasible:
            return End(end.value, EndKind.LOST, origin)
    return end
