"""Locates the instant in a step at which a regime ends. An exported model carries a copy.

A regime is the set of equations in force while no comparison changes (see sliding/__init__.py).
It gives distances that are positive while it holds, such as 300 - I while `I > 300` is
false. They are sampled along the solver's interpolant. Wherever one bends enough to dip below zero
between two samples, that part is sampled again, so a peak of I at 300.001 is not missed. The
crossing itself is located by Brent's method. A dip that leaves no bend in the samples is missed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import DenseOutput
from scipy.optimize import brentq

from compartml.solve.events.switches import resolution
from compartml.solve.sliding.gaps import LEAST_GAP
from compartml.solve.sliding.regime import Regime

Distances = Callable[[float, np.ndarray], np.ndarray]
# A time, and the number of the distance or gap that has crossed by then. If the search gave up
# after _MOST_PARTS, the number is None and the time is how far the search came.
Crossing = tuple[float, int | None]

# Where a step is sampled. With even spacing, an oscillation could look the same at every sample.
_SAMPLES = np.array([0.0, 0.2361, 0.4472, 0.7321, 1.0])
# Each level samples about four times as finely, so this resolves a millionth of a step.
_DEEPEST = 10
# A step that needs more parts than this is cut short, and the solver starts again from there.
_MOST_PARTS = 2000
# A crossing is located as closely as rounding allows.
_ROOT_TOLERANCE = 1e-15


def end_of_regime(regime: Regime, path: DenseOutput, first: float, last: float) -> Crossing | None:
    """When in a step the regime ends, and the gap that ends it; None if it holds throughout.

    Like the rates, the distances are read at times from `first` to `last` only.
    """

    def distances(t: float, y: np.ndarray) -> np.ndarray:
        return regime.distances(min(max(t, first), last), y)

    if found := CrossingSearch(distances, path, regime.noise).first():
        t, distance = found
        return t, None if distance is None else regime.gap_of_distance[distance]
    if regime.slides and not regime.motion.still_fits(min(path.t, last), path(path.t)):
        return path.t, regime.slides[0].surface.lead
    return None


class CrossingSearch:
    """`path` is the solver's interpolant, and `noise` the rounding error of each distance."""

    def __init__(self, distances: Distances, path: DenseOutput, noise: np.ndarray) -> None:
        self._at_state, self._path, self._noise = distances, path, noise
        self._parts = 0

    def first(self) -> Crossing | None:
        """The first time in the step by which a distance is below zero."""
        return self._within(self._path.t_old, self._path.t, 0)

    def _distances(self, t: float) -> np.ndarray:
        return self._at_state(t, self._path(t))

    def _within(self, start: float, end: float, depth: int) -> Crossing | None:
        self._parts += 1
        if self._parts > _MOST_PARTS:
            return start, None
        times = [*(start + (end - start) * _SAMPLES[:-1]).tolist(), end]
        states = self._path(np.array(times)).T.copy()
        samples = np.array(list(map(self._at_state, times, states)))
        # Most steps end here, since no distance varies by as much as a quarter.
        if (4 * samples.min(axis=0) > 3 * samples.max(axis=0)).all():
            return None
        is_past = (samples[1:] < 0).any(axis=1)
        can_divide = depth < _DEEPEST and end - start > resolution(end)
        may_dip = self._may_dip(samples) & can_divide
        for at in np.flatnonzero(is_past | may_dip).tolist():
            if not may_dip[at]:
                return self._located(times[at], times[at + 1], samples[at + 1])
            if found := self._within(times[at], times[at + 1], depth + 1):
                return found
        return None

    def _may_dip(self, samples: np.ndarray) -> np.ndarray:
        """For each part between two samples, whether a distance could dip below zero inside it.

        It could if it is nearer to zero than its bend, and flat enough for the bend to turn it.
        """
        # The changes are scaled to parts of equal length, a quarter each.
        changes = (samples[1:] - samples[:-1]) / (4 * np.diff(_SAMPLES))[:, None]
        bend = np.abs(changes[1:] - changes[:-1]).max(axis=0)
        is_close = np.minimum(samples[1:], samples[:-1]) < bend
        return (is_close & (np.abs(changes) < 2 * bend) & (bend > self._noise)).any(axis=1)

    def _located(self, before: float, beyond: float, found: np.ndarray) -> tuple[float, int]:
        """The earliest crossing between two times, given the distances `found` at the second.

        Where one distance crosses, another may prove to have crossed earlier still.
        """
        tried: set[int] = set()
        while crossed := set(np.flatnonzero(found < 0).tolist()) - tried:
            # The one that is furthest past zero is tried first. Of like thresholds it came first.
            entry = min(sorted(crossed), key=found.__getitem__)
            beyond = self._just_past_zero(entry, before, beyond)
            found = self._distances(beyond)
            # Those that cross within the same instant need no search of their own.
            earlier = self._distances(max(before, beyond - resolution(beyond)))
            tried |= {entry, *np.flatnonzero((found < 0) & (earlier >= 0)).tolist()}
        return beyond, entry

    def _just_past_zero(self, entry: int, before: float, beyond: float) -> float:
        def distance(t: float) -> float:
            # A distance of exactly zero has not yet crossed.
            return float(self._distances(t)[entry]) or LEAST_GAP

        t = before
        if distance(before) > 0 > distance(beyond):
            t = brentq(distance, before, beyond, xtol=_ROOT_TOLERANCE, maxiter=200, disp=False)
        # The root may lie on either side, so go on in steps that double. A gap that is exactly
        # zero has a distance of -LEAST_GAP, which is enough only once it has lasted an instant.
        step = resolution(t) / 1e4
        while t < beyond:
            needed = -2 * LEAST_GAP if step < resolution(t) else 0
            if distance(t) < needed:
                break
            t, step = t + step, 2 * step
        return min(t, beyond)
