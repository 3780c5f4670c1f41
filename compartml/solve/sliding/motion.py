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

import numpy as np

from compartml.numerics.factored import Factored
from compartml.numerics.tolerances import DIVISION_GUARD, FORWARD_DIFFERENCE_STEP
from compartml.solve.events.schedule import Sides
from compartml.solve.policy import LEAST_COUNTED_SIZE
from compartml.solve.sliding.corners import Corners, weighted_sum
from compartml.solve.sliding.mixture import FEW_SWITCHES, Mixture, trial_corners
from compartml.solve.sliding.surfaces import typical_sizes

# A sum this far below its terms is rounding, and stands for zero.
ROUNDING = 1e-13
# How far a share must be out of range before sliding ends, so that rounding cannot end it.
_PAST_THE_END = 1e-9
# A mixture that misses a corner by this share of the rates no longer fits the model.
_MISFIT = 1e-7
# Newton's method starts from the shares of the last call, so it needs few steps.
_NEWTON_STEPS = 12
# Singular values below this share of the largest count as zero in a Newton step.
_SINGULAR = 1e-10
# `relax` takes about this many steps at most.
_RELAXING_STEPS = 60
# Its damping falls to a third in each step, until after this many it is 4e-14.
_MOST_FALLS_IN_DAMPING = 28
# Its cutoff for singular values, which must lie below the least damping.
_SINGULAR_WHEN_DAMPED = 1e-15
# The share by which the state is moved for a central difference.
_CENTRAL_STEP = 1e-4
# In the Jacobian's differences, an empty compartment counts as this share of the largest.
_LEAST_SHARE_OF_LARGEST = 1e-6
# If a projection leaves less than this share of what it took from a compartment, it has emptied it.
_EMPTIED = 1e-6


class Motion:
    """The averaged equations of the slides in `corners`. With none, the model's own equations.

    `shares` holds the latest share of the upper side of each slide, as a start for the next.
    """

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
        # For each corner of the mixture, the sides of all gaps: flat, and as the system holds them.
        self.sides = [corners.at(t, y, corner) for corner in self.mixture.corners]
        self.held = [self._gaps.split(sides) for sides in self.sides]
        # For each slide, the gap that stands for its surface, and that gap's value there.
        self._leads = [slide.surface.lead for slide in corners.slides]
        self._levels = np.array([slide.surface.level for slide in corners.slides])
        self._is_indirect = np.array([slide.is_indirect for slide in corners.slides], dtype=bool)
        self._indirect_leads = [slide.surface.lead for slide in corners.slides if slide.is_indirect]
        self._start = t

    def rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        """The derivative of the state, averaged so that it stays on the surfaces."""
        fields, speeds = self.at_corners(t, y)
        _, weights = self._balanced(self._across(speeds))
        change = weights @ fields
        # An empty compartment must stay exactly empty.
        change[np.abs(change) < ROUNDING * np.abs(fields).max(axis=0)] = 0.0
        return change

    def jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        """By differences, since the shares move with the state."""
        sizes = np.abs(y) + _LEAST_SHARE_OF_LARGEST * np.abs(y).max() + LEAST_COUNTED_SIZE
        here, steps = self.rhs(t, y), FORWARD_DIFFERENCE_STEP * sizes
        columns = [self.rhs(t, y + step) - here for step in np.diag(steps)]
        return np.array(columns).T / steps

    def rough_jacobian(self, t: float, y: np.ndarray) -> np.ndarray | Factored:
        """With the shares held fixed, which keeps the matrix of a large model sparse."""
        matrices = []
        for held in self.held:
            self._system.held[:] = held
            matrices.append(self._system.jacobian(t, y))
        return weighted_sum(self.mixture.weights(self.shares_at(t, y)), matrices)

    def shares_at(self, t: float, y: np.ndarray) -> np.ndarray:
        if not self._leads:
            return self.shares
        shares, _ = self._balanced(self._across(self.speeds(t, y)))
        return shares.clip(0, 1)

    def at_corners(self, t: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each corner: the vector field dy/dt, and the speed of every gap.

        For an indirect slide the acceleration stands in place of the speed.
        """
        fields, speeds = [], []
        for held in self.held:
            field, speed = self._field_and_speeds(t, y, held)
            if self._indirect_leads:
                speed[self._indirect_leads] = self._accelerations(t, y, held, field, speed)
            fields.append(field)
            speeds.append(speed)
        return np.array(fields, dtype=float), np.array(speeds)

    def speeds(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.at_corners(t, y)[1]

    def _field_and_speeds(
        self, t: float, y: np.ndarray, held: Sides
    ) -> tuple[np.ndarray, np.ndarray]:
        self._system.held[:] = held
        field = self._system.rhs(t, y)
        return field, self._gaps.changes(t, y, held, field, 1.0)

    def _along(
        self, t: float, y: np.ndarray, held: Sides, direction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the field and the speeds along a direction, by central differences."""
        step = _CENTRAL_STEP / (float((np.abs(direction) / typical_sizes(y)).max()) or 1.0)
        field_ahead, speeds_ahead = self._field_and_speeds(t, y + step * direction, held)
        field_behind, speeds_behind = self._field_and_speeds(t, y - step * direction, held)
        width = 2 * step
        return (field_ahead - field_behind) / width, (speeds_ahead - speeds_behind) / width

    def _accelerations(
        self, t: float, y: np.ndarray, held: Sides, field: np.ndarray, speed: np.ndarray
    ) -> np.ndarray:
        """How fast the speeds of the indirect slides change, through the state and through time."""
        _, by_state = self._along(t, y, held, field)
        # Time is moved away from the stops on either side, where a rate may jump.
        dt = FORWARD_DIFFERENCE_STEP * max(1.0, abs(t))
        if t - dt > self._start:
            dt = -dt
        _, speed_then = self._field_and_speeds(t + dt, y, held)
        return (by_state + (speed_then - speed) / dt)[self._indirect_leads]

    def _across(self, speeds: np.ndarray) -> np.ndarray:
        """The speeds across the sliding surfaces, shaped (corners, slides) and scaled to 1."""
        across = speeds[:, self._leads]
        return across / (np.abs(across).max(axis=0) + DIVISION_GUARD)

    def _balanced(self, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares at which these speeds average to zero, and the weights of the corners then.

        A share outside 0 to 1 means that the slide has ended. It is given all the same, so that
        the rates stay smooth and the solver can step past the end and locate it.
        """
        shares = self.shares
        if len(shares) == 1:
            down, up = across[:, 0].tolist()
            share = down / (down - up) if down != up else float(shares[0])
            return np.array([share]), np.array([1 - share, share])
        for _ in range(_NEWTON_STEPS):
            weights = self.mixture.weights(shares)
            residual = weights @ across
            if not np.abs(residual).max() > ROUNDING / 10:
                break
            step = _least_squares(across.T @ self.mixture.derivatives(shares), residual)
            if np.abs(step).max() < ROUNDING / 100:
                break
            shares = shares - step
        if ((shares >= 0) & (shares <= 1)).all():
            self.shares = shares
        return shares, weights

    def relax(self, t: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finds the shares when a slide begins, where Newton's method has no good start.

        Each share moves, within 0 to 1, towards the side that the state is heading for. The steps
        are implicit and grow, so that they end as Newton's method (pseudo-transient continuation).
        Returns the speed that is left at each surface, and whether its two sides repel the state.
        """
        across, shares = self._across(self.speeds(t, y)), self.shares.clip(0, 1)
        for count in range(_RELAXING_STEPS + 2 * len(shares)):
            residual = self.mixture.weights(shares) @ across
            derivatives = across.T @ self.mixture.derivatives(shares)
            free = np.flatnonzero(np.where(residual > 0, shares < 1, shares > 0))
            if not np.abs(residual[free]).max(initial=0) > ROUNDING:
                break
            damping = np.eye(len(free)) / 3.0 ** min(count, _MOST_FALLS_IN_DAMPING)
            matrix = damping - derivatives[free][:, free]
            step = np.zeros(len(shares))
            step[free] = _least_squares(matrix, residual[free], _SINGULAR_WHEN_DAMPED)
            shares = (shares + step / max(1.0, np.abs(step).max())).clip(0, 1)
        self.shares = shares
        return residual, np.diag(derivatives) > _PAST_THE_END / 2

    def distances(self, t: float, y: np.ndarray) -> np.ndarray:
        """Four rows with a number for each slide. Sliding goes on while none is below zero.

        They say that the share is at least 0, that it is at most 1, that the surface attracts the
        state, and that the shares leave it no speed.
        """
        across = self._across(self.speeds(t, y))
        shares, weights = self._balanced(across)
        if len(shares) == 1:
            attraction = across[0] - across[1]
        else:
            attraction = -np.einsum("ij,ij->j", across, self.mixture.derivatives(shares))
        return _PAST_THE_END + np.array([shares, 1 - shares, attraction, -np.abs(weights @ across)])

    def still_fits(self, t: float, y: np.ndarray) -> bool:
        """Whether no two switches have begun to interact since the mixture was chosen."""
        count = len(self._leads)
        if count <= FEW_SWITCHES:
            return True
        fields, _ = self.at_corners(t, y)
        allowed = _MISFIT * np.abs(fields).max(axis=0) + ROUNDING * np.abs(fields).max()
        for corner in trial_corners(list(range(count)))[1:]:
            shares = np.isin(range(count), list(corner)).astype(float)
            predicted = self.mixture.weights(shares) @ fields
            actual = self.corners.evaluate(self._system.rhs, t, y, corner)
            if (np.abs(predicted - actual) > allowed).any():
                return False
        return True

    def projected(self, t: float, y: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """The state put back on the surfaces, if a gap is further off than is `allowed` for it.

        The state moves along the switched flows, so whatever the model conserves is kept.
        """
        held = self.held[0]
        off = self._gaps.values(t, y, held)[self._leads] - self._levels
        if not self._indirect_leads and not (np.abs(off) > allowed[self._leads]).any():
            return y
        fields, speeds = self.at_corners(t, y)
        across = self._across(speeds)
        shares, _ = self._balanced(across)
        derivatives = self.mixture.derivatives(shares.clip(0, 1))
        scales = np.abs(speeds[:, self._leads]).max(axis=0) + DIVISION_GUARD

        def move_for(amounts: np.ndarray) -> np.ndarray:
            """The move that changes each gap, or an indirect slide's speed, by these amounts."""
            extra_time_above = _least_squares(across.T @ derivatives, amounts / scales)
            return (extra_time_above @ derivatives.T) @ (fields - fields[0])

        if self._indirect_leads:
            # The switched flows change only the speed of such a gap. So the gap is put right
            # first, along the flows that they bring about, and then its speed is removed.
            push = move_for(np.where(self._is_indirect, off, 0.0))
            y = y - self._along(t, y, held, push)[0]
            off = self._gaps.values(t, y, held)[self._leads] - self._levels
            off[self._is_indirect] = self._field_and_speeds(t, y, held)[1][self._indirect_leads]
        move = move_for(off)
        return np.where(np.abs(y - move) < _EMPTIED * np.abs(move), 0.0, y - move)


def _least_squares(matrix: np.ndarray, target: np.ndarray, cutoff: float = _SINGULAR) -> np.ndarray:
    """The matrix is singular if two surfaces are held by one switch, as with `a and b`."""
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        return np.zeros(len(target))
    return np.linalg.lstsq(matrix, target, rcond=cutoff)[0]
