"""Profile-likelihood intervals for any smooth function of the unknowns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from compartml.fit.likelihood import LikelihoodPoint
from compartml.fit.predictor import Infeasible
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch, regularised

# Its value and gradient at a position. Like a position, it should be about logarithmic.
Target = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_STEPS, _MOST_FAILURES = 50, 5
# Of the root of twice the fall in log-likelihood, which is about 2 at the end of an interval.
_TOLERANCE = 2e-3


class BetterOptimum(Exception):
    """A profile has come upon a point, the argument, that fits better than the optimum."""


@dataclass(frozen=True)
class End:
    value: float
    # "closed" where the likelihood has fallen enough, "open" where the target could go no
    # further before that, "blocked" where the model cannot be run beyond, and "lost" where the
    # search gave up.
    kind: str
    point: LikelihoodPoint


def allowed_fall(count: int, estimates: int, spread_is_estimated: bool) -> float:
    """In log-likelihood, for 95%.

    With an estimated spread, the F distribution makes it exact for a linear normal model.
    `estimates` leaves out one for that spread.
    """
    left = count - estimates
    if not spread_is_estimated or left < 1:
        return float(stats.chi2.ppf(0.95, 1)) / 2
    return count * math.log1p(stats.f.ppf(0.95, 1, left) / left) / 2


def falls_for_spread(count: int, estimates: int) -> tuple[float, float]:
    """Towards less spread and towards more, since the most likely spread is too small.

    They make the interval of a deviation exact for a linear normal model.
    """
    ends = stats.chi2.ppf([0.975, 0.025], max(count - estimates, 1))
    less, more = (ends - count - count * np.log(ends / count)) / 2
    return max(float(less) * (ends[0] > count), SAME_OPTIMUM), float(more)


def coordinate(at: int) -> Target:
    return lambda x: (float(x[at]), np.eye(len(x))[at])


def profile_end(
    search: OptimumSearch,
    origin: LikelihoodPoint,
    best: float,
    fall: float,
    target: Target,
    sign: int,
    farthest: float,
) -> End:
    """Walks from `origin` until the cost is `fall` above `best`, or the target `farthest` away.

    A spring pulls the target along. Wherever that comes to rest is a point of the profile.
    """
    goal, (value, derivative) = math.sqrt(2 * fall), target(origin.x)
    deviation = math.sqrt(derivative @ np.linalg.solve(regularised(origin.root), derivative))
    if not deviation:
        return End(value, "closed", origin)

    def excess(point: LikelihoodPoint) -> float:
        return math.sqrt(max(2 * (point.cost - best), 0)) - goal

    inside, outside = (value, origin), None
    stride, failures, cliffs = min(deviation * goal, 1.0), 0, 0
    for _ in range(_MOST_STEPS):
        aim = inside[0] + sign * stride
        moved = _pulled(search, inside[1], target, aim, 30 / min(deviation, stride * 10))
        if moved is None:
            stride, failures = stride / 4, failures + 1
            if failures > _MOST_FAILURES:
                break
            continue
        if moved[1].cost < best - SAME_OPTIMUM:
            raise BetterOptimum(moved[1])
        gain, rise = sign * (moved[0] - inside[0]), excess(moved[1]) - excess(inside[1])
        if outside is None and (gain < stride / 100 or abs(inside[0] - value) > farthest):
            last = moved if gain > 0 > excess(moved[1]) else inside
            return End(last[0], "open", last[1])
        if abs(excess(moved[1])) < _TOLERANCE:
            return End(moved[0], "closed", moved[1])
        creeps = excess(moved[1]) < 0 and rise < -excess(moved[1])
        if excess(moved[1]) > 0:
            outside = moved
        else:
            inside, stride = (
                moved,
                min(-excess(moved[1]) * gain / max(rise, 1e-12), 3 * stride, 3.0),
            )
        if outside is not None:
            width = sign * (outside[0] - inside[0])
            share = excess(inside[1]) / (excess(inside[1]) - excess(outside[1]))
            stride = width * min(max(share, 0.6 if creeps else 0.03), 0.999)
            if width < 1e-3 * deviation:
                # The likelihood has a cliff, or the far point was no optimum. Look once more.
                if cliffs:
                    return End(inside[0], "closed", inside[1])
                outside, stride, cliffs = None, deviation / 100, 1
    return End(inside[0], "lost", inside[1])


def _pulled(
    search: OptimumSearch, start: LikelihoodPoint, target: Target, aim: float, stiffness: float
) -> tuple[float, LikelihoodPoint] | None:
    value, derivative = target(start.x)
    along = np.linalg.solve(regularised(start.root), derivative)
    if not derivative @ along:
        return value, start
    # Aiming past the mark by the spring's stretch makes it rest closer to it.
    stretch = (start.gradient @ along + aim - value) / (derivative @ along) / stiffness**2

    def pull(x: np.ndarray) -> tuple[float, np.ndarray]:
        there, gradient = target(x)
        return stiffness * (there - aim - stretch), stiffness * gradient

    # The first guess follows the valley, as far as the bounds let it.
    step = along * (aim - value) / (derivative @ along)
    room = np.where(step > 0, search.high - start.x, start.x - search.low).clip(0, 3)
    is_short = (np.abs(step) > room) & (np.abs(step) > 1e-3 * np.abs(step).max())
    for x in (start.x + step * (room / np.abs(step + 1e-300))[is_short].min(initial=1), start.x):
        if point := search.descend(x, pull, 1e-4):
            try:
                return target(point.x)[0], point
            except Infeasible:
                break
    return None
