"""Exports a model as a Python module that needs only numpy and scipy."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable

import numpy as np

from compartml.codegen import array_runtime, runtime
from compartml.codegen.lower import Lowering
from compartml.codegen.numpy_source import generate, template
from compartml.codegen.printer import Printer
from compartml.codegen.statements import assignment_line, change
from compartml.graph import reachable
from compartml.model.definition import Definition
from compartml.model.order import in_order
from compartml.model.parts import Quantity
from compartml.model.values import Values, missing_parameters, uses
from compartml.numerics import factored
from compartml.solve.events import schedule as course
from compartml.solve.events import switches
from compartml.solve.single import crossings, integrate, lsoda, stepper
from compartml.solve.sliding import choice_of_sides, gaps, mixture, regime, surfaces
from compartml.solve.sliding import motion as sliding

_CARRIED = (
    runtime, factored, array_runtime, switches, lsoda, stepper, gaps, surfaces, mixture, sliding,
    choice_of_sides, regime, crossings, course, integrate,
)  # fmt: skip


def python_module(definition: Definition, heading: str) -> str:
    dynamics, data = generate(definition)
    values = _value_lines(definition, data)
    fields = {
        "heading": ascii(heading),
        "time_unit": definition.time_unit,
        "states": ascii(definition.state_names),
        "slices": ", ".join(
            f"{name!a}: slice({at.start}, {at.stop})" for name, at in definition.slices.items()
        ),
        "parameters": ascii(list(definition.parameters)),
        "missing": ascii(missing_parameters(Values(definition))),
        "values": values,
        "data": [repr(array.tolist()) for array in data],
        "dynamics": dynamics,
        # Anything but a small smooth model needs the solver that stops at switches.
        "is_plain": not _names_in(ast.parse(dynamics))
        & {"Layout", "switches", "knots", "gaps", "effects"},
    }
    module = template("module.py.jinja")
    imports, helpers = _carried(module.render(fields, imports=[], helpers=[]))
    return module.render(fields, imports=imports, helpers=helpers) + "\n"


def _value_lines(definition: Definition, data: list[np.ndarray]) -> list[str]:
    """The statements that work out each parameter and initial size from those given."""
    lowering = Lowering(definition)
    printer, program = Printer(lowering.program, data=data), lowering.program
    quantities = {**definition.parameters, **definition.compartments}
    places = {name: named.place for name, named in {**quantities, **definition.lets}.items()}
    needs = {name: uses(definition, name) for name in places}
    needed = reachable(quantities, needs.__getitem__)
    written: set[str] = set()

    def write(line: Callable[[], str]) -> None:
        """Adds a statement, after those for the sums that it holds."""
        for step in [step for step in program.steps.values() if step.name not in written]:
            written.add(step.name)
            printer.setup.append(assignment_line(printer, step))
        printer.setup.append(line())

    for name in (name for name in in_order(needs, places) if name in needed):
        if let := definition.lets.get(name):
            lowering.define(name, let.variables, lowering.plain(let.value))
        else:
            _assign(quantities[name], lowering, printer, write)
    pairs = ", ".join(f"{name!a}: {printer.names(name)}" for name in quantities)
    return [*printer.setup, f"return {{{pairs}}}"]


def _assign(
    quantity: Quantity,
    lowering: Lowering,
    printer: Printer,
    write: Callable[[Callable[[], str]], None],
) -> None:
    name, identifier = quantity.name, printer.names(quantity.name)
    blank = "0.0" if name in lowering.program.definition.compartments else "np.nan"
    if not quantity.shape and len(quantity.assignments) <= 1:
        value = lowering.plain(quantity.assignments[0].value) if quantity.assignments else None
        write(
            lambda: (
                f"{identifier} = overridden(given, {name!a}, {printer(value) if value else blank})"
            )
        )
        return
    write(lambda: f"{identifier} = np.full({quantity.shape}, {blank})")
    for assignment in map(lowering.assignment, quantity.assignments):
        write(lambda: f"{identifier} = assigned({identifier}, {change(printer, assignment, [])})")  # noqa: B023
        # The array has changed, so what was worked out from it is stale.
        lowering.forget()
        printer.forget()
    write(lambda: f"{identifier} = overridden(given, {name!a}, {identifier})")


def _names_in(node: ast.AST) -> set[str]:
    names = (
        getattr(part, "id", None) or getattr(part, "arg", None)
        for part in ast.walk(node)
        if isinstance(part, ast.Name | ast.keyword)
    )
    return set(filter(None, names))


def _carried(source: str) -> tuple[list[str], list[str]]:
    """The imports and the definitions, from compartml's own runtime, that `source` needs."""
    imports: dict[str, str] = {}
    definitions: dict[str, tuple[str, set[str]]] = {}
    for module in _CARRIED:
        text = inspect.getsource(module)
        lines = text.splitlines()
        for node in ast.parse(text).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                origin = f"from {node.module} " if isinstance(node, ast.ImportFrom) else ""
                if "compartml" not in origin:
                    imports |= {
                        a.asname or a.name: f"{origin}import {ast.unparse(a)}" for a in node.names
                    }
            elif isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign):
                name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else node.name
                first = (
                    min(part.lineno for part in [node, *getattr(node, "decorator_list", [])]) - 1
                )
                while lines[first - 1].startswith("#"):
                    first -= 1
                assert name.isidentifier(), f"a carried module must define {name} one by one"
                assert name not in definitions, f"two carried modules define {name}"
                definitions[name] = ("\n".join(lines[first : node.end_lineno]), _names_in(node))
    used = reachable(_names_in(ast.parse(source)), lambda name: definitions.get(name, ("", ()))[1])
    return (
        sorted(
            {line for name, line in imports.items() if name in used},
            key=lambda line: (line[0] == "f", line),
        ),
        [text for name, (text, _) in definitions.items() if name in used],
    )
