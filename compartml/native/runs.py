"""Makes single runs and batches in native code.

A smooth model is solved in one call. With switches or events, native code runs from one stop to
the next, and Python does the rest as for any single run. Native code gives up on whatever needs
more care: a slide, a floor of the state, a negative size, a trough or a failure. The run is then
made again by `solve`, so the result and its warnings do not depend on the back end.
"""

from __future__ import annotations

import functools

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.native.control import HIGH, SUNK
from compartml.native.driver import CROSSED, DONE, STIFF
from compartml.native.equations import HELD
from compartml.native.kernel import Kernel, Task, WholeRun, inputs_of, kernel_for, member_inputs
from compartml.solve.concerns import event_concerns
from compartml.solve.events.schedule import Sides
from compartml.solve.events.stops import count_before, is_one_instant
from compartml.solve.events.switches import SolverError, resolution
from compartml.solve.policy import TroughRule, Troughs, absolute_tolerance
from compartml.solve.single.chattering import CrossingTimes
from compartml.solve.single.integrate import Integration
from compartml.solve.solution import (
    Solution,
    rebinder,
    require_tolerances,
    require_values,
    solve,
)

# Crossings that crowd into this share of a run may be the start of endless ones. It is wider than
# the share at which the single solver refuses a run, so that it is that solver which decides.
SUSPECT_SHARE_OF_RUN = 1e-2


class _NeedsCare(Exception):
    """The run must be made by the single solver."""


def _flat(parts: Sides | np.ndarray) -> np.ndarray:
    """A number for each gap and stratum."""
    if isinstance(parts, np.ndarray) or all(isinstance(part, float) for part in parts):
        return np.asarray(parts)
    return np.concatenate(parts, axis=None)


class _SegmentedRun(Integration):
    """Native code runs from each switch or event to the next."""

    def __init__(
        self, values: Values, kernel: Kernel, rtol: float, atol: float, end: float
    ) -> None:
        definition = values.definition
        super().__init__(rebinder(definition, values), definition.slices)
        self._kernel, self._rtol, self._atol = kernel, rtol, atol
        self._rule = TroughRule(np.array(atol))
        # Each compartment's history under the rule for troughs, kept from one call to the next.
        self._marks = np.zeros(definition.size)
        # Which gaps have changed sides at the present stop.
        self._has_crossed = np.zeros(0, dtype=bool)
        self._all_crossings = CrossingTimes(end)
        # Native code holds plain signs only, so it cannot follow a floor.
        if set(self.system.gap_kinds) - {"sign"}:
            raise _NeedsCare

    def _sides_in_turn(self, t: float, y: np.ndarray, fired: list[int]) -> list[Sides]:
        """Skips the choice of a regime, which is slow beside native steps, at a plain crossing.

        A crossing is plain if no gap is zero, and each gap that has crossed keeps moving away
        from zero, both with the rates of its new side and with those on the threshold itself.
        """
        system, before = self.system, self._held_sides
        if not system.gap_changes:
            return [[]]
        changes, sides = system.gap_changes, self._sides_by_value(t, y)

        def speeds(held: Sides) -> np.ndarray:
            system.held[:] = held
            return _flat(changes(t, y, system.rhs(t, y), 1.0))

        old, new = _flat(before), _flat(sides)
        if np.isnan(new).any():
            raise _NeedsCare
        if not fired:
            self._has_crossed = np.zeros(len(new), dtype=bool)
            if not self._regime:
                # No regime led to this stop, so what it would have noted is worked out here.
                self._slack = 2 * resolution(t) * np.abs(speeds(before))
                self._approach = system.rhs(t, y)
        # An event may turn a gap back that has only just crossed, so that one is looked at again.
        has_crossed = self._has_crossed = self._has_crossed | (old != new)
        is_plain = new.all() and not (self._regime and self._regime.is_resting.any())
        if is_plain and has_crossed.any():
            on_surface: Sides = [
                np.where(now == was, now, 0.0)[()] for now, was in zip(sides, before, strict=True)
            ]
            is_plain = all(
                (speeds(held) * new > 0)[has_crossed].all() for held in (sides, on_surface)
            )
        if is_plain:
            self._regime = None
            return [sides]
        return super()._sides_in_turn(t, y, fired)

    def fire(self, number: int, t: float, y: np.ndarray, strata: np.ndarray) -> np.ndarray:
        after = super().fire(number, t, y, strata)
        if self._rule.is_negative(after).any():
            raise _NeedsCare
        # What an event has set is exact, however low it was.
        self._marks = np.where(after == y, self._marks, 0.0)
        return after

    def _note_emptied(self, t: float, y: np.ndarray) -> None:
        self._marks = np.where(y == 0, 0.0, self._marks)

    def _advance(self, t: float, y: np.ndarray, stop: float) -> tuple[float, np.ndarray]:
        self._is_at_switch = True
        if is_one_instant(t, stop):
            return stop, y
        if self.slides:
            raise _NeedsCare
        equations = self._kernel.equations
        inputs = inputs_of(equations, self.system.parameters, (t, stop))
        if self._held_sides:
            inputs[equations.memory.slice_of(HELD)] = _flat(self._held_sides)
        inputs[: 2 * len(y) + 1] = np.concatenate([y, self._marks, [self._atol]])
        due = max(self._filled, count_before(self._times, stop))
        times, rows = np.append(self._times[self._filled : due], stop), np.arange(len(y))
        results, statuses, ends = self._kernel.solve(
            Task(inputs, (t, stop), times, rows, self._rtol)
        )
        states, status = results[0], statuses[0]
        if status not in (DONE, CROSSED):
            raise _NeedsCare
        t, self._marks = float(ends.t[0]), ends.marks[0]
        count = int(times[:-1].searchsorted(t, side="right"))
        self._states[self._filled : self._filled + count] = states[:count]
        self._filled += count
        y, self._is_at_switch = ends.y[0], status == DONE
        if status == CROSSED:
            self._all_crossings.add(t)
            if self._all_crossings.are_crowded(SUSPECT_SHARE_OF_RUN):
                raise _NeedsCare
        return t, y


@functools.lru_cache(maxsize=32)
def _prepared(
    values: Values, rtol: float, atol: float | None
) -> tuple[Kernel, float, WholeRun | None]:
    """The kernel, the absolute tolerance and, for a smooth model, the call that solves it."""
    require_values(values)
    require_tolerances(rtol, atol)
    kernel, start = kernel_for(values.definition, False), values.initial_state
    tolerance = float(absolute_tolerance(start, rtol, atol))
    if not bind(values.definition, values).is_smooth:
        return kernel, tolerance, None
    inputs = inputs_of(kernel.equations, values.parameters)
    inputs[: len(start)], inputs[2 * len(start)] = start, tolerance
    return kernel, tolerance, WholeRun(kernel, inputs, rtol)


def solve_natively(values: Values, times: np.ndarray, rtol: float, atol: float | None) -> Solution:
    """As `solve`, to which it turns whenever native code gives up."""
    kernel, tolerance, whole = _prepared(values, rtol, atol)
    if whole and times[-1] > 0:
        states, status = whole(times)
        if status == STIFF:
            (states,), (status,), _ = kernel.solve(
                Task(whole.inputs, (0.0, times[-1]), times, whole.rows, rtol)
            )
        if status == DONE:
            return Solution(values, times, states, tolerances=(rtol, atol))
        return solve(values, times, rtol, atol)
    try:
        run = _SegmentedRun(values, kernel, rtol, tolerance, times[-1])
        states = np.maximum(run.run(0.0, values.initial_state, times, rtol, tolerance), 0)
    except (_NeedsCare, SolverError, OverflowError):
        return solve(values, times, rtol, atol)
    if run.slides:
        return solve(values, times, rtol, atol)
    concerns = event_concerns(run, values)
    return Solution(values, times, states, run.phases, run.firings, [], concerns, (rtol, atol))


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
    """The states in `rows`, shaped (times, rows, members), and which members they hold for.

    `values` are those of the model with an index for the members. `start` has a column for each.
    """
    kernel = kernel_for(definition, True)
    marks = np.zeros(start.shape)
    if times[0]:
        troughs = Troughs(start, atol)
        troughs.resume(start)
        marks[troughs.was_high] = HIGH
        marks[troughs.sunk] = SUNK
    span, own = (
        (float(times[0]), float(times[-1])),
        {" start": start, " marks": marks, " atol": atol},
    )
    inputs, positions, table = member_inputs(kernel.equations, members, values, own, span)
    results, status, _ = kernel.solve(Task(inputs, span, times, rows, rtol, positions, table))
    return results.transpose(1, 2, 0), status == DONE
