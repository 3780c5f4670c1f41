"""Sets up and solves the equations of one equilibrium whose numbers are known.

The equations say that each compartment's net change is zero and that each conserved total has its
initial value. They have several solutions, and the numbers choose the one that is wanted: they
tell which compartments are empty, which side of a `min` holds, and which root to take.

For SIR with births at its disease-free state, I and R are empty, which leaves births - mu*S = 0
and so S = births/mu. A compartment that substitution.py cannot solve for gets None.

`paid(formula)` returns the formula, and counts work on it against the limit on algebra.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np
import sympy

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.branches import branch_conditions, on_branch
from compartml.analysis.formulas.conserved_totals import law_equations
from compartml.analysis.formulas.substitution import solve_near
from compartml.symbolic.expressions import Formula, paid


@dataclass(frozen=True)
class ClosedForm:
    # For each compartment its formula, or None.
    state: list[Formula | None]
    # Formulas in the parameters that must stay zero for `state` to hold.
    conditions: list[Formula]
    # The side of each `min`, `max` or `if` on the compartments that `state` assumes.
    branches: list[Formula] = field(default_factory=list)
    # The compartments whose formulas were found, but are too long to read.
    too_long: list[str] = field(default_factory=list)

    def empty(self, compartments: list[Formula]) -> dict[Formula, Formula]:
        """Zero for each of the model's `compartments` whose formula is zero."""
        pairs = zip(compartments, self.state, strict=True)
        return {compartment: sympy.S.Zero for compartment, formula in pairs if formula == 0}


def closed_form(
    algebra: Algebra,
    state: np.ndarray,
    free: np.ndarray,
    fixed: dict[int, Formula],
    laws: ConservationLaws,
    start: list[Formula],
) -> ClosedForm:
    """The formulas of the equilibrium `state`, with the conserved totals of `start`.

    The compartments in the mask `free` are solved for. Each of the others has the formula that
    `fixed` gives for its position, or else is zero.
    """
    compartments, whole_changes = algebra.states, algebra.changes
    occupied = list(itertools.compress(algebra.states, state > 0))
    totals = law_equations(algebra, laws, start, shared_among=occupied)
    changes = [on_branch(algebra.written_out(change), algebra, state) for change in whole_changes]

    known = {compartments[at]: fixed.get(at, sympy.S.Zero) for at in np.flatnonzero(~free).tolist()}
    known |= staying_empty(algebra, changes, free & (state == 0), known)
    unknowns = [compartment for compartment in compartments if compartment not in known]
    balances = [changes[compartments.index(unknown)] for unknown in unknowns]
    equations = [_substituted(equation, known) for equation in totals + balances]

    numbers = algebra.numbers() | dict(zip(compartments, state.tolist(), strict=True))
    solved, conditions = solve_near([each for each in equations if each != 0], unknowns, numbers)
    known |= solved

    formulas: list[Formula | None] = []
    for compartment in compartments:
        formula = known.get(compartment)
        is_explicit = formula is not None and formula.free_symbols.isdisjoint(compartments)
        formulas.append(formula if is_explicit else None)
    branches = []
    for at in np.flatnonzero(free):
        branches += branch_conditions(whole_changes[at], algebra, state)
    return ClosedForm(formulas, conditions, branches)


def staying_empty(
    algebra: Algebra, changes: list[Formula], is_empty: np.ndarray, known: dict[Formula, Formula]
) -> dict[Formula, Formula]:
    """Zero for each empty compartment that nothing would fill, whatever the parameters are.

    A vaccinated class that is empty only because the rate of vaccination is 0 is not among them.
    It stays an unknown, so that its formula also holds for other rates.
    """
    change_of = dict(zip(algebra.states, changes, strict=True))
    empty = {algebra.states[at]: sympy.S.Zero for at in np.flatnonzero(is_empty)}
    while True:
        filling = [each for each in empty if _substituted(change_of[each], known | empty) != 0]
        if not filling:
            return empty
        for compartment in filling:
            del empty[compartment]


def _substituted(formula: Formula, known: dict[Formula, Formula]) -> Formula:
    """`formula` with `known` put in. A term that is 0/0 counts as 0, and so does 0^p."""
    terms = (term.xreplace(known) for term in sympy.Add.make_args(paid(formula, 2)))
    kept = sympy.Add(*(term for term in terms if not term.has(sympy.nan)))
    return kept.replace(lambda node: node.is_Pow and node.base == 0, lambda _: sympy.S.Zero)
