"""A whole fit: the optimum, and an interval for each unknown and for R0."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.analysis.study import Study
from compartml.errors import CompartmlError, ComputationError
from compartml.files.observed import Observed
from compartml.fit.likelihood import Likelihood, Point, Series
from compartml.fit.predictor import Infeasible, Predictor
from compartml.fit.profiles import (
    BetterOptimum,
    End,
    Target,
    allowed_fall,
    coordinate,
    falls_for_spread,
    profile_end,
)
from compartml.fit.search import SAME_OPTIMUM, Search
from compartml.fit.unknowns import Unknown
from compartml.model.observations import Observation
from compartml.model.values import Values, followers

_MOST_RESTARTS = 8
_NUDGE = 1e-5
# If R0 can move by this factor, about 400, the data are taken to set it no limit.
_FARTHEST_LOG_R0 = 6.0


@dataclass(frozen=True)
class Problem:
    values: Values
    observations: Sequence[Observation]
    unknowns: Sequence[Unknown]
    data: Observed
    series: Sequence[Series]

    def is_estimated(self, names: Iterable[str]) -> bool:
        seeds = {unknown.axis.name for unknown in self.unknowns}
        return not followers(self.values.definition, seeds).isdisjoint(names)

    def estimates_spread(self, series: Series) -> bool:
        arguments = series.observation.arguments
        return series.has_own_spread or (
            series.family.has_spread
            and self.is_estimated(self.values.definition.inputs(arguments[1]))
        )

    @property
    def size(self) -> int:
        """How many values are estimated, the series' own deviations included."""
        return len(self.unknowns) + sum(series.has_own_spread for series in self.series)


class Estimation:
    def __init__(
        self,
        problem: Problem,
        searching: tuple[int, int],
        at: float | None,
        progress: Callable[[list[Any]], Iterable[Any]],
    ) -> None:
        self.problem, self._at, self._progress = problem, at, progress
        self.predictor = Predictor(problem.values, problem.observations, problem.unknowns)
        self.likelihood = Likelihood(self.predictor, problem.series, problem.data.times)
        self.search = Search(self.likelihood, problem.unknowns)
        self.corrects = all(map(problem.estimates_spread, problem.series))
        self.fall = allowed_fall(self.likelihood.count, problem.size - 1, self.corrects)
        self.optima = self.search.optima(*searching, progress)
        self.best = self.optima[0]
        # The lower and upper ends for each unknown and then for R0; none without convergence.
        self.ends: list[tuple[End, End]] = []
        for _ in range(_MOST_RESTARTS):
            self.best = self.search.descend(self.best.x) or self.best
            self.study, self.no_r0 = self._study()
            try:
                self.ends = self._profiles() if self.search.has_converged(self.best) else []
                break
            except BetterOptimum as better:
                self.best = better.args[0]
        else:
            self.study, self.no_r0 = self._study()

    @property
    def values(self) -> Values:
        return self.problem.values.changed(self.predictor.given(self.best.x))

    @property
    def deviations(self) -> float:
        """How many standard errors the intervals of a linear model would reach."""
        count = self.likelihood.count
        return math.sqrt(
            count * math.expm1(2 * self.fall / count) if self.corrects else 2 * self.fall
        )

    def _study(self) -> tuple[Study | None, str | None]:
        try:
            study = Study(self.values, self._at)
            if study.has_stand_ins:
                return None, "a population starts empty"
            return (None, study.no_r0_reason) if study.r0 is None else (study, None)
        except CompartmlError as error:
            return None, error.message

    @property
    def rivals(self) -> list[Point]:
        """Other optima that the data do not rule out."""
        found = [self.best]
        for point in self.optima:
            is_near = any(np.abs(point.x - other.x).max() < 0.1 for other in found)
            found += [point] * (point.cost < self.best.cost + self.fall and not is_near)
        return found[1:]

    @property
    def agreeing(self) -> int:
        return sum(point.cost < self.best.cost + SAME_OPTIMUM for point in self.optima)

    def _profiles(self) -> list[tuple[End, End]]:
        ends, predicted = [], self.predictor(self.best.x, self.likelihood.times)
        for at in self._progress(
            list(range(len(self.best.x) + bool(self.study and self.study.r0)))
        ):
            is_r0 = at == len(self.best.x)
            target = self._log_r0() if is_r0 else coordinate(at)
            down, up = (self.fall, self.fall) if is_r0 else self._falls(at, predicted)
            farthest = _FARTHEST_LOG_R0 if is_r0 else math.inf
            ends.append((self._end(target, -1, down, farthest), self._end(target, 1, up, farthest)))
        return ends

    def _falls(self, at: int, predicted: list[np.ndarray]) -> tuple[float, float]:
        """For the lower and the upper end. They differ for an unknown that only sets a spread."""
        count, widens = 0, 0.0
        for series in self.problem.series:
            slopes = series.layers(predicted)[1 + at][:, series.column.at]
            if slopes[: 1 if series.family.has_spread else None].any():
                return self.fall, self.fall
            if slopes.any():
                count += len(series.column.at)
                widens += slopes[1].sum() * (-1 if series.family.counts else 1)
        if not count:
            return self.fall, self.fall
        others = round((self.problem.size - 1) * count / self.likelihood.count)
        less, more = falls_for_spread(count, others)
        return (less, more) if widens > 0 else (more, less)

    def _end(self, target: Target, sign: int, fall: float, farthest: float) -> End:
        """A rival optimum beyond the end moves it, so that one interval holds them all."""
        end, best = End(math.nan, "lost", self.best), self.best.cost
        for origin in (self.best, *(point for point in self.rivals if point.cost < best + fall)):
            try:
                if not sign * (target(origin.x)[0] - end.value) <= 0:
                    end = profile_end(self.search, origin, best, fall, target, sign, farthest)
            except Infeasible:
                return End(end.value, "lost", origin)
        return end

    def _log_r0(self) -> Target:
        assert self.study
        structure, definition = self.study.structure, self.problem.values.definition
        matters = [
            bool(followers(definition, {unknown.axis.name}) & definition.driving_inputs)
            for unknown in self.problem.unknowns
        ]

        @functools.lru_cache(maxsize=256)
        def value(x: tuple[float, ...]) -> float:
            values = self.problem.values.changed(self.predictor.given(np.array(x)))
            try:
                r0 = Study(values, self._at, structure).r0
            except ComputationError:
                r0 = None
            if not r0:
                raise Infeasible("R0 does not exist there")
            return math.log(r0)

        def target(x: np.ndarray) -> tuple[float, np.ndarray]:
            here, nudges = value(tuple(x)), np.where(x + _NUDGE < self.search.high, _NUDGE, -_NUDGE)
            changes = np.array(
                [
                    value(tuple(x + nudge)) - here if moves else 0.0
                    for nudge, moves in zip(np.diag(nudges), matters, strict=True)
                ]
            )
            return here, np.where(np.abs(changes) > 1e-12, changes / nudges, 0.0)

        return target

    def interval(self, at: int) -> tuple[float, float]:
        """NaN where an end is not known. An end that only the search limits is the bound."""
        if at >= len(self.ends):
            return math.nan, math.nan
        low, high = (self._number(at, end, side) for side, end in enumerate(self.ends[at]))
        return low, high

    def _number(self, at: int, end: End, side: int) -> float:
        if end.kind == "lost":
            return math.nan
        if at < len(self.problem.unknowns):
            unknown = self.problem.unknowns[at]
            is_bound = end.kind == "open" and abs(end.value - unknown.searched[side]) < 0.01
            return unknown.bounds[side] if is_bound else float(unknown.value(end.value))
        assert self.study and self.study.r0
        is_far = abs(end.value - math.log(self.study.r0)) > _FARTHEST_LOG_R0
        return (0.0, math.inf)[side] if end.kind == "open" and is_far else math.exp(end.value)
