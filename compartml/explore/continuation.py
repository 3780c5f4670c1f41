"""Follows a branch of equilibria by pseudo-arclength continuation, around its folds."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.stability import Stability, judge_state
from compartml.analysis.dynamics.steady import LogBalance
from compartml.explore.axes import Axis

_MOST_STEPS, _LONGEST_STEP, _SHORTEST_STEP = 1500, 0.6, 1e-7
# The parameter's whole range counts as this many units of log size.
_WIDTH = 30.0
# A compartment this far below its highest on the branch has left it.
_VANISHED = 1e-6


@dataclass(frozen=True)
class BranchPoint:
    value: float
    state: np.ndarray
    eigenvalues: np.ndarray
    stability: Stability

    @property
    def unstable_count(self) -> int:
        return int((self.eigenvalues.real > 0).sum())

    @property
    def critical(self) -> complex:
        """The eigenvalue nearest to the imaginary axis."""
        return complex(self.eigenvalues[np.abs(self.eigenvalues.real).argmin()])


def located(
    sample_at: Callable[[float], BranchPoint | None], first: BranchPoint, last: BranchPoint
) -> BranchPoint:
    """Bisects between positions 0 and 1 for where an eigenvalue crosses the axis."""
    low, high, found = 0.0, 1.0, last
    for _ in range(36):
        if (middle := sample_at((low + high) / 2)) is None:
            break
        is_before = middle.unstable_count == first.unstable_count
        low, high, found = (
            ((low + high) / 2, high, middle) if is_before else (low, (low + high) / 2, middle)
        )
    return found


class Tracer:
    """A point of a branch is the logarithms of its positive sizes, then the scaled parameter."""

    def __init__(self, base: ModelAtInstant, axis: Axis, value: float, state: np.ndarray) -> None:
        self._base, self._axis = base, axis
        self._low, self._span = axis.values[0], axis.values[1] - axis.values[0]
        self._instant_at = functools.lru_cache(maxsize=8)(self._instant)
        self._balance = LogBalance(
            base.changed(axis.at(value)).full, state, ~base.counters, base.laws
        )
        # Keeps the step in a model of many states like that in one of few.
        self._weight = min(1.0, 2 / np.sqrt(len(self._balance.at)))
        self.start = self.point(value, state)
        self.events: list[tuple[str, BranchPoint]] = []
        self.has_stalled = False

    def point(self, value: float, state: np.ndarray) -> np.ndarray:
        return np.append(
            self._weight * np.log(state[self._balance.at]),
            _WIDTH * (value - self._low) / self._span,
        )

    def _instant(self, scaled: float) -> ModelAtInstant:
        return self._base.changed(self._axis.at(self._low + self._span * scaled / _WIDTH))

    def _state(self, point: np.ndarray) -> np.ndarray:
        state = np.zeros(len(self._base.infected))
        state[self._balance.at] = np.exp(point[:-1] / self._weight)
        return state

    def _residual(self, point: np.ndarray) -> np.ndarray:
        instant = self._instant_at(point[-1])
        return self._balance.residual(
            instant.full, self._state(point), self._base.laws.weights @ instant.values.initial_state
        )

    def _derivatives(self, point: np.ndarray) -> np.ndarray:
        by_state = self._balance.jacobian(self._instant_at(point[-1]).full, self._state(point))
        assert isinstance(by_state, np.ndarray)
        nudge = 1e-7 * (point[-1] + 1e-3) * (1 if point[-1] < _WIDTH / 2 else -1)
        moved = np.append(point[:-1], point[-1] + nudge)
        return np.column_stack(
            [by_state / self._weight, (self._residual(moved) - self._residual(point)) / nudge]
        )

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """The point of the branch on the plane through `guess` that is across `normal`."""
        point = guess
        for _ in range(9):
            matrix = np.vstack([self._derivatives(point), normal])
            try:
                move = np.linalg.solve(
                    matrix, -np.append(self._residual(point), normal @ (point - guess))
                )
            except np.linalg.LinAlgError:
                return None
            if not np.abs(move).max() < 3:
                return None
            point = point + move
            if np.abs(move).max() < 1e-7:
                return point
        return None

    def _tangent(self, point: np.ndarray, along: np.ndarray) -> np.ndarray:
        derivatives = np.nan_to_num(self._derivatives(point))
        tangent = np.linalg.svd(
            derivatives / (np.abs(derivatives).max(axis=1, keepdims=True) + 1e-300)
        )[2][-1]
        return tangent if tangent @ along >= 0 else -tangent

    def sample(self, point: np.ndarray) -> BranchPoint:
        state = self._state(point)
        judged = judge_state(self._base, self._instant_at(point[-1]).full, state)
        return BranchPoint(self._low + self._span * point[-1] / _WIDTH, state, *judged)

    def trace(self) -> list[BranchPoint]:
        """The whole branch, in order."""
        along = self._tangent(self.start, np.eye(len(self.start))[-1])
        forwards = list(self._walk(along))
        is_loop = len(forwards) > 3 and forwards[-1].value == forwards[0].value
        return forwards if is_loop else [*reversed(list(self._walk(-along))[1:]), *forwards]

    def _walk(self, along: np.ndarray) -> Iterator[BranchPoint]:
        point, here, step, highest = (
            self.start,
            self.sample(self.start),
            _LONGEST_STEP / 4,
            self.start[:-1],
        )
        across = np.eye(len(point))[-1]
        yield here
        for count in range(_MOST_STEPS):
            guess, normal = point + step * along, along
            is_last = not 0 <= guess[-1] <= _WIDTH
            if is_last:
                end = np.clip(guess[-1], 0, _WIDTH)
                guess, normal = (
                    np.append(point[:-1] + along[:-1] * (end - point[-1]) / along[-1], end),
                    across,
                )
            ahead = self.corrected(guess, normal)
            onwards = along if ahead is None else self._tangent(ahead, along)
            is_outside = ahead is not None and not -1e-9 <= ahead[-1] <= _WIDTH + 1e-9
            # A sharp turn means that the step was too long, unless the branch has a corner.
            if ahead is None or is_outside or (onwards @ along < 0.97 and step > 1e-4):
                step /= 2
                if step < _SHORTEST_STEP:
                    self.has_stalled |= not is_last
                    return
                continue
            there = self.sample(ahead)
            if there.unstable_count != here.unstable_count:
                yield self._event(point, ahead, here, there, turns=onwards[-1] * along[-1] < 0)
            yield there
            highest = np.maximum(highest, ahead[:-1])
            if is_last or (ahead[:-1] - highest).min() < self._weight * np.log(_VANISHED):
                return
            if count > 8 and self._passes_start(point, ahead):
                yield self.sample(self.start)
                return
            point, here, along, step = ahead, there, onwards, min(1.5 * step, _LONGEST_STEP)
        self.has_stalled = True

    def _passes_start(self, point: np.ndarray, ahead: np.ndarray) -> bool:
        gaps = [
            np.linalg.norm(a - b)
            for a, b in ((point, self.start), (self.start, ahead), (point, ahead))
        ]
        return bool(gaps[0] + gaps[1] < 1.005 * gaps[2])

    def _event(
        self,
        point: np.ndarray,
        ahead: np.ndarray,
        here: BranchPoint,
        there: BranchPoint,
        turns: bool,
    ) -> BranchPoint:
        def sample_at(share: float) -> BranchPoint | None:
            between = self.corrected(
                point + share * (ahead - point), (ahead - point) / np.linalg.norm(ahead - point)
            )
            return None if between is None else self.sample(between)

        found = located(sample_at, here, there)
        kind = "fold" if turns else "hopf" if found.critical.imag else "transcritical"
        self.events.append((kind, found))
        return found
