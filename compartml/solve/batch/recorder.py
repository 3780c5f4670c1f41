"""Fills in the output times of a batch, from the interpolants of its steps.

Each member passes different output times in each step, and to deal with them step by step would
take many small numpy calls. So the interpolants of several steps are kept, and then evaluated
together for every pair of a step and an output time within it.
"""

from __future__ import annotations

import numpy as np

from compartml.solve.batch.lane_methods import Method

# So many numbers, about a megabyte, stay in the processor's cache.
_VALUES_PER_FLUSH = 120_000


class Recorder:
    """`states` is shaped (rows, members, times), and `rows` are the compartments to record."""

    def __init__(
        self, method: Method, states: np.ndarray, times: np.ndarray, rows: np.ndarray
    ) -> None:
        self._method, self._states, self._times, self._rows = method, states, times, rows
        count, terms = states.shape[1], len(method.interpolant)
        depth = max(1, _VALUES_PER_FLUSH // (count * (len(rows) * terms + 1)))
        self._polynomials = np.empty((len(rows), terms, depth * count))
        # The times between the steps that are kept, with a column for each member.
        self._ends = np.zeros((depth + 1, count))
        self._kept = 0

    def add(self, t: np.ndarray, reached: np.ndarray) -> None:
        """Keeps the step that was just attempted. Where it was rejected, `reached` is t."""
        method, first = self._method, self._kept * len(t)
        for polynomials, row in zip(self._polynomials, self._rows, strict=True):
            polynomials[:, first : first + len(t)] = method.interpolant @ method.stack[:, row]
        self._ends[self._kept], self._ends[self._kept + 1] = t, reached
        self._kept += 1
        if self._kept == len(self._ends) - 1:
            self.flush()

    def flush(self) -> None:
        ends, times = self._ends[: self._kept + 1], self._times
        self._kept, count = 0, ends.shape[1]
        due = _count_up_to(times, ends)
        # Steps are numbered through all members. `at` is the output time that one has passed.
        step, at = _passed(due[:-1].ravel(), due[1:].ravel())
        share = times.take(at)
        share -= ends.take(step)
        share /= np.diff(ends, axis=0).take(step)
        # From here `at` is a position in the flattened (members, times).
        at += np.tile(np.arange(count) * len(times), len(ends) - 1).take(step)
        for states, (*lower, highest) in zip(self._states, self._polynomials, strict=True):
            value = highest.take(step)  # Horner's rule, in place.
            for coefficient in reversed(lower):
                value *= share
                value += coefficient.take(step)
            states.reshape(-1)[at] = value


def _count_up_to(times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many of `times` are at or before each end.

    On an even grid a division gives the answer, far more cheaply than a search.
    """
    guess = np.minimum(ends / (times[1] - times[0]), len(times) - 1).astype(np.intp)
    is_wrong = (times.take(guess) > ends) | (np.append(times[1:], np.inf).take(guess) <= ends)
    guess += 1
    guess[is_wrong] = times.searchsorted(ends[is_wrong], side="right")
    return guess


def _passed(filled: np.ndarray, due: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (k, position) with filled[k] <= position < due[k], as two arrays."""
    counts = due - filled
    step = np.repeat(np.arange(len(counts)), counts)
    return step, np.arange(len(step)) - (counts.cumsum() - due).take(step)
