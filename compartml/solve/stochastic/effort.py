"""Foresees how long exact stochastic runs will take, so that a user is told before waiting.

An exact run makes every jump, and their number is close to the integral of all rates along the
deterministic run. The time comes from a typical pace, not from a clock, so it is only a guide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.errors import CompartmlError
from compartml.model.values import Values
from compartml.solve.solution import solve
from compartml.solve.stochastic.lane_jumps import MOST_STEPS, batch_size

# A run that makes more jumps in native code is stopped.
MOST_NATIVE_JUMPS = 1_000_000_000
# Native code moves this many runs at once.
_NATIVE_LANES = 8
# Seconds for one step of all the runs that move together: a fixed part, and one for each rate.
_NATIVE_PACE = (5e-8, 4e-9)
# The same two parts, in numpy.
_NUMPY_PACE = (5e-5, 1e-8)
# A shorter wait is not worth a warning.
_LONG_WAIT_SECONDS = 30
# With fewer individuals, and fewer jumps at the initial rates, no forecast is made.
_SMALL = 1e5
# The forecast needs only a rough deterministic run.
_ROUGH_RTOL = 1e-5


@dataclass(frozen=True)
class LongWait:
    """`jumps` is the number in one run, which is stopped if it makes more than `most_jumps`."""

    jumps: float
    seconds: float
    most_jumps: int


@np.errstate(all="ignore")
def long_wait(values: Values, end: float, runs: int, is_native: bool) -> LongWait | None:
    """The forecast, if the runs will be slow."""
    definition, start = values.definition, values.initial_state
    try:
        rates = bind(definition, values).rates(0.0, start)
        if not max(start.sum(), np.abs(rates).sum() * end) >= _SMALL:
            return None
        jumps = _expected_jumps(values, end)
    except (CompartmlError, OverflowError):
        return None  # The stochastic run will report what is wrong.
    if is_native:
        lanes, most_jumps = _NATIVE_LANES, MOST_NATIVE_JUMPS
        fixed, per_rate = _NATIVE_PACE
        seconds_per_step = fixed + per_rate * len(rates)
    else:
        lanes, most_jumps = batch_size(definition, runs), MOST_STEPS
        fixed, per_rate = _NUMPY_PACE
        seconds_per_step = fixed + per_rate * len(rates) * lanes
    seconds = jumps * math.ceil(runs / lanes) * seconds_per_step
    return LongWait(jumps, seconds, most_jumps) if seconds > _LONG_WAIT_SECONDS else None


def _expected_jumps(values: Values, end: float) -> float:
    solution = solve(values, np.linspace(0, end, 201), rtol=_ROUGH_RTOL)
    totals = [
        np.abs(system.rates(solution.t[row], solution.states[row])).sum()
        for row, system in solution.systems(values.definition)
    ]
    return float(np.trapezoid(totals, solution.t))
