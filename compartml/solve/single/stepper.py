"""Takes solver steps, with the method that suits the model. An exported model carries a copy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import BDF, DOP853, RK45

from compartml.codegen.runtime import Rates, System, as_dense
from compartml.solve.events.switches import SolverError, resolution
from compartml.solve.single.lsoda import dense_method, states_at

# LSODA changes method by itself but factors a dense matrix, which suits few states only.
MOST_DENSE_STATES = 120
_STEPS_PER_REVIEW = 40
_STALL_STEPS = 20_000


class Stepper:
    """A large model starts on an explicit method, and moves to sparse BDF if it proves stiff."""

    def __init__(self, rtol: float, atol: Any, start: float, end: float) -> None:
        self._tolerances = {"rtol": rtol, "atol": atol}
        self._end, self._span = end, end - start
        self._stiff = False
        self._dense_method: Any = None
        self._steps = 0
        self._milestone = start
        self._entries_per_state = 40

    @contextlib.contextmanager
    def steps(
        self, system: System, t: float, y: np.ndarray, stop: float
    ) -> Iterator[Iterator[Any]]:
        """Gives an iterator that yields the scipy solver after each step from t to `stop`."""
        is_small = len(y) <= MOST_DENSE_STATES
        with dense_method() if is_small else contextlib.nullcontext() as self._dense_method:
            yield self._stepping(system, t, y, stop)

    def _stepping(self, system: System, t: float, y: np.ndarray, stop: float) -> Iterator[Any]:
        rhs, jacobian = _between(system, t, stop)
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
            if self._steps % _STEPS_PER_REVIEW == 0 and self._needs_change(solver, rhs):
                solver = self._solver(rhs, jacobian, solver.t, solver.y, stop)

    def leap(self, system: System, t: float, y: np.ndarray, times: np.ndarray) -> np.ndarray | None:
        """The states at `times`, with no return to Python between steps; None if that fails."""
        if len(y) > MOST_DENSE_STATES:
            return None
        rhs, jacobian = _between(system, t, times[-1])
        rtol, atol = self._tolerances.values()
        states = states_at(rhs, y, np.append(t, times), rtol, atol, _STALL_STEPS, jacobian)
        return None if states is None else states[1:]

    def _solver(self, rhs: Any, jacobian: Any, t: float, y: np.ndarray, stop: float) -> Any:
        def matrix(t: float, y: np.ndarray) -> Any:
            exact = jacobian(t, y)
            if isinstance(exact, np.ndarray):
                return exact
            # BDF stays accurate with a rough Jacobian, so wide couplings can be left out.
            return exact.explicit(self._entries_per_state * len(y))[0].tocsc()

        if len(y) <= MOST_DENSE_STATES or self._stiff:
            method = self._dense_method or BDF
            return method(rhs, t, y, stop, jac=matrix, **self._tolerances)
        method = RK45 if self._tolerances["rtol"] >= 1e-6 else DOP853
        return method(rhs, t, y, stop, **self._tolerances)

    def _needs_change(self, solver: Any, rhs: Any) -> bool:
        if self._steps % _STALL_STEPS == 0:
            if solver.t - self._milestone < 1e-3 * self._span:
                raise _failure(solver.t, solver.y)
            self._milestone = solver.t
        if self._dense_method or solver.status != "running":
            return False
        if self._end - solver.t < 1000 * solver.step_size:
            return False
        if not self._stiff:
            self._stiff = solver.step_size * _fastest_rate(rhs, solver.t, solver.y) > 2
            return self._stiff
        if self._steps % (25 * _STEPS_PER_REVIEW) == 0 and self._entries_per_state < 1000:
            self._entries_per_state *= 5
            return True
        return False


def _between(system: System, start: float, stop: float) -> tuple[Rates, Rates]:
    """The right-hand side and Jacobian, read just inside the interval to be past each switch."""
    first, last = start + resolution(start), stop - resolution(stop)

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        return system.rhs(min(max(t, first), last), y)

    def jacobian(t: float, y: np.ndarray) -> Any:
        exact = system.jacobian(min(max(t, first), last), y)
        if len(y) > MOST_DENSE_STATES:
            return exact
        return np.nan_to_num(as_dense(exact), posinf=0.0, neginf=0.0)

    return rhs if system.switches or system.knots else system.rhs, jacobian


def _fastest_rate(rhs: Any, t: float, y: np.ndarray) -> float:
    """The size of the Jacobian's largest eigenvalue, by the power method."""
    here, direction = rhs(t, y), np.cos(np.arange(len(y)) ** 2.0)
    nudge, rates = 1e-8 * (np.linalg.norm(y) + 1e-30), []
    for _ in range(8):
        direction = rhs(t, y + nudge * direction / (np.linalg.norm(direction) + 1e-300)) - here
        rates.append(float(np.linalg.norm(direction) / nudge))
    return float(np.sqrt(rates[-1] * rates[-2]))


def _failure(t: float, y: np.ndarray) -> SolverError:
    if np.abs(np.nan_to_num(y)).max() > 1e30:
        cause = f"the solution grows without bound near t = {t:.6g}"
        return SolverError(cause, "stop earlier, or look for growth that nothing limits")
    hint = (
        "look for a rate that is undefined or without bound there, such as a division by zero; "
        "otherwise loosen rtol and atol"
    )
    return SolverError(f"the solver failed just after t = {t:.6g}", hint)
