"""The rules that every ODE solver here follows: tolerances, troughs and the size of a step.

A single run, a numpy batch, the native back end and an exported module all read them from this
file. Each does its own arithmetic, so that one can be checked against another.

Tolerances. A step may leave an error of atol + rtol*|size| in each compartment. So a size far
below atol is hardly controlled at all.

Troughs. Between two outbreaks of measles, I may sink to 1e-30 and grow again, and the depth of
that trough sets the date of the second outbreak. With atol = 1e-10 the solver would get the date
wrong. `TroughRule` recognises such a compartment, and the run is then repeated with the absolute
tolerance RELATIVE_ONLY. A batch or a native run hands the case to the single solver for that.
A trough that is deeper than even that tolerance is reported to the user.

Steps. Single runs leave the size of a step to scipy, except between stops that lie close together.
There, and in the batch and the native steppers, it follows the standard controller (Hairer, Norsett
and Wanner, Solving Ordinary Differential Equations I, section II.4), with the constants below.
"""

from __future__ import annotations

from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

# One absolute tolerance for all compartments, or one for each.
Tolerance = float | np.ndarray

DEFAULT_RTOL = 1e-8
# Below this, rounding error in double precision is larger than the error asked for.
LEAST_RTOL = 1e-13
# The default atol is a share of the smallest initial size: rtol divided by this number ...
RTOL_PER_ATOL = 100
# ... but never more than this, so that a loose rtol does not lose the first case.
LARGEST_ATOL_SHARE = 1e-8
# Smaller initial sizes count as this, which keeps the default atol far above RELATIVE_ONLY.
LEAST_COUNTED_SIZE = 1e-30
# An absolute tolerance so small that only the relative one counts. Its square is still a double.
RELATIVE_ONLY = 1e-130
# An output time that is within this share of a step from the end of the run is the end itself.
SAME_ROW_SHARE = 1e-9

# A size below this multiple of atol is mostly the solver's error.
NOISE_MULTIPLE = 1e3
# A size above this multiple of atol is surely real.
SIGNAL_MULTIPLE = 1e6
# In a batch or in native code, a compartment that has sunk is still followed to this relative
# error. That is cheap, and enough to show whether it grows again.
SUNK_RTOL = 0.01


def absolute_tolerance(start: np.ndarray, rtol: float, atol: float | None) -> np.ndarray:
    """For each column of initial sizes: `atol` if it is given, or else the default."""
    smallest = np.maximum(start.min(axis=0, where=start > 0, initial=1.0), LEAST_COUNTED_SIZE)
    if atol:
        return np.full_like(smallest, atol)
    return min(rtol / RTOL_PER_ATOL, LARGEST_ATOL_SHARE) * smallest


class Entrywise(Protocol):
    """A numpy array, or a value of native code. The rule for troughs uses only what both can do."""

    def __mul__(self, other: float, /) -> Self: ...
    def __lt__(self, other: Any, /) -> Self: ...
    def __gt__(self, other: Any, /) -> Self: ...
    def __and__(self, other: Any, /) -> Self: ...


Sizes = TypeVar("Sizes", bound=Entrywise)


class TroughRule(Generic[Sizes]):
    """Tells real sizes from the solver's error, entry by entry.

    A compartment has *sunk* if it was once surely real and has since fallen to the level of the
    error. It has *regrown* if it is then surely real again. One that merely starts at zero has
    not sunk.
    """

    def __init__(self, atol: Sizes) -> None:
        self.noise = atol * NOISE_MULTIPLE
        self.signal = atol * SIGNAL_MULTIPLE
        self._below_zero = self.noise * -1.0

    def is_high(self, size: Sizes) -> Sizes:
        return size > self.signal

    def sinks(self, was_high: Sizes, size: Sizes) -> Sizes:
        return was_high & (size < self.noise)

    def regrows(self, has_sunk: Sizes, is_high: Sizes) -> Sizes:
        return has_sunk & is_high

    def is_negative(self, size: Sizes) -> Sizes:
        """Whether a size is further below zero than the solver's error can explain."""
        return size < self._below_zero


def sunk_so_far(rule: TroughRule[np.ndarray], states: np.ndarray) -> np.ndarray:
    """For a finished run with a row for each time, which compartments have sunk by each row."""
    was_high = np.maximum.accumulate(rule.is_high(states))
    return np.maximum.accumulate(rule.sinks(was_high, states))


class Troughs:
    """Applies the rule to a run in progress. `y` is one state, or has a column for each member."""

    def __init__(self, y: np.ndarray, atol: np.ndarray) -> None:
        self.rule = TroughRule(atol)
        self.was_high = self.rule.is_high(y)
        self.sunk = np.zeros(y.shape, dtype=bool)
        self.regrown = np.zeros(y.shape, dtype=bool)

    def resume(self, y: np.ndarray) -> bool:
        """As `see`, for a run with an unknown past: what is not zero is taken to have been high."""
        self.was_high = y > 0
        return self.see(y)

    def see(self, y: np.ndarray) -> bool:
        """Takes in the next state, and says whether any compartment has just sunk."""
        is_high = self.rule.is_high(y)
        sinks = self.rule.sinks(self.was_high, y)
        self.was_high ^= sinks  # So that each fall is counted once.
        self.was_high |= is_high
        self.sunk |= sinks
        self.regrown |= self.rule.regrows(self.sunk, is_high)
        return bool(sinks.any())

    def forget(self, entries: np.ndarray) -> None:
        """For sizes that an event has set, which are exact however low they were."""
        self.sunk &= ~entries
        self.was_high &= ~entries


# The first step changes the state by at most this share of its largest compartment ...
FIRST_STEP_CHANGE = 1e-4
# ... and covers at most this share of the run, in case the state starts almost at rest.
FIRST_STEP_SHARE = 1e-3
# A step that would just meet the tolerance is shortened by this factor, to be rejected less often.
STEP_SAFETY = 0.9
# A controller that also remembers the previous error is steadier, and can aim closer.
STEP_SAFETY_WITH_MEMORY = 0.95
# The exponent of that previous error (Gustafsson's proportional-integral control).
STEP_MEMORY = 0.04
# From one step to the next, the size changes by a factor between these two.
LEAST_STEP_FACTOR = 0.2
MOST_STEP_FACTOR = 10.0
# A step below this share of the time is lost in rounding, so the run is stuck.
STUCK_STEP_SHARE = 1e-14
# No real step is this short. It stands in for zero, where a step is a divisor or t is 0.
SHORTEST_STEP = 1e-100
