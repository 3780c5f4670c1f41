"""Watches a run for compartments that turn negative or sink into a trough (see policy.py)."""

from __future__ import annotations

import numpy as np
from scipy.integrate import DenseOutput
from scipy.optimize import brentq

from compartml.solve.policy import Troughs
from compartml.solve.single.integrate import Interpolant

# Errors add up over the steps, to about this multiple of rtol times the highest size so far.
_ACCUMULATED_ERROR = 10


class Monitor(Troughs):
    """The `Watcher` of a single run. It also keeps the time of every step.

    Once a compartment has sunk, it keeps a state for each of the `check_times` too: the one at the
    end of the step that passes that time.
    """

    def __init__(
        self, y: np.ndarray, rtol: float, atol: np.ndarray, check_times: np.ndarray
    ) -> None:
        super().__init__(y, atol)
        self._rtol = rtol
        self._last_t, self._last_y = 0.0, y
        self._highest = np.abs(y)
        self._last_at_zero = np.zeros(len(y))
        self.step_times = [0.0]
        self._check_times = check_times
        self.checkpoints: dict[float, np.ndarray] = {}
        # When each compartment that turned negative did so.
        self.negative: dict[int, float] = {}

    def __call__(self, t: float, y: np.ndarray, interpolant: Interpolant | None) -> None:
        size = np.abs(y)
        if interpolant is None:
            # What an event has set carries none of the earlier error.
            is_set = y != self._last_y
            self.forget(is_set)
            self._highest = np.where(is_set, size, self._highest)
        np.maximum(self._highest, size, out=self._highest)
        self.see(size)
        if y.min() < 0:
            self._note_negatives(t, y, interpolant)
        y = y.copy()
        if self.sunk.any():
            first, after = self._check_times.searchsorted((self._last_t, t))
            for passed in self._check_times[first:after]:
                self.checkpoints[passed] = y
        self._last_t, self._last_y = t, y
        self.step_times.append(t)

    def _note_negatives(self, t: float, y: np.ndarray, interpolant: Interpolant | None) -> None:
        """A size counts as negative once error cannot explain it, but from when it passed zero."""
        has_just_crossed = (y < 0) & (self._last_y >= 0)
        self._last_at_zero[has_just_crossed] = t
        is_beyond_error = y < -(self.rule.noise + _ACCUMULATED_ERROR * self._rtol * self._highest)
        is_suspect = is_beyond_error | (has_just_crossed & self.rule.is_negative(y))
        for entry in np.flatnonzero(is_suspect).tolist():
            if entry in self.negative:
                continue
            if has_just_crossed[entry] and interpolant is not None:
                self._last_at_zero[entry] = _time_of_zero(interpolant(), entry, self._last_t, t)
            if is_beyond_error[entry]:
                self.negative[entry] = float(self._last_at_zero[entry])


def _time_of_zero(path: DenseOutput, entry: int, start: float, end: float) -> float:
    if path(start)[entry] <= 0 or path(end)[entry] >= 0:
        return start
    return float(brentq(lambda t: path(t)[entry], start, end))
