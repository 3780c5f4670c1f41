"""Locates the highest point of an output, between the times at which it is known."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

_GRID_STEPS, _EARLY_TIMES = 2000, 40
# Values that differ by less than this share differ by rounding alone.
_LEVEL = 1e-12


def peak(times: np.ndarray, values: np.ndarray, refine: bool) -> tuple[float, float]:
    """The highest value and its time; if `refine`, from a parabola through its neighbours.

    An output that stays at its highest value peaks when it first gets there.
    """
    if np.isnan(values).all():
        return np.nan, np.nan
    top = np.nanmax(values)
    is_top = values >= top - _LEVEL * abs(top) if np.isfinite(top) else values == top
    at = int(is_top.argmax())
    is_plateau = is_top[at : at + 3].all()
    if refine and not is_plateau and 0 < at < len(times) - 1:
        (before, after), (rise, fall) = (
            np.diff(times[at - 1 : at + 2]),
            np.diff(values[at - 1 : at + 2]),
        )
        # At a jump or a corner the solver's steps are uneven, and no parabola fits.
        if 0.05 < before / after < 20 and fall < 0 and np.isfinite(rise):
            bend = (fall / after - rise / before) / (before + after)
            shift = -(rise / before + bend * before) / (2 * bend)
            if -bend * shift**2 < 1e-4 * abs(values[at]):
                return float(values[at] - bend * shift**2), float(times[at] + shift)
    return float(values[at]), float(times[at])


def peak_grid(end: float) -> np.ndarray:
    """Even steps, with the first divided ever more finely to show a fast transient."""
    even = np.linspace(0, end, _GRID_STEPS + 1)
    return np.union1d(even, even[1] * 0.7 ** np.arange(_EARLY_TIMES))


@np.errstate(all="ignore")
def smooth_peaks(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height and time for each row of `values` on a `peak_grid`, by a quartic.

    Both are NaN unless the grid resolves the peak well, and no other peak comes close.
    """
    highest = values.argmax(axis=1)
    at = highest.clip(_EARLY_TIMES + 2, len(times) - 3)
    near = np.take_along_axis(values, at[:, None] + np.arange(-2, 3), axis=1).T
    quartic = np.linalg.solve(np.vander(np.arange(-2.0, 3), increasing=True), near)
    shift = np.zeros(len(at))
    for _ in range(5):
        derivative, bend = (polyval(shift, polyder(quartic, n), tensor=False) for n in (1, 2))
        shift -= derivative / bend
    height = polyval(shift, quartic, tensor=False)
    is_top = (values[:, 1:-1] >= values[:, :-2]) & (values[:, 1:-1] >= values[:, 2:])
    rivals = (is_top & (values[:, 1:-1] > (height - 1e-2 * np.abs(height))[:, None])).sum(axis=1)
    is_clear = (at == highest) & (rivals == 1) & (np.abs(shift) < 1)
    is_clear &= np.abs(quartic[3:]).sum(axis=0) < -0.03 * quartic[2]
    is_clear &= -quartic[2] > 1e-7 * np.abs(height)
    found = np.where(is_clear, [height, times[at] + shift * (times[-1] - times[-2])], np.nan)
    only_falls = values[:, 0] > values[:, 1:].max(axis=1)
    return np.where(only_falls, values[:, 0], found[0]), np.where(only_falls, 0.0, found[1])
