"""Checks on the formulas for R0, its parts, F and V, by means of numbers.

A formula can be right at the spec's values by coincidence, for example when two rates happen to be
equal. So it is compared with the numerical R0 twice: at the spec's values, and again with each
parameter lowered by a different small share.
"""

from __future__ import annotations

import math

import numpy as np

from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.radius import has_short_radius
from compartml.analysis.formulas.routes import R0Term
from compartml.analysis.r0.next_generation import NextGeneration
from compartml.analysis.r0.responses import Responses
from compartml.analysis.r0.study import Study
from compartml.codegen.runtime import as_dense
from compartml.model.entries import position_of
from compartml.numerics import matrices
from compartml.symbolic.expressions import Formula, FormulaMatrix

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


def matrices_agree(
    F: FormulaMatrix, V: FormulaMatrix, system: NextGeneration, numbers: dict[Formula, float]
) -> bool:
    """Whether each entry of F and V has the value that was found in numbers."""
    for formulas, expected in ((F, as_dense(system.F)), (V, as_dense(system.V))):
        found = np.zeros(formulas.shape)
        for place, entry in formulas.todok().items():
            found[place] = evaluate(entry, numbers)
        rounding = _ZERO_R0 * max(np.abs(expected).max(), 1.0)
        if not np.allclose(found, expected, rtol=_AGREEMENT, atol=rounding):
            return False
    return True


def agrees(
    found: R0Formula,
    study: Study,
    algebra: Algebra,
    conditions: list[Formula],
) -> bool:
    """Whether each form of `found`, each part and its F and V give their numbers.

    Only the whole formula is checked at other values than the spec's. A parameter that appears in
    one of `conditions`, such as births = deaths, is not varied.
    """
    system, numbers = study.system, found.numbers
    assert system is not None
    pairs = [(evaluate(each, numbers), study.r0) for each in (found.short, found.outline)]
    for part in found.parts:
        expected = _in_numbers(part.origin, system, numbers)
        pairs += [(evaluate(each, numbers), expected) for each in (part.short, part.full)]
    if found.whole is not None:
        nearby = _nearby_values(algebra, conditions)
        nearby_numbers = algebra.numbers(study.instant.values.changed(nearby))
        nearby_r0 = Responses(study).r0_at(nearby, is_checked=False)
        pairs.append((evaluate(found.whole, numbers), study.r0))
        pairs.append((evaluate(found.whole, nearby_numbers), nearby_r0))
    return matrices_agree(found.F, found.V, system, numbers) and all(
        math.isclose(by_formula, expected or 0.0, rel_tol=_AGREEMENT, abs_tol=_ZERO_R0)
        for by_formula, expected in pairs
    )


def _in_numbers(part: R0Term, system: NextGeneration, numbers: dict[Formula, float]) -> float:
    """The value of a part, from the numerical F and V."""
    route, F, times = part.route, as_dense(system.F), np.linalg.inv(as_dense(system.V))
    rows, columns = list(route.caused), list(route.start)
    if part.is_strain:
        return float(np.abs(np.linalg.eigvals(F[rows] @ times[:, columns])).max())
    cases = F[np.ix_(rows, route.infectious)] @ times[np.ix_(route.infectious, columns)]
    total = cases.sum(axis=0) @ [evaluate(share, numbers) for share in route.start.values()]
    shares = math.fsum(evaluate(share, numbers) for share in route.caused.values())
    # If every share is zero at these values, F says nothing about the rate that they multiply.
    return float(total / shares) if shares else evaluate(part.formula, numbers)


def _nearby_values(algebra: Algebra, conditions: list[Formula]) -> dict[str, np.ndarray]:
    """Slightly lower values of the parameters."""
    tied = {symbol for condition in conditions for symbol in condition.free_symbols}
    numbers, random = algebra.numbers(), np.random.default_rng(0)
    free = sorted(algebra.parameters.keys() - tied, key=lambda symbol: symbol.name)
    return as_given(algebra, {s: numbers[s] * random.uniform(*_NEARBY) for s in free})


def as_given(algebra: Algebra, numbers: dict[Formula, float]) -> dict[str, np.ndarray]:
    """The values of these symbols by name. NaN marks an entry that is left as it is."""
    given: dict[str, np.ndarray] = {}
    for symbol, number in numbers.items():
        ref = algebra.parameters[symbol]
        shape = algebra.field.values[ref.name].shape
        given.setdefault(ref.name, np.full(shape, np.nan))[position_of(ref)] = number
    return given
