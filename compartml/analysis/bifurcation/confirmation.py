"""Checks the formulas of a bifurcation against the numbers of direction.py.

At values with R0 = 1, the formulas for a and b must give the numerical coefficients, and the
condition must have the sign of a. A spec with values is checked at its own. For one without, values
are drawn at random, and where the condition can go both ways, some of each kind are checked.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
import sympy

from compartml.analysis.bifurcation.condition import BifurcationFormulas, Derived, derived_formulas
from compartml.analysis.bifurcation.direction import CentreManifold, centre_manifold
from compartml.analysis.formulas.abbreviations import written_out
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.r0_checks import as_given
from compartml.analysis.results import Results
from compartml.symbolic.expressions import Formula, Obstacle, Reason

# The relative error allowed. The numerical b is a difference quotient, and the less exact.
_AGREEMENT = 1e-4
# The relative step of that quotient.
STEP_FOR_B = 1e-5
# So many sets of values are drawn, each parameter within this many powers of ten of its own value.
_DRAWS, _DECADES = 400, 1.5
# Of those with each sign of the condition, so many are checked, out of at most so many tries.
_CHECKED_OF_A_SIGN, _TRIED_OF_A_SIGN = 2, 4


def formulas_at(critical: Results, name: str, a: float, b: float) -> BifurcationFormulas | Reason:
    """`critical` is the analysis at R0 = 1, where the coefficients in numbers are `a` and `b`."""
    found = derived_formulas(critical, name)
    if isinstance(found, Reason):
        return found
    numbers = critical.formulas.free_numbers()
    return found.formulas if _agrees(found, numbers, a, b) else Obstacle.OTHER_NUMBERS


@np.errstate(all="ignore")
def formulas_for_all_values(results: Results, name: str | None) -> BifurcationFormulas | Reason:
    """For a spec that lacks values. With no `name`, a rate of transmission is the parameter."""
    if results.is_periodic:
        return Obstacle.PERIODIC
    found = derived_formulas(results, name)
    if isinstance(found, Reason):
        return found
    tried, checked = {True: 0, False: 0}, {True: 0, False: 0}
    for values in _values_at_threshold(results, found.formulas):
        condition = found.formulas.condition
        is_backward = condition is not None and evaluate(condition, values) > 0
        if checked[is_backward] == _CHECKED_OF_A_SIGN or tried[is_backward] == _TRIED_OF_A_SIGN:
            continue
        tried[is_backward] += 1
        in_numbers = _coefficients_in_numbers(results, values, found.formulas.parameter)
        if in_numbers is not None:
            if not _agrees(found, values, *in_numbers):
                return Obstacle.OTHER_NUMBERS
            checked[is_backward] += 1
    return found.formulas if any(checked.values()) else Obstacle.NOT_CONFIRMED


def _values_at_threshold(
    results: Results, found: BifurcationFormulas
) -> Iterator[dict[Formula, float]]:
    """Values of the parameters with R0 = 1, at which the sizes and `assumed` are positive."""
    formulas, random = results.formulas, np.random.default_rng(0)
    algebra = formulas.algebra
    own = {
        symbol: value for symbol, value in algebra.numbers().items() if symbol in algebra.parameters
    }
    tied = {symbol for condition in formulas.conditions for symbol in condition.free_symbols}
    (parameter,) = (symbol for symbol in own if symbol.name == found.parameter)
    meanings = found.abbreviations | formulas.sizes | algebra.abbreviations
    critical = written_out(found.critical, meanings)
    differences = formulas.paper_form().differences.values()
    positive = [*found.assumed, *differences, *formulas.sizes.values(), parameter]
    positive = [written_out(each, meanings) for each in positive]
    for _ in range(_DRAWS):
        factors = 10 ** random.uniform(-_DECADES, _DECADES, len(own))
        values = {
            symbol: own[symbol] * (1.0 if symbol in tied else factor)
            for symbol, factor in zip(sorted(own, key=str), factors.tolist(), strict=True)
        }
        # A share that has become too large is taken below its own value instead.
        for each in positive[:-1]:
            if not evaluate(each, values) > 0:
                shares = sorted(each.free_symbols - tied, key=str) if each.is_Add else []
                values |= {s: own[s] * random.uniform(0.1, 1) for s in shares}
        values[parameter] = evaluate(critical, values)
        if all(evaluate(each, values) > 0 for each in positive):
            yield values


def _coefficients_in_numbers(
    results: Results, values: dict[Formula, float], name: str
) -> tuple[float, float] | None:
    """a and b; None if the numbers give no direction at these values."""
    algebra = results.formulas.algebra
    (parameter,) = (symbol for symbol in values if symbol.name == name)

    @functools.cache
    def nearby(offset: float) -> Results:
        given = as_given(algebra, values | {parameter: values[parameter] * (1 + offset)})
        return Results(results.instant.values.changed(given), results.at, results.structure)

    manifold = centre_manifold(nearby)
    if not isinstance(manifold, CentreManifold):
        return None
    above, below = (nearby(side * STEP_FOR_B).growth_rate or 0.0 for side in (1, -1))
    return manifold.a, (above - below) / (2 * STEP_FOR_B * values[parameter])


def _agrees(found: Derived, values: dict[Formula, float], a: float, b: float) -> bool:
    formulas = found.formulas

    def number(formula: Formula) -> float:
        return evaluate(written_out(formula, formulas.entries | formulas.abbreviations), values)

    # direction.py scales the infected entries of w to add up to 1, and v so that v . w = 1.
    cases = math.fsum(number(found.w[state]) for state in found.w.keys() & found.infected)
    overlap = math.fsum(number(found.v[s] * found.w[s]) for s in found.v.keys() & found.w.keys())
    pairs = [
        (number(formulas.a), a * cases * overlap),
        (number(formulas.b), b * overlap),
        (number(formulas.critical), number(sympy.Symbol(formulas.parameter))),
    ]
    signs = [] if formulas.condition is None else [number(formulas.condition)]
    if formulas.inequality is not None:
        larger, smaller = formulas.inequality.args
        signs.append(number(larger - smaller))
    is_close = all(math.isclose(first, second, rel_tol=_AGREEMENT) for first, second in pairs)
    return is_close and all(sign * a > 0 for sign in signs)
