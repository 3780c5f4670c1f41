"""Every endemic state of many points, from the endemic polynomial, where the model has one.

analysis/formulas/endemic_elimination.py gives the coefficients in the parameters, and each size in
terms of a root. Here the roots of all points come from the eigenvalues of their companion matrices.
The states only serve as guesses for Newton's method, which polishes and checks them. So a formula
that does not hold at some point can add no false state.
"""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Mapping

import numpy as np
import sympy

from compartml.analysis.batch.routine import as_rows, eigenvalues_of
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.endemic_elimination import RawPolynomial, eliminated
from compartml.analysis.r0.study import Study
from compartml.expr.evaluation import Array
from compartml.expr.tree import Ref
from compartml.numerics.budget import Stop, within
from compartml.symbolic.expressions import Formula, NoFormula

# The budget of algebra, which is a second or two; and the most states for which it is tried.
_STEPS, _MOST_STATES = 600_000, 16
# Two real roots that nearly merge can come out complex, by up to this share of their size.
_NEARLY_REAL = 1e-4

_FUNCTIONS = {
    sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.float_power,
    sympy.Min: np.minimum, sympy.Max: np.maximum,
}  # fmt: skip


def _on_arrays(formula: Formula, numbers: Mapping[Formula, Array]) -> Array:
    """NaN if the formula has a function that is not listed here."""
    if formula.is_Symbol:
        return numbers.get(formula, np.nan)
    if formula.is_number:
        return evaluate(formula, {})
    parts = [_on_arrays(part, numbers) for part in formula.args]
    if formula.func is sympy.exp:
        return np.exp(*parts)
    operation = _FUNCTIONS.get(formula.func)
    return functools.reduce(operation, parts) if operation else np.nan


class PolynomialGuesses:
    def __init__(self, polynomial: RawPolynomial, algebra: Algebra) -> None:
        self._polynomial, self._algebra = polynomial, algebra
        # The entries of parameters and initial sizes whose values a call needs.
        self.reads: list[Ref] = list(algebra.parameters.values())

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a row for each of `reads`: guesses shaped (roots, states, points), which are NaN
        where a root gives no positive state; and at which points the polynomial has numbers.
        """
        polynomial, algebra, count = self._polynomial, self._algebra, values.shape[1]
        numbers: dict[Formula, Array] = dict(zip(algebra.parameters, values, strict=True))
        meanings = algebra.abbreviations | polynomial.sums
        needs = {symbol: meanings[symbol].free_symbols & meanings.keys() for symbol in meanings}
        for symbol in graphlib.TopologicalSorter(needs).static_order():
            numbers[symbol] = _on_arrays(meanings[symbol], numbers)
        amounts = as_rows([_on_arrays(each, numbers) for each in polynomial.coefficients], count)
        # A parameter that is zero throughout the regime can lower the degree.
        while len(amounts) > 2 and not amounts[0].any():
            amounts = amounts[1:]
        companions = np.tile(np.eye(len(amounts) - 1, k=-1), (count, 1, 1))
        companions[:, 0] = -(amounts[1:] / amounts[0]).T
        roots = eigenvalues_of(companions).T
        is_positive = np.abs(roots.imag) < _NEARLY_REAL * roots.real
        numbers[polynomial.variable] = np.where(is_positive, roots.real, np.nan)
        guesses = np.zeros((len(roots), len(algebra.states), count))
        for state, size in polynomial.sizes.items():
            guesses[:, algebra.states.index(state)] = _on_arrays(size, numbers)
        is_state = (guesses >= 0).all(axis=1, keepdims=True)
        return np.where(is_state, guesses, np.nan), np.isfinite(roots).all(axis=0)


def polynomial_guesses(anchor: Study) -> PolynomialGuesses | None:
    instant = anchor.instant
    if not anchor.structure.is_written_out or (~instant.counters).sum() > _MOST_STATES:
        return None

    def work() -> PolynomialGuesses:
        algebra = Algebra(instant.full)
        polynomial = eliminated(algebra, instant, None, _STEPS / 3)
        return PolynomialGuesses(polynomial, algebra)

    try:
        found = within(_STEPS, work)
    except NoFormula:
        return None
    return None if isinstance(found, Stop) else found
