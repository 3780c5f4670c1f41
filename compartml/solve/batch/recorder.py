"""Fills in the output times of a batch, from the interpolants of its steps.

Each member passes different output times in a step: one passes days 11 and 12, another only day 9.
To pick out just those would cost more than the arithmetic. So every member's interpolant is
evaluated at as many of its next output times as the average member has passed. A value beyond the
end of a member's step is wrong, but a later step overwrites it. The members that have passed more
than the average then get another round.
"""

from __future__ import annotations

import math

import numpy as np

from compartml.solve.batch.lane_methods import Method


class Recorder:
    """Records the compartments `rows` of the members that are marked `is_recorded`.

    `states` is shaped (rows, times + 1, members). Its spare time takes what lies past the end.
    """

    def __init__(
        self,
        method: Method,
        states: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
        is_recorded: np.ndarray,
    ) -> None:
        self._method, self._rows = method, rows
        self._states = states.reshape(len(rows), states.shape[1] * states.shape[2])
        self._times = np.append(times, np.inf)
        self._members = np.arange(len(is_recorded))
        # For each member, how many of the output times it has passed.
        self._filled = np.where(is_recorded, 1, len(times))

    def add(self, t: np.ndarray, reached: np.ndarray) -> None:
        """Takes in the step that was just attempted. Where it was rejected, `reached` is t."""
        method, first = self._method, self._filled
        self._filled = np.maximum(_count_up_to(self._times, reached), first)
        left, members, step = self._filled - first, self._members, reached - t
        if not left.any():
            return
        # Shaped (rows, powers, members).
        polynomials = np.empty((len(self._rows), len(method.interpolant), len(t)))
        for polynomial, row in zip(polynomials, self._rows, strict=True):
            np.matmul(method.interpolant, method.stack[:, row], out=polynomial)
        while len(members):
            count = math.ceil(left.sum() / len(left))
            at = np.minimum(first + np.arange(count)[:, None], len(self._times) - 1)
            share = self._times.take(at)
            share -= t
            share /= step
            at *= len(self._members)
            at += members
            for states, polynomial in zip(self._states, polynomials, strict=True):
                states[at] = _evaluated(polynomial, share)
            more = np.flatnonzero(left > count)
            first, left, members = first[more] + count, left[more] - count, members[more]
            t, step, polynomials = t[more], step[more], polynomials.take(more, axis=2)


def _evaluated(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A polynomial by Horner's rule, in place. Its constant term comes first."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value += coefficient
        value *= x
    value += coefficients[0]
    return value


def _count_up_to(times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many of `times`, of which the last is infinite, are at or before each end.

    On an even grid a division gives the answer, far more cheaply than a search.
    """
    guess = np.minimum(ends / (times[1] - times[0]), len(times) - 2).astype(np.intp)
    is_wrong = times.take(guess) > ends
    guess += 1
    is_wrong |= times.take(guess) <= ends
    if is_wrong.any():
        guess[is_wrong] = times.searchsorted(ends[is_wrong], side="right")
    return guess
