"""Motion along switching surfaces, by Filippov's method. An exported model carries a copy.

With `I -> H at if H < beds then 0.01*I else 0` and `H -> R at 0.1*H`, H rises below `beds` and
falls above it, so it stays there. The model is then on each side for a share of the time, and
moves at the average of the two sides' rates. The share is the one that keeps H at `beds`: here
0.1*beds/(0.01*I) of the time below. On several surfaces at once each has a share of its own, and
they are found together by Newton's method. Sliding ends when a share leaves the range 0 to 1.

A switch may act on the gap only through another compartment, as when `if I > 200` cuts the flow
into E. The state then swings about the surface ever faster. In the limit it stays there with no
speed, and the share is the one that leaves it no acceleration: an indirect slide.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.solve.events.switches import SolverError
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.mixture import (
    FEW_SWITCHES,
    Corner,
    Mixture,
    TooEntangled,
    trial_corners,
)
from compartml.solve.sliding.surfaces import Surface

# A sum this far below its terms is rounding, and stands for zero.
ROUNDING = 1e-13
# How far a share must be out of range before sliding ends, so that rounding cannot end it.
_PAST_THE_END = 1e-9
# A mixture that misses a corner by this share of the rates no longer fits the model.
_MISFIT = 1e-7
_NEWTON_STEPS = 12
# The share by which the state is moved to find an acceleration by differences.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Slide:
    """A surface, and the two of its sides (-1, 0 or 1) between which the model alternates."""

    surface: Surface
    down: int = -1
    up: int = 1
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
        sides = self.sides.copy()
        for number, slide in enumerate(self.slides):
            slide.surface.place(sides, slide.up if number in corner else slide.down)
        return self.gaps.completed(t, y, sides, self.is_set)

    def evaluate(
        self, function: Callable[[float, np.ndarray], Any], t: float, y: np.ndarray, corner: Corner
    ) -> Any:
        self.gaps.system.held[:] = self.gaps.split(self.at(t, y, corner))
        return function(t, y)

    def mixture(
        self, function: Callable[[float, np.ndarray], Any], t: float, y: np.ndarray
    ) -> Mixture:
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


class Motion:
    """The averaged equations. `shares` holds the latest share of the upper side of each slide."""

    def __init__(
        self,
        corners: Corners,
        t: float,
        y: np.ndarray,
        shares: np.ndarray,
        mixture: Mixture | None = None,
    ) -> None:
        self.corners, self.shares = corners, shares
        self._gaps, self._system = corners.gaps, corners.gaps.system
        self.mixture = mixture or corners.mixture(self._system.rates, t, y)
        self.sides = [corners.at(t, y, corner) for corner in self.mixture.corners]
        self.held = [self._gaps.split(sides) for sides in self.sides]
        self._leads = [slide.surface.lead for slide in corners.slides]
        self._levels = np.array([slide.surface.level for slide in corners.slides])
        self._is_indirect = np.array([slide.is_indirect for slide in corners.slides], dtype=bool)
        self._indirect = [slide.surface.lead for slide in corners.slides if slide.is_indirect]
        self._start = t

    def at_corners(self, t: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each corner, the derivative of the state and the speed of every gap.

        For an indirect slide the acceleration stands in place of the speed.
        """
        fields, speeds = [], []
        for held in self.held:
            field, speed = self._moving(t, y, held)
            if self._indirect:
                speed[self._indirect] = self._accelerations(t, y, held, field, speed)
            fields.append(field)
            speeds.append(speed)
        return np.array(fields, dtype=float), np.array(speeds)

    def _moving(self, t: float, y: np.ndarray, held: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        self._system.held[:] = held
        field = self._system.rhs(t, y)
        return field, self._gaps.changes(t, y, held, field, 1.0)

    def _accelerations(
        self, t: float, y: np.ndarray, held: list[Any], field: np.ndarray, speed: np.ndarray
    ) -> np.ndarray:
        step = _small_step(y, field)
        ahead, behind = (self._moving(t, y + by * field, held)[1] for by in (step, -step))
        # Time is moved away from the stops on either side, where a rate may jump.
        later = 1e-8 * max(1.0, abs(t))
        later = -later if t - later > self._start else later
        by_time = (self._moving(t + later, y, held)[1] - speed) / later
        return ((ahead - behind) / (2 * step) + by_time)[self._indirect]

    def _balance(self, speeds: np.ndarray) -> np.ndarray:
        """The speeds away from the sliding surfaces, scaled to at most 1."""
        away = speeds[:, self._leads]
        return away / (np.abs(away).max(axis=0) + 1e-300)

    def _solved(self, away: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares at which no speed is left, and the weights. They may be out of range."""
        shares = self.shares
        if len(shares) == 1:
            down, up = away[:, 0].tolist()
            share = down / (down - up) if down != up else float(shares[0])
            return np.array([share]), np.array([1 - share, share])
        for _ in range(_NEWTON_STEPS):
            left = (weights := self.mixture.weights(shares)) @ away
            if not np.abs(left).max() > ROUNDING / 10:
                break
            step = _least_squares(away.T @ self.mixture.derivatives(shares), left)
            if np.abs(step).max() < ROUNDING / 100:
                break
            shares = shares - step
        if ((shares >= 0) & (shares <= 1)).all():
            self.shares = shares
        return shares, weights

    def shares_at(self, t: float, y: np.ndarray) -> np.ndarray:
        if not self._leads:
            return self.shares
        return self._solved(self._balance(self.at_corners(t, y)[1]))[0].clip(0, 1)

    def rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        fields, speeds = self.at_corners(t, y)
        change = self._solved(self._balance(speeds))[1] @ fields
        # An empty compartment must stay exactly empty.
        change[np.abs(change) < ROUNDING * np.abs(fields).max(axis=0)] = 0.0
        return change

    def jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        """By differences, since the shares move with the state."""
        here, nudges = self.rhs(t, y), 1e-8 * (np.abs(y) + 1e-6 * np.abs(y).max() + 1e-30)
        columns = [self.rhs(t, y + nudge) - here for nudge in np.diag(nudges)]
        return np.array(columns).T / nudges

    def rough_jacobian(self, t: float, y: np.ndarray) -> Any:
        """With the shares held fixed, which keeps the matrix of a large model sparse."""
        matrices = []
        for held in self.held:
            self._system.held[:] = held
            matrices.append(self._system.jacobian(t, y))
        return weighted_sum(self.mixture.weights(self.shares_at(t, y)), matrices)

    def relax(self, t: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Moves each share, within 0 to 1, towards the side that the state is heading for.

        Returns the speed that is left at each surface, and whether its two sides repel. The
        steps are implicit and grow, so that they end as Newton's method.
        """
        away, shares = self._balance(self.at_corners(t, y)[1]), self.shares.clip(0, 1)
        for count in range(60 + 2 * len(shares)):
            left = self.mixture.weights(shares) @ away
            derivatives = away.T @ self.mixture.derivatives(shares)
            free = np.flatnonzero(np.where(left > 0, shares < 1, shares > 0))
            if not np.abs(left[free]).max(initial=0) > ROUNDING:
                break
            damping = np.eye(len(free)) / 3.0 ** min(count, 28)
            step = np.zeros(len(shares))
            step[free] = _least_squares(damping - derivatives[free][:, free], left[free], 1e-15)
            shares = (shares + step / max(1.0, np.abs(step).max())).clip(0, 1)
        self.shares = shares
        return left, np.diag(derivatives) > _PAST_THE_END / 2

    def room(self, t: float, y: np.ndarray) -> np.ndarray:
        """Four rows with a number for each slide. Sliding goes on while none is below zero."""
        away = self._balance(self.at_corners(t, y)[1])
        shares, weights = self._solved(away)
        if len(shares) == 1:
            attraction = away[0] - away[1]
        else:
            attraction = -np.einsum("ij,ij->j", away, self.mixture.derivatives(shares))
        return _PAST_THE_END + np.array([shares, 1 - shares, attraction, -np.abs(weights @ away)])

    def still_fits(self, t: float, y: np.ndarray) -> bool:
        """Whether no two switches have begun to interact since the mixture was chosen."""
        count = len(self._leads)
        if count <= FEW_SWITCHES:
            return True
        fields = self.at_corners(t, y)[0]
        allowed = _MISFIT * np.abs(fields).max(axis=0) + ROUNDING * np.abs(fields).max()
        for corner in trial_corners(list(range(count)))[1:]:
            weights = self.mixture.weights(np.isin(range(count), list(corner)) * 1.0)
            actual = self.corners.evaluate(self._system.rhs, t, y, corner)
            if (np.abs(weights @ fields - actual) > allowed).any():
                return False
        return True

    def projected(self, t: float, y: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Back on the surfaces, if a gap is further off than is `allowed` for it.

        The state moves along the switched flows, so whatever the model conserves is kept.
        """
        off = self._gaps.values(t, y, self.held[0])[self._leads] - self._levels
        if not self._indirect and not (np.abs(off) > allowed[self._leads]).any():
            return y
        fields, speeds = self.at_corners(t, y)
        derivatives = self.mixture.derivatives(self._solved(self._balance(speeds))[0].clip(0, 1))
        scales = np.abs(speeds[:, self._leads]).max(axis=0) + 1e-300

        def move_by(amounts: np.ndarray) -> np.ndarray:
            """Changes each gap, or for an indirect slide its speed, by these amounts."""
            shares = _least_squares(self._balance(speeds).T @ derivatives, amounts / scales)
            return (shares @ derivatives.T) @ (fields - fields[0])

        if self._indirect:
            # What changes the speed of a gap brings about flows that change the gap itself.
            push = move_by(off * self._is_indirect)
            step = _small_step(y, push)
            ahead, behind = (
                self._moving(t, y + by * push, self.held[0])[0] for by in (step, -step)
            )
            y = y - (ahead - behind) / (2 * step)
            off = self._gaps.values(t, y, self.held[0])[self._leads] - self._levels
            off[self._is_indirect] = self._moving(t, y, self.held[0])[1][self._indirect]
        move = move_by(off)
        return np.where(np.abs(y - move) < 1e-6 * np.abs(move), 0.0, y - move)


def _small_step(y: np.ndarray, direction: np.ndarray) -> float:
    sizes = np.abs(y) + 1e-3 * np.abs(y).mean() + 1e-300
    return _NUDGE / (float((np.abs(direction) / sizes).max()) or 1.0)


def weighted_sum(weights: np.ndarray, parts: list[Any]) -> Any:
    """Of arrays, or of the Jacobians of a stratified model."""
    if not hasattr(parts[0], "plus"):
        # What is the same in all parts must come out exactly as it is.
        first = np.asarray(parts[0], dtype=float)
        total = sum(w * np.asarray(p) for w, p in zip(weights, parts, strict=True) if w)
        return np.where(np.all([part == first for part in parts], axis=0), first, total)
    total, *others = (part.scaled(w) for w, part in zip(weights, parts, strict=True) if w)
    for other in others:
        total = total.plus(other)
    return total


def _least_squares(matrix: np.ndarray, target: np.ndarray, cutoff: float = 1e-10) -> np.ndarray:
    """The matrix is singular if two surfaces are held by one switch, as with `a and b`."""
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        return np.zeros(len(target))
    return np.linalg.lstsq(matrix, target, rcond=cutoff)[0]
