"""Takes a batch through switches and events that come at the same times for all its members.

With `when t = 30 { beta = beta/2 }` every member stops at day 30, whatever its beta, so the whole
batch can be solved to day 30, changed, and solved on. That does not hold for `when I > 100`, or
for `when t = T` if T is varied. Such members are solved one at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from compartml.codegen.lower import lower
from compartml.expr.tree import names_in
from compartml.model.definition import Definition
from compartml.model.ranges import events_may_breach
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction
from compartml.model.values import Values
from compartml.solve.concerns import event_concerns
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.stops import (
    count_before,
    event_time,
    rows_at,
    run_through_stops,
    stop_after,
)
from compartml.solve.events.switches import SolverError
from compartml.solve.events.timetable import Timetable
from compartml.solve.solution import rebinder

# Each stop from t = 0 to the end, with the numbers of the events that fire there.
SharedStops = dict[float, list[int]]
# Solves between two stops. It takes the values, the state at the first time, and the times. It
# gives the states (times, states, members), and which members they hold for.
Segment = Callable[[Values, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@np.errstate(all="ignore")
def shared_schedule(values: Values, varied: Iterable[str], end: float) -> SharedStops | None:
    """The stops of every member; None if they could differ, or need the care of a single run."""
    definition = values.definition
    is_by_stratum = any(event.variables for event in definition.events)
    if is_by_stratum or _stops_may_differ(definition, varied) or events_may_breach(definition):
        return None
    # The stops do not depend on the state, so a run that stands still finds them all.
    schedule = EventSchedule(rebinder(definition, values), definition.slices)
    try:
        timetable = schedule.timetable = Timetable(schedule.system, 0.0, end)
        run_through_stops(
            0.0,
            schedule.begin(0.0, values.initial_state),
            end,
            next_stop=lambda t: timetable.next_stop(schedule.system, t),
            advance=lambda t, y, stop: (stop, y),
            arrive=schedule.arrive,
        )
    except SolverError:
        return None
    if event_concerns(schedule, values):
        return None
    shared: SharedStops = {t: [] for t in [0.0, *timetable.fixed_stops]}
    for t, number in schedule.firings:
        shared[t].append(number)
    return shared


def _stops_may_differ(definition: Definition, varied: Iterable[str]) -> bool:
    """Whether the timing reads the state, a varied parameter, or one that an event sets."""
    program = lower(definition)
    if program.gaps:
        return True
    timing = [switch.value for switch in program.switches]
    timing += [event.condition for event in program.events]
    read = {name for expr in timing for name in names_in(expr)}
    for step in program.steps_behind(list(read)):
        read.update(step.needs)
    return bool(read & Direction(definition, 0, varied).moving)


@np.errstate(all="ignore")
def solve_segments(
    members: Members,
    values: Values,
    start: np.ndarray,
    stops: SharedStops,
    times: np.ndarray,
    segment: Segment,
) -> tuple[np.ndarray, np.ndarray, list[tuple[float, Given]]]:
    """The states (times, states, members), which members they hold for, and the phases."""
    run = _BatchRun(members, values, start, stops, times, segment)
    try:
        y = run.arrive(0.0, start)
        run_through_stops(0.0, y, max(stops), run.next_stop, run.advance, run.arrive)
    except SolverError:
        run.is_sound[:] = False
    return run.states, run.is_sound, run.schedule.phases


class _BatchRun:
    def __init__(
        self,
        members: Members,
        values: Values,
        start: np.ndarray,
        stops: SharedStops,
        times: np.ndarray,
        segment: Segment,
    ) -> None:
        self._members, self._values, self._start = members, values, start
        self._events_at, self._stops = stops, np.array(list(stops))
        self._times, self._segment = times, segment
        widened = members.definition
        self.schedule = EventSchedule(rebinder(widened, values), widened.slices)
        self.states = np.zeros((len(times), *start.shape))
        self.is_sound = np.ones(members.count, dtype=bool)

    def next_stop(self, t: float) -> float:
        return stop_after(self._stops, t)

    def advance(self, t: float, y: np.ndarray, stop: float) -> tuple[float, np.ndarray]:
        inside = slice(rows_at(self._times, t).stop, count_before(self._times, stop))
        values = self._values.changed(self.schedule.given)
        found, holds = self._segment(values, y, np.r_[t, self._times[inside], stop])
        self.states[inside] = found[1:-1]
        self.is_sound &= holds
        # A member that was given up must not trouble the events of the others.
        return stop, np.where(self.is_sound, found[-1], self._start)

    def arrive(self, t: float, y: np.ndarray) -> np.ndarray:
        size, count = y.shape
        for number in self._events_at[t]:
            flat = self._members.with_time(np.array(event_time(t)), y).ravel()
            flat = self.schedule.fire(number, t, flat, np.ones(count, dtype=bool))
            y = flat.reshape(-1, count)[:size]
        self.is_sound &= (y >= 0).all(axis=0)
        self.states[rows_at(self._times, t)] = y
        return y
