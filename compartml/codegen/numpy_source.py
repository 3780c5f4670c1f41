"""Generates and compiles the numpy module of a model.

The module's function `bind` takes the parameter values, works out the constants, and returns a
`System` of functions of the time and the state. So the code is compiled once, and serves every set
of values. `compartml export sir --to python` shows it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.codegen import array_runtime, runtime
from compartml.codegen.dynamics import dynamics_of
from compartml.codegen.gap_changes import gap_changes_body
from compartml.codegen.gap_families import GapSteps, gap_steps
from compartml.codegen.lower import lower
from compartml.codegen.printer import Printer
from compartml.codegen.runtime import System
from compartml.codegen.statements import body, function_lines, indented, set_up_constants
from compartml.codegen.timing import TimingWriter
from compartml.expr.tree import Ref
from compartml.model.definition import Definition
from compartml.model.values import Values, changing_parameters


def generate(definition: Definition) -> tuple[str, list[np.ndarray]]:
    """The source of the function `bind`, and the arrays that it reads as DATA."""
    program = lower(definition)
    printer = Printer(program)
    names = printer.names
    for name in (*definition.compartments, *definition.parameters, *definition.lets):
        names(name)
    gaps = gap_steps(program)
    gap_refs = [step.ref for step in gaps.steps]
    rates = [part for flow in program.flows for part in (flow.rate.ref, *flow.amounts.values())]
    members = [member for flow in program.flows for member in flow.amounts]
    set_up_constants(printer, [*map(Ref, definition.lets), *gap_refs, *rates, *members])
    lets = ", ".join(f"{name!a}: {names(name)}" for name in definition.lets)
    outputs = [*body(printer, map(Ref, definition.lets)), f"return {{{lets}}}"]
    functions = _dynamics_lines(printer)
    functions += function_lines("outputs(t, y)", outputs, "The value of each let.")
    fields = ["p, rhs, jacobian, rates, rate_jacobian, stoichiometry, outputs,"]
    if program.is_stratified:
        fields.append("owners=layout.owners,")
    if program.gaps:
        functions += _gap_lines(printer, gaps)
        kinds = tuple(source.kind for source in program.gap_sources)
        nested = tuple(at for at, gap in enumerate(program.gaps) if program.reads_sides(gap))
        fields.append("gaps=gaps, held=held, gap_changes=gap_changes,")
        fields.append(f"gap_kinds={kinds}, nested_gaps={nested},")
    if program.stop_sources:
        fields.append("switches=timing()[0],")
    if program.events:
        fields.append("events=timing()[1],")
    timing = TimingWriter(printer, changing_parameters(definition)).lines()
    lines = [*printer.setup, "", *functions, "return System(", *indented(fields), ")"]
    about = "The model's functions for the parameter values in `p`."
    source = "\n".join([*function_lines("bind(p)", lines, about), *timing])
    return source.rstrip(), printer.data


def _dynamics_lines(printer: Printer) -> list[str]:
    dynamics = dynamics_of(printer)
    if dynamics.is_sparse:
        jacobian = "return rate_jacobian(t, y).after(stoichiometry())"
    else:
        jacobian = "return stoichiometry() @ rate_jacobian(t, y)"
    about_derivatives = "The derivative of each rate by each compartment."
    about_counts = "What one event of each flow adds to each compartment."
    return [
        *function_lines("rhs(t, y)", dynamics.rhs, "The derivative of the state."),
        *function_lines("rates(t, y)", dynamics.rates, "The total rate of each flow."),
        *function_lines("rate_jacobian(t, y)", dynamics.rate_jacobian, about_derivatives),
        "@functools.cache",
        *function_lines("stoichiometry()", dynamics.stoichiometry, about_counts),
        *function_lines("jacobian(t, y)", [jacobian]),
    ]


def _gap_lines(printer: Printer, gaps: GapSteps) -> list[str]:
    printer.setup.append("held = []")
    refs = [step.ref for step in gaps.steps]
    values = [*body(printer, refs), f"return {gaps.joined(printer, [ref.name for ref in refs])}"]
    about_values = "Left minus right side of each comparison that involves the state."
    changes = gap_changes_body(printer, gaps)
    about_changes = "The derivative of each gap along (dy, dt)."
    return [
        *function_lines("gaps(t, y)", values, about_values),
        *function_lines("gap_changes(t, y, dy, dt)", changes, about_changes),
    ]


@dataclass(frozen=True)
class ValueFreeDefinition:
    """A definition that compares equal to another when only their values differ."""

    definition: Definition

    @functools.cached_property
    def _key(self) -> tuple[object, ...]:
        model = self.definition
        names = (*model.compartments, *model.parameters)
        shapes = tuple((name, model.named(name).shape) for name in names)
        changing = changing_parameters(model)
        return shapes, tuple(model.lets.values()), model.flows, model.events, changing

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ValueFreeDefinition) and self._key == other._key


@functools.lru_cache(maxsize=64)
def _compiled(structure: ValueFreeDefinition) -> Callable[[dict[str, Any]], System]:
    source, data = generate(structure.definition)
    namespace = {**vars(runtime), **vars(array_runtime), "DATA": data}
    exec(compile(source, "<compartml model>", "exec"), namespace)
    return namespace["bind"]


@functools.lru_cache(maxsize=64)
def _binder(definition: Definition) -> Callable[[dict[str, Any]], System]:
    """A second cache, since a definition is much quicker to look up than its structure."""
    return _compiled(ValueFreeDefinition(definition))


def bind(definition: Definition, values: Values) -> System:
    """The model's functions at these values. The code is generated once for all values."""
    with np.errstate(all="ignore"):
        return _binder(definition)(values.parameters)
