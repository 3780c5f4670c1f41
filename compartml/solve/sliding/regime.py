"""The equations in force from one stop to the next. An exported model carries a copy.

At a stop, a `Regime` finds the surfaces that the state lies on, and has `SideChoice` decide how it
goes on from them. It then gives the solver smooth `equations`, and `distances` that say when those
no longer hold. While a hospital fills, the regime is "H < beds is true", and its one distance is
beds - H. Once it is full, the regime is a slide, and the distances are those of its share from 0
and from 1. __init__.py explains the words gap, side, surface, slide and share.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from compartml.codegen.runtime import System
from compartml.solve.events.schedule import Sides
from compartml.solve.events.switches import resolution
from compartml.solve.single.stepper import MOST_DENSE_STATES
from compartml.solve.sliding.choice_of_sides import SideChoice
from compartml.solve.sliding.corners import Corners
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.motion import ROUNDING, Motion
from compartml.solve.sliding.surfaces import gap_scales, surfaces_at

# `Motion.distances` has this many for each slide.
_DISTANCES_PER_SLIDE = 4


class _Bounds(NamedTuple):
    """With the sides `held`, each gap in `entries` must keep sign*(gap - limit) above zero."""

    held: Sides
    entries: np.ndarray
    signs: np.ndarray
    limits: np.ndarray


class Regime:
    """A side for each comparison on the state, or a slide, and the limits within which it holds.

    `sides` is what events see: a sliding gap is zero. `before` is the regime at the last stop,
    and `slack` what its `slack` gave there.
    """

    def __init__(
        self,
        gaps: Gaps,
        t: float,
        y: np.ndarray,
        before: Self | None = None,
        slack: np.ndarray | float = 0.0,
    ) -> None:
        self.gaps, self._scales = gaps, gap_scales(gaps, t, y)
        surfaces = surfaces_at(gaps, t, y, self._scales, slack)
        self.choice: SideChoice = SideChoice(
            gaps, t, y, surfaces, before.choice if before else None
        )
        self.motion, corners = self.choice.motion, self.choice.motion.corners
        self.slides = corners.slides
        self.is_on_surface, self._is_sliding = corners.is_set, np.zeros_like(corners.is_set)
        sides = corners.sides.copy()
        for slide in self.slides:
            slide.surface.place(sides, 0)
            self._is_sliding[slide.surface.entries] = True
        self.sides = gaps.completed(t, y, sides, self.is_on_surface)
        self.values = gaps.values(t, y, self.motion.held[0])
        self._is_loose = np.zeros_like(self._is_sliding)
        self._set_bounds()

    @property
    def is_resting(self) -> np.ndarray:
        """Which gaps stay on a surface, and need no averaging for it."""
        resting = np.zeros_like(self._is_sliding)
        for lead, side in self.choice.placed.items():
            resting[self.choice.surfaces[lead].entries] = side == 0
        return resting

    def loosen(self, t: float, y: np.ndarray, entries: np.ndarray) -> None:
        """Lets these floors follow the state, with no stop at each whole number."""
        self._is_loose = entries & ~self._is_sliding & ~self.is_resting
        old = self.motion.corners
        # Generated code reads a held side of NaN as "use the value".
        sides = np.where(self._is_loose, np.nan, old.sides)
        corners = Corners(self.gaps, sides, old.is_set | self._is_loose, old.slides)
        self.motion = Motion(corners, t, y, self.motion.shares, self.motion.mixture)
        self._set_bounds()

    def _set_bounds(self) -> None:
        """Works out between which values each gap must stay for its side to be right."""
        gaps, levels = self.gaps, self.gaps.levels(self.values)
        # A gap that starts on a surface may be a little on the wrong side of it. It gets a margin,
        # so that neither this nor rounding counts as a crossing.
        off, side = self.values - levels, self.motion.sides[0] - levels
        on_wrong_side = np.where(off * side > 0, 0.0, np.abs(off))
        self._margins = np.where(self.is_on_surface, 2 * on_wrong_side + ROUNDING * self._scales, 0)
        is_watched = ~self._is_sliding & ~self._is_loose
        self._bounds: list[_Bounds] = []
        watched: list[int] = []
        for held, sides in zip(self.motion.held, self.motion.sides, strict=True):
            low, high = gaps.bounds(sides)
            # It may stay at zero for a while, on whichever side it was put.
            low = np.where(self.is_on_surface & (sides >= levels), levels - self._margins, low)
            high = np.where(self.is_on_surface & (sides <= levels), levels + self._margins, high)
            has_low = np.flatnonzero(is_watched & ~np.isinf(low))
            has_high = np.flatnonzero(is_watched & ~np.isinf(high))
            entries = np.concatenate([has_low, has_high])
            if len(entries):
                signs = np.repeat([1.0, -1.0], [len(has_low), len(has_high)])
                limits = np.append(low[has_low], high[has_high])
                self._bounds.append(_Bounds(held, entries, signs, limits))
                watched += entries.tolist()
            # Only a gap that reads other comparisons differs from one corner to the next.
            is_watched = is_watched & gaps.is_nested
        # For each of the `distances`: its gap, and what rounding can do to it.
        of_slides = _DISTANCES_PER_SLIDE * [slide.surface.lead for slide in self.slides]
        self.gap_of_distance = watched + of_slides
        self.noise = ROUNDING * np.append(self._scales[watched], np.ones(len(of_slides)))

    def distances(self, t: float, y: np.ndarray) -> np.ndarray:
        """The regime holds until one of these is below zero."""
        parts = []
        for held, entries, signs, limits in self._bounds:
            values = self.gaps.values(t, y, held)[entries]
            distances = signs * (values - limits)
            if math.isnan(distances.sum()):
                # A gap that is not a number has a side of its own.
                distances[np.isnan(limits)] = 1.0
                distances[np.isnan(values) != np.isnan(limits)] = -1.0
            parts.append(distances)
        if self.slides:
            parts.append(self.motion.distances(t, y).ravel())
        return parts[0] if len(parts) == 1 else np.concatenate([[], *parts])

    def equations(self, size: int) -> System:
        """For the stepper. Without a slide they are the model's own, with the sides held."""
        system, motion = self.gaps.system, self.motion
        system.held[:] = motion.held[0]
        if not self.slides:
            return system
        jacobian = motion.jacobian if size <= MOST_DENSE_STATES else motion.rough_jacobian
        return replace(system, rhs=motion.rhs, jacobian=jacobian)

    def projected(self, t: float, y: np.ndarray, exactly: bool = False) -> np.ndarray:
        """The state without the solver's drift off the sliding surfaces."""
        if not self.slides:
            return y
        allowed_share = 0.0 if exactly else ROUNDING / 100
        return self.motion.projected(t, y, self._scales * allowed_share)

    def centre_of_swing(
        self, t: float, y: np.ndarray, entry: int, duration: float, small_share: float
    ) -> np.ndarray | None:
        """The state that a shrinking swing about a gap's surface tends to.

        `duration` is how long the last swing took. None if it covered more than `small_share` of
        the gap's terms, or if the state cannot slide there.
        """
        for lead in self.choice.placed:
            surface = self.choice.surfaces[lead]
            if entry not in surface.entries:
                continue
            speed = np.abs(self.motion.speeds(t, y)[:, lead]).max()
            # A parabola that leaves the surface at this speed reaches speed*duration/4.
            is_small = speed * (duration / small_share) / 4 < surface.scale
            if is_small and (motion := self.choice.indirect_motion(surface)):
                # The projection is linear, and a second one removes what the first leaves.
                return motion.projected(t, motion.projected(t, y, self._scales), self._scales)
        return None

    def slack(self, t: float, y: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How far from zero a gap can be at the next stop, and still count as on its surface.

        That is its margin, and what it covers in an instant when the state has the derivative
        `change`.
        """
        speeds = self.gaps.changes(t, y, self.motion.held[0], change, 1.0)
        return 2 * self._margins + 2 * resolution(t) * np.abs(speeds)
