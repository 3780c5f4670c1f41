"""Takes solver steps, with the scipy method that suits the model. An exported model has a copy.

A small model uses LSODA, which changes between a stiff and a non-stiff method by itself. A large
one starts with an explicit Runge-Kutta method, which needs no Jacobian. If its steps turn out to
be limited by a fast rate and not by accuracy, the model is stiff, and it moves to BDF with a
sparse Jacobian. Where many stops come close together, either uses short_steps.py between them.
A run whose steps fail, or make next to no progress, raises a `SolverError`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, DOP853, RK45, OdeSolver

from compartml.codegen.runtime import Rates, System, as_dense
from compartml.numerics.factored import Factored
from compartml.numerics.tolerances import DIVISION_GUARD, FORWARD_DIFFERENCE_STEP
from compartml.solve.events.stops import just_inside
from compartml.solve.events.switches import SolverError
from compartml.solve.policy import LEAST_COUNTED_SIZE, Tolerance
from compartml.solve.single.lsoda import dense_method, states_at
from compartml.solve.single.short_steps import ShortSteps

# LSODA factors a dense matrix, which suits few states only.
MOST_DENSE_STATES = 120
# With a tighter rtol than this, order 8 is cheaper than order 5.
_TIGHTEST_RTOL_FOR_RK45 = 1e-6
# How often the choice of method is looked at again.
_STEPS_PER_REVIEW = 40
# With fewer steps than this to go, a change of method would not pay.
_STEPS_WORTH_A_CHANGE = 1000
# An explicit method is at the edge of stability when its step times the fastest rate passes this.
_STABILITY_LIMIT = 2
# A run has stalled if this many steps ...
_STALL_STEPS = 20_000
# ... cover less than this share of it.
_STALL_SHARE = 1e-3
# BDF starts with a Jacobian of this many entries for each state.
_FIRST_ENTRIES_PER_STATE = 40
# While it stays slow, it gets five times as many entries after every this many steps ...
_STEPS_PER_FULLER_JACOBIAN = 1000
# ... until it has this many for each state.
_MOST_ENTRIES_PER_STATE = 1000
# So many fresh starts of the usual method cost little, and short steps are not tried before.
_STOPS_BEFORE_SHORT_STEPS = 10
# A solver that fails at a size above this has met unbounded growth.
_UNBOUNDED_SIZE = 1e30


class Stepper:
    """Serves a whole run from `start` to `end`, and remembers across stops whether it is stiff."""

    def __init__(self, rtol: float, atol: Tolerance, start: float, end: float) -> None:
        self._rtol, self._atol = rtol, atol
        self._end, self._duration = end, end - start
        self._is_stiff = False
        self._dense_method: type[OdeSolver] | None = None
        self._steps = 0
        self._time_at_last_check = start
        self._entries_per_state = _FIRST_ENTRIES_PER_STATE
        self._short: ShortSteps | None = None
        # The stops to pass before short steps are tried, and how many it will be if they fail.
        self._stops_to_wait = self._wait_after_failure = _STOPS_BEFORE_SHORT_STEPS

    def steps(
        self, system: System, t: float, y: np.ndarray, stop: float, starts_small: bool = False
    ) -> Generator[OdeSolver | ShortSteps, None, None]:
        """Yields the solver after each step from t to `stop`. Close it if you leave it early.

        If it `starts_small`, the usual method starts afresh, however close the stop is.
        """
        rhs, jacobian = _between(system, t, stop)
        self._stops_to_wait -= 1
        if self._short and not starts_small and self._short.can_reach(t, stop):
            yield from self._short.steps(rhs, t, y, stop)
            t, y = self._short.t, self._short.y
            if t == stop:
                self._wait_after_failure = 1
                return
            self._wait_after_failure *= 2
            self._short, self._stops_to_wait = None, self._wait_after_failure
        is_small, longest = len(y) <= MOST_DENSE_STATES, 0.0
        with dense_method() if is_small else contextlib.nullcontext() as method:
            self._dense_method = method
            for solver in self._stepping(rhs, jacobian, t, y, stop):
                longest = max(longest, solver.step_size)
                yield solver
        if self._stops_to_wait <= 0 and not self._is_stiff:
            self._short = self._short or ShortSteps(len(y), self._rtol, self._atol)
            self._short.step_size = longest

    def in_one_call(
        self, system: System, t: float, y: np.ndarray, times: np.ndarray
    ) -> np.ndarray | None:
        """The states at `times`, with no return to Python between steps; None if that fails."""
        if len(y) > MOST_DENSE_STATES:
            return None
        rhs, jacobian = _between(system, t, times[-1])
        times = np.append(t, times)
        states = states_at(rhs, y, times, self._rtol, self._atol, _STALL_STEPS, jacobian)
        return None if states is None else states[1:]

    def _stepping(
        self, rhs: Rates, jacobian: Rates, t: float, y: np.ndarray, stop: float
    ) -> Iterator[OdeSolver]:
        solver = self._solver(rhs, jacobian, t, y, stop)
        while solver.status == "running":
            before = solver.t
            try:
                solver.step()
            except (OverflowError, RuntimeError, ValueError):
                raise _failure(before, solver.y) from None
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise _failure(before, solver.y)
            yield solver
            self._steps += 1
            if self._steps % _STEPS_PER_REVIEW == 0:
                self._require_progress(solver)
                if self._changes_method(solver, rhs):
                    solver = self._solver(rhs, jacobian, solver.t, solver.y, stop)

    def _solver(
        self, rhs: Rates, jacobian: Rates, t: float, y: np.ndarray, stop: float
    ) -> OdeSolver:
        def matrix(t: float, y: np.ndarray) -> np.ndarray | sparse.csc_array:
            exact = jacobian(t, y)
            if isinstance(exact, np.ndarray):
                return exact
            # BDF stays accurate with a rough Jacobian, so wide couplings can be left out.
            rough, _ = exact.explicit(self._entries_per_state * len(y))
            return rough.tocsc()

        if len(y) <= MOST_DENSE_STATES or self._is_stiff:
            method = self._dense_method or BDF
            return method(rhs, t, y, stop, jac=matrix, rtol=self._rtol, atol=self._atol)
        method = RK45 if self._rtol >= _TIGHTEST_RTOL_FOR_RK45 else DOP853
        return method(rhs, t, y, stop, rtol=self._rtol, atol=self._atol)

    def _require_progress(self, solver: OdeSolver) -> None:
        if self._steps % _STALL_STEPS == 0:
            if solver.t - self._time_at_last_check < _STALL_SHARE * self._duration:
                raise _failure(solver.t, solver.y)
            self._time_at_last_check = solver.t

    def _changes_method(self, solver: OdeSolver, rhs: Rates) -> bool:
        """Decides whether a large model moves to BDF, or on to a fuller Jacobian."""
        if self._dense_method or solver.status != "running":
            return False
        if self._end - solver.t < _STEPS_WORTH_A_CHANGE * solver.step_size:
            return False
        if not self._is_stiff:
            fastest = _fastest_rate(rhs, solver.t, solver.y)
            self._is_stiff = solver.step_size * fastest > _STABILITY_LIMIT
            return self._is_stiff
        is_due = self._steps % _STEPS_PER_FULLER_JACOBIAN == 0
        if is_due and self._entries_per_state < _MOST_ENTRIES_PER_STATE:
            self._entries_per_state *= 5
            return True
        return False


def _between(system: System, start: float, stop: float) -> tuple[Rates, Rates]:
    """The right-hand side and Jacobian, read just inside the interval to be past each switch."""
    first, last = just_inside(start, stop)

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        return system.rhs(first if t < first else last if t > last else t, y)

    def jacobian(t: float, y: np.ndarray) -> np.ndarray | Factored:
        exact = system.jacobian(min(max(t, first), last), y)
        if len(y) > MOST_DENSE_STATES:
            return exact
        return np.nan_to_num(as_dense(exact), posinf=0.0, neginf=0.0)

    if system.switches:
        return rhs, jacobian
    return system.rhs, jacobian


def _fastest_rate(rhs: Rates, t: float, y: np.ndarray) -> float:
    """The size of the Jacobian's largest eigenvalue, by the power method on differences."""
    here = rhs(t, y)
    direction = np.cos(np.arange(len(y)) ** 2.0)  # Any direction with no pattern will do.
    step = FORWARD_DIFFERENCE_STEP * (np.linalg.norm(y) + LEAST_COUNTED_SIZE)
    rates = []
    for _ in range(8):
        moved = y + step * direction / (np.linalg.norm(direction) + DIVISION_GUARD)
        direction = rhs(t, moved) - here
        rates.append(float(np.linalg.norm(direction) / step))
    # With a complex pair of eigenvalues the estimates alternate, so two are averaged.
    return float(np.sqrt(rates[-1] * rates[-2]))


def _failure(t: float, y: np.ndarray) -> SolverError:
    if np.abs(np.nan_to_num(y)).max() > _UNBOUNDED_SIZE:
        cause = f"the solution grows without bound near t = {t:.6g}"
        return SolverError(cause, "stop earlier, or look for growth that nothing limits")
    hint = (
        "look for a rate that is undefined or without bound there, such as a division by zero; "
        "otherwise loosen rtol and atol"
    )
    return SolverError(f"the solver failed just after t = {t:.6g}", hint)
