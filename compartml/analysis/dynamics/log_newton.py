"""Finds an equilibrium near a guess, whether it is stable or not.

Plain Newton's method on y' = 0 is drawn to the disease-free state, where I' = 0 because I = 0. So
each equation is written as log(inflow/outflow) = 0, in the unknowns log(y). For SIS that is
log(beta*S*I/(gamma*I)) = 0, which has no root at I = 0. A conserved total makes one equation
redundant, and takes its place.

Compartments that are zero in the guess stay zero. From a poor guess it finds nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.vector_field import TRACE, VectorField
from compartml.numerics import matrices
from compartml.numerics.matrices import Singular, scaled

# The *cushion* c*y is added to both the inflow and the outflow of a compartment of size y. That
# moves no root, and keeps log(inflow/outflow) finite. c is CUSHION times |dy'/dy|, plus
# LEAST_CUSHION.
CUSHION, LEAST_CUSHION = 0.05, 1e-12
MOST_STEPS = 40
# The search ends when every logarithm would move by less than _SMALL_MOVE, or every residual is
# below _SMALL_RESIDUAL.
_SMALL_MOVE, _SMALL_RESIDUAL = 1e-7, 1e-15
# At an equilibrium, the net change is below this share of inflow plus outflow.
_AT_REST = 1e-9
# No logarithm moves further than LONGEST_MOVE in a step. The SHARES of the step (1, 0.4, 0.16,
# ...) are tried in turn, until the residual is below (1 - LEAST_GAIN*share) times what it was.
LONGEST_MOVE, SHARES, LEAST_GAIN = 3, 0.4 ** np.arange(6), 0.01


class LogBalance:
    """The equations, for the states in `free` that are positive in `y`."""

    def __init__(
        self, field: VectorField, y: np.ndarray, free: np.ndarray, laws: ConservationLaws
    ) -> None:
        at = self.at = np.flatnonzero(free & (y > 0))
        self._binding = laws.independent_on(at)
        self._weights = laws.weights[self._binding]
        # The pivots are the equations that the totals replace. `_kept` is 0 at those, else 1.
        self._pivots = ConservationLaws(self._weights[:, at]).pivots(y[at])
        self._kept = np.where(np.isin(np.arange(len(at)), self._pivots), 0.0, 1.0)
        # Puts the row of each total in the place of its pivot.
        self._placing = sparse.eye_array(len(at), format="csc")[:, self._pivots]
        counts = field.stoichiometry
        self._gains = (abs(counts) + counts)[at] / 2
        self._losses = (abs(counts) - counts)[at] / 2
        if isinstance(counts, np.ndarray):
            self._weights, self._placing = self._weights.toarray(), self._placing.toarray()
        self._cushion = CUSHION * field.response_rates(y)[at] + LEAST_CUSHION

    def _inflow_and_outflow(
        self, rates: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A flow with a negative rate runs backwards, and counts on the other side."""
        forwards, backwards = np.maximum(rates, 0), np.maximum(-rates, 0)
        cushion = self._cushion * y[self.at]
        inflow = self._gains @ forwards + self._losses @ backwards + cushion
        outflow = self._losses @ forwards + self._gains @ backwards + cushion
        return inflow, outflow

    def residual(self, field: VectorField, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        inflow, outflow = self._inflow_and_outflow(field.rates(y), y)
        residual = np.log(inflow / outflow)
        excess = self._weights @ y - totals[self._binding]
        residual[self._pivots] = excess / (abs(self._weights) @ y)
        return residual

    def jacobian(self, field: VectorField, y: np.ndarray) -> matrices.Matrix:
        """The derivatives of the residual by the logarithms."""
        at, kept, rates = self.at, self._kept, field.rates(y)
        inflow, outflow = self._inflow_and_outflow(rates, y)
        gains, losses, forwards, backwards = self._gains, self._losses, rates >= 0, rates < 0
        inflow_by_rate = scaled(gains, columns=forwards) - scaled(losses, columns=backwards)
        outflow_by_rate = scaled(losses, columns=forwards) - scaled(gains, columns=backwards)
        by_rate = scaled(inflow_by_rate, kept / inflow) - scaled(outflow_by_rate, kept / outflow)
        by_size = matrices.times(by_rate, field.derivatives(y))
        by_size = matrices.block(by_size, np.arange(len(at)), at)
        by_size = matrices.shifted(by_size, kept * self._cushion * (1 / inflow - 1 / outflow))
        of_totals = self._placing @ scaled(self._weights[:, at], 1 / (abs(self._weights) @ y))
        return scaled(matrices.plus(by_size, of_totals), 1.0, y[at])


def positive_root(
    field: VectorField, y: np.ndarray, free: np.ndarray, laws: ConservationLaws, totals: np.ndarray
) -> np.ndarray | None:
    """An equilibrium near `y` at which the conserved sums equal `totals`, or None."""
    balance, y = LogBalance(field, y, free, laws), y.copy()
    at, residual = balance.at, balance.residual(field, y, totals)
    for _ in range(MOST_STEPS):
        try:
            move = matrices.solver(balance.jacobian(field, y))(-residual)
        except Singular:
            return None
        longest = np.abs(move).max()
        if longest < _SMALL_MOVE:
            y[at] *= np.exp(move)
        if longest < _SMALL_MOVE or np.abs(residual).max() < _SMALL_RESIDUAL:
            return y if field.imbalance(y)[free].max() < _AT_REST else None
        for share in min(1, LONGEST_MOVE / longest) * SHARES:
            trial = y.copy()
            trial[at] *= np.exp(share * move)
            outcome = balance.residual(field, trial, totals)
            if np.linalg.norm(outcome) < (1 - LEAST_GAIN * share) * np.linalg.norm(residual):
                y, residual = trial, outcome
                break
        else:
            return None
        # A compartment is on its way to zero, so no positive root is near.
        if y[at].min() < TRACE * y.max():
            return None
    return None
