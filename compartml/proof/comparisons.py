"""Evaluates both sides of a claim such as `R0 < 1` or `endemic(S) = N/R0` in numbers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

import numpy as np

from compartml.analysis import Equilibrium, Results
from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import Expr
from compartml.model.claims import ClaimedComparison

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def equilibria_of(says: ClaimedComparison, results: Results) -> list[Equilibrium | None]:
    """The endemic equilibria that the claim may be about, or just None if it names none."""
    is_endemic = any(kind == "endemic" for kind, _ in says.measures.values())
    return list(results.endemic) if is_endemic else [None]


def compared(says: ClaimedComparison, results: Results) -> tuple[bool | None, float, float]:
    """Whether the sides agree, and their values, at the endemic equilibrium that fits best."""
    outcomes = []
    for equilibrium in equilibria_of(says, results):
        lookup = _lookup(says, results, equilibrium)
        left, right = (_value(side, lookup) for side in (says.left, says.right))
        if not math.isnan(left):
            outcomes.append((_agrees(says, left, right), left, right))
    return min(
        outcomes, key=lambda o: (not o[0], abs(o[1] - o[2])), default=(None, math.nan, math.nan)
    )


def _value(expr: Expr, lookup: Callable[[str], np.ndarray]) -> float:
    return float(evaluate_over(expr, (), lookup))


def _agrees(says: ClaimedComparison, left: float, right: float) -> bool:
    if says.relation in _ORDERS:
        return bool(_ORDERS[says.relation](left, right))
    if says.tolerance is None:
        return math.isclose(left, right, rel_tol=1e-7, abs_tol=1e-11)
    return abs(left - right) <= says.tolerance * (1 + 1e-9)


def _lookup(
    says: ClaimedComparison, results: Results, endemic: Equilibrium | None
) -> Callable[[str], np.ndarray]:
    def lookup(name: str) -> np.ndarray:
        if name not in says.measures:
            return results.instant.values[name]
        kind, of = says.measures[name]
        if kind == "R0":
            value = results.r0.value
        elif kind == "sensitivity":
            is_idle = (
                results.r0.value and of not in results.index_figures.left_out and "[" not in of
            )
            value = results.sensitivity.get(of, 0.0 if is_idle else None)
        else:
            value = (endemic if kind == "endemic" and endemic else results.disease_free).state[of]
        return np.array(math.nan if value is None else value)

    return lookup
