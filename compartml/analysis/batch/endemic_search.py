"""Looks for every endemic equilibrium of many points.

Newton's method keeps an empty compartment empty. So each *support*, a set of compartments that can
be occupied at rest while the others stay empty, is searched by itself. Two strains have three
supports. A symbiont that mothers always pass on has two: with and without uninfected hosts.

Within a support, the searches start from the roots of the endemic polynomial, if there is one, and
from a ladder of prevalences. They go on from between each state that was found and the disease-free
one, and last from the states of the nearest point that has more. That step carries a pair of states
right up to the fold at which they merge.

The polynomial has every state with all compartments occupied. Without it, as in
analysis/equilibria/endemic.py, a search cannot show that it has found them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartml.analysis.batch.newton import BatchNewton
from compartml.analysis.batch.tape import NotRecordable
from compartml.analysis.equilibria.endemic import LEAST_PREVALENCE, SHARES_OF_THE_WAY
from compartml.analysis.equilibria.guesses import OccupiedAtRest, endemic_guesses
from compartml.analysis.r0.study import Study

# A model with more supports, or a point with more states in one, is analysed in the ordinary way.
_MOST_SUPPORTS, _MOST_STATES = 32, 5
# Two roots whose sizes all differ by less than this share are one.
_SAME_ROOT = 1e-6
# Where the polynomial gives the states, one in this many of the other guesses checks it.
_SPARSE_LADDER = 3
# How often states are handed on from point to point.
_MOST_HANDOVERS = 30


def guesses_by_support(anchor: Study) -> list[np.ndarray]:
    """For each support, the anchor's guesses, shaped (guesses, states)."""
    free_state, instant = anchor.free_state, anchor.instant
    occupied, free = OccupiedAtRest(instant.full, free_state.state), ~instant.counters
    found: dict[bytes, np.ndarray] = {}
    for group in map(np.array, endemic_guesses(free_state, anchor.system, is_thorough=True)):
        filled = [occupied.filled_from((group[0] > 0) & instant.infected)]
        for present in filled:
            for state in np.flatnonzero(~present & ~instant.infected & free & ~instant.empty):
                larger = occupied.filled_from(present | (np.arange(len(free)) == state))
                if not any((larger == known).all() for known in filled):
                    filled.append(larger)
            if len(filled) > _MOST_SUPPORTS:
                raise NotRecordable
            support = occupied.without_drained(present) & free
            if support[instant.infected].any():
                guesses = np.where(group > 0, group, occupied.typical) * support
                found.setdefault(support.tobytes(), guesses)
    return list(found.values())


@dataclass(frozen=True)
class SearchedPoints:
    """What the search needs to know of its points. Each array has a column for each."""

    coefficients: np.ndarray
    totals: np.ndarray
    disease_free: np.ndarray
    # The size of each state's population, as a multiple of its size at the anchor.
    scales: np.ndarray
    # The varied values, each scaled to the range 0 to 1.
    places: np.ndarray
    # From the endemic polynomial, shaped (roots, states, points).
    from_polynomial: np.ndarray
    # Whether it has numbers at every point, and there is no other support than its own.
    polynomial_suffices: bool


class SupportSearch:
    """`states` is shaped (slots, states, points), with NaN in the unused slots."""

    def __init__(
        self, newton: BatchNewton, guesses: np.ndarray, points: SearchedPoints, infected: np.ndarray
    ) -> None:
        self._newton, self._points, self._infected = newton, points, infected
        size, count = points.disease_free.shape
        self.states = np.full((_MOST_STATES, size, count), np.nan)
        self._found = np.zeros(count, dtype=int)
        self.is_in_doubt = np.zeros(count, dtype=bool)
        support = guesses[0, :, None] > 0
        fits = ((points.from_polynomial > 0) == support).all(axis=1, keepdims=True)
        self._search_from(np.where(fits, points.from_polynomial, np.nan))
        if points.polynomial_suffices:
            self._search_from(guesses[::_SPARSE_LADDER, :, None] * points.scales)
            return
        self._search_from(guesses[..., None] * points.scales)
        healthy = points.disease_free * support
        shares = np.reshape(SHARES_OF_THE_WAY, (-1, 1, 1))
        for state in self.states[: self._found.max()].copy():
            self._search_from(healthy + shares * (state - healthy))
        self._hand_over()

    def _hand_over(self) -> None:
        places, tried = self._points.places, np.full(len(self._found), -1)
        distances = sum((row[:, None] - row) ** 2 for row in places)
        for _ in range(_MOST_HANDOVERS):
            has_more = self._found > self._found[:, None]
            nearest = np.where(has_more, distances, np.inf).argmin(axis=1)
            is_new = has_more.any(axis=1) & (nearest != tried)
            if not is_new.any():
                return
            tried = nearest
            self._search_from(np.where(is_new, self.states[..., nearest], np.nan))
        self.is_in_doubt |= is_new

    def _search_from(self, guesses: np.ndarray) -> None:
        """They are shaped (guesses, states, points), and NaN where there is none."""
        layer, point = np.nonzero(~np.isnan(guesses[:, 0]))
        if not len(point):
            return
        points = self._points
        roots, is_close = self._newton.roots(
            guesses[layer, :, point].T, points.coefficients[:, point], points.totals[:, point]
        )
        self.is_in_doubt[point[is_close]] = True
        is_endemic = roots[self._infected].max(axis=0) > LEAST_PREVALENCE * roots.max(axis=0)
        for each in np.unique(layer[is_endemic]):
            chosen = is_endemic & (layer == each)
            self._add(roots[:, chosen], point[chosen])

    def _add(self, roots: np.ndarray, point: np.ndarray) -> None:
        is_known = (np.abs(self.states[..., point] - roots) <= _SAME_ROOT * roots).all(axis=1)
        is_new = ~is_known.any(axis=0)
        has_room = self._found[point] < _MOST_STATES
        self.is_in_doubt[point[is_new & ~has_room]] = True
        roots, point = roots[:, is_new & has_room], point[is_new & has_room]
        self.states[self._found[point], :, point] = roots.T
        self._found[point] += 1
