"""Writes the derivative of each gap along a direction in state and time, by the chain rule."""

from __future__ import annotations

from compartml.codegen.gap_families import GapSteps
from compartml.codegen.printer import Printer
from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import assignment_line, term_of, unpacking, view
from compartml.expr.derivative import derivative
from compartml.expr.tree import TIME, ZERO, Expr, Op, Ref, Var, is_op, map_children

_TIME_STEP = Op("dt")


def gap_changes_body(printer: Printer, gaps: GapSteps) -> list[str]:
    """The body of `gap_changes(t, y, dy, dt)`. Its steps are added to the program."""
    program, names = printer.program, printer.names
    seeds = _add_changes(program, gaps.steps)
    changes = [_change_in(gap.name) for gap in gaps.steps]
    steps = [step for step in program.steps_behind(changes) if step.stage > Stage.CONSTANT]
    lines = unpacking(printer, (name for step in steps for name in step.needs))
    for step in steps:
        if step.name in seeds:
            lines.append(f"{names(step.name)} = {view(printer, seeds[step.name], 'dy')}")
        else:
            lines.append(assignment_line(printer, step))
    return [*lines, f"return {gaps.joined(printer, changes)}"]


def _change_in(name: str) -> str:
    return f"change in {name}"


def _released(expr: Expr) -> Expr:
    """Without "held", since a gap really moves with everything that it reads."""
    expr = map_children(expr, _released)
    return expr.args[0] if is_op(expr, "held") else expr


def _add_changes(program: Program, gaps: list[Step]) -> dict[str, str]:
    """Returns the compartment for each of the new steps that is read from the direction."""
    behind = program.steps_behind([gap.name for gap in gaps])

    def add(name: str, variables: tuple[Var, ...], value: Expr, over: tuple[Var, ...] = ()) -> None:
        program.steps[name] = Step(name, variables, value, Stage.STATE, over)

    for name, compartment in program.definition.compartments.items():
        variables = tuple(Var(f"i{at}", index) for at, index in enumerate(compartment.indices))
        add(_change_in(name), variables, ZERO)

    def seed(leaf: Expr) -> Expr:
        if isinstance(leaf, Ref) and _change_in(leaf.name) in program.steps:
            return Ref(_change_in(leaf.name), leaf.subscripts)
        return _TIME_STEP if leaf == TIME else ZERO

    gap_names = {gap.name for gap in gaps}
    for step in behind:
        change = derivative(_released(term_of(step)), seed)
        if change != ZERO or step.name in gap_names:
            add(_change_in(step.name), step.variables, change, step.over)
    return {_change_in(name): name for name in program.definition.compartments}
