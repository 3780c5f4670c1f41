"""Fires the events of one run, however it moves between stops. An exported model has a copy.

An event fires when its condition turns from false to true. So `when I > 100 { beta = 0.1 }` fires
as I rises through 100, and again only after I has been below 100. At each *stop*, a time at which
the solver halts because something switches, the conditions are compared with what they were before.
One event may turn another's condition true, so this is repeated until nothing more fires. Events
that set each other off without end are refused.

A condition on the state reads the *side* of each comparison, such as the sign of I - 100, which
is set here at each stop (see sliding/gaps.py).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.events.stops import event_time
from compartml.solve.events.switches import SolverError, resolution
from compartml.solve.events.timetable import Timetable

# More rounds of events than this at one instant are taken to go on for ever.
_LONGEST_CASCADE = 100

# The parameters that events have set. An entry that none has set is NaN.
Given = dict[str, np.ndarray]
# For each comparison on the state, its side: one number, or an array of them over strata.
Sides = list[float | np.ndarray]


class EventSchedule:
    """The events of a run, and the parameters that they have set so far.

    `rebind` gives the system for such parameters, and `slices` the place of each compartment in
    the state. With a `timetable`, a stop looks only at the events that can be due there.
    """

    def __init__(
        self,
        rebind: Callable[[Given], System],
        slices: Mapping[str, slice],
        timetable: Timetable | None = None,
    ) -> None:
        self.timetable = timetable
        self._rebind, self._slices = rebind, slices
        self.given: Given = {}
        self.system = rebind(self.given)
        # For each event, whether its condition held when it was last looked at.
        self._holds: dict[int, bool | np.ndarray] = {}
        self._held_sides: Sides = []
        # The events that are looked at on this stop, and the time of the stop before it.
        self._candidates: set[int] = set()
        self._last_stop: float | None = None
        # From which time each set of assigned parameters is in force.
        self.phases: list[tuple[float, Given]] = [(-np.inf, {})]
        # The time and the number of each event that has fired.
        self.firings: list[tuple[float, int]] = []
        self.true_from_start: list[int] = []

    def begin(self, t: float, y: np.ndarray, resumed: bool = False) -> np.ndarray:
        """The state after the events at the start. If `resumed`, these have already fired."""
        if resumed:
            after = t + resolution(t)
            self._start_afresh()
            self._hold(after, y, self._sides_in_turn(after, y, [])[-1])
            return y
        self.look_before(t, y)
        return self.arrive(t, y)

    def look_before(self, t: float, y: np.ndarray) -> None:
        """Notes which conditions hold just before the start, so that `when t = 0` can fire."""
        before = t - resolution(t)
        self._start_afresh()
        self._hold(before, y, self._sides_by_value(before, y))
        self.true_from_start = [number for number, holds in self._holds.items() if np.any(holds)]

    def _start_afresh(self) -> None:
        """Makes every event a candidate, until the first stop has been passed."""
        numbers = range(len(self.system.events))
        self._holds, self._candidates = dict.fromkeys(numbers, False), set(numbers)
        self._held_sides, self._last_stop = [], None

    def arrive(self, t: float, y: np.ndarray) -> np.ndarray:
        """Fires, in their order, the events whose conditions have turned true at this stop."""
        after, sides_before = t + resolution(t), self._held_sides
        if self.timetable and self._last_stop is not None:
            self._candidates = set(self.timetable.events_to_look_at(self._last_stop, t))
        self._last_stop = t
        due: dict[int, np.ndarray] = {}
        for cascade in range(_LONGEST_CASCADE + 1):
            due = self._turned_true(after, y, sides_before, list(due))
            if not due:
                break
            if cascade == _LONGEST_CASCADE:
                raise endless(t, min(due))
            for number, strata in due.items():
                y = self.fire(number, t, y, strata)
        self._hold(after, y, self._held_sides)
        return y

    def fire(self, number: int, t: float, y: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """The state after one event, whose condition has turned true in the marked `strata`."""
        # Every right-hand side is worked out before anything is assigned.
        effect = self.system.bound(self.system.events[number].effect)
        changes = list(effect(event_time(t), y, strata))
        y, given = y.copy(), dict(self.given)
        for name, *assignment in changes:
            positions, values, where = np.broadcast_arrays(*assignment)
            if not (np.abs(values[where]) < HUGE).all():
                cause = f"at t = {t:.6g} an event gives {name} a value that is not a finite number"
                raise SolverError(cause, "look for a division by zero in it", number)
            if name in self._slices:
                target = y[self._slices[name]]
            else:
                unset = np.full(np.shape(self.system.parameters[name]), np.nan)
                given[name] = given.get(name, unset).copy()
                target = given[name].reshape(-1)
            target[positions[where]] = values[where]
        sets_a_parameter = any(name not in self._slices for name, *_ in changes)
        if sets_a_parameter:
            try:
                self.given, self.system = given, self._rebind(given)
            except SolverError as error:
                cause, hint = error.args
                raise SolverError(f"after an event at t = {t:.6g}, {cause}", hint, number) from None
            self.phases.append((t, given))
        self.firings.append((t, number))
        return y

    def _sides_by_value(self, t: float, y: np.ndarray) -> Sides:
        """The sides as the state alone tells them, with no regard to where it is heading."""
        if not self.system.gaps:
            return []
        self.system.held.clear()
        gaps, kinds = self.system.gaps(t, y), self.system.gap_kinds
        if isinstance(gaps, np.ndarray) and set(kinds) == {"sign"}:
            return list(np.sign(gaps).tolist())
        pairs = zip(gaps, kinds, strict=True)
        return [np.sign(gap) if kind == "sign" else gap for gap, kind in pairs]

    def _sides_in_turn(self, t: float, y: np.ndarray, fired: list[int]) -> list[Sides]:
        """The sides that hold one after another at this instant, after these events have fired.

        Here there is one set. A differential equation can have two: on a threshold, then past it.
        """
        return [self._sides_by_value(t, y)]

    def _hold(
        self, t: float, y: np.ndarray, sides: Sides, sides_before: Sides | None = None
    ) -> dict[int, np.ndarray]:
        """Puts these sides in force. Gives each event that turns true, with the strata where.

        An equality such as `I == 100` holds only at a stop, which `sides_before` signifies.
        """
        system = self.system
        if self.timetable and system.events and sides is not self._held_sides:
            for gap in _changed_gaps(self._held_sides, sides):
                self._candidates.update(self.timetable.events_reading(gap))
        system.held[:] = self._held_sides = sides
        due = {}
        for number in sorted(self._candidates):
            holds = system.bound(system.events[number].condition)(t, y, sides_before)
            strata = np.greater(holds, self._holds[number])  # True now, and false before.
            self._holds[number] = holds
            if strata.any():
                due[number] = strata
        return due

    def _turned_true(
        self, t: float, y: np.ndarray, sides_before: Sides, fired: list[int]
    ) -> dict[int, np.ndarray]:
        """For each event whose condition has turned true, the strata in which it has."""
        for sides in self._sides_in_turn(t, y, fired):
            if due := self._hold(t, y, sides, sides_before):
                return due
        return {}


def _changed_gaps(before: Sides, now: Sides) -> list[int]:
    """The numbers of the comparisons that are on another side, in any stratum."""
    return [
        number
        for number, (old, new) in enumerate(zip(before, now, strict=False))
        if (old != new if isinstance(new, float) else np.any(old != new))
    ]


def endless(t: float, event: int) -> SolverError:
    hint = "make the event move the state well away from its own condition"
    return SolverError(f"from t = {t:.6g} an event fires without end", hint, event)
