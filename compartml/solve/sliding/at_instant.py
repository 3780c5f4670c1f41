"""A model's rates and outputs at a state that may be sliding along a threshold.

On a threshold such as H = beds, to evaluate `if H < beds` gives the rates of one side only. What
the run follows is an average of both sides (see motion.py), and so is everything read off it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from compartml.codegen.runtime import Rates, System
from compartml.solve.single.integrate import Integration
from compartml.solve.sliding.corners import Corners, Slide, weighted_sum
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.regime import Regime
from compartml.solve.sliding.surfaces import Surface, gap_scales, surfaces_at

# The absolute tolerance of `run_held`, as a share of the relative one times the largest size.
_ATOL_SHARE = 1e-6
# Tighter than a plain run, since the result is used to judge whether a state is at rest.
_HELD_RTOL = 1e-9


class Averager:
    """Finds how `system` slides at (t, y), and averages `target` at any state of that same slide.

    `target` is a model with the same compartments, such as one that only holds an output.
    """

    @np.errstate(all="ignore")
    def __init__(self, system: System, target: System, t: float, y: np.ndarray) -> None:
        self._target = target
        # The target's own surfaces that coincide with each slide of the system, by its number,
        # and those that coincide with a surface on which the system rests.
        self._slides: dict[int, Slide] = {}
        self._resting: list[Surface] = []
        if not (system.gaps and target.gaps):
            return
        regime, self._gaps = Regime(Gaps(system, t, y), t, y), Gaps(target, t, y)
        # Surfaces can be compared only if their gradients are taken along the same directions.
        self._gaps.directions = regime.gaps.directions
        self._motion, choice = regime.motion, regime.choice
        resting = [choice.surfaces[lead] for lead, side in choice.placed.items() if not side]
        for surface in surfaces_at(self._gaps, t, y, gap_scales(self._gaps, t, y)):
            for number, slide in enumerate(regime.slides):
                # A surface that faces the other way has its upper and lower sides swapped.
                facing = surface.alignment(slide.surface)
                if facing:
                    self._slides[number] = Slide(surface, slide.down * facing, slide.up * facing)
            if any(map(surface.alignment, resting)):
                self._resting.append(surface)
        system.held.clear()
        target.held.clear()

    @np.errstate(all="ignore")
    def __call__(self, t: float, y: np.ndarray) -> System:
        """The target, averaged with the shares of (t, y) at whatever state it is given later."""
        if not (self._slides or self._resting):
            return self._target
        target, gaps, slides = self._target, self._gaps, list(self._slides.values())
        shares = self._motion.shares_at(t, y)[list(self._slides)]
        self._motion.corners.gaps.system.held.clear()
        is_set = np.zeros(len(gaps.numbers), dtype=bool)
        for surface in (*self._resting, *(slide.surface for slide in slides)):
            is_set[surface.entries] = True

        def averaged(function: Rates, varies_as: Rates, add: Callable[..., Any]) -> Rates:
            """`varies_as` is a flat array that depends on the same switches as `function`."""

            def average(t: float, y: np.ndarray) -> Any:
                sides = gaps.sides(gaps.values(t, y, []))
                for surface in self._resting:
                    surface.place(sides, 0)
                corners = Corners(gaps, sides, is_set, slides)
                try:
                    mixture = corners.mixture(varies_as, t, y)
                    parts = [corners.evaluate(function, t, y, each) for each in mixture.corners]
                finally:
                    target.held.clear()
                return add(mixture.weights(shares), parts)

            return average

        def flat_outputs(t: float, y: np.ndarray) -> np.ndarray:
            return np.concatenate([[], *target.outputs(t, y).values()], axis=None)

        return replace(
            target,
            rhs=averaged(target.rhs, target.rates, weighted_sum),
            jacobian=averaged(target.jacobian, target.rates, weighted_sum),
            rates=averaged(target.rates, target.rates, weighted_sum),
            rate_jacobian=averaged(target.rate_jacobian, target.rates, weighted_sum),
            outputs=averaged(target.outputs, flat_outputs, _summed_by_name),
        )


def _summed_by_name(weights: np.ndarray, parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: weighted_sum(weights, [part[name] for part in parts]) for name in parts[0]}


def effective(system: System, t: float, y: np.ndarray, target: System | None = None) -> System:
    """`target`, or else `system`, averaged over the sides of any surface on which y slides."""
    return Averager(system, target or system, t, y)(t, y)


def run_held(
    system: System, t: float, y: np.ndarray, duration: float, rtol: float = _HELD_RTOL
) -> np.ndarray:
    """The state after `duration`, with no events and with the rates held as they are at t."""
    gaps, changes = system.gaps, system.gap_changes
    held = replace(
        system,
        rhs=lambda _, y: system.rhs(t, y),
        jacobian=lambda _, y: system.jacobian(t, y),
        rates=lambda _, y: system.rates(t, y),
        gaps=gaps and (lambda _, y: gaps(t, y)),
        gap_changes=changes and (lambda _, y, dy, dt: changes(t, y, dy, 0.0)),
        switches=(),
        events=(),
    )
    atol = _ATOL_SHARE * rtol * (np.abs(y).max() or 1.0)
    try:
        return Integration(lambda _: held, {}).run(0.0, y, np.array([duration]), rtol, atol)[0]
    finally:
        system.held.clear()
