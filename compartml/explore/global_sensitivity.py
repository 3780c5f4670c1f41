"""Partial rank correlations and Sobol indices of any function of the varied values.

A partial rank correlation coefficient (PRCC) is the correlation between the ranks of a parameter
and those of the outcome, once the linear effect of the other parameters' ranks is taken out of
both. For R0 = beta/gamma it is near 1 for beta and near -1 for gamma. It misses an effect that
rises and then falls.

A Sobol index is a share of the outcome's variance. The first-order index is the share that a
parameter explains alone, and the total index adds its interactions with the others. They find any
kind of effect, but need many more samples.

Both take the parameters to be independent, and neither exists if the outcome does not vary.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from compartml.errors import ComputationError, InputError
from compartml.explore.ranges import Distribution
from compartml.explore.sampling import generator, latin_hypercube, values_at_shares

# From a table with a row for each parameter, the outcome in each column.
Outcome = Callable[[np.ndarray], np.ndarray]
# By kind of index, an array with a row for each parameter: the value, and its 95% interval.
Indices = dict[str, np.ndarray]

# An outcome that varies by less than this share of itself varies by the solver's error alone.
_LEAST_SPREAD = 1e-9
# Ranks are whole numbers, so residual ranks with a smaller deviation are rounding error.
_LEAST_RESIDUAL = 1e-6
# Fisher's transformation of a correlation of 1 is infinite.
_HIGHEST_CORRELATION = 1 - 1e-15
# The interval of a PRCC needs this many more samples than parameters.
_SPARE_SAMPLES = 10
# With fewer samples a Sobol index is noise, and more would not fit in memory.
_FEWEST_SOBOL_SAMPLES, _MOST_SOBOL_SAMPLES = 16, 2**20
# This leaves ten resamples beyond each end of a 95% interval.
_BOOTSTRAP_RESAMPLES = 400
# Resamples are taken together up to this many values (8 MB).
_VALUES_AT_ONCE = 1_000_000


def _require_spread(results: np.ndarray) -> None:
    if np.ptp(results) <= _LEAST_SPREAD * np.abs(results).max():
        raise ComputationError(
            "the outcome is the same in every sample", "vary parameters that it depends on"
        )


def partial_rank_correlations(
    outcome: Outcome, distributions: Sequence[Distribution], samples: int, seed: int
) -> Indices:
    """The intervals come from Fisher's transformation."""
    if samples < len(distributions) + _SPARE_SAMPLES:
        raise InputError(
            "the samples are too few", f"use at least {len(distributions) + _SPARE_SAMPLES}"
        )
    table = latin_hypercube(distributions, samples, seed)
    results = outcome(table)
    _require_spread(results)
    ranks = stats.rankdata(np.vstack([table, results]), axis=1)
    rows = []
    spread = stats.norm.ppf(0.975) / math.sqrt(samples - len(table) - 2)
    for at in range(len(table)):
        others = np.vstack([np.ones(samples), np.delete(ranks[:-1], at, axis=0)]).T
        pair = ranks[[at, -1]].T
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        # Where the others explain the ranks entirely, nothing is left to correlate.
        value = np.corrcoef(residuals.T)[0, 1] if residuals[:, 1].std() > _LEAST_RESIDUAL else 0.0
        centre = np.arctanh(np.clip(value, -_HIGHEST_CORRELATION, _HIGHEST_CORRELATION))
        rows.append([value, np.tanh(centre - spread), np.tanh(centre + spread)])
    return {"prcc": np.array(rows)}


def sobol_indices(
    outcome: Outcome, distributions: Sequence[Distribution], samples: int, seed: int
) -> Indices:
    """Saltelli's estimators, with bootstrap intervals. It takes samples*(parameters + 2) values."""
    is_in_range = _FEWEST_SOBOL_SAMPLES <= samples <= _MOST_SOBOL_SAMPLES
    if not is_in_range or samples != 2 ** round(math.log2(samples)):
        raise InputError(
            f"Sobol indices cannot take {samples} samples", "use a power of 2, such as 512 or 1024"
        )
    count, random = len(distributions), generator(seed)
    shares = stats.qmc.Sobol(2 * count, seed=random).random(samples).T
    first = values_at_shares(distributions, shares[:count])
    second = values_at_shares(distributions, shares[count:])
    # For each parameter, the first sample with that parameter's values taken from the second.
    mixed = [np.where(np.arange(count)[:, None] == at, second, first) for at in range(count)]
    results = outcome(np.hstack([first, second, *mixed])).reshape(count + 2, samples)
    _require_spread(results)

    def estimates(columns: np.ndarray) -> np.ndarray:
        """Shaped (resamples, kinds, parameters). scipy takes each resample for one more outcome."""
        # The last is given twice, since scipy fails on one outcome of one parameter.
        a, b, *rest = results[:, np.vstack([columns, columns[-1]])]
        found = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(rest)}, n=samples)
        both = np.reshape([found.first_order, found.total_order], (2, -1, count))
        return both.swapaxes(0, 1)[:-1]

    at_once = max(_VALUES_AT_ONCE // results.size, 1)
    again = [
        estimates(np.array([random.integers(samples, size=samples) for _ in group]))
        for group in np.split(
            np.arange(_BOOTSTRAP_RESAMPLES), range(at_once, _BOOTSTRAP_RESAMPLES, at_once)
        )
    ]
    low, high = np.quantile(np.concatenate(again), [0.025, 0.975], axis=0)
    both = np.stack([estimates(np.arange(samples)[None])[0], low, high], axis=-1)
    return {"first_order": both[0], "total": both[1]}
