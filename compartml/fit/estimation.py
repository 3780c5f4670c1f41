"""A whole fit: the optimum, and an interval for each unknown and for R0.

1. Search from several starts (search.py, or staircase.py if an estimate is rounded). If an
   estimate ends far from the size that the spec gave it, search again at that size (scales.py).
2. Refine the best optimum, and decide whether the search has converged.
3. Walk the profile of each unknown, and of log R0, to both ends of its interval (profiles.py). A
   walk may come upon a better fit, and then steps 2 and 3 start again from there.

With no convergence there are no intervals. If the model cannot produce the data at any values
that were tried, `ComputationError` is raised.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from compartml.analysis import Missing, Study
from compartml.errors import CompartmlError, ComputationError
from compartml.explore.progress import Progress
from compartml.fit.likelihood import Likelihood, LikelihoodPoint
from compartml.fit.predictor import Infeasible, Predictor
from compartml.fit.problem import Problem
from compartml.fit.profiles import (
    BetterOptimum,
    End,
    EndKind,
    Target,
    allowed_fall,
    coordinate,
    falls_for_spread,
    profile_end,
)
from compartml.fit.r0_target import log_r0_target
from compartml.fit.scales import rescaled
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch, Starts
from compartml.fit.staircase import Staircase
from compartml.model.values import Values
from compartml.solve.concerns import Concern
from compartml.solve.solution import solve

# How often the intervals start again from a better optimum, and the search at another scale. One
# or two rounds are usual, so these only stop a fit that would go on for ever.
_MOST_RESTARTS, _MOST_RESCALINGS = 8, 6
# Optima that are closer than this in every position, which is about 10%, are the same one.
_SAME_PLACE = 0.1
# If R0 can move by this factor, about 400, the data are taken to set it no limit.
_FARTHEST_LOG_R0 = 6.0
# In positions: an end this close to a bound is on it, and this far beyond an end is past it.
_NEAR_END = 0.01


@dataclass(frozen=True)
class StartsEmpty:
    """A population starts with no individuals, so R0 has a formula but no number."""


class Estimation:
    """Does the whole fit when it is made. `at` is the time at which R0 is computed."""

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
        spreads_are_estimated = all(map(problem.estimates_spread, problem.series))
        # How far the log-likelihood falls at the end of an interval.
        self.fall = allowed_fall(self.likelihood.count, problem.size - 1, spreads_are_estimated)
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

    def run_concerns(self) -> list[Concern]:
        """What needs attention in a run of the fitted model."""
        return solve(self.values, np.unique(self.likelihood.times)).concerns

    def _analyse(self) -> tuple[Study | None, Missing | StartsEmpty | CompartmlError | None]:
        """The analysis of the fitted model if it has an R0, and otherwise the reason for none."""
        try:
            study = Study(self.values, self._at)
            if study.has_placeholders:
                return None, StartsEmpty()
            return (None, study.no_r0) if study.no_r0 else (study, None)
        except CompartmlError as error:
            return None, error

    @property
    def rivals(self) -> list[LikelihoodPoint]:
        """Other optima that the data do not rule out."""
        found = [self.best]
        for point in self.optima:
            is_near = any(np.abs(point.x - other.x).max() < _SAME_PLACE for other in found)
            if point.cost < self.best.cost + self.fall and not is_near:
                found.append(point)
        return found[1:]

    @property
    def agreeing(self) -> int:
        """How many starts reached a fit as good as the best."""
        return sum(point.cost < self.best.cost + SAME_OPTIMUM for point in self.optima)

    def _profiles(self, progress: Progress) -> list[tuple[End, End]]:
        predicted = self.search.predict(self.best.x, self.likelihood.times)
        unknowns = len(self.best.x)
        has_r0 = self.study is not None and bool(self.study.r0)
        ends = []
        for at in progress(list(range(unknowns + 1 if has_r0 else unknowns))):
            if at < unknowns:
                down, up = self._falls(at, predicted)
                low = self._end(coordinate(at), -1, down, math.inf)
                high = self._end(coordinate(at), 1, up, math.inf)
                ends.append((self._checked(low, at, -1, down), self._checked(high, at, 1, up)))
            else:
                assert self.study
                log_r0 = log_r0_target(self.problem, self.search, self.study, self._at)
                low = self._end(log_r0, -1, self.fall, _FARTHEST_LOG_R0)
                ends.append((low, self._end(log_r0, 1, self.fall, _FARTHEST_LOG_R0)))
        return ends

    def _checked(self, end: End, at: int, sign: int, fall: float) -> End:
        """If the profile of an unknown has stopped short of its bound, finds out why."""
        bound = self.problem.unknowns[at].searched[int(sign > 0)]
        if end.kind is EndKind.CLOSED or abs(end.value - bound) < _NEAR_END:
            return end
        cost = self.search.cost(end.point.x + sign * _NEAR_END * np.eye(len(end.point.x))[at])
        if cost == math.inf:
            return replace(end, kind=EndKind.BLOCKED)
        is_cliff = end.kind is EndKind.OPEN and cost > self.best.cost + fall
        return replace(end, kind=EndKind.CLOSED if is_cliff else EndKind.LOST)

    def _falls(self, at: int, predicted: list[np.ndarray]) -> tuple[float, float]:
        """For the lower and the upper end. They differ for an unknown that only sets a spread."""
        count, widens = 0, 0.0
        for series in self.problem.series:
            derivatives = series.layers(predicted)[1 + at][:, series.column.at]
            of_the_centre = derivatives[:1] if series.family.has_spread else derivatives
            if of_the_centre.any():
                return self.fall, self.fall
            if derivatives.any():
                count += len(series.column.at)
                # A larger deviation means more spread, but a larger k means less.
                widens += derivatives[1].sum() * (-1 if series.family.counts else 1)
        if not count:
            return self.fall, self.fall
        others = round((self.problem.size - 1) * count / self.likelihood.count)
        less, more = falls_for_spread(count, others)
        return (less, more) if widens > 0 else (more, less)

    def _end(self, target: Target, sign: int, fall: float, farthest: float) -> End:
        """A rival optimum beyond the end moves it, so that one interval holds them all."""
        end, best = End(math.nan, EndKind.LOST, self.best), self.best.cost
        walk = (
            self.search.end
            if isinstance(self.search, Staircase)
            else functools.partial(profile_end, self.search)
        )
        for origin in (self.best, *(point for point in self.rivals if point.cost < best + fall)):
            try:
                # This holds for the first origin too, since `end.value` is then NaN.
                if not sign * (target(origin.x)[0] - end.value) <= 0:
                    end = walk(origin, best, fall, target, sign, farthest)
            except Infeasible:
                return End(end.value, EndKind.LOST, origin)
        return end

    def interval(self, at: int) -> tuple[float, float]:
        """The interval of unknown number `at`. The number after the last unknown gives that of R0.

        An end is NaN if it is not known. One that only the search limits is the bound.
        """
        if at >= len(self.ends):
            return math.nan, math.nan
        low, high = self.ends[at]
        return self._number(at, low, 0), self._number(at, high, 1)

    def _number(self, at: int, end: End, side: int) -> float:
        if end.kind is EndKind.LOST:
            return math.nan
        if at < len(self.problem.unknowns):
            unknown = self.problem.unknowns[at]
            return (
                unknown.bounds[side]
                if end.kind is EndKind.OPEN
                else float(unknown.value(end.value))
            )
        assert self.study and self.study.r0
        is_far = abs(end.value - math.log(self.study.r0)) > _FARTHEST_LOG_R0
        if end.kind is EndKind.OPEN and is_far:
            return math.inf if side else 0.0
        return math.exp(end.value)
