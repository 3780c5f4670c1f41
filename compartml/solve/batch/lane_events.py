"""Takes a batch through switches and events that come at the same times for all its members."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from compartml.codegen.lower import lower
from compartml.expr.tree import names_in
from compartml.model.ranges import events_may_breach
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction
from compartml.model.values import Values
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.switches import SolverError, resolution, switch_times
from compartml.solve.solution import event_warnings, rebinder

# From t = 0 to the end, each stop with the numbers of the events that fire there.
Schedule = list[tuple[float, list[int]]]
# From the values, the state at the first time, and the times: as `solve_lanes`, for all rows.
Segment = Callable[[Values, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@np.errstate(all="ignore")
def shared_schedule(values: Values, varied: Iterable[str], end: float) -> Schedule | None:
    """None if a stop could depend on a member's values or on its state."""
    definition, program = values.definition, lower(values.definition)
    timing = [*(s.value for s in program.switches), *(e.condition for e in program.events)]
    names = [name for expr in timing for name in names_in(expr)]
    read = {*names, *(name for step in program.steps_behind(names) for name in step.needs)}
    if (
        program.gaps
        or events_may_breach(definition)
        or read & Direction(definition, 0, varied).moving
    ):
        return None
    course, schedule = EventSchedule(rebinder(definition, values), definition.slices), []
    try:
        y = course.begin(0.0, values.initial_state)
        for t in [0.0, *switch_times(course.system, 0.0, end).tolist()]:
            y = course.arrive(t, y) if t else y
            schedule.append((t, [number for when, number in course.firings if when == t]))
    except SolverError:
        return None
    is_plain = not event_warnings(course, values) and not any(
        e.variables for e in definition.events
    )
    return schedule if is_plain else None


@np.errstate(all="ignore")
def solve_segments(
    members: Members,
    values: Values,
    start: np.ndarray,
    schedule: Schedule,
    times: np.ndarray,
    segment: Segment,
) -> tuple[np.ndarray, np.ndarray, list[tuple[float, Given]]]:
    """The states (times, states, members), which members they hold for, and the phases."""
    wide, (size, count) = members.definition, start.shape
    course, y = EventSchedule(rebinder(wide, values), wide.slices), start
    states, is_done = np.zeros((len(times), size, count)), np.ones(count, dtype=bool)
    for (t, events), following in itertools.zip_longest(schedule, schedule[1:]):
        try:
            for number in events:
                flat = members.with_time(np.array(t + resolution(t) / 1e3), y).ravel()
                y = course.fire(number, t, flat, np.ones(count, dtype=bool)).reshape(-1, count)[
                    :size
                ]
        except SolverError:
            return states, ~np.ones(count, dtype=bool), course.phases
        is_done &= (y >= 0).all(axis=0)
        first, after = times.searchsorted([t - resolution(t), t + resolution(t)])
        states[first:after] = y
        if following:
            stop = following[0]
            inside = slice(after, times.searchsorted(stop - resolution(stop)))
            found, holds = segment(values.changed(course.given), y, np.r_[t, times[inside], stop])
            states[inside], is_done = found[1:-1], is_done & holds
            # A member that was given up must not trouble the events of the others.
            y = np.where(is_done, found[-1], start)
    return states, is_done, course.phases
