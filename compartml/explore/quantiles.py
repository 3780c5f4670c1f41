"""Means and quantiles over more members than fit in memory.

While all members fit, the quantiles are exact. After that, the members held are sorted, every other
one is dropped, and those that are left count double (Manku, Rajagopalan and Lindsay 1998). For
example, the values 1, 2, 3, 4, 5, 6 become 1, 3, 5, each with a weight of 2. Halving n members
moves a quantile's rank by at most a share 1/n. The mean is always exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# However little room there is, this many members are held, so that ranks stay within about 1%.
FEWEST_KEPT = 1000
# Quantiles are taken for this many cells at a time, to keep the sorted copies small.
_CELLS_AT_ONCE = 256


class Quantiles:
    """A summary of arrays of one shape, in at most `most_values` numbers. An entry is a cell."""

    def __init__(self, shape: tuple[int, ...], most_values: float) -> None:
        self._shape, cells = shape, int(np.prod(shape))
        self._most = max(most_values / cells, FEWEST_KEPT)
        # Arrays (cells, members); a member at level k stands for 2^k.
        self._levels: list[list[np.ndarray]] = [[np.empty((cells, 0))]]
        self._halvings, self._count, self._total = 0, 0, np.zeros(shape)

    @classmethod
    def exact(cls, members: np.ndarray) -> Quantiles:
        summary = cls(members.shape[1:], np.inf)
        summary.add(members)
        return summary

    @property
    def is_exact(self) -> bool:
        return not self._halvings

    @property
    def mean(self) -> np.ndarray:
        return self._total / (self._count or np.nan)

    def add(self, members: np.ndarray) -> None:
        self._count += len(members)
        self._total += members.sum(axis=0)
        self._levels[0].append(members.reshape(len(members), self._total.size).T.copy())
        while sum(self._sizes()) > self._most:
            self._halve(int(np.argmax(self._sizes())))

    def _sizes(self) -> list[int]:
        return [sum(part.shape[1] for part in level) for level in self._levels]

    def _halve(self, level: int) -> None:
        values = np.concatenate(self._levels[level], axis=1)
        odd = values.shape[1] % 2
        self._levels[level], values = [values[:, :odd].copy()], values[:, odd:]
        values.sort(axis=1)
        if level + 1 == len(self._levels):
            self._levels.append([])
        self._halvings += 1
        # The lower and the upper value of each pair are kept in turn, so that the errors cancel.
        first = len(self._levels[level + 1]) % 2
        self._levels[level + 1].append(values[:, first::2].copy())

    def at(self, shares: Sequence[float]) -> np.ndarray:
        """An array with a first axis for the shares. NaN where a member's value is NaN."""
        parts = [part for level in self._levels for part in level]
        weights = np.repeat(2.0 ** np.arange(len(self._levels)), self._sizes())
        result = np.full((len(shares), self._total.size), np.nan)
        for first in range(0, self._total.size if self._count else 0, _CELLS_AT_ONCE):
            cells = slice(first, first + _CELLS_AT_ONCE)
            values = np.concatenate([part[cells] for part in parts], axis=1)
            result[:, cells] = (
                np.quantile(values, shares, axis=1)
                if self.is_exact
                else np.quantile(values, shares, axis=1, weights=weights, method="inverted_cdf")
            )
        return np.where(np.isnan(self._total), np.nan, result.reshape(-1, *self._shape))
