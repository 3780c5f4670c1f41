"""R0 with a parameter scaled: for its index at many points, and for the search for thresholds.

The parameter gets one more input, a factor on it. For an index, R0 is computed at five factors near
1, and the index follows as in analysis/r0/sensitivity.py. A point is in doubt unless all five lie
in one regime, on a smooth curve. That leaves out corners, and parameters that unbalance births and
deaths.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from compartml.analysis.batch.recorded import Input
from compartml.analysis.batch.regimes import (
    Points,
    RecordedR0,
    RegimeAnswers,
    by_regimes,
    extremes,
)
from compartml.analysis.batch.tape import NotRecordable
from compartml.analysis.r0.responses import Responses
from compartml.analysis.r0.sensitivity import STEPS, VariedParameter, extrapolated
from compartml.analysis.r0.study import Study

# The ordinary analysis of a large model gives an index to about five decimals.
_AGREEMENT = 1e-5


def _factor_on(parameter: VariedParameter) -> Input:
    entries = np.where(np.isnan(parameter.value), np.nan, 1.0)
    return Input(parameter.name, entries, 1.0, is_factor=True)


def r0_by_factors(
    study: Study, parameters: list[VariedParameter]
) -> Callable[[str, float], float] | None:
    """For the search for thresholds: R0 with one of the parameters, named by its label, scaled.

    It is NaN outside the regime of `study`. A large model would take longer to record than to
    search.
    """
    if not study.structure.is_written_out:
        return None
    try:
        r0 = RecordedR0(study, list(map(_factor_on, parameters)))
    except NotRecordable:
        return None

    def at_factor(label: str, factor: float) -> float:
        factors = [np.array([factor if each.label == label else 1.0]) for each in parameters]
        return float(r0(factors, is_rounded=False)[0])

    return at_factor


def indices_in_batches(points: Points, parameter: VariedParameter) -> np.ndarray:
    """The index at each point, or NaN where it is in doubt."""
    step, digits = STEPS[0]

    def confirms(point: int, answer: np.ndarray) -> bool:
        index = Responses(points.study(point)).sensitivities.figures.get(parameter.label, np.nan)
        return bool(abs(answer[0] - index) <= _AGREEMENT * max(abs(index), 1))

    def regime_of(anchor: int, left: np.ndarray) -> RegimeAnswers:
        r0 = RecordedR0(points.study(anchor), [*points.inputs(anchor), _factor_on(parameter)])
        rows = points.rows_at(left)
        here, above, below, far_above, far_below = (
            r0([*rows, np.full(len(left), 1 + steps * step)], is_rounded=False)
            for steps in (0, 1, -1, 2, -2)
        )
        exact = extrapolated(above / here, below / here, far_above / here, far_below / here, step)
        index = np.round(exact, digits) + 0.0
        return RegimeAnswers(index[None], extremes(index), confirms)

    return by_regimes(len(points), 1, regime_of)[0]
