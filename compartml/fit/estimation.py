"""A whole fit: the optimum, and an interval for each unknown and for R0."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartml.analysis import Study
from compartml.errors import CompartmlError, ComputationError
from compartml.explore.progress import Progress
from compartml.files.observed import Observed
from compartml.fit.likelihood import Likelihood, LikelihoodPoint, ObservedSeries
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
from compartml.fit.scales import rescaled
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch, Starts
from compartml.fit.staircase import Staircase
from compartml.fit.unknowns import Unknown
from compartml.model.observations import Observation
from compartml.model.values import Values, followers
from compartml.report.reasons import reason_text

_MOST_RESTARTS, _MOST_RESCALINGS = 8, 6
_NUDGE = 1e-5
# If R0 can move by this factor, about 400, the data are taken to set it no limit.
_FARTHEST_LOG_R0 = 6.0
# In positions: an end this close to a bound is on it, and this far beyond an end is past it.
_NEAR_END = 0.01


@dataclass(frozen=True)
class Problem:
    values: Values
    observations: Sequence[Observation]
    unknowns: Sequence[Unknown]
    data: Observed
    series: Sequence[ObservedSeries]

    def is_estimated(self, names: Iterable[str]) -> bool:
        seeds = {unknown.axis.name for unknown in self.unknowns}
        return not followers(self.values.definition, seeds).isdisjoint(names)

    def estimates_spread(self, series: ObservedSeries) -> bool:
        arguments = series.observation.arguments
        return series.has_own_spread or (
            series.family.has_spread
            and self.is_estimated(self.values.definition.inputs(arguments[1]))
        )

    def has_constant_spread(self, series: ObservedSeries) -> bool:
        return all(map(self.values.definition.is_constant, series.observation.arguments[1:]))

    @property
    def size(self) -> int:
        """How many values are estimated, the series' own deviations included."""
        return len(self.unknowns) + sum(series.has_own_spread for series in self.series)


class Estimation:
    best: LikelihoodPoint

    def __init__(
        self,
        problem: Problem,
        starts: Starts,
        at: float | None,
        progress: Progress,
    ) -> None:
        self._at = at
        # Rows before the start hold no values, and are kept only so that positions stay.
        times = np.maximum(problem.data.times, 0.0)
        self.predictor = Predictor(problem.values, problem.observations, problem.unknowns, times)
        self.likelihood = Likelihood(self.predictor, problem.series, times)
        corrects = all(map(problem.estimates_spread, problem.series))
        self.fall = allowed_fall(self.likelihood.count, problem.size - 1, corrects)
        self._find_optima(problem, starts, progress)
        if row := self.likelihood.impossible_row(self.best.x):
            self._avoid_impossible_rows(row, starts, progress)
        # The lower and upper ends for each unknown and then for R0; none without convergence.
        self.ends: list[tuple[End, End]] = []
        for _ in range(_MOST_RESTARTS):
            descended = self.search.descend(self.best.x) or self.best
            self.best, has_converged = self.search.settled(descended)
            self.study, self.no_r0 = self._analyse()
            try:
                self.ends = self._profiles(progress) if has_converged else []
                break
            except BetterOptimum as better:
                self.best = better.args[0]
        else:
            self.study, self.no_r0 = self._analyse()

    def __getstate__(self) -> dict[str, object]:
        """Without the analysis, which only the intervals and the notes need."""
        return vars(self) | {"study": None}

    def _find_optima(self, problem: Problem, starts: Starts, progress: Progress) -> None:
        for _ in range(_MOST_RESCALINGS):
            self.problem, self.predictor.unknowns = problem, problem.unknowns
            kind = Staircase if self.predictor.smoothness.stepped else OptimumSearch
            self.search = kind(self.likelihood, problem.unknowns)
            self.optima = self.search.optima(starts, progress)
            self.best = self.optima[0]
            if (unknowns := rescaled(self.search, self.best)) is None:
                break
            problem = replace(problem, unknowns=unknowns)

    def _avoid_impossible_rows(self, row: str, starts: Starts, progress: Progress) -> None:
        """Searches again, among the values under which every row can arise."""
        self.likelihood.is_strict = True
        with contextlib.suppress(ComputationError):
            self._find_optima(self.problem, starts, progress)
            if self.search.settled(self.best)[1]:
                return
        raise ComputationError(
            f"at the best values found, the model cannot produce the data: {row}",
            "check that row and the time at which infection starts; for cases that arise "
            "outside the model, add a background, as in poisson(incidence(infect) + 0.1)",
        )

    @property
    def values(self) -> Values:
        return self.problem.values.changed(self.predictor.given(self.best.x))

    def _analyse(self) -> tuple[Study | None, str | None]:
        try:
            study = Study(self.values, self._at)
            if study.has_placeholders:
                return None, "a population starts empty"
            return (None, reason_text(study.no_r0)) if study.no_r0 else (study, None)
        except CompartmlError as error:
            return None, error.message

    @property
    def rivals(self) -> list[LikelihoodPoint]:
        """Other optima that the data do not rule out."""
        found = [self.best]
        for point in self.optima:
            is_near = any(np.abs(point.x - other.x).max() < 0.1 for other in found)
            found += [point] * (point.cost < self.best.cost + self.fall and not is_near)
        return found[1:]

    @property
    def agreeing(self) -> int:
        return sum(point.cost < self.best.cost + SAME_OPTIMUM for point in self.optima)

    def _profiles(self, progress: Progress) -> list[tuple[End, End]]:
        ends, predicted = [], self.search.predict(self.best.x, self.likelihood.times)
        for at in progress(list(range(len(self.best.x) + bool(self.study and self.study.r0)))):
            is_r0 = at == len(self.best.x)
            target = self._log_r0() if is_r0 else coordinate(at)
            down, up = (self.fall, self.fall) if is_r0 else self._falls(at, predicted)
            farthest = _FARTHEST_LOG_R0 if is_r0 else math.inf
            low, high = self._end(target, -1, down, farthest), self._end(target, 1, up, farthest)
            if not is_r0:
                low, high = self._checked(low, at, -1, down), self._checked(high, at, 1, up)
            ends.append((low, high))
        return ends

    def _checked(self, end: End, at: int, sign: int, fall: float) -> End:
        """If the profile of an unknown has stopped short of its bound, finds out why."""
        bound = self.problem.unknowns[at].searched[int(sign > 0)]
        if end.kind == "closed" or abs(end.value - bound) < _NEAR_END:
            return end
        cost = self.search.cost(end.point.x + sign * _NEAR_END * np.eye(len(end.point.x))[at])
        if cost == math.inf:
            return replace(end, kind="blocked")
        is_cliff = end.kind == "open" and cost > self.best.cost + fall
        return replace(end, kind="closed" if is_cliff else "lost")

    def _falls(self, at: int, predicted: list[np.ndarray]) -> tuple[float, float]:
        """For the lower and the upper end. They differ for an unknown that only sets a spread."""
        count, widens = 0, 0.0
        for series in self.problem.series:
            derivatives = series.layers(predicted)[1 + at][:, series.column.at]
            if derivatives[: 1 if series.family.has_spread else None].any():
                return self.fall, self.fall
            if derivatives.any():
                count += len(series.column.at)
                widens += derivatives[1].sum() * (-1 if series.family.counts else 1)
        if not count:
            return self.fall, self.fall
        others = round((self.problem.size - 1) * count / self.likelihood.count)
        less, more = falls_for_spread(count, others)
        return (less, more) if widens > 0 else (more, less)

    def _end(self, target: Target, sign: int, fall: float, farthest: float) -> End:
        """A rival optimum beyond the end moves it, so that one interval holds them all."""
        end, best = End(math.nan, "lost", self.best), self.best.cost
        walk = (
            self.search.end
            if isinstance(self.search, Staircase)
            else functools.partial(profile_end, self.search)
        )
        for origin in (self.best, *(point for point in self.rivals if point.cost < best + fall)):
            try:
                if not sign * (target(origin.x)[0] - end.value) <= 0:
                    end = walk(origin, best, fall, target, sign, farthest)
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
            return unknown.bounds[side] if end.kind == "open" else float(unknown.value(end.value))
        assert self.study and self.study.r0
        is_far = abs(end.value - math.log(self.study.r0)) > _FARTHEST_LOG_R0
        return (0.0, math.inf)[side] if end.kind == "open" and is_far else math.exp(end.value)
