"""A whole fit: the optimum (optimum.py), and then an interval for each unknown and for R0.

The intervals come from profiles (intervals.py) or from the curvature at the optimum
(quadratic.py). With no convergence there are none. A profile may come upon a better fit, and then
the optimum is refined from there and the profiles start again.

If the careful solver does not confirm an optimum that native code found, the whole fit is made
again without native code.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass

from compartml.analysis import Missing, Study
from compartml.errors import CompartmlError, InputError
from compartml.explore.progress import Progress
from compartml.fit.intervals import FARTHEST_LOG_R0, profile_intervals
from compartml.fit.optimum import Optimum
from compartml.fit.predictor import Computing, Predictor
from compartml.fit.problem import Problem
from compartml.fit.profiles import BetterOptimum, End, EndKind
from compartml.fit.quadratic import quadratic_intervals
from compartml.fit.r0_target import log_r0_target
from compartml.fit.search import Starts

# How often the intervals start again from a better optimum. Once or twice is usual, so this only
# stops a fit that would go on for ever.
_MOST_RESTARTS = 8


class IntervalMethod(enum.StrEnum):
    NONE = "none"
    QUADRATIC = "quadratic"
    PROFILE = "profile"

    @classmethod
    def named(cls, name: str) -> IntervalMethod:
        if name not in list(cls):
            hint = 'use "profile", "quadratic" or "none"'
            raise InputError(f"there are no intervals called {name!r}", hint)
        return cls(name)


@dataclass(frozen=True)
class FitOptions:
    starts: Starts
    intervals: IntervalMethod
    computing: Computing
    progress: Progress
    # It is told the estimates before their intervals are computed.
    on_estimates: Callable[[dict[str, float]], object] | None


@dataclass(frozen=True)
class StartsEmpty:
    """A population starts with no individuals, so R0 has a formula but no number."""


class Estimation(Optimum):
    """Does the whole fit when it is made. `at` is the time at which R0 is computed."""

    def __init__(self, problem: Problem, options: FitOptions, at: float | None) -> None:
        self._at, self.method = at, options.intervals
        predictor = Predictor(
            problem.values, problem.observations, problem.unknowns, problem.times, options.computing
        )
        self.is_made_again = not self._estimate(problem, predictor, options)
        if self.is_made_again:
            predictor.give_up_native_code()
            self._estimate(problem, predictor, options)

    def __getstate__(self) -> dict[str, object]:
        """Without the analysis, which only the intervals and the notes need."""
        return vars(self) | {"study": None}

    def _estimate(self, problem: Problem, predictor: Predictor, options: FitOptions) -> bool:
        """False if native code has led to an optimum that is not confirmed."""
        super().__init__(problem, predictor, options.starts, options.progress)
        # The lower and upper ends for each unknown and then for R0, if there are intervals.
        self.ends: list[tuple[End, End]] = []
        near = self.best
        for restarts in range(_MOST_RESTARTS + 1):
            self.settle(near)
            if predictor.is_native and not self.confirmation.agrees:
                return False
            self.has_converged &= restarts < _MOST_RESTARTS
            if options.on_estimates:
                options.on_estimates(self.estimates)
            self.study, self.no_r0 = self._analyse()
            try:
                self.ends = self._intervals(options.progress)
                break
            except BetterOptimum as better:
                near = better.args[0]
        return True

    def _analyse(self) -> tuple[Study | None, Missing | StartsEmpty | CompartmlError | None]:
        """The analysis of the fitted model if it has an R0, and otherwise the reason for none."""
        try:
            study = Study(self.problem.values.changed(self.predictor.given(self.best.x)), self._at)
            if study.has_placeholders:
                return None, StartsEmpty()
            return (None, study.no_r0) if study.no_r0 else (study, None)
        except CompartmlError as error:
            return None, error

    def _intervals(self, progress: Progress) -> list[tuple[End, End]]:
        if self.method is IntervalMethod.NONE or not self.has_converged:
            return []
        log_r0 = None
        if self.study and self.study.r0:
            log_r0 = log_r0_target(self.problem, self.search, self.study, self._at)
        if self.method is IntervalMethod.QUADRATIC:
            return quadratic_intervals(self, log_r0, progress)
        return profile_intervals(self, log_r0, progress)

    def interval(self, at: int) -> tuple[float, float]:
        """The interval of unknown number `at`. The number after the last unknown gives that of R0.

        An end is NaN if it is not known. One that only the search limits is the bound.
        """
        if at >= len(self.ends):
            return math.nan, math.nan
        low, high = self.ends[at]
        return self._number(at, low, 0), self._number(at, high, 1)

    def _number(self, at: int, end: End, side: int) -> float:
        if end.kind in (EndKind.LOST, EndKind.WITHHELD):
            return math.nan
        if at < len(self.problem.unknowns):
            unknown = self.problem.unknowns[at]
            return (
                unknown.bounds[side]
                if end.kind is EndKind.OPEN
                else float(unknown.value(end.value))
            )
        assert self.study and self.study.r0
        is_far = abs(end.value - math.log(self.study.r0)) > FARTHEST_LOG_R0
        if end.kind is EndKind.OPEN and is_far:
            return math.inf if side else 0.0
        return math.exp(end.value)
