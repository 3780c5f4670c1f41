"""The model as a Markov chain: each flow is a kind of jump, and its rate the hazard."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from compartml.codegen.runtime import HUGE
from compartml.solve.events.switches import resolution

BatchRates = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A hazard that changes in time is integrated through a polynomial on these points of a step.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, 5))
TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, 5))[-2:]
HAZARD_ERROR = 1e-8
# A leap may change a size by this share (Cao, Gillespie and Petzold 2006).
_LEAP_SHARE = 0.03
_FEWEST_JUMPS_PER_LEAP = 10


class JumpError(Exception):
    """A run has a bad rate, a negative size or too many steps. The arguments are the run's
    position in its batch, the time, and its state.
    """


class Jumps:
    """Advances runs side by side. States are arrays (compartments, runs).

    `changes` has a column for each jump. `watch(y)` sees every state, and says whether to go on.
    """

    def __init__(
        self,
        rates: BatchRates,
        changes: Any,
        is_timed: bool,
        leaps: bool,
        random: np.random.Generator,
        watch: Callable[[np.ndarray], bool],
    ) -> None:
        self.rates, self._changes, self._is_timed = rates, changes, is_timed
        self._leaps, self._random, self._watch = leaps, random, watch
        self._squares = changes * changes
        self._span: tuple[Any, Any] = (0.0, np.inf)
        self._reach: Any = np.inf
        self._caution: Any = 1.0

    def advance(
        self,
        t: np.ndarray,
        y: np.ndarray,
        stop: np.ndarray,
        times: np.ndarray,
        states: np.ndarray,
        signs: BatchRates | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes each run to its `stop`, or to a jump that changes its `signs`.

        Of the `times` that a step passes, `states` is filled in at the first.
        """
        self._span = t + resolutions(t), stop - resolutions(stop)
        ahead, filled = np.append(times, np.inf), times.searchsorted(t - resolutions(t))
        upcoming, middle = ahead[filled], (t + stop) / 2
        at_first = signs and signs(middle, y)
        while (t < stop).any():
            rates = self._checked_rates(t, y)
            reached, change = self._exact(t, y, rates, stop)
            if self._leaps:
                limit = np.minimum(ahead[times.searchsorted(t, side="right")], stop)
                reached, change = self._leap(t, y, rates, limit, reached, change)
            if len(late := (reached > upcoming).nonzero()[0]):
                states[filled[late], :, late] = y.take(late, axis=1).T
                filled[late] = due = times.searchsorted(reached[late])
                upcoming[late] = ahead[due]
            t, y = reached, np.add(y, change, out=change)
            if y.min() < 0 or not self._watch(y):
                run = int(y.min(axis=0).argmin() if y.min() < 0 else t.argmin())
                raise JumpError(run, t[run], y[:, run])
            if signs:
                stop = np.where((signs(middle, y) != at_first).any(axis=0), t, stop)
        return t, y

    def _checked_rates(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        rates = self.rates(t.clip(*self._span) if self._is_timed else t, y)
        if not 0 <= rates.min(initial=0) <= rates.max(initial=0) < HUGE:
            if (is_bad := bad_rates(rates)).any():
                run = int(is_bad.any(axis=0).argmax())
                raise JumpError(run, t.clip(*self._span)[run], y[:, run])
            rates = np.maximum(rates, 0.0)
        return rates

    def _exact(
        self, t: np.ndarray, y: np.ndarray, rates: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time of the next jump or, if there is none before it, a later time."""
        hazard = self._random.standard_exponential(len(t))
        if self._is_timed:
            reached, fires = self._integrated(t, y, rates.sum(axis=0), hazard, stop)
            rates = self._checked_rates(reached, y)
        sums = _running_sums(rates)
        if not self._is_timed:
            reached = np.fmin(t + hazard / np.abs(sums[-1]), stop)
            fires = reached < stop
        fires &= sums[-1] > 0
        chosen = (sums[:-1] <= self._random.random(len(t)) * sums[-1]).sum(axis=0, dtype=np.int32)
        if isinstance(self._changes, np.ndarray):
            return reached, self._changes.take(chosen, axis=1) * fires.astype(float)
        return reached, self._changes[:, chosen].toarray() * fires

    def _integrated(
        self, t: np.ndarray, y: np.ndarray, total: np.ndarray, hazard: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the integral of the total rate reaches `hazard`, within one accurate step.

        The step does not depend on `hazard`, so to draw it afresh each time is no bias.
        """
        step = np.minimum(np.minimum(stop - t, 4 / np.abs(total)), self._reach)
        later = [self._checked_rates(t + node * step, y).sum(axis=0) for node in NODES[1:]]
        samples = np.array([total, *later]) * step
        error = np.abs(TO_LAST_TERMS @ samples).sum(axis=0)
        is_accurate = (error < HAZARD_ERROR) | (step < resolutions(stop))
        self._reach = np.where(is_accurate, np.maximum(1.5 * step, resolutions(stop)), 0.4 * step)
        self._reach = np.where(
            step == stop - t, np.where(is_accurate, np.inf, step / 2), self._reach
        )
        derivative = TO_POWERS @ samples
        integral = polynomial.polyint(derivative)
        fires = is_accurate & (integral.sum(axis=0) > hazard)
        share = is_accurate.astype(float)
        if fires.any():
            share[fires] = _root(integral[:, fires], derivative[:, fires], hazard[fires])
        return np.where(share * step == stop - t, stop, t + share * step), fires

    def _leap(
        self,
        t: np.ndarray,
        y: np.ndarray,
        rates: np.ndarray,
        limit: np.ndarray,
        reached: np.ndarray,
        change: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Replaces the exact step where a leap is worth it, with the rates at its midpoint."""
        drift, room, total = (
            self._changes @ rates,
            np.maximum(_LEAP_SHARE * y, 1),
            rates.sum(axis=0),
        )
        longest = np.minimum(room / np.abs(drift), room**2 / np.abs(self._squares @ rates))
        step = np.minimum(longest.min(axis=0) * self._caution, limit - t)
        leaps = step * total >= _FEWEST_JUMPS_PER_LEAP
        step = np.where(leaps, step, 0.0)
        middle = self._checked_rates(t + step / 2, np.maximum(y + drift * step / 2, 0))
        means = middle * step
        # Poisson draws overflow near 2^63, where a normal one is as good.
        counts = self._random.poisson(np.minimum(means, 1e15)).astype(float)
        if (huge := means > 1e15).any():
            counts[huge] = self._random.normal(means[huge], np.sqrt(means[huge])).round()
        leapt = self._changes @ counts
        is_steady = np.abs(middle - rates).sum(axis=0) <= 2 * _LEAP_SHARE * total
        is_taken = leaps & is_steady & (y + leapt >= 0).all(axis=0)
        self._caution = np.where(
            leaps & ~is_taken, self._caution / 2, np.fmin(1.5 * self._caution, 1)
        )
        ends = np.where(is_taken, np.where(step == limit - t, limit, t + step), t)
        return np.where(leaps, ends, reached), np.where(leaps, leapt * is_taken, change)


def bad_rates(rates: np.ndarray) -> np.ndarray:
    """Rounding alone can leave a rate such as b*(1 - N/K) just below zero."""
    return ~(np.abs(rates) < HUGE) | (rates < -1e-12 * np.abs(rates).sum(axis=0))


def resolutions(t: np.ndarray) -> np.ndarray:
    return resolution(1.0) * np.maximum(t, 1.0)


def _running_sums(rates: np.ndarray) -> np.ndarray:
    if len(rates) > rates.shape[1]:
        return rates.cumsum(axis=0)
    sums = rates.copy()  # Row by row is several times faster than cumsum down short columns.
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums


def _root(integral: np.ndarray, derivative: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Where each rising polynomial on [0, 1] meets its level: Newton's method within a bracket."""
    low, high, x = np.zeros(len(level)), np.ones(len(level)), level / integral.sum(axis=0)
    for _ in range(60):
        gap = polynomial.polyval(x, integral, tensor=False) - level
        if np.abs(gap).max() < HAZARD_ERROR / 100:
            break
        low, high = np.where(gap < 0, x, low), np.where(gap < 0, high, x)
        guess = x - gap / polynomial.polyval(x, derivative, tensor=False)
        x = np.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
    return x
