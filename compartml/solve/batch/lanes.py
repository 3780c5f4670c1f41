"""Solves many members at once, each with its own time and step size.

Every pass of the loop attempts one step for all members, in a few numpy calls. A member whose
error is too large stays where it is and tries a shorter step next time. All start with the
explicit method of Tsitouras. Those that crawl are stiff, and if there are enough of them they
start again with Rodas. The tolerances, the rule for troughs and the limits on a step are those of
solve/policy.py.

A member is given up if it is stuck, turns negative, or regrows from a trough. The caller then
solves it alone.
"""

from __future__ import annotations

import numpy as np

from compartml.solve import policy
from compartml.solve.batch.lane_methods import Method, Rodas, Tsitouras
from compartml.solve.batch.lane_rates import LaneRates
from compartml.solve.batch.recorder import Recorder

# How often the members are checked for being stuck or slow.
_STEPS_PER_REVIEW = 100
# To sink into a trough, or to grow out of one, takes more steps than this.
_STEPS_PER_TROUGH_CHECK = 3
# The stiff method factors a dense matrix for each member, which suits few states only.
_MOST_STIFF_STATES = 40
# The stiff method costs as much for a few members as for the whole batch.
_LEAST_STIFF_SHARE = 0.2
# A step of fewer members than this costs about as much, since numpy's calls then dominate.
_FEWEST_MEMBERS_PAID_FOR = 500
# Added to the squared error, this keeps the logarithm of an exact step finite.
_LEAST_SQUARED_ERROR = 1e-12
# What the first step takes for the logarithm of the previous squared error: about log(1e-4).
_FIRST_LOG_ERROR = -9.0


@np.errstate(all="ignore")
def solve_lanes(
    rates: LaneRates,
    start: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The states in `rows`, shaped (times, rows, members), and which members they hold for."""
    size, count = start.shape
    states = np.empty((len(rows), len(times) + 1, count))
    settings = states, times, rtol, atol, rows
    is_done, is_slow = _integrate(Tsitouras(rates, start), np.ones(count, bool), *settings)
    if is_slow.mean() > _LEAST_STIFF_SHARE and size <= _MOST_STIFF_STATES:
        is_done |= _integrate(Rodas(rates, start), is_slow, *settings)[0]
    states = states[:, :-1]
    states[:, 0], states[:, 1:, ~is_done] = start[rows], 0.0
    return np.maximum(states, 0.0, out=states).transpose(1, 0, 2), is_done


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
    is_resumed = bool(times[0])
    times = times - times[0]
    y, after, end = method.y, method.rates.state, times[-1]
    t, is_slow = np.zeros(len(is_sound)), np.zeros_like(is_sound)
    speed = np.abs(method.derivative / (np.abs(y).max(axis=0) + atol)).max(axis=0)
    step = np.minimum(policy.FIRST_STEP_CHANGE / speed, end * policy.FIRST_STEP_SHARE)
    is_sound = is_sound & np.isfinite(step)
    control = _StepControl(method, rtol, atol, is_resumed)
    recorder = Recorder(method, states, times, rows, is_sound)
    rule = policy.TroughRule(atol)
    steps, t_at_review, is_running = 0, t, is_sound & (t < end)
    while is_running.any():
        left = end - t
        step = np.minimum(step, left)
        step[~is_running] = 0.0
        method.attempt(t, step)
        squared = control.squared_error(after)
        rejected = np.flatnonzero(is_running & ~(squared <= 1))
        reached = t + step
        reached[is_running & (step == left)], reached[rejected] = end, t[rejected]
        recorder.add(t, reached)
        method.accept(rejected)
        t, step = reached, step * control.step_factor(squared)
        steps += 1
        if not y.min() >= 0:
            is_sound &= ~rule.is_negative(y.min(axis=0))
        if steps % _STEPS_PER_TROUGH_CHECK == 0:
            is_sound &= ~control.has_regrown(y)
        if steps % _STEPS_PER_REVIEW == 0:
            is_sound &= ~is_running | (step > policy.STUCK_STEP_SHARE * t)
            if steps >= method.patience:
                # A member is slow if the rest of its run costs more than to solve all singly.
                steps_to_go = (end - t) / (t - t_at_review) * _STEPS_PER_REVIEW
                paid_for = max(len(t), _FEWEST_MEMBERS_PAID_FOR)
                cost_of_single_runs = method.steps_per_single_run * paid_for * is_running.mean()
                is_slow |= is_sound & (steps_to_go > cost_of_single_runs)
                is_sound &= ~is_slow
            t_at_review = t
        is_running = is_sound & (t < end)
    return is_sound & ~control.has_regrown(y), is_slow


class _StepControl:
    """Measures the error of a step, and proposes the next."""

    def __init__(self, method: Method, rtol: float, atol: np.ndarray, is_resumed: bool) -> None:
        self._method, self._rtol = method, rtol
        self._troughs = policy.Troughs(method.y, atol)
        # Tolerances are kept divided by rtol, which saves a product with every compartment.
        self._atol, self._allowed = atol / rtol, np.empty_like(method.y)
        self._previous_log_error = np.full(len(atol), _FIRST_LOG_ERROR, dtype=np.float32)
        # Once anything has sunk: the absolute tolerance of what has, and infinity for the rest.
        self._sunk_atol: np.ndarray | None = None
        if is_resumed and self._troughs.resume(method.y):
            self._tighten_where_sunk()

    def squared_error(self, after: np.ndarray) -> np.ndarray:
        """The mean square of each compartment's error over its tolerance. A step may have 1."""
        error, allowed = self._method.error, np.abs(after, out=self._allowed)
        if self._sunk_atol is None:
            allowed += self._atol
        else:
            if_sunk = allowed * (policy.SUNK_RTOL / self._rtol)
            if_sunk += self._sunk_atol
            allowed += self._atol
            np.minimum(allowed, if_sunk, out=allowed)
        error /= allowed
        return np.einsum("ij,ij->j", error, error) / (len(error) * self._rtol**2)

    def step_factor(self, squared_error: np.ndarray) -> np.ndarray:
        """safety * previous^memory / error^(1/order - 0.75*memory), within the policy's limits.

        To count the previous error saves rejected steps at the edge of stability.
        """
        # Single precision is ample for this, and several times as quick.
        log_error = np.log(squared_error.astype(np.float32) + _LEAST_SQUARED_ERROR)
        # The exponents are halved, since the errors are squared.
        memory = policy.STEP_MEMORY / 2
        exponent = 0.5 / self._method.order - 0.75 * memory
        change = np.exp(memory * self._previous_log_error - exponent * log_error)
        self._previous_log_error = np.fmin(log_error, 0)
        # Unlike maximum, fmax shortens a step whose error is NaN.
        factor = np.fmax(policy.STEP_SAFETY_WITH_MEMORY * change, policy.LEAST_STEP_FACTOR)
        return np.minimum(factor, policy.MOST_STEP_FACTOR)

    def has_regrown(self, y: np.ndarray) -> np.ndarray:
        """Takes in the state, and says for each member whether it has come out of a trough."""
        if self._troughs.see(y):
            self._tighten_where_sunk()
        return np.asarray(self._troughs.regrown.any(axis=0))

    def _tighten_where_sunk(self) -> None:
        self._sunk_atol = np.where(self._troughs.sunk, policy.RELATIVE_ONLY / self._rtol, np.inf)
