"""The arguments of each observation at given times, with their derivatives by the unknowns.

For `observe cases ~ poisson(incidence(infect))` that is the number of infections between one row
and the next, and how it changes with each estimate. The derivatives come from sensitivity
equations, which are solved along with the model. Those leave out how the time of a switch moves,
so a model with such a switch gets central differences instead (see smoothness.py).

Where the model cannot be run, as with an initial size below zero, `Infeasible` is raised.
"""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import HUGE
from compartml.explore.axes import given_by
from compartml.expr.tree import Ref, names_in
from compartml.fit.smoothness import Smoothness
from compartml.fit.unknowns import Unknown
from compartml.model.definition import Definition
from compartml.model.observations import Observation
from compartml.model.parts import Let
from compartml.model.transforms.expand import expand, is_small
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction, with_tangents
from compartml.model.values import Values, followers
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import SolverError
from compartml.solve.outputs import expression_output, with_counter
from compartml.solve.policy import absolute_tolerance
from compartml.solve.solution import Solution, by_phase, integration

# The solver's tolerances. A difference of two runs loses digits, so those are run more tightly.
_RTOL, _RTOL_FOR_DIFFERENCES = 1e-9, 1e-11
# Half the span of a difference, in positions. The wide one covers the steps of a rounded size.
_HALF_SPAN, _WIDE_HALF_SPAN = 1e-4, 2e-2
# An initial size such as N - I may be below zero by this share of the total, through rounding.
_ROUNDING = 1e-14


class Infeasible(Exception):
    """The model cannot be run at these values. The argument says why."""


def measured_flows(observations: Sequence[Observation], measure: str = r"\w+") -> list[str]:
    """The flows that the observations count, by "incidence", by "cumulative", or by either."""
    names = (name for each in observations for expr in each.arguments for name in names_in(expr))
    found = (re.fullmatch(rf"{measure}\((.*)\)", name) for name in names)
    return list(dict.fromkeys(match[1] for match in found if match))


class _ObservedModel:
    """The model with counters for its observed flows, and sensitivity equations for `seeds`.

    It has two parts. `dynamics` is what the solver runs. `by_row` gives a model with no flows,
    whose lets are the arguments of the observations, to be evaluated on the states of that run.
    """

    def __init__(
        self, counting: Definition, observations: Sequence[Observation], seeds: Sequence[str]
    ) -> None:
        self.directions = [Direction(counting, at, [seed]) for at, seed in enumerate(seeds)]
        self.solved = Values(with_tangents(counting, self.directions)).computed()
        whole = self.solved.definition
        # Written out, a small model runs many times faster than as arrays.
        self.dynamics = expand(whole, whole.events) if is_small(whole) else whole
        self.counters = [f"cumulative({flow})" for flow in measured_flows(observations)]
        # When the observations are read, each incidence is one more state.
        intervals = {}
        for counter in self.counters:
            name = counter.replace("cumulative", "incidence", 1)
            intervals[name] = replace(counting.compartments[counter], name=name)
        # Each argument becomes a let. The space keeps its name apart from any in the spec.
        self.arguments = [
            [f" observed {number} {at}" for at in range(len(each.arguments))]
            for number, each in enumerate(observations)
        ]
        lets = {}
        for observation, names in zip(observations, self.arguments, strict=True):
            variables = observation.variables
            indices = tuple(variable.index for variable in variables)
            for name, expr in zip(names, observation.arguments, strict=True):
                lets[name] = Let(name, indices, observation.place, "", variables, expr)
        # Of the spec's own lets, only those that an argument or a value needs are evaluated.
        needed = counting.lets_behind(let.value for let in lets.values())
        quantities = (*counting.parameters.values(), *counting.compartments.values())
        written = (Ref(name) for q in quantities for a in q.assignments for name in a.names)
        kept = {let.name for let in (*needed, *counting.lets_behind(written))}
        lets = {name: let for name, let in counting.lets.items() if name in kept} | lets
        reading = replace(counting, compartments={**counting.compartments, **intervals}, lets=lets)
        self.whole = Values(replace(reading, lets={**counting.lets, **lets}))
        directions = [Direction(reading, at, [seed]) for at, seed in enumerate(seeds)]
        self._assigned = [
            a.target.name for e in self.solved.definition.events for a in e.assignments
        ]
        self._reading = replace(with_tangents(replace(reading, flows=()), directions), events=())
        self.by_row = functools.cache(self._by_row)

    def _by_row(self, rows: int) -> tuple[Members, Values]:
        members = Members(self._reading, self._assigned, rows)
        return members, Values(members.definition).computed()


def _average_over_slides(
    found: list[np.ndarray], arguments: list[list[str]], solution: Solution
) -> None:
    """Where the state slides along a threshold, an observation sees both sides of it."""
    for values, names in zip(found, arguments, strict=True):
        for at, let in enumerate(map(solution.definition.lets.__getitem__, names)):
            if solution.definition.switches_on_state(let.value):
                output = expression_output(solution, let.name, let.value, let.variables)
                values[0, at] = output.values.reshape(len(solution.t), -1).T


def _with_moving_ranges(definition: Definition, estimated: Sequence[str]) -> list[str]:
    """The parameters that the bounds of the search do not keep in range, so each run checks them.

    Either the parameter is written in terms of an estimate, or an end of its range is.
    """
    moved = followers(definition, set(estimated))
    found = []
    for name, parameter in definition.parameters.items():
        follows = name in moved and name not in estimated
        has_moving_end = any(definition.inputs(end) & moved for end in parameter.ends)
        if (parameter.ends and follows) or has_moving_end:
            found.append(name)
    return found


class Predictor:
    """A call gives, for each observation, an array (1 + unknowns, arguments, series, times).

    Its first layer holds the values, and the others the derivatives by each position.
    """

    def __init__(
        self,
        values: Values,
        observations: Sequence[Observation],
        unknowns: Sequence[Unknown],
        rows: np.ndarray,
    ) -> None:
        self._values, self._observations, self.unknowns = values, observations, unknowns
        for flow in measured_flows(observations):
            values, _ = with_counter(values, flow)
        self._counting, self._seeds = values.definition, [each.axis.name for each in unknowns]
        self.smoothness = Smoothness(self._counting, observations, self._seeds, rows)
        self.ranged = _with_moving_ranges(self._counting, self._seeds)

    def __getstate__(self) -> dict[str, object]:
        """Without the compiled models, which are made again when they are needed."""
        return {name: x for name, x in vars(self).items() if not isinstance(x, _ObservedModel)}

    @functools.cached_property
    def _plain(self) -> _ObservedModel:
        return _ObservedModel(self._counting, self._observations, [])

    @functools.cached_property
    def _with_equations(self) -> _ObservedModel:
        return _ObservedModel(self._counting, self._observations, self._seeds)

    def values_at(self, x: np.ndarray) -> list[float]:
        return [each.value(at) for each, at in zip(self.unknowns, x, strict=True)]

    def given(self, x: np.ndarray) -> Given:
        return given_by([each.axis for each in self.unknowns], self.values_at(x))

    def levels(self, x: np.ndarray) -> bytes:
        """Differs between two positions if a step function of the estimates does."""
        return self.smoothness.levels(self._values.changed(self.given(x)))

    def at_values(
        self, values: Sequence[float], times: np.ndarray, rtol: float
    ) -> list[np.ndarray]:
        given = given_by([each.axis for each in self.unknowns], values)
        return self._run(self._plain, given, times, rtol)

    def values_only(
        self, x: np.ndarray, times: np.ndarray, rtol: float = _RTOL
    ) -> list[np.ndarray]:
        """Only the first layer of what a call gives."""
        return self.at_values(self.values_at(x), times, rtol)

    def __call__(
        self, x: np.ndarray, times: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> list[np.ndarray]:
        """Differences stay between the positions `low` and `high`."""
        if not self.smoothness.needs_differences:
            model, given = self._with_equations, self.given(x)
            for at, direction in enumerate(model.directions):
                # Each value is scale*sinh(position), and this is its derivative.
                derivatives = np.eye(len(x))[at] * np.cosh(x[at]) * self.unknowns[at].scale
                seeds = given_by([each.axis for each in self.unknowns], derivatives).items()
                given |= {direction.name(n): v for n, v in seeds if n in direction.moving}
            try:
                return self._run(model, given, times, _RTOL)
            except Infeasible:
                pass  # A derivative alone may be undefined, as that of I^p by p is at I = 0.
        half_span = _WIDE_HALF_SPAN if self.smoothness.is_rough else _HALF_SPAN
        ends = zip(np.maximum(x - half_span, low), np.minimum(x + half_span, high), strict=True)
        layers = [self.values_only(x, times, _RTOL_FOR_DIFFERENCES)]
        layers += [self.derivative(x, times, at, pair) for at, pair in enumerate(ends)]
        return [np.concatenate(parts) for parts in zip(*layers, strict=True)]

    def derivative(
        self, x: np.ndarray, times: np.ndarray, at: int, ends: tuple[float, float]
    ) -> list[np.ndarray]:
        """By one unknown, between two positions. `x` stands in for one that cannot be run."""
        sides = []
        for position in (*ends, x[at]):
            with contextlib.suppress(Infeasible):
                moved = np.where(np.arange(len(x)) == at, position, x)
                sides.append((position, self.values_only(moved, times, _RTOL_FOR_DIFFERENCES)))
            if len(sides) == 2 and sides[0][0] != sides[1][0]:
                (low, before), (high, after) = sides
                return [(b - a) / (high - low) for a, b in zip(before, after, strict=True)]
        raise Infeasible(f"the model cannot be run on either side of {self.unknowns[at].label}")

    @np.errstate(all="ignore")
    def _run(
        self, model: _ObservedModel, given: Given, times: np.ndarray, rtol: float
    ) -> list[np.ndarray]:
        values, counting = model.solved.changed(given), self._counting
        start = np.concatenate([values[name].ravel() for name in values.definition.compartments])
        sizes = start[: counting.size]
        if not np.isfinite(start).all() or sizes.min() < -_ROUNDING * np.abs(sizes).sum():
            raise Infeasible("an initial size is below zero or not finite")
        for name in self.ranged:
            low, high = values.bounds(name)
            if ((values[name] < low) | (values[name] > high)).any():
                raise Infeasible(f"{name} is outside its range")
        # The first interval is as long as the second, but nothing happens before t = 0.
        opening = max(0.0, 2 * times[0] - times[1]) if len(times) > 1 else 0.0
        run = integration(model.dynamics, values)
        atol = float(absolute_tolerance(sizes, rtol, None))
        try:
            states = run.run(0.0, start, np.append(opening, times), rtol, atol)
        except SolverError as error:
            raise Infeasible(error.args[0]) from None
        layers = states.T.reshape(-1, counting.size, len(states))
        totals = [layers[:, counting.slices[counter]] for counter in model.counters]
        rows = np.concatenate([layers[..., 1:], *map(np.diff, totals)], axis=1)
        found = self._read(model, given, run.phases, times, rows.reshape(-1, len(times)))
        if run.slides and not model.directions:
            states = rows.reshape(-1, len(times)).T
            solution = Solution(model.whole.changed(given), times, states, run.phases)
            _average_over_slides(found, model.arguments, replace(solution, slides=run.slides))
        if not all((np.abs(arguments) < HUGE).all() for arguments in found):
            raise Infeasible("an observed value is not a finite number")
        return found

    def _read(
        self,
        model: _ObservedModel,
        given: Given,
        phases: list[tuple[float, Given]],
        times: np.ndarray,
        states: np.ndarray,
    ) -> list[np.ndarray]:
        """All rows at once, as the members of a batch."""
        members, shared = model.by_row(len(times))
        known = {
            name: np.repeat(value[..., None], len(times), -1) if members.is_wide(name) else value
            for name, value in given.items()
        }
        assigned: Given = {}
        for by_events, rows in by_phase(phases, times):
            for name, value in by_events.items():
                entries = assigned.setdefault(name, np.full((*value.shape, len(times)), np.nan))
                entries[..., rows] = value[..., None]
        system = bind(members.definition, shared.changed(known).changed(assigned))
        lets = system.outputs(0.0, members.with_time(times, states).ravel())

        def by_series(name: str, count: int) -> np.ndarray:
            value = np.reshape(
                lets.get(name, 0.0), (-1, len(times) if members.is_wide(name) else 1)
            )
            return np.broadcast_to(value, (count, len(times)))

        found = []
        for observation, names in zip(self._observations, model.arguments, strict=True):
            layers = [names]
            for direction in model.directions:
                layers.append([direction.name(name) for name in names])
            count = len(observation.columns)
            found.append(np.array([[by_series(name, count) for name in layer] for layer in layers]))
        return found
