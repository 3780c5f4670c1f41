"""Locates the instant in a step at which a regime ends. An exported model carries a copy.

The regime gives distances that are positive while it holds. They are sampled along the step, and
wherever one bends enough to dip below zero between two samples, that part is sampled again. So a
threshold that a peak only grazes is found. The crossing itself is located by Brent's method.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import DenseOutput
from scipy.optimize import brentq

from compartml.solve.events.switches import resolution
from compartml.solve.sliding.gaps import LEAST_GAP

Distances = Callable[[float, np.ndarray], np.ndarray]

# Where a step is sampled. Uneven spacing keeps a period from hiding.
_SAMPLES = np.array([0.0, 0.2361, 0.4472, 0.7321, 1.0])
# Each level samples about four times as finely, so this resolves a millionth of a step.
_DEEPEST = 10
_MOST_PARTS = 2000


class CrossingSearch:
    """`path` is the solver's interpolant, and `noise` the rounding error of each distance."""

    def __init__(self, distances: Distances, path: DenseOutput, noise: np.ndarray) -> None:
        self._at_state, self._path, self._noise, self._parts = distances, path, noise, 0

    def _distances(self, t: float) -> np.ndarray:
        return self._at_state(t, self._path(t))

    def first(self) -> tuple[float, int | None] | None:
        """The first time by which a distance is below zero, and which one.

        If the step is too ragged to search to its end, the time reached, and None.
        """
        return self._within(self._path.t_old, self._path.t, 0)

    def _within(self, start: float, end: float, depth: int) -> tuple[float, int | None] | None:
        self._parts += 1
        if self._parts > _MOST_PARTS:
            return start, None
        times = [*(start + (end - start) * _SAMPLES[:-1]).tolist(), end]
        samples = np.array(list(map(self._at_state, times, self._path(np.array(times)).T.copy())))
        # Most steps end here, with every distance far above its own variation.
        if (4 * samples.min(axis=0) > 3 * samples.max(axis=0)).all():
            return None
        is_past = (samples[1:] < 0).any(axis=1)
        may_dip = self._may_dip(samples) & (depth < _DEEPEST and end - start > resolution(end))
        for at in np.flatnonzero(is_past | may_dip).tolist():
            if not may_dip[at]:
                return self._located(times[at], times[at + 1], samples[at + 1])
            if found := self._within(times[at], times[at + 1], depth + 1):
                return found
        return None

    def _may_dip(self, samples: np.ndarray) -> np.ndarray:
        """For each part between two samples, whether a distance could turn back below zero."""
        derivatives = (samples[1:] - samples[:-1]) / (4 * np.diff(_SAMPLES))[:, None]
        bend = np.abs(derivatives[1:] - derivatives[:-1]).max(axis=0)
        is_close = np.minimum(samples[1:], samples[:-1]) < bend
        return (is_close & (np.abs(derivatives) < 2 * bend) & (bend > self._noise)).any(axis=1)

    def _located(self, before: float, beyond: float, found: np.ndarray) -> tuple[float, int]:
        """Where one distance crosses, another may prove to have crossed earlier."""
        tried: set[int] = set()
        while crossed := set(np.flatnonzero(found < 0).tolist()) - tried:
            entry = min(crossed)
            beyond = self._zero(entry, before, beyond)
            found = self._distances(beyond)
            # Those that cross within the same instant need no search of their own.
            earlier = self._distances(max(before, beyond - resolution(beyond)))
            tried |= {entry, *np.flatnonzero((found < 0) & (earlier >= 0)).tolist()}
        return beyond, entry

    def _zero(self, entry: int, before: float, beyond: float) -> float:
        def distance(t: float) -> float:
            return float(self._distances(t)[entry]) or LEAST_GAP

        t = before
        if distance(before) > 0 > distance(beyond):
            t = brentq(distance, before, beyond, xtol=1e-15, maxiter=200, disp=False)
        nudge = resolution(t) / 1e4
        # Go on until the gap is past zero, or has stayed at zero for an instant.
        while t < beyond and not distance(t) < (-2 * LEAST_GAP if nudge < resolution(t) else 0):
            t, nudge = t + nudge, 2 * nudge
        return min(t, beyond)
