"""The model as a Markov chain: each flow is a kind of jump, which happens at the flow's rate.

Exact runs use Gillespie's direct method. If infection has the rate 3 and recovery the rate 1, the
wait for the next jump is exponential with mean 1/4, and that jump is an infection with probability
3/4. *Hazard* here means the cumulative hazard: the integral over time of the total rate. The wait
ends when it reaches a threshold, an exponential random number with mean 1. That rule also holds if
the rates change in time.

Tau-leaping (Cao, Gillespie and Petzold 2006) makes a Poisson number of jumps of each kind in one
step, which is kept short enough that the rates hardly change. Where that would be only a few
jumps, an exact step is taken. A leap is dropped, and tried again at half the length, if it would
make a size negative or if the rates at its middle differ too much from those at its start.

A run fails if a rate is negative or not finite, if a jump takes from an empty compartment, or if
it takes too many steps. Once nothing can happen the total rate is 0, and dividing by it gives an
endless wait. That is intended, so `sample_paths` in runs.py turns numpy's warnings off.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import sparse

from compartml.codegen.runtime import HUGE
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.solve.events.switches import resolution

BatchRates = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A total rate that changes in time is integrated through a polynomial on six points of a step.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
# Takes the values at NODES to the polynomial's coefficients.
TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, 5))
# Takes the values at NODES to the last two Chebyshev coefficients, which estimate the error.
TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, 5))[-2:]
# The error allowed in the hazard of a step. No feasible number of runs could detect it.
HAZARD_ERROR = 1e-8
# A step adds about this much hazard, so that 1 - exp(-4), or 98%, of the steps hold a jump.
HAZARD_PER_STEP = 4
# After an accurate step, the next may be longer by this factor.
LONGER = 1.5
# An inaccurate step is tried again at this share of its length.
SHORTER = 0.4
# A leap may change a size by this share, the value that Cao and others recommend.
LEAP_SHARE = 0.03
# With fewer jumps in a leap, exact steps are about as fast.
FEWEST_JUMPS_PER_LEAP = 10
# Poisson draws overflow near 2^63. Long before that, a normal draw is as good.
_LARGEST_POISSON_MEAN = 1e15
# Enough for bisection alone to reach the precision of a double.
_MOST_ROOT_STEPS = 60


class JumpError(Exception):
    """A run has a bad rate, a negative size or too many steps.

    The arguments are the run's position in its batch, the time, and its state. Native code reports
    no more than that, so `_explained` in runs.py works out the cause from the state.
    """


class Jumps:
    """Advances runs side by side. States are arrays (compartments, runs).

    `changes` has a column for each jump. `watch(y)` sees every state, and says whether to go on.
    """

    def __init__(
        self,
        rates: BatchRates,
        changes: np.ndarray | sparse.csc_array,
        is_timed: bool,
        leaps: bool,
        random: np.random.Generator,
        watch: Callable[[np.ndarray], bool],
    ) -> None:
        self.rates, self._changes, self._is_timed = rates, changes, is_timed
        self._leaps, self._random, self._watch = leaps, random, watch
        self._squares = changes * changes
        # Each run reads its rates between these two times, just inside the switches on either side.
        self._span = np.zeros(1), np.full(1, np.inf)
        # For each run, the longest step over which its total rate is trusted to be a polynomial.
        self._longest_step: float | np.ndarray = np.inf
        # For each run, the share of the usual length that its next leap may have.
        self._leap_factor: float | np.ndarray = 1.0

    def advance(
        self,
        t: np.ndarray,
        y: np.ndarray,
        stop: np.ndarray,
        times: np.ndarray,
        states: np.ndarray,
        signs: BatchRates | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes each run to its `stop`, or to a jump that changes the `signs` of its comparisons.

        A `stop` is the time of the run's next switch or timed event, or else the end.
        `states` is shaped (times, compartments, runs). If a step passes several output `times`,
        only the first is filled in, and the caller copies it to the rest.
        """
        self._span = t + resolutions(t), stop - resolutions(stop)
        # The last entry stands for "no more output", and is never passed.
        output_times = np.append(times, np.inf)
        # For each run, the first row of `states` that is still to be filled in, and its time.
        next_row = times.searchsorted(t - resolutions(t))
        next_output = output_times[next_row]
        # No comparison with time changes before the stop, so any time on the way will do.
        halfway = (t + stop) / 2
        first_signs = signs(halfway, y) if signs else None
        while (t < stop).any():
            rates = self._checked_rates(t, y)
            reached, change = self._exact_step(t, y, rates, stop)
            if self._leaps:
                limit = np.minimum(output_times[times.searchsorted(t, side="right")], stop)
                reached, change = self._leap(t, y, rates, limit, reached, change)
            # A run that passes an output time records its state from before the jump.
            passing = (reached > next_output).nonzero()[0]
            if len(passing):
                states[next_row[passing], :, passing] = y.take(passing, axis=1).T
                rows = times.searchsorted(reached[passing])
                next_row[passing] = rows
                next_output[passing] = output_times[rows]
            t, y = reached, np.add(y, change, out=change)
            if y.min() < 0 or not self._watch(y):
                run = int(y.min(axis=0).argmin() if y.min() < 0 else t.argmin())
                raise JumpError(run, t[run], y[:, run])
            if signs:
                has_crossed = (signs(halfway, y) != first_signs).any(axis=0)
                stop = np.where(has_crossed, t, stop)
        return t, y

    def _checked_rates(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        rates = self.rates(t.clip(*self._span) if self._is_timed else t, y)
        if not 0 <= rates.min(initial=0) <= rates.max(initial=0) < HUGE:
            if (is_bad := bad_rates(rates)).any():
                run = int(is_bad.any(axis=0).argmax())
                raise JumpError(run, t.clip(*self._span)[run], y[:, run])
            rates = np.maximum(rates, 0.0)
        return rates

    def _exact_step(
        self, t: np.ndarray, y: np.ndarray, rates: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time that each run reaches, and the change in its state: one jump or none."""
        threshold = self._random.standard_exponential(len(t))
        if self._is_timed:
            total = rates.sum(axis=0)
            reached, fires = self._wait_with_changing_rates(t, y, total, threshold, stop)
            rates = self._checked_rates(reached, y)
        sums = _running_sums(rates)
        if not self._is_timed:
            # With no rate left, the run goes to its stop: abs keeps a total of -0.0 from giving a
            # wait of -inf, and fmin passes over the nan of 0/0.
            reached = np.fmin(t + threshold / np.abs(sums[-1]), stop)
            fires = reached < stop
        fires &= sums[-1] > 0
        # The jump is the first at which the running sum passes a random share of the total.
        chosen = (sums[:-1] <= self._random.random(len(t)) * sums[-1]).sum(axis=0, dtype=np.int32)
        if isinstance(self._changes, np.ndarray):
            return reached, self._changes.take(chosen, axis=1) * fires.astype(float)
        return reached, self._changes[:, chosen].toarray() * fires

    def _wait_with_changing_rates(
        self,
        t: np.ndarray,
        y: np.ndarray,
        total: np.ndarray,
        threshold: np.ndarray,
        stop: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time that each run reaches in one accurate step, and whether it jumps there.

        It jumps where the hazard of this step reaches `threshold`. The length of the step does not
        depend on `threshold`, so to draw a new one for each step is no bias.
        """
        step = np.minimum(np.minimum(stop - t, HAZARD_PER_STEP / np.abs(total)), self._longest_step)
        later = [self._checked_rates(t + node * step, y).sum(axis=0) for node in NODES[1:]]
        samples = np.array([total, *later]) * step
        error = np.abs(TO_LAST_TERMS @ samples).sum(axis=0)
        is_accurate = (error < HAZARD_ERROR) | (step < resolutions(stop))
        longer = np.maximum(LONGER * step, resolutions(stop))
        usual = np.where(is_accurate, longer, SHORTER * step)
        # A step that was cut short by the stop says nothing of how long the next may be.
        at_stop = np.where(is_accurate, np.inf, step / 2)
        self._longest_step = np.where(step == stop - t, at_stop, usual)
        derivative = TO_POWERS @ samples
        integral = polynomial.polyint(derivative)
        fires = is_accurate & (integral.sum(axis=0) > threshold)
        # The share of the step that is covered: none if it is inaccurate, or up to the jump.
        share = is_accurate.astype(float)
        if fires.any():
            share[fires] = _root(integral[:, fires], derivative[:, fires], threshold[fires])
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
        drift, variance = self._changes @ rates, self._squares @ rates
        room, total = np.maximum(LEAP_SHARE * y, 1), rates.sum(axis=0)
        # Neither the mean change of a size nor its standard deviation may exceed its room.
        longest = np.minimum(room / np.abs(drift), room**2 / np.abs(variance))
        step = np.minimum(longest.min(axis=0) * self._leap_factor, limit - t)
        leaps = step * total >= FEWEST_JUMPS_PER_LEAP
        step = np.where(leaps, step, 0.0)
        middle = self._checked_rates(t + step / 2, np.maximum(y + drift * step / 2, 0))
        means = middle * step
        counts = self._random.poisson(np.minimum(means, _LARGEST_POISSON_MEAN)).astype(float)
        huge = means > _LARGEST_POISSON_MEAN
        if huge.any():
            counts[huge] = self._random.normal(means[huge], np.sqrt(means[huge])).round()
        leapt = self._changes @ counts
        # The rates may change by twice the share that a size may, as a product S*I would.
        is_steady = np.abs(middle - rates).sum(axis=0) <= 2 * LEAP_SHARE * total
        is_taken = leaps & is_steady & (y + leapt >= 0).all(axis=0)
        self._leap_factor = np.where(
            leaps & ~is_taken, self._leap_factor / 2, np.fmin(LONGER * self._leap_factor, 1)
        )
        ends = np.where(is_taken, np.where(step == limit - t, limit, t + step), t)
        return np.where(leaps, ends, reached), np.where(leaps, leapt * is_taken, change)


def bad_rates(rates: np.ndarray) -> np.ndarray:
    """Which rates are negative or not finite. Rounding may leave b*(1 - N/K) just below zero."""
    return ~(np.abs(rates) < HUGE) | (rates < -ROUNDING_SHARE * np.abs(rates).sum(axis=0))


def resolutions(t: np.ndarray) -> np.ndarray:
    """`resolution` for an array of times."""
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
    for _ in range(_MOST_ROOT_STEPS):
        gap = polynomial.polyval(x, integral, tensor=False) - level
        if np.abs(gap).max() < HAZARD_ERROR / 100:
            break
        low, high = np.where(gap < 0, x, low), np.where(gap < 0, high, x)
        guess = x - gap / polynomial.polyval(x, derivative, tensor=False)
        x = np.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
    return x
