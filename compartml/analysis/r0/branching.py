"""The chance of a major outbreak, from the branching process of the first cases."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.r0.study import Study
from compartml.analysis.reasons import Cause, Missing
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import as_dense

_MOST_STATES = 400
# An outbreak is major once it has so many infected that it dies out with at most this chance.
_DYING_OUT = 1e-3


@dataclass(frozen=True)
class Branching:
    chance: float
    # The weighted sum of the state passes 1 when an outbreak is major.
    weights: np.ndarray


def branching(study: Study) -> Branching | Missing:
    """Or why there is none. The healthy are held at their initial sizes."""
    values, definition = study.declared, study.definition
    if not study.structure.roles.infected:
        return Missing(Cause.NO_INFECTING_FLOW)
    if varies_in_time(values) or definition.events:
        return Missing(Cause.CHANGES_IN_TIME)
    if definition.size > _MOST_STATES:
        return Missing(Cause.TOO_MANY_STATES, (str(_MOST_STATES),))
    infected, system = study.instant.infected, bind(definition, values)
    healthy = values.initial_state * ~infected
    changes = as_dense(system.stoichiometry())[infected]
    acts = changes.any(axis=0)
    if system.rates(0.0, healthy)[acts].any():
        return Missing(Cause.IMPORTED)
    derivatives = as_dense(system.rate_jacobian(0.0, healthy + 1e-60 * infected))[acts][:, infected]
    jump, parent = np.nonzero(np.abs(derivatives) > 1e-40)
    offspring = changes[:, acts].T[jump] + np.eye(len(changes))[parent]
    rates = derivatives[jump, parent]
    if (
        not (np.isfinite(rates) & (rates > 0)).all()
        or (offspring < 0).any()
        or (offspring % 1).any()
    ):
        return Missing(Cause.NOT_INDEPENDENT)
    dying = _extinction(parent, rates, offspring)
    weights = np.zeros(definition.size)
    weights[infected] = np.log(np.maximum(dying, _DYING_OUT / 2)) / math.log(_DYING_OUT)
    return Branching(1 - float(np.prod(dying ** values.initial_state[infected])), weights)


def _extinction(parent: np.ndarray, rates: np.ndarray, offspring: np.ndarray) -> np.ndarray:
    """The least fixed point of the generating functions; Newton's method rises to it from 0."""
    types = offspring.shape[1]
    shares = np.zeros((types, len(rates)))
    shares[parent, np.arange(len(rates))] = rates / np.bincount(parent, rates, types)[parent]
    q = np.zeros(types)
    for _ in range(200):
        derivatives = np.zeros(offspring.shape)
        for at in range(types):
            has = offspring[:, at] > 0
            fewer = offspring[has] - np.eye(types)[at]
            derivatives[has, at] = offspring[has, at] * np.prod(q**fewer, axis=1)
        gap = shares @ np.prod(q**offspring, axis=1) - q
        if np.abs(gap).max() < 1e-15:
            break
        q = np.minimum(q + np.linalg.lstsq(np.eye(types) - shares @ derivatives, gap)[0], 1.0)
    return np.where(q > 1 - 1e-6, 1.0, np.maximum(q, 0.0))
