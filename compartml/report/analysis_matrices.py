"""The matrices and eigenvalues that `analyze --full` prints."""

from __future__ import annotations

import numpy as np

from compartml.analysis import Equilibrium, Results
from compartml.notation.formulas import formula_text
from compartml.report import layout
from compartml.report.layout import items, number, table, wrapped
from compartml.report.summaries import defining_equations, labelled_equilibria
from compartml.symbolic.expressions import FormulaMatrix

# More rows or eigenvalues than these would fill many screens.
_MOST_IN_A_MATRIX, _MOST_EIGENVALUES = 40, 60


def matrix_sections(results: Results) -> list[list[str]]:
    """The lines of each section. A section with nothing to show is empty."""
    names, infected, numbers = results.state_names, results.infected, results.matrices_in_numbers
    averaged = ", averaged over a period" if results.r0.period else ""
    sections = []
    short = results.formulas.short_matrices
    for title, key in (("F", "F"), ("V", "V"), ("K = F V^-1", "K")):
        sections.append(_matrix(title, infected, short.get(key)))
        sections.append(_matrix(f"{title}, in numbers{averaged}", infected, numbers.get(key)))
    general, free = results.formulas.short_jacobians
    sections.append(_matrix("Jacobian", names, general))
    sections.append(_matrix("Jacobian, disease-free", names, free))
    sections.append(items(defining_equations(results.abbreviations), "where "))
    for label, equilibrium in labelled_equilibria(results).items():
        if len(names) <= _MOST_IN_A_MATRIX:
            sections.append(_matrix(f"Jacobian, {label}, in numbers", names, equilibrium.jacobian))
        sections.append(_eigenvalues(label, equilibrium))
    if len(names) > _MOST_IN_A_MATRIX:
        sections.append(
            [f"Matrices with over {_MOST_IN_A_MATRIX} rows are not printed; Python gives them."]
        )
    return sections


def _eigenvalues(label: str, equilibrium: Equilibrium) -> list[str]:
    # A complex pair is written once, with a plus-or-minus sign.
    values = [
        layout.complex_number(value, 6) for value in equilibrium.eigenvalues if value.imag >= 0
    ]
    if not values:
        return []
    if len(values) > _MOST_EIGENVALUES:
        values = [*values[:_MOST_EIGENVALUES], "..."]
    return [f"Eigenvalues, {label}", *items(values, "  ")]


def _matrix(title: str, names: list[str], matrix: FormulaMatrix | np.ndarray | None) -> list[str]:
    """As a grid if that fits, else as a list of the entries that are not zero."""
    if matrix is None or len(names) > _MOST_IN_A_MATRIX:
        return []
    if isinstance(matrix, np.ndarray):
        cells = [list(map(number, row)) for row in matrix.tolist()]
    else:
        cells = [list(map(formula_text, row)) for row in matrix.tolist()]
    rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
    grid = table([["", *names], *rows])
    if max(map(len, grid)) <= layout.WIDTH:
        return [title, *grid]
    lines = [f"{title} (row, column)"]
    for row_name, row in zip(names, cells, strict=True):
        for column_name, cell in zip(names, row, strict=True):
            if cell != "0":
                lines += wrapped(cell, f"  {row_name}, {column_name}: ")
    return lines
