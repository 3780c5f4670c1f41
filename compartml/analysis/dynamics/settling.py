"""Follows a model from a state to the equilibrium that it settles at.

An ordinary run of the ODE solver comes first, unless the model is large or already nearly at rest.
Then come implicit Euler steps, each ten times as long as the last (pseudo-transient continuation).
A very long implicit step is a step of Newton's method, so the end is exact, and unlike Newton's
method every step keeps the conserved totals. From S = 500 with S' = 10 - 0.01*S, it reaches
S = 1000 to the last digit.

It does not test stability: a state that starts at an unstable equilibrium stays there. It does not
locate switches, and can step over one.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.numerics import matrices
from compartml.numerics.matrices import Singular
from compartml.numerics.tolerances import DIVISION_GUARD, ROUNDING_SHARE
from compartml.solve.single.lsoda import states_at

# A size this many times the largest at the start is growing without bound.
RUNAWAY = 1e15
# A net change below this share of the turnover (inflow plus outflow) is rounding error.
_ROUNDING = 4 * np.finfo(float).eps
_MOST_STEPS, _LENGTHENING = 400, 10
# In units of the slowest time scale. From a state that is nearly at rest, the first step has the
# length _FIRST_STEP_IF_NEAR. A small move shows rest only if its step was longer than _LONG_STEP.
_FIRST_STEP_IF_NEAR, _LONG_STEP = 1e3, 100
# A move below this share of the size is no move.
_AT_REST = 1e-13
# What only decays never reaches zero, so it is cut off at this share of its highest size.
_DECAYED = 1e-18
# A step that turns a size negative is divided by _SHORTENING, up to _MOST_SHORTENINGS times.
_SHORTENING, _MOST_SHORTENINGS = 3, 60
# The rounding error of a move, as a share of its largest entry.
_MOVE_ERROR = 1e-14
# The first run only has to show which equilibrium the state is heading for, so its tolerance is
# loose. It lasts _RUN_LENGTH times the slowest time scale.
_RUN_LENGTH, _RUN_RTOL, _MOST_RUN_STEPS = 30, 1e-6, 3000


def settle(
    field: VectorField, y: np.ndarray, free: np.ndarray, is_near: bool = False
) -> tuple[np.ndarray, bool]:
    """The state at the end, and whether it is at rest. Only the states in `free` move."""
    at, y = np.flatnonzero(free), y.copy()
    ceiling, highest, step = RUNAWAY * max(y.max(), 1.0), y[at].copy(), 0.0
    if not _net_change(field, y, at).any():
        return y, True
    if not is_near and len(y) <= matrices.MOST_DENSE:
        y = _run_ahead(field, y, at, ceiling)
    for _ in range(_MOST_STEPS):
        change = _net_change(field, y, at)
        if not change.any():
            return y, True
        if not np.isfinite(change).all() or y.max() > ceiling:
            return y, False
        jacobian = matrices.block(field.jacobian(y), at, at)
        slowest = _slowest(np.abs(matrices.diagonal(jacobian)))
        if not step:
            step = (_FIRST_STEP_IF_NEAR if is_near else 1.0) / slowest
        move, step = _implicit_move(jacobian, change, y[at], step)
        y[at] = np.maximum(y[at] + move, 0.0)
        highest = np.maximum(highest, y[at])
        has_decayed = (y[at] <= _DECAYED * highest) & (move < 0)
        y[at[has_decayed]] = 0.0
        if step * slowest > _LONG_STEP and (np.abs(move) <= _AT_REST * y[at]).all():
            return y, True
        step *= _LENGTHENING
    return y, False


def _net_change(field: VectorField, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    change, turnover = field.balance(y)
    return np.where(np.abs(change) <= _ROUNDING * turnover, 0.0, change)[at]


def _slowest(rates: np.ndarray) -> float:
    return rates[rates > 0].min(initial=1.0)


def _implicit_move(
    jacobian: matrices.Matrix, change: np.ndarray, y: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    """The move and the step taken. A step too long for a growing size makes it negative."""
    for _ in range(_MOST_SHORTENINGS):
        try:
            move = matrices.solver(matrices.shifted(jacobian, -1 / step))(-change)
            allowance = ROUNDING_SHARE * y + _MOVE_ERROR * np.abs(move).max()
            if (y + move >= -allowance).all():
                return move, step
        except Singular:
            pass
        step /= _SHORTENING
    return np.zeros_like(y), step


def _run_ahead(field: VectorField, y: np.ndarray, at: np.ndarray, ceiling: float) -> np.ndarray:
    """A run of the ODE solver, since long implicit steps can end at the wrong equilibrium.

    If the run fails, `y` is returned, and the implicit steps start from there.
    """
    state = y.copy()

    def change(_: float, free_sizes: np.ndarray) -> np.ndarray:
        if not free_sizes.max() < ceiling:
            return np.zeros(len(at))
        state[at] = np.maximum(free_sizes, 0)
        return field.system.rhs(field.t, state)[at]

    times = np.array([0, _RUN_LENGTH / _slowest(field.response_rates(y)[at])])
    atol = ROUNDING_SHARE * max(y.max(), DIVISION_GUARD)
    path = states_at(change, y[at], times, _RUN_RTOL, atol, _MOST_RUN_STEPS)
    if path is None or not np.isfinite(path).all():
        return y
    state[at] = np.maximum(path[-1], 0)
    return state
