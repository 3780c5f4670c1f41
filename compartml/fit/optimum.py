"""The most likely values of a fit.

1. Search from several starts (search.py, or staircase.py if an estimate is rounded). If an
   estimate ends far from the size that the spec gave it, search again at that size (scales.py).
2. Refine the best optimum, and decide whether the search has converged.
3. Confirm its likelihood with the solver of `simulate`, which is slower than those of the search
   and takes more care.

If the model cannot produce the data at any values that were tried, `ComputationError` is raised.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from compartml.errors import ComputationError
from compartml.explore.progress import Progress
from compartml.fit.likelihood import Likelihood, LikelihoodPoint, ObservedSeries
from compartml.fit.observed_model import Infeasible
from compartml.fit.predictor import Predictor
from compartml.fit.problem import Problem
from compartml.fit.profiles import allowed_fall
from compartml.fit.scales import rescaled
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch, Starts
from compartml.fit.staircase import Staircase
from compartml.solve.concerns import Concern

# How often the search starts again at another scale. Once or twice is usual, so this only stops a
# fit that would go on for ever.
_MOST_RESCALINGS = 6
# Optima that are closer than this in every position, which is about 10%, are the same one.
_SAME_PLACE = 0.1
# Two solvers agree if their log-likelihoods are within SAME_OPTIMUM plus this share of them ...
_SAME_LARGE_COST = 1e-6
# ... or if their predictions are within this share. Data with no noise can tell even those apart.
_SAME_PREDICTION = 1e-5


@dataclass(frozen=True)
class Confirmation:
    """What the careful solver makes of the optimum. `cost` is infinite if it has no likelihood."""

    cost: float
    agrees: bool
    # What needs attention in its run, or why that failed.
    concerns: list[Concern] | ComputationError


class Optimum:
    """Does step 1 when it is made. `settle` does the others."""

    best: LikelihoodPoint
    has_converged: bool
    confirmation: Confirmation

    def __init__(
        self, problem: Problem, predictor: Predictor, starts: Starts, progress: Progress
    ) -> None:
        self.predictor = predictor
        self.likelihood = Likelihood(predictor, problem.series, problem.times)
        spreads_are_estimated = all(map(problem.estimates_spread, problem.series))
        # How far the log-likelihood falls at the end of an interval.
        self.fall = allowed_fall(self.likelihood.count, problem.size - 1, spreads_are_estimated)
        self._find_optima(problem, starts, progress)
        if row := self.likelihood.impossible_row(self.best.x):
            self._avoid_impossible_rows(row, starts, progress)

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

    def settle(self, near: LikelihoodPoint) -> None:
        """Makes the optimum near this point the best, and confirms it."""
        self.best, self.has_converged = self.search.settled(self.search.descend(near.x) or near)
        self.confirmation = self._confirmed(self.best)

    def _confirmed(self, point: LikelihoodPoint) -> Confirmation:
        concerns: list[Concern] = []
        try:
            careful, concerns = self.predictor.carefully(point.x, self.likelihood.times)
            cost = self.likelihood.point(point.x, careful).cost
        except ComputationError as failure:
            return Confirmation(math.inf, False, failure.with_traceback(None))
        except Infeasible:
            return Confirmation(math.inf, False, concerns)
        if abs(cost - point.cost) < SAME_OPTIMUM + _SAME_LARGE_COST * abs(point.cost):
            return Confirmation(cost, True, concerns)
        own = self.search.predict(point.x, self.likelihood.times)
        agrees = all(_are_alike(series, careful, own) for series in self.problem.series)
        return Confirmation(cost, agrees, concerns)

    @property
    def estimates(self) -> dict[str, float]:
        labels = (unknown.label for unknown in self.problem.unknowns)
        return dict(zip(labels, self.predictor.values_at(self.best.x).tolist(), strict=True))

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


def _are_alike(series: ObservedSeries, first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Whether two predictions agree. Only under `normal` does a very small one not matter."""
    one, other = (series.layers(each)[0][:, series.column.at] for each in (first, second))
    size = np.abs(one) if series.family.is_positive else np.abs(one).max(axis=1, keepdims=True)
    return bool((np.abs(one - other) <= _SAME_PREDICTION * size).all())
