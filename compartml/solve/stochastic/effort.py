"""Foresees how long exact stochastic runs will take, so that a user is told before waiting.

An exact run makes every jump, and their number is close to the integral of all rates along the
deterministic run. The time comes from a typical pace, not from a clock, so it is only a guide.
"""

from __future__ import annotations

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
_NATIVE_PACE, _NUMPY_PACE = (5e-8, 4e-9), (5e-5, 1e-8)
_LONG_WAIT_SECONDS = 30
# With fewer individuals, and fewer jumps at the initial rates, no forecast is made.
_SMALL = 1e5


@np.errstate(all="ignore")
def long_wait(values: Values, end: float, runs: int, is_native: bool) -> str | None:
    """What to tell the user, if the runs will be slow."""
    definition, start = values.definition, values.initial_state
    try:
        rates = bind(definition, values).rates(0.0, start)
        if not max(start.sum(), np.abs(rates).sum() * end) >= _SMALL:
            return None
        jumps = _expected_jumps(values, end)
    except (CompartmlError, OverflowError):
        return None  # The stochastic run will report what is wrong.
    lanes = _NATIVE_LANES if is_native else batch_size(definition, runs)
    fixed, each = _NATIVE_PACE if is_native else _NUMPY_PACE
    seconds = jumps * -(-runs // lanes) * (fixed + each * len(rates) * (1 if is_native else lanes))
    if not seconds > _LONG_WAIT_SECONDS:
        return None
    most = MOST_NATIVE_JUMPS if is_native else MOST_STEPS
    outcome = f"this takes roughly {_in_words(seconds)}"
    if jumps > most:
        outcome += f", and fails at the limit of {most:,} jumps"
    return (
        f"An exact run of this model makes about {jumps:.2g} jumps, unless it dies out early, so "
        f"{outcome}. --leap (leap=True in Python) is far faster"
    )


def _expected_jumps(values: Values, end: float) -> float:
    solution = solve(values, np.linspace(0, end, 201), rtol=1e-5)
    totals = [
        np.abs(system.rates(solution.t[row], solution.states[row])).sum()
        for row, system in solution.systems(values.definition)
    ]
    return float(np.trapezoid(totals, solution.t))


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "a minute"
