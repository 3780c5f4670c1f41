"""What generated code calls. An exported model carries a copy, so this needs numpy only."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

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
_SAME_TIME = 1e-9

Rates = Callable[[float, np.ndarray], Any]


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
    # Functions of time that mark switches, inner ones first, and the times of data points.
    switches: Sequence[tuple[str, Callable[[float], Any]]] = ()
    knots: Sequence[np.ndarray] = ()
    # The comparisons that involve the state, as differences, and the signs in force.
    gaps: Callable[[float, np.ndarray], list[Any]] | None = None
    held: list[Any] = field(default_factory=list)
    # For each gap "sign", "floor" or "cycle"; and the gaps that read the sides of others.
    gap_kinds: Sequence[str] = ()
    nested_gaps: Sequence[int] = ()
    # The derivative of each gap at (t, y) along (dy, dt).
    gap_changes: Callable[[float, np.ndarray, np.ndarray, float], list[Any]] | None = None
    conditions: Callable[[float, np.ndarray, Any], list[Any]] | None = None
    effects: Sequence[Callable[[float, np.ndarray, Any], Iterable[tuple[Any, ...]]]] = ()

    @property
    def is_smooth(self) -> bool:
        """Whether a solver can run through without stopping."""
        return not (self.switches or self.knots or self.gaps or self.effects)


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


def step_value(t: float, times: np.ndarray, values: np.ndarray) -> float:
    return float(values[max(int(np.searchsorted(times, t, side="right")) - 1, 0)])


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
    return np.abs(left - right) <= (0.0 if stopped is None else _SAME_TIME * max(1.0, abs(t)))


def crossed(gap: Any, number: int, stopped: Any) -> Any:
    """Equality of states: `stopped` holds the signs of the gaps before this stop."""
    before = 0.0 if stopped is None else stopped[number]
    return (gap == 0) | (before * np.sign(gap) < 0)
