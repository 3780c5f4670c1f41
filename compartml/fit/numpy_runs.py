"""Runs the model for a fit with numpy and scipy, at one set of values at a time.

This works for every model. It serves where there is no native code, and for the runs that native
code gives up. Derivatives come from sensitivity equations, which are solved along with the model.

Each result has an array for each observation, shaped (layers, arguments, series, times). The
first layer holds the values, and any others their derivatives. Where the model cannot be run, as
with an initial size below zero, `Infeasible` is raised.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import HUGE
from compartml.explore.axes import Axis, given_by
from compartml.expr.tree import Ref
from compartml.fit.observed_model import Infeasible, ObservedModel, with_opening
from compartml.model.definition import Definition
from compartml.model.transforms.expand import expand, is_small
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction, with_tangents
from compartml.model.values import Values, followers
from compartml.solve.concerns import Concern
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import SolverError
from compartml.solve.outputs import expression_output
from compartml.solve.policy import absolute_tolerance
from compartml.solve.solution import Solution, by_phase, integration, solve

# An initial size such as N - I may be below zero by this share of the total, through rounding.
_ROUNDING = 1e-14
# With its sensitivity equations, a model of up to this many states is written out.
_MOST_STATES_IN_A_GROUP = 100


class _WithDirections:
    """The observed model with sensitivity equations for `seeds`.

    It has two parts. `dynamics` is what the solver runs. `by_row` gives a model with no flows,
    whose lets are the arguments of the observations, to be evaluated on the states of that run.
    """

    def __init__(self, model: ObservedModel, seeds: Sequence[str]) -> None:
        counting, whole = model.counting, model.whole.definition
        self.directions = [Direction(counting, at, [seed]) for at, seed in enumerate(seeds)]
        self.solved = Values(with_tangents(counting, self.directions)).computed()
        # Of the spec's own lets, only those that an argument or a value needs are evaluated.
        read = [name for names in model.arguments for name in names]
        for quantity in (*counting.parameters.values(), *counting.compartments.values()):
            read += [name for assignment in quantity.assignments for name in assignment.names]
        lets = {let.name: let for let in whole.lets_behind(map(Ref, read))}
        reading = replace(whole, lets=lets, flows=())
        directions = [Direction(reading, at, [seed]) for at, seed in enumerate(seeds)]
        self._assigned = [
            a.target.name for e in self.solved.definition.events for a in e.assignments
        ]
        self._reading = replace(with_tangents(reading, directions), events=())
        self.by_row = functools.cache(self._by_row)

    @functools.cached_property
    def dynamics(self) -> Definition:
        """Written out, a small model runs many times faster than as arrays."""
        solved = self.solved.definition
        return expand(solved, solved.events) if is_small(solved) else solved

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


def with_moving_ranges(definition: Definition, estimated: Sequence[str]) -> list[str]:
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


class NumpyRuns:
    """`values` has a number for each of `axes`, which are what is estimated."""

    def __init__(self, model: ObservedModel, axes: Sequence[Axis]) -> None:
        self._model, self._axes = model, axes
        self._seeds = [axis.name for axis in axes]
        self._ranged = with_moving_ranges(model.counting, self._seeds)

    def __getstate__(self) -> dict[str, object]:
        """Without the compiled models, which are made again when they are needed."""
        return {name: x for name, x in vars(self).items() if name not in ("_plain", "_groups")}

    @functools.cached_property
    def _plain(self) -> _WithDirections:
        return _WithDirections(self._model, [])

    @functools.cached_property
    def _groups(self) -> list[_WithDirections]:
        """A model for each group of estimates, in order.

        Several runs of a model that is small enough to write out are much quicker than one run of
        array code, so the estimates are divided if that keeps each model small.
        """
        model, seeds = self._model, self._seeds
        room = _MOST_STATES_IN_A_GROUP // model.counting.size - 1
        if 0 < room < len(seeds):
            size = math.ceil(len(seeds) / math.ceil(len(seeds) / room))
            firsts = range(0, len(seeds), size)
            groups = [_WithDirections(model, seeds[first : first + size]) for first in firsts]
            if all(is_small(group.solved.definition) for group in groups):
                return groups
        return [_WithDirections(model, seeds)]

    def values(self, values: np.ndarray, times: np.ndarray, rtol: float) -> list[np.ndarray]:
        return self._run(self._plain, given_by(self._axes, values), times, rtol)

    def derivatives(
        self, values: np.ndarray, scales: np.ndarray, times: np.ndarray, rtol: float
    ) -> list[np.ndarray]:
        """With the derivative by each estimate, times its entry in `scales`."""
        changes, runs = iter(np.diag(scales)), []
        for group in self._groups:
            given = given_by(self._axes, values)
            for direction in group.directions:
                seeds = given_by(self._axes, next(changes)).items()
                given |= {direction.name(n): v for n, v in seeds if n in direction.moving}
            runs.append(self._run(group, given, times, rtol))
        # Every run has the values in its first layer.
        by_observation = zip(*runs, strict=True)
        return [np.concatenate([first, *(x[1:] for x in rest)]) for first, *rest in by_observation]

    def carefully(
        self, values: np.ndarray, times: np.ndarray, rtol: float
    ) -> tuple[list[np.ndarray], list[Concern]]:
        """By the solver of `simulate`, which watches for troughs, with what it has to say.

        If that fails, it raises its own `ComputationError`.
        """
        model, given = self._plain, given_by(self._axes, values)
        distinct, rows = np.unique(with_opening(times), return_inverse=True)
        run = solve(model.solved.changed(given), distinct, rtol)
        found = self._observed(model, given, times, replace(run, states=run.states[rows]))
        return found, run.concerns

    @np.errstate(all="ignore")
    def _run(
        self, model: _WithDirections, given: Given, times: np.ndarray, rtol: float
    ) -> list[np.ndarray]:
        values = model.solved.changed(given)
        start = np.concatenate([values[name].ravel() for name in values.definition.compartments])
        sizes = start[: self._model.counting.size]
        if not np.isfinite(start).all() or sizes.min() < -_ROUNDING * np.abs(sizes).sum():
            raise Infeasible("an initial size is below zero or not finite")
        for name in self._ranged:
            low, high = values.bounds(name)
            if ((values[name] < low) | (values[name] > high)).any():
                raise Infeasible(f"{name} is outside its range")
        run, every = integration(model.dynamics, values), with_opening(times)
        atol = float(absolute_tolerance(sizes, rtol, None))
        try:
            states = run.run(0.0, start, every, rtol, atol)
        except SolverError as error:
            raise Infeasible(error.args[0]) from None
        solution = Solution(values, every, states, run.phases, slides=run.slides)
        return self._observed(model, given, times, solution)

    @np.errstate(all="ignore")
    def _observed(
        self, model: _WithDirections, given: Given, times: np.ndarray, run: Solution
    ) -> list[np.ndarray]:
        """From a run whose states are those at the opening time, and then at `times`."""
        counting = self._model.counting
        layers = run.states.T.reshape(-1, counting.size, len(run.states))
        totals = [layers[:, counting.slices[name]] for name in self._model.increments.values()]
        rows = np.concatenate([layers[..., 1:], *map(np.diff, totals)], axis=1)
        states = rows.reshape(-1, len(times))
        found = self._read(model, given, run.phases, times, states)
        if run.slides and not model.directions:
            whole = self._model.whole.changed(given)
            solution = Solution(whole, times, states.T, run.phases, slides=run.slides)
            _average_over_slides(found, self._model.arguments, solution)
        if not all((np.abs(arguments) < HUGE).all() for arguments in found):
            raise Infeasible("an observed value is not a finite number")
        return found

    def _read(
        self,
        model: _WithDirections,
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
        for observation, names in zip(self._model.observations, self._model.arguments, strict=True):
            layers = [names]
            for direction in model.directions:
                layers.append([direction.name(name) for name in names])
            count = len(observation.columns)
            found.append(np.array([[by_series(name, count) for name in layer] for layer in layers]))
        return found
