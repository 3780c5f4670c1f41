"""The peak of an output for each member of a batch, from its values on a fine grid of times.

A peak is of one of three kinds, and is accepted only if nothing else comes close to it:

- Smooth. solve/peaks.py fits a quartic through the five highest points. No stop may lie among them.
- At the start or the end of the run, as for S and R in an SIR model.
- At a *stop*, a time at which a switch or an event changes the run. If a lockdown starts at I = 100
  and turns the epidemic round, the peak is 100. The output must rise into the stop and fall after
  it, or a smooth peak could hide between the stop and the nearest time of the grid.

Any other member gets NaN, and the caller then makes a single run.
"""

from __future__ import annotations

import numpy as np

from compartml.explore.batch_outputs import StopValues
from compartml.solve.peaks import peak, smooth_peaks
from compartml.solve.policy import DEFAULT_RTOL

# Another top within this share of the height might be the true peak.
_RIVAL_SHARE = 1e-2
# Two stops whose values are within this share of each other tie, and either could give the time.
_TIE = 1e-5
# The quartic and its checks reach this many steps of the grid either way.
_REACH = 3


@np.errstate(all="ignore")
def peaks_on_grid(times: np.ndarray, values: np.ndarray, stops: StopValues | None) -> np.ndarray:
    """The heights and the times, shaped (2, members). `values` has a row for each member."""
    found = np.array(smooth_peaks(times, values))
    for member in np.flatnonzero(np.isnan(found[0])).tolist():
        found[:, member] = _at_the_end(times, values[member])
    if stops is None:
        return found
    step = times[-1] - times[-2]
    for member, (t, before, after) in enumerate(zip(*stops, strict=True)):
        known = ~np.isnan(t)
        if known.any():
            stop = t[known], before[known], after[known]
            found[:, member] = _among_stops(times, step, values[member], *stop, found[:, member])
    return found


def _tops(values: np.ndarray) -> np.ndarray:
    """The positions inside the grid at which the values turn from rising to falling."""
    return 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))


def _at_the_end(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The peak of an output that still rises at the end, or creeps up to a limit."""
    height, time = peak(times, values, refine=False)
    fall = np.maximum.accumulate(values) - values
    has_rival = (fall > DEFAULT_RTOL * abs(height)) & (values > height - _RIVAL_SHARE * abs(height))
    # A smooth peak just before the end leaves the last value the highest.
    last_rise, rise_before = values[-1] - values[-2], values[-2] - values[-3]
    has_turned = 3 * last_rise - rise_before < -DEFAULT_RTOL * abs(height)
    is_clear = time == times[-1] and not (has_rival.any() or has_turned)
    return (height, time) if is_clear else (np.nan, np.nan)


def _among_stops(
    times: np.ndarray,
    step: float,
    values: np.ndarray,
    t: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    off_stops: np.ndarray,
) -> tuple[float, float]:
    """The peak of one member. `off_stops` is the height and the time that the grid alone gave."""
    at_stops = np.maximum(before, after)
    if np.isnan(at_stops).any():
        # The output jumps in an unknown way, so the grid must show each stretch between stops.
        if np.diff([0, *t, times[-1]]).min() < _REACH * step:
            return np.nan, np.nan
        beside = np.searchsorted(times, t)[:, None] + np.arange(-2, 2)
        near = values[beside.clip(0, len(values) - 1)]
        at_stops = near.max(axis=1) + np.abs(near[:, [0, 3]] - near[:, [1, 2]]).max(axis=1)
    elif at_stops.max() >= values.max():
        return _at_a_stop(times, step, values, t, before, after)
    height, time = off_stops
    is_clear = np.abs(t - time).min() > _REACH * step and at_stops.max() < height
    # A smooth top beside a stop can be higher than both the stop and the grid show.
    is_beside = np.abs(times[_tops(values)] - t[:, None]) <= _REACH * step
    is_high = at_stops > height - _RIVAL_SHARE * abs(height)
    return (height, time) if is_clear and not is_beside[is_high].any() else (np.nan, np.nan)


def _at_a_stop(
    times: np.ndarray,
    step: float,
    values: np.ndarray,
    t: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> tuple[float, float]:
    """For a member whose highest known value is at a stop."""
    at_stops = np.maximum(before, after)
    height, time = at_stops.max(), t[at_stops.argmax()]
    lowest_rival = height - _RIVAL_SHARE * abs(height)
    high = np.flatnonzero(at_stops > lowest_rival)
    tops = _tops(values)
    tops = tops[values[tops] > lowest_rival]
    is_explained = (np.abs(times[tops, None] - t[high]) <= step).any(axis=1)
    if not len(high) or not is_explained.all() or values[-1] > lowest_rival:
        return np.nan, np.nan
    for stop in high:
        for side, value in ((-1, before[stop]), (1, after[stop])):
            distances = side * (t - t[stop])
            room = distances[distances > 0].min(initial=np.inf)
            if value > lowest_rival and not _falls_away(
                side * (times - t[stop]), values, value, step, room
            ):
                return np.nan, np.nan
    is_tied = (at_stops > height - _TIE * abs(height)).sum() > 1
    return height, np.nan if is_tied else time


def _falls_away(
    distances: np.ndarray, values: np.ndarray, at_stop: float, step: float, room: float
) -> bool:
    """Whether the output falls as the distance from a stop grows, by a parabola through the stop.

    `distances` are those of the grid's times on one side, and `room` is that of the next stop.
    """
    usable = np.flatnonzero((distances > step / 4) & (distances < min(room, _REACH * step)))
    if len(usable) < 2:
        return False
    near, far = usable[distances[usable].argmin()], usable[distances[usable].argmax()]
    first, second = (values[[near, far]] - at_stop) / distances[[near, far]]
    at_the_stop = first - distances[near] * (second - first) / (distances[far] - distances[near])
    # At least half as steeply as it falls to the grid, so that the parabola's error cannot matter.
    return bool(at_the_stop < first / 2 < -_TIE * abs(at_stop) / step)
