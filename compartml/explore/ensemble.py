"""Runs a model for many sets of values, called members, a batch at a time.

The members of a batch are solved together, each in one lane of the same arrays, which is much
quicker than one after another. That works if the model is smooth, or if all its switches and events
come at times that the members share. Otherwise each member is run alone by the ordinary solver. So
is any member that the batch gave up on, and only then is it called a failure.

For example, 10,000 members of SIR go as two batches of 5,000 lanes on numpy. With a rate such as
`if I > 100 then ...`, whose switch comes at another time in each member, they go one by one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from compartml.analysis import effective_numbers
from compartml.codegen.numpy_source import bind
from compartml.errors import CompartmlError, InputError
from compartml.explore.axes import Axis, given_by
from compartml.expr.tree import Expr, Ref, Var
from compartml.model.definition import CLOCK, Definition
from compartml.model.spec import Spec
from compartml.model.transforms.members import Members
from compartml.model.values import Values, followers
from compartml.native.choice import single_solver
from compartml.solve.batch.lane_events import shared_schedule, solve_segments
from compartml.solve.batch.lane_rates import LaneModel, LaneRates
from compartml.solve.batch.lanes import solve_lanes
from compartml.solve.concerns import Concern
from compartml.solve.outputs import Output, counted, expression_output, read_request, with_counter
from compartml.solve.policy import absolute_tolerance
from compartml.solve.reader import Reader
from compartml.solve.solution import (
    Solution,
    require_tolerances,
    require_values,
)
from compartml.syntax.tokens import canonical_name

# On numpy, fewer lanes than the first are quicker alone, and more than the second gain nothing.
_FEWEST_LANES, _MOST_LANES = 16, 5000
# Native lanes gain nothing from a large batch, and small ones are easier to share among threads.
_MOST_NATIVE_LANES = 1250
# Members that run alone go in small batches, so that the progress bar moves.
_MOST_SINGLE_RUNS = 64
# Arrays of a step should stay in the processor's cache, and a batch's results in modest memory.
_STATES_PER_BATCH, _VALUES_PER_BATCH = 50_000, 6_000_000


class StopValues(NamedTuple):
    """An output at the switches and events of each member, in arrays shaped (members, stops).

    A member with fewer stops than others has NaN times. The values are NaN too if the output reads
    time, or a parameter that an event sets.
    """

    t: np.ndarray
    before: np.ndarray
    after: np.ndarray


# Some members, the time at which each stopped, and the states that are read, before and after.
_Stop = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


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
        blank = Solution(values, times[:1], values.initial_state[None])
        # The model with a counter for each flow whose incidence or total is an output.
        self._counting = values
        # For each output that a whole batch can give at once, its expression and free indices.
        self._sources: dict[str, tuple[Expr, tuple[Var, ...]]] = {}
        # Each output at one time, for its name and its levels.
        self.shapes: dict[str, Output] = {}
        for text in outputs:
            self.shapes[text] = self._planned(text, blank)
        is_read_at_once = len(self._sources) == len(outputs)
        self.is_smooth = is_read_at_once and bind(definition, values).is_smooth
        self._gives_stops = for_peaks and not self.is_smooth
        self._schedule = None
        if is_read_at_once and not self.is_smooth:
            self._schedule = shared_schedule(values, [axis.name for axis in axes], times[-1])
        self._widened: dict[int, LaneModel] = {}

    def __getstate__(self) -> dict[str, object]:
        """Generated code is never pickled; it is made again where it is needed."""
        return vars(self) | {"_widened": {}}

    def _planned(self, text: str, blank: Solution) -> Output:
        """Checks an output, and notes the expression that gives it for a whole batch."""
        output = Reader(self.spec, blank, lambda _: np.ones(1))(text)
        request, definition = read_request(canonical_name(text)), self.definition
        if request is None:
            self._sources[text] = self.spec.expression(text, "<output>"), ()
            return output
        name = request.name
        if request.measure:
            name = f"cumulative({name})"
            if name not in self._counting.definition.compartments:
                self._counting, _ = with_counter(self._counting, request.name)
            definition = self._counting.definition
        if name in (*definition.compartments, *definition.lets, *definition.parameters):
            indices = definition.named(name).indices
            variables = tuple(Var(f"i{at}", index) for at, index in enumerate(indices))
            self._sources[text] = Ref(name, variables), variables
        return output

    def batch_size(self, members: int) -> int:
        """How many of this many members go in each batch."""
        size = self._counting.definition.size
        is_plain = all(self._is_compartment(*source) for source in self._sources.values())
        held = int(self._is_read.sum()) if is_plain and self.is_smooth else size
        lanes = min(_MOST_LANES, _VALUES_PER_BATCH // (max(held, 1) * len(self.times)))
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

    @functools.cached_property
    def _is_read(self) -> np.ndarray:
        """Which states the outputs need."""
        definition = self._counting.definition
        needed = {name for expr, _ in self._sources.values() for name in definition.inputs(expr)}
        sizes = [compartment.size for compartment in definition.compartments.values()]
        return np.repeat([name in needed for name in definition.compartments], sizes)

    def _is_compartment(self, expr: Expr, variables: tuple[Var, ...]) -> bool:
        names = self._counting.definition.compartments
        return isinstance(expr, Ref) and expr.name in names and expr.subscripts == variables

    def _runs_together(self, lanes: int) -> bool:
        return (self.is_smooth or bool(self._schedule)) and (self._native or lanes >= _FEWEST_LANES)

    def __call__(self, first: int, table: np.ndarray, lanes: int) -> Batch:
        """`table` has a row for each axis and a column for each member."""
        count = table.shape[1]
        if self._runs_together(lanes):
            # A short last batch repeats its last member, so that the same compiled model serves.
            padded = np.pad(table, ((0, 0), (0, lanes - count)), "edge")
            batch, is_done = self._together(Batch(first, count, {}), padded)
        else:
            batch = Batch(first, count, {})
            for name, output in self.shapes.items():
                batch.outputs[name] = np.empty((count, len(self.times), *output.values.shape[1:]))
            is_done = np.zeros(count, dtype=bool)
        for at in np.flatnonzero(~is_done[:count]).tolist():
            if self._gives_stops:
                for output in batch.outputs.values():
                    output[at] = np.nan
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

    def _together(self, batch: Batch, table: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Solves a whole batch. Fills it in, and says for each member whether that can be used."""
        definition, count = self._counting.definition, table.shape[1]
        reads = [expr for expr, _ in self._sources.values()]
        if count not in self._widened:
            varied = [axis.name for axis in self.axes]
            self._widened[count] = LaneModel(definition, varied, count, reads)
        lanes, given = self._widened[count], given_by(self.axes, table)
        members, values = lanes.members, lanes.shared.changed(given)
        start = values.initial_state.reshape(-1, count)[: definition.size]
        rows, atol = np.flatnonzero(self._is_read), absolute_tolerance(start, *self.tolerances)
        solution = Solution(values, self.times, start)
        stops: list[_Stop] = []
        if self._schedule:
            ends: list[np.ndarray] = []

            def segment(
                values: Values, y: np.ndarray, times: np.ndarray
            ) -> tuple[np.ndarray, np.ndarray]:
                if ends and self._gives_stops:
                    stops.append((np.arange(count), np.full(count, times[0]), ends.pop(), y[rows]))
                found, holds = self._solve(lanes, atol, np.arange(len(y)), values, y, times)
                ends[:] = [found[-1, rows]]
                return found, holds

            states, is_done, phases = solve_segments(
                members, values, start, self._schedule, self.times, segment
            )
            states, solution = states[:, rows], replace(solution, phases=phases)
        else:
            states, is_done = self._solve(lanes, atol, rows, values, start, self.times)
        read = functools.partial(self._read, members, replace(solution, states=states))
        batch.outputs = {name: read(name)[: batch.count] for name in self.shapes}
        if self._gives_stops and stops:
            batch.stops = self._at_stops(members, values, stops, batch.count)
        return batch, is_done & (start >= 0).all(axis=0)

    def _at_stops(
        self, members: Members, values: Values, stops: Sequence[_Stop], count: int
    ) -> dict[str, StopValues]:
        """For the first `count` members, without the start and the end of the run."""
        t = np.full((members.count, len(stops)), np.nan)
        sides = np.zeros((2, len(stops), int(self._is_read.sum()), members.count))
        for number, (stopped, times, before, after) in enumerate(stops):
            t[stopped, number] = np.where((times > 0) & (times < self.times[-1]), times, np.nan)
            sides[:, number][..., stopped] = before, after
        definition, found = self._counting.definition, {}
        assigned = {a.target.name for event in definition.events for a in event.assignments}
        changing = followers(definition, assigned & definition.parameters.keys())
        changing = changing & definition.parameters.keys() | {CLOCK}
        for text, (expr, _) in self._sources.items():
            before = after = np.full(t.shape, np.nan)
            if changing.isdisjoint(definition.inputs(expr)) and not definition.switches_on_state(
                expr
            ):
                before, after = (
                    self._read(members, Solution(values, np.zeros(len(stops)), side), text)
                    for side in sides
                )
            found[text] = StopValues(t[:count], before[:count], after[:count])
        return found

    def _solve(
        self,
        lanes: LaneModel,
        atol: np.ndarray,
        rows: np.ndarray,
        values: Values,
        start: np.ndarray,
        times: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        settings = start, times, self.tolerances[0], atol, rows
        if self._native:
            from compartml.native.runs import solve_members

            return solve_members(lanes.original, lanes.members, values, *settings)
        span = (times[0], times[-1]) if self._schedule else None
        return solve_lanes(LaneRates(lanes, values, span), *settings)

    def _read(self, members: Members, batch: Solution, text: str) -> np.ndarray:
        """The states of `batch` are those that are read, shaped (times, states, members)."""
        definition, (expr, variables) = self._counting.definition, self._sources[text]
        indices = tuple(variable.index for variable in variables)
        is_read, states = self._is_read, batch.states
        if isinstance(expr, Ref) and self._is_compartment(expr, variables):
            where = definition.slices[expr.name]
            first = int(is_read[: where.start].sum())
            part = states[:, first : first + where.stop - where.start]
            whole = part.reshape(len(states), *map(len, indices), members.count)
        else:
            full = np.zeros((len(states), len(is_read), members.count))
            full[:, is_read] = states
            rows = members.with_time(batch.t[:, None], full).reshape(len(states), -1)
            solution, every = replace(batch, states=rows), (*variables, members.variable)
            whole = expression_output(solution, text, members.widened(expr), every).values
        output = Output(text, indices, whole)
        if request := read_request(canonical_name(text)):
            output = request.narrowed(counted(output, request) if request.measure else output, text)
        return np.moveaxis(output.values, -1, 0)
