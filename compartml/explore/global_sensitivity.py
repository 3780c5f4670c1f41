"""Partial rank correlations and Sobol indices of any function of the varied values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from compartml.errors import ComputationError, InputError
from compartml.explore.sampling import generator, latin_hypercube

# From a table with a row for each parameter, the outcome in each column.
Outcome = Callable[[np.ndarray], np.ndarray]
# By kind of index, an array with a row for each parameter: the value, and its 95% interval.
Indices = dict[str, np.ndarray]


def _require_spread(results: np.ndarray) -> None:
    if np.ptp(results) <= 1e-9 * np.abs(results).max():
        raise ComputationError(
            "the outcome is the same in every sample", "vary parameters that it depends on"
        )


def partial_rank_correlations(
    outcome: Outcome, distributions: Sequence[Any], samples: int, seed: int
) -> Indices:
    """The intervals come from Fisher's transformation."""
    if samples < len(distributions) + 10:
        raise InputError("the samples are too few", f"use at least {len(distributions) + 10}")
    table = latin_hypercube(distributions, samples, seed)
    results = outcome(table)
    _require_spread(results)
    ranks, rows = stats.rankdata(np.vstack([table, results]), axis=1), []
    spread = stats.norm.ppf(0.975) / math.sqrt(samples - len(table) - 2)
    for at in range(len(table)):
        others = np.vstack([np.ones(samples), np.delete(ranks[:-1], at, axis=0)]).T
        pair = ranks[[at, -1]].T
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        # Where the others explain the ranks entirely, nothing is left to correlate.
        value = np.corrcoef(left.T)[0, 1] if left[:, 1].std() > 1e-6 else 0.0
        centre = np.arctanh(np.clip(value, -1 + 1e-15, 1 - 1e-15))
        rows.append([value, np.tanh(centre - spread), np.tanh(centre + spread)])
    return {"prcc": np.array(rows)}


def sobol_indices(
    outcome: Outcome, distributions: Sequence[Any], samples: int, seed: int
) -> Indices:
    """Saltelli's estimators, with bootstrap intervals. It takes samples*(parameters + 2) values."""
    if not 16 <= samples <= 2**20 or samples & (samples - 1):
        raise InputError(
            f"Sobol indices cannot take {samples} samples", "use a power of 2, such as 512 or 1024"
        )
    count, random = len(distributions), generator(seed)
    shares = stats.qmc.Sobol(2 * count, seed=random).random(samples).T
    first, second = (
        np.array([each.ppf(row) for each, row in zip(distributions, half, strict=True)])
        for half in (shares[:count], shares[count:])
    )
    mixed = [np.where(np.arange(count)[:, None] == at, second, first) for at in range(count)]
    results = outcome(np.hstack([first, second, *mixed])).reshape(count + 2, samples)
    _require_spread(results)

    def estimate(columns: np.ndarray) -> np.ndarray:
        # The outcome is given twice, since scipy fails on one outcome of one parameter.
        a, b, *rest = results[:, np.array([columns, columns])]
        found = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(rest)}, n=samples)
        return np.reshape([found.first_order, found.total_order], (2, 2, count))[:, 0]

    again = [estimate(random.integers(samples, size=samples)) for _ in range(400)]
    low, high = np.quantile(again, [0.025, 0.975], axis=0)
    both = np.stack([estimate(np.arange(samples)), low, high], axis=-1)
    return {"first_order": both[0], "total": both[1]}
