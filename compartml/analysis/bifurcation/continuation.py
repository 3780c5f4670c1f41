"""Follows a branch of equilibria by pseudo-arclength continuation (Keller 1977).

Stepping the parameter and solving again fails at a fold, where the branch turns back. So the step
is taken along the branch itself: predict along its tangent, then correct by Newton's method on the
plane across that tangent. The unknowns are the logarithms of the sizes, so a branch stays positive
and a rare infection is followed as closely as a common one.

A special point lies wherever the number of unstable eigenvalues changes between two steps, and is
located by bisection. The method stalls at a corner of min, max or if, and then says so.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.log_newton import LogBalance
from compartml.analysis.dynamics.stability import Stability, judge_state
from compartml.numerics.tolerances import DIVISION_GUARD

PointKind = Literal["fold", "hopf", "transcritical"]

# Lengths are in units of log size. The parameter's whole range counts as this many of them.
_WIDTH = 30.0
_MOST_STEPS, _LONGEST_STEP, _SHORTEST_STEP, _LENGTHENING = 1500, 0.6, 1e-7, 1.5
# A step is too long if the cosine of its turn is below this. Below the length, it is at a corner.
_GENTLE_TURN, _STEP_AT_A_CORNER = 0.97, 1e-4
# Newton's method gets this many moves, none longer than the second figure, and ends at the third.
_MOST_CORRECTIONS, _LONGEST_CORRECTION, _CONVERGED = 9, 3, 1e-7
# The step of the difference by the parameter is this share of its position, plus a little.
_DIFFERENCE_STEP, _LEAST_POSITION = 1e-7, 1e-3
# Rounding may put the last point this far outside the range.
_OVERSHOOT = 1e-9
# A compartment this far below its highest on the branch has left it.
_VANISHED = 1e-6
# A branch has closed if, after some steps, the detour through its start is this short.
_STEPS_BEFORE_CLOSING, _SHORT_DETOUR = 8, 1.005
_BISECTIONS = 36


class ParameterRange(Protocol):
    """The parameter that is varied. `values` are the two ends of its range."""

    @property
    def label(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def values(self) -> tuple[float, ...]: ...
    def at(self, value: float) -> dict[str, np.ndarray]: ...
    def grid(self, points: int) -> np.ndarray: ...


@dataclass(frozen=True)
class BranchPoint:
    """An equilibrium, at this value of the parameter."""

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
    between: Callable[[float], BranchPoint | None], first: BranchPoint, last: BranchPoint
) -> BranchPoint:
    """Where an eigenvalue crosses the axis. `between` runs from `first` at 0 to `last` at 1."""
    low, high, found = 0.0, 1.0, last
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        point = between(middle)
        if point is None:
            break
        found = point
        if point.unstable_count == first.unstable_count:
            low = middle
        else:
            high = middle
    return found


class BranchTracer:
    """Follows the branch through one equilibrium, in both directions.

    A position on it is a vector: the logarithms of the positive sizes, then the scaled parameter.
    """

    def __init__(
        self, base: ModelAtInstant, axis: ParameterRange, value: float, state: np.ndarray
    ) -> None:
        self._base, self._axis = base, axis
        self._low, self._span = axis.values[0], axis.values[1] - axis.values[0]
        self._instant_at = functools.lru_cache(maxsize=8)(self._instant)
        field = base.changed(axis.at(value)).full
        self._balance = LogBalance(field, state, ~base.counters, base.laws)
        # Keeps the step in a model of many states like that in one of few.
        self._weight = min(1.0, 2 / np.sqrt(len(self._balance.at)))
        logarithms = self._weight * np.log(state[self._balance.at])
        self._start = np.append(logarithms, _WIDTH * (value - self._low) / self._span)
        # The direction in which only the parameter changes.
        self._along_parameter = np.eye(len(self._start))[-1]
        self.special_points: list[tuple[PointKind, BranchPoint]] = []
        self.has_stalled = False

    def trace(self) -> list[BranchPoint]:
        """The whole branch, in order."""
        tangent = self._tangent(self._start, self._along_parameter)
        forwards = list(self._walk(tangent))
        if len(forwards) > 3 and forwards[-1].value == forwards[0].value:
            return forwards
        backwards = list(self._walk(-tangent))[1:]
        return [*reversed(backwards), *forwards]

    def _value(self, scaled: float) -> float:
        return self._low + self._span * scaled / _WIDTH

    def _instant(self, scaled: float) -> ModelAtInstant:
        return self._base.changed(self._axis.at(self._value(scaled)))

    def _state(self, position: np.ndarray) -> np.ndarray:
        state = np.zeros(len(self._base.infected))
        state[self._balance.at] = np.exp(position[:-1] / self._weight)
        return state

    def _point(self, position: np.ndarray) -> BranchPoint:
        state = self._state(position)
        eigenvalues, stability = judge_state(self._base, self._instant_at(position[-1]).full, state)
        return BranchPoint(self._value(position[-1]), state, eigenvalues, stability)

    def _residual(self, position: np.ndarray) -> np.ndarray:
        instant = self._instant_at(position[-1])
        totals = self._base.laws.weights @ instant.values.initial_state
        return self._balance.residual(instant.full, self._state(position), totals)

    def _derivatives(self, position: np.ndarray) -> np.ndarray:
        """Of the residual. That by the parameter is a difference, taken into the range."""
        scaled = position[-1]
        by_state = self._balance.jacobian(self._instant_at(scaled).full, self._state(position))
        assert isinstance(by_state, np.ndarray)
        step = _DIFFERENCE_STEP * (scaled + _LEAST_POSITION)
        if scaled >= _WIDTH / 2:
            step = -step
        moved = np.append(position[:-1], scaled + step)
        by_parameter = (self._residual(moved) - self._residual(position)) / step
        return np.column_stack([by_state / self._weight, by_parameter])

    def _corrected(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """Where the branch meets the plane through `guess` that is across `normal`."""
        position = guess
        for _ in range(_MOST_CORRECTIONS):
            matrix = np.vstack([self._derivatives(position), normal])
            error = np.append(self._residual(position), normal @ (position - guess))
            try:
                move = np.linalg.solve(matrix, -error)
            except np.linalg.LinAlgError:
                return None
            if not np.abs(move).max() < _LONGEST_CORRECTION:
                return None
            position = position + move
            if np.abs(move).max() < _CONVERGED:
                return position
        return None

    def _tangent(self, position: np.ndarray, onwards: np.ndarray) -> np.ndarray:
        """The direction in which the residual does not change, turned to agree with `onwards`."""
        derivatives = np.nan_to_num(self._derivatives(position))
        row_sizes = np.abs(derivatives).max(axis=1, keepdims=True) + DIVISION_GUARD
        _, _, directions = np.linalg.svd(derivatives / row_sizes)
        tangent = directions[-1]
        return tangent if tangent @ onwards >= 0 else -tangent

    def _step(
        self, position: np.ndarray, tangent: np.ndarray, length: float
    ) -> tuple[np.ndarray | None, bool]:
        """The next position if it is found, and whether the step is cut at an end of the range."""
        guess, normal = position + length * tangent, tangent
        is_last = not 0 <= guess[-1] <= _WIDTH
        if is_last:
            end = np.clip(guess[-1], 0, _WIDTH)
            logarithms = position[:-1] + tangent[:-1] * (end - position[-1]) / tangent[-1]
            guess, normal = np.append(logarithms, end), self._along_parameter
        ahead = self._corrected(guess, normal)
        if ahead is not None and not -_OVERSHOOT <= ahead[-1] <= _WIDTH + _OVERSHOOT:
            return None, is_last
        return ahead, is_last

    def _walk(self, tangent: np.ndarray) -> Iterator[BranchPoint]:
        """The points from the start to one end of the branch."""
        position, here = self._start, self._point(self._start)
        length, highest = _LONGEST_STEP / 4, self._start[:-1]
        yield here
        for count in range(_MOST_STEPS):
            ahead, is_last = self._step(position, tangent, length)
            next_tangent = tangent if ahead is None else self._tangent(ahead, tangent)
            turns_sharply = next_tangent @ tangent < _GENTLE_TURN and length > _STEP_AT_A_CORNER
            if ahead is None or turns_sharply:
                length /= 2
                if length < _SHORTEST_STEP:
                    self.has_stalled |= not is_last
                    return
                continue
            there = self._point(ahead)
            if there.unstable_count != here.unstable_count:
                turns_back = next_tangent[-1] * tangent[-1] < 0
                yield self._special_point(position, ahead, here, there, turns_back)
            yield there
            highest = np.maximum(highest, ahead[:-1])
            has_vanished = (ahead[:-1] - highest).min() < self._weight * np.log(_VANISHED)
            if is_last or has_vanished:
                return
            if count > _STEPS_BEFORE_CLOSING and self._passes_start(position, ahead):
                yield self._point(self._start)
                return
            position, here, tangent = ahead, there, next_tangent
            length = min(_LENGTHENING * length, _LONGEST_STEP)
        self.has_stalled = True

    def _passes_start(self, position: np.ndarray, ahead: np.ndarray) -> bool:
        detour = np.linalg.norm(position - self._start) + np.linalg.norm(self._start - ahead)
        return bool(detour < _SHORT_DETOUR * np.linalg.norm(position - ahead))

    def _special_point(
        self,
        position: np.ndarray,
        ahead: np.ndarray,
        here: BranchPoint,
        there: BranchPoint,
        turns_back: bool,
    ) -> BranchPoint:
        chord = ahead - position

        def between(share: float) -> BranchPoint | None:
            found = self._corrected(position + share * chord, chord / np.linalg.norm(chord))
            return None if found is None else self._point(found)

        point = located(between, here, there)
        if turns_back:
            self.special_points.append(("fold", point))
        else:
            self.special_points.append(("hopf" if point.critical.imag else "transcritical", point))
        return point
