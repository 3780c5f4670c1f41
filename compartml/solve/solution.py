"""Solves a model's differential equations once, and says what a reader should know of the run.

`solve` makes up to three attempts, each more careful than the last:

1. A small model with no switches is given to LSODA in one call, and the result is inspected.
2. If that leaves any doubt, the run is made step by step, while a `Monitor` watches for
   negative sizes and for troughs, in which a size falls too low for the solver to follow.
3. If a compartment sank below the absolute tolerance and grew again, or could have, the run is
   repeated with that compartment under the relative tolerance alone (see policy.py). If that
   fails, the run of attempt 2 is returned with a warning. There is no third attempt if the user
   chose the absolute tolerance.

A run that cannot be finished raises an error with the time and, if it is known, the line to blame.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import HUGE, System
from compartml.errors import CompartmlError, ComputationError, InputError
from compartml.model.definition import Definition
from compartml.model.ranges import first_breach
from compartml.model.values import Values, missing_parameters
from compartml.notation.expressions import SpecNotation
from compartml.solve.concerns import (
    Concern,
    UnreliableTrough,
    describe_negatives,
    event_concerns,
    negative_sizes,
    size_concerns,
)
from compartml.solve.events.schedule import Given
from compartml.solve.events.stops import count_before
from compartml.solve.events.switches import SolverError, TooManySwitches, resolution
from compartml.solve.growth import would_grow
from compartml.solve.policy import (
    DEFAULT_RTOL,
    LEAST_RTOL,
    RELATIVE_ONLY,
    TroughRule,
    absolute_tolerance,
    sunk_so_far,
)
from compartml.solve.single.integrate import Integration
from compartml.solve.single.monitor import Monitor
from compartml.solve.single.stepper import MOST_DENSE_STATES, Stepper
from compartml.solve.sliding.at_instant import Averager

# A run that is made in one call is inspected at no fewer times than this.
FEWEST_INSPECTIONS = 300
# With larger sizes, a product of a few of them could pass HUGE with no division by zero.
LARGEST_ORDINARY_SIZE = HUGE**0.25
# The test for regrowth is made at about this many times between two changes of the parameters.
_CHECKS_PER_PHASE = 30


@dataclass(frozen=True)
class Solution:
    """A finished run. `states` has a row for each of the times `t`."""

    values: Values
    t: np.ndarray
    states: np.ndarray
    # A phase lasts until an event next changes a parameter. Each entry has the time at which the
    # phase begins, and the parameters that events have set by then.
    phases: list[tuple[float, Given]] = field(default_factory=lambda: [(-np.inf, {})])
    # The time and the number of each event that fired.
    firings: list[tuple[float, int]] = field(default_factory=list)
    step_times: list[float] = field(default_factory=list)
    concerns: list[Concern] = field(default_factory=list)
    # As they were asked for: relative, then absolute.
    tolerances: tuple[float, float | None] = (DEFAULT_RTOL, None)
    # The spans of time in which the state *slides*: it stays on a threshold, such as H = beds,
    # because the rates on both sides push it back. It then moves at an average of those rates.
    slides: list[tuple[float, float]] = field(default_factory=list)

    @property
    def definition(self) -> Definition:
        return self.values.definition

    def by_phase(self) -> Iterator[tuple[Given, range]]:
        return by_phase(self.phases, self.t)

    def systems(self, model: Definition) -> Iterator[tuple[int, System]]:
        """For each row, `model` with the parameters then in force, and averaged where it slides.

        `model` is the solved model, or a copy whose flows compute an output (see outputs.py).
        It has the same compartments. Only comparisons that its flows read are averaged.
        """
        for given, rows in self.by_phase():
            values = self.values.changed(given)
            plain = bind(model, values)
            # `gaps` are its comparisons that read a compartment. With none, nothing is averaged.
            averaged = dict(self._sliding_rows(values, plain, rows)) if plain.gaps else {}
            for row in rows:
                yield row, averaged.get(row, plain)

    def _sliding_rows(
        self, values: Values, plain: System, rows: range
    ) -> Iterator[tuple[int, System]]:
        """Those of `rows` that lie in a slide, each with `plain` averaged over the sides."""
        for start, end in self.slides:
            first, after = count_before(self.t, start), count_before(self.t, min(end, HUGE))
            inside = range(max(first, rows.start), min(after, rows.stop))
            if not inside:
                continue
            times = np.maximum(self.t, start + resolution(start))
            middle = inside[len(inside) // 2]
            system = bind(self.definition, values)
            average = Averager(system, plain, times[middle], self.states[middle])
            for row in inside:
                yield row, average(times[row], self.states[row])


def by_phase(phases: list[tuple[float, Given]], times: np.ndarray) -> Iterator[tuple[Given, range]]:
    """The parameters that events have set, and the positions in `times` at which they hold."""
    starts = [0, *(count_before(times, t) for t, _ in phases[1:]), len(times)]
    for (_, given), (first, after) in zip(phases, itertools.pairwise(starts), strict=True):
        if first < after:
            yield given, range(first, after)


def require_values(values: Values) -> None:
    if missing := missing_parameters(values):
        hint = f"give a value in the spec, or with --set {missing[0]}=..."
        raise InputError(f"this needs a value for {', '.join(missing)}", hint)


def require_tolerances(rtol: float, atol: float | None) -> None:
    if not LEAST_RTOL <= rtol < 1 or (atol is not None and not 0 < atol < np.inf):
        hint = f"keep {LEAST_RTOL:g} <= rtol < 1 and atol > 0"
        raise InputError("the tolerances are out of range", hint)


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
    """The error for the user, with the line and the condition that it is about."""
    cause, hint = error.args
    place, named = None, ""
    if error.event is not None:
        place = definition.events[error.event].place
    elif error.condition is not None:
        source = lower(definition).gap_sources[error.condition]
        place = source.place
        named = f"`{SpecNotation(definition)(source.expr)}` in " if source.expr else ""
    if place:
        cause += f" ({named}{place.file}:{place.line}: {place.source.strip()})"
    if isinstance(error, TooManySwitches):
        return InputError(cause, hint)
    return ComputationError(cause, hint)


def solve(
    values: Values,
    times: np.ndarray,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    by_steps: bool = False,
) -> Solution:
    """Runs from t = 0. With no `atol`, one is chosen from the smallest initial size.

    A run that is made in one call has no `step_times`. Pass `by_steps` if you need them.
    """
    require_values(values)
    require_tolerances(rtol, atol)
    initial = values.initial_state
    tolerance = np.full(len(initial), absolute_tolerance(initial, rtol, atol))
    if not by_steps:
        quick = _in_one_call(values, times, (rtol, atol), tolerance)
        if quick:
            return quick
    result, monitor = _step_by_step(values, times, rtol, tolerance)
    # An absolute tolerance that the user chose is respected, and a trough only warned of.
    if atol is None and _needs_finer_run(result, monitor):
        finer_tolerance = np.where(monitor.sunk, RELATIVE_ONLY, tolerance)
        finer, finer_monitor = _step_by_step(values, times, rtol, finer_tolerance)
        if not isinstance(finer, SolverError):
            result, monitor = finer, finer_monitor
        elif isinstance(result, Solution):
            result = _with_trough_warning(result, monitor.sunk)
    if isinstance(result, SolverError):
        failure = explained(result, values.definition)
        negatives = describe_negatives(negative_sizes(monitor, values.definition))
        earlier = "".join(f"; before that, {line}" for line in negatives)
        raise type(failure)(failure.message + earlier, failure.hint)
    return replace(result, tolerances=(rtol, atol))


def _in_one_call(
    values: Values, times: np.ndarray, asked: tuple[float, float | None], atol: np.ndarray
) -> Solution | None:
    """Several times faster than by steps. None if a close look at the result leaves any doubt."""
    definition, initial, end = values.definition, values.initial_state, times[-1]
    if len(initial) > MOST_DENSE_STATES or definition.events or end == 0 or initial.min() < 0:
        return None
    system = bind(definition, values)
    if not system.is_smooth:
        return None
    rtol, given_atol = asked
    inspected = _inspection_times(times)
    with np.errstate(all="ignore"):
        states = Stepper(rtol, atol, 0.0, end).in_one_call(system, 0.0, initial, inspected)
    rule = TroughRule(atol)
    if states is None or rule.is_negative(states).any() or states.max() > LARGEST_ORDINARY_SIZE:
        return None
    has_sunk = sunk_so_far(rule, states)
    if has_sunk.any():
        if rule.regrows(has_sunk, rule.is_high(states)).any():
            return None
        run = Solution(values, inspected, states)
        if given_atol is None and _may_regrow(run, has_sunk[-1], rule):
            return None
    wanted = states[inspected.searchsorted(times)]
    return Solution(values, times, np.maximum(wanted, 0), tolerances=asked)


def _inspection_times(times: np.ndarray) -> np.ndarray:
    """The output times, and an even grid as well if they leave long stretches unseen."""
    longest_allowed = times[-1] / FEWEST_INSPECTIONS
    if len(times) > FEWEST_INSPECTIONS and np.diff(times, prepend=0).max() < longest_allowed:
        return times
    return np.union1d(times, _even_grid(times[-1]))


def _even_grid(end: float) -> np.ndarray:
    return np.linspace(0, end, FEWEST_INSPECTIONS + 1)


def _needs_finer_run(result: Solution | SolverError, monitor: Monitor) -> bool:
    """Whether a compartment sank, and then grew again, could have, or may have caused a failure."""
    if not monitor.sunk.any():
        return False
    if isinstance(result, SolverError) or monitor.regrown.any():
        return True
    # The output times alone may be too few to fall in a spell of growth.
    known = monitor.checkpoints | dict(zip(result.t, result.states, strict=True))
    times = sorted(known)
    run = replace(result, t=np.array(times), states=np.array([known[t] for t in times]))
    return _may_regrow(run, monitor.sunk, monitor.rule)


def _with_trough_warning(result: Solution, sunk: np.ndarray) -> Solution:
    """The run with a warning about the compartments that sank, unless it has one already."""
    if any(isinstance(concern, UnreliableTrough) for concern in result.concerns):
        return result
    names = tuple(result.definition.state_names[at] for at in np.flatnonzero(sunk))
    return replace(result, concerns=[*result.concerns, UnreliableTrough(names)])


@np.errstate(all="ignore")
def _may_regrow(result: Solution, sunk: np.ndarray, rule: TroughRule[np.ndarray]) -> bool:
    """Whether the compartments that have sunk would grow at some time, by their Jacobian.

    The run itself may not show it, since long steps can damp a size that is below the tolerance.
    A spell of growth that falls between two of the checks is missed.
    """
    for given, rows in result.by_phase():
        system = bind(result.definition, result.values.changed(given))
        stride = math.ceil(len(rows) / _CHECKS_PER_PHASE)
        for row in rows[::-stride]:
            is_low = sunk & ~rule.is_high(result.states[row])
            if not is_low.any():
                continue
            if would_grow(system.jacobian(result.t[row], result.states[row]), is_low):
                return True
    return False


def _step_by_step(
    values: Values, times: np.ndarray, rtol: float, atol: np.ndarray
) -> tuple[Solution | SolverError, Monitor]:
    """A watched run. A failure is returned and not raised, since a finer run may succeed."""
    definition, initial = values.definition, values.initial_state
    monitor = Monitor(initial, rtol, atol, _even_grid(times[-1]))
    run = integration(definition, values, monitor)
    try:
        states = run.run(0.0, initial, times, rtol, atol)
    except SolverError as error:
        return error, monitor
    if states.min() < 0:
        # A size below zero is the solver's error, unless the monitor saw it truly turn negative.
        is_noise = states < 0
        is_noise[:, list(monitor.negative)] = False
        states[is_noise] = 0.0
    concerns = size_concerns(monitor, definition) + event_concerns(run, values)
    solution = Solution(
        values,
        times,
        states,
        run.phases,
        run.firings,
        monitor.step_times,
        concerns,
        slides=run.slides,
    )
    return solution, monitor
