"""Profile-likelihood intervals for any smooth function of the unknowns, called the target.

The profile at a value of the target is the best fit among the estimates that give it that value.
A 95% interval ends where the profile's log-likelihood is 1.92 below the optimum. For example, if
the best fit has beta = 1.67, and no choice of gamma brings beta = 1.55 within 1.92 of it, then 1.55
is outside the interval of beta.

The target may be R0, which cannot simply be held fixed as one unknown can. So a penalty, like a
spring, pulls the target towards a value, and the search minimises the cost plus that penalty.
Wherever it comes to rest is a point of the profile. The walk goes outwards in strides until a point
fits too badly, and then narrows the gap between that point and the last good one.

An end is not found if the target meets a bound first, or if the searches on the way keep failing.
`EndKind` says which.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from compartml.fit.likelihood import LikelihoodPoint
from compartml.fit.observed_model import Infeasible
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch, regularised
from compartml.numerics.tolerances import DIVISION_GUARD

# Its value and gradient at a position. Like a position, it should be about logarithmic.
Target = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A walk gives up after this many strides, or this many searches that could not be run.
_MOST_STEPS, _MOST_FAILURES = 50, 5
# An end is located to within this many standard errors. It lies about 2 of them from the optimum.
_TOLERANCE = 2e-3
# The target is about a logarithm, so one stride multiplies it by no more than e^3, or 20.
_LONGEST_STRIDE = 3.0
# Stands in for the rise of a profile that is level, so that the next stride is the longest allowed.
_LEAST_RISE = 1e-12
# A stride into a gap covers at least and at most these shares of it, so that the gap shrinks. If
# the last stride fell far short of the end, the next one goes past the middle.
_LEAST_SHARE, _LEAST_SHARE_AFTER_CREEPING, _MOST_SHARE = 0.03, 0.6, 0.999
# If the profile crosses the limit within this many standard errors, it has a cliff there.
_CLIFF_WIDTH = 1e-3
# The spring is this many times as stiff as the likelihood, so the target rests near its aim.
_STIFFNESS = 30
# An unknown with less than this share of a step may hit its bound without shortening the step.
_MINOR_SHARE = 1e-3
# In log-likelihood. A point of a profile needs less precision than the optimum.
_PRECISION = 1e-4


class BetterOptimum(Exception):
    """A profile has come upon a point, the argument, that fits better than the optimum."""


class EndKind(enum.Enum):
    """Why an interval ends where it does."""

    # The likelihood has fallen far enough. Only this end comes from the data.
    CLOSED = enum.auto()
    # The target could go no further before that.
    OPEN = enum.auto()
    # The model cannot be run beyond it.
    BLOCKED = enum.auto()
    # The search gave up.
    LOST = enum.auto()
    # Of a quadratic interval: the likelihood is far from a parabola there, or plainly is none.
    ROUGH = enum.auto()
    WITHHELD = enum.auto()


@dataclass(frozen=True)
class End:
    """One end of an interval: the target's value, and the fit that has it."""

    value: float
    kind: EndKind
    point: LikelihoodPoint


class _ProfilePoint(NamedTuple):
    value: float
    fit: LikelihoodPoint

    def as_end(self, kind: EndKind) -> End:
        return End(self.value, kind, self.fit)


def allowed_fall(count: int, estimates: int, spread_is_estimated: bool) -> float:
    """How far the log-likelihood falls at the ends of a 95% interval, with `count` observations.

    With an estimated spread, the F distribution makes it exact for a linear normal model.
    `estimates` is the number of estimated values, less one for that spread.
    """
    left = count - estimates
    if not spread_is_estimated or left < 1:
        return float(stats.chi2.ppf(0.95, 1)) / 2
    return count * math.log1p(stats.f.ppf(0.95, 1, left) / left) / 2


def falls_for_spread(count: int, estimates: int) -> tuple[float, float]:
    """The falls for an unknown that only sets a spread: towards less spread, and towards more.

    They differ because the most likely spread is too small on average. They make the interval of a
    standard deviation exact for a linear normal model.
    """
    ends = stats.chi2.ppf([0.975, 0.025], max(count - estimates, 1))
    less, more = (ends - count - count * np.log(ends / count)) / 2
    if ends[0] <= count:  # With very few observations, the whole interval is above the estimate.
        return SAME_OPTIMUM, float(more)
    return max(float(less), SAME_OPTIMUM), float(more)


def coordinate(at: int) -> Target:
    """The target that is the position of one unknown."""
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

    `sign` is 1 for the upper end, and -1 for the lower.
    """
    value, derivative = target(origin.x)
    standard_error = math.sqrt(derivative @ np.linalg.solve(regularised(origin.root), derivative))
    if not standard_error:
        return End(value, EndKind.CLOSED, origin)
    goal = math.sqrt(2 * fall)

    def excess(point: _ProfilePoint) -> float:
        """How many standard errors a point is past the end. It is about linear in the target."""
        return math.sqrt(max(2 * (point.fit.cost - best), 0)) - goal

    # The farthest point that fits well enough, and the nearest that does not.
    inside = _ProfilePoint(value, origin)
    outside: _ProfilePoint | None = None
    stride = min(standard_error * goal, 1.0)
    failures, has_met_a_cliff = 0, False
    for _ in range(_MOST_STEPS):
        stiffness = _STIFFNESS / min(standard_error, stride * 10)
        moved = _pulled(search, inside.fit, target, inside.value + sign * stride, stiffness)
        if moved is None:
            stride /= 4
            failures += 1
            if failures > _MOST_FAILURES:
                break
            continue
        if moved.fit.cost < best - SAME_OPTIMUM:
            raise BetterOptimum(moved.fit)
        gain = sign * (moved.value - inside.value)
        is_stuck = gain < stride / 100
        if outside is None and (is_stuck or abs(inside.value - value) > farthest):
            last = moved if gain > 0 and excess(moved) < 0 else inside
            return last.as_end(EndKind.OPEN)
        if abs(excess(moved)) < _TOLERANCE:
            return moved.as_end(EndKind.CLOSED)
        rise, remaining = excess(moved) - excess(inside), -excess(moved)
        if remaining < 0:
            outside = moved
        else:
            inside = moved
            # At the rate of the last stride, this one would just reach the end.
            stride = min(remaining * gain / max(rise, _LEAST_RISE), 3 * stride, _LONGEST_STRIDE)
        if outside is None:
            continue
        width = sign * (outside.value - inside.value)
        share = excess(inside) / (excess(inside) - excess(outside))
        is_creeping = remaining > 0 and rise < remaining
        least = _LEAST_SHARE_AFTER_CREEPING if is_creeping else _LEAST_SHARE
        stride = width * min(max(share, least), _MOST_SHARE)
        if width < _CLIFF_WIDTH * standard_error:
            if has_met_a_cliff:
                return inside.as_end(EndKind.CLOSED)
            # The likelihood has a cliff, or the far point was no optimum. Look once more.
            outside, stride, has_met_a_cliff = None, standard_error / 100, True
    return inside.as_end(EndKind.LOST)


def _pulled(
    search: OptimumSearch, start: LikelihoodPoint, target: Target, aim: float, stiffness: float
) -> _ProfilePoint | None:
    """The best fit while a spring pulls the target to `aim`, or None if it cannot be run."""
    value, derivative = target(start.x)
    # The direction that moves the target at the least cost.
    valley = np.linalg.solve(regularised(start.root), derivative)
    variance = derivative @ valley
    if not variance:
        return _ProfilePoint(value, start)
    # Aiming past the mark by the spring's stretch makes it rest closer to it.
    stretch = (start.gradient @ valley + aim - value) / variance / stiffness**2

    def pull(x: np.ndarray) -> tuple[float, np.ndarray]:
        there, gradient = target(x)
        return stiffness * (there - aim - stretch), stiffness * gradient

    # The first guess follows the valley, as far as the bounds let it.
    step = valley * (aim - value) / variance
    room = np.where(step > 0, search.high - start.x, start.x - search.low).clip(0, _LONGEST_STRIDE)
    lacks_room = (np.abs(step) > room) & (np.abs(step) > _MINOR_SHARE * np.abs(step).max())
    share = (room / np.abs(step + DIVISION_GUARD))[lacks_room].min(initial=1)
    for x in (start.x + step * share, start.x):
        if point := search.descend(x, pull, _PRECISION):
            try:
                return _ProfilePoint(target(point.x)[0], point)
            except Infeasible:
                break
    return None
