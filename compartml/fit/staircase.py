"""The search and the intervals when an estimate passes through a step function.

With `I = floor(share*10000)`, the values of `share` fall into treads, such as 0.3000 to 0.3001, on
each of which the likelihood is smooth. The ordinary search is used within a tread, and a pattern
search (Hooke and Jeeves) goes from tread to tread. Derivatives are taken across treads, so that
they show the trend of the staircase. An interval is the union of those of the treads.

Treads are taken to be boxes. That is exact if each step function reads one estimate. For
`floor(share*N)` with both estimated they are slanting strips. Then only the trend is followed, and
the intervals are approximate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from compartml.fit.likelihood import Likelihood, LikelihoodPoint
from compartml.fit.observed_model import Infeasible
from compartml.fit.profiles import BetterOptimum, End, EndKind, Target, profile_end
from compartml.fit.search import PRECISION, SAME_OPTIMUM, OptimumSearch, Pull, regularised
from compartml.fit.unknowns import Unknown

_Found = TypeVar("_Found")

# An edge is first looked for this close, in positions, and then found to about seven digits.
_NEAREST_EDGE, _BISECTIONS = 1e-8, 24
# A difference spans at least this much, so that one tread more or less hardly changes it.
_LEAST_SPAN = 1e-3
# Across a wider tread than this, a derivative within it says more, if there is one.
_WIDE_TREAD = 0.3
# In standard errors. Shorter strides would not change the printed digits.
_SHORTEST_STRIDE = 2e-3
# A walk over treads ends after this many rounds of moves, wherever it has got to.
_MOST_ROUNDS = 200
# In positions. The descent by the trend only has to come near; the walk over treads does the rest.
_LEAST_STEP = 1e-3


@dataclass(frozen=True)
class _Visit(Generic[_Found]):
    """What was found on one tread. The walk looks for the tread with the highest score."""

    score: float
    x: np.ndarray
    found: _Found


class Staircase(OptimumSearch):
    _least_step = _LEAST_STEP

    def __init__(self, likelihood: Likelihood, unknowns: Sequence[Unknown]) -> None:
        super().__init__(likelihood, unknowns)
        self._smooth = OptimumSearch(likelihood, unknowns)
        names = likelihood.predictor.smoothness.stepped
        self.stepped = [at for at, each in enumerate(unknowns) if each.axis.name in names]
        self._is_slanting = likelihood.predictor.smoothness.shares_a_step
        self._treads: dict[bytes, OptimumSearch] = {}
        self._optima: dict[bytes, tuple[OptimumSearch, LikelihoodPoint | None]] = {}

    def predict(self, x: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """As on the tread of `x`, but with derivatives that follow the trend across treads."""
        tread = self._tread(x)
        predicted = tread.predict(x, times)
        for at in self.stepped:
            width = tread.high[at] - tread.low[at]
            if width > _WIDE_TREAD and any(layers[1 + at].any() for layers in predicted):
                continue
            treads = math.ceil(_LEAST_SPAN / width)
            reach = min((treads - 0.5) * width, _WIDE_TREAD)
            ends = (
                max(tread.low[at] - reach, self.low[at]),
                min(tread.high[at] + reach, self.high[at]),
            )
            derivatives = self.likelihood.predictor.derivative(x, times, at, ends)
            for layers, derivative in zip(predicted, derivatives, strict=True):
                layers[1 + at] = derivative[0]
        return predicted

    def descend(
        self, x: np.ndarray, pull: Pull | None = None, precision: float = PRECISION
    ) -> LikelihoodPoint | None:
        def visit(x: np.ndarray) -> _Visit[None] | None:
            _, point = self._best_on_tread(x)
            return None if point is None else _Visit(-point.cost, point.x, None)

        near = super().descend(x, pull, SAME_OPTIMUM)
        if near is None or self._is_slanting:
            return near
        found = self._climb([near.x], near, visit, max(precision, SAME_OPTIMUM / 100))
        try:
            return self.at(found.x) if found else near
        except Infeasible:
            return near

    def settled(self, point: LikelihoodPoint) -> tuple[LikelihoodPoint, bool]:
        if self._is_slanting:
            return self._by_simplex(point)
        tread = self._tread(point.x)
        point, has_converged = tread.settled(tread.at(point.x))
        return self.at(point.x), has_converged

    def end(
        self,
        origin: LikelihoodPoint,
        best: float,
        fall: float,
        target: Target,
        sign: int,
        farthest: float,
    ) -> End:
        """As `profile_end`, over all treads."""
        if self._is_slanting:
            return profile_end(self, origin, best, fall, target, sign, farthest)
        value, derivative = target(origin.x)

        def visit(x: np.ndarray) -> _Visit[End] | None:
            tread, point = self._best_on_tread(x)
            if point is None or point.cost > best + fall:
                return None
            if point.cost < best - SAME_OPTIMUM:
                raise BetterOptimum(self.at(point.x))
            end = profile_end(tread, point, best, fall, target, sign, farthest)
            return _Visit(sign * end.value, end.point.x, end)

        along = np.linalg.solve(regularised(origin.root), derivative)
        deviation = math.sqrt(derivative @ along)
        guess = origin.x + sign * math.sqrt(2 * fall) * along / (deviation or 1)
        starts = [origin.x, guess.clip(self.low, self.high)]
        found = self._climb(starts, origin, visit, _SHORTEST_STRIDE * deviation)
        if found is None:
            return End(value, EndKind.LOST, origin)
        x, end = found.x, found.found
        is_on_bound = np.minimum(x - self.low, self.high - x) < _LEAST_SPAN
        is_unlimited = is_on_bound[along != 0].any() or abs(end.value - value) > farthest
        # Otherwise the edge of a tread has stopped it, and the next tread fits too badly.
        return (
            replace(end, kind=EndKind.CLOSED)
            if end.kind is EndKind.OPEN and not is_unlimited
            else end
        )

    def _climb(
        self,
        starts: list[np.ndarray],
        origin: LikelihoodPoint,
        visit: Callable[[np.ndarray], _Visit[_Found] | None],
        tolerance: float,
    ) -> _Visit[_Found] | None:
        """What `visit` gives for the tread with the highest score.

        The stride, in standard errors at `origin`, doubles after a gain and shrinks otherwise.
        """
        seen: dict[bytes, _Visit[_Found] | None] = {}

        def once(x: np.ndarray) -> _Visit[_Found] | None:
            key = self._key(x)
            if key not in seen:
                seen[key] = visit(x)
            return seen[key]

        best = max(filter(None, map(once, starts)), key=lambda found: found.score, default=None)
        if best is None:
            return None
        covariance = np.linalg.inv(regularised(origin.root))
        stride = 0.5
        for _ in range(_MOST_ROUNDS):
            moves = list(self._moves(best.x, covariance, stride))
            is_level = True
            for found in (once(x) for x, _ in moves):
                if found and found.score > best.score + tolerance / 10:
                    best, stride = found, 2 * stride
                    break
                is_level = is_level and found is not None and found.score > best.score - tolerance
            else:
                if is_level or stride < _SHORTEST_STRIDE or all(is_next for _, is_next in moves):
                    break
                stride /= 4
        return best

    def _moves(
        self, x: np.ndarray, covariance: np.ndarray, stride: float
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """Positions on other treads, and whether each is on the very next one."""
        tread = self._tread(x)
        for at in self.stepped:
            # The other estimates follow along the valley of the likelihood, or else stay.
            directions = [covariance[at] / covariance[at, at], np.eye(len(x))[at]]
            width, length = tread.high[at] - tread.low[at], stride * math.sqrt(covariance[at, at])
            for sign, edge in ((1, tread.high[at]), (-1, tread.low[at])):
                past = max(length - width, min(width, 1) * _LEAST_SPAN, _NEAREST_EDGE)
                for direction in directions[: len(self.stepped)]:
                    step = (direction * (edge + sign * past - x[at])).clip(-1, 1)
                    step[at] = edge + sign * past - x[at]
                    yield (x + step).clip(self.low, self.high), length <= width

    def _best_on_tread(self, x: np.ndarray) -> tuple[OptimumSearch, LikelihoodPoint | None]:
        """The search within the tread of `x`, and its optimum if the model can be run there."""
        key, levels = self._key(x), self.likelihood.predictor.levels
        if key not in self._optima:
            tread = self._tread(x)
            # The middle of a tread stays on it when it is rounded for print.
            is_closed = (tread.low > self.low) & (tread.high < self.high)
            middle = x.copy()
            for at in np.flatnonzero(is_closed).tolist():
                unknown = self.unknowns[at]
                edges = unknown.value(np.array([tread.low[at], tread.high[at]]))
                middle[at] = unknown.position(edges.mean())
            if levels(middle) != levels(x):
                middle = x
            self._optima[key] = tread, tread.descend(middle) or tread.descend(x)
        return self._optima[key]

    def _key(self, x: np.ndarray) -> bytes:
        """Names the tread of `x`. On a slanting strip, each position has a box of its own."""
        position = x[self.stepped].tobytes() if self._is_slanting else b""
        return self.likelihood.predictor.levels(x) + position

    def _tread(self, x: np.ndarray) -> OptimumSearch:
        """The ordinary search, kept to the tread of `x`."""
        if (key := self._key(x)) in self._treads:
            return self._treads[key]
        low, high = self.low.copy(), self.high.copy()
        for at in self.stepped:
            low[at], high[at] = self._edge(x, at, low[at]), self._edge(x, at, high[at])
            low[at] = min(low[at], high[at] - _NEAREST_EDGE / 10)
        return self._treads.setdefault(key, self._smooth.within(low, high))

    def _edge(self, x: np.ndarray, at: int, bound: float) -> float:
        """The last position on the way to `bound` that is on the tread of `x`."""
        levels, moved = self.likelihood.predictor.levels, x.copy()
        here, room = levels(x), abs(bound - x[at])

        def is_on_tread(distance: float) -> bool:
            moved[at] = x[at] + math.copysign(distance, bound - x[at])
            return levels(moved) == here

        inside, outside = 0.0, min(_NEAREST_EDGE, room)
        while is_on_tread(outside):
            if outside == room:
                return bound
            inside, outside = outside, min(16 * outside, room)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_on_tread(middle) else (inside, middle)
        return float(x[at] + math.copysign(inside, bound - x[at]))
