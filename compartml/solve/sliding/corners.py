"""Evaluates a model on each side of the surfaces that it slides on. An exported model has a copy.

With two full wards there are four corners: both admit, neither does, or one of the two. The rates
of a slide are a weighted sum of the rates at its corners, and mixture.py gives the weights.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.codegen.runtime import Rates
from compartml.numerics.factored import Factored
from compartml.solve.events.switches import SolverError
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.mixture import Corner, Mixture, TooEntangled
from compartml.solve.sliding.surfaces import Surface


@dataclass(frozen=True)
class Slide:
    """A surface, and the two of its sides (-1, 0 or 1) between which the model alternates."""

    surface: Surface
    down: int = -1
    up: int = 1
    # Whether the switch acts on the gap only through another compartment (see motion.py).
    is_indirect: bool = False


class Corners:
    """The sides of all gaps, for each choice of a side on every sliding surface.

    `sides` has those of the other gaps, and `is_set` marks the ones that lie on a surface.
    """

    def __init__(
        self, gaps: Gaps, sides: np.ndarray, is_set: np.ndarray, slides: list[Slide]
    ) -> None:
        self.gaps, self.sides, self.is_set, self.slides = gaps, sides, is_set, slides

    def at(self, t: float, y: np.ndarray, corner: Corner) -> np.ndarray:
        """The side of every gap. `corner` holds the slides that are on their upper side."""
        sides = self.sides.copy()
        for number, slide in enumerate(self.slides):
            slide.surface.place(sides, slide.up if number in corner else slide.down)
        return self.gaps.completed(t, y, sides, self.is_set)

    def evaluate(self, function: Rates, t: float, y: np.ndarray, corner: Corner) -> Any:
        self.gaps.system.held[:] = self.gaps.split(self.at(t, y, corner))
        return function(t, y)

    def mixture(self, function: Rates, t: float, y: np.ndarray) -> Mixture:
        """The corners that are needed to average `function` near this state."""

        def flat(corner: Corner) -> np.ndarray:
            return np.asarray(self.evaluate(function, t, y, corner), dtype=float).ravel()

        try:
            return Mixture(flat, len(self.slides))
        except TooEntangled:
            raise SolverError(
                f"at t = {t:.6g} the state is held at {len(self.slides)} thresholds whose "
                "conditions all act on each other, which is too many to average over",
                "replace the condition by a steep ramp, such as min(1, max(0, beds - H))",
                condition=int(self.gaps.numbers[self.slides[0].surface.lead]),
            ) from None


def weighted_sum(weights: np.ndarray, parts: list[Any]) -> Any:
    """Of arrays, or of the factored Jacobians of a stratified model."""
    if not isinstance(parts[0], Factored):
        # What is the same in all parts must come out exactly as it is.
        first = np.asarray(parts[0], dtype=float)
        total = sum(w * np.asarray(p) for w, p in zip(weights, parts, strict=True) if w)
        return np.where(np.all([part == first for part in parts], axis=0), first, total)
    scaled = [part.scaled(w) for w, part in zip(weights, parts, strict=True) if w]
    return functools.reduce(Factored.plus, scaled)
