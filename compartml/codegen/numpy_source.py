"""Generates and compiles the numpy module of a model.

The module has one function, `bind`, written from templates/bind.py.jinja. It takes the parameter
values, works out the constants, and returns a `System` of functions of the time and the state. So
the code is compiled once, and serves every set of values. An exported module shows it.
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
from compartml.codegen.dynamics import array_dynamics, scalar_dynamics
from compartml.codegen.gap_changes import gap_changes_body
from compartml.codegen.lower import lower
from compartml.codegen.printer import Domain, Printer
from compartml.codegen.program import Stage
from compartml.codegen.runtime import System
from compartml.codegen.statements import (
    assignment_line,
    body,
    effect_body,
    filled,
    is_stratified,
    switch_body,
)
from compartml.expr.tree import Ref
from compartml.model.definition import Definition
from compartml.model.values import Values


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
    names, stratified = printer.names, is_stratified(printer)
    for name in (*definition.compartments, *definition.parameters, *definition.lets):
        names(name)
    printer.setup += [f"{names(name)} = p[{name!a}]" for name in definition.parameters]
    for step in program.steps.values():
        if step.stage == Stage.CONSTANT:
            printer.setup.append(assignment_line(printer, step))
    lets = ", ".join(f"{name!a}: {names(name)}" for name in definition.lets)
    gaps = [gap.ref for gap in program.gaps]
    conditions = [filled(printer, e.condition, Domain(e.event.variables)) for e in program.events]
    dynamics = array_dynamics(printer) if stratified else scalar_dynamics(printer)
    outputs = [*body(printer, map(Ref, definition.lets)), f"return {{{lets}}}"]
    gap_lines, gap_change_lines = [], []
    if gaps:
        gap_lines = [*body(printer, gaps), f"return [{', '.join(names(g.name) for g in gaps)}]"]
        gap_change_lines = gap_changes_body(printer)
    source = template("bind.py.jinja").render(
        stratified=stratified,
        dynamics=dynamics,
        outputs=outputs,
        gaps=gap_lines,
        gap_changes=gap_change_lines,
        gap_kinds=[source.kind for source in program.gap_sources],
        nested_gaps=[at for at, gap in enumerate(program.gaps) if program.reads_sides(gap)],
        switches=[
            {"name": names.fresh("switch"), "kind": s.kind, "lines": switch_body(printer, s.value)}
            for s in program.switches
        ],
        knots=[printer.stored(series.times) for series in program.series],
        conditions=[
            *body(printer, (event.condition for event in program.events)),
            f"return [{', '.join(conditions)}]",
        ],
        effects=[
            {"name": names.fresh("effect"), "lines": effect_body(printer, event)}
            for event in program.events
        ],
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
        return shapes, tuple(model.lets.values()), model.flows, model.events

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
