"""Evaluates both sides of a claim such as `R0 < 1` or `endemic(S) = N/R0` in numbers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartml.analysis import Equilibrium, Results
from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import Expr
from compartml.model.claims import ClaimedComparison

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# An equality that is meant exactly allows for the error of a computed result: this relative one,
# or this absolute one for a result that is zero.
_RELATIVE_ERROR = 1e-7
_ABSOLUTE_ERROR = 1e-11
# A periodic R0 comes from integrating over the period, and has fewer correct digits.
_PERIODIC_ERROR = 1e-5
# A difference of exactly the tolerance still counts as within it, in spite of rounding.
_TOLERANCE_SLACK = 1e-9


class ComparedSides(NamedTuple):
    agree: bool
    left: float
    right: float


def equilibria_of(says: ClaimedComparison, results: Results) -> list[Equilibrium | None]:
    """The endemic equilibria that the claim may be about, or just None if it names none."""
    is_endemic = any(kind == "endemic" for kind, _ in says.measures.values())
    return list(results.endemic) if is_endemic else [None]


def compared(says: ClaimedComparison, results: Results) -> ComparedSides | None:
    """The sides at the endemic equilibrium that fits best. None if the result does not exist."""
    relative_error = _PERIODIC_ERROR if results.period else _RELATIVE_ERROR
    found = []
    for equilibrium in equilibria_of(says, results):
        lookup = _lookup(says, results, equilibrium)
        left, right = _value(says.left, lookup), _value(says.right, lookup)
        if not math.isnan(left):
            found.append(ComparedSides(_agree(says, left, right, relative_error), left, right))
    return min(found, key=lambda each: (not each.agree, abs(each.left - each.right)), default=None)


def _value(expr: Expr, lookup: Callable[[str], np.ndarray]) -> float:
    return float(evaluate_over(expr, (), lookup))


def _agree(says: ClaimedComparison, left: float, right: float, relative_error: float) -> bool:
    if says.relation in _ORDERS:
        return bool(_ORDERS[says.relation](left, right))
    if says.tolerance is None:
        return math.isclose(left, right, rel_tol=relative_error, abs_tol=_ABSOLUTE_ERROR)
    return abs(left - right) <= says.tolerance * (1 + _TOLERANCE_SLACK)


def _lookup(
    says: ClaimedComparison, results: Results, endemic: Equilibrium | None
) -> Callable[[str], np.ndarray]:
    """Gives the value of each name in a claim: a parameter or a result, with NaN for none."""

    def lookup(name: str) -> np.ndarray:
        if name not in says.measures:
            return results.instant.values[name]
        kind, of = says.measures[name]
        if kind == "R0":
            value = results.r0.value
        elif kind == "sensitivity":
            value = _sensitivity(results, of)
        else:
            value = (endemic if kind == "endemic" and endemic else results.disease_free).state[of]
        return np.array(math.nan if value is None else value)

    return lookup


def _sensitivity(results: Results, name: str) -> float | None:
    """The indices list only what R0 depends on. That of any other single parameter is zero."""
    if name in results.sensitivity:
        return results.sensitivity[name]
    is_unused = name not in results.index_figures.left_out and "[" not in name
    return 0.0 if results.r0.value and is_unused else None
