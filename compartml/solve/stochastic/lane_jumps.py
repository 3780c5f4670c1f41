"""A batch of stochastic runs in numpy, side by side.

The model is given one more index, the run, so that one call of its generated code gives the rates
of all runs. This module binds that model to the parameters of each run, and jumps.py makes the
jumps.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import System
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.solve.events.schedule import EventSchedule
from compartml.solve.stochastic.jumps import Jumps

# A batch has at most this many runs ...
_MOST_LANES = 2000
# ... and about this many sizes in all, so that it stays in the processor's cache.
_VALUES_PER_STEP = 100_000
# A stoichiometric matrix with more entries is kept sparse.
_MOST_DENSE_CHANGES = 100_000
# A batch that takes more steps is stopped. That many take about a quarter of an hour.
MOST_STEPS = 20_000_000


def batch_size(definition: Definition, runs: int) -> int:
    """The size of the fewest equal batches that hold all the runs."""
    most = min(_MOST_LANES, _VALUES_PER_STEP // definition.size + 1)
    return math.ceil(runs / math.ceil(runs / most))


@functools.lru_cache(maxsize=4)
def _widened(definition: Definition, count: int) -> tuple[Members, list[int]]:
    """The model with an index for the runs and, if it has events, that index's axis in each gap."""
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
        self, schedules: Sequence[EventSchedule], t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # A run gets another system when one of its events sets a parameter.
        systems = [id(schedule.system) for schedule in schedules]
        if systems != self._bound_for:
            self._bound_for, self._system = systems, self._bound(schedules)
            self._jumps = self._new_jumps()
        self._watch(y)
        signs = self._signs if self._gap_axes else None
        return self._jumps.advance(t, y, stops, self._times, self._states, signs)

    def states(self) -> np.ndarray:
        # `Jumps` leaves out the output times at which the state is the same as at the last.
        for before, row in itertools.pairwise(self._states):
            np.copyto(row, before, where=np.isnan(row))
        return self._states

    def _bound(self, schedules: Sequence[EventSchedule]) -> System:
        """The widened model, with the parameters that the events of each run have set."""
        members, definition = self._members, self._values.definition
        given = dict(self._values.given)
        for name in filter(members.is_wide, self._values.given):
            given[name] = np.repeat(given[name][..., None], members.count, -1)
        assigned = {}
        for name in {name for schedule in schedules for name in schedule.given}:
            unset = np.full(definition.parameters[name].shape, np.nan)
            assigned[name] = np.stack(
                [schedule.given.get(name, unset) for schedule in schedules], -1
            )
        return bind(members.definition, Values(members.definition, given).changed(assigned))

    def _new_jumps(self) -> Jumps:
        definition, count = self._values.definition, self._members.count
        changes = self._system.stoichiometry()
        # A jump does the same in every run, so the rows and columns of the first are enough.
        changes = changes.tocsr()[: definition.size * count : count].tocsc()[:, ::count]
        if math.prod(changes.shape) < _MOST_DENSE_CHANGES:
            changes = changes.toarray()
        is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        return Jumps(self._rates, changes, is_timed, self._leaps, self._random, self._watch)

    def _rates(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._system.rates(0.0, self._members.with_time(t, y).ravel()).reshape(-1, len(t))

    def _signs(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The side of every comparison on the state, with a column for each run."""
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
