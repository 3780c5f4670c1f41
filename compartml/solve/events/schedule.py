"""The stops and events of one run, however it moves between them. An exported model has a copy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.events.switches import SolverError, resolution

_LONGEST_CASCADE = 100

Given = dict[str, np.ndarray]


class EventSchedule:
    """`rebind` gives the system for the parameter values that events have set so far."""

    def __init__(self, rebind: Callable[[Given], System], slices: Mapping[str, slice]) -> None:
        self._rebind, self._slices = rebind, slices
        self.given: Given = {}
        self.system = rebind(self.given)
        self._holds: list[Any] = []
        self._signs: list[Any] = []
        # From which time each set of assigned parameters is in force.
        self.phases: list[tuple[float, Given]] = [(-np.inf, {})]
        self.firings: list[tuple[float, int]] = []
        self.true_from_start: list[int] = []

    def begin(self, t: float, y: np.ndarray, resumed: bool = False) -> np.ndarray:
        """If `resumed`, the events at t have already fired."""
        if resumed:
            self._settle(t + resolution(t), y, self._sides(t + resolution(t), y, [])[-1])
            return y
        self.look_before(t, y)
        return self.arrive(t, y)

    def look_before(self, t: float, y: np.ndarray) -> None:
        """Notes which conditions hold just before the start."""
        before = t - resolution(t)
        self._settle(before, y, self._sides_by_value(before, y))
        self.true_from_start = [number for number, holds in enumerate(self._holds) if np.any(holds)]

    def _sides_by_value(self, t: float, y: np.ndarray) -> list[Any]:
        if not self.system.gaps:
            return []
        self.system.held.clear()
        pairs = zip(self.system.gaps(t, y), self.system.gap_kinds, strict=True)
        return [np.sign(gap) if kind == "sign" else gap for gap, kind in pairs]

    def _sides(self, t: float, y: np.ndarray, fired: list[int]) -> list[list[Any]]:
        """The sides that the gaps take in turn at this instant, after these events have fired."""
        return [self._sides_by_value(t, y)]

    def _settle(self, t: float, y: np.ndarray, sides: list[Any], stopped: Any = None) -> None:
        """Holds the sides, and notes which conditions hold."""
        system = self.system
        system.held[:] = self._signs = sides
        self._holds = system.conditions(t, y, stopped) if system.conditions else []

    def _turned_true(
        self, t: float, y: np.ndarray, stopped: list[Any], fired: list[int]
    ) -> dict[int, Any]:
        """For each event whose condition has turned true, the levels for which it has."""
        for sides in self._sides(t, y, fired):
            before = self._holds
            self._settle(t, y, sides, stopped)
            turned = (
                np.logical_and(now, np.logical_not(was))
                for now, was in zip(self._holds, before, strict=True)
            )
            if due := {number: levels for number, levels in enumerate(turned) if levels.any()}:
                return due
        return {}

    def arrive(self, t: float, y: np.ndarray) -> np.ndarray:
        """Fires, in their order, the events whose conditions have turned true."""
        after, signs, due = t + resolution(t), self._signs, dict[int, Any]()
        for cascade in range(_LONGEST_CASCADE + 1):
            if not (due := self._turned_true(after, y, signs, list(due))):
                break
            if cascade == _LONGEST_CASCADE:
                raise endless(t, min(due))
            for number, levels in due.items():
                y = self.fire(number, t, y, levels)
        self._settle(after, y, self._signs)
        return y

    def fire(self, number: int, t: float, y: np.ndarray, fired: Any) -> np.ndarray:
        changes = list(self.system.effects[number](t + resolution(t) / 1e3, y, fired))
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
        if any(name not in self._slices for name, *_ in changes):
            try:
                self.given, self.system = given, self._rebind(given)
            except SolverError as error:
                cause, hint = error.args
                raise SolverError(f"after an event at t = {t:.6g}, {cause}", hint, number) from None
            self.phases.append((t, given))
        self.firings.append((t, number))
        return y


def endless(t: float, event: int) -> SolverError:
    hint = "make the event move the state well away from its own condition"
    return SolverError(f"from t = {t:.6g} an event fires without end", hint, event)
