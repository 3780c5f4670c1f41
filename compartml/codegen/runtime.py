"""What generated code calls. An exported model carries a copy, so this needs numpy only."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# Generated code finds these here.
from compartml.numerics.special import PiecewiseCurve, error_function  # noqa: F401

# Added to denominators so that 0/0 is 0. Rounding loses it from any other denominator.
TINY = 1e-150
# Only a division by zero gives a finite value above this.
HUGE = 1e100
# The solver's error can leave an empty compartment this far below zero.
NEGATIVE_BY_ROUNDING = 1e-9
# At a stop, times that differ by this share are equal. It is wider than the error in finding it.
SAME_TIME = 1e-9

Rates = Callable[[float, np.ndarray], Any]
# Lists the assignments of an event, from the time, the state and the strata in which it fires.
Effect = Callable[[float, np.ndarray, Any], Iterable[tuple[Any, ...]]]
# Takes the parameter values and `System.held`, and gives one function of a switch or an event.
Binder = Callable[[dict[str, Any], list[Any]], Callable[..., Any]]


class CompiledSwitch(NamedTuple):
    """A source of times at which the solver must stop (see solve/events/switches.py)."""

    kind: str
    # Gives a function of time. For a series, whose kind is "points", it lists the data's times.
    function: Binder
    # The numbers of the earlier switches that it reads.
    inner: tuple[int, ...]
    # Whether it reads a parameter that an event can change, so that its times can move.
    moves: bool


class CompiledEvent(NamedTuple):
    """The code of an event, and what its condition reads."""

    condition: Binder
    effect: Binder
    # The numbers of the switches in time, and of the comparisons on the state.
    switches: tuple[int, ...]
    gaps: tuple[int, ...]
    # Whether it reads a parameter that an event can change, other than in those comparisons.
    moves: bool


@dataclass
class System:
    """A model with its parameters fixed. Its functions take the time and the state vector."""

    parameters: dict[str, Any]
    rhs: Rates
    jacobian: Rates
    rates: Rates
    rate_jacobian: Rates
    stoichiometry: Callable[[], Any]
    outputs: Rates
    # The flow statement behind each entry of `rates`.
    owners: Callable[[], np.ndarray] | None = None
    # These are the same for all parameter values. `bound` gives their functions at these values.
    switches: Sequence[CompiledSwitch] = ()
    events: Sequence[CompiledEvent] = ()
    # The comparisons that involve the state, as differences, and the signs in force.
    gaps: Rates | None = None
    held: list[Any] = field(default_factory=list)
    # For each gap "sign", "floor" or "cycle"; and the gaps that read the sides of others.
    gap_kinds: Sequence[str] = ()
    nested_gaps: Sequence[int] = ()
    # The derivative of each gap at (t, y) along (dy, dt).
    gap_changes: Callable[[float, np.ndarray, np.ndarray, float], Any] | None = None
    _bound: dict[Binder, Callable[..., Any]] = field(default_factory=dict)

    def bound(self, binder: Binder) -> Callable[..., Any]:
        """A function of a switch or an event. It is made on first use, since few are used."""
        if binder not in self._bound:
            with np.errstate(all="ignore"):
                self._bound[binder] = binder(self.parameters, self.held)
        return self._bound[binder]

    @property
    def effects(self) -> list[Effect]:
        return [self.bound(event.effect) for event in self.events]

    @property
    def is_smooth(self) -> bool:
        """Whether a solver can run through without stopping."""
        return not (self.switches or self.gaps or self.events)


def as_dense(matrix: Any) -> np.ndarray:
    """A system's Jacobian or stoichiometry, which for a stratified model is sparse."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def power(base: Any, exponent: Any) -> Any:
    """A power that forgives a base which the solver's rounding left just below zero."""
    is_meant = (base > 0) | (base < -NEGATIVE_BY_ROUNDING)
    # Multiplying zeroes the rest. On a single number it is several times as quick as np.where.
    return np.float_power(base * is_meant, exponent)


def without_empty_groups(derivatives: np.ndarray) -> np.ndarray:
    """Zeroes the derivatives that come from dividing by the size of an empty group."""
    derivatives[(np.abs(derivatives) > HUGE) & np.isfinite(derivatives)] = 0.0
    return derivatives


def series_function(
    times: np.ndarray, values: np.ndarray, stepwise: bool
) -> Callable[[float], float]:
    """A series as a function of time. It keeps its first and last values outside its range."""
    # A memoryview gives plain floats, which are quick to work with, and copies nothing.
    when: Sequence[float] = np.asarray(times, dtype=float).data
    height: Sequence[float] = np.asarray(values, dtype=float).data
    count = len(when)

    def value(t: float) -> float:
        after = bisect.bisect_right(when, t)
        if after == 0:
            return height[0]
        before = after - 1
        if stepwise or after == count:
            return height[before]
        start, first = when[before], height[before]
        return first + (height[after] - first) / (when[after] - start) * (t - start)

    return value


def series_derivative(t: float, times: np.ndarray, values: np.ndarray) -> float:
    """The derivative of a series that is interpolated linearly."""
    after = int(np.searchsorted(times, t, side="right"))
    if not 0 < after < len(times):
        return 0.0
    return float((values[after] - values[after - 1]) / (times[after] - times[after - 1]))


def in_cell(held: Any, value: Any) -> Any:
    """What a floor rounds: the number that the solver holds or, where that is NaN, the value."""
    return np.where(np.isnan(held), value, held)


def due(left: Any, right: Any, t: float, stopped: Any) -> Any:
    """Equality in time: at a stop, to within the solver's resolution."""
    return np.abs(left - right) <= (0.0 if stopped is None else SAME_TIME * max(1.0, abs(t)))


def crossed(gap: Any, number: int, stopped: Any) -> Any:
    """Equality of states: `stopped` holds the signs of the gaps before this stop."""
    before = 0.0 if stopped is None else stopped[number]
    return (gap == 0) | (before * np.sign(gap) < 0)
