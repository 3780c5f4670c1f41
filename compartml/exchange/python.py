"""Exports a model as a Python module that needs only numpy and scipy.

The module is templates/module.py.jinja, filled with the model's generated code. Whatever
it needs of the solver is copied from this package's own source, one definition at a time, so an
exported run follows the same rules as `simulate`. The modules that can be copied from may import
only numpy, scipy and each other, by `from ... import name`, and no two may define the same name.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable
from pathlib import Path

import jinja2
import numpy as np

from compartml.codegen import array_runtime, runtime
from compartml.codegen.lower import Lowering
from compartml.codegen.numpy_source import generate
from compartml.codegen.printer import Printer
from compartml.codegen.statements import assignment_line, change
from compartml.graph import reachable
from compartml.model.definition import Definition
from compartml.model.order import in_order
from compartml.model.parts import Quantity
from compartml.model.values import Values, missing_parameters, uses
from compartml.numerics import factored, special, tolerances
from compartml.solve import policy
from compartml.solve.events import schedule, stops, switches, timetable
from compartml.solve.single import chattering, crossings, integrate, lsoda, short_steps, stepper
from compartml.solve.sliding import (
    choice_of_sides,
    corners,
    gaps,
    mixture,
    motion,
    regime,
    surfaces,
)

# In the order in which they import each other, which is the order of the copies.
_CARRIED = (
    tolerances, special, runtime, factored, array_runtime, policy, switches, stops, timetable,
    schedule, lsoda, short_steps, stepper, gaps, surfaces, mixture, corners, motion,
    choice_of_sides, regime, crossings, chattering, integrate,
)  # fmt: skip
# A model whose code holds one of these names needs the solver that stops at switches.
_NOT_PLAIN = {"Layout", "switches", "gaps", "events"}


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
        "default_rtol": policy.DEFAULT_RTOL,
        "is_plain": not _names_in(ast.parse(dynamics)) & _NOT_PLAIN,
    }
    text = (Path(__file__).with_name("templates") / "module.py.jinja").read_text(encoding="utf-8")
    module = jinja2.Template(text, trim_blocks=True, undefined=jinja2.StrictUndefined)
    # A first rendering, without the copies, shows which of them are needed.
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
    """Writes the statements for one parameter or compartment. A given value overrides them."""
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
    """The variables and the keyword arguments in a piece of Python."""
    names = set()
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            names.add(part.id)
        elif isinstance(part, ast.keyword) and part.arg:
            names.add(part.arg)
    return names


def _carried(source: str) -> tuple[list[str], list[str]]:
    """The imports and the definitions, from compartml's own runtime, that `source` needs."""
    imports: dict[str, str] = {}
    texts: dict[str, str] = {}
    needs: dict[str, set[str]] = {}
    for module in _CARRIED:
        text = inspect.getsource(module)
        lines = text.splitlines()
        for node in ast.parse(text).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                imports |= _outside_imports(node)
            elif isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign):
                name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else node.name
                assert name.isidentifier(), f"a carried module must define {name} one by one"
                assert name not in texts, f"two carried modules define {name}"
                texts[name], needs[name] = _with_comments(node, lines), _names_in(node)
    used = reachable(_names_in(ast.parse(source)), lambda name: needs.get(name, ()))
    used_imports = {line for name, line in imports.items() if name in used}
    in_usual_order = sorted(used_imports, key=lambda line: (line.startswith("from"), line))
    return in_usual_order, [text for name, text in texts.items() if name in used]


def _outside_imports(node: ast.Import | ast.ImportFrom) -> dict[str, str]:
    """For each name that a statement imports from another package, a line that does so."""
    origin = f"from {node.module} " if isinstance(node, ast.ImportFrom) else ""
    if "compartml" in origin:
        return {}
    return {each.asname or each.name: f"{origin}import {ast.unparse(each)}" for each in node.names}


def _with_comments(node: ast.stmt, lines: list[str]) -> str:
    """The source of a definition, with its decorators and the comment above it."""
    decorators = getattr(node, "decorator_list", [])
    first = min(part.lineno for part in [node, *decorators]) - 1
    while lines[first - 1].startswith("#"):
        first -= 1
    return "\n".join(lines[first : node.end_lineno])
