"""Keeps varied values within the ranges that a spec states, as in `parameter p = 0.3 in 0..1`.

Values that the user lists, and the ends of a range to vary over, must lie inside. A distribution
is cut to the range instead: normal(0.9, 0.2) for p gives values between 0 and 1 only.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from compartml.errors import InputError
from compartml.explore.axes import Axis, given_by
from compartml.model.definition import Definition
from compartml.model.ranges import first_breach
from compartml.model.values import Values, followers

# A distribution with less than this share inside the range was not meant for that parameter.
_LEAST_SHARE_INSIDE = 1e-6
# Halvings that find a share between 0 and 1 to the last digit.
_BISECTIONS = 60


class Distribution(Protocol):
    def ppf(self, shares: np.ndarray, /) -> np.ndarray:
        """The values below which these shares of the distribution lie."""


@dataclass(frozen=True)
class Cut:
    """The part of a distribution between `low` and `high`, which lie at its quantiles `shares`."""

    whole: Distribution
    low: float
    high: float
    shares: tuple[float, float]

    def ppf(self, shares: np.ndarray, /) -> np.ndarray:
        first, last = self.shares
        return np.clip(self.whole.ppf(first + shares * (last - first)), self.low, self.high)

    def note(self, label: str) -> str:
        outside = 100 * (1 - self.shares[1] + self.shares[0])
        amount = f"{outside:.3g}%" if outside >= 0.01 else "under 0.01%"
        return (
            f"The distribution of {label} is cut to its range {_written(self.low, self.high)}, "
            f"which leaves out {amount} of it."
        )


def _written(low: float, high: float) -> str:
    return "..".join(f"{end:g}" if np.isfinite(end) else "" for end in (low, high))


def fixed_range(definition: Definition, axis: Axis, axes: Sequence[Axis]) -> tuple[float, float]:
    """What all entries of `axis` allow. An end that moves with one of `axes` is left open."""
    quantity = definition.compartments.get(axis.name) or definition.parameters[axis.name]
    moving = followers(definition, {each.name for each in axes})
    lows, highs = (end[~np.isnan(axis.entries)] for end in Values(definition).bounds(axis.name))
    has_low, has_high = (
        end is not None and moving.isdisjoint(definition.inputs(end))
        for end in (quantity.low, quantity.high)
    )
    return (
        float(lows.max(initial=-np.inf)) if has_low else -np.inf,
        float(highs.min(initial=np.inf)) if has_high else np.inf,
    )


def cut_to(
    whole: Distribution, label: str, low: float, high: float, is_range: bool
) -> Distribution:
    """`is_range` says that it was written as two ends, which must then lie inside."""
    least, most = whole.ppf(np.array([0.0, 1.0]))
    if np.clip([least, most], low, high).tolist() == [least, most]:
        return whole
    hint = "give values in the range, or widen it in the spec"
    if is_range and not np.allclose(np.clip([least, most], low, high), [least, most], 1e-14, 0):
        raise InputError(
            f"{label}={_written(least, most)} goes outside its range {_written(low, high)}", hint
        )
    if is_range:
        return whole  # It passes an end by rounding alone.
    shares = _share(whole, lambda x: x < low), _share(whole, lambda x: x <= high)
    if shares[1] - shares[0] < _LEAST_SHARE_INSIDE:
        raise InputError(
            f"the distribution of {label} lies outside its range {_written(low, high)}", hint
        )
    return Cut(whole, low, high, shares)


def _share(whole: Distribution, is_below: Callable[[float], bool]) -> float:
    """By bisection, since a distribution from the user need have no method but `ppf`."""
    inside, outside = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        if is_below(whole.ppf(np.array([middle]))[0]):
            inside = middle
        else:
            outside = middle
    return inside


def require_in_ranges(
    definition: Definition, axes: Sequence[Axis], table: np.ndarray, noun: str
) -> None:
    """Checks each column of `table`, with the parameters and ranges that are written from it."""
    varied = [axis.name for axis in axes]
    moving = followers(definition, set(varied))
    judged = [
        name
        for name, parameter in definition.parameters.items()
        if parameter.ends and moving & {name}.union(*map(definition.inputs, parameter.ends))
    ]
    if not judged:
        return
    values = Values(definition).computed()
    for at in _suspects(values, axes, table, judged):
        if breach := first_breach(values.changed(given_by(axes, table[:, at]))):
            where = ", ".join(f"{a.label} = {x:g}" for a, x in zip(axes, table[:, at], strict=True))
            raise InputError(f"in {noun} {at} ({where}), {breach.message}", breach.hint)


def _suspects(
    values: Values, axes: Sequence[Axis], table: np.ndarray, judged: list[str]
) -> Sequence[int]:
    """The columns to look at. A fixed range is broken first by the least or the greatest value."""
    definition = values.definition
    for name in judged:
        others = [axis.name for axis in axes if axis.name != name]
        ends = set().union(*map(definition.inputs, definition.parameters[name].ends))
        if followers(definition, set(others)) & {name, *ends}:
            return range(table.shape[1])
    return sorted({*table.argmin(axis=1).tolist(), *table.argmax(axis=1).tolist()})
