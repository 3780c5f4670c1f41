"""Integrates a model from stop to stop, firing its events. An exported model carries a copy."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.course import Course, Given, endless
from compartml.solve.crossings import first_crossing
from compartml.solve.stepper import Stepper
from compartml.solve.switches import SolverError, next_stop, resolution, switch_times

# A comparison that changes sides this often within a thousandth of the run never settles.
_MOST_CROSSINGS = 100


class Integration(Course):
    """One run of the differential equations.

    `watch(t, y, path)` sees the state after each step and each event; `path()` gives the
    interpolant of the step, and is None at an event.
    """

    def __init__(
        self,
        rebind: Callable[[Given], System],
        slices: Mapping[str, slice],
        watch: Callable[[float, np.ndarray, Any], None] | None = None,
    ) -> None:
        super().__init__(rebind, slices)
        self._watch = watch
        self._crossings: dict[int, deque[float]] = {}

    def run(
        self,
        start: float,
        y: np.ndarray,
        times: np.ndarray,
        rtol: float,
        atol: Any,
        resumed: bool = False,
    ) -> np.ndarray:
        """The state at each of `times`. If `resumed`, the events at `start` have already fired."""
        with np.errstate(all="ignore"):
            return self._run(start, np.array(y, dtype=float), times, rtol, atol, resumed)

    def _run(
        self, t: float, y: np.ndarray, times: np.ndarray, rtol: float, atol: Any, resumed: bool
    ) -> np.ndarray:
        start, end = t, float(times[-1])
        self._times, self._states, self._filled = times, np.empty((len(times), len(y))), 0
        y = self.begin(t, y, resumed)
        self._record_instant(t, y)
        stepper, stops, scheduled_for = Stepper(rtol, atol, t, end), np.array([end]), None
        while t < end:
            if scheduled_for is not self.system:
                stops, scheduled_for = switch_times(self.system, t, end), self.system
            t, y = self._advance(stepper, t, y, next_stop(stops, t), end - start)
            y = self.arrive(t, y)
            self._record_instant(t, y)
        return self._states

    def _advance(
        self, stepper: Stepper, t: float, y: np.ndarray, stop: float, span: float
    ) -> tuple[float, np.ndarray]:
        """Runs to `stop`, or to an earlier crossing."""
        system = self.system
        if stop - t <= 2 * resolution(stop):
            return stop, y
        first, last = t + resolution(t), stop - resolution(stop)
        _require_finite(system, first, y)
        if not system.gaps and not self._watch:
            due = max(self._filled, int(self._times.searchsorted(last)))
            states = stepper.leap(system, t, y, np.append(self._times[self._filled : due], stop))
            if states is not None:
                self._states[self._filled : due], self._filled = states[:-1], due
                return stop, states[-1]
        with stepper.steps(system, t, y, stop) as steps:
            for solver in steps:
                crossing = first_crossing(system, solver, first, last) if system.gaps else None
                t, y = solver.t, solver.y
                if crossing:
                    t, y = crossing[0], solver.dense_output()(crossing[0])
                due = int(self._times.searchsorted(t, side="right"))
                if due > self._filled:
                    self._states[self._filled : due] = solver.dense_output()(
                        self._times[self._filled : due]
                    ).T
                    self._filled = due
                if self._watch:
                    self._watch(t, y, solver.dense_output)
                if crossing:
                    self._count_crossing(t, crossing[1], span)
                    break
        return t, y

    def fire(self, number: int, t: float, y: np.ndarray, fired: Any) -> np.ndarray:
        y = super().fire(number, t, y, fired)
        if self._watch:
            self._watch(t, y, None)
        return y

    def _record_instant(self, t: float, y: np.ndarray) -> None:
        first, after = self._times.searchsorted([t - resolution(t), t + resolution(t)])
        self._states[min(first, self._filled) : after] = y
        self._filled = max(self._filled, int(after))

    def _count_crossing(self, t: float, gap: int, span: float) -> None:
        recent = self._crossings.setdefault(gap, deque(maxlen=_MOST_CROSSINGS))
        recent.append(t)
        if len(recent) < _MOST_CROSSINGS or t - recent[0] > 1e-3 * span:
            return
        if self.firings and self.firings[-1][0] >= recent[0]:
            raise endless(recent[0], self.firings[-1][1])
        raise SolverError(
            f"from t = {recent[0]:.6g} a condition on the state switches back and forth without "
            "end",
            "use two `when` events with different thresholds, or a smooth rate such as min(v, k*S)",
        )


def _require_finite(system: System, t: float, y: np.ndarray) -> None:
    try:
        finite = (np.abs(system.rhs(t, y)) < HUGE * max(1.0, np.abs(y).max() / 1e50)).all()
    except OverflowError:
        finite = False
    if not finite:
        hint = "look for a division by zero, or the root or logarithm of a negative number"
        raise SolverError(f"a rate is not a finite number at t = {round(t, 9):.6g}", hint)
