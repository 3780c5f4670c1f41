"""Watches a run for compartments that turn negative or sink below the solver's resolution."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import brentq

# Multiples of the absolute tolerance: below the first a value is mostly error, above the
# second it is surely real.
NOISE, SIGNAL = 1e3, 1e6
# In a batch, a compartment that has sunk is still followed to this share, so that regrowth shows.
ROUGH_SHARE = 0.01


class Troughs:
    """Which sizes have fallen from signal to noise, and which have then grown out of it again."""

    def __init__(self, y: np.ndarray, atol: np.ndarray) -> None:
        self._noise, self._signal = NOISE * atol, SIGNAL * atol
        self._is_high = y > self._signal
        self.sunk, self.resurfaced = np.zeros((2, *y.shape), dtype=bool)

    def resume(self, y: np.ndarray) -> None:
        """Part-way through a run, takes whatever is not zero to have been high."""
        self._is_high = y > 0

    def see(self, y: np.ndarray) -> bool:
        """Whether anything has just sunk."""
        is_high, sinks = y > self._signal, self._is_high & (y < self._noise)
        self._is_high ^= sinks
        self._is_high |= is_high
        self.sunk |= sinks
        self.resurfaced |= self.sunk & is_high
        return bool(sinks.any())

    def forget(self, entries: np.ndarray) -> None:
        """For sizes that an event has set, which are exact however low they were."""
        self.sunk &= ~entries
        self._is_high &= ~entries


class Monitor(Troughs):
    def __init__(self, y: np.ndarray, rtol: float, atol: np.ndarray) -> None:
        super().__init__(y, atol)
        self._rtol, self._t, self._y = rtol, 0.0, y
        self._highest = np.abs(y)
        self._last_at_zero = np.zeros(len(y))
        self.step_times = [0.0]
        # When each compartment that turned negative did so.
        self.negative: dict[int, float] = {}

    def __call__(self, t: float, y: np.ndarray, path: Any) -> None:
        size = np.abs(y)
        if path is None:
            self.forget(y != self._y)
            self._highest = np.where(y == self._y, self._highest, size)
        np.maximum(self._highest, size, out=self._highest)
        self.see(size)
        if y.min() < 0:
            self._note_negatives(t, y, path)
        self._t, self._y = t, y.copy()
        self.step_times.append(t)

    def _note_negatives(self, t: float, y: np.ndarray, path: Any) -> None:
        fresh = (y < 0) & (self._y >= 0)
        self._last_at_zero[fresh] = t
        allowed = self._noise + 10 * self._rtol * self._highest
        for entry in np.flatnonzero((y < -allowed) | (fresh & (y < -self._noise))).tolist():
            if entry in self.negative:
                continue
            if fresh[entry] and path is not None:
                self._last_at_zero[entry] = _zero_of(path(), entry, self._t, t)
            if y[entry] < -allowed[entry]:
                self.negative[int(entry)] = float(self._last_at_zero[entry])


def _zero_of(path: Any, entry: int, start: float, end: float) -> float:
    if path(start)[entry] <= 0 or path(end)[entry] >= 0:
        return start
    return float(brentq(lambda t: path(t)[entry], start, end))
