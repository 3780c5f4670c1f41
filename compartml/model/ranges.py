"""The range of a parameter, written `in low..high`, and the check that values lie in it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from compartml.diagnostics import Findings, Place
from compartml.expr.tree import Expr
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Quantity
from compartml.model.values import Values, followers

# A value such as 1 - 0.7 - 0.3 may pass an end by this share of the range's size.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Breach:
    """An entry of a parameter that lies outside its range."""

    parameter: Quantity
    entry: str
    value: float
    low: float
    high: float

    @property
    def message(self) -> str:
        return f"{self.entry} = {self.value:.15g} is outside its range {self.range}"

    @property
    def hint(self) -> str:
        return f"give a value in the range, or widen it on line {self.parameter.place.line}"

    @property
    def range(self) -> str:
        return "..".join(f"{end:.15g}" if np.isfinite(end) else "" for end in (self.low, self.high))


def first_breach(values: Values, skipped: Collection[str] = ()) -> Breach | None:
    """The first parameter outside its range, if any. One with no value is not outside."""
    for parameter in values.definition.parameters.values():
        judged = parameter.ends and parameter.name not in skipped
        if judged and (breach := _breach(values, parameter)):
            return breach
    return None


def events_may_breach(definition: Definition) -> bool:
    """Whether an event can change a parameter that has a range, or an end of a range."""
    assigned = {a.target.name for event in definition.events for a in event.assignments}
    changing = followers(definition, assigned)
    return any(
        not changing.isdisjoint({name}.union(*map(definition.inputs, parameter.ends)))
        for name, parameter in definition.parameters.items()
        if parameter.ends
    )


def _breach(values: Values, parameter: Quantity) -> Breach | None:
    value, (low, high) = values[parameter.name], values.bounds(parameter.name)
    sizes = [np.where(np.isfinite(end), np.abs(end), 0.0) for end in (low, high)]
    slack = _ROUNDING * np.maximum(*sizes)
    outside = np.flatnonzero((value < low - slack) | (value > high + slack))
    if not outside.size:
        return None
    numbers = (float(array.flat[outside[0]]) for array in (value, low, high))
    return Breach(parameter, parameter.entry_names[outside[0]], *numbers)


def check_ranges(values: Values, skipped: Collection[str], findings: Findings) -> None:
    """`skipped` are the names whose values are missing or already known to be wrong."""
    definition = values.definition
    for parameter in definition.parameters.values():
        if not parameter.ends or not _has_sound_ends(values, parameter, skipped, findings):
            continue
        if breach := _breach(values, parameter):
            findings.add("E306", _blamed(definition, parameter), breach.message, breach.hint)
        else:
            _check_events(values, parameter, findings)


def _has_sound_ends(
    values: Values, parameter: Quantity, skipped: Collection[str], findings: Findings
) -> bool:
    """Reports a range that varies or is empty. Returns whether all is well."""
    definition, name = values.definition, parameter.name
    read = set().union(*map(definition.inputs, parameter.ends))
    if name in read or not read <= definition.parameters.keys():
        cause = "itself" if name in read else "time or a compartment"
        hint = "write its ends from numbers and other parameters"
        findings.add("E306", parameter.place, f"the range of '{name}' depends on {cause}", hint)
        return False
    low, high = values.bounds(name)
    is_nan = any(np.isnan(values.of(end, parameter.variables)).any() for end in parameter.ends)
    if (low > high).any() or (is_nan and read.isdisjoint(skipped)):
        hint = "write two numbers, the smaller first, as in `in 0..1`"
        findings.add("E306", parameter.place, f"the range of '{name}' holds no value", hint)
        return False
    return True


def _blamed(definition: Definition, parameter: Quantity) -> Place:
    """The newest assignment that bears on the parameter or its ends, such as one from --set."""
    read = {parameter.name}.union(*map(definition.inputs, parameter.ends))
    places = []
    for other in (parameter, *definition.parameters.values()):
        if not other.assignments:
            continue
        newest = other.assignments[-1].place
        is_declaration = (newest.file, newest.line) == (other.place.file, other.place.line)
        if not is_declaration and read & followers(definition, {other.name}):
            places.append(newest)
    outside_spec = [place for place in places if place.file != parameter.place.file]
    return (outside_spec or places or [parameter.assignments[-1].place])[0]


def _check_events(values: Values, parameter: Quantity, findings: Findings) -> None:
    """Checks what events assign, where that is the same whenever they fire."""
    definition = values.definition
    assignments = [a for event in definition.events for a in event.assignments]
    changing = followers(definition, {a.target.name for a in assignments})

    def is_fixed(expr: Expr | None) -> bool:
        return not expr or (definition.is_constant(expr) and not definition.inputs(expr) & changing)

    def after(assignment: Assignment) -> Values:
        return Values(definition.assigned([assignment]), values.given)

    for event in definition.events:
        for assignment in event.assignments:
            parts = (assignment.value, assignment.condition, *parameter.ends)
            # A filter on the event's levels is part of its condition, so it is judged in the run.
            is_known = not event.variables and all(map(is_fixed, parts))
            is_judged = is_known and assignment.target.name == parameter.name
            if is_judged and (breach := _breach(after(assignment), parameter)):
                findings.add("E306", assignment.place, breach.message, breach.hint)
