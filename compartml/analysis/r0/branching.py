"""The chance of a major outbreak, from the branching process of the first cases.

While cases are few they do not compete for susceptibles, so each starts its own chain. Let q[i] be
the chance that the chain of one case in compartment i dies out. Its first event leaves some cases
behind, and all their chains must die out, which gives an equation q = G(q). The answer is its
smallest solution. For SIR it is q = 1/R0, so n cases start a major outbreak with the chance
1 - (1/R0)^n (Whittle 1955).

It does not apply if the rates change in time, if infection is imported, or if cases need each
other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.dynamics.vector_field import TRACE
from compartml.analysis.r0.study import Study
from compartml.analysis.reasons import Cause, Missing
from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import as_dense
from compartml.model.values import Values

# The method works with dense matrices.
_MOST_STATES = 400
# An outbreak is major once it has so many infected that it dies out with at most this chance.
_DYING_OUT = 1e-3
# A rate per case below this is an artefact of the trace at which it was read.
_LEAST_RATE = 1e-40
_MOST_STEPS, _SOLVED = 200, 1e-15
# At R0 = 1 Newton's method only creeps towards 1, so a chance this close to it is certainty.
_NEARLY_CERTAIN = 1 - 1e-6


@dataclass(frozen=True)
class Branching:
    chance: float
    # The weighted sum of the state passes 1 when an outbreak is major.
    weights: np.ndarray


def branching(values: Values) -> Branching | Missing:
    """The uninfected are held at their initial sizes."""
    definition = values.definition
    if len(definition.compartments) > _MOST_STATES:  # Even to find the infected would be slow.
        return Missing(Cause.TOO_MANY_STATES, (str(_MOST_STATES),))
    study = Study(values, None)
    if not study.structure.roles.infected:
        return Missing(Cause.NO_INFECTING_FLOW)
    if varies_in_time(values):
        return Missing(Cause.CHANGES_IN_TIME)
    if definition.size > _MOST_STATES:
        return Missing(Cause.TOO_MANY_STATES, (str(_MOST_STATES),))
    infected, system = study.instant.infected, bind(definition, values)
    healthy = values.initial_state * ~infected
    changes = as_dense(system.stoichiometry())[infected]
    touches_infected = changes.any(axis=0)
    if system.rates(0.0, healthy)[touches_infected].any():
        return Missing(Cause.IMPORTED)
    derivatives = as_dense(system.rate_jacobian(0.0, healthy + TRACE * infected))
    per_case = derivatives[touches_infected][:, infected]
    # Each kind of event is a flow, set off by a case in one compartment: the parent.
    flows, parents = np.nonzero(np.abs(per_case) > _LEAST_RATE)
    rates = per_case[flows, parents]
    # The cases that are left afterwards, with the parent if it is still there.
    offspring = changes[:, touches_infected].T[flows] + np.eye(len(changes))[parents]
    are_counts = (offspring >= 0).all() and not (offspring % 1).any()
    if not are_counts or not (np.isfinite(rates) & (rates > 0)).all():
        return Missing(Cause.NOT_INDEPENDENT)
    dying_out = _extinction_chances(parents, rates, offspring)
    weights = np.zeros(definition.size)
    weights[infected] = np.log(np.maximum(dying_out, _DYING_OUT / 2)) / math.log(_DYING_OUT)
    return Branching(1 - float(np.prod(dying_out ** values.initial_state[infected])), weights)


def _extinction_chances(
    parents: np.ndarray, rates: np.ndarray, offspring: np.ndarray
) -> np.ndarray:
    """The smallest solution of q = G(q). From zero, Newton's method rises to it."""
    kinds = offspring.shape[1]
    identity = np.eye(kinds)
    # The chance that each event is the first to happen to a case of each kind.
    chances = np.zeros((kinds, len(rates)))
    chances[parents, np.arange(len(rates))] = rates / np.bincount(parents, rates, kinds)[parents]
    q = np.zeros(kinds)
    for _ in range(_MOST_STEPS):
        error = chances @ np.prod(q**offspring, axis=1) - q
        if np.abs(error).max() < _SOLVED:
            break
        derivatives = np.zeros(offspring.shape)
        for kind in range(kinds):
            has_any = offspring[:, kind] > 0
            one_fewer = offspring[has_any] - identity[kind]
            derivatives[has_any, kind] = offspring[has_any, kind] * np.prod(q**one_fewer, axis=1)
        move = np.linalg.lstsq(identity - chances @ derivatives, error)[0]
        q = np.minimum(q + move, 1.0)
    return np.where(q > _NEARLY_CERTAIN, 1.0, np.maximum(q, 0.0))
