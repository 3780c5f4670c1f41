"""When a run must stop, and which events can be due there. An exported model carries a copy.

With 300 events such as `when t = 7 { beta = 0.2 }`, the 300 times are found once, and at each of
them only its own event is looked at. So the cost of a run grows in step with the number of events.

A switch *moves* if it reads a parameter that an event can change, as in
`when t = due { due = due + 7 }`. Its times are found again for each new set of parameters, but only
as far as the next stop that does not move. An event that moves is looked at on every stop.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterable
from typing import NamedTuple

from compartml.codegen.runtime import System
from compartml.solve.events.switches import distinct_instants, resolution, times_by_switch


class _MovingStops(NamedTuple):
    """The stops of one system after the time `start`, up to the next that does not move."""

    system: System
    start: float
    stops: list[float]


class Timetable:
    """Serves every run from `start` to `end` that begins with the parameters of `system`."""

    def __init__(self, system: System, start: float, end: float) -> None:
        switches, events = system.switches, system.events
        self._end, self._event_count = end, len(events)
        self._moving = [number for number, switch in enumerate(switches) if switch.moves]
        fixed = [number for number, switch in enumerate(switches) if not switch.moves]
        times = times_by_switch(system, fixed, start, end)
        self.fixed_stops = [*distinct_instants(times.values(), start, end), end]
        # By the identity of the system, which each entry keeps alive.
        self._moving_stops: dict[int, _MovingStops] = {}

        self._moving_events = [number for number, event in enumerate(events) if event.moves]
        # Each time at which the condition of an event can change, and beside it that event.
        due = sorted(
            (t, number)
            for number, event in enumerate(events)
            if not event.moves
            for switch in event.switches
            for t in times[switch]
        )
        self._due_times, self._due_events = [t for t, _ in due], [number for _, number in due]
        self._events_by_gap: dict[int, list[int]] = {}
        for number, event in enumerate(events):
            for gap in event.gaps:
                self._events_by_gap.setdefault(gap, []).append(number)

        # A pulse can sit at a landmark, or begin where a switch inside a landmark restarts it.
        landmarks = [number for number, switch in enumerate(switches) if switch.kind == "landmark"]
        near = {*landmarks, *(inner for number in landmarks for inner in switches[number].inner)}
        self._has_moving_pulse = not near.isdisjoint(self._moving)
        self._pulse_times = sorted(
            t for number in near if switches[number].kind != "points" for t in times.get(number, ())
        )

    def next_stop(self, system: System, t: float) -> float:
        """The first stop that is later than t, with the parameters of `system`; or the end."""
        fixed = _first_after(self.fixed_stops, t)
        if not self._moving:
            return fixed
        known = self._moving_stops.get(id(system))
        if known is None or t < known.start or known.stops[-1] != fixed:
            times = times_by_switch(system, self._moving, t, fixed).values()
            known = _MovingStops(system, t, [*distinct_instants(times, t, fixed), fixed])
            self._moving_stops[id(system)] = known
        return _first_after(known.stops, t)

    def events_to_look_at(self, last_stop: float, t: float) -> Iterable[int]:
        """The events whose condition can have changed with time, from the last stop to t."""
        if t >= self._end - 2 * resolution(t):  # No switch is searched for at the very end.
            return range(self._event_count)
        return [*self._moving_events, *self._due_events[_span(self._due_times, last_stop, t)]]

    def events_reading(self, gap: int) -> list[int]:
        """The events whose condition holds this comparison on the state."""
        return self._events_by_gap.get(gap, [])

    def may_hold_pulse(self, start: float, stop: float) -> bool:
        """Whether a narrow pulse may lie at either end of the time between two stops."""
        if self._has_moving_pulse:
            return True
        return bool(self._pulse_times and self._pulse_times[_span(self._pulse_times, start, stop)])


def _first_after(stops: list[float], t: float) -> float:
    return stops[min(bisect.bisect_left(stops, t + resolution(t)), len(stops) - 1)]


def _span(times: list[float], first: float, last: float) -> slice:
    """The positions of the sorted `times` that lie between two stops, or were merged into them."""
    return slice(
        bisect.bisect_left(times, first - 2 * resolution(first)),
        bisect.bisect_right(times, last + 2 * resolution(last)),
    )
