"""log R0 as a function of the unknowns, so that R0 can have a profile interval of its own.

That interval can be narrow where those of its parameters are not: data that fix only beta/gamma
still fix R0. The gradient comes from forward differences, each of which computes R0 again.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from compartml.analysis import Study
from compartml.errors import ComputationError
from compartml.fit.predictor import Infeasible
from compartml.fit.problem import Problem
from compartml.fit.profiles import Target
from compartml.fit.search import OptimumSearch
from compartml.model.values import followers
from compartml.numerics.tolerances import ROUNDING_SHARE

# In positions. It is well above the error of a periodic R0, which comes from a run.
_DIFFERENCE_STEP = 1e-5


def log_r0_target(
    problem: Problem, search: OptimumSearch, fitted: Study, instant: float | None
) -> Target:
    """`fitted` is the analysis at the optimum, whose infected compartments are kept throughout."""
    definition = problem.values.definition
    # An unknown that only the observations read, such as a reporting rate, cannot move R0.
    driving = [
        at
        for at, unknown in enumerate(problem.unknowns)
        if followers(definition, {unknown.axis.name}) & definition.driving_inputs
    ]

    @functools.lru_cache(maxsize=256)
    def log_r0(x: tuple[float, ...]) -> float:
        values = problem.values.changed(search.likelihood.predictor.given(np.array(x)))
        try:
            r0 = Study(values, instant, fitted.structure).r0
        except ComputationError:
            r0 = None
        if not r0:
            raise Infeasible("R0 does not exist there")
        return math.log(r0)

    def target(x: np.ndarray) -> tuple[float, np.ndarray]:
        here, gradient = log_r0(tuple(x)), np.zeros(len(x))
        for at in driving:
            has_room = x[at] + _DIFFERENCE_STEP < search.high[at]
            step = _DIFFERENCE_STEP if has_room else -_DIFFERENCE_STEP
            moved = x.copy()
            moved[at] += step
            change = log_r0(tuple(moved)) - here
            if abs(change) > ROUNDING_SHARE:
                gradient[at] = change / step
        return here, gradient

    return target
