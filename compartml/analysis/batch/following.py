"""Runs many points from their initial states to rest, each with steps of its own length.

Equations that are not linear can have several stable states, as with an Allee effect, and Newton's
method may find the wrong one. So each point is followed in time, with the Rosenbrock method of
solve/batch/rodas.py. Near rest its steps grow until they act as Newton's, and the end is exact.

A point that keeps moving, grows without bound or turns negative gets NaN.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.batch.equations import StateFunction, solved
from compartml.solve.batch import rodas

# The run only has to show which state it is heading for. These are the tolerances with which
# dynamics/settling.py does that; the second is a share of the largest initial size.
_RTOL, _ATOL = 1e-6, 1e-12
_MOST_STEPS = 600
# The first step, as a share of the fastest time scale.
_FIRST_STEP = 1e-2
# In units of the slowest time scale: a step that shows rest if it moves nothing, and the longest.
_LONG_STEP, _LONGEST_STEP = 100, 1e4
# A move below this share of the size is no move.
_AT_REST = 1e-12
# What only decays never reaches zero, so it is cut off at this share of the largest initial size.
_DECAYED = 1e-20
# The next step is the last times _SAFETY/error^(1/4), but within these factors of it.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 8.0


def follow_to_rest(
    change: StateFunction, start: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """The state of rest. The arrays have a column for each point."""
    found = np.full_like(start, np.nan)
    y, running = start, np.arange(start.shape[1])
    scale = np.where(start.any(axis=0), start.max(axis=0), 1.0)
    step = np.full(len(running), np.nan)
    for _ in range(_MOST_STEPS):
        jacobian = change.derivatives(y, coefficients)
        rates = np.abs(np.diagonal(jacobian, axis1=1, axis2=2))
        slowest = np.where(rates > 0, rates, 1.0).min(axis=1, initial=1.0)
        step = np.where(np.isnan(step), _FIRST_STEP / rates.max(axis=1, initial=1.0), step)
        step = np.minimum(step, _LONGEST_STEP / slowest)
        after, error = _rodas_step(change, y, coefficients, jacobian, step)
        error = (np.abs(error) / (_RTOL * np.abs(after) + _ATOL * scale)).max(axis=0)
        error[(after < -_ATOL * scale).any(axis=0)] = np.inf
        is_taken = error <= 1
        after[(after < _DECAYED * scale) & (after < y)] = 0.0
        is_still = (np.abs(after - y) <= _AT_REST * y).all(axis=0)
        has_ended = is_taken & is_still & (step * slowest >= _LONG_STEP)
        y = np.where(is_taken, after, y)
        found[:, running[has_ended]] = y[:, has_ended]
        step = step * np.minimum(np.fmax(_SAFETY * error**-0.25, _LEAST_FACTOR), _MOST_FACTOR)
        goes_on = ~has_ended & np.isfinite(rates).all(axis=1)
        if not goes_on.all():
            y, coefficients = y[:, goes_on], coefficients[:, goes_on]
            running, step, scale = running[goes_on], step[goes_on], scale[goes_on]
        if not len(running):
            break
    return found


def _rodas_step(
    change: StateFunction,
    y: np.ndarray,
    coefficients: np.ndarray,
    jacobian: np.ndarray,
    step: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The state after the step, and the estimate of its error."""
    identity = np.broadcast_to(np.eye(len(y)), jacobian.shape)
    inverse = solved(identity / (rodas.GAMMA * step[:, None, None]) - jacobian, identity)
    inverse = np.ascontiguousarray(inverse.transpose(1, 2, 0))
    stages: list[np.ndarray] = []
    for a, c in zip(rodas.A, rodas.C, strict=True):
        state = y + sum(weight * k for weight, k in zip(a, stages, strict=True))
        earlier = sum(weight * k for weight, k in zip(c, stages, strict=True))
        right_side = change.values(state, coefficients) + earlier / step
        stages.append((inverse * right_side).sum(axis=1))
    return state + stages[-1], stages[-1]
