"""Solves a model's equations, and says what a reader of the result should know."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from compartml import limits
from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import HUGE, System, as_dense
from compartml.errors import CompartmlError, ComputationError, InputError
from compartml.model.definition import Definition
from compartml.model.firing import missed_events
from compartml.model.ranges import first_breach
from compartml.model.values import Values, missing_parameters
from compartml.notation.expressions import SpecNotation
from compartml.solve.events.schedule import EventSchedule, Given
from compartml.solve.events.switches import SolverError, TooManySwitches, resolution
from compartml.solve.single.integrate import Integration
from compartml.solve.single.monitor import NOISE, SIGNAL, Monitor
from compartml.solve.single.stepper import MOST_DENSE_STATES, Stepper
from compartml.solve.sliding.at_instant import Averager

DEFAULT_RTOL = 1e-8
# An absolute tolerance so small that only the relative one counts.
RELATIVE_ONLY = 1e-130
_MOST_CHECKED_STATES, _CHECKS_PER_PHASE = 400, 30
# How many times a run made in one call is looked at.
_LOOKS = 300


@dataclass(frozen=True)
class Solution:
    values: Values
    t: np.ndarray
    states: np.ndarray
    phases: list[tuple[float, Given]] = field(default_factory=lambda: [(-np.inf, {})])
    firings: list[tuple[float, int]] = field(default_factory=list)
    step_times: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # As they were asked for: relative, then absolute.
    tolerances: tuple[float, float | None] = (DEFAULT_RTOL, None)
    # The spans of time in which the state slides along a threshold.
    slides: list[tuple[float, float]] = field(default_factory=list)

    @property
    def definition(self) -> Definition:
        return self.values.definition

    def by_phase(self) -> Iterator[tuple[Given, range]]:
        return by_phase(self.phases, self.t)

    def systems(self, model: Definition) -> Iterator[tuple[int, System]]:
        """For each row, `model` with the parameters then in force, and averaged where it slides.

        `model` has the same compartments. Only comparisons that its flows read are averaged.
        """
        for given, rows in self.by_phase():
            values = self.values.changed(given)
            like = bind(model, values)
            sliding = dict(self._sliding_rows(values, like, rows)) if like.gaps else {}
            yield from ((row, sliding.get(row, like)) for row in rows)

    def _sliding_rows(
        self, values: Values, like: System, rows: range
    ) -> Iterator[tuple[int, System]]:
        for start, end in self.slides:
            first, after = self.t.searchsorted([t - resolution(t) for t in (start, min(end, HUGE))])
            if inside := range(max(first, rows.start), min(after, rows.stop)):
                times = np.maximum(self.t, start + resolution(start))
                middle = inside[len(inside) // 2]
                system = bind(self.definition, values)
                average = Averager(system, like, times[middle], self.states[middle])
                yield from ((row, average(times[row], self.states[row])) for row in inside)


def by_phase(phases: list[tuple[float, Given]], times: np.ndarray) -> Iterator[tuple[Given, range]]:
    """The parameters that events have set, and the positions in `times` at which they hold."""
    starts = [0, *(int(times.searchsorted(t - resolution(t))) for t, _ in phases[1:]), len(times)]
    for (_, given), (first, after) in zip(phases, itertools.pairwise(starts), strict=True):
        if first < after:
            yield given, range(first, after)


@functools.lru_cache(maxsize=8)
def output_times(until: float, step: float | None, states: int) -> np.ndarray:
    """0, step, 2*step, ... and `until` itself."""
    if until <= 0 or (step is not None and step <= 0):
        raise InputError("the end time and the step must be above zero", "for example 365 and 1")
    if step is None:
        step = 1.0 if until > 1 else until / 100
    if until / step > min(limits.OUTPUT_ROWS, limits.OUTPUT_VALUES / (states + 1)):
        message = f"{until / step:.3g} times of {states:,} states are too many to hold"
        raise InputError(message, "use a larger step or an earlier end")
    # Rounding makes 3*0.1 the 0.3 that the user has in mind.
    times = np.round(np.arange(int(until / step) + 1) * step, 14 - int(np.ceil(np.log10(until))))
    times = np.append(times[times < until - 1e-9 * step], until)
    times.flags.writeable = False
    return times


def require_values(values: Values) -> None:
    if missing := missing_parameters(values):
        hint = f"give a value in the spec, or with --set {missing[0]}=..."
        raise InputError(f"this needs a value for {', '.join(missing)}", hint)


def require_tolerances(rtol: float, atol: float | None) -> None:
    if not 1e-13 <= rtol < 1 or (atol is not None and not 0 < atol < np.inf):
        raise InputError("the tolerances are out of range", "keep 1e-13 <= rtol < 1 and atol > 0")


def absolute_tolerance(start: np.ndarray, rtol: float, atol: float | None) -> np.ndarray:
    """For each column of initial sizes: the one given, or one from the smallest size."""
    smallest = np.maximum(start.min(axis=0, where=start > 0, initial=1.0), 1e-30)
    return np.full_like(smallest, atol) if atol else min(rtol / 100, 1e-8) * smallest


def rebinder(definition: Definition, values: Values) -> Callable[[Given], System]:
    """Gives the system for the parameters that events have set."""

    def rebind(given: Given) -> System:
        changed = values.changed(given)
        if given and (breach := first_breach(changed)):
            raise SolverError(breach.message, breach.hint)
        return bind(definition, changed)

    return rebind


def integration(
    definition: Definition, values: Values, watch: Monitor | None = None
) -> Integration:
    return Integration(rebinder(definition, values), definition.slices, watch)


def explained(error: SolverError, definition: Definition) -> CompartmlError:
    """With the line, and the condition, that the error is about."""
    (cause, hint), place, named = error.args, None, ""
    if error.event is not None:
        place = definition.events[error.event].place
    elif error.condition is not None:
        source = lower(definition).gap_sources[error.condition]
        place = source.place
        named = f"`{SpecNotation(definition)(source.expr)}` in " if source.expr else ""
    if place:
        cause += f" ({named}{place.file}:{place.line}: {place.source.strip()})"
    return (InputError if isinstance(error, TooManySwitches) else ComputationError)(cause, hint)


def solve(
    values: Values,
    times: np.ndarray,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    by_steps: bool = False,
) -> Solution:
    """Runs from t = 0. With no `atol`, one is chosen from the smallest initial size.

    Only `by_steps` makes sure that the solution has its `step_times`.
    """
    require_values(values)
    require_tolerances(rtol, atol)
    start = values.initial_state
    tolerance = np.full(len(start), absolute_tolerance(start, rtol, atol))
    if not by_steps and (quick := _in_one_call(values, times, (rtol, atol), tolerance)):
        return quick
    attempt = functools.partial(_attempt, values, times, rtol)
    result, monitor = attempt(tolerance)
    if (
        atol is None
        and monitor.sunk.any()
        and (monitor.resurfaced.any() or _may_regrow(result, monitor.sunk, tolerance))
    ):
        # Between two outbreaks the size of the trough sets the time of the next one.
        finer, finer_monitor = attempt(np.where(monitor.sunk, RELATIVE_ONLY, tolerance))
        if not isinstance(finer, SolverError):
            result, monitor = finer, finer_monitor
    if isinstance(result, SolverError):
        failure = explained(result, values.definition)
        earlier = "".join(
            f"; before that, {line}" for line in _negatives(monitor, values.definition)
        )
        raise type(failure)(failure.message + earlier, failure.hint)
    return replace(result, tolerances=(rtol, atol))


def _in_one_call(
    values: Values, times: np.ndarray, asked: tuple[float, float | None], atol: np.ndarray
) -> Solution | None:
    """Several times faster than by steps. None if a close look at the result leaves any doubt."""
    definition, start = values.definition, values.initial_state
    if len(start) > MOST_DENSE_STATES or definition.events or not times[-1] or start.min() < 0:
        return None
    system = bind(definition, values)
    is_dense = len(times) > _LOOKS and np.diff(times, prepend=0).max() < times[-1] / _LOOKS
    looks = times if is_dense else np.union1d(times, np.linspace(0, times[-1], _LOOKS + 1))
    with np.errstate(all="ignore"):
        stepper = Stepper(asked[0], atol, 0.0, times[-1])
        states = stepper.leap(system, 0.0, start, looks) if system.is_smooth else None
    if states is None or (states < -NOISE * atol).any() or states.max() > HUGE**0.25:
        return None
    is_high = states > SIGNAL * atol
    has_sunk = np.maximum.accumulate(np.maximum.accumulate(is_high) & (states < NOISE * atol))
    if (has_sunk & is_high).any():
        return None
    if (
        asked[1] is None
        and has_sunk.any()
        and _may_regrow(Solution(values, looks, states), has_sunk[-1], atol)
    ):
        return None
    return Solution(
        values, times, np.maximum(states[looks.searchsorted(times)], 0), tolerances=asked
    )


@np.errstate(all="ignore")
def _may_regrow(result: Solution | SolverError, sunk: np.ndarray, atol: np.ndarray) -> bool:
    """Long steps can damp the growth of a size below the tolerance, so that it never shows."""
    if isinstance(result, SolverError):
        return True
    for given, rows in result.by_phase() if len(sunk) <= _MOST_CHECKED_STATES else ():
        system = bind(result.definition, result.values.changed(given))
        for row in rows[:: -math.ceil(len(rows) / _CHECKS_PER_PHASE)]:
            if (low := sunk & (result.states[row] < SIGNAL * atol)).any():
                block = as_dense(system.jacobian(result.t[row], result.states[row]))[low][:, low]
                if np.linalg.eigvals(np.nan_to_num(block, posinf=0, neginf=0)).real.max() > 1e-12:
                    return True
    return False


def _attempt(
    values: Values, times: np.ndarray, rtol: float, atol: np.ndarray
) -> tuple[Solution | SolverError, Monitor]:
    definition, start = values.definition, values.initial_state
    monitor = Monitor(start, rtol, atol)
    run = integration(definition, values, monitor)
    try:
        states = run.run(0.0, start, times, rtol, atol)
    except SolverError as error:
        return error, monitor
    if states.min() < 0:
        noise = states < 0
        noise[:, list(monitor.negative)] = False
        states[noise] = 0.0
    told = _negatives(monitor, definition) + _troughs(monitor, definition)
    told += event_warnings(run, values)
    steps = monitor.step_times
    solution = Solution(values, times, states, run.phases, run.firings, steps, told)
    return replace(solution, slides=run.slides), monitor


def event_warnings(run: EventSchedule, values: Values) -> list[str]:
    """Of the events that a run passes over, wholly or at first."""
    missed = {found.place: found for found in missed_events(values)}
    places = [values.definition.events[number].place for number in run.true_from_start]
    return [
        *(
            f"line {place.line}: {found.message}"
            for place, found in missed.items()
            if place not in places
        ),
        *(
            f"the condition on line {place.line} holds from the start, so its event fires only if "
            "it turns false and then true"
            for place in places
        ),
    ]


def _negatives(monitor: Monitor, definition: Definition) -> list[str]:
    earliest = sorted(monitor.negative.items(), key=lambda item: item[1])
    lines = [
        f"{definition.state_names[at]} turns negative at t = {t:.6g}" for at, t in earliest[:5]
    ]
    return lines + [f"{len(earliest) - 5} more compartments turn negative"] * (len(earliest) > 5)


def _troughs(monitor: Monitor, definition: Definition) -> list[str]:
    lost = [at for at in np.flatnonzero(monitor.resurfaced) if at not in monitor.negative]
    if not lost:
        return []
    names = ", ".join(definition.state_names[at] for at in lost[:5]) + ", ..." * (len(lost) > 5)
    return [
        f"{names} fell below the solver's absolute tolerance and grew again; if that is a new "
        "outbreak from the remnant, its timing is not reliable"
    ]
