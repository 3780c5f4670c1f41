"""The loop from stop to stop that every kind of run goes through. An exported model has a copy.

An ODE solver assumes smooth rates, so a run stops wherever a rate jumps or an event is due, and
starts afresh from there. With `when t = 30 { beta = 0.1 }`, a run to day 100 advances to day 30,
fires the event on arrival, and advances to day 100. Single runs, batches and stochastic runs
differ only in how they do these things.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from compartml.solve.events.switches import resolution

# One time, or one for each of several runs that move side by side.
Clock = TypeVar("Clock", float, np.ndarray)


def run_through_stops(
    t: Clock,
    y: np.ndarray,
    end: float,
    next_stop: Callable[[Clock], Clock],
    advance: Callable[[Clock, np.ndarray, Clock], tuple[Clock, np.ndarray]],
    arrive: Callable[[Clock, np.ndarray], np.ndarray],
) -> np.ndarray:
    """The state at `end`, from a state whose events at time t have already fired.

    `advance(t, y, stop)` gives the time and the state that it reached. It may end before `stop`,
    where a condition on the state changes. `arrive(t, y)` gives the state after the events there.
    """
    while np.less(t, end).any():
        t, y = advance(t, y, next_stop(t))
        y = arrive(t, y)
    return y


def stop_after(stops: np.ndarray, t: float) -> float:
    """The first of the sorted `stops` that is later than t, or else the last of them."""
    later = int(stops.searchsorted(t + resolution(t)))
    return float(stops[min(later, len(stops) - 1)])


def just_inside(start: float, stop: float) -> tuple[float, float]:
    """The first and last time at which rates are read, to be clear of the jumps at both ends."""
    return start + resolution(start), stop - resolution(stop)


def is_one_instant(start: float, stop: float) -> bool:
    """Whether two stops are so close that no time lies just inside them."""
    return stop - start <= 2 * resolution(stop)


def rows_at(times: np.ndarray, t: float) -> slice:
    """The output times that fall on a stop. They show the state after its events."""
    first, after = times.searchsorted([t - resolution(t), t + resolution(t)]).tolist()
    return slice(first, after)


def count_before(times: np.ndarray, stop: float) -> int:
    """How many output times come before a stop, and do not fall on it."""
    return int(times.searchsorted(stop - resolution(stop)))


def event_time(t: float) -> float:
    """The time that an event's assignments read: t for all purposes, but past a jump at t."""
    return t + resolution(t) / 1e3
