"""Computes many like comparisons on the state as one array.

A run looks at every gap (see program.py) several times in each step. The gaps of `when C > 100`,
`when C > 200` and so on differ only in a constant, so they form a *family*, which is computed as
C - [100, 200, ...]. A thousand of them then cost little more than one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from compartml.codegen.printer import Printer
from compartml.codegen.program import Program, Stage, Step
from compartml.expr.tree import (
    Choice,
    Expr,
    Index,
    Lookup,
    Num,
    Op,
    Table,
    Var,
    is_op,
    map_children,
)

# Fewer like gaps are quicker to compute one by one.
_SMALLEST_FAMILY = 20
# Stands for a constant in the form that the gaps of a family share.
_ANY_CONSTANT = Op("constant")


@dataclass(frozen=True)
class GapSteps:
    """The steps that compute all the gaps: a step for each family, and then the other gaps."""

    families: list[Step]
    others: list[Step]
    # Where each gap lies, once the values of those steps are laid end to end.
    positions: np.ndarray

    @property
    def steps(self) -> list[Step]:
        return self.families + self.others

    def joined(self, printer: Printer, names: list[str]) -> str:
        """The code for a value for each gap, from one for each step. It is a list or an array."""
        count = len(self.families)
        others = f"[{', '.join(map(printer.names, names[count:]))}]"
        if not count:
            return others
        parts = ", ".join([*map(printer.names, names[:count]), others])
        return f"np.concatenate([{parts}])[{printer.stored(self.positions)}]"


def gap_steps(program: Program) -> GapSteps:
    """Finds the families, and adds their steps to the program. Stratified gaps form none."""
    by_form: dict[Expr, dict[int, list[Expr]]] = {}
    if not any(gap.variables for gap in program.gaps):
        for number, gap in enumerate(program.gaps):
            constants: list[Expr] = []
            by_form.setdefault(_form(program, gap.value, constants), {})[number] = constants
    families, numbers = list[Step](), list[int]()
    for form, members in by_form.items():
        if len(members) >= _SMALLEST_FAMILY:
            name = f"gap family {len(families)}"
            families.append(_add_family(program, name, form, list(members.values())))
            numbers += members
    others = sorted(set(range(len(program.gaps))) - set(numbers))
    return GapSteps(families, [program.gaps[at] for at in others], np.argsort(numbers + others))


def _form(program: Program, expr: Expr, constants: list[Expr]) -> Expr:
    """`expr` without the constants of its sums and products, which are added to `constants`."""
    if program.stage(expr) == Stage.CONSTANT:
        constants.append(expr)
        return _ANY_CONSTANT
    if is_op(expr, "+", "*", "/", "neg"):
        return map_children(expr, lambda child: _form(program, child, constants))
    return expr


def _filled(form: Expr, constants: Iterator[Expr]) -> Expr:
    if form == _ANY_CONSTANT:
        return next(constants)
    return map_children(form, lambda child: _filled(child, constants))


def _add_family(program: Program, name: str, form: Expr, constants: list[list[Expr]]) -> Step:
    """`constants` has those of each member."""
    member = Var(" gap", Index(" gap", tuple(map(str, range(len(constants))))))

    def add(name: str, value: Expr) -> Step:
        program.steps[name] = Step(name, (member,), value, program.stage(value))
        return program.steps[name]

    def as_array(at: int, column: tuple[Expr, ...]) -> Expr:
        if len(set(column)) == 1:
            return column[0]
        numbers = [float(each.value) for each in column if isinstance(each, Num)]
        if len(numbers) == len(column):
            return Lookup(Table(np.array(numbers)), (member,))
        return add(f"constant {at} of {name}", Choice(member, column)).ref

    columns = enumerate(zip(*constants, strict=True))
    return add(name, _filled(form, (as_array(at, column) for at, column in columns)))
