"""Generates and compiles the numpy module of a model.

The module is written from templates/bind.py.jinja. Its function `bind` takes the parameter values,
works out the constants, and returns a `System` of functions of the time and the state. So the code
is compiled once, and serves every set of values. An exported module shows it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from compartml.codegen import array_runtime, runtime
from compartml.codegen.dynamics import dynamics_of
from compartml.codegen.gap_changes import gap_changes_body
from compartml.codegen.gap_families import gap_steps
from compartml.codegen.lower import lower
from compartml.codegen.printer import Printer
from compartml.codegen.runtime import System
from compartml.codegen.statements import body, set_up_constants
from compartml.codegen.timing import TimingWriter
from compartml.expr.tree import Ref
from compartml.model.definition import Definition
from compartml.model.values import Values, changing_parameters


@functools.cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(
        loader=loader, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(name)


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
    dynamics = dynamics_of(printer)
    outputs = [*body(printer, map(Ref, definition.lets)), f"return {{{lets}}}"]
    gap_lines, gap_change_lines = [], []
    if gap_refs:
        joined = gaps.joined(printer, [ref.name for ref in gap_refs])
        gap_lines = [*body(printer, gap_refs), f"return {joined}"]
        gap_change_lines = gap_changes_body(printer, gaps)
    source = template("bind.py.jinja").render(
        stratified=program.is_stratified,
        dynamics=dynamics,
        outputs=outputs,
        gaps=gap_lines,
        gap_changes=gap_change_lines,
        gap_kinds=tuple(source.kind for source in program.gap_sources),
        nested_gaps=tuple(at for at, gap in enumerate(program.gaps) if program.reads_sides(gap)),
        timing=TimingWriter(printer, changing_parameters(definition)),
        setup=printer.setup,
    )
    return source, printer.data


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
