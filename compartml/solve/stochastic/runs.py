"""Stochastic runs of a model, with its switches and events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from compartml.codegen.runtime import System
from compartml.errors import ComputationError, InputError
from compartml.expr.tree import COMPARISONS, is_op, walk
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.switches import SolverError, next_stop, switch_times
from compartml.solve.solution import event_warnings, explained, rebinder, require_values
from compartml.solve.stochastic.jumps import JumpError, bad_rates


@dataclass
class Paths:
    # Shaped (times, states, runs).
    states: np.ndarray
    # For each run, the parameters that events set, and the highest weighted sum of its state.
    phases: list[list[tuple[float, Given]]]
    highest: np.ndarray


class Engine(Protocol):
    """Moves a batch of runs between their stops, and keeps what they pass."""

    highest: np.ndarray

    def states(self) -> np.ndarray:
        """Shaped (times, states, runs), up to the last time but one."""

    def advance(
        self, courses: Sequence[EventSchedule], t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """To each run's stop or, in a model with events, to a jump across a comparison."""


@np.errstate(all="ignore")
def sample_paths(values: Values, end: float, engine: Engine) -> Paths:
    definition, count = values.definition, len(engine.highest)
    systems = _Systems(values, end)
    # With no events, one course serves all runs.
    own = [
        _WholeSchedule(systems, definition.slices) for _ in range(count if definition.events else 1)
    ]
    courses, start = own * (count // len(own)), whole_start(values)
    try:
        y = np.array([course.begin(0.0, start) for course in own] * (count // len(own))).T.copy()
        t = np.zeros(count)
        while len(running := np.flatnonzero(t < end)):
            stops = [next_stop(systems.stops(c.system), at) for c, at in zip(own, t, strict=False)]
            t, y = engine.advance(courses, t, y, np.resize(stops, count))
            for run in running if definition.events else ():
                y[:, run] = courses[run].arrive(float(t[run]), y[:, run].copy())
    except SolverError as error:
        raise explained(error, definition) from None
    except JumpError as error:
        run, at, state = error.args
        raise _explained(definition, courses[run].system, at, state) from None
    states = engine.states()
    states[-1] = y
    return Paths(states, [course.phases for course in courses], engine.highest)


@np.errstate(all="ignore")
def start_warnings(values: Values) -> list[str]:
    """Of the events that every run passes over."""
    if not values.definition.events:
        return []
    course = EventSchedule(rebinder(values.definition, values), values.definition.slices)
    course.look_before(0.0, whole_start(values))
    return event_warnings(course, values)


def whole_start(values: Values) -> np.ndarray:
    require_values(values)
    start = values.initial_state
    if (is_split := np.abs(start - start.round()) > 1e-9 * np.maximum(start, 1)).any():
        name, size = values.definition.state_names[is_split.argmax()], start[is_split][0]
        raise InputError(
            f"a stochastic run counts individuals, but {name} starts at {size:.10g}",
            "give whole initial sizes, and rates for numbers rather than for shares",
        )
    return start.round()


def require_separate_conditions(definition: Definition) -> None:
    exprs = [flow.rate for flow in definition.flows]
    exprs += [event.condition for event in definition.events]
    exprs += [let.value for let in definition.lets_behind(exprs)]
    for node in (node for expr in exprs for node in walk(expr)):
        if is_op(node, *COMPARISONS) and definition.uses_state(node) and definition.uses_time(node):
            raise InputError(
                "a stochastic run cannot locate a comparison that mixes time and compartments",
                "compare each on its own, as in `I > 100 and t > 30`",
            )


class _Systems:
    """Runs whose events have set the same values share a system, and its stops."""

    def __init__(self, values: Values, end: float) -> None:
        self._rebind, self._end = rebinder(values.definition, values), end
        self._known: dict[object, System] = {}
        self._stops: dict[int, np.ndarray] = {}

    def __call__(self, given: Given) -> System:
        key = tuple((name, value.tobytes()) for name, value in given.items())
        if key not in self._known:
            self._known[key] = self._rebind(given)
        return self._known[key]

    def stops(self, system: System) -> np.ndarray:
        if id(system) not in self._stops:
            self._stops[id(system)] = switch_times(system, 0.0, self._end)
        return self._stops[id(system)]


def _explained(definition: Definition, system: System, t: float, y: np.ndarray) -> ComputationError:
    if y.min() < 0:
        return ComputationError(
            f"at t = {t:.6g} a flow takes from {definition.state_names[y.argmin()]} more than "
            "it holds",
            "make the rate of each outflow zero when its source is empty",
        )
    system.held.clear()
    try:
        is_bad = bad_rates(system.rates(t, y))
    except OverflowError:
        is_bad = np.zeros(1, dtype=bool)
    if not is_bad.any():
        return ComputationError(
            f"a stochastic run takes too many steps, and has come to t = {t:.6g}",
            "end it earlier, use fewer individuals, or use --leap",
        )
    row = int(is_bad.argmax())
    place = definition.flows[system.owners()[row] if system.owners else row].place
    return ComputationError(
        f"at t = {t:.6g} the rate on line {place.line} is negative or not finite, which a "
        f"stochastic run cannot take: {place.source.strip()}",
        "write each direction as a flow of its own, or use max(0, ...)",
    )


class _WholeSchedule(EventSchedule):
    def fire(self, number: int, t: float, y: np.ndarray, fired: Any) -> np.ndarray:
        """Sizes are rounded so that their total is too: the largest remainders go up."""
        exact = super().fire(number, t, y, fired)
        whole = np.floor(exact + 1e-9)
        missing = round(float((exact - whole).sum()))
        whole[np.argsort(whole - exact, kind="stable")[:missing]] += 1
        if whole.min() < 0:
            cause = f"at t = {t:.6g} an event makes a compartment negative"
            raise SolverError(cause, "limit what it takes, as with min(n, S)", number)
        return whole
