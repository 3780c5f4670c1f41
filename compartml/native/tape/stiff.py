"""Writes the sections that solve the linear equations of the stiff method (solve/batch/rodas.py).

FACTOR computes the Jacobian J of the rates, and the LU factors of I/(GAMMA*h) - J. SOLVE uses
them for one stage. Entries that are always zero take no instructions, so a sparse model is cheap.
Lanes cannot swap rows. A bad pivot shows in the error of the step, and a shorter step cures it.
"""

from __future__ import annotations

from dataclasses import replace

from compartml.native.tape.derivatives import Changes
from compartml.native.tape.graph import DoesNotFitOnTape, Scalar
from compartml.native.tape.layout import Register, Section
from compartml.native.tape.model import Sections
from compartml.native.tape.switching import Assignments
from compartml.solve.batch import rodas

# To factor a dense matrix with more rows than this takes too many instructions.
_MOST_STATES = 64

# The entries of one row of a matrix that are not always zero, by column.
_Row = dict[int, Scalar]


def with_stiff_sections(sections: Sections) -> Sections:
    if len(sections.state) > _MOST_STATES:
        raise DoesNotFitOnTape("a large stiff model")
    time, step = sections.fixed[Register.TIME], sections.fixed[Register.STEP]
    graph = time.graph
    rates = [sections.assignments[Section.RATES][register] for register in sections.rates]
    rows: list[_Row] = [{at: graph.one / (step * rodas.GAMMA)} for at in range(len(rates))]
    for column, state in enumerate(sections.state):
        for row, entry in zip(rows, Changes({state: graph.one})(rates), strict=True):
            if entry.value != 0:
                row[column] = row.get(column, graph.zero) - entry
    _factor(rows)
    factor: Assignments = {}

    def kept(node: Scalar) -> Scalar:
        """A register in which FACTOR leaves the value for SOLVE."""
        if node.value is not None:
            return node
        factor[register := graph.register()] = node
        return register

    rows = [{column: kept(entry) for column, entry in row.items()} for row in rows]
    by_time = map(kept, Changes({time: graph.one})(rates))
    weight = sections.fixed[Register.TIME_WEIGHT]
    right = [side + weight * each for side, each in zip(sections.rates, by_time, strict=True)]
    assignments = list(sections.assignments)
    assignments[Section.FACTOR] = factor
    assignments[Section.SOLVE] = dict(zip(sections.rates, _solved(rows, right), strict=True))
    return replace(sections, assignments=assignments)


def _factor(rows: list[_Row]) -> None:
    """Replaces a matrix by its LU factors, with the inverse of each pivot on the diagonal."""
    for at, pivot_row in enumerate(rows):
        graph = pivot_row[at].graph
        pivot_row[at] = graph.one / pivot_row[at]
        for row in rows[at + 1 :]:
            if at in row:
                row[at] *= pivot_row[at]
                for column, entry in pivot_row.items():
                    if column > at:
                        row[column] = row.get(column, graph.zero) + -row[at] * entry


def _solved(rows: list[_Row], right: list[Scalar]) -> list[Scalar]:
    """The solution of LU x = right."""
    x = list(right)
    for at, row in enumerate(rows):
        x[at] -= sum((entry * x[column] for column, entry in row.items() if column < at), 0.0)
    for at, row in reversed(list(enumerate(rows))):
        x[at] -= sum((entry * x[column] for column, entry in row.items() if column > at), 0.0)
        x[at] *= row[at]
    return x
