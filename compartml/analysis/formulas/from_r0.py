"""Formulas that follow from that of R0: sensitivity indices and thresholds.

For R0 = beta/(gamma + mu), the sensitivity index of gamma is -gamma/(gamma + mu), and its
threshold, the value at which R0 = 1, is beta - mu. A parameter with a long formula is left out.
A threshold gets a formula only if R0 = 1 is a linear equation in that parameter.
"""

from __future__ import annotations

from collections.abc import Callable

import sympy

from compartml.analysis.formulas.calculus import derivative_of
from compartml.analysis.formulas.r0_formula import LONGEST_SIZE
from compartml.analysis.formulas.tidying import has_root, tidy
from compartml.symbolic.expressions import Formula, size, together

# Tidying would not bring a formula with more names and numbers within LONGEST_SIZE.
_LONGEST_TO_SHORTEN = 100


def sensitivity_formulas(r0: Formula) -> dict[str, Formula]:
    """The normalised forward sensitivity index (p/R0) dR0/dp of each parameter p."""
    # The index of a product is the sum of its factors' indices, and a power multiplies it.
    base, power = r0.as_base_exp()
    factors = sympy.Mul.make_args(base)

    def index(parameter: Formula) -> Formula | None:
        terms = [power * parameter * derivative_of(each, parameter) / each for each in factors]
        total = sympy.Add(*terms)
        return tidy(total) if size(total) <= _LONGEST_TO_SHORTEN else None

    return _for_each_parameter(index, r0)


def threshold_formulas(r0: Formula) -> dict[str, Formula]:
    """The value at which R0 = 1, for each parameter in which that equation is linear."""
    # sqrt(a*b) = 1 exactly when a*b = 1, so an outer root is dropped.
    base = r0.base if r0.is_Pow and r0.exp.is_Rational and r0.exp > 0 else r0
    if has_root(base) or size(base) > _LONGEST_TO_SHORTEN:
        return {}
    numerator, denominator = together(base).as_numer_denom()

    def threshold(parameter: Formula) -> Formula | None:
        coefficient = derivative_of(numerator - denominator, parameter)
        if coefficient == 0 or coefficient.has(parameter):
            return None
        rest = (denominator - numerator).xreplace({parameter: 0})
        return tidy(tidy(rest) / tidy(coefficient))

    return _for_each_parameter(threshold, base)


def _for_each_parameter(
    derive: Callable[[Formula], Formula | None], r0: Formula
) -> dict[str, Formula]:
    """The results of `derive` that are short enough to print, by the parameter's name."""
    found = {}
    for parameter in sorted(r0.free_symbols, key=str):
        formula = derive(parameter)
        if formula is not None and size(formula) <= LONGEST_SIZE:
            found[parameter.name] = formula
    return found
