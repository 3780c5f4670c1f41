"""The functions of the language that numpy lacks. An exported model carries a copy."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

import numpy as np


def error_function(x: float | np.ndarray) -> float | np.ndarray:
    if np.size(x) == 1:
        # Checking a spec should not have to wait for scipy to load.
        return np.full(np.shape(x), math.erf(np.asarray(x).item()))[()]
    from scipy.special import erf

    return erf(x)


class PiecewiseCurve:
    """The broken line, or the natural cubic spline, through the points (knots[i], values[i]).

    Outside the knots it keeps its end values. A knot or a value may be an array, which gives one
    curve for each entry. A curve whose knots do not increase is NaN everywhere.

    The n knots cut the axis into n + 1 pieces. On each piece the curve is a cubic in u, which runs
    from 0 to 1 across the piece. For example, `PiecewiseCurve([0, 10], [1, 3], False)` is
    1 + 2*u on its middle piece, so at x = 5 it is 2.
    """

    def __init__(
        self,
        knots: Sequence[float | np.ndarray],
        values: Sequence[float | np.ndarray],
        is_cubic: bool,
    ) -> None:
        self._knots = np.stack(np.broadcast_arrays(*knots), axis=-1).astype(float)
        heights = np.stack(np.broadcast_arrays(*values), axis=-1).astype(float)
        positions, heights = np.broadcast_arrays(self._knots, heights)
        widths, rises = np.diff(positions), np.diff(heights)
        increasing = (widths > 0).all(axis=-1, keepdims=True)
        widths = np.where(increasing, widths, np.nan)
        bends = spline_second_derivatives(widths, rises) if is_cubic else np.zeros(heights.shape)
        left, right = bends[..., :-1] * widths**2, bends[..., 1:] * widths**2

        # Each row is a piece: its start, its width, and the coefficients of 1, u, u^2 and u^3.
        pieces = np.zeros((*heights.shape[:-1], len(knots) + 1, 6))
        pieces[..., 0, 0], pieces[..., 1:, 0] = positions[..., 0], positions
        pieces[..., 1] = np.where(increasing, 1.0, np.nan)
        pieces[..., 1:-1, 1] = widths
        pieces[..., 0, 2], pieces[..., 1:, 2] = heights[..., 0], heights
        pieces[..., 1:-1, 3] = rises - (2 * left + right) / 6
        pieces[..., 1:-1, 4] = left / 2
        pieces[..., 1:-1, 5] = (right - left) / 6
        self._pieces = pieces.reshape(-1, 6)
        self._first_piece = np.arange(0, len(self._pieces), len(knots) + 1).reshape(
            heights.shape[:-1]
        )
        # One curve at one point is the usual case, and plain floats are far quicker for it.
        self._is_single = heights.ndim == 1
        self._knot_list = self._knots.tolist() if self._is_single else []
        self._piece_list = self._pieces.tolist() if self._is_single else []

    def __call__(self, x: float | np.ndarray, order: int = 0) -> float | np.ndarray:
        """The value, or the derivative of this order. At a knot, that is taken from the right."""
        if self._is_single and isinstance(x, float):
            start, width, a, b, c, d = self._piece_list[bisect.bisect_right(self._knot_list, x)]
            u = min(max((x - start) / width, 0.0), 1.0)
        else:
            if self._knots.ndim == 1:
                passed = self._knots.searchsorted(x, side="right")
            else:
                passed = (self._knots <= np.expand_dims(x, -1)).sum(axis=-1)
            start, width, a, b, c, d = np.moveaxis(self._pieces[self._first_piece + passed], -1, 0)
            u = np.clip((x - start) / width, 0.0, 1.0)
        for _ in range(order):
            a, b, c, d = b / width, 2 * c / width, 3 * d / width, 0.0
        return a + u * (b + u * (c + u * d))


def spline_second_derivatives(widths: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """At each knot of a natural cubic spline, along the last axis. They are 0 at both ends.

    The first derivative must be continuous at each inner knot. Those equations are tridiagonal,
    and are solved by one sweep forwards and one back (the Thomas algorithm).
    """
    widths, gradients = np.moveaxis(widths, -1, 0), np.moveaxis(rises / widths, -1, 0)
    bends = np.zeros((len(widths) + 1, *widths.shape[1:]))
    couplings = np.zeros(bends.shape)
    for at in range(1, len(widths)):
        before, after = widths[at - 1], widths[at]
        pivot = 2 * (before + after) - before * couplings[at - 1]
        couplings[at] = after / pivot
        bends[at] = (6 * (gradients[at] - gradients[at - 1]) - before * bends[at - 1]) / pivot
    for at in range(len(widths) - 2, 0, -1):
        bends[at] -= couplings[at] * bends[at + 1]
    return np.moveaxis(bends, 0, -1)
