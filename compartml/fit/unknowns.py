"""The values to estimate, their bounds, and the scale on which they are searched."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml import limits
from compartml.errors import InputError
from compartml.explore.axes import Axis, bare_axis, read_number
from compartml.model.definition import entry_name, spelt_level
from compartml.model.spec import Spec
from compartml.model.values import Values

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

    @property
    def label(self) -> str:
        return self.axis.label

    @property
    def _size(self) -> float:
        finite = [abs(x) for x in (self.low, self.high) if math.isfinite(x)]
        return (
            abs(self.start) if self.start and not math.isnan(self.start) else max([*finite, 0]) or 1
        )

    @property
    def scale(self) -> float:
        if self.low < 0 < self.high:
            return self._size
        return min(abs(self.low), abs(self.high)) or self._size / 1000

    def position(self, value: Any) -> Any:
        return np.arcsinh(value / self.scale)

    def value(self, position: Any) -> Any:
        return np.clip(self.scale * np.sinh(position), self.low, self.high)

    @property
    def searched(self) -> np.ndarray:
        reach = _REACH * self._size
        ends = (
            bound if math.isfinite(bound) else math.copysign(reach, bound) for bound in self.bounds
        )
        return self.position(np.array(list(ends)))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def likely(self) -> np.ndarray:
        """The positions between which the search starts."""
        size = self._size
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
            low, high = _bounds(spec, values, name, span, start)
            if low < 0 and whole.name in values.definition.compartments:
                raise InputError(f"{name} cannot start below zero", "give bounds from 0 up")
            axis = bare_axis(spec, values.definition, name)
            unknowns[name] = Unknown(axis, low, high, start if low <= start <= high else math.nan)
    return list(unknowns.values())


def _bounds(spec: Spec, values: Values, name: str, span: Any, start: float) -> tuple[float, float]:
    if span is None:
        return -math.inf if start < 0 else 0.0, math.inf
    hint = f"write {name}=0.1..5, or leave one end out, or give the name alone"
    ends = span.split("..") if isinstance(span, str) else span
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (
            default
            if str(end).strip() in ("", "None", str(default))
            else read_number(spec, values.definition, end, hint)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        low = 0.0 if str(ends[0]).strip() in ("", "None") and high > 0 and not start < 0 else low
        if low < high:
            return low, high
    raise InputError(f"{span} are no bounds for {name}", hint)
