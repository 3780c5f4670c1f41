"""The formula of R0 from `analyze`, if it is the R0 that the general theorems are about.

That formula follows the spec's values, and may rest on a coincidence among them, such as births
that equal deaths. So it is compared at random values with the spectral radius of the theorems' own
F and V.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis import evaluate
from compartml.proof.checker.general.algebra import RatioMatrix
from compartml.proof.general.questions import GeneralFindings
from compartml.symbolic.expressions import Formula

_POINTS = 6
_SAME_R0 = 1e-7


def checked_r0_formula(found: GeneralFindings) -> Formula | None:
    settings = (each.conclusion.setting for each in found.findings if each.conclusion)
    setting, formula = next(filter(None, settings), None), found.results.r0.formula
    if setting is None or formula is None:
        return None
    system, samples = setting.system, setting.system.domain.samples
    # The size of a closed population is an abbreviation there, and a parameter here.
    meanings = found.results.formulas.algebra.abbreviations
    meanings = {name: body for name, body in meanings.items() if name not in system.parameters}
    while not formula.free_symbols.isdisjoint(meanings):
        formula = formula.xreplace(meanings)
    unknown = formula.free_symbols - {*system.parameters, *system.fixed_parameters}
    if unknown or len(samples) < _POINTS:
        return None
    for point in range(_POINTS):
        values = {symbol: float(samples.of(symbol)[point]) for symbol in system.parameters}
        values |= {s: evaluate(meaning, values) for s, meaning in system.constants.items()}
        F, V = (_numbers(matrix, values) for matrix in (setting.threshold.F, setting.threshold.V))
        radius = np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max()
        if not np.isclose(evaluate(system.fixed(formula), values), radius, rtol=_SAME_R0, atol=0):
            return None
    return formula


def _numbers(matrix: RatioMatrix, values: dict[Formula, float]) -> np.ndarray:
    formulas = [[e.above.as_expr() / e.denominator.as_expr() for e in row] for row in matrix]
    return np.array([[evaluate(entry, values) for entry in row] for row in formulas])
