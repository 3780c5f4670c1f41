"""A batch of stochastic runs in numpy, side by side."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import System
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.solve.events.schedule import EventSchedule
from compartml.solve.stochastic.jumps import Jumps

_MOST_LANES, _VALUES_PER_STEP, _MOST_DENSE_CHANGES = 2000, 100_000, 100_000
MOST_STEPS = 20_000_000


def batch_size(definition: Definition, runs: int) -> int:
    most = min(_MOST_LANES, _VALUES_PER_STEP // definition.size + 1)
    return math.ceil(runs / math.ceil(runs / most))


@functools.lru_cache(maxsize=4)
def _widened(definition: Definition, count: int) -> tuple[Members, list[int]]:
    """Also the axis of the members in each gap, where events make gaps matter."""
    members = Members(definition, (), count)
    gaps = lower(members.definition).gaps if definition.events else []
    return members, [gap.variables.index(members.variable) for gap in gaps]


class LaneJumps:
    """An `Engine`. `weights` makes the sum of a state whose highest value is kept."""

    def __init__(
        self,
        values: Values,
        times: np.ndarray,
        count: int,
        weights: np.ndarray,
        random: np.random.Generator,
        leaps: bool,
    ) -> None:
        self._values, self._times, self._weights = values, times, weights
        self._random, self._leaps, self._steps = random, leaps, 0
        self._members, self._gap_axes = _widened(values.definition, count)
        self._states = np.full((len(times), len(weights), count), np.nan)
        self.highest = np.zeros(count)
        self._bound_for: list[int] = []

    def advance(
        self, courses: Sequence[EventSchedule], t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._bound_for != (systems := [id(course.system) for course in courses]):
            self._bound_for, self._system = systems, self._bound(courses)
            self._jumps = self._new_jumps()
        self._watch(y)
        signs = self._signs if self._gap_axes else None
        return self._jumps.advance(t, y, stops, self._times, self._states, signs)

    def states(self) -> np.ndarray:
        for before, row in itertools.pairwise(self._states):
            np.copyto(row, before, where=np.isnan(row))
        return self._states

    def _bound(self, courses: Sequence[EventSchedule]) -> System:
        members, definition = self._members, self._values.definition
        given = {
            name: np.repeat(value[..., None], members.count, -1) if members.is_wide(name) else value
            for name, value in self._values.given.items()
        }
        assigned = {}
        for name in {name for course in courses for name in course.given}:
            unset = np.full(definition.parameters[name].shape, np.nan)
            assigned[name] = np.stack([course.given.get(name, unset) for course in courses], -1)
        return bind(members.definition, Values(members.definition, given).changed(assigned))

    def _new_jumps(self) -> Jumps:
        definition, count = self._values.definition, self._members.count
        changes: Any = self._system.stoichiometry()
        changes = changes.tocsr()[: definition.size * count : count].tocsc()[:, ::count]
        changes = changes.toarray() if math.prod(changes.shape) < _MOST_DENSE_CHANGES else changes
        is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        return Jumps(self._rates, changes, is_timed, self._leaps, self._random, self._watch)

    def _rates(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._system.rates(0.0, self._members.with_time(t, y).ravel()).reshape(-1, len(t))

    def _signs(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        assert self._system.gaps
        gaps = self._system.gaps(0.0, self._members.with_time(t, y).ravel())
        pairs = zip(gaps, self._gap_axes, strict=True)
        return np.sign(
            np.vstack([np.moveaxis(g, axis, -1).reshape(-1, len(t)) for g, axis in pairs])
        )

    def _watch(self, y: np.ndarray) -> bool:
        np.maximum(self.highest, self._weights @ y, out=self.highest)
        self._steps += 1
        return self._steps < MOST_STEPS
