"""Finds the estimates that the data do not determine.

Everything here is read from Fisher's information at the optimum. If it is nearly singular, some
combination of the unknowns can change with no effect on the fit, and those unknowns are
confounded. For example, with `beta*c*S*I` the data fix the product of beta and c, but neither one.

The information describes only the neighbourhood of the optimum. A curved ridge shows there as a
strong correlation and no more, so that counts too if one of the intervals is open.
"""

from __future__ import annotations

import itertools

import numpy as np

from compartml.fit.estimation import Estimation, IntervalMethod
from compartml.fit.profiles import EndKind
from compartml.graph import reachable, successors

# With less than this root of the information, an unknown has no effect beyond the solver's error.
_NO_EFFECT = 1e-9
# Below this share of its information, a combination of unknowns is as good as free.
_FLAT = 1e-7
# Two unknowns are tied if the product of their shares in the free combinations is above this.
_LEAST_TIE = 1e-3
# A stronger correlation than this, with an open interval, marks a ridge.
_RIDGE = 0.98


def has_no_effect(fit: Estimation) -> np.ndarray:
    """For each unknown, whether no observation depends on it near the optimum."""
    return np.linalg.norm(fit.best.root, axis=0) < _NO_EFFECT


def confounded(fit: Estimation) -> list[list[str]]:
    """The groups of unknowns of which the data fix only a combination."""
    effective = np.flatnonzero(~has_no_effect(fit))
    root = fit.best.root[:, effective]
    _, strengths, directions = np.linalg.svd(root / np.linalg.norm(root, axis=0))
    flat = directions[strengths**2 < _FLAT]
    is_tied = np.abs(flat.T @ flat) > _LEAST_TIE
    if fit.ends:
        covariance = directions.T / np.maximum(strengths**2, _FLAT) @ directions
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        unlimited = {EndKind.OPEN} if fit.method is IntervalMethod.PROFILE else {EndKind.WITHHELD}
        is_open = np.array([bool(unlimited & {low.kind, high.kind}) for low, high in fit.ends])
        either_is_open = is_open[effective] | is_open[effective, None]
        is_tied |= (np.abs(correlation) > _RIDGE) & either_is_open
    positions = range(len(effective))
    links = successors([(a, b) for a, b in itertools.permutations(positions, 2) if is_tied[a, b]])
    groups = {tuple(sorted(reachable([at], links))) for at in positions}
    labels = [fit.problem.unknowns[at].label for at in effective.tolist()]
    return [[labels[at] for at in group] for group in sorted(groups) if len(group) > 1]


def on_bounds(fit: Estimation) -> dict[str, float]:
    """For each unknown that the likelihood presses against a bound, that bound."""
    sides, is_idle = fit.search.held(fit.best), has_no_effect(fit)
    found = {}
    for at, unknown in enumerate(fit.problem.unknowns):
        if sides[at] and not is_idle[at]:
            found[unknown.label] = unknown.high if sides[at] > 0 else unknown.low
    return found
