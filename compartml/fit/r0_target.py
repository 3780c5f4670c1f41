"""log R0 as a function of the unknowns, so that R0 can have a profile interval of its own.

That interval can be narrow where those of its parameters are not: data that fix only beta/gamma
still fix R0. The gradient comes from forward differences. A position and its
neighbours are one batch (analysis/batch/), and only a point in doubt gets an analysis of its own.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from compartml.analysis import Input, Study, r0_near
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

    unknowns = [problem.unknowns[at] for at in driving]
    inputs = [
        Input(
            each.axis.name,
            each.axis.entries,
            fitted.declared[each.axis.name][each.axis.entries == 1][0],
            has_both_signs=each.low < 0 < each.high,
        )
        for each in unknowns
    ]
    in_batch = r0_near(fitted, inputs) if driving else None

    @functools.lru_cache(maxsize=256)
    def r0_alone(x: tuple[float, ...]) -> float:
        values = problem.values.changed(search.likelihood.predictor.given(np.array(x)))
        try:
            return Study(values, instant, fitted.structure).r0 or 0.0
        except ComputationError:
            return 0.0

    def target(x: np.ndarray) -> tuple[float, np.ndarray]:
        has_room = (x + _DIFFERENCE_STEP < search.high)[driving]
        steps = np.where(has_room, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        # Column 0 is x itself. In each further column, one unknown has moved.
        positions = np.repeat(x[:, None], 1 + len(driving), axis=1)
        positions[driving, range(1, 1 + len(driving))] += steps
        table = [each.value(row) for each, row in zip(unknowns, positions[driving], strict=True)]
        r0 = in_batch(np.array(table)) if in_batch else np.full(1, np.nan)
        for column in range(len(r0)):
            if math.isnan(r0[column]):
                r0[column] = r0_alone(tuple(positions[:, column]))
            if not r0[column]:
                raise Infeasible("R0 does not exist there")
        changes, gradient = np.log(r0[1:] / r0[0]), np.zeros(len(x))
        gradient[driving] = np.where(np.abs(changes) > ROUNDING_SHARE, changes / steps, 0.0)
        return math.log(r0[0]), gradient

    return target
