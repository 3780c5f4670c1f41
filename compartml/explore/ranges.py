"""Keeps varied values within the ranges that a spec states, as in `parameter p = 0.3 in 0..1`.

Values that the user lists, and the ends of a range to vary over, must lie inside. A distribution
is cut to the range instead: normal(0.9, 0.2) for p gives values between 0 and 1 only.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from compartml.errors import InputError
from compartml.explore.axes import Axis, given_by
from compartml.expr.tree import Op, Ref
from compartml.model.definition import Definition
from compartml.model.knots import SORT_THE_KNOTS, first_disorder, inputs_of_knots
from compartml.model.ranges import first_breach
from compartml.model.transforms.members import Members
from compartml.model.values import Values, followers

# A distribution with less than this share inside the range was not meant for that parameter.
LEAST_SHARE_INSIDE = 1e-6
# Halvings that find a share between 0 and 1 to the last digit.
_BISECTIONS = 60
# The ends of a range may pass those of the spec by this share, through rounding.
_ROUNDING = 1e-14
# A parameter is compared with its range for about this many entries and points at a time.
_VALUES_AT_ONCE = 20_000


class Distribution(Protocol):
    def ppf(self, shares: np.ndarray, /) -> np.ndarray:
        """The values below which these shares of the distribution lie."""


@dataclass(frozen=True)
class Cut:
    """The part of a distribution between `low` and `high`, which lie at its quantiles `shares`."""

    # What is drawn from it, such as "beta".
    label: str
    whole: Distribution
    low: float
    high: float
    shares: tuple[float, float]

    def ppf(self, shares: np.ndarray, /) -> np.ndarray:
        first, last = self.shares
        return np.clip(self.whole.ppf(first + shares * (last - first)), self.low, self.high)

    @property
    def share_left_out(self) -> float:
        return 1 - self.shares[1] + self.shares[0]


def range_text(low: float, high: float) -> str:
    """As in a spec: "0..1", or "0.." if there is no upper end."""
    return "..".join(f"{end:g}" if np.isfinite(end) else "" for end in (low, high))


def fixed_range(definition: Definition, axis: Axis, axes: Sequence[Axis]) -> tuple[float, float]:
    """What all entries of `axis` allow. An end that moves with one of `axes` is left open."""
    quantity = definition.compartments.get(axis.name) or definition.parameters[axis.name]
    moving = followers(definition, {each.name for each in axes})
    lows, highs = (end[~np.isnan(axis.entries)] for end in Values(definition).bounds(axis.name))
    low, high = -np.inf, np.inf
    if quantity.low is not None and moving.isdisjoint(definition.inputs(quantity.low)):
        low = float(lows.max(initial=-np.inf))
    if quantity.high is not None and moving.isdisjoint(definition.inputs(quantity.high)):
        high = float(highs.min(initial=np.inf))
    return low, high


def cut_to(
    whole: Distribution, label: str, low: float, high: float, is_range: bool
) -> Distribution:
    """`is_range` says that it was written as two ends, which must then lie inside."""
    least, most = ends = whole.ppf(np.array([0.0, 1.0]))
    clipped = np.clip(ends, low, high)
    if (clipped == ends).all():
        return whole
    hint = "give values in the range, or widen it in the spec"
    if is_range and not np.allclose(clipped, ends, rtol=_ROUNDING, atol=0):
        raise InputError(
            f"{label}={range_text(least, most)} goes outside its range {range_text(low, high)}",
            hint,
        )
    if is_range:
        return whole  # It passes an end by rounding alone.
    shares = _share(whole, lambda x: x < low), _share(whole, lambda x: x <= high)
    if shares[1] - shares[0] < LEAST_SHARE_INSIDE:
        raise InputError(
            f"the distribution of {label} lies outside its range {range_text(low, high)}", hint
        )
    return Cut(label, whole, low, high, shares)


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
    definition: Definition, axes: Sequence[Axis], rows: Sequence[np.ndarray], noun: str
) -> None:
    """Checks each point, with the parameters and ranges that are written from its values."""
    varied = [axis.name for axis in axes]
    moving = followers(definition, set(varied))
    if moving & inputs_of_knots(definition):
        _require_sorted_knots(definition, axes, np.array(rows), noun)
    judged = [
        name
        for name, parameter in definition.parameters.items()
        if parameter.ends and moving & {name}.union(*map(definition.inputs, parameter.ends))
    ]
    if not judged:
        return
    values = Values(definition).computed()
    for at in _suspects(definition, axes, rows, judged):
        numbers = [row[at] for row in rows]
        if breach := first_breach(values.changed(given_by(axes, numbers))):
            where = ", ".join(f"{a.label} = {x:g}" for a, x in zip(axes, numbers, strict=True))
            raise InputError(f"in {noun} {at} ({where}), {breach.message}", breach.hint)


def _require_sorted_knots(
    definition: Definition, axes: Sequence[Axis], table: np.ndarray, noun: str
) -> None:
    values = Values(definition).computed()
    for at in range(table.shape[1]):
        if message := first_disorder(values.changed(given_by(axes, table[:, at]))):
            raise InputError(f"in {noun} {at}, {message}", SORT_THE_KNOTS)


def _suspects(
    definition: Definition, axes: Sequence[Axis], rows: Sequence[np.ndarray], judged: list[str]
) -> Iterator[int]:
    """The points to look at. A fixed range is broken first by the least or the greatest value."""
    for name in judged:
        others = [axis.name for axis in axes if axis.name != name]
        ends = set().union(*map(definition.inputs, definition.parameters[name].ends))
        if followers(definition, set(others)) & {name, *ends}:
            return _points_outside(definition, axes, rows, judged)
    ranged = [row for axis, row in zip(axes, rows, strict=True) if axis.name in judged]
    return iter(sorted({int(at) for row in ranged for at in (row.argmin(), row.argmax())}))


def _points_outside(
    definition: Definition, axes: Sequence[Axis], rows: Sequence[np.ndarray], judged: list[str]
) -> Iterator[int]:
    """Those at which a parameter passes an end of its range, if only through rounding."""
    count, largest = len(rows[0]), max(definition.parameters[name].size for name in judged)
    size = min(count, _VALUES_AT_ONCE // largest + 1)
    members = Members(replace(definition, flows=(), events=()), [a.name for a in axes], size)
    for first in range(0, count, size):
        chosen = np.arange(first, first + size).clip(max=count - 1)
        values = Values(members.definition, given_by(axes, [row[chosen] for row in rows]))
        for parameter in map(definition.parameters.__getitem__, judged):
            itself, every = Ref(parameter.name, parameter.variables), parameter.variables
            for relation, end in (("<", parameter.low), (">", parameter.high)):
                if end is not None:
                    passes = members.widened(Op(relation, (itself, end)))
                    is_outside = values.of(passes, (*every, members.variable)).reshape(-1, size)
                    yield from chosen[is_outside.any(axis=0)].tolist()
