"""R0 or an outcome at each point of a grid of one or two parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis import Results
from compartml.errors import InputError
from compartml.explore.axes import Axis
from compartml.explore.outcomes import Outcomes, outcomes_at
from compartml.explore.progress import Progress
from compartml.model.spec import Spec

# At some milliseconds a point, more would take hours.
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class SweepGrid:
    # The values that each parameter takes.
    grids: list[np.ndarray]
    # For each outcome an array with an axis for each parameter; NaN where it does not exist.
    outcomes: dict[str, np.ndarray]
    # The same values in a row, with what there is to say about them.
    found: Outcomes


def sweep(
    spec: Spec,
    base: Results,
    axes: Sequence[Axis],
    outcomes: Sequence[str],
    points: int,
    times: np.ndarray,
    progress: Progress,
) -> SweepGrid:
    shape = tuple(points if axis.is_range else len(axis.values) for axis in axes)
    if points < 2 or math.prod(shape) > _MOST_POINTS:
        raise InputError(
            "the number of points is out of range",
            f"use at least 2, and at most {_MOST_POINTS:,} in all",
        )
    grids = [axis.grid(points) for axis in axes]
    table = np.reshape(np.meshgrid(*grids, indexing="ij"), (len(axes), -1))
    found = outcomes_at(spec, base, axes, table, outcomes, times, progress)
    shaped = {text: values.reshape(shape) for text, values in found.values.items()}
    return SweepGrid(grids, shaped, found)
