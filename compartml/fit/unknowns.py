"""The values to estimate, their bounds, and the scale on which they are searched."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml import limits
from compartml.errors import InputError
from compartml.explore.axes import Axis, bare_axis, read_number
from compartml.model.names import entry_name, spelt_level
from compartml.model.spec import Spec
from compartml.model.values import Values, followers

# As the user gives them: (low, high) with None for an open end, "low..high", or None for neither.
GivenBounds = Sequence[float | str | None] | str | None

# With no bound, the search goes this many times beyond the starting value.
_REACH = 1e6


@dataclass(frozen=True)
class Unknown:
    """The search is on asinh(value/scale): like a logarithm, but able to reach and pass zero."""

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
        return _REACH * self.size

    @property
    def scale(self) -> float:
        if self.low < 0 < self.high:
            return self.size
        return min(abs(self.low), abs(self.high)) or self.size / 1000

    def position(self, value: Any) -> Any:
        return np.arcsinh(value / self.scale)

    def value(self, position: Any) -> Any:
        return np.clip(self.scale * np.sinh(position), self.low, self.high)

    @property
    def searched(self) -> np.ndarray:
        ends = (
            bound if math.isfinite(bound) else math.copysign(self.reach, bound)
            for bound in self.bounds
        )
        return self.position(np.array(list(ends)))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def likely(self) -> np.ndarray:
        """The positions between which the search starts."""
        size = self.size
        if math.isfinite(self.high - self.low):
            return self.searched
        ends = [-3 * size, 3 * size] if self.low < 0 else [size / 10, size * 10]
        ends[0] /= 100 if math.isnan(self.start) and self.low >= 0 else 1
        return self.position(np.array(ends)).clip(*self.searched)


def read_unknowns(spec: Spec, values: Values, estimate: Any) -> list[Unknown]:
    """From names, or from names with bounds: None, (low, high) or "low..high"."""
    if not isinstance(estimate, Mapping):
        estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or ())
    if not estimate:
        raise InputError("nothing is estimated", "for example --estimate beta=0.1..5")
    unknowns: dict[str, Unknown] = {}
    names = {bare_axis(spec, values.definition, label).name for label in estimate}
    for label, span in estimate.items():
        whole = bare_axis(spec, values.definition, label)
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
            axis = bare_axis(spec, values.definition, name)
            start = start if low <= start <= high else math.nan
            unknowns[name] = Unknown(axis, low, high, start, _size(start, low, high))
    return list(unknowns.values())


def _size(start: float, low: float, high: float) -> float:
    if start and not math.isnan(start):
        return abs(start)
    return max((abs(x) for x in (low, high) if math.isfinite(x)), default=0) or 1


def _declared_range(values: Values, name: str, estimated: set[str]) -> list[np.ndarray]:
    """An end that moves with an estimate is left open here, and checked at each run."""
    definition = values.definition
    quantity = definition.compartments.get(name) or definition.parameters[name]
    moved = followers(definition, estimated)
    return [
        np.full_like(ends, if_open) if expr and definition.inputs(expr) & moved else ends
        for expr, ends, if_open in zip(
            (quantity.low, quantity.high), values.bounds(name), (-np.inf, np.inf), strict=True
        )
    ]


def _bounds(
    spec: Spec, values: Values, name: str, span: Any, start: float, declared: tuple[float, float]
) -> tuple[float, float]:
    """An end that is left out is that of the declared range. Failing that, the low one is 0."""
    hint = f"write {name}=0.1..5, or leave one end out, or give the name alone"
    ends = (None, None) if span is None else span.split("..") if isinstance(span, str) else span
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{span} are no bounds for {name}", hint)
    texts = [str(end).strip() for end in ends]
    low, high = (
        default
        if text in ("", "None", infinite)
        else read_number(spec, values.definition, end, hint)
        for end, text, default, infinite in zip(ends, texts, declared, ("-inf", "inf"), strict=True)
    )
    if texts[0] in ("", "None") and low == -math.inf and high > 0 and not start < 0:
        low = 0.0
    if not (declared[0] <= min(low, high) and max(low, high) <= declared[1]):
        shown = "..".join(f"{end:g}" if math.isfinite(end) else "" for end in declared)
        raise InputError(
            f"the bounds of {name} reach outside its range, {shown}",
            "give bounds within the range, or the name alone, or widen the range in the spec",
        )
    if not low < high:
        raise InputError(f"{low:g}..{high:g} are no bounds for {name}", hint)
    return low, high
