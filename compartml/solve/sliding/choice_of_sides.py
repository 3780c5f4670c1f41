"""Decides how a state on switching surfaces goes on. An exported model carries a copy.

For each surface, the speed across it is worked out with the rates of its lower side, of the
surface itself, and of its upper side.

- If the rates on the surface itself, as the spec writes them, do not move the state off, it
  rests there, or slides indirectly if both sides would accelerate it back.
- If both sides push towards the surface, the state slides along it.
- Otherwise it leaves to the side to which the rates on the surface move it. So a start on a
  repelling surface has one answer. If that side pushes it back, as with `if S == 0`, it slides
  between the surface and that side.

One surface's choice alters the speeds at the others, so this is repeated until all agree. If they
never do, the run is refused. __init__.py explains the words surface, side, speed and slide.
"""

from __future__ import annotations

from collections import Counter
from typing import Self

import numpy as np

from compartml.solve.events.switches import SolverError
from compartml.solve.sliding.corners import Corners, Slide
from compartml.solve.sliding.gaps import Gaps, random_directions
from compartml.solve.sliding.motion import Motion
from compartml.solve.sliding.surfaces import Surface

# A speed below this share of the terms that make it up is zero.
_STILL = 1e-11
# If a surface is still in doubt after this many looks, all the doubtful ones are tried as slides.
_LOOKS_AT_A_SURFACE = 2
# The search for the share of a new slide starts here.
_EVEN_SHARE = 0.5


class SideChoice:
    """The choice at one stop. `before` is that at the previous stop, if there was one.

    Each surface is known by its leading gap. It ends either in `placed`, with its side (-1, 0 or
    1), or in `slides`, with its share. `motion` has the equations that result.
    """

    def __init__(
        self, gaps: Gaps, t: float, y: np.ndarray, surfaces: list[Surface], before: Self | None
    ) -> None:
        self._gaps, self._t, self._y = gaps, t, y
        self.surfaces = {surface.lead: surface for surface in surfaces}
        self._sides = gaps.sides(gaps.values(t, y, []))
        self._is_set = np.zeros(len(self._sides), dtype=bool)
        self.placed: dict[int, int] = {}
        self.slides: dict[int, tuple[Slide, float]] = {}
        for surface in surfaces:
            self._resume(surface, before)
        self._make_consistent()

    def _make_consistent(self) -> None:
        """Revises the choice until the state moves as every placed side says that it does."""
        # A gap that is zero because all its terms are cannot swing about zero.
        may_slide_indirectly = {lead for lead, surface in self.surfaces.items() if surface.scale}
        looks: Counter[int] = Counter()
        # Enough rounds for each surface to be looked at, tried as a slide and dropped again.
        for _ in range(10 + 4 * len(self.surfaces)):
            self.placed = {k: side for k, side in self.placed.items() if k not in self.slides}
            self.motion = self._motion()
            if self._drop_slides():
                continue
            if not self.placed:
                return
            headings = self._headings(self.motion)
            doubtful = [k for k, side in self.placed.items() if headings[k] not in (0, side)]
            if not doubtful:
                still = [k for k in self.placed if not headings[k] and k in may_slide_indirectly]
                may_slide_indirectly = set()  # They are tried only once.
                if not self._add_indirect_slides(still):
                    return
                continue
            looks.update(doubtful)
            if max(looks[lead] for lead in doubtful) > _LOOKS_AT_A_SURFACE:
                for lead in looks:
                    self.slides[lead] = Slide(self.surfaces[lead]), _EVEN_SHARE
            else:
                for lead in doubtful:
                    self._look_again(self.surfaces[lead])
        most_doubted = max(self.surfaces, key=lambda lead: looks[lead])
        raise SolverError(
            f"at t = {self._t:.6g} the state is on several thresholds at once, and no choice of "
            "their sides agrees with the rates",
            "use two `when` events with different thresholds, or a steep ramp in place of the `if`",
            condition=int(self._gaps.numbers[most_doubted]),
        )

    def _resume(self, surface: Surface, before: Self | None) -> None:
        """Starts from what held at the previous stop, or else from the surface itself."""
        lead = surface.lead
        self._is_set[surface.entries] = True
        known = before.surfaces.get(lead) if before else None
        self.placed[lead] = 0
        if not before or not known or known.level != surface.level:
            return
        if lead in before.placed:
            self.placed[lead] = before.placed[lead]
        else:
            slide, share = before.slides[lead]
            if not slide.is_indirect:
                self.slides[lead] = Slide(surface, slide.down, slide.up), share

    def _corners(self, slides: list[Slide]) -> Corners:
        sides = self._sides.copy()
        for lead, side in self.placed.items():
            self.surfaces[lead].place(sides, side)
        return Corners(self._gaps, sides, self._is_set, slides)

    def _motion(self) -> Motion:
        corners = self._corners([slide for slide, _ in self.slides.values()])
        shares = np.array([share for _, share in self.slides.values()])
        return Motion(corners, self._t, self._y, shares)

    def _drop_slides(self) -> bool:
        """Finds the shares, and ends each slide that no share can keep up. True if any ended."""
        if not self.slides:
            return False
        speeds, repels = self.motion.relax(self._t, self._y)
        count = len(self.slides)
        for at, (lead, (slide, _)) in enumerate(list(self.slides.items())):
            self.slides[lead] = slide, self.motion.shares[at]
            if repels[at]:
                self.placed[lead] = 0
            elif abs(speeds[at]) > _STILL:
                self.placed[lead] = slide.up if speeds[at] > 0 else slide.down
            else:
                continue
            del self.slides[lead]
        return len(self.slides) < count

    def _headings(self, motion: Motion) -> np.ndarray:
        """The sign of the speed of every gap."""
        speeds = motion.speeds(self._t, self._y)
        speed = motion.mixture.weights(motion.shares) @ speeds
        return np.where(np.abs(speed) > self._noise(motion, speeds), np.sign(speed), 0.0)

    def _noise(self, motion: Motion, speeds: np.ndarray) -> np.ndarray:
        """For each gap, the speed that is too small to tell from zero."""
        t, y, system = self._t, self._y, self._gaps.system
        # A speed is a sum of flows in and out, and its rounding error follows their sizes.
        turnover = abs(system.stoichiometry()) @ np.abs(system.rates(t, y))
        direction = turnover * random_directions(len(y))[0]
        terms = self._gaps.changes(t, y, motion.held[-1], direction, 0.0)
        return _STILL * (np.abs(terms) + np.abs(speeds).max(axis=0))

    def _add_indirect_slides(self, still: list[int]) -> bool:
        held_back = [lead for lead in still if self.indirect_motion(self.surfaces[lead])]
        for lead in held_back:
            self.slides[lead] = Slide(self.surfaces[lead], is_indirect=True), _EVEN_SHARE
        return bool(held_back)

    def indirect_motion(self, surface: Surface) -> Motion | None:
        """The motion with an indirect slide on one more surface, if one is possible.

        The side must make no difference to the gap's speed, but some to its acceleration, and a
        share from 0 to 1 must bring that acceleration to zero.
        """
        lead, t, y = surface.lead, self._t, self._y
        slides, shares = self.motion.corners.slides, np.append(self.motion.shares, _EVEN_SHARE)
        direct = Motion(self._corners([*slides, Slide(surface)]), t, y, shares)
        speeds = direct.speeds(t, y)
        if np.ptp(speeds[:, lead]) > self._noise(direct, speeds)[lead]:
            return None
        corners = self._corners([*slides, Slide(surface, is_indirect=True)])
        motion = Motion(corners, t, y, shares, direct.mixture)
        if not np.ptp(motion.speeds(t, y)[:, lead]):
            return None
        residual, repels = motion.relax(t, y)
        if repels.any() or np.abs(residual).max() > _STILL:
            return None
        return motion

    def _look_again(self, surface: Surface) -> None:
        """Tries the three sides of one surface, and applies the rules at the top of this file."""
        lead, motion, heading = surface.lead, self.motion, {}
        for side in (-1, 0, 1):
            self.placed[lead] = side
            corners = self._corners(motion.corners.slides)
            trial = Motion(corners, self._t, self._y, motion.shares, motion.mixture)
            heading[side] = int(self._headings(trial)[lead])
        self.placed[lead] = side = heading[0]
        if heading[-1] > 0 > heading[1]:
            self.slides[lead] = Slide(surface), _EVEN_SHARE
        elif side and heading[side] == -side:
            self.slides[lead] = Slide(surface, min(side, 0), max(side, 0)), _EVEN_SHARE
