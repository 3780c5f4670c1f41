"""Fires events in some members of a batch, each at its own time. switching.py decides when.

The assignments are made by the numpy code of the model with an index for the members, in which
time is a row of the state. So `when I > 100 { beta = beta/2, since = t }` is one array operation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import System
from compartml.expr.tree import COMPARISONS, is_op, walk
from compartml.model.ranges import events_may_breach
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.solve.concerns import Concern, event_concerns
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.stops import event_time
from compartml.solve.solution import rebinder
from compartml.solve.stochastic.jumps import resolutions


class MemberEvents:
    """`values` are those now in force, for the model with an index for the members."""

    def __init__(
        self, members: Members, values: Values, values_of: Callable[[int], Values]
    ) -> None:
        self._members, self._at_start, self._values_of = members, values, values_of
        self._original = values_of(0).definition
        self.values = values
        self._may_breach = events_may_breach(self._original)
        # For each event, the strata and members in which it has fired.
        self._has_fired = [np.zeros((1, members.count), dtype=bool) for _ in self._original.events]
        # After each change of parameters: the time of each member that it touched, or else
        # infinity, and all that events had set by then.
        self._changes: list[tuple[np.ndarray, Given]] = []

    @functools.cached_property
    def _schedule(self) -> EventSchedule:
        """Its numpy code is compiled only once an event fires."""
        widened = self._members.definition

        def rebind(given: Given) -> System:
            self.values = self._at_start.changed(given)
            return bind(widened, self.values)

        return EventSchedule(rebind, widened.slices)

    def fire(
        self, t: np.ndarray, y: np.ndarray, due: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after the events, and which members have kept within their ranges.

        `due` has an array (strata, members) for each event, which marks where it fires.
        """
        members, widened, schedule = self._members, self._members.definition, self._schedule
        is_sound = np.ones(members.count, dtype=bool)
        read_at = t + np.maximum(t, 1) * event_time(0.0)  # `event_time` for an array.
        for number, strata in enumerate(due):
            if not strata.any():
                continue
            given, self._has_fired[number] = schedule.given, self._has_fired[number] | strata
            shape = [len(variable.index) for variable in widened.events[number].variables]
            flat = members.with_time(read_at, y).ravel()
            flat = schedule.fire(number, 0.0, flat, strata.reshape(shape))
            y = flat.reshape(-1, members.count)[: len(y)]
            if schedule.given is not given:
                self._changes.append((np.where(strata.any(axis=0), t, np.inf), schedule.given))
                if self._may_breach:
                    is_sound &= self._are_in_ranges()
        return y, is_sound

    def _are_in_ranges(self) -> np.ndarray:
        members, is_inside = self._members, np.ones(self._members.count, dtype=bool)
        for name, parameter in self._original.parameters.items():
            value = self.values[name] if members.is_wide(name) else self.values[name][..., None]
            for end, is_beyond in ((parameter.low, np.less), (parameter.high, np.greater)):
                if end is not None:
                    axes = (*parameter.variables, members.variable)
                    beyond = is_beyond(value, self.values.of(members.widened(end), axes))
                    is_inside &= ~beyond.reshape(-1, members.count).any(axis=0)
        return is_inside

    def phases(self, times: np.ndarray) -> list[tuple[float, Given]]:
        """From each output time at which they change, the parameters that events have set."""
        by_row: dict[int, list[tuple[np.ndarray, Given]]] = {}
        for t, given in self._changes:
            touched = np.flatnonzero(np.isfinite(t))
            rows = times.searchsorted(t[touched] - resolutions(t[touched]))
            for row in np.unique(rows).tolist():
                by_row.setdefault(row, []).append((touched[rows == row], given))
        phases: list[tuple[float, Given]] = [(-np.inf, {})]
        for row in sorted(by_row):
            in_force = {name: value.copy() for name, value in phases[-1][1].items()}
            for touched, given in by_row[row]:
                for name, value in given.items():
                    if name not in in_force:
                        in_force[name] = np.full(value.shape, np.nan)
                    in_force[name][..., touched] = value[..., touched]
            phases.append((float(times[row]), in_force))
        return phases

    def concerns(self, holds_before_start: Sequence[np.ndarray]) -> dict[int, list[Concern]]:
        """By member, the events that its run passes over, wholly or at its start."""
        if not holds_before_start:
            return {}
        holds = np.array([strata.any(axis=0) for strata in holds_before_start])
        # Members that agree in these rows get the same answer.
        deciding = np.concatenate([holds, *self._timing_values()])
        _, firsts, kinds = np.unique(deciding, axis=1, return_index=True, return_inverse=True)
        found = [self._concerns_of(first) for first in firsts.tolist()]
        return {member: found[kind] for member, kind in enumerate(kinds.ravel()) if found[kind]}

    def _concerns_of(self, member: int) -> list[Concern]:
        values = self._values_of(member)
        schedule = EventSchedule(rebinder(self._original, values), self._original.slices)
        schedule.look_before(0.0, values.initial_state)
        return event_concerns(schedule, values)

    def _timing_values(self) -> Iterator[np.ndarray]:
        """The members' own values that can make them miss an event, as T can in `when t = T`."""
        original, members = self._original, self._members
        for event, has_fired in zip(original.events, self._has_fired, strict=True):
            comparisons = [node for node in walk(event.condition) if is_op(node, *COMPARISONS)]
            timed = (original.inputs(node) for node in comparisons if not original.uses_state(node))
            # An event with one comparison has one time, which was not missed if it fired.
            is_settled = has_fired.all(axis=0) & (len(comparisons) == 1)
            for name in sorted(set[str]().union(*timed) & original.parameters.keys()):
                if members.is_wide(name):
                    own = self._at_start[name].reshape(-1, members.count)
                    yield np.where(is_settled, np.inf, own)
