"""Finds the times at which a rate or a condition switches. An exported model carries a copy.

The compiler gives a function of time for each switch: t - 30 for `if t < 30`, and t/7 for
`mod(t, 7)`. The first switches where it changes sign, the second at each whole number. Each
function is sampled until all its turning points show. Between two turning points it is monotone,
so Brent's method finds every crossing. The data points of a series are stops too.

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
# The samples show every turning point once there are more than these in all, and for each turn.
_FEWEST_SAMPLES = 100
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
    """The stops that one smooth function asks for. codegen's `Switch` explains the kinds."""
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
        if (np.abs(samples - line) <= ROUNDING_SHARE * np.abs(samples).max(axis=0)).all():
            return times[[0, -1]], samples[[0, -1]]
        directions = np.sign(np.diff(samples, axis=0))
        turns = (directions[1:] * directions[:-1] < 0).sum(axis=0).max()
        if count > _FEWEST_SAMPLES and turns < count / _SAMPLES_PER_TURN:
            return times, samples
        count *= 4
        limit_switches(count * MOST_SWITCHES / _MOST_SAMPLES)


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
