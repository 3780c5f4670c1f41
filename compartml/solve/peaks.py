"""Locates the highest point of an output, between the times at which it is known.

Daily rows can miss the top of an epidemic by half a day. For a single run, `peak` fits a parabola
through the highest point and its two neighbours. For a batch, `smooth_peaks` fits a quartic through
five points of a fixed grid, and gives NaN wherever that might mislead, so that the caller can make
a single run instead.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from compartml.solve.policy import DEFAULT_RTOL

# A batch is recorded at this many even steps. Before the first come so many earlier times, each
# this share of the next.
_GRID_STEPS = 2000
_EARLY_TIMES = 40
_EARLY_RATIO = 0.7
# Values that differ by less than this share differ by rounding alone.
_LEVEL = 1e-12
# An output that nears a limit spends over this share of its rise within the tolerance of its top.
# One that stops rising at a definite time spends next to none.
_LEAST_CREEP = 0.05
# At a jump or a corner one solver step is this many times its neighbour, and no parabola fits.
_UNEVEN_STEPS = 20
# A parabola that raises the peak by more than this share is not trusted.
_MOST_CORRECTION = 1e-4
# A second peak within this share of the height might be the true one.
_RIVAL_SHARE = 1e-2
# The grid resolves a peak if its cubic and quartic terms are below this share of the quadratic.
_MOST_HIGHER_TERMS = 0.03
# If the quadratic term is below this share of the height, the solver's error could move the peak.
_LEAST_CURVATURE = 1e-7


def peak(
    times: np.ndarray, values: np.ndarray, refine: bool, rtol: float = DEFAULT_RTOL
) -> tuple[float, float]:
    """The highest value and its time; if `refine`, from a parabola through its neighbours.

    An output that stays at its highest value peaks when it first gets there. One that only creeps
    up to a limit, as R does in an SIR model, peaks at the end. `rtol` is the run's tolerance.
    """
    if np.isnan(values).all():
        return np.nan, np.nan
    top = np.nanmax(values)
    is_top = values >= top - _LEVEL * abs(top) if np.isfinite(top) else values == top
    at = int(is_top.argmax())
    if np.isfinite(top) and _creeps_to_limit(times, values, at, rtol):
        return float(top), float(times[-1])
    is_plateau = is_top[at : at + 3].all()
    if refine and not is_plateau and 0 < at < len(times) - 1:
        before, after = np.diff(times[at - 1 : at + 2])
        rise, fall = np.diff(values[at - 1 : at + 2])
        is_even = 1 / _UNEVEN_STEPS < before / after < _UNEVEN_STEPS
        if is_even and fall < 0 and np.isfinite(rise):
            quadratic = (fall / after - rise / before) / (before + after)
            shift = -(rise / before + quadratic * before) / (2 * quadratic)
            correction = -quadratic * shift**2
            if correction < _MOST_CORRECTION * abs(values[at]):
                return float(values[at] + correction), float(times[at] + shift)
    return float(values[at]), float(times[at])


def _creeps_to_limit(times: np.ndarray, values: np.ndarray, at: int, rtol: float) -> bool:
    """Whether an output nears its top, at `at`, ever more slowly, and never falls from it.

    The solver's error, and not the model, then decides which of the late values is the highest.
    """
    top = values[at]
    never_falls = (values[at:] >= top - max(rtol, _LEVEL) * abs(top)).all()
    is_near_top = values >= top - max(rtol, DEFAULT_RTOL) * abs(top)
    time_near_top = np.diff(times[: at + 1])[is_near_top[:at]].sum()
    return bool(never_falls and time_near_top > _LEAST_CREEP * (times[at] - times[0]))


def peak_grid(end: float) -> np.ndarray:
    """Even steps, with the first divided ever more finely to show a fast transient."""
    even = np.linspace(0, end, _GRID_STEPS + 1)
    return np.union1d(even, even[1] * _EARLY_RATIO ** np.arange(_EARLY_TIMES))


@np.errstate(all="ignore")
def smooth_peaks(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height and time for each row of `values` on a `peak_grid`, by a quartic.

    Both are NaN unless the grid resolves the peak well, and no other peak comes close.
    """
    highest = values.argmax(axis=1)
    at = highest.clip(_EARLY_TIMES + 2, len(times) - 3)
    near = np.take_along_axis(values, at[:, None] + np.arange(-2, 3), axis=1).T
    quartic = np.linalg.solve(np.vander(np.arange(-2.0, 3), increasing=True), near)
    # Newton's method finds the top, in grid steps from the middle point.
    shift = np.zeros(len(at))
    for _ in range(5):
        first = polyval(shift, polyder(quartic), tensor=False)
        second = polyval(shift, polyder(quartic, 2), tensor=False)
        shift -= first / second
    height = polyval(shift, quartic, tensor=False)
    is_top = (values[:, 1:-1] >= values[:, :-2]) & (values[:, 1:-1] >= values[:, 2:])
    nearly_as_high = height - _RIVAL_SHARE * np.abs(height)
    high_peaks = (is_top & (values[:, 1:-1] > nearly_as_high[:, None])).sum(axis=1)
    is_clear = (at == highest) & (high_peaks == 1) & (np.abs(shift) < 1)
    is_clear &= np.abs(quartic[3:]).sum(axis=0) < -_MOST_HIGHER_TERMS * quartic[2]
    is_clear &= -quartic[2] > _LEAST_CURVATURE * np.abs(height)
    found = np.where(is_clear, [height, times[at] + shift * (times[-1] - times[-2])], np.nan)
    only_falls = values[:, 0] > values[:, 1:].max(axis=1)
    return np.where(only_falls, values[:, 0], found[0]), np.where(only_falls, 0.0, found[1])
