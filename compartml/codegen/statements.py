"""Writes the steps of a program as Python statements.

The step force[a] = sum over b of contact[a, b]*I[b] becomes one line of numpy. A weighted sum of
a plain array is written as a matrix product, which is much the fastest. Any other is evaluated
where its weights are not zero, and then summed.
"""

from __future__ import annotations

import string
from collections.abc import Iterable

from compartml.codegen.printer import PRODUCT, LoopDomain, Printer
from compartml.codegen.program import Stage, Step
from compartml.expr.tree import Expr, Ref, Var, free_variables, mul, names_in
from compartml.model.parts import Assignment

# So many compartments are unpacked in one line, whether they are read or not.
_FEW_COMPARTMENTS = 30
# To pick one compartment out of the state costs as much as to unpack this many.
_COST_OF_PICKING = 5


def domain_of(printer: Printer, step: Step) -> LoopDomain:
    """Where the terms of a step are not known to be zero."""
    variables = step.variables + step.over
    if step.weights and printer.program.stage(step.weights) == Stage.CONSTANT:
        return printer.listing(variables, step.weights)
    return LoopDomain(variables)


def term_of(step: Step) -> Expr:
    """One term of a step's sum: its weight times its value."""
    return mul(step.weights, step.value) if step.weights else step.value


def filled(printer: Printer, expr: Expr, domain: LoopDomain) -> str:
    """`expr` as an array of the domain's full shape."""
    code = printer(expr, domain)
    if len(free_variables(expr)) == len(domain.variables):
        return code
    return f"np.broadcast_to({code}, {domain.shape})"


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


def function_lines(signature: str, lines: list[str], about: str = "") -> list[str]:
    """The definition of a function with these lines and the docstring `about`, and a blank line."""
    docstring = [f'"""{about}"""'] if about else []
    return [f"def {signature}:", *indented([*docstring, *lines]), ""]


def assignment_line(printer: Printer, step: Step) -> str:
    return f"{printer.names(step.name)} = {_value(printer, step)}"


def _value(printer: Printer, step: Step) -> str:
    if step.weights is None:
        code = filled(printer, step.value, LoopDomain(step.variables + step.over))
        return f"np.sum({code}, axis=-1)" if step.over else code
    if step.over and (product := _matrix_product(printer, step, step.weights)):
        return product
    domain, shape = domain_of(printer, step), LoopDomain(step.variables).shape
    terms = printer(term_of(step), domain)
    if not step.over:
        return terms
    if not domain.listed or not shape:
        return f"np.sum({terms}, axis=-1)"
    return f"gathered({printer.positions(shape, step.variables, domain)}, {terms}, {shape})"


def _matrix_product(printer: Printer, step: Step, weights: Ref) -> str | None:
    """The step as a product of its weights with one array; None if it is not that simple."""
    value, (summed,) = step.value, step.over
    if not isinstance(value, Ref) or value.subscripts != free_variables(value):
        return None
    value_axes, weight_axes = free_variables(value), free_variables(weights)
    is_constant = printer.program.stage(weights) == Stage.CONSTANT
    added_axes = [variable for variable in weight_axes if variable not in value_axes]
    if is_constant and len(weight_axes) == 2 and len(added_axes) == 1 and summed in value_axes:
        matrix = printer(weights, LoopDomain((added_axes[0], summed)))
        function = printer.constant(
            f"by_{weights.name}", f"along({matrix}, {value_axes.index(summed)})"
        )
        return f"{function}({printer.names(value.name)})"
    if is_constant and not added_axes:
        return None  # It is cheaper to visit only the weights that are not zero.
    letter = dict(zip(dict.fromkeys(value_axes + weight_axes), string.ascii_letters, strict=False))

    def letters(axes: tuple[Var, ...]) -> str:
        return "".join(letter[axis] for axis in axes)

    formula = f"{letters(weight_axes)},{letters(value_axes)}->{letters(step.variables)}"
    arrays = f"{printer.names(weights.name)}, {printer.names(value.name)}"
    return f'np.einsum("{formula}", {arrays})'


def body(printer: Printer, exprs: Iterable[Expr], stage: Stage = Stage.STATE) -> list[str]:
    """The lines that compute everything these expressions read, constants aside."""
    program = printer.program
    names = [name for expr in exprs for name in names_in(expr)]
    steps = [step for step in program.steps_behind(names) if step.stage > Stage.CONSTANT]
    read = [*names, *(name for step in steps for name in step.needs)]
    unpack = unpacking(printer, read) if stage == Stage.STATE else []
    return unpack + [assignment_line(printer, step) for step in steps]


def set_up_constants(printer: Printer, exprs: Iterable[Expr]) -> None:
    """Adds to the printer's setup the parameters and constant steps that these expressions read."""
    program = printer.program
    names = [name for expr in exprs for name in names_in(expr)]
    steps = program.steps_behind(names)
    for name in dict.fromkeys([*names, *(name for step in steps for name in step.needs)]):
        if name in program.definition.parameters:
            printer.setup.append(f"{printer.names(name)} = p[{name!a}]")
    for step in steps:
        if step.stage == Stage.CONSTANT:
            printer.setup.append(assignment_line(printer, step))


def unpacking(printer: Printer, read: Iterable[str]) -> list[str]:
    """The lines that take the compartments out of the state vector `y`.

    With no strata they become Python's floats, whose arithmetic is several times faster.
    """
    compartments = printer.program.definition.compartments
    names = [name for name in dict.fromkeys(read) if name in compartments]
    if printer.program.is_stratified:
        pick = "{}"
    elif len(compartments) <= max(_FEW_COMPARTMENTS, _COST_OF_PICKING * len(names)):
        targets = ", ".join(map(printer.names, compartments))
        if len(compartments) == 1:
            targets += ","
        return [f"{targets} = y.tolist()"]
    else:
        pick = "float({})"
    return [f"{printer.names(name)} = {pick.format(view(printer, name, 'y'))}" for name in names]


def view(printer: Printer, name: str, vector: str) -> str:
    """The code for one compartment's part of a flat vector, in the compartment's shape."""
    definition = printer.program.definition
    where, shape = definition.slices[name], definition.compartments[name].shape
    if not shape:
        return f"{vector}[{where.start}]"
    part = f"{vector}[{where.start}:{where.stop}]"
    return f"{part}.reshape{shape}" if len(shape) > 1 else part


def change(printer: Printer, assignment: Assignment, masks: list[str]) -> str:
    """The arguments that describe an assignment: positions, values, and where it applies."""
    target, domain = assignment.target, LoopDomain(assignment.variables)
    shape = printer.program.shape(target.name)
    positions = printer.positions(shape, target.subscripts, domain) if shape else "0"
    if assignment.condition:
        masks = [*masks, printer(assignment.condition, domain, PRODUCT)]
    where = " & ".join(masks) or "True"
    return f"{positions}, {printer(assignment.value, domain)}, {where}"
