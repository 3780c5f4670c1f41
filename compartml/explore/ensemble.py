"""Runs a model for many sets of values, called members, a batch at a time.

The members of a batch are solved together, each in one lane of the same arrays, which is much
quicker than one after another. On numpy that works if the model is smooth, or if all its switches
and events come at times that the members share. Native lanes also take members that stop at times
of their own, as with `when I > 100`. Otherwise each member is run alone by the ordinary solver. So
is any member that the batch gave up on, and only then is it called a failure.

For example, 10,000 members of SIR go as two batches of 5,000 lanes on numpy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from compartml.analysis import effective_numbers
from compartml.codegen.numpy_source import bind
from compartml.errors import CompartmlError, InputError
from compartml.explore.axes import Axis, given_by
from compartml.explore.batch_outputs import BatchOutputs, StopStates, StopValues
from compartml.expr.tree import Expr
from compartml.model.definition import Definition
from compartml.model.spec import Spec
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.native.choice import single_solver
from compartml.solve.batch.lane_events import shared_schedule, solve_segments
from compartml.solve.batch.lane_rates import LaneModel, LaneRates
from compartml.solve.batch.lanes import solve_lanes
from compartml.solve.concerns import Concern
from compartml.solve.events.schedule import Given
from compartml.solve.policy import absolute_tolerance
from compartml.solve.reader import Reader
from compartml.solve.solution import (
    Solution,
    require_tolerances,
    require_values,
)

# On numpy, fewer lanes than the first are quicker alone, and more than the second gain nothing.
_FEWEST_LANES, _MOST_LANES = 16, 5000
# Native lanes gain nothing from a large batch, and small ones are easier to share among threads.
_MOST_NATIVE_LANES = 1250
# Members that run alone go in small batches, so that the progress bar moves.
_MOST_SINGLE_RUNS = 64
# Arrays of a step should stay in the processor's cache, and a batch's results in modest memory.
_STATES_PER_BATCH, _VALUES_PER_BATCH = 50_000, 6_000_000


@dataclass
class Batch:
    """For each output an array (members, times, levels...). Members are counted from `first`."""

    first: int
    count: int
    outputs: dict[str, np.ndarray]
    # By member: the message of the error that stopped its run, and what needs attention in it.
    failures: dict[int, str] = field(default_factory=dict)
    concerns: dict[int, list[Concern]] = field(default_factory=dict)
    # By output, if the job is for peaks and the model is not smooth.
    stops: dict[str, StopValues] = field(default_factory=dict)


@functools.lru_cache(maxsize=4)
def _widened_model(
    definition: Definition, varied: tuple[str, ...], count: int, reads: tuple[Expr, ...]
) -> tuple[Members, Values]:
    """It is kept, since making it takes as long as some thousands of native runs."""
    members = Members(definition, varied, count, reads)
    return members, Values(members.definition).computed()


class Job:
    """Everything but the members' values. It can be sent to another process.

    A job `for_peaks` also gives each output at the stops. It does not run a member with stops alone
    on its grid of times, which could miss the peak, but leaves its outputs NaN.
    """

    def __init__(
        self,
        spec: Spec,
        definition: Definition,
        axes: Sequence[Axis],
        times: np.ndarray,
        outputs: Sequence[str],
        tolerances: tuple[float, float | None],
        native: bool,
        for_peaks: bool = False,
    ) -> None:
        require_tolerances(*tolerances)
        self.spec, self.definition, self.axes = spec, definition, axes
        self.times, self.tolerances, self._native = times, tolerances, native
        values = Values(definition, given_by(axes, [1.0] * len(axes)))
        require_values(values)
        self._values = values.computed()
        self._outputs = BatchOutputs(spec, values, outputs)
        self.shapes, at_once = self._outputs.shapes, self._outputs.are_read_at_once
        self.is_smooth = at_once and bind(definition, values).is_smooth
        self._gives_stops = for_peaks and not self.is_smooth
        self._schedule, self._has_own_stops = None, False
        if at_once and not self.is_smooth:
            self._schedule = shared_schedule(values, [axis.name for axis in axes], times[-1])
            if native and not self._schedule:
                from compartml.native.switching import can_switch_in_lanes

                self._has_own_stops = can_switch_in_lanes(self._outputs.counting.definition)
        # By the number of lanes: the model with an index for the members, and its shared values.
        self._widened: dict[int, tuple[Members, Values, LaneModel | None]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Generated code is never pickled; it is made again where it is needed."""
        return vars(self) | {"_widened": {}}

    def batch_size(self, members: int) -> int:
        """How many of this many members go in each batch."""
        size = self._outputs.counting.definition.size
        is_plain = self._outputs.are_compartments and not self._schedule
        held = int(self._outputs.is_read.sum()) if is_plain else size
        lanes = min(_MOST_LANES, _VALUES_PER_BATCH // (max(held, 1) * len(self.times)))
        # Each round of members with their own stops has a fixed cost, which a large batch shares.
        if not self._has_own_stops:
            lanes = min(lanes, _MOST_NATIVE_LANES if self._native else _STATES_PER_BATCH // size)
        most = lanes if self._runs_together(lanes) else min(lanes, _MOST_SINGLE_RUNS)
        count = math.ceil(members / max(most, 1))
        # An even number of batches keeps two threads busy to the end.
        if count > 1 and count % 2:
            count += 1
        return math.ceil(members / count)

    def calls(self, table: np.ndarray) -> Iterator[tuple[int, np.ndarray, int]]:
        """The arguments with which to call the job, for each batch of the members in `table`."""
        size = self.batch_size(table.shape[1])
        for first in range(0, table.shape[1], size):
            yield first, table[:, first : first + size], size

    def _runs_together(self, lanes: int) -> bool:
        can_share = self.is_smooth or bool(self._schedule) or self._has_own_stops
        return can_share and (self._native or lanes >= _FEWEST_LANES)

    def __call__(self, first: int, table: np.ndarray, lanes: int) -> Batch:
        """`table` has a row for each axis and a column for each member."""
        count = table.shape[1]
        batch = Batch(first, count, {})
        if self._runs_together(lanes):
            # A short last batch repeats its last member, so that the same compiled model serves.
            padded = np.pad(table, ((0, 0), (0, lanes - count)), "edge")
            is_done = self._together(batch, padded)
        else:
            for name, output in self.shapes.items():
                batch.outputs[name] = np.empty((count, len(self.times), *output.values.shape[1:]))
            is_done = np.zeros(count, dtype=bool)
        for at in np.flatnonzero(~is_done[:count]).tolist():
            if self._gives_stops:
                for values in batch.outputs.values():
                    values[at] = np.nan
            else:
                self._alone(batch, at, table[:, at])
        return batch

    def _alone(self, batch: Batch, at: int, numbers: np.ndarray) -> None:
        """Runs one member with the ordinary solver, and puts the result into the batch."""
        try:
            values = self._values.changed(given_by(self.axes, numbers))
            if not ((values.initial_state >= 0) & np.isfinite(values.initial_state)).all():
                raise InputError("an initial size is below zero or not finite", "")
            solver = single_solver(self._native and not self.is_smooth)
            read = Reader(
                self.spec, solver(values, self.times, *self.tolerances), effective_numbers
            )
            for name, output in batch.outputs.items():
                output[at] = read(name).values
        except CompartmlError as failure:
            batch.failures[batch.first + at] = failure.message
            for output in batch.outputs.values():
                output[at] = np.nan
        else:
            if read.solution.concerns:
                batch.concerns[batch.first + at] = read.solution.concerns

    def _widen(self, count: int) -> tuple[Members, Values, LaneModel | None]:
        """Only numpy needs a `LaneModel`."""
        if count not in self._widened:
            outputs, varied = self._outputs, tuple(axis.name for axis in self.axes)
            settings = outputs.counting.definition, varied, count, tuple(outputs.expressions)
            if self._native:
                self._widened[count] = *_widened_model(*settings), None
            else:
                lanes = LaneModel(*settings)
                self._widened[count] = lanes.members, lanes.shared, lanes
        return self._widened[count]

    def _together(self, batch: Batch, table: np.ndarray) -> np.ndarray:
        """Solves a whole batch and fills it in. Says for each member whether that can be used."""
        outputs, (members, shared, _) = self._outputs, self._widen(table.shape[1])
        values = shared.changed(given_by(self.axes, table))
        start = values.initial_state.reshape(-1, members.count)[: outputs.counting.definition.size]
        rows, atol = np.flatnonzero(outputs.is_read), absolute_tolerance(start, *self.tolerances)
        solution = Solution(values, self.times, start)
        stops: Sequence[StopStates] = ()
        if self._has_own_stops:
            from compartml.native.switching import solve_switching_members

            def values_of(member: int) -> Values:
                return outputs.counting.changed(given_by(self.axes, table[:, member]))

            settings = start, self.times, self.tolerances[0], atol, rows
            runs = solve_switching_members(members, values, values_of, *settings)
            states, is_done, stops = runs.states, runs.is_done, runs.stops
            for at, concerns in runs.concerns.items():
                if at < batch.count and is_done[at]:
                    batch.concerns[batch.first + at] = concerns
            if outputs.read_what_events_set:
                solution = replace(solution, phases=runs.phases())
        elif self._schedule:
            states, is_done, phases, stops = self._through_shared_stops(atol, rows, values, start)
            solution = replace(solution, phases=phases)
        else:
            states, is_done = self._solve(atol, rows, values, start, self.times)
        solution = replace(solution, states=states)
        for name in self.shapes:
            batch.outputs[name] = outputs.read(members, solution, name)[: batch.count]
        if self._gives_stops and stops:
            for name, each in outputs.at_stops(members, values, stops, self.times[-1]).items():
                batch.stops[name] = StopValues(*(part[: batch.count] for part in each))
        return is_done & (start >= 0).all(axis=0)

    def _through_shared_stops(
        self, atol: np.ndarray, rows: np.ndarray, values: Values, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[float, Given]], list[StopStates]]:
        """The states in `rows`, which members they hold for, the phases and the stops."""
        assert self._schedule
        count, stops = start.shape[1], list[StopStates]()
        before = start[rows]

        def note_stop(t: float, after: np.ndarray) -> None:
            if self._gives_stops:
                stops.append((np.arange(count), np.full(count, t), before, after))

        def segment(
            values: Values, y: np.ndarray, times: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            nonlocal before
            note_stop(times[0], y[rows])
            found, holds = self._solve(atol, np.arange(len(y)), values, y, times)
            before = found[-1, rows]
            return found, holds

        states, is_done, phases = solve_segments(
            self._widen(count)[0], values, start, self._schedule, self.times, segment
        )
        note_stop(self.times[-1], states[-1, rows])
        return states[:, rows], is_done, phases, stops

    def _solve(
        self,
        atol: np.ndarray,
        rows: np.ndarray,
        values: Values,
        start: np.ndarray,
        times: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        members, _, lanes = self._widen(start.shape[1])
        settings = start, times, self.tolerances[0], atol, rows
        if lanes is None:
            from compartml.native.runs import solve_members

            return solve_members(self._outputs.counting.definition, members, values, *settings)
        span = (times[0], times[-1]) if self._schedule else None
        return solve_lanes(LaneRates(lanes, values, span), *settings)
