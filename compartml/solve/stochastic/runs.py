"""Takes a batch of stochastic runs through the model's switches and events.

A *stop* is a time at which a rate switches or an event is due.
An `Engine` makes the jumps between two stops: lane_jumps.py in numpy, or native/jumps.py. Each run
has its own time, since an event such as `when I > 100` comes at a different time in each. A run
fails, with the line to blame, if a rate is negative or a flow takes from an empty compartment.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from compartml.codegen.runtime import System
from compartml.errors import ComputationError, InputError
from compartml.expr.tree import COMPARISONS, is_op, walk
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.solve.concerns import Concern, event_concerns
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.stops import run_through_stops
from compartml.solve.events.switches import SolverError
from compartml.solve.events.timetable import Timetable
from compartml.solve.solution import explained, rebinder, require_values
from compartml.solve.stochastic.jumps import JumpError, bad_rates

# A size within this of a whole number is that number, as with 0.1*30.
_WHOLE_TOLERANCE = 1e-9


@dataclass
class Paths:
    """A batch of finished runs."""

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
        self, schedules: Sequence[EventSchedule], t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """To each run's stop or, in a model with events, to a jump across a comparison."""


@np.errstate(all="ignore")
def sample_paths(values: Values, end: float, engine: Engine) -> Paths:
    try:
        runs = _Runs(values, end, engine)
        y = runs.begin(whole_start(values))
        t = np.zeros(len(runs.schedules))
        y = run_through_stops(t, y, end, runs.next_stops, runs.advance, runs.arrive)
    except SolverError as error:
        raise explained(error, values.definition) from None
    except JumpError as error:
        run, at, state = error.args
        raise _explained(values.definition, runs.schedules[run].system, at, state) from None
    states = engine.states()
    states[-1] = y
    return Paths(states, [schedule.phases for schedule in runs.schedules], engine.highest)


class _Runs:
    """The runs of one batch. Times have an entry for each, and states a column."""

    def __init__(self, values: Values, end: float, engine: Engine) -> None:
        self._engine, self._end, self._systems = engine, end, _Systems(values)
        self._timetable = Timetable(self._systems({}), 0.0, end)
        new_schedule = functools.partial(
            _WholeSchedule, self._systems, values.definition.slices, self._timetable
        )
        self._has_events = bool(values.definition.events)
        count = len(engine.highest)
        if self._has_events:
            self.schedules = [new_schedule() for _ in range(count)]
        else:
            # The runs then differ in nothing but their state, and all stop at the same times.
            self.schedules = [new_schedule()] * count
        self._moved = np.arange(count)

    def begin(self, start: np.ndarray) -> np.ndarray:
        if self._has_events:
            return np.array([schedule.begin(0.0, start) for schedule in self.schedules]).T.copy()
        y = self.schedules[0].begin(0.0, start)
        return np.repeat(y[:, None], len(self.schedules), axis=1)

    def next_stops(self, t: np.ndarray) -> np.ndarray:
        if self._has_events:
            return np.array([self._next_stop(run, now) for run, now in enumerate(t)])
        return np.full(len(t), self._next_stop(0, t[0]))

    def _next_stop(self, run: int, t: float) -> float:
        return self._timetable.next_stop(self.schedules[run].system, t)

    def advance(
        self, t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self._moved = np.flatnonzero(t < self._end)
        return self._engine.advance(self.schedules, t, y, stops)

    def arrive(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self._has_events:
            for run in self._moved:
                y[:, run] = self.schedules[run].arrive(float(t[run]), y[:, run].copy())
        return y


@np.errstate(all="ignore")
def start_concerns(values: Values) -> list[Concern]:
    """The events that every run passes over."""
    if not values.definition.events:
        return []
    schedule = EventSchedule(rebinder(values.definition, values), values.definition.slices)
    schedule.look_before(0.0, whole_start(values))
    return event_concerns(schedule, values)


def whole_start(values: Values) -> np.ndarray:
    """The initial sizes, which must be whole numbers."""
    require_values(values)
    start = values.initial_state
    is_split = np.abs(start - start.round()) > _WHOLE_TOLERANCE * np.maximum(start, 1)
    if is_split.any():
        name, size = values.definition.state_names[is_split.argmax()], start[is_split][0]
        raise InputError(
            f"a stochastic run counts individuals, but {name} starts at {size:.10g}",
            "give whole initial sizes, and rates for numbers rather than for shares",
        )
    return start.round()


def require_separate_conditions(definition: Definition) -> None:
    """Refuses a comparison such as `I > t`, whose time of change is not known beforehand."""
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
    """Runs whose events have set the same values share a system."""

    def __init__(self, values: Values) -> None:
        self._rebind = rebinder(values.definition, values)
        self._known: dict[object, System] = {}

    def __call__(self, given: Given) -> System:
        key = tuple((name, value.tobytes()) for name, value in given.items())
        if key not in self._known:
            self._known[key] = self._rebind(given)
        return self._known[key]


def _explained(definition: Definition, system: System, t: float, y: np.ndarray) -> ComputationError:
    """Works out, from the state at which a run failed, which of the possible causes it was."""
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
    """Keeps sizes whole after an event such as `I = I/2`."""

    def fire(self, number: int, t: float, y: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """Sizes are rounded so that their total is too: the largest remainders go up."""
        exact = super().fire(number, t, y, strata)
        whole = np.floor(exact + _WHOLE_TOLERANCE)
        missing = round(float((exact - whole).sum()))
        whole[np.argsort(whole - exact, kind="stable")[:missing]] += 1
        if whole.min() < 0:
            cause = f"at t = {t:.6g} an event makes a compartment negative"
            raise SolverError(cause, "limit what it takes, as with min(n, S)", number)
        return whole
