"""Runs a batch in native lanes when its members stop at different times.

With `when I > 100 { beta = 0.1 }`, each member reaches the threshold on a day of its own. So the
batch goes in *rounds*. Native code takes every member to its next stop. arrival.py then finds the
new side of each comparison, and which conditions have turned true. numpy fires those events, for
all members at once, and the next round starts. The same holds for `when t = T` if T is varied.

This covers plain crossings only. A member is given up if it slides along a threshold, crosses one
again and again, gets a value outside its range, or has any trouble that driver.py lists. The caller
then solves it alone, so its result and its warnings are those of a single run.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import ValueFreeDefinition, bind
from compartml.codegen.program import Switch
from compartml.expr.tree import names_in
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.native.arrival import SLACK, TIMES, Arrival
from compartml.native.compiler import Function
from compartml.native.driver import CROSSED, DONE, INTERVAL
from compartml.native.equations import HELD
from compartml.native.expressions import SIDES_BEFORE, STOPPED
from compartml.native.kernel import Task, kernel_for, member_inputs, width_for, work_space
from compartml.native.member_events import MemberEvents
from compartml.native.recording import blank_results
from compartml.native.runs import SUSPECT_SHARE_OF_RUN
from compartml.solve.concerns import Concern
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import (
    SolverError,
    distinct_instants,
    resolution,
    times_by_switch,
)
from compartml.solve.policy import TroughRule
from compartml.solve.single.chattering import MOST_CROSSINGS
from compartml.solve.stochastic.jumps import resolutions

# More rounds of events than this at one instant are left to the single solver.
_LONGEST_CASCADE = 10
# Any MOST_CROSSINGS stops in a row hold one whole block of this many.
_STOPS_PER_BLOCK = MOST_CROSSINGS // 2


class MemberStops(NamedTuple):
    """Some members, the time at which each stopped, and its rows before and after the events."""

    members: np.ndarray
    t: np.ndarray
    before: np.ndarray
    after: np.ndarray


@dataclass
class SwitchingRuns:
    """A finished batch. Everything here holds only for the members that are done."""

    # The rows that were asked for, shaped (times, rows, members).
    states: np.ndarray
    is_done: np.ndarray
    # What a single run would warn of, by member.
    concerns: dict[int, list[Concern]]
    # Gives the parameters that events have set, as in `Solution.phases`, for the output times.
    phases: Callable[[], list[tuple[float, Given]]]
    # Every stop, from the start to the end. An output can peak there, between two output times.
    stops: list[MemberStops]


@functools.lru_cache(maxsize=32)
def can_switch_in_lanes(definition: Definition) -> bool:
    """Native code holds plain signs only, so it cannot follow a floor of the state."""
    return all(source.kind == "sign" for source in lower(definition).gap_sources)


@np.errstate(all="ignore")
def solve_switching_members(
    members: Members,
    values: Values,
    values_of: Callable[[int], Values],
    start: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    rows: np.ndarray,
) -> SwitchingRuns:
    """`values` are those of the model with an index for the members, and `values_of(member)` those
    of the model itself. `start` has a column for each member.
    """
    batch = _Rounds(members, values, values_of, start, times, rtol, atol, rows)
    try:
        batch.run()
    except (SolverError, OverflowError):
        batch.is_live[:] = False
    phases = functools.partial(batch.events.phases, times)
    states = batch.results.transpose(1, 2, 0)
    concerns = batch.events.concerns(batch.holds_before_start)
    return SwitchingRuns(states, batch.is_live, concerns, phases, batch.stops)


@functools.lru_cache(maxsize=32)
def _switch_inputs(definition: Definition) -> list[set[str]]:
    """For each source of stops in time, the names that it reads."""
    program, found = lower(definition), []
    for source in program.stop_sources:
        read = names_in(source.origin.value) if isinstance(source.origin, Switch) else []
        found.append({*read, *(name for step in program.steps_behind(read) for name in step.needs)})
    return found


@functools.lru_cache(maxsize=32)
def _arrival(
    structure: ValueFreeDefinition, width: int, moving: tuple[int, ...]
) -> tuple[Arrival, Function]:
    program = lower(structure.definition)
    origins = (program.stop_sources[number].origin for number in moving)
    arrival = Arrival(program, width, [each for each in origins if isinstance(each, Switch)])
    return arrival, Function(arrival.equations.module)


class _Rounds:
    """The state of a batch between rounds. The member is the last axis of each array."""

    def __init__(
        self,
        members: Members,
        values: Values,
        values_of: Callable[[int], Values],
        start: np.ndarray,
        times: np.ndarray,
        rtol: float,
        atol: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self._members, self._first_member = members, values_of(0)
        self._times, self._rtol, self._atol, self._rows = times, rtol, atol, rows
        definition, count = self._first_member.definition, members.count
        self.events = MemberEvents(members, values, values_of)
        width, self._kernel = width_for(definition, True), kernel_for(definition, True)
        moves = [any(map(members.is_wide, names)) for names in _switch_inputs(definition)]
        self._fixed = [number for number, is_moving in enumerate(moves) if not is_moving]
        moving = tuple(number for number, is_moving in enumerate(moves) if is_moving)
        arrival, self._inspect = _arrival(ValueFreeDefinition(definition), width, moving)
        self._arrival_equations = arrival.equations
        self.results = blank_results(width, count, len(times), len(rows))
        self.is_live, self.stops = np.asarray((start >= 0).all(axis=0)), list[MemberStops]()
        self._t, self._next_stop = np.zeros(count), np.zeros(count)
        self._y, self._marks = start.copy(), np.zeros(start.shape)
        gap_count = arrival.equations.memory.count(HELD)
        self._sides, self._slack = np.zeros((2, gap_count, count))
        self._sizes = [math.prod(len(v.index) for v in e.variables) for e in definition.events]
        # For each event and stratum, whether its condition held when it was last looked at.
        self._holds = np.zeros((sum(self._sizes), count), dtype=bool)
        # The same once the stop is left, when `I == 100` no longer holds; and before the start.
        self._holds_after, self.holds_before_start = self._holds.copy(), list[np.ndarray]()
        # How many stops of its own each member has made, and when the latest block of them began.
        self._stop_count, self._block_start = np.zeros(count, dtype=int), np.zeros(count)

    def run(self) -> None:
        end = float(self._times[-1])
        system = bind(self._first_member.definition, self._first_member)
        found = times_by_switch(system, self._fixed, 0.0, end)
        shared_stops = sorted({0.0, *distinct_instants(found.values(), 0.0, end), end})
        # The events at the very end are looked at just after it.
        spans = list(itertools.pairwise([*shared_stops, end + 2 * resolution(end)]))
        self._span = spans[0]
        self._look(np.flatnonzero(self.is_live), self._sides, is_stop=False)
        self.holds_before_start = self._by_event(self._holds.copy())
        for self._span in spans:
            stop, chosen = self._span[1], np.flatnonzero(self.is_live)
            while len(chosen):
                chosen = self._arrive(chosen)
                if stop > end:
                    return
                self._advance(chosen)
                is_short_of_stop = self._t < stop - resolution(stop)
                self._t[~is_short_of_stop] = stop
                chosen = np.flatnonzero(self.is_live & is_short_of_stop)
                self._give_up_crowded(chosen)

    def _advance(self, chosen: np.ndarray) -> None:
        """Takes members to their next stop, or to a crossing before it."""
        unfilled = self._times.searchsorted(self._t + resolutions(self._t))
        own = {" start": self._y, " marks": self._marks, " atol": self._atol, HELD: self._sides}
        own[INTERVAL] = np.array([self._t, self._next_stop, unfilled])
        inputs, *table = member_inputs(
            self._kernel.equations, self._members, self.events.values, own, self._span
        )
        task = Task(inputs, self._span, self._times, self._rows, self._rtol, *table)
        ends = self._kernel.advance(task, chosen, self.results)
        self.is_live[chosen] = (ends.status[chosen] == DONE) | (ends.status[chosen] == CROSSED)
        self._t[chosen] = ends.t[chosen]
        self._y[:, chosen], self._marks[:, chosen] = ends.y[chosen].T, ends.marks[chosen].T

    def _arrive(self, chosen: np.ndarray) -> np.ndarray:
        """Fires the events of these members and records their state. Gives those still live."""
        sides_before, y_before, looked_at = self._sides.copy(), self._y, chosen
        self._slack[:] = 0
        for _ in range(_LONGEST_CASCADE):
            is_due = self._look(looked_at, sides_before, is_stop=True) & self.is_live
            looked_at = np.flatnonzero(is_due.any(axis=0))
            if not len(looked_at):
                break
            y, is_sound = self.events.fire(self._t, self._y, self._by_event(is_due))
            self.is_live &= is_sound & ~TroughRule(self._atol).is_negative(y).any(axis=0)
            # What an event has set is exact, however low it was.
            self._marks[y != self._y] = 0
            self._y = y
        self.is_live[looked_at] = False
        self._holds = self._holds_after.copy()
        chosen = chosen[self.is_live[chosen]]
        t = self._t[chosen]
        before, after = (np.maximum(y[np.ix_(self._rows, chosen)], 0) for y in (y_before, self._y))
        self.stops.append(MemberStops(chosen, t, before, after))
        # An output time that falls on a stop shows the state after its events.
        first, last = (self._times.searchsorted(t + side * resolutions(t)) for side in (-1, 1))
        for later in range((last - first).max(initial=0)):
            is_on = first + later < last
            self.results[chosen[is_on], first[is_on] + later] = after[:, is_on].T
        return chosen

    def _look(self, chosen: np.ndarray, sides_before: np.ndarray, is_stop: bool) -> np.ndarray:
        """Updates the sides, conditions and next stops. Tells which conditions have turned true."""
        equations, count, gap_count = self._arrival_equations, self._members.count, len(self._sides)
        t = self._t + resolutions(self._t) * (1 if is_stop else -1)
        own = {" start": self._y, HELD: self._sides, SIDES_BEFORE: sides_before, SLACK: self._slack}
        own[TIMES] = np.array([t, np.full(count, self._span[1])])
        own[STOPPED] = np.full(count, float(is_stop))
        inputs, positions, table = member_inputs(
            equations, self._members, self.events.values, own, self._span
        )
        found = np.empty((count, 2 + 2 * gap_count + 2 * len(self._holds)))
        counts = np.array([count, len(chosen), len(positions)], dtype=np.int64)
        arguments = inputs, counts, chosen.astype(np.int64), positions, table, found
        self._inspect(work_space(equations), *arguments)
        (is_doubtful, self._next_stop[chosen]), sides, slack, holds = np.split(
            found[chosen].T, [2, 2 + gap_count, 2 + 2 * gap_count]
        )
        self.is_live[chosen] &= (is_doubtful == 0) | (not is_stop)
        self._sides[:, chosen], self._slack[:, chosen] = sides, slack
        held_before = self._holds.copy()
        self._holds[:, chosen], self._holds_after[:, chosen] = np.split(holds != 0, 2)
        return self._holds & ~held_before

    def _by_event(self, flags: np.ndarray) -> list[np.ndarray]:
        return np.split(flags, np.cumsum(self._sizes, dtype=int))[:-1]

    def _give_up_crowded(self, stopped: np.ndarray) -> None:
        """Counts a stop for these members. Crowded stops may be the start of endless ones."""
        self._stop_count[stopped] += 1
        ending = stopped[self._stop_count[stopped] % _STOPS_PER_BLOCK == 0]
        duration = self._t[ending] - self._block_start[ending]
        self.is_live[ending] = duration > SUSPECT_SHARE_OF_RUN * self._times[-1]
        self._block_start[ending] = self._t[ending]
