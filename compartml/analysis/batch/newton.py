"""Newton's method for equilibria, from many guesses at once.

It is the method of analysis/dynamics/log_newton.py: each equation is log(inflow/outflow) = 0 in the
unknowns log(y), so that the search is not drawn to the disease-free state. Each column of an array
is one search, with the coefficients of its own point. All searches have the same compartments
empty.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.batch.equations import StateFunction, solved
from compartml.analysis.dynamics import log_newton
from compartml.analysis.dynamics.conservation import ConservationLaws

# A search ends at a root when every logarithm would move by less than _SMALL_MOVE. The residual
# must then be below _AT_REST.
_SMALL_MOVE, _AT_REST = 1e-7, 1e-6
# One that is stuck with a residual below this may be beside two roots that are about to merge.
_NEARLY_A_ROOT = 1e-4
# But not if a compartment is below this share of the largest guess: it is then only dying out.
_NEARLY_EMPTY = 1e-10
# A compartment below this share of the largest is on its way to zero.
_VANISHING = 1e-30


class BatchNewton:
    """`rates` are those of the flows. `typical` is a state with the right compartments empty."""

    def __init__(
        self,
        rates: StateFunction,
        stoichiometry: np.ndarray,
        laws: ConservationLaws,
        typical: np.ndarray,
    ) -> None:
        at = self._at = np.flatnonzero(typical)
        self._rates, self._counts = rates, stoichiometry[at]
        self._binding = laws.independent_on(at)
        weights = laws.weights[self._binding][:, at]
        # The equations that the conserved totals replace.
        self._pivots = ConservationLaws(weights).pivots(typical[at])
        self._weights = weights.toarray()

    def roots(
        self, guesses: np.ndarray, coefficients: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The root from each guess, or NaN; and which searches were stuck close to a root."""
        at, found = self._at, np.full_like(guesses, np.nan)
        is_close = np.zeros(guesses.shape[1], dtype=bool)
        by_size = self._rates.derivatives(guesses, coefficients)[..., at]
        responses = np.abs(np.einsum("if,pfi->ip", self._counts, by_size))
        cushion = log_newton.CUSHION * responses + log_newton.LEAST_CUSHION
        y, running = guesses.copy(), np.arange(guesses.shape[1])
        fixed = [coefficients, cushion, totals[self._binding]]
        for _ in range(log_newton.MOST_STEPS):
            residual = self._residual(y, *fixed)
            move = -solved(self._jacobian(y, *fixed[:2]), residual.T[..., None])[..., 0].T
            error = np.linalg.norm(residual, axis=0)
            is_root = (np.abs(move).max(axis=0) < _SMALL_MOVE) & (error < _AT_REST)
            y[np.ix_(at, is_root)] *= np.exp(move[:, is_root])
            found[:, running[is_root]] = y[:, is_root]
            is_occupied = y[at].min(axis=0) > _NEARLY_EMPTY * guesses.max(axis=0)[running]
            is_close[running] = ~is_root & (error < _NEARLY_A_ROOT) & is_occupied
            goes_on = self._advance(y, move, np.where(is_root, np.nan, error), fixed)
            goes_on &= y[at].min(axis=0) > _VANISHING * y.max(axis=0)
            y, running, fixed = y[:, goes_on], running[goes_on], [x[:, goes_on] for x in fixed]
            if not len(running):
                break
        return found, is_close

    def _advance(
        self, y: np.ndarray, move: np.ndarray, error: np.ndarray, fixed: list[np.ndarray]
    ) -> np.ndarray:
        """Moves `y` by the largest share of `move` that helps. Says which searches have moved."""
        longest = np.abs(move).max(axis=0)
        has_moved = np.zeros(len(error), dtype=bool)
        trying = np.flatnonzero(np.isfinite(longest + error))
        for share in log_newton.SHARES:
            shares = share * np.minimum(1, log_newton.LONGEST_MOVE / longest[trying])
            trial = y[:, trying]
            trial[self._at] *= np.exp(shares * move[:, trying])
            outcome = np.linalg.norm(self._residual(trial, *(x[:, trying] for x in fixed)), axis=0)
            helps = outcome < (1 - log_newton.LEAST_GAIN * shares) * error[trying]
            y[:, trying[helps]], has_moved[trying[helps]] = trial[:, helps], True
            trying = trying[~helps]
            if not len(trying):
                break
        return has_moved

    def _inflow_and_outflow(
        self, rates: np.ndarray, y: np.ndarray, cushion: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A flow with a negative rate runs backwards, and counts on the other side."""
        gains, losses = np.maximum(self._counts, 0), np.maximum(-self._counts, 0)
        forwards, backwards = np.maximum(rates, 0), np.maximum(-rates, 0)
        extra = cushion * y[self._at]
        return (
            gains @ forwards + losses @ backwards + extra,
            losses @ forwards + gains @ backwards + extra,
        )

    def _residual(
        self, y: np.ndarray, coefficients: np.ndarray, cushion: np.ndarray, totals: np.ndarray
    ) -> np.ndarray:
        inflow, outflow = self._inflow_and_outflow(self._rates.values(y, coefficients), y, cushion)
        residual, sizes = np.log(inflow / outflow), y[self._at]
        residual[self._pivots] = (self._weights @ sizes - totals) / (np.abs(self._weights) @ sizes)
        return residual

    def _jacobian(self, y: np.ndarray, coefficients: np.ndarray, cushion: np.ndarray) -> np.ndarray:
        """The derivatives of the residual by the logarithms, shaped (searches, rows, columns)."""
        rates, sizes = self._rates.values(y, coefficients), y[self._at]
        inflow, outflow = self._inflow_and_outflow(rates, y, cushion)
        # For each search, compartment and flow: whether the flow counts as inflow there.
        is_inflow = (self._counts > 0) == (rates.T[:, None, :] >= 0)
        by_rate = self._counts / np.where(is_inflow, inflow.T[..., None], outflow.T[..., None])
        matrices = by_rate @ self._rates.derivatives(y, coefficients)[..., self._at]
        diagonal = np.arange(len(sizes))
        matrices[:, diagonal, diagonal] += (cushion * (1 / inflow - 1 / outflow)).T
        matrices[:, self._pivots] = self._weights / (np.abs(self._weights) @ sizes).T[..., None]
        return matrices * sizes.T[:, None, :]
