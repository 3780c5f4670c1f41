"""Finds the switching surfaces that a state lies on. An exported model carries a copy.

`H < beds`, `H >= beds`, `H/beds < 1` and `max(0, beds - H) > 0` all switch on one surface, and
must switch together. They are recognised by geometry, not by their text: their gaps are zero at
the state, and their gradients are parallel. Gradients are compared along a few directions in which
the flows can move the state, so that `S > 0` and `V < 1000` are one surface if S + V stays 1000.
They are taken just to either side of the state, since a gap may have a corner on the surface.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from compartml.solve.sliding.gaps import Gaps, random_directions

# A gap counts as zero below this share of its terms: twice the solver's resolution in time.
_ON_SURFACE = 2e-11
# How far to either side the gradients are taken, as a share of the state.
_ASIDE = 1e-6
# Unit gradients that differ by less than this are parallel.
_PARALLEL = 1e-5


@dataclass(frozen=True)
class Surface:
    """Where the gap number `lead` equals `level`. Its upper side is where that gap is larger."""

    lead: int
    level: float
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
    """Roughly the size of the terms whose difference each gap is."""
    first, second = random_directions(len(y))[:2]
    moves = [(first * y, 0.0), (np.abs(second) * y, 0.0), (0 * y, max(1.0, abs(t)))]
    return np.abs([gaps.changes(t, y, [], *move) for move in moves]).sum(axis=0)


def surfaces_at(
    gaps: Gaps, t: float, y: np.ndarray, scales: np.ndarray, slack: np.ndarray | float = 0.0
) -> list[Surface]:
    """`slack` is how much further than rounding a gap may be from zero, and still count."""
    values = gaps.values(t, y, [])
    levels, allowed = gaps.levels(values), _ON_SURFACE * scales + slack
    near = np.flatnonzero(np.abs(values - levels) <= allowed)
    if not len(near):
        return []
    directions = gaps.directions
    sizes = np.abs(y) + (1e-3 * np.abs(y).mean() or 1.0)
    aside = _ASIDE * directions[0, :-1] / (np.abs(directions[0, :-1]) / sizes).max()
    normals, signs, is_continuous = [], [], np.ones(len(near), dtype=bool)
    for shift in (-aside, aside):
        derivatives = np.array(
            [gaps.changes(t, y + shift, [], d[:-1], d[-1])[near] for d in directions]
        )
        normals.append((derivatives / (np.linalg.norm(derivatives, axis=0) + 1e-300)).T)
        change = gaps.changes(t, y + shift, [], shift, 0.0)[near]
        signs.append(np.sign(change))
        beside = (gaps.values(t, y + shift, []) - levels)[near]
        is_continuous &= np.abs(beside) <= 2 * np.abs(change) + allowed[near]
    is_smooth = (np.abs(normals[0] - normals[1]).max(axis=1) < _PARALLEL) & (signs[1] != 0)
    is_open = is_continuous & ((signs[0] != 0) | (signs[1] != 0))
    surfaces = []
    for at in np.flatnonzero(is_smooth & is_open).tolist():
        if not is_open[at]:
            continue
        normal = normals[1][at]
        joins = is_open & _is_along(normals[0], normal) & _is_along(normals[1], normal)
        is_open &= ~joins
        below, above = signs if signs[1][at] > 0 else signs[::-1]
        entries, lead = near[joins], int(near[at])
        steps = np.array([below, 0 * below, above])[:, joins]
        sides = levels[entries] + steps * np.where(gaps.is_whole[entries], 0.5, 1.0)
        surfaces.append(Surface(lead, float(levels[lead]), normal, scales[lead], entries, sides))
    return surfaces


def _is_along(normals: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Which rows are multiples of `normal`, zero included."""
    return np.abs(normals - np.outer(normals @ normal, normal)).max(axis=1) < _PARALLEL
