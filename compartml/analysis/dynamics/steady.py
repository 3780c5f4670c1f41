"""Numerical searches for an equilibrium."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.numerics import matrices
from compartml.numerics.matrices import Singular
from compartml.solve.single.lsoda import states_at

RUNAWAY = 1e15
_ROUNDING = 4 * np.finfo(float).eps


def settle(
    field: VectorField, y: np.ndarray, free: np.ndarray, is_near: bool = False
) -> tuple[np.ndarray, bool]:
    """Follows the compartments in `free` to rest, and says whether they got there.

    It takes implicit Euler steps of growing length, which keep every conserved total.
    """
    at, y = np.flatnonzero(free), y.copy()
    ceiling, highest, step = RUNAWAY * max(y.max(), 1.0), y[at].copy(), 0.0
    change, turnover = (side[at] for side in field.balance(y))
    if (np.abs(change) <= _ROUNDING * turnover).all():
        return y, True
    if not is_near and len(y) <= matrices.MOST_DENSE:
        y = _run_ahead(field, y, at, ceiling)
    for _ in range(400):
        change, turnover = (side[at] for side in field.balance(y))
        change[np.abs(change) <= _ROUNDING * turnover] = 0.0
        if not change.any() or not np.isfinite(change).all() or y.max() > ceiling:
            return y, not change.any()
        jacobian = matrices.block(field.jacobian(y), at, at)
        rates = np.abs(matrices.diagonal(jacobian))
        slowest = rates[rates > 0].min(initial=1.0)
        step = step or (1e3 if is_near else 1.0) / slowest
        move, step = _implicit_move(jacobian, change, y[at], step)
        y[at] = np.maximum(y[at] + move, 0.0)
        highest = np.maximum(highest, y[at])
        # What only decays would never reach zero.
        y[at] *= (y[at] > 1e-18 * highest) | (move >= 0)
        if step * slowest > 100 and (np.abs(move) <= 1e-13 * y[at]).all():
            return y, True
        step *= 10
    return y, False


def _implicit_move(
    jacobian: matrices.Matrix, change: np.ndarray, y: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    """A step that is too long for a growing compartment shows as a negative value."""
    for _ in range(60):
        try:
            move = matrices.solver(matrices.shifted(jacobian, -1 / step))(-change)
            if (y + move >= -1e-12 * y - 1e-14 * np.abs(move).max()).all():
                return move, step
        except Singular:
            pass
        step /= 3
    return np.zeros_like(y), step


def _run_ahead(field: VectorField, y: np.ndarray, at: np.ndarray, ceiling: float) -> np.ndarray:
    """A true run first, since long implicit steps can cross into another basin."""
    state = y.copy()

    def change(_: float, part: np.ndarray) -> np.ndarray:
        state[at] = np.clip(part, 0, ceiling)
        return field.system.rhs(field.t, state)[at] * (part.max() < ceiling)

    rates = np.abs(matrices.diagonal(field.jacobian(y)))[at]
    horizon = 30 / rates[rates > 0].min(initial=1.0)
    tolerance = 1e-12 * max(y.max(), 1e-300)
    path = states_at(change, y[at], np.array([0, horizon]), 1e-6, tolerance, 3000)
    if path is None or not np.isfinite(path).all():
        return y
    state[at] = np.maximum(path[-1], 0)
    return state


class LogBalance:
    """The equations of an equilibrium as log(inflow/outflow) = 0, in the variables log(y).

    Newton's method on them is not drawn to the empty states, and finds unstable equilibria as
    readily as stable ones. Only the compartments in `free` that are positive in `y` take part.
    """

    def __init__(
        self, field: VectorField, y: np.ndarray, free: np.ndarray, laws: ConservationLaws
    ) -> None:
        at = self.at = np.flatnonzero(free & (y > 0))
        self._binding = laws.independent_on(at)
        self._weights = laws.weights[self._binding]
        self._pivots = ConservationLaws(self._weights[:, at]).pivots(y[at])
        self._kept = 1.0 * ~np.isin(np.arange(len(at)), self._pivots)
        self._spread = sparse.eye_array(len(at), format="csc")[:, self._pivots]
        counts = field.stoichiometry
        self._rises, self._falls = ((abs(counts) + sign * counts)[at] / 2 for sign in (1, -1))
        if isinstance(counts, np.ndarray):
            self._weights, self._spread = self._weights.toarray(), self._spread.toarray()
        # Added to both sides, so that neither is ever zero.
        self._cushion = 0.05 * np.abs(matrices.diagonal(field.jacobian(y)))[at] + 1e-12

    def _sides(self, rates: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forward, backward, cushion = (
            np.maximum(rates, 0),
            np.maximum(-rates, 0),
            self._cushion * y[self.at],
        )
        return (
            self._rises @ forward + self._falls @ backward + cushion,
            self._falls @ forward + self._rises @ backward + cushion,
        )

    def residual(self, field: VectorField, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        inflow, outflow = self._sides(field.rates(y), y)
        residual = np.log(inflow / outflow)
        residual[self._pivots] = (self._weights @ y - totals[self._binding]) / (
            abs(self._weights) @ y
        )
        return residual

    def jacobian(self, field: VectorField, y: np.ndarray) -> matrices.Matrix:
        at, kept, scaled, rates = self.at, self._kept, matrices.scaled, field.rates(y)
        inflow, outflow = self._sides(rates, y)
        gains = scaled(self._rises, 1.0, rates >= 0) - scaled(self._falls, 1.0, rates < 0)
        losses = scaled(self._falls, 1.0, rates >= 0) - scaled(self._rises, 1.0, rates < 0)
        mix = scaled(gains, kept / inflow) - scaled(losses, kept / outflow)
        derivatives = matrices.block(
            matrices.times(mix, field.derivatives(y)), np.arange(len(at)), at
        )
        derivatives = matrices.shifted(
            derivatives, kept * self._cushion * (1 / inflow - 1 / outflow)
        )
        of_laws = self._spread @ scaled(self._weights[:, at], 1 / (abs(self._weights) @ y))
        return scaled(matrices.plus(derivatives, of_laws), 1.0, y[at])


def positive_root(
    field: VectorField, y: np.ndarray, free: np.ndarray, laws: ConservationLaws, totals: np.ndarray
) -> np.ndarray | None:
    """An equilibrium at which the compartments that are positive in `y` and `free` stay so."""
    balance, y = LogBalance(field, y, free, laws), y.copy()
    at, residual = balance.at, balance.residual(field, y, totals)
    for _ in range(40):
        try:
            move = matrices.solver(balance.jacobian(field, y))(-residual)
        except Singular:
            return None
        longest = np.abs(move).max()
        if longest < 1e-7 or np.abs(residual).max() < 1e-15:
            y[at] *= np.exp(move * (longest < 1e-7))
            return y if field.imbalance(y)[free].max() < 1e-9 else None
        for share in min(1, 3 / longest) * 0.4 ** np.arange(6):
            trial = y.copy()
            trial[at] *= np.exp(share * move)
            outcome = balance.residual(field, trial, totals)
            if np.linalg.norm(outcome) < (1 - 0.01 * share) * np.linalg.norm(residual):
                y, residual = trial, outcome
                break
        else:
            return None
        if y[at].min() < 1e-60 * y.max():
            return None
    return None
