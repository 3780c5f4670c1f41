"""Confirms R0 by a second route before it is printed.

R0 comes from F and V, which come from the infected set, the split of the flows, and derivatives
that the compiler wrote. The checks use none of the last two. They evaluate the rates as the spec
gives them, at the disease-free state with and without a trace of infection, and ask:

1. Is the state at rest, with each switch on the side that it is really on?
2. Does infection stay absent there?
3. Does a trace of infection grow exactly when R0 > 1, and as fast as F - V says?
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.r0.next_generation import NextGeneration
from compartml.analysis.reasons import Cause, Missing
from compartml.numerics import matrices

# The net change of a compartment at rest, as a share of what flows through it.
_AT_REST = 1e-7
# Sizes of the trace, relative to the smallest compartment. Rounding hides a trace that is too
# small in 1 - exp(-x), and curvature spoils one that is too large, so one of them must do.
TRACES = (1e-7, 1e-14, 1e-60)
# How closely the growth of a trace must match F - V, relative to the rates that make it up.
AGREEMENT = 1e-3
# Up to this many infected compartments, the growth is also found from differences alone.
_MOST_FOR_EIGENVALUES = 100


def doubt_about(found: DiseaseFree, system: NextGeneration) -> Missing | None:
    """The first check that fails, if one does."""
    field, state = found.real_field, found.state
    if not is_at_rest(field, state, found.free):
        return Missing(Cause.NOT_AT_REST)
    return doubt_about_trace(field, state, system)


def is_at_rest(field: VectorField, state: np.ndarray, moving: np.ndarray) -> bool:
    change, turnover = field.change(state), field.balance(state)[1]
    if (np.abs(change) <= _AT_REST * turnover)[moving].all():
        return True
    # A reversible flow has no turnover at rest, so the rates of response give the scale.
    own_rates = field.response_rates(state) * state
    return bool((np.abs(change) <= _AT_REST * (turnover + own_rates.max()))[moving].all())


def doubt_about_trace(
    field: VectorField, state: np.ndarray, system: NextGeneration
) -> Missing | None:
    if (field.change(state)[system.at] > _AT_REST * field.balance(state)[1][system.at]).any():
        return Missing(Cause.INFECTION_RETURNS)
    trace = _linear_trace(field, state, system)
    if trace is None:
        return Missing(Cause.NOT_LINEAR)
    return None if _grows_as_r0_says(field, state, system, trace) else Missing(Cause.WRONG_GROWTH)


def _growth_of(
    field: VectorField, state: np.ndarray, at: np.ndarray, direction: np.ndarray, trace: float
) -> np.ndarray:
    seeded = state.copy()
    seeded[at] = trace * direction
    return field.change(seeded)[at] / trace


def _can_hold_cases(field: VectorField, state: np.ndarray, system: NextGeneration) -> np.ndarray:
    """Nobody can be infected in an empty group."""
    is_healthy, is_filled = np.ones(len(state), dtype=bool), np.ones(len(state), dtype=bool)
    is_healthy[system.at] = False
    for members in field.populations:
        is_filled[members] = state[members].any() or not is_healthy[members].any()
    reached = matrices.solver(system.V)(system.F @ np.ones(len(system.at))) > 0
    return is_filled[system.at] | reached


def _linear_trace(field: VectorField, state: np.ndarray, system: NextGeneration) -> float | None:
    """A size of trace that F - V describes. There is none if a rate jumps at the first case."""
    smallest = state[state > 0].min(initial=1.0)
    direction = np.linspace(1, 2, len(system.at)) * _can_hold_cases(field, state, system)
    expected = system.F @ direction - system.V @ direction
    size = system.F @ direction + np.abs(matrices.diagonal(system.V)) * direction
    for trace in smallest * np.array(TRACES):
        error = np.abs(_growth_of(field, state, system.at, direction, trace) - expected)
        if (error <= AGREEMENT * size.max()).all():
            return float(trace)
    return None


def _grows_as_r0_says(
    field: VectorField, state: np.ndarray, system: NextGeneration, trace: float
) -> bool:
    """In the proportions x of a typical generation, F x = R0 V x. So x grows by (R0 - 1) V x."""
    possible = _can_hold_cases(field, state, system)
    typical = system.prevalence * possible
    if system.radius and typical.any():
        typical = typical / typical.max()
        gains, losses = (
            system.reproductive_value @ (system.F @ typical),
            system.reproductive_value @ (system.V @ typical),
        )
        growth = system.reproductive_value @ _growth_of(field, state, system.at, typical, trace)
        scale = gains + system.reproductive_value @ (np.abs(matrices.diagonal(system.V)) * typical)
        if abs(growth - (system.radius - 1) * losses) > AGREEMENT * scale:
            return False
    if len(system.at) > _MOST_FOR_EIGENVALUES or abs(system.radius - 1) < 10 * AGREEMENT:
        return True
    units = np.eye(len(system.at))[possible]
    derivatives = np.array(
        [_growth_of(field, state, system.at, unit, trace)[possible] for unit in units]
    )
    if not derivatives.size or not np.isfinite(derivatives).all():
        return True
    return (np.linalg.eigvals(derivatives).real.max() > 0) == (system.radius > 1)
