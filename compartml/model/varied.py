"""Turns the numbers of one point, or of many members, into values for a model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np


class VariedEntries(Protocol):
    """A parameter or an initial size that is varied, or some of its entries."""

    @property
    def name(self) -> str: ...

    @property
    def entries(self) -> np.ndarray:
        """NaN in the entries that are left alone, and 1 in the others."""


def given_by(
    axes: Sequence[VariedEntries], numbers: Iterable[float | np.ndarray]
) -> dict[str, np.ndarray]:
    """Values for each axis: a number, or an array that adds a last index for the members."""
    given: dict[str, np.ndarray] = {}
    for axis, number in zip(axes, numbers, strict=True):
        values = np.multiply.outer(axis.entries, number)
        given[axis.name] = np.where(np.isnan(values), given.get(axis.name, np.nan), values)
    return given
