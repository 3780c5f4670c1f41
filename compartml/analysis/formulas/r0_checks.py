"""Checks on a formula for R0, by means of numbers.

A formula can be right at the spec's values by coincidence, for example when two rates happen to be
equal. So it is compared with the numerical R0 twice: at the spec's values, and again with each
parameter lowered by a different small share.
"""

from __future__ import annotations

import math

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.radius import has_short_radius
from compartml.analysis.r0.next_generation import NextGeneration
from compartml.analysis.r0.responses import Responses
from compartml.analysis.r0.study import Study
from compartml.model.entries import position_of
from compartml.numerics import matrices
from compartml.symbolic.expressions import Formula

# The relative error allowed, which covers that of a disease-free state that was found numerically.
_AGREEMENT = 1e-7
# An R0 below this is zero but for rounding.
_ZERO_R0 = 1e-13
# Each parameter is scaled by a factor in this range. Lowering keeps a probability below 1, and a
# small change keeps each `min`, `max` and `if` on its side.
_NEARBY = (0.99, 0.999)


def may_have_formula(system: NextGeneration) -> bool:
    """Whether the numbers of F V^-1 have a pattern that radius.py can solve."""
    assert isinstance(system.F, np.ndarray)
    K = matrices.solver(system.V)(system.F.T, "T").T
    return has_short_radius(K[np.ix_(system.receives, system.receives)])


def agrees(
    found: R0Formula,
    study: Study,
    algebra: Algebra,
    size_symbols: dict[Formula, Formula],
    conditions: list[Formula],
) -> bool:
    """Whether `found` gives the numerical R0.

    A parameter that appears in one of `conditions`, such as births = deaths, is not varied. A
    formula that needs a disease-free size with no closed form is checked only at the spec's values.
    """
    if found.whole is None:
        numbers = algebra.numbers()
        numbers.update(zip(size_symbols.values(), study.free_state.state.tolist(), strict=True))
        numbers |= {
            symbol: evaluate(meaning, numbers)
            for symbol, meaning in found.where.items()
            if symbol not in numbers
        }
        return math.isclose(evaluate(found.short, numbers), study.r0 or 0.0, rel_tol=_AGREEMENT)
    nearby = _nearby_values(study, algebra, conditions)
    points = (
        (study.instant.values, study.r0),
        (study.instant.values.changed(nearby), Responses(study).r0_at(nearby, is_checked=False)),
    )
    for values, r0 in points:
        by_formula = evaluate(found.whole, algebra.numbers(values))
        if not math.isclose(by_formula, r0 or 0.0, rel_tol=_AGREEMENT, abs_tol=_ZERO_R0):
            return False
    return True


def _nearby_values(
    study: Study, algebra: Algebra, conditions: list[Formula]
) -> dict[str, np.ndarray]:
    """Slightly lower values of the parameters. NaN marks an entry that is left as it is."""
    tied = {symbol for condition in conditions for symbol in condition.free_symbols}
    values, random = study.instant.values, np.random.default_rng(0)
    nearby: dict[str, np.ndarray] = {}
    for symbol in sorted(algebra.parameters.keys() - tied, key=lambda symbol: symbol.name):
        ref = algebra.parameters[symbol]
        declared, at = values[ref.name], position_of(ref)
        changed = nearby.setdefault(ref.name, np.full(declared.shape, np.nan))
        changed[at] = declared[at] * random.uniform(*_NEARBY)
    return nearby


def has_literal(formula: Formula) -> bool:
    """Whether it holds a number besides exponents, and the 2 and 4 of a quadratic's root."""
    if formula.is_Number:
        return abs(formula) not in (0, 1, 2, 4, sympy.S.Half)
    if formula.is_Pow:
        return has_literal(formula.base)
    return any(map(has_literal, formula.args))
