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
        self._set_quiet_range()

    def _set_quiet_range(self) -> None:
        """Between these sizes no compartment sinks, becomes high or is negative."""
        self._quiet_low = np.where(self.was_high, self.rule.noise, 0.0)
        self._quiet_high = np.where(self.was_high, np.inf, self.rule.signal)
        self._has_sunk = bool(self.sunk.any())

    def __call__(self, t: float, y: np.ndarray, interpolant: Interpolant | None) -> None:
        y = y.copy()
        is_quiet = not np.count_nonzero((y < self._quiet_low) | (y > self._quiet_high))
        if is_quiet and interpolant is not None:
            np.maximum(self._highest, y, out=self._highest)
        else:
            self._look_closely(t, y, interpolant)
        if self._has_sunk:
            first, after = self._check_times.searchsorted((self._last_t, t))
            for passed in self._check_times[first:after]:
                self.checkpoints[passed] = y
        self._last_t, self._last_y = t, y
        self.step_times.append(t)

    def _look_closely(self, t: float, y: np.ndarray, interpolant: Interpolant | None) -> None:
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
        self._set_quiet_range()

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
