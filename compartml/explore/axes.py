"""The parameters that a sweep, an ensemble or a bifurcation diagram varies."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartml.errors import InputError
from compartml.expr.tree import ONE
from compartml.model.definition import Definition
from compartml.model.spec import Spec, with_checked
from compartml.model.values import Values
from compartml.model.varied import given_by as given_by

# As the user gives one: "0.1..0.5", "0.1,0.2", a tuple (low, high), or a list of values.
Span = str | Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Axis:
    """One thing that is varied: a parameter or an initial size, or some of its entries."""

    # As the user wrote it, such as "q[child]", and the name alone, such as "q".
    label: str
    name: str
    # NaN in the entries that are left alone, and 1 in the others.
    entries: np.ndarray
    # The two ends of a range, or the values listed.
    values: tuple[float, ...]
    is_range: bool

    def at(self, value: float) -> dict[str, np.ndarray]:
        return {self.name: self.entries * value}

    def grid(self, points: int) -> np.ndarray:
        if not self.is_range:
            return np.array(self.values)
        evenly = np.linspace(self.values[0], self.values[1], points)
        # Rounding turns 0.30000000000000004 into the 0.3 that the user expects to read.
        return np.array([float(f"{value:.14g}") for value in evenly])


def read_axis(spec: Spec, definition: Definition, label: str, span: Span) -> Axis:
    if isinstance(span, str):
        is_range = ".." in span
        parts = span.split(".." if is_range else ",")
    else:
        is_range = isinstance(span, tuple) and len(span) == 2
        parts = list(np.ravel(span))
    hint = f"give a range, as in {label}=0.1..0.5, or a list, as in {label}=0.1,0.2"
    values = tuple(read_number(spec, definition, part, hint) for part in parts)
    if not values or (is_range and (len(values) != 2 or values[0] >= values[1])):
        raise InputError(f"cannot vary {label} over {span}", hint)
    for value in (min(values), max(values)):
        with_checked(definition, spec.assignments({label: value}))
    return replace(bare_axis(spec, definition, label), values=values, is_range=is_range)


@functools.lru_cache(maxsize=256)
def bare_axis(spec: Spec, definition: Definition, label: str) -> Axis:
    """The entries that a label names, with no values yet."""
    (assignment,) = spec.assignments({label: 1})
    name = assignment.target.name
    quantity = replace(
        definition.compartments.get(name) or definition.parameters[name],
        assignments=(replace(assignment, value=ONE),),
    )
    # Evaluating this one assignment alone gives 1 in the entries that it names, and NaN elsewhere.
    marked = replace(definition, compartments={}, parameters={name: quantity})
    return Axis(label, name, Values(marked)[name], (), False)


def read_number(spec: Spec, definition: Definition, part: object, hint: str) -> float:
    """A number, or a constant expression such as "1/7" or "2*gamma"."""
    if isinstance(part, str):
        expr = spec.expression(part, "<value>") if part.strip() else None
        part = float(Values(definition).of(expr)) if expr and definition.is_constant(expr) else None
    if not isinstance(part, int | float | np.number) or not math.isfinite(part):
        raise InputError("a value to vary over is not a number", hint)
    return float(part)
