"""Finds, in floats, amounts y of the columns of a matrix A for which no entry of A y is positive.

The solutions form a cone: any sum or positive multiple of them is another. An entry that is zero in
every solution must cancel exactly, and the checker will have to show that it does. So a good
solution uses few columns, and leaves every entry negative that can be with those columns.

Since solutions can be scaled up, "positive" is asked for as "at least 1". It fails if the amounts
would have to differ by a factor of more than about a million.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from compartml.proof.programmes import minimum

# Rounding errors times the largest amount must stay far below the smallest that counts as positive.
_LARGEST_AMOUNT = 1e6
_LEAST_POSITIVE = 1e-3
# An amount this small beside the largest is the rounding error of a zero.
_NEGLIGIBLE = 1e-12


class ConePoint(NamedTuple):
    # By column, for those that are not zero.
    amounts: dict[int, float]
    negative_rows: list[int]


class WeightCone:
    """The amounts of the columns marked in `has_any_sign` may be negative. The others may not."""

    def __init__(self, matrix: sparse.csc_array, has_any_sign: np.ndarray) -> None:
        self._units = 1 / abs(matrix).max(axis=0).toarray().ravel()
        scaled = matrix @ sparse.diags_array(self._units)
        largest = abs(scaled).max(axis=1).toarray().ravel()
        scaled = sparse.diags_array(1 / np.maximum(largest, _NEGLIGIBLE)) @ scaled
        # An amount of any sign is the difference of two that are not negative.
        self._owners = np.concatenate([np.arange(matrix.shape[1]), np.flatnonzero(has_any_sign)])
        self._matrix = sparse.hstack([scaled, -scaled[:, has_any_sign]], format="csc")
        self._has_any_sign = has_any_sign[self._owners]

    def possible(self, wanted: np.ndarray) -> np.ndarray:
        """Which of the wanted columns have a positive amount in some solution."""
        marks = sparse.eye_array(len(self._owners), format="csr")[np.flatnonzero(wanted)]
        reached = _most_positive(self._matrix, marks)
        found = np.zeros_like(wanted)
        if reached is not None:
            found[wanted] = reached > _LEAST_POSITIVE
        return found

    def short_solution(self, required: np.ndarray) -> ConePoint | None:
        """A solution with few columns, among which are the required ones."""
        least = np.zeros(len(self._owners))
        least[np.flatnonzero(required)] = 1
        sparsest = _smallest(self._matrix, np.zeros(self._matrix.shape[0]), least)
        if sparsest is None:
            return None
        is_used = sparsest > _NEGLIGIBLE * sparsest.max()
        used = np.flatnonzero(np.isin(self._owners, self._owners[is_used]))
        matrix, is_signed = self._matrix[:, used], ~self._has_any_sign[used]

        marks = sparse.vstack([sparse.eye_array(len(used), format="csr")[is_signed], -matrix])
        reached = _most_positive(matrix, marks)
        if reached is None:
            return None
        margins = np.where(reached > _LEAST_POSITIVE, reached / 2, 0)
        least = np.zeros(len(used))
        least[is_signed], slacks = np.split(margins, [is_signed.sum()])
        amounts = _smallest(matrix, -slacks, least)
        if amounts is None:
            return None
        signs = np.where(used < len(self._units), 1, -1)
        net = np.bincount(self._owners[used], signs * amounts, len(self._units))
        kept = np.flatnonzero(abs(net) > _NEGLIGIBLE * abs(net).max()).tolist()
        if not kept:
            return None
        return ConePoint(
            {at: net[at] * self._units[at] for at in kept}, np.flatnonzero(slacks).tolist()
        )


def _smallest(matrix: sparse.sparray, limits: np.ndarray, least: np.ndarray) -> np.ndarray | None:
    """The amounts y >= least with the smallest sum, for which matrix*y <= limits."""
    ranges = np.column_stack([least, np.full(len(least), np.inf)])
    return minimum(np.ones(len(least)), matrix, limits, ranges)


def _most_positive(matrix: sparse.sparray, marks: sparse.sparray) -> np.ndarray | None:
    """The entries of marks*y, cut off at 1, for a solution y that makes the most positive."""
    count, width = marks.shape
    stacked = sparse.block_array([[matrix, None], [-marks, sparse.eye_array(count)]], format="csc")
    objective = np.concatenate([np.zeros(width), -np.ones(count)])
    ranges = np.array([(0, _LARGEST_AMOUNT)] * width + [(0, 1)] * count)
    found = minimum(objective, stacked, np.zeros(stacked.shape[0]), ranges)
    return None if found is None else found[width:]
