"""The stops and events of one run, however it moves between them. An exported model has a copy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.switches import SolverError, resolution

_LONGEST_CASCADE = 100

Given = dict[str, np.ndarray]


class Course:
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
        self._settle(t + (resolution(t) if resumed else -resolution(t)), y)
        self.true_from_start = [number for number, holds in enumerate(self._holds) if np.any(holds)]
        return y if resumed else self.arrive(t, y)

    def _settle(self, t: float, y: np.ndarray, stopped: Any = None) -> None:
        """Sets the held signs, and notes which conditions hold."""
        system = self.system
        if system.gaps:
            system.held.clear()
            system.held[:] = [np.sign(gap) for gap in system.gaps(t, y)]
            self._signs = list(system.held)
        self._holds = system.conditions(t, y, stopped) if system.conditions else []

    def arrive(self, t: float, y: np.ndarray) -> np.ndarray:
        """Fires, in their order, the events whose conditions have turned true."""
        after, signs = t + resolution(t), self._signs
        for cascade in range(_LONGEST_CASCADE + 1):
            held_before = self._holds
            self._settle(after, y, signs)
            fired = [
                np.logical_and(now, np.logical_not(was))
                for now, was in zip(self._holds, held_before, strict=True)
            ]
            numbers = [number for number, entries in enumerate(fired) if entries.any()]
            if not numbers:
                break
            if cascade == _LONGEST_CASCADE:
                raise endless(t, numbers[0])
            for number in numbers:
                y = self.fire(number, t, y, fired[number])
        self._settle(after, y)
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
            self.given, self.system = given, self._rebind(given)
            self.phases.append((t, given))
        self.firings.append((t, number))
        return y


def endless(t: float, event: int) -> SolverError:
    hint = "make the event move the state well away from its own condition"
    return SolverError(f"from t = {t:.6g} an event fires without end", hint, event)
