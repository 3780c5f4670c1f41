"""Finds the switching surfaces that a state lies on. An exported model carries a copy.

`H < beds`, `H >= beds`, `H/beds < 1` and `max(0, beds - H) > 0` all switch on one surface, and
must switch together. They are recognised by geometry, not by their text: their gaps are zero at
the state, and their gradients are parallel. Gradients are compared along a few directions in which
the flows can move the state, so that `S > 0` and `V < 1000` are one surface if S + V stays 1000.
They are taken just to either side of the state, since a gap may have a kink on the surface, as
max(0, beds - H) does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from compartml.numerics.tolerances import DIVISION_GUARD
from compartml.solve.sliding.gaps import Gaps, random_directions

# A gap counts as zero below this share of its terms: twice the solver's resolution in time.
_ON_SURFACE = 2e-11
# How far to either side the gradients are taken, as a share of the state.
_ASIDE = 1e-6
# Unit gradients that differ by less than this are parallel.
_PARALLEL = 1e-5
# When the state is moved a little, an empty compartment counts as this share of the mean size.
_LEAST_SHARE_OF_MEAN = 1e-3


@dataclass(frozen=True)
class Surface:
    """Where the gap number `lead` equals `level`. Its upper side is where that gap is larger."""

    lead: int
    level: float
    # The unit gradient of that gap along `Gaps.directions`, and the size of the gap's terms.
    normal: np.ndarray
    scale: float
    # All the gaps that switch here, and their sides below, on and above the surface, in 3 rows.
    entries: np.ndarray
    sides: np.ndarray

    def place(self, sides: np.ndarray, side: int) -> None:
        """Writes into `sides` what holds on one side of the surface: -1, 0 or 1."""
        sides[self.entries] = self.sides[side + 1]

    def alignment(self, other: Self) -> int:
        """1 if the two are the same, -1 if they are the same but face opposite ways, else 0."""
        sign = np.sign(self.normal @ other.normal)
        return int(sign) if np.abs(self.normal - sign * other.normal).max() < _PARALLEL else 0


def gap_scales(gaps: Gaps, t: float, y: np.ndarray) -> np.ndarray:
    """Roughly the size of the terms whose difference each gap is: about H for H - beds.

    It is how much the gap changes when the compartments, or the time, change by their own size.
    """
    first, second = random_directions(len(y))[:2]
    moves = [(first * y, 0.0), (np.abs(second) * y, 0.0), (0 * y, max(1.0, abs(t)))]
    return np.abs([gaps.changes(t, y, [], *move) for move in moves]).sum(axis=0)


def typical_sizes(y: np.ndarray) -> np.ndarray:
    """For each compartment, a size above zero against which a small move can be measured."""
    return np.abs(y) + (_LEAST_SHARE_OF_MEAN * np.abs(y).mean() or 1.0)


def surfaces_at(
    gaps: Gaps, t: float, y: np.ndarray, scales: np.ndarray, slack: np.ndarray | float = 0.0
) -> list[Surface]:
    """The surfaces through the state, each with all the gaps that switch on it.

    `slack` is how much further than rounding a gap may be from zero, and still count.
    """
    values = gaps.values(t, y, [])
    levels, allowed = gaps.levels(values), _ON_SURFACE * scales + slack
    near = np.flatnonzero(np.abs(values - levels) <= allowed)
    if not len(near):
        return []
    direction = gaps.directions[0, :-1]
    aside = _ASIDE * direction / (np.abs(direction) / typical_sizes(y)).max()
    behind = _Beside(gaps, t, y, -aside, near, levels, allowed)
    ahead = _Beside(gaps, t, y, aside, near, levels, allowed)
    # Only a gap with no kink here can lead a surface. One with a kink can still join it.
    is_smooth = (np.abs(behind.normals - ahead.normals).max(axis=1) < _PARALLEL) & (
        ahead.signs != 0
    )
    is_unassigned = behind.is_continuous & ahead.is_continuous
    is_unassigned &= (behind.signs != 0) | (ahead.signs != 0)
    surfaces = []
    for at in np.flatnonzero(is_smooth).tolist():
        if not is_unassigned[at]:
            continue
        normal = ahead.normals[at]
        joins = is_unassigned & _is_along(behind.normals, normal) & _is_along(ahead.normals, normal)
        is_unassigned &= ~joins
        if ahead.signs[at] > 0:
            below, above = behind.signs, ahead.signs
        else:
            below, above = ahead.signs, behind.signs
        entries, lead = near[joins], int(near[at])
        signs = np.array([below, 0 * below, above])[:, joins]
        # The sides of a floor lie half-way to the next whole numbers.
        sides = levels[entries] + signs * np.where(gaps.is_whole[entries], 0.5, 1.0)
        surfaces.append(Surface(lead, float(levels[lead]), normal, scales[lead], entries, sides))
    return surfaces


class _Beside:
    """The gaps that are `near` zero at y, as they are at y + shift."""

    def __init__(
        self,
        gaps: Gaps,
        t: float,
        y: np.ndarray,
        shift: np.ndarray,
        near: np.ndarray,
        levels: np.ndarray,
        allowed: np.ndarray,
    ) -> None:
        moved = y + shift
        gradients = np.array(
            [gaps.changes(t, moved, [], each[:-1], each[-1])[near] for each in gaps.directions]
        )
        self.normals = (gradients / (np.linalg.norm(gradients, axis=0) + DIVISION_GUARD)).T
        predicted = gaps.changes(t, moved, [], shift, 0.0)[near]
        self.signs = np.sign(predicted)
        # A gap that is further from zero than its gradient predicts has jumped.
        actual = (gaps.values(t, moved, []) - levels)[near]
        self.is_continuous = np.abs(actual) <= 2 * np.abs(predicted) + allowed[near]


def _is_along(normals: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Which rows are multiples of `normal`, zero included."""
    return np.abs(normals - np.outer(normals @ normal, normal)).max(axis=1) < _PARALLEL
