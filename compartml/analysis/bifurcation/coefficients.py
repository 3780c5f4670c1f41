"""The coefficients a and b of Castillo-Chavez and Song (2004), as formulas.

With J the Jacobian at the disease-free state and R0 = 1, w solves J w = 0 and v solves v J = 0.
Both are scaled to 1 in the first compartment that new cases enter. Then, for the parameter p,

    a = sum of v[k] w[i] w[j] d2f[k]/dx[i]dx[j],      b = sum of v[k] w[i] d2f[k]/dx[i]dp.

For SIR with births and mass action, w_S = -beta*S_0/mu, a = 2*beta*w_S and b = S_0.

As in a paper, the parameter stays in these formulas, and stands for its value at R0 = 1. At that
value one equation of J w = 0 follows from the others, so it is simply left out, and likewise for v.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.formulas.abbreviations import written_out
from compartml.analysis.formulas.branches import on_branch
from compartml.analysis.formulas.calculus import derivative_of
from compartml.analysis.formulas.conserved_totals import weighted_totals
from compartml.analysis.formulas.paper_form import PaperForm
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.tidying import has_minus
from compartml.analysis.results import Results
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    null_space,
    paid,
    size,
)

# A disease-free size this short, such as births/mu, is written in. Others keep names such as S_0.
_SHORT_SIZE = 2


@dataclass(frozen=True)
class Coefficients:
    # In terms of the entries of the two vectors, such as w_S and v_I. a has a term for each v[k].
    a_terms: list[Formula]
    b: Formula
    # The symbol of each entry that is not zero, by compartment, and the formula of each symbol.
    w: dict[Formula, Formula]
    v: dict[Formula, Formula]
    entries: dict[Formula, Formula]
    # The formulas of the sizes that kept their names, but for bare numbers.
    sizes: dict[Formula, Formula]
    # What the temporary symbols stand for. Each is a sum of parameters that is positive.
    sums: dict[Formula, Formula]


def coefficients_of(results: Results, r0: R0Formula, parameter: Formula) -> Coefficients:
    """`results` must have formulas for the disease-free state."""
    return _Derivation(results, r0, parameter).coefficients()


class _Derivation:
    def __init__(self, results: Results, r0: R0Formula, parameter: Formula) -> None:
        self._results, self._parameter = results, parameter
        formulas = self._formulas = results.formulas
        algebra = self._algebra = formulas.algebra
        self._form = PaperForm(algebra, r0.numbers)
        self._kept = np.flatnonzero(~results.instant.counters).tolist()
        self._states = [algebra.states[at] for at in self._kept]
        self._infected = list(map(sympy.Symbol, results.roles.infected))
        self._first = self._infected[min(min(part.origin.route.caused) for part in r0.parts)]

        # A let that names a number, such as N for 1000, stays. So does a size that is one.
        self._lets = {s: f for s, f in algebra.abbreviations.items() if not f.is_number}
        literal = formulas.literal_sizes()
        self._sizes = {s: f for s, f in formulas.sizes.items() if s not in literal}
        short = {s: f for s, f in self._sizes.items() if size(f) <= _SHORT_SIZE}
        self._written_in = short | self._lets

        pair = formulas.matrices
        assert pair is not None
        self._F, self._V = (each.applyfunc(self._plain) for each in (pair.F, pair.V))
        # Sums with a minus sign that are positive all the same.
        self._positive = {*self._form.differences.values(), *self._V.diagonal()}
        for formula in self._sizes.values():
            self._positive.update(self._plain(formula).as_powers_dict())
        self._symbols: dict[Formula, Formula] = {}

    def _plain(self, formula: Formula) -> Formula:
        return self._form.best(written_out(formula, self._written_in))

    def _named(self, formula: Formula) -> Formula:
        """With a temporary symbol for each positive sum that has no size, and not p."""
        names = {self._parameter, *self._formulas.free_sizes.values()}
        if formula.is_Add and names.isdisjoint(paid(formula, 0.3).free_symbols):
            for total, sign in ((formula, 1), (-formula, -1)):
                if total in self._positive or not any(map(has_minus, total.args)):
                    symbol = sympy.Symbol(f"sum {len(self._symbols):03}")
                    return sign * self._symbols.setdefault(total, symbol)
        if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
            return formula.func(*map(self._named, formula.args))
        return formula

    def coefficients(self) -> Coefficients:
        infection = self._F.applyfunc(self._named) - self._V.applyfunc(self._named)
        right = _null_vector(self._equations_for_w(infection), self._states, self._first)
        others = [at for at, state in enumerate(self._infected) if state != self._first]
        left = _null_vector(infection[:, others].T, self._infected, self._first)
        w, v = self._entry_symbols(right, "wxy"), self._entry_symbols(left, "vuz")
        a, b = self._a_and_b(w, v)
        entries = {w[state]: right[state] for state in w} | {v[state]: left[state] for state in v}
        sizes = {s: self._named(self._plain(f)) for s, f in self._sizes.items()}
        sums = {symbol: total for total, symbol in self._symbols.items()}
        return Coefficients(a, b, w, v, entries, sizes, sums)

    def _equations_for_w(self, infection: FormulaMatrix) -> FormulaMatrix:
        """The rows of J but the first infected one. A conserved total replaces that of a member."""
        jacobian = self._formulas.free_jacobian
        if jacobian is None:
            raise NoFormula(Obstacle.UNDEFINED)
        rows = {}
        for state, at in zip(self._states, self._kept, strict=True):
            if state in self._infected:
                row = infection.tolist()[self._infected.index(state)]
                by_state = dict(zip(self._infected, row, strict=True))
                rows[state] = [by_state.get(other, sympy.S.Zero) for other in self._states]
            else:
                rows[state] = [self._named(self._plain(jacobian[at, j])) for j in self._kept]
        healthy = [state for state in self._states if state not in self._infected]
        for total in weighted_totals(self._algebra, self._results.instant.laws):
            member = next((state for state in healthy if total.has(state)), None)
            if member is None:
                raise NoFormula(Obstacle.REPEATED_ZERO)
            healthy.remove(member)
            rows[member] = [derivative_of(total, state) for state in self._states]
        del rows[self._first]
        return sympy.Matrix(list(rows.values())) if rows else sympy.zeros(0, len(self._states))

    def _entry_symbols(
        self, vector: dict[Formula, Formula], letters: str
    ) -> dict[Formula, Formula]:
        """w_S, w_I, ..., with the first letter for which no such name is in use."""
        states = [state for state, entry in vector.items() if entry != 0]
        for stem in (*letters, letters):
            if all(self._algebra.is_free(f"{stem}_{state}") for state in states):
                break
        return {state: sympy.Symbol(f"{stem}_{state}") for state in states}

    def _a_and_b(
        self, w: dict[Formula, Formula], v: dict[Formula, Formula]
    ) -> tuple[list[Formula], Formula]:
        algebra, formulas = self._algebra, self._formulas
        a_terms, b_terms = dict.fromkeys(v, sympy.S.Zero), []
        for row, weight in v.items():
            change = algebra.changes[algebra.states.index(row)]
            change = on_branch(change, algebra, self._results.free_state.state)
            # With nobody infected the change is zero, so each term is a derivative by a case.
            for case in (state for state in w if state in self._infected):
                slope = derivative_of(change, case)
                by_parameter = self._by_parameter(paid(slope).xreplace(formulas.at_free_state))
                b_terms.append(weight * w[case] * self._named(self._plain(by_parameter)))
                for other, entry in w.items():
                    charge(50)
                    second = paid(derivative_of(slope, other)).xreplace(formulas.at_free_state)
                    # A healthy compartment comes once here, and twice in the sum over i and j.
                    count = 1 if other in self._infected else 2
                    a_terms[row] += (
                        count * weight * w[case] * entry * self._named(self._plain(second))
                    )
        if any(term.has(sympy.nan, sympy.zoo) for term in (*a_terms.values(), *b_terms)):
            raise NoFormula(Obstacle.UNDEFINED)
        return list(a_terms.values()), sympy.Add(*b_terms)

    def _by_parameter(self, rate: Formula) -> Formula:
        """The derivative of a rate at the disease-free state, which may move with the parameter."""
        sizes = {s: written_out(f, self._lets) for s, f in self._formulas.sizes.items()}
        moving = {s: f for s, f in sizes.items() if f.has(self._parameter)}
        return derivative_of(written_out(rate, moving | self._lets), self._parameter)


def _null_vector(
    matrix: FormulaMatrix, states: list[Formula], first: Formula
) -> dict[Formula, Formula]:
    """The vector that `matrix` takes to zero, scaled to 1 at the state `first`."""
    basis = null_space(matrix)
    if len(basis) != 1 or basis[0][states.index(first)] == 0:
        raise NoFormula(Obstacle.REPEATED_ZERO)
    scale = basis[0][states.index(first)]
    return {state: entry / scale for state, entry in zip(states, basis[0], strict=True)}
