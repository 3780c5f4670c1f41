"""Finds the times at which a rate or a condition switches. An exported model carries a copy.

A *stop* is a time at which the solver must halt and restart, so as not to step over a change.
The compiler gives a function of time for each switch, and its kind says where the stops are:

    kind        written           function   stops
    "zero"      if t < 30         t - 30     where it changes sign
    "whole"     mod(t, 7)         t/7        where it passes a whole number
    "landmark"  exp(-(t - 50)^2)  t - 50     at its zeros and turning points

A landmark is the inside of a power or of a function such as exp, and marks the centre of a smooth
pulse. The data points of a series are stops too.

Each function is sampled between the stops found so far, ever more finely until its turning points
are far apart. Between two of them it is taken to be monotone, and Brent's method finds the
crossings. A pulse with no landmark is missed if it is so narrow that no sample shows it.

A function that swings too often to be sampled, or a run with over MOST_SWITCHES stops, is refused.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compartml.codegen.runtime import System
from compartml.numerics.tolerances import ROUNDING_SHARE

# Each stop restarts the solver, so this many already take minutes.
MOST_SWITCHES = 500_000
# The most samples of one function between two stops.
_MOST_SAMPLES = 2**19
# Times that differ by less than this share are one instant. It is well above the error of a root.
_TIME_RESOLUTION = 1e-11
# Multiples of the golden ratio, modulo 1, cover an interval evenly without ever being periodic.
_GOLDEN_RATIO = 0.6180339887498949
# A curve is sampled more often than this, in case the first few samples miss a turning point.
_FEWEST_SAMPLES = 100
# With this many samples for each turning point that they show, none is likely to lie hidden.
_SAMPLES_PER_TURN = 12
# How closely a turning point is located, as a share of the interval between its neighbours.
_TURN_TOLERANCE = 1e-10
# How closely a crossing is located in time: far within one instant.
_CROSSING_TOLERANCE = 1e-14

# A function of time that gives a number, or one for each stratum.
SwitchFunction = Callable[[float], float | np.ndarray]


class SolverError(RuntimeError):
    """The run cannot go on. The arguments are the cause, with its time, and the remedy.

    `event` is the number of the event that is to blame, if any, and `condition` that of the
    comparison.
    """

    def __init__(
        self, cause: str, hint: str, event: int | None = None, condition: int | None = None
    ) -> None:
        super().__init__(cause, hint)
        self.event, self.condition = event, condition


class TooManySwitches(SolverError):
    """The run asks for more than a limit allows."""


def resolution(t: float) -> float:
    """Times closer than this count as one instant."""
    return _TIME_RESOLUTION * max(1.0, abs(t))


def switch_times(system: System, start: float, end: float) -> np.ndarray:
    """Every time after `start` at which the solver must stop; the last is `end`."""
    times = _merged([t for knots in system.knots for t in knots], start, end)
    # Inner functions come first, so each is smooth between the times found so far.
    for kind, function in system.switches:
        found = list(times)
        for left, right in itertools.pairwise([start, *times]):
            left, right = left + resolution(left) / 2, right - resolution(right) / 2
            if left < right:
                found.extend(_switches_between(kind, function, left, right))
            limit_switches(len(found))
        times = _merged(found, start, end)
    return times


def limit_switches(count: float) -> None:
    if not count <= MOST_SWITCHES:
        cause = f"the model switches more than {MOST_SWITCHES:,} times in this run"
        raise TooManySwitches(cause, "run for a shorter time, or use the average of a fast switch")


def _merged(times: list[float], start: float, end: float) -> np.ndarray:
    """The distinct instants after `start`, in order and ending with `end`."""
    kept = [start]
    for t in sorted(times):
        # Root finding gives 454.99999999999994 for 455.
        if abs(round(t, 9) - t) < resolution(t) / 1e3:
            t = round(t, 9)
        if kept[-1] + resolution(t) < t < end - resolution(end):
            kept.append(t)
    return np.array([*kept[1:], end])


def _switches_between(
    kind: str, function: SwitchFunction, left: float, right: float
) -> Iterator[float]:
    """The stops that one smooth function asks for, by the table at the top of this file."""
    times, samples = _sampled(function, left, right)
    # Strata often share their switches, and one of them is then enough.
    _, distinct = np.unique(samples, axis=1, return_index=True)
    for entry in distinct:

        def value(t: float, entry: int = entry) -> float:
            return float(np.ravel(function(t))[entry])

        turns = _turning_points(value, times, samples[:, entry])
        points = np.concatenate([times, turns])
        order = np.argsort(points)
        heights = np.concatenate([samples[:, entry], [value(turn) for turn in turns]])
        yield from _crossings(kind, value, points[order], heights[order])
        if kind == "landmark":
            yield from turns


def _sampled(function: SwitchFunction, left: float, right: float) -> tuple[np.ndarray, np.ndarray]:
    """Times that show every turning point, and a row of values for each. A line needs only two."""
    count = 5
    while True:
        spread = np.sort(np.arange(count) * _GOLDEN_RATIO % 1)
        times = np.append(left + (right - left) * spread, right)
        samples = np.array([np.ravel(function(t)) for t in times], dtype=float)
        line = samples[0] + np.outer(np.append(spread, 1), samples[-1] - samples[0])
        rounding = ROUNDING_SHARE * np.abs(samples).max(axis=0)
        is_line = (np.abs(samples - line) <= rounding).all()
        # Values that barely differ may be the far tails of a pulse, so they need a closer look.
        variation = np.ptp(samples, axis=0)
        may_be_tails = ((variation > 0) & (variation <= 2 * rounding)).any()
        if is_line and (count > _FEWEST_SAMPLES or not may_be_tails):
            return times[[0, -1]], samples[[0, -1]]
        directions = np.sign(np.diff(samples, axis=0))
        turns = (directions[1:] * directions[:-1] < 0).sum(axis=0).max()
        if count > _FEWEST_SAMPLES and turns < count / _SAMPLES_PER_TURN:
            return times, samples
        count *= 4
        if count > _MOST_SAMPLES:
            raise TooManySwitches(
                f"between t = {left:.6g} and t = {right:.6g} a function of time swings too often "
                "for its switches to be found",
                "run for a shorter time, or use the average of a fast switch",
            )


def _turning_points(
    value: Callable[[float], float], times: np.ndarray, heights: np.ndarray
) -> list[float]:
    """The exact time of each maximum and minimum that the samples show."""
    directions = np.sign(np.diff(heights))
    turns = []
    for at in np.flatnonzero(directions[1:] * directions[:-1] < 0):
        first, span, sign = times[at], times[at + 2] - times[at], directions[at]
        best = minimize_scalar(
            lambda x, first=first, span=span, sign=sign: -sign * value(first + x * span),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": _TURN_TOLERANCE},
        )
        turns.append(first + best.x * span)
    return turns


def _crossings(
    kind: str, value: Callable[[float], float], times: np.ndarray, heights: np.ndarray
) -> Iterator[float]:
    """Where a function that is monotone between `times` passes zero, or each whole number."""
    sides = np.floor(heights) if kind == "whole" else np.sign(heights)
    for at in np.flatnonzero(np.abs(np.diff(sides)) > 0):
        levels = [0.0]
        if kind == "whole":
            low, high = sorted(heights[at : at + 2])
            limit_switches(high - low)
            levels = np.arange(np.floor(low) + 1, np.floor(high) + 1).tolist()
        for level in levels:
            yield brentq(
                lambda t, level=level: value(t) - level,
                times[at],
                times[at + 1],
                xtol=_CROSSING_TOLERANCE,
                disp=False,
            )
