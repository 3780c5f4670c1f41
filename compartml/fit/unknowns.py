"""The values to estimate, their bounds, and the scale on which they are searched."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from compartml import limits
from compartml.errors import InputError
from compartml.explore.axes import Axis, bare_axis, read_number
from compartml.explore.ranges import range_text
from compartml.model.names import entry_name, spelt_level
from compartml.model.spec import Spec
from compartml.model.values import Values, followers

# As the user gives them: (low, high) with None for an open end, "low..high", or None for neither.
GivenBounds = Sequence[float | str | None] | str | None

_Numbers = TypeVar("_Numbers", float, np.ndarray)

# With no bound, the search goes this many times beyond the starting value.
_REACH = 1e6


@dataclass(frozen=True)
class Unknown:
    """One value to estimate.

    The search moves its position, asinh(value/scale). That is like a logarithm, so a step changes
    the value by a factor, but it can also reach zero and pass it.
    """

    axis: Axis
    low: float
    high: float
    # NaN if the spec gives none.
    start: float
    # Its order of magnitude.
    size: float

    @property
    def label(self) -> str:
        return self.axis.label

    @property
    def reach(self) -> float:
        """The largest value that the search tries where there is no bound."""
        return _REACH * self.size

    @property
    def scale(self) -> float:
        """The search is linear in values below this, and logarithmic in those above."""
        if self.low < 0 < self.high:
            return self.size
        return min(abs(self.low), abs(self.high)) or self.size / 1000

    def position(self, value: _Numbers) -> _Numbers:
        return np.arcsinh(value / self.scale)

    def value(self, position: _Numbers) -> _Numbers:
        return np.clip(self.scale * np.sinh(position), self.low, self.high)

    @property
    def searched(self) -> np.ndarray:
        """The lowest and the highest position that the search may try."""
        low = self.low if math.isfinite(self.low) else -self.reach
        high = self.high if math.isfinite(self.high) else self.reach
        return self.position(np.array([low, high]))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def likely(self) -> np.ndarray:
        """The positions between which the search starts."""
        size = self.size
        if math.isfinite(self.high - self.low):
            return self.searched
        if self.low < 0:
            ends = [-3 * size, 3 * size]
        elif math.isnan(self.start):  # The size is only a guess, so look further down.
            ends = [size / 10 / 100, size * 10]
        else:
            ends = [size / 10, size * 10]
        return self.position(np.array(ends)).clip(*self.searched)


def read_unknowns(
    spec: Spec, values: Values, estimate: Mapping[str, GivenBounds] | Sequence[str] | str
) -> list[Unknown]:
    """From names, or from names with bounds: None, (low, high) or "low..high"."""
    if not isinstance(estimate, Mapping):
        estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or ())
    if not estimate:
        raise InputError("nothing is estimated", "for example --estimate beta=0.1..5")
    unknowns: dict[str, Unknown] = {}
    axes = [bare_axis(spec, values.definition, label) for label in estimate]
    names = {axis.name for axis in axes}
    for whole, span in zip(axes, estimate.values(), strict=True):
        entries = np.argwhere(whole.entries == 1)
        if len(unknowns) + len(entries) > limits.ESTIMATES:
            message = f"more than {limits.ESTIMATES} values cannot be estimated"
            raise InputError(message, "write the levels' values from a few parameters")
        indices = values.definition.named(whole.name).indices
        for at in map(tuple, entries):
            levels = [index.levels[position] for index, position in zip(indices, at, strict=True)]
            name = entry_name(whole.name, map(spelt_level, levels))
            if name in unknowns:
                raise InputError(f"{name} is estimated twice", "name it once")
            start = float(values[whole.name][at])
            least, most = (float(ends[at]) for ends in _declared_range(values, whole.name, names))
            low, high = _bounds(spec, values, name, span, start, (least, most))
            if low < 0 and whole.name in values.definition.compartments:
                raise InputError(f"{name} cannot start below zero", "give bounds from 0 up")
            marks = np.full(whole.entries.shape, np.nan)
            marks[at] = 1
            axis = replace(whole, label=name, entries=marks)
            start = start if low <= start <= high else math.nan
            unknowns[name] = Unknown(axis, low, high, start, _size(start, low, high))
    return list(unknowns.values())


def _size(start: float, low: float, high: float) -> float:
    """The order of magnitude: that of the start, or else of the larger bound, or else 1."""
    if start and not math.isnan(start):
        return abs(start)
    return max((abs(x) for x in (low, high) if math.isfinite(x)), default=0) or 1


def _declared_range(values: Values, name: str, estimated: set[str]) -> list[np.ndarray]:
    """An end that moves with an estimate is left open here, and checked at each run."""
    definition = values.definition
    quantity = definition.compartments.get(name) or definition.parameters[name]
    moved = followers(definition, estimated)
    low, high = values.bounds(name)
    if quantity.low and definition.inputs(quantity.low) & moved:
        low = np.full_like(low, -np.inf)
    if quantity.high and definition.inputs(quantity.high) & moved:
        high = np.full_like(high, np.inf)
    return [low, high]


def _bounds(
    spec: Spec,
    values: Values,
    name: str,
    span: GivenBounds,
    start: float,
    declared: tuple[float, float],
) -> tuple[float, float]:
    """An end that is left out is that of the declared range. Failing that, the low one is 0."""
    hint = f"write {name}=0.1..5, or leave one end out, or give the name alone"
    ends = span.split("..") if isinstance(span, str) else span
    if ends is None:
        ends = (None, None)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{span} are no bounds for {name}", hint)
    texts = [str(end).strip() for end in ends]
    low, high = declared
    if texts[0] not in ("", "None", "-inf"):
        low = read_number(spec, values.definition, ends[0], hint)
    if texts[1] not in ("", "None", "inf"):
        high = read_number(spec, values.definition, ends[1], hint)
    if texts[0] in ("", "None") and low == -math.inf and high > 0 and not start < 0:
        low = 0.0
    if not (declared[0] <= min(low, high) and max(low, high) <= declared[1]):
        raise InputError(
            f"the bounds of {name} reach outside its range, {range_text(*declared)}",
            "give bounds within the range, or the name alone, or widen the range in the spec",
        )
    if not low < high:
        raise InputError(f"{low:g}..{high:g} are no bounds for {name}", hint)
    return low, high
