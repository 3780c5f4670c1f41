"""Decides how a state on switching surfaces goes on. An exported model carries a copy.

For each surface, the speed across it is worked out with the rates of its lower side, of the
surface itself, and of its upper side.

- If the rates on the surface itself, as the spec writes them, do not move the state off, it
  rests there, or slides indirectly if both sides would accelerate it back.
- If both sides push towards the surface, the state slides along it.
- Otherwise it leaves to the side to which the rates on the surface move it. So a start on a
  repelling surface has one answer. If that side pushes it back, as with `if S == 0`, it slides
  between the surface and that side.

One surface's choice alters the speeds at the others, so this is repeated until all agree.
"""

from __future__ import annotations

from collections import Counter
from typing import Self

import numpy as np

from compartml.solve.events.switches import SolverError
from compartml.solve.sliding.gaps import Gaps, random_directions
from compartml.solve.sliding.motion import Corners, Motion, Slide
from compartml.solve.sliding.surfaces import Surface

# A speed below this share of the terms that make it up is zero.
_STILL = 1e-11
# If a surface is still in doubt after this many looks, all that were are tried as slides.
_LOOKS_AT_A_SURFACE = 2


class SideChoice:
    """`motion` is the outcome, and `placed` has the side of each surface that is not slid on.

    `before` is the choice at the previous stop.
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
        # A gap that is zero because all its terms are cannot swing about zero.
        untried = {surface.lead for surface in surfaces if surface.scale}
        looks: Counter[int] = Counter()
        for _ in range(10 + 4 * len(surfaces)):
            self.placed = {k: side for k, side in self.placed.items() if k not in self.slides}
            self.motion = self._motion()
            if self._drop_slides():
                continue
            if not self.placed:
                return
            headings = self._headings(self.motion)
            doubtful = [k for k, side in self.placed.items() if headings[k] not in (0, side)]
            if not doubtful:
                still, untried = [k for k in self.placed if not headings[k] and k in untried], set()
                if not self._add_indirect_slides(still):
                    return
                continue
            looks.update(doubtful)
            if max(looks[lead] for lead in doubtful) > _LOOKS_AT_A_SURFACE:
                self.slides |= {lead: (Slide(self.surfaces[lead]), 0.5) for lead in looks}
                continue
            for lead in doubtful:
                self._look_again(self.surfaces[lead])
        raise SolverError(
            f"at t = {t:.6g} the state is on several thresholds at once, and no choice of their "
            "sides agrees with the rates",
            "use two `when` events with different thresholds, or a steep ramp in place of the `if`",
            condition=int(gaps.numbers[max(self.surfaces, key=looks.__getitem__)]),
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
        elif not (slide := before.slides[lead][0]).is_indirect:
            self.slides[lead] = Slide(surface, slide.down, slide.up), before.slides[lead][1]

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
        """Finds the shares, and ends each slide that no share can keep up."""
        if not self.slides:
            return False
        speeds, repels = self.motion.relax(self._t, self._y)
        count = len(self.slides)
        for at, (lead, (slide, _)) in enumerate(list(self.slides.items())):
            self.slides[lead] = slide, self.motion.shares[at]
            if repels[at] or abs(speeds[at]) > _STILL:
                self.placed[lead] = 0 if repels[at] else slide.up if speeds[at] > 0 else slide.down
                del self.slides[lead]
        return len(self.slides) < count

    def _headings(self, motion: Motion) -> np.ndarray:
        """The sign of the speed of every gap."""
        speeds = motion.at_corners(self._t, self._y)[1]
        speed = motion.mixture.weights(motion.shares) @ speeds
        return np.where(np.abs(speed) > self._noise(motion, speeds), np.sign(speed), 0.0)

    def _noise(self, motion: Motion, speeds: np.ndarray) -> np.ndarray:
        """For each gap, the speed that is too small to tell from zero."""
        t, y, system = self._t, self._y, self._gaps.system
        turnover = abs(system.stoichiometry()) @ np.abs(system.rates(t, y))
        direction = turnover * random_directions(len(y))[0]
        terms = self._gaps.changes(t, y, motion.held[-1], direction, 0.0)
        return _STILL * (np.abs(terms) + np.abs(speeds).max(axis=0))

    def _add_indirect_slides(self, still: list[int]) -> bool:
        held_back = [lead for lead in still if self.indirect_motion(self.surfaces[lead])]
        for lead in held_back:
            self.slides[lead] = Slide(self.surfaces[lead], is_indirect=True), 0.5
        return bool(held_back)

    def indirect_motion(self, surface: Surface) -> Motion | None:
        """The motion with an indirect slide on one more surface, if one is possible."""
        lead, t, y = surface.lead, self._t, self._y
        slides, shares = self.motion.corners.slides, np.append(self.motion.shares, 0.5)
        direct = Motion(self._corners([*slides, Slide(surface)]), t, y, shares)
        speeds = direct.at_corners(t, y)[1]
        if np.ptp(speeds[:, lead]) > self._noise(direct, speeds)[lead]:
            return None
        corners = self._corners([*slides, Slide(surface, is_indirect=True)])
        motion = Motion(corners, t, y, shares, direct.mixture)
        if not np.ptp(motion.at_corners(t, y)[1][:, lead]):
            return None
        left, repels = motion.relax(t, y)
        return None if repels.any() or np.abs(left).max() > _STILL else motion

    def _look_again(self, surface: Surface) -> None:
        lead, motion, heading = surface.lead, self.motion, {}
        for side in (-1, 0, 1):
            self.placed[lead] = side
            corners = self._corners(motion.corners.slides)
            trial = Motion(corners, self._t, self._y, motion.shares, motion.mixture)
            heading[side] = int(self._headings(trial)[lead])
        self.placed[lead] = side = heading[0]
        if heading[-1] > 0 > heading[1]:
            self.slides[lead] = Slide(surface), 0.5
        elif side and heading[side] == -side:
            self.slides[lead] = Slide(surface, min(side, 0), max(side, 0)), 0.5
