"""Linear programmes that are too large to solve exactly in one go.

As in `simplex.py`, the question is whether a combination of columns, with amounts that are not
negative, is at most a target in every entry. A solution needs only a few of the columns. So scipy
solves the programme in floats to find out which, and the exact method then solves for those alone.

A programme that is feasible by less than rounding error may be taken for infeasible. That loses a
proof, but cannot make a false one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number
from compartml.proof.simplex import Key, nonnegative_combination

# Up to this many columns, the exact method alone is quicker.
_FEW_COLUMNS = 30
# In steps of the budget: the cost of calling scipy, and of each entry of the matrix.
_COST_OF_A_CALL = 5000
_COST_OF_AN_ENTRY = 10
# scipy cannot be stopped by the budget, so this limits its work to about a second.
_MOST_PIVOTS = 8000
# Each round brings the entries of every row and column nearer to 1.
_SCALING_ROUNDS = 8


def combination(
    columns: Sequence[Mapping[Key, Number]], target: Mapping[Key, Number]
) -> dict[int, Number] | None:
    """Exact amounts x >= 0 with sum x*column <= target, by column, or None if none are found."""
    if len(columns) <= _FEW_COLUMNS:
        return nonnegative_combination(columns, target)
    estimate = cheapest(columns, target, None)
    if estimate is None:
        return None
    used = np.flatnonzero(estimate > 0).tolist()
    amounts = nonnegative_combination([columns[at] for at in used], target)
    if amounts is None:  # A term that is too small for floats needs some further column.
        return nonnegative_combination(columns, target)
    return {used[at]: amount for at, amount in amounts.items()}


def cheapest(
    columns: Sequence[Mapping[Key, Number]],
    target: Mapping[Key, Number],
    costs: Mapping[int, float] | None,
) -> np.ndarray | None:
    """Amounts in floats, of the least total cost. With no costs, it keeps them all small."""
    rows: dict[Key, int] = {}
    entries = [
        (rows.setdefault(key, len(rows)), at, float(amount))
        for at, column in enumerate([*columns, target])
        for key, amount in column.items()
    ]
    row_of, column_of, values = map(np.array, zip(*entries, strict=True))
    if not np.isfinite(values).all():
        return None
    row_scales, column_scales = _scales(row_of, column_of, values, len(columns) + 1)
    scaled = values * row_scales[row_of] * column_scales[column_of]
    matrix = sparse.csc_array((scaled, (row_of, column_of)), (len(rows), len(columns) + 1))
    units = column_scales[:-1] / column_scales[-1]
    objective = np.ones(len(columns))
    if costs is not None:
        objective = np.array([costs.get(at, 0.0) for at in range(len(columns))]) * units
        objective /= np.abs(objective).max()
    found = minimum(objective, matrix[:, :-1], matrix[:, [-1]].toarray().ravel(), (0, None))
    return None if found is None else found * units


def minimum(
    objective: np.ndarray,
    matrix: sparse.sparray,
    limits: np.ndarray,
    ranges: np.ndarray | tuple[float, None],
) -> np.ndarray | None:
    """The x within its ranges, with matrix*x <= limits, at which objective*x is least."""
    charge(_COST_OF_A_CALL + _COST_OF_AN_ENTRY * matrix.nnz)
    found = linprog(
        objective,
        matrix,
        limits,
        bounds=ranges,
        method="highs-ds",
        options={"maxiter": _MOST_PIVOTS},
    )
    return found.x if found.success else None


def _scales(
    row_of: np.ndarray, column_of: np.ndarray, values: np.ndarray, column_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Factors that give each row and each column a geometric mean near 1.

    The terms of a polynomial in a population of millions differ by far more than scipy allows for.
    """
    logs = np.log(np.abs(values) + np.finfo(float).tiny)

    def mean_by(groups: np.ndarray, entries: np.ndarray, count: int) -> np.ndarray:
        return np.bincount(groups, entries, count) / np.maximum(np.bincount(groups, None, count), 1)

    columns = np.zeros(column_count)
    for _ in range(_SCALING_ROUNDS):
        rows = -mean_by(row_of, logs + columns[column_of], 0)
        columns = -mean_by(column_of, logs + rows[row_of], column_count)
    return np.exp(rows), np.exp(columns)
