"""The matrices F and V, and the Jacobian, as formulas.

F and V are those of van den Driessche and Watmough (2002). Near the disease-free state, the
infected compartments x follow x' = (F - V) x. F holds the new infections, and V every other gain
or loss. For SEIR, with x = (E, I):

    F = [0  beta*S_0]      V = [sigma + mu       0     ]
        [0     0    ]          [  -sigma     gamma + mu]

All three matrices are built flow by flow: a rate is differentiated once by each compartment that
it reads, and the derivative is added to the row of each compartment that the flow changes.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import Algebra, rational
from compartml.analysis.formulas.branches import branch_conditions, on_branch
from compartml.analysis.formulas.calculus import derivative_of
from compartml.analysis.r0.study import Study
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import Formula, FormulaMatrix, NoFormula, Obstacle, paid

# What sympy makes of 0/0 and of 1/0.
_UNDEFINED = (sympy.nan, sympy.zoo)


@dataclass(frozen=True)
class InfectionMatrices:
    F: FormulaMatrix
    V: FormulaMatrix
    # The side of each `min`, `max` or `if` on the compartments that the two assume.
    branches: list[Formula]


def infection_matrices(
    study: Study, algebra: Algebra, at_free_state: dict[Formula, Formula]
) -> InfectionMatrices:
    """F and V. `at_free_state` says what to put for each compartment."""
    roles, state = study.structure.roles, study.free_state.state
    position = {sympy.Symbol(name): at for at, name in enumerate(roles.infected)}
    F, V = sympy.zeros(len(position)), sympy.zeros(len(position))
    branches = []
    for flow, whole_rate in zip(study.structure.model.flows, algebra.rates, strict=True):
        # How many individuals each infected compartment gains from one event of this flow.
        gains = {
            position[sympy.Symbol(member.name)]: rational(count)
            for member, count in flow.changes.items()
            if member.name in roles.infected
        }
        if not gains:
            continue
        branches += branch_conditions(whole_rate, algebra, state)
        rate = on_branch(whole_rate, algebra, state)
        for compartment in _compartments_in(rate, position):
            column = position[compartment]
            derivative = _derivative_at(rate, compartment, at_free_state)
            for row, gain in gains.items():
                charge(50)
                if gain > 0 and roles.is_infection(flow):
                    F[row, column] += gain * derivative
                else:
                    V[row, column] += gain * -derivative
    return InfectionMatrices(F, V, branches)


def _compartments_in(rate: Formula, position: Mapping[Formula, int]) -> list[Formula]:
    """Those of the compartments in `position` that `rate` reads, in order."""
    return sorted(rate.free_symbols & position.keys(), key=position.__getitem__)


def _derivative_at(rate: Formula, by: Formula, state: dict[Formula, Formula]) -> Formula:
    """The derivative at `state`. A term that is 0/0, as in an empty population, counts as 0."""
    terms = sympy.Add.make_args(paid(derivative_of(rate, by), 0.5))
    at_state = [term.xreplace(state) for term in terms]
    return sympy.Add(*(term for term in at_state if not term.has(*_UNDEFINED)))


def abbreviated(matrix: FormulaMatrix, meanings: dict[Formula, Formula]) -> FormulaMatrix:
    """With the name of each sum in `meanings`, also where an entry subtracts it: -k1 - beta*I."""
    sums = {meaning: symbol for symbol, meaning in meanings.items() if meaning.is_Add}
    longest_first = sorted(sums, key=lambda total: -len(total.args))

    def shortened(entry: Formula) -> Formula:
        entry = paid(entry, 0.5).xreplace(sums)
        for total in longest_first if entry.is_Add else ():
            if set((-total).args) <= set(entry.args):
                return entry + total - sums[total]
        return entry

    return matrix.applyfunc(shortened)


def jacobian_at(
    algebra: Algebra, state: np.ndarray, symbols: dict[Formula, Formula]
) -> FormulaMatrix:
    """The Jacobian at a state, which is given both in numbers and in symbols."""
    rates = [on_branch(rate, algebra, state) for rate in algebra.rates]
    found = jacobian(algebra, rates, symbols)
    if found.has(*_UNDEFINED):
        raise NoFormula(Obstacle.UNDEFINED)
    return found


def jacobian(
    algebra: Algebra, rates: list[Formula], at_state: dict[Formula, Formula] | None = None
) -> FormulaMatrix:
    """The Jacobian of the model with these rates, with `at_state` put in if it is given."""
    position = {state: at for at, state in enumerate(algebra.states)}
    terms: dict[tuple[int, int], list[Formula]] = {}
    for flow, rate in zip(algebra.definition.flows, rates, strict=True):
        for compartment in _compartments_in(rate, position):
            derivative = paid(derivative_of(rate, compartment), 0.2)
            for member, count in flow.changes.items():
                charge(30)
                place = position[sympy.Symbol(member.name)], position[compartment]
                terms.setdefault(place, []).append(rational(count) * derivative)
    matrix = sympy.zeros(len(position))
    for place, parts in terms.items():
        entry = sympy.Add(*parts)
        matrix[place] = paid(entry, 0.3).xreplace(at_state) if at_state else entry
    return matrix
