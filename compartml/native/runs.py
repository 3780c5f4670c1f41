"""Single runs and batches in native code. What needs more care is left to `solve`."""

from __future__ import annotations

import functools
from collections import deque
from typing import Any

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.native.driver import CROSSED, DONE, HIGH, SUNK
from compartml.native.kernel import Kernel, Task, inputs_of, kernel_for
from compartml.solve.events.switches import SolverError, resolution
from compartml.solve.single.integrate import Integration
from compartml.solve.single.monitor import NOISE
from compartml.solve.solution import (
    Solution,
    absolute_tolerance,
    event_warnings,
    rebinder,
    require_tolerances,
    require_values,
    solve,
)

# So many crossings within a hundredth of a run may be the start of endless ones.
_MANY_CROSSINGS = 100


class _NeedsCare(Exception):
    pass


class _SegmentedRun(Integration):
    """Native code runs from each switch or event to the next."""

    def __init__(self, values: Values, kernel: Kernel, rtol: float, atol: float) -> None:
        definition = values.definition
        super().__init__(rebinder(definition, values), definition.slices)
        self._kernel, self._rtol, self._atol = kernel, rtol, atol
        self._marks = np.zeros(definition.size)
        self._recent_crossings: deque[float] = deque(maxlen=_MANY_CROSSINGS)
        # Native code holds plain signs only, so it cannot follow a floor.
        if set(self.system.gap_kinds) - {"sign"}:
            raise _NeedsCare

    def _sides(self, t: float, y: np.ndarray, fired: list[int]) -> list[list[Any]]:
        """The full choice of sides is slow beside native steps, and a plain crossing needs none."""
        system, before = self.system, self._signs
        if not system.gap_changes:
            return [[]]
        changes, sides = system.gap_changes, self._sides_by_value(t, y)

        def speeds(held: list[Any]) -> np.ndarray:
            system.held[:] = held
            return np.concatenate(changes(t, y, system.rhs(t, y), 1.0), axis=None)

        old, new = (np.concatenate(each, axis=None) for each in (before, sides))
        if np.isnan(new).any():
            raise _NeedsCare
        is_plain = new.all() and not (self._regime and self._regime.is_resting.any())
        if is_plain and (crossed := old != new).any():
            on_surface = [now * (now == was) for now, was in zip(sides, before, strict=True)]
            is_plain = all((speeds(held) * new > 0)[crossed].all() for held in (sides, on_surface))
        if is_plain:
            self._regime = None
            return [sides]
        if not self._regime and not fired:
            self._slack = 2 * resolution(t) * np.abs(speeds(before))
            self._approach = system.rhs(t, y)
        return super()._sides(t, y, fired)

    def _note_crossing(self, t: float) -> None:
        recent = self._recent_crossings
        recent.append(t)
        if len(recent) == _MANY_CROSSINGS and t - recent[0] < 1e-2 * self._times[-1]:
            raise _NeedsCare

    def fire(self, number: int, t: float, y: np.ndarray, fired: Any) -> np.ndarray:
        after = super().fire(number, t, y, fired)
        if after.min() < -NOISE * self._atol:
            raise _NeedsCare
        # What an event has set is exact, however low it was.
        self._marks = np.where(after == y, self._marks, 0.0)
        return after

    def _note_emptied(self, t: float, y: np.ndarray) -> None:
        self._marks = np.where(y == 0, 0.0, self._marks)

    def _advance(
        self, stepper: Any, t: float, y: np.ndarray, stop: float
    ) -> tuple[float, np.ndarray]:
        self._is_at_switch = True
        if stop - t <= 2 * resolution(stop):
            return stop, y
        if self.slides:
            raise _NeedsCare
        held = {f" held {number}": signs for number, signs in enumerate(self._signs)}
        inputs = inputs_of(self._kernel.equations, self.system.parameters | held, (t, stop))
        inputs[: 2 * len(y) + 1] = np.concatenate([y, self._marks, [self._atol]])
        due = max(self._filled, int(self._times.searchsorted(stop - resolution(stop))))
        times, rows = np.append(self._times[self._filled : due], stop), np.arange(len(y))
        (states,), (status,), last = self._kernel.solve(
            Task(inputs, (t, stop), times, rows, self._rtol)
        )
        if status not in (DONE, CROSSED):
            raise _NeedsCare
        t, self._marks = float(last(" reached")[0]), last(" marks now")
        count = int(times[:-1].searchsorted(t, side="right"))
        self._states[self._filled : self._filled + count] = states[:count]
        self._filled += count
        y, self._is_at_switch = last(" y").copy(), status == DONE
        if status == CROSSED:
            self._note_crossing(t)
        return t, y


@functools.lru_cache(maxsize=32)
def _prepared(values: Values, rtol: float, atol: float | None) -> tuple[Kernel, float, Any]:
    """The kernel, the absolute tolerance, and the inputs if one call covers a whole run."""
    require_values(values)
    require_tolerances(rtol, atol)
    kernel, start = kernel_for(values.definition, False), values.initial_state
    tolerance = float(absolute_tolerance(start, rtol, atol))
    if not bind(values.definition, values).is_smooth:
        return kernel, tolerance, None
    inputs = inputs_of(kernel.equations, values.parameters)
    inputs[: len(start)], inputs[2 * len(start)] = start, tolerance
    return kernel, tolerance, inputs


def solve_natively(values: Values, times: np.ndarray, rtol: float, atol: float | None) -> Solution:
    kernel, tolerance, inputs = _prepared(values, rtol, atol)
    if inputs is not None and times[-1] > 0:
        rows = np.arange(kernel.equations.size)
        results, status, _ = kernel.solve(Task(inputs, (0.0, times[-1]), times, rows, rtol))
        if status[0] == DONE:
            return Solution(values, times, results[0], tolerances=(rtol, atol))
        return solve(values, times, rtol, atol)
    try:
        run = _SegmentedRun(values, kernel, rtol, tolerance)
        states = np.maximum(run.run(0.0, values.initial_state, times, rtol, tolerance), 0)
    except (_NeedsCare, SolverError, OverflowError):
        return solve(values, times, rtol, atol)
    if run.slides:
        return solve(values, times, rtol, atol)
    warnings = event_warnings(run, values)
    return Solution(values, times, states, run.phases, run.firings, [], warnings, (rtol, atol))


def solve_members(
    definition: Definition,
    members: Members,
    values: Values,
    start: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As `solve_lanes`, for the values of the widened definition."""
    kernel = kernel_for(definition, True)
    equations, every = kernel.equations, np.arange(kernel.equations.input_size)
    names = [key for key in equations.inputs if isinstance(key, str)]
    varied = list(filter(members.is_wide, names))
    shared = {name: 0.0 if name in varied else values[name] for name in names}
    # As `Troughs.resume`.
    marks = np.where(start < NOISE * atol, SUNK, HIGH) * (start > 0) * bool(times[0])
    places = [" start", " marks", " atol", *varied]
    parts = [start, marks, atol, *map(values.__getitem__, varied)]
    positions = np.concatenate([every[equations.memory.slice_of(name)] for name in places])
    table = np.concatenate([part.reshape(-1, members.count) for part in parts])
    span = (float(times[0]), float(times[-1]))
    inputs = inputs_of(equations, shared, span)
    results, status, _ = kernel.solve(Task(inputs, span, times, rows, rtol, positions, table))
    return results.transpose(1, 2, 0), status == DONE
