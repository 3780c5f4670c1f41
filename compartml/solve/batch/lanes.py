"""Solves many members at once, each with its own time and step size."""

from __future__ import annotations

import numpy as np

from compartml.solve.batch.lane_methods import DormandPrince, Method, Rodas
from compartml.solve.batch.lane_rates import LaneRates
from compartml.solve.single.monitor import NOISE, ROUGH_SHARE, Troughs
from compartml.solve.solution import RELATIVE_ONLY

_STEPS_PER_REVIEW = 100
# To sink by the width of a trough, or to grow out of one, takes more steps than this.
_STEPS_PER_LOOK = 3
_MOST_STIFF_STATES = 40
# The stiff method costs as much for a few members as for the whole batch.
_LEAST_STIFF_SHARE = 0.2
_VALUES_PER_FLUSH = 120_000


@np.errstate(all="ignore")
def solve_lanes(
    rates: LaneRates,
    start: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The states in `rows`, shaped (times, rows, members), and which members they hold for.

    A member is given up if it fails, turns negative or regrows from a trough below the
    tolerance: all these need the care of a single run.
    """
    size, count = start.shape
    states = np.zeros((len(rows), count, len(times)))
    settings = states, times, rtol, atol, rows
    is_done, is_slow = _integrate(DormandPrince(rates, start), np.ones(count, bool), *settings)
    if is_slow.mean() > _LEAST_STIFF_SHARE and size <= _MOST_STIFF_STATES:
        is_done |= _integrate(Rodas(rates, start), is_slow, *settings)[0]
    states[..., 0] = start[rows]
    return np.maximum(states, 0.0, out=states).transpose(2, 0, 1), is_done


def _integrate(
    method: Method,
    is_sound: np.ndarray,
    states: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the sound members reached the end, and which were given up as too slow."""
    is_resumed, times = bool(times[0]), times - times[0]
    y, after, end = method.y, method.rates.state, times[-1]
    t, is_slow = np.zeros(len(is_sound)), np.zeros_like(is_sound)
    speed = np.abs(method.derivative / (np.abs(y).max(axis=0) + atol)).max(axis=0)
    step = np.minimum(1e-4 / speed, end * 1e-3)
    is_sound = is_sound & np.isfinite(step)
    control, recorder = (
        _Control(method, rtol, atol, is_resumed),
        _Recorder(method, states, times, rows),
    )
    steps, reviewed, is_running, lowest = 0, t, is_sound & (t < end), -NOISE * atol
    while is_running.any():
        left = end - t
        step = np.where(is_running, np.minimum(step, left), 0.0)
        method.attempt(t, step)
        squared = control.squared_error(after)
        is_taken = is_running & (squared <= 1)
        reached = np.where(is_taken, np.where(step == left, end, t + step), t)
        recorder.add(t, reached)
        method.accept(np.flatnonzero(is_running & ~is_taken))
        t, step, steps = reached, step * control.growth(squared), steps + 1
        is_sound &= y.min(axis=0) >= lowest
        if steps % _STEPS_PER_LOOK == 0:
            is_sound &= ~control.has_regrown(y)
        if steps % _STEPS_PER_REVIEW == 0:
            is_sound &= ~is_running | (step > 1e-14 * t)
            if steps >= method.patience:
                to_go = (end - t) / (t - reviewed) * _STEPS_PER_REVIEW
                is_slow |= is_sound & (to_go > method.steps_per_single_run * is_running.sum())
                is_sound &= ~is_slow
            reviewed = t
        is_running = is_sound & (t < end)
    recorder.flush()
    return is_sound & ~control.has_regrown(y), is_slow


class _Control:
    """Measures the error of a step, and proposes the next."""

    def __init__(self, method: Method, rtol: float, atol: np.ndarray, is_resumed: bool) -> None:
        self._method, self._rtol = method, rtol
        self._atol = np.broadcast_to(atol, method.y.shape).copy()
        self._troughs = Troughs(method.y, self._atol)
        self._before = np.full(len(atol), -9.0)
        self._ceiling: np.ndarray | None = None
        if is_resumed:
            self._troughs.resume(method.y)
            self.has_regrown(method.y)

    def squared_error(self, after: np.ndarray) -> np.ndarray:
        error, allowed = self._method.error, np.abs(after)
        rough = None if self._ceiling is None else allowed * ROUGH_SHARE + self._ceiling
        allowed *= self._rtol
        allowed += self._atol
        error /= allowed if rough is None else np.minimum(allowed, rough, out=rough)
        return np.einsum("ij,ij->j", error, error) / len(error)

    def growth(self, squared: np.ndarray) -> np.ndarray:
        """The last error counts too, which saves rejected steps at the edge of stability."""
        now = np.log(squared + 1e-12)
        change = np.exp(0.02 * self._before - (0.5 / self._method.order - 0.015) * now)
        self._before = np.fmin(now, 0)
        return np.minimum(np.fmax(0.95 * change, 0.2), 10)

    def has_regrown(self, y: np.ndarray) -> np.ndarray:
        if self._troughs.see(y):
            self._ceiling = np.where(self._troughs.sunk, RELATIVE_ONLY, np.inf)
        return self._troughs.resurfaced.any(axis=0)


class _Recorder:
    """Keeps the interpolants of several steps, then fills in the output times that they passed."""

    def __init__(
        self, method: Method, states: np.ndarray, times: np.ndarray, rows: np.ndarray
    ) -> None:
        self._method, self._states, self._times, self._rows = method, states, times, rows
        count, terms = states.shape[1], len(method.interpolant)
        depth = max(1, _VALUES_PER_FLUSH // (count * (len(rows) * terms + 1)))
        self._polynomials = np.empty((len(rows), terms, depth * count))
        self._ends, self._held = np.zeros((depth + 1, count)), 0

    def add(self, t: np.ndarray, reached: np.ndarray) -> None:
        method, first = self._method, self._held * len(t)
        for polynomials, row in zip(self._polynomials, self._rows, strict=True):
            polynomials[:, first : first + len(t)] = method.interpolant @ method.stack[:, row]
        self._ends[self._held], self._ends[self._held + 1] = t, reached
        self._held += 1
        if self._held == len(self._ends) - 1:
            self.flush()

    def flush(self) -> None:
        ends, times = self._ends[: self._held + 1], self._times
        self._held, count = 0, ends.shape[1]
        due = _count_up_to(times, ends)
        step, at = _passed(due[:-1].ravel(), due[1:].ravel())
        share = times.take(at)
        share -= ends.take(step)
        share /= np.diff(ends, axis=0).take(step)
        at += np.tile(np.arange(count) * len(times), len(ends) - 1).take(step)
        for states, (*lower, highest) in zip(self._states, self._polynomials, strict=True):
            value = highest.take(step)
            for coefficient in reversed(lower):
                value *= share
                value += coefficient.take(step)
            states.reshape(-1)[at] = value


def _count_up_to(times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """As searchsorted from the right. On an even grid a guess is right, and much cheaper."""
    guess = np.minimum(ends / (times[1] - times[0]), len(times) - 1).astype(np.intp)
    is_wrong = (times.take(guess) > ends) | (np.append(times[1:], np.inf).take(guess) <= ends)
    guess += 1
    guess[is_wrong] = times.searchsorted(ends[is_wrong], side="right")
    return guess


def _passed(filled: np.ndarray, due: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a member and a position from its `filled` up to its `due`."""
    counts = due - filled
    member = np.repeat(np.arange(len(counts)), counts)
    return member, np.arange(len(member)) - (counts.cumsum() - due).take(member)
