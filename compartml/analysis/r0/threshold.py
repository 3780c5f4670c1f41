"""The value of one parameter at which R0 = 1, with the others fixed.

The search is in the logarithms of the parameter and of R0, where the curve is often a straight
line: for R0 = beta/gamma = 3 the index of beta is 1, and the first guess, a third of beta, is
exact. Otherwise it steps outwards until R0 passes 1, and closes in by Brent's method.

It finds only the first crossing, and none where R0 jumps across 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import brentq

from compartml.analysis.r0.sensitivity import VariedParameter
from compartml.numerics.tolerances import DIVISION_GUARD

# A threshold is sought within this factor of the parameter's value.
_FARTHEST_FACTOR = 1_200_000
# The logarithms of the factors that are tried on the way there.
_STOPS = np.array([0.2, 0.7, 1.5, 3, 5, 9, math.log(_FARTHEST_FACTOR)])
# For a parameter that is zero: the logarithm that stands for zero, and those of the values tried.
_LOG_OF_ZERO, _STOPS_FROM_ZERO = -40.0, np.arange(-16.0, 15, 2)
# How small log R0 must be at the first guess, and at the end of a search.
_EXACT_GUESS, _AT_THRESHOLD = 1e-10, 1e-7
_ROOT_TOLERANCE, _MOST_ROOT_STEPS = 1e-12, 60
# How often the way to the edge of the valid values is halved.
_BISECTIONS = 12

# log R0 at the logarithm of a factor; NaN where there is no R0.
LogR0 = Callable[[float], float]


def threshold(
    r0_at_factor: Callable[[float], float], parameter: VariedParameter, r0: float, index: float
) -> float | None:
    """The factor at which R0 = 1 or, for a parameter that is zero, the value.

    `r0_at_factor` gives R0 at `parameter.times(factor)`. The direction that the sensitivity index
    points to is tried first.
    """

    def log_r0(position: float) -> float:
        return _safe_log(r0_at_factor(math.exp(position)))

    here = _safe_log(r0)
    if not parameter.is_scalable:
        root = _first_crossing(log_r0, _LOG_OF_ZERO, here, _STOPS_FROM_ZERO)
        return None if root is None else math.exp(root)
    guess = -here / index if index else math.inf
    if abs(guess) < _STOPS[-1] and abs(log_r0(guess)) < _EXACT_GUESS:
        return math.exp(guess)
    likely = math.copysign(1, guess)
    for direction in (likely, -likely):
        root = _first_crossing(log_r0, 0.0, here, direction * _STOPS)
        if root is not None:
            return math.exp(root)
    return None


def _safe_log(r0: float) -> float:
    """Finite also where R0 is zero or infinite."""
    return float(np.log(np.clip(r0, DIVISION_GUARD, 1 / DIVISION_GUARD)))


def _first_crossing(
    log_r0: LogR0, inner: float, at_start: float, stops: Iterable[float]
) -> float | None:
    """Steps from `inner`, where log R0 is `at_start`, through the stops until its sign changes."""
    for outer in stops:
        at_outer = log_r0(outer)
        if math.isnan(at_outer):
            return _crossing_before_edge(log_r0, inner, outer, at_start)
        if at_outer * at_start <= 0:
            return _root_between(log_r0, inner, outer)
        inner = outer
    return None


def _crossing_before_edge(
    log_r0: LogR0, inner: float, outer: float, at_start: float
) -> float | None:
    """`outer` is past the valid values, as a share above 1 is. R0 may still pass 1 before them."""
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        at_middle = log_r0(middle)
        if math.isnan(at_middle):
            outer = middle
        elif at_middle * at_start > 0:
            inner = middle
        else:
            return _root_between(log_r0, inner, middle)
    return None


def _root_between(log_r0: LogR0, inner: float, outer: float) -> float | None:
    try:
        root = brentq(
            log_r0, inner, outer, xtol=_ROOT_TOLERANCE, maxiter=_MOST_ROOT_STEPS, disp=False
        )
    except ValueError:
        return None
    return root if abs(log_r0(root)) < _AT_THRESHOLD else None
