"""The arguments of each observation at given times, with their derivatives by the unknowns.

For `observe cases ~ poisson(incidence(infect))` that is the number of infections between one row
and the next, and how it changes with each estimate. The derivatives come from sensitivity
equations, which are solved along with the model. Those leave out how the time of a switch moves,
so a model with such a switch gets central differences instead (see smoothness.py).

Many sets of values are run at once in native code (native/tape/). A run that it gives up is made
by numpy_runs.py, and so is every run if there is no native code.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from compartml.explore.axes import given_by
from compartml.explore.draws import require_threads
from compartml.fit.numpy_runs import NumpyRuns, with_moving_ranges
from compartml.fit.observed_model import Infeasible, ObservedModel, with_opening
from compartml.fit.smoothness import Smoothness
from compartml.fit.unknowns import Unknown
from compartml.model.observations import Observation
from compartml.model.values import Values
from compartml.native.choice import is_native
from compartml.solve.concerns import Concern
from compartml.solve.events.schedule import Given

if TYPE_CHECKING:
    from compartml.native.tape.runs import TapeRuns

# The solver's tolerances. A difference of two runs loses digits, so those are run more tightly.
RTOL, _RTOL_FOR_DIFFERENCES = 1e-9, 1e-11
# Half the span of a difference, in positions. The wide one covers the steps of a rounded size.
_HALF_SPAN, _WIDE_HALF_SPAN = 1e-4, 2e-2


@dataclass(frozen=True)
class Computing:
    """What makes the runs of a fit: "auto", "numpy" or "native", in so many threads."""

    backend: str = "auto"
    threads: int = 1

    def __post_init__(self) -> None:
        require_threads(self.threads)


@dataclass(frozen=True)
class Predictions:
    """For each observation, an array shaped (sets, layers, arguments, series, times).

    The first layer holds the values, and any others their derivatives by each position.
    `obstacles` says for some sets why the model cannot be run. Their entries mean nothing.
    """

    arrays: list[np.ndarray]
    obstacles: dict[int, str] = field(default_factory=dict)

    def of_set(self, number: int) -> list[np.ndarray]:
        """The arrays without their first axis. It raises `Infeasible` if there are none."""
        if number in self.obstacles:
            raise Infeasible(self.obstacles[number])
        return [array[number] for array in self.arrays]

    def fill(self, numbers: np.ndarray, predict: Callable[[int], list[np.ndarray]]) -> Predictions:
        """Replaces these sets, one by one."""
        for number in numbers.tolist():
            self.obstacles.pop(number, None)
            try:
                for array, found in zip(self.arrays, predict(number), strict=True):
                    array[number] = found
            except Infeasible as obstacle:
                self.obstacles[number] = obstacle.args[0]
        return self


class Predictor:
    """Throughout, `x` has a position for each unknown, and `xs` a row of them for each set."""

    def __init__(
        self,
        values: Values,
        observations: Sequence[Observation],
        unknowns: Sequence[Unknown],
        rows: np.ndarray,
        computing: Computing,
    ) -> None:
        self._values, self.unknowns, self._computing = values, unknowns, computing
        self._model = model = ObservedModel(values, observations)
        self._axes, seeds = [each.axis for each in unknowns], [each.axis.name for each in unknowns]
        self._numpy = NumpyRuns(model, self._axes)
        self.smoothness = Smoothness(model.counting, observations, seeds, rows)
        self.ranged = with_moving_ranges(model.counting, seeds)
        self._shapes = [(len(each.arguments), len(each.columns)) for each in observations]
        self._native = self._native_runs()

    def __getstate__(self) -> dict[str, object]:
        """Without the native code. A copy makes it again, if its computer can."""
        backend = "auto" if self.is_native else "numpy"
        state = {name: value for name, value in vars(self).items() if name != "_native"}
        return state | {"_computing": Computing(backend, self._computing.threads)}

    @functools.cached_property
    def _native(self) -> TapeRuns | None:
        return self._native_runs()

    def _native_runs(self) -> TapeRuns | None:
        backend, definition = self._computing.backend, self._values.definition
        if not is_native(backend, definition, pays=True):
            return None
        from compartml.native.tape.graph import DoesNotFitOnTape
        from compartml.native.tape.model import TapeJob
        from compartml.native.tape.runs import TapeRuns

        model = self._model
        entries = [(axis.name, tuple(np.argwhere(axis.entries == 1)[0])) for axis in self._axes]
        outputs = [name for names in model.arguments for name in names]
        try:
            job = TapeJob(model.whole, entries, outputs, model.increments)
            return TapeRuns(job, self._computing.threads)
        except DoesNotFitOnTape as objection:
            # This raises if native code was asked for.
            is_native(backend, definition, pays=True, objection=objection.args[0])
            return None

    @property
    def is_native(self) -> bool:
        return self._native is not None

    def give_up_native_code(self) -> None:
        self._native = None

    def values_at(self, x: np.ndarray) -> np.ndarray:
        """The values of the unknowns, for one set of positions or for many."""
        table = np.array([(each.scale, each.low, each.high) for each in self.unknowns])
        return np.minimum(np.maximum(table[:, 0] * np.sinh(x), table[:, 1]), table[:, 2])

    def value_per_position(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `values_at`, which is scale*sinh(position)."""
        return np.cosh(x) * [each.scale for each in self.unknowns]

    def given(self, x: np.ndarray) -> Given:
        return given_by(self._axes, self.values_at(x))

    def levels(self, x: np.ndarray) -> bytes:
        """Differs between two positions if a step function of the estimates does."""
        return self.smoothness.levels(self._values.changed(self.given(x)))

    def carefully(self, x: np.ndarray, times: np.ndarray) -> tuple[list[np.ndarray], list[Concern]]:
        """The values by the solver of `simulate`, and what needs attention in its run."""
        return self._numpy.carefully(self.values_at(x), times, RTOL)

    def at_values(self, values: np.ndarray, times: np.ndarray, rtol: float = RTOL) -> Predictions:
        """With no derivatives. `values` has a row for each set."""
        if self._native:
            outputs, is_done = self._native.values(values, with_opening(times), rtol)
            found = self._by_observation(outputs[:, None, 1:])
        else:
            found, is_done = self._blank(len(values), 1, times), np.zeros(len(values), dtype=bool)
        return found.fill(
            np.flatnonzero(~is_done), lambda at: self._numpy.values(values[at], times, rtol)
        )

    def values_only(self, x: np.ndarray, times: np.ndarray, rtol: float = RTOL) -> list[np.ndarray]:
        """For one set, with no derivatives."""
        return self.at_values(self.values_at(x)[None], times, rtol).of_set(0)

    def __call__(
        self, xs: np.ndarray, times: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Predictions:
        """With derivatives. Differences stay between the positions `low` and `high`."""
        if self.smoothness.needs_differences:
            return self._by_differences(xs, times, low, high)
        values, scales = self.values_at(xs), self.value_per_position(xs)
        if self._native:
            outputs, is_done = self._native.derivatives(values, scales, with_opening(times), RTOL)
            found = self._by_observation(outputs[:, :, 1:])
        else:
            found, is_done = self._blank(len(xs), 1 + xs.shape[1], times), np.zeros(len(xs), bool)

        def by_numpy(at: int) -> list[np.ndarray]:
            try:
                return self._numpy.derivatives(values[at], scales[at], times, RTOL)
            except Infeasible:
                # This raises too, unless only a derivative is undefined, as that of I^p by p is
                # at I = 0.
                self.values_only(xs[at], times)
                return self._by_differences(xs[at, None], times, low, high).of_set(0)

        return found.fill(np.flatnonzero(~is_done), by_numpy)

    def _by_differences(
        self, xs: np.ndarray, times: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Predictions:
        """Each set is run as it is, then with each unknown lower, and then with each higher."""
        sets, count = xs.shape
        half_span = _WIDE_HALF_SPAN if self.smoothness.is_rough else _HALF_SPAN
        below, above = np.maximum(xs - half_span, low), np.minimum(xs + half_span, high)
        is_moved = np.eye(count, dtype=bool)
        sides = [np.where(is_moved, ends[:, None], xs[:, None]) for ends in (below, above)]
        positions = np.concatenate([xs[:, None], *sides], axis=1).reshape(-1, count)
        runs = self.at_values(self.values_at(positions), times, _RTOL_FOR_DIFFERENCES)
        arrays = []
        for array in runs.arrays:
            middle, lower, upper = np.split(
                array.reshape(sets, -1, *array.shape[2:]), [1, 1 + count], axis=1
            )
            with np.errstate(all="ignore"):
                slopes = (upper - lower) / (above - below)[..., None, None, None]
            arrays.append(np.concatenate([middle, slopes], axis=1))

        def by_one_side(at: int) -> list[np.ndarray]:
            layers = [runs.of_set(at * (1 + 2 * count))]
            for unknown, ends in enumerate(zip(below[at], above[at], strict=True)):
                layers.append(self.derivative(xs[at], times, unknown, ends))
            return [np.concatenate(parts) for parts in zip(*layers, strict=True)]

        incomplete = np.unique([run // (1 + 2 * count) for run in runs.obstacles])
        return Predictions(arrays).fill(incomplete, by_one_side)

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

    def _by_observation(self, outputs: np.ndarray) -> Predictions:
        """From the outputs of native code, which are shaped (sets, layers, times, outputs)."""
        by_output, arrays, first = outputs.swapaxes(2, 3), [], 0
        for shape in self._shapes:
            end = first + math.prod(shape)
            arrays.append(by_output[:, :, first:end].reshape(*outputs.shape[:2], *shape, -1))
            first = end
        return Predictions(arrays)

    def _blank(self, sets: int, layers: int, times: np.ndarray) -> Predictions:
        return Predictions([np.zeros((sets, layers, *each, len(times))) for each in self._shapes])
