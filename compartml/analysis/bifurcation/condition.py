"""The condition on the parameters under which the bifurcation at R0 = 1 is backward.

It is the coefficient a of direction.py, worked out in symbols with one parameter replaced by its
formula at R0 = 1. Factors of one sign are dropped, since all parameters are taken to be positive.
What is left is positive exactly where the bifurcation is backward, or is the number -1 if it is
always forward.

It needs formulas for the disease-free state and the threshold, and is given only if it is short.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import sympy

from compartml.analysis.bifurcation.direction import CentreManifold
from compartml.analysis.formulas.branches import on_branch
from compartml.analysis.formulas.calculus import derivative_of, evaluate
from compartml.analysis.formulas.tidying import tidy
from compartml.analysis.results import Results
from compartml.numerics.budget import Stop
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    Reason,
    attempt,
    factored,
    null_space,
    paid,
    size,
)

# With more compartments, or more symbols and operations, nobody would read the result.
_MOST_FOR_A_FORMULA, _LONGEST = 7, 60
# The budget for the algebra, some seconds.
_STEPS = 2_000_000


def backward_condition(
    critical: Results, name: str, manifold: CentreManifold
) -> Formula | Stop | None:
    """An expression, free of the parameter `name`, that has the sign of a.

    `critical` is the analysis at R0 = 1. Only running out of time is reported as a reason.
    """
    formulas = critical.formulas
    threshold, form = formulas.thresholds.get(name), formulas.free_state
    if threshold is None or form is None or None in form.state:
        return None
    if np.count_nonzero(~critical.instant.counters) > _MOST_FOR_A_FORMULA:
        return None
    sizes = [each for each in form.state if each is not None]
    numbers = formulas.algebra.numbers

    def work() -> Formula:
        return _deciding_factors(_coefficient(critical, name, threshold, sizes), numbers())

    found = attempt(_STEPS, work)
    if isinstance(found, Reason):
        return found if found is Stop.OUT_OF_TIME else None
    has_right_sign = evaluate(found, numbers()) * manifold.a > 0
    return found if has_right_sign else None


def _coefficient(critical: Results, name: str, threshold: Formula, sizes: list[Formula]) -> Formula:
    """A positive multiple of a = v . D2f(w, w)."""
    algebra, instant = critical.formulas.algebra, critical.instant
    kept = np.flatnonzero(~instant.counters).tolist()
    infected = [kept.index(at) for at in np.flatnonzero(instant.infected).tolist()]
    states = [algebra.states[at] for at in kept]
    disease_free = dict(zip(algebra.states, map(algebra.written_out, sizes), strict=True))

    def at_threshold(formula: Formula) -> Formula:
        return paid(paid(formula).xreplace(disease_free)).xreplace({sympy.Symbol(name): threshold})

    rows = []
    for at in kept:
        change = on_branch(algebra.changes[at], algebra, critical.free_state.state)
        rows.append([derivative_of(algebra.written_out(change), state) for state in states])
    derivatives = sympy.Matrix(rows)
    jacobian = derivatives.applyfunc(at_threshold)
    totals = sympy.Matrix(instant.laws.weights.toarray()[:, kept]).applyfunc(sympy.nsimplify)
    w = _null_vector(jacobian.col_join(totals) if totals.rows else jacobian)
    v = _null_vector(jacobian.extract(infected, infected).T)
    terms = [
        weight * w[i] * w[j] * at_threshold(derivative_of(derivatives[k, i], states[j]))
        for weight, k in zip(v, infected, strict=True)
        for i, j in itertools.product(range(len(kept)), repeat=2)
    ]
    # v may have come out negative. Multiplying by its sum undoes that.
    return factored(sympy.Add(*terms) * sympy.Add(*v))


def _null_vector(matrix: FormulaMatrix) -> list[Formula]:
    basis = null_space(matrix)
    if len(basis) != 1:
        raise NoFormula(Obstacle.REPEATED_ZERO)
    return basis[0]


def _deciding_factors(product: Formula, numbers: dict[Formula, float]) -> Formula:
    """The factors that can change sign, times the sign of the rest."""
    sign, deciding = 1.0, []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        signs = {term.as_coeff_Mul()[0] > 0 for term in sympy.Add.make_args(base)}
        if len(signs) > 1 and power.is_odd:
            deciding.append(tidy(base))
        else:
            sign *= math.copysign(1, evaluate(factor, numbers))
    condition = sympy.Mul(int(sign), *deciding)
    if size(condition) > _LONGEST:
        raise NoFormula(Obstacle.TOO_LONG)
    return condition
