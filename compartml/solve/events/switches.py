"""Finds the times at which a rate or a condition switches. An exported model carries a copy.

A *stop* is a time at which the solver must halt and restart, so as not to step over a change.
The compiler gives a function of time for each switch, and its kind says where the stops are:

    kind        written           function   stops
    "zero"      if t < 30         t - 30     where it changes sign
    "whole"     mod(t, 7)         t/7        where it passes a whole number
    "landmark"  exp(-(t - 50)^2)  t - 50     at its zeros and turning points

A landmark is a denominator, or the inside of a power or of a function such as exp. It marks the
centre of a smooth pulse. The data points of a series are stops too, of the kind "points".

Each function is smooth between the stops of the switches inside it. There it is sampled, ever more
finely until its turning points are far apart. Between two of them it is taken to be monotone, and
Brent's method finds the crossings.

A function that swings too often to be sampled, or a run with over MOST_SWITCHES stops, is refused.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator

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
# A function that is straight at this many samples is taken for a line.
_SAMPLES_OF_A_LINE = 5
# A curve is sampled more often than this, in case the first few samples miss a turning point.
_FEWEST_SAMPLES = 100
# It is also sampled at these shares of the interval from each end, to show a turn close to an end.
_NEAR_THE_ENDS = (1e-7, 1e-5)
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
    found = times_by_switch(system, range(len(system.switches)), start, end)
    return np.array([*distinct_instants(found.values(), start, end), end])


def times_by_switch(
    system: System, numbers: Iterable[int], start: float, end: float
) -> dict[int, list[float]]:
    """The stops that each of these switches asks for between `start` and `end`.

    An inner switch that is not among them must have no stop in that time.
    """
    found: dict[int, list[float]] = {}
    stops: set[float] = set()
    for number in numbers:
        kind, binder, inner, _ = system.switches[number]
        function = system.bound(binder)
        if kind == "points":
            times = function().tolist()
        else:
            edges = distinct_instants((found.get(each, []) for each in inner), start, end)
            times = _switches_within(kind, function, [start, *edges, end])
        found[number] = distinct_instants([times], start, end)
        if kind != "points":
            stops.update(found[number])
            limit_switches(len(stops))
    return found


def limit_switches(count: float) -> None:
    if not count <= MOST_SWITCHES:
        cause = f"the model switches more than {MOST_SWITCHES:,} times in this run"
        raise TooManySwitches(cause, "run for a shorter time, or use the average of a fast switch")


def distinct_instants(groups: Iterable[list[float]], start: float, end: float) -> list[float]:
    """The times in these groups that lie between `start` and `end`, in order and once each."""
    last = end - resolution(end)
    kept = [start]
    for t in sorted(itertools.chain.from_iterable(groups)):
        instant = resolution(t)
        # Root finding gives 454.99999999999994 for 455.
        if t % 1 and abs(round(t, 9) - t) < instant / 1e3:
            t = round(t, 9)
        if kept[-1] + instant < t < last:
            kept.append(t)
    return kept[1:]


def _switches_within(kind: str, function: SwitchFunction, edges: list[float]) -> list[float]:
    """The stops that a function asks for, if it is smooth from each of `edges` to the next."""
    times: list[float] = []
    for left, right in itertools.pairwise(edges):
        left, right = left + resolution(left) / 2, right - resolution(right) / 2
        if left < right and not _is_line_with_no_stop(kind, function, left, right):
            times.extend(map(float, _switches_between(kind, function, left, right)))
            limit_switches(len(times))
    return times


def _is_line_with_no_stop(kind: str, function: SwitchFunction, left: float, right: float) -> bool:
    """A quick test in plain floats, for the usual case between two points of a long series."""
    first, last = function(left), function(right)
    if not (isinstance(first, float) and isinstance(last, float)):
        return False
    is_one_side = first // 1 == last // 1 if kind == "whole" else first * last > 0
    rounding = ROUNDING_SHARE * max(abs(first), abs(last))
    if not is_one_side or 0 < abs(last - first) <= 2 * rounding:
        return False
    allowed = rounding if first != last else 0.0
    for at in range(1, _SAMPLES_OF_A_LINE):
        share = at * _GOLDEN_RATIO % 1
        height = float(function(left + (right - left) * share))
        if not abs(height - (first + (last - first) * share)) <= allowed:
            return False
    return True


def _switches_between(
    kind: str, function: SwitchFunction, left: float, right: float
) -> Iterator[float]:
    """The stops that one smooth function asks for, by the table at the top of this file."""
    times, samples = _sampled(function, left, right)
    # Strata often share their switches, and one of them is then enough.
    distinct = {column.tobytes(): entry for entry, column in enumerate(samples.T)}
    for entry in distinct.values():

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
    count = _SAMPLES_OF_A_LINE
    while True:
        spread = np.arange(count) * _GOLDEN_RATIO % 1
        if count > _FEWEST_SAMPLES:
            spread = np.concatenate([spread, _NEAR_THE_ENDS, np.subtract(1, _NEAR_THE_ENDS)])
        spread.sort()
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
