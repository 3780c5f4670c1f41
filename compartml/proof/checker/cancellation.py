"""Shows that amounts exist for which chosen coefficients of V' vanish exactly.

In an SEIR model the monomial u_S u_I has the coefficient beta S* I* (c_E - c_S), and must cancel.
Such conditions are linear equations in the amounts c, with coefficients that may be irrational.
Gaussian elimination in intervals solves them for some of the amounts, and leaves the others as the
certificate gives them. That proves that an exact solution lies in the intervals.

Intervals cannot show that one equation follows from others, so those are removed first, exactly:

- The gradient of V' is zero at the equilibrium. So the sum of the monomials' lists of powers, each
  times its coefficient, is zero. A monomial whose powers are independent of those of all the others
  that are left must therefore have the coefficient zero.
- An equation may be a combination of others with rational multipliers, once each is divided by a
  product of levels. The equations for u_S u_I and u_S u_B both say c_E = c_S.

It fails if the equations depend on each other in any other way.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, require
from compartml.proof.checker.intervals import ZERO, Interval
from compartml.proof.checker.scaled_terms import Expansion, Powers, ScaledVariables, times

Key = TypeVar("Key", bound=Hashable)
# The coefficients of a linear equation, by the number of the term whose amount they multiply.
_Equation = dict[int, Interval]


class ExactAmounts(NamedTuple):
    """Intervals for the exact amounts of the terms, and for minus the coefficients of the means."""

    amounts: list[Interval]
    means: list[Interval]
    # The terms whose amounts were solved for. The others have just those of the certificate.
    solved: set[int]
    # The monomials whose coefficients were set to zero for that.
    conditions: list[Powers]


def cancel(
    system: ScaledVariables, adds: list[Expansion], guesses: list[Number], means: list[Powers]
) -> ExactAmounts:
    """Amounts near the guesses, for which the terms add up to a constant and the `means` alone."""
    columns = list(map(system.coefficients, adds))

    def equation(powers: Powers) -> _Equation:
        return {at: column[powers] for at, column in enumerate(columns) if powers in column}

    to_cancel = sorted({powers for column in columns for powers in column} - {system.one, *means})
    needed = _independent_conditions(system, adds, to_cancel, means)
    amounts, solved = _solved(list(map(equation, needed)), list(map(Interval.of, guesses)))
    left_over = [-_value(equation(powers), amounts) for powers in means]
    return ExactAmounts(amounts, left_over, solved, needed)


def _independent_conditions(
    system: ScaledVariables, adds: list[Expansion], to_cancel: list[Powers], means: list[Powers]
) -> list[Powers]:
    """Monomials such that, if their coefficients are zero, so are those of all in `to_cancel`."""
    rows = {powers: _symbolic_row(adds, powers) for powers in to_cancel}
    _, entangled = _basis_of(list(rows.values()))
    # Any order is sound. This one leaves the combinations of the second kind intact.
    in_order = [powers for _, powers in sorted((at in entangled, p) for at, p in enumerate(rows))]
    vectors = [powers for powers in (*means, *in_order) if not system.has_absent(powers)]
    independent, _ = _basis_of([{at: QQ(n) for at, n in enumerate(p) if n} for p in vectors])
    by_gradient = {vectors[at] for at in independent}

    left = [powers for powers in to_cancel if powers not in by_gradient]
    basis, _ = _basis_of([rows[powers] for powers in left])
    return [left[at] for at in basis]


def _symbolic_row(adds: list[Expansion], powers: Powers) -> dict[tuple[int, Powers], Number]:
    """The coefficient of one monomial, by term and by product of levels, less a common product."""
    charge(sum(map(len, adds)) / 4)
    row = {
        (at, of_levels): amount
        for at, expansion in enumerate(adds)
        for (own, of_levels), amount in expansion.items()
        if own == powers
    }
    reciprocal = tuple(-power for power in min(row)[1])
    return {(at, times(of_levels, reciprocal)): amount for (at, of_levels), amount in row.items()}


def _basis_of(vectors: Sequence[Mapping[Key, Number]]) -> tuple[list[int], set[int]]:
    """The vectors that are independent of those before them, and those in any dependency."""
    entries: dict[Key, dict[int, Number]] = {}
    for at, vector in enumerate(vectors):
        for key, amount in vector.items():
            entries.setdefault(key, {})[at] = amount
    charge(10 * len(entries) * len(vectors))
    shape = (len(entries), len(vectors))
    reduced, pivots = DomainMatrix(dict(enumerate(entries.values())), shape, QQ).rref()
    entangled = {at for row in reduced.to_dod().values() if len(row) > 1 for at in row}
    return list(pivots), entangled


def _value(equation: _Equation, amounts: list[Interval]) -> Interval:
    return sum((entry * amounts[at] for at, entry in equation.items()), ZERO)


def _solved(equations: list[_Equation], guesses: list[Interval]) -> tuple[list[Interval], set[int]]:
    """Solves each equation for the amount with its largest term, and leaves the other amounts."""
    # For each amount that is solved for, the combination of later or fixed ones that it equals.
    solutions: dict[int, _Equation] = {}
    for equation in equations:
        for pivot, solution in solutions.items():
            if (factor := equation.pop(pivot, None)) is not None:
                charge(10 * len(solution))
                for at, entry in solution.items():
                    equation[at] = equation.get(at, ZERO) + factor * entry
        sizes = {at: abs(float(e * guesses[at])) for at, e in equation.items() if e.sign}
        require(sizes, "the terms of V' are not shown to cancel")
        pivot = max(sizes, key=sizes.__getitem__)
        divisor = -equation.pop(pivot)
        solutions[pivot] = {at: entry / divisor for at, entry in equation.items()}
    amounts = list(guesses)
    for pivot, solution in reversed(solutions.items()):
        amounts[pivot] = _value(solution, amounts)
    return amounts, set(solutions)
