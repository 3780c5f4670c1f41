"""R0 or an outcome at each point of a grid of one or two parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.errors import InputError
from compartml.explore.outcomes import Exploration, Outcomes
from compartml.explore.progress import Progress
from compartml.explore.workers import Workers

# A finer grid shows no more in a picture, and its table is tens of megabytes long.
_MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class SweepGrid:
    # The values that each parameter takes.
    grids: list[np.ndarray]
    # For each outcome an array with an axis for each parameter; NaN where it does not exist.
    outcomes: dict[str, np.ndarray]
    # The same values in a row, with what there is to say about them.
    found: Outcomes


def sweep(
    exploration: Exploration,
    outcomes: Sequence[str],
    points: int,
    workers: Workers,
    progress: Progress,
) -> SweepGrid:
    axes = exploration.axes
    shape = tuple(points if axis.is_range else len(axis.values) for axis in axes)
    if points < 2 or math.prod(shape) > _MOST_POINTS:
        raise InputError(
            "the number of points is out of range",
            f"use at least 2, and at most {_MOST_POINTS:,} in all",
        )
    grids = [axis.grid(points) for axis in axes]
    table = np.reshape(np.meshgrid(*grids, indexing="ij"), (len(axes), -1))
    found = exploration.outcomes_at(list(table), outcomes, workers, progress)
    shaped = {text: values.reshape(shape) for text, values in found.values.items()}
    return SweepGrid(grids, shaped, found)
