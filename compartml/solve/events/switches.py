"""Finds the times at which a rate or a condition switches. An exported model carries a copy."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compartml.codegen.runtime import System

MOST_SWITCHES = 500_000
_MOST_SAMPLES = 2**19


class SolverError(RuntimeError):
    """The run cannot go on. The arguments are the cause, with its time, and the remedy.

    It may name the number of the `event`, or of the gap of the `condition`, that is to blame.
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
    return 1e-11 * max(1.0, abs(t))


def switch_times(system: System, start: float, end: float) -> np.ndarray:
    """Every time after `start` at which the solver must stop; the last is `end`."""
    times = _merged([t for knots in system.knots for t in knots], start, end)
    # Inner functions come first, so each is smooth between the times found so far.
    for kind, function in system.switches:
        found = list(times)
        for left, right in itertools.pairwise([start, *times]):
            left, right = left + resolution(left) / 2, right - resolution(right) / 2
            found += _marks(kind, function, left, right) if left < right else []
            limit_switches(len(found))
        times = _merged(found, start, end)
    return times


def next_stop(stops: np.ndarray, t: float) -> float:
    return float(stops[min(int(stops.searchsorted(t + resolution(t))), len(stops) - 1)])


def limit_switches(count: float) -> None:
    if not count <= MOST_SWITCHES:
        cause = f"the model switches more than {MOST_SWITCHES:,} times in this run"
        raise TooManySwitches(cause, "run for a shorter time, or use the average of a fast switch")


def _merged(times: list[float], start: float, end: float) -> np.ndarray:
    kept = [start]
    for t in sorted(times):
        # Root finding gives 454.99999999999994 for 455.
        t = round(t, 9) if abs(round(t, 9) - t) < resolution(t) / 1e3 else t
        if kept[-1] + resolution(t) < t < end - resolution(end):
            kept.append(t)
    return np.array([*kept[1:], end])


def _marks(
    kind: str, function: Callable[[float], Any], left: float, right: float
) -> Iterator[float]:
    times, samples = _sampled(function, left, right)
    _, distinct = np.unique(samples, axis=1, return_index=True)
    for entry in distinct:

        def value(t: float, entry: int = entry) -> float:
            return float(np.ravel(function(t))[entry])

        turns = _turning_points(value, times, samples[:, entry])
        points = np.concatenate([times, turns])
        order = np.argsort(points)
        heights = np.concatenate([samples[:, entry], [value(turn) for turn in turns]])
        yield from _crossings(kind, value, points[order], heights[order])
        yield from turns if kind == "landmark" else ()


def _sampled(function: Callable[[float], Any], left: float, right: float) -> tuple[Any, Any]:
    """Enough samples to show every turning point. Uneven spacing keeps a period from hiding."""
    count = 5
    while True:
        spread = np.sort(np.arange(count) * 0.6180339887498949 % 1)
        times = np.append(left + (right - left) * spread, right)
        samples = np.array([np.ravel(function(t)) for t in times], dtype=float)
        line = samples[0] + np.outer(np.append(spread, 1), samples[-1] - samples[0])
        if (np.abs(samples - line) <= 1e-12 * np.abs(samples).max(axis=0)).all():
            return times[[0, -1]], samples[[0, -1]]
        derivatives = np.sign(np.diff(samples, axis=0))
        turns = (derivatives[1:] * derivatives[:-1] < 0).sum(axis=0).max()
        if count > 100 and turns < count / 12:
            return times, samples
        count *= 4
        limit_switches(count * MOST_SWITCHES / _MOST_SAMPLES)


def _turning_points(value: Callable[[float], float], times: Any, heights: Any) -> list[float]:
    derivatives = np.sign(np.diff(heights))
    turns = []
    for at in np.flatnonzero(derivatives[1:] * derivatives[:-1] < 0):
        first, span, sign = times[at], times[at + 2] - times[at], derivatives[at]
        best = minimize_scalar(
            lambda x, first=first, span=span, sign=sign: -sign * value(first + x * span),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-10},
        )
        turns.append(first + best.x * span)
    return turns


def _crossings(
    kind: str, value: Callable[[float], float], times: Any, heights: Any
) -> Iterator[float]:
    cells = np.floor(heights) if kind == "whole" else np.sign(heights)
    for at in np.flatnonzero(np.abs(np.diff(cells)) > 0):
        low, high = sorted(heights[at : at + 2])
        limit_switches(high - low if kind == "whole" else 0)
        for level in np.arange(np.floor(low) + 1, np.floor(high) + 1) if kind == "whole" else [0.0]:
            yield brentq(
                lambda t, level=level: value(t) - level,
                times[at],
                times[at + 1],
                xtol=1e-14,
                disp=False,
            )
