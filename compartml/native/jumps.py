"""Calls the native code for a batch of stochastic runs, which chain.py writes."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import ValueFreeDefinition
from compartml.model.values import Values
from compartml.native.chain import Chain
from compartml.native.compiler import Function
from compartml.native.equations import Equations
from compartml.native.kernel import inputs_of, width_for, work_space
from compartml.solve.events.schedule import EventSchedule
from compartml.solve.stochastic.jumps import JumpError, resolutions


@functools.lru_cache(maxsize=32)
def _compiled(
    structure: ValueFreeDefinition, width: int, leaps: bool
) -> tuple[Equations, Function]:
    equations = Equations(lower(structure.definition), width, latched=False)
    Chain(equations, leaps)
    return equations, Function(equations.module)


class NativeJumps:
    """An `Engine`. `seeds` has four random 64-bit words for each run."""

    def __init__(
        self,
        values: Values,
        times: np.ndarray,
        seeds: np.ndarray,
        weights: np.ndarray,
        leaps: bool = False,
    ) -> None:
        width = width_for(values.definition, len(seeds) > 1)
        structure = ValueFreeDefinition(values.definition)
        self._equations, self._function = _compiled(structure, width, leaps)
        self._times, self._seeds, self._weights = np.append(times, np.inf), seeds.copy(), weights
        self._work = work_space(self._equations)
        self._results = np.empty((len(seeds), len(times), len(weights)))
        self.highest = np.zeros(len(seeds))

    def states(self) -> np.ndarray:
        return self._results.transpose(1, 2, 0)

    def advance(
        self, schedules: Sequence[EventSchedule], t: np.ndarray, y: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # One call serves the runs that have the same parameters and the same stop.
        groups: dict[tuple[int, float], list[int]] = {}
        for run in np.flatnonzero(t < stops).tolist():
            groups.setdefault((id(schedules[run].system), stops[run]), []).append(run)
        filled = self._times.searchsorted(t - resolutions(t)).astype(np.int64)
        t, y = t.copy(), y.T.copy()
        for (_, stop), runs in groups.items():
            parameters, span = schedules[runs[0]].system.parameters, (t[runs].min(), stop)
            inputs = inputs_of(self._equations, parameters, span)
            counts = np.array([len(runs), len(self._times) - 1], dtype=np.int64)
            chosen = np.array(runs, dtype=np.int64)
            shared = self._work, inputs, counts, chosen, self._weights, self._times
            self._function(*shared, self._seeds, filled, t, stops, y, self._results, self.highest)
        has_failed = np.isnan(self.highest)
        if has_failed.any():
            run = int(has_failed.argmax())
            raise JumpError(run, t[run], y[run])
        return t, y.T
