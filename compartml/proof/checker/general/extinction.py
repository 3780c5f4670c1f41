"""That the disease-free state attracts every solution if R0 < 1 (Shuai and van den Driessche 2013).

Write x for the infected compartments, and x' = (F - V)x - f. For the SIR model f is
beta*(S0 - S)*I, which is not negative on the limit set, where S <= S0. If R0 < 1 then V - F is a
non-singular M-matrix, so some positive weights w have w(V - F) = (1, ..., 1). Then L = w.x has
L' = -sum(x) - w.f, which is negative unless x = 0.

It fails if infection can spread faster away from the disease-free state than at it, as it does with
reinfection or with treatment that saturates.
"""

from __future__ import annotations

from typing import Literal, TypedDict

from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.limits import StoredLimitStep, narrowed, read_step
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet, require_nonnegative
from compartml.symbolic.ratios import Ratio


class Extinction(TypedDict):
    rule: Literal["extinction"]
    # Steps that lead from "nobody is infected" to the disease-free state.
    afterwards: list[StoredLimitStep]


def shortfalls(setting: Setting) -> dict[int, Ratio]:
    """The entries of f on the limit set, by the position of their compartment."""
    system, limit = setting.system, setting.limit
    sizes = [limit.reduced(system.sizes[at]) for at in system.infected]
    return {
        at: -algebra.dot(row, sizes) - limit.derivative(system.sizes[at])
        for at, row in zip(system.infected, setting.threshold.net, strict=True)
    }


def without_infection(setting: Setting) -> StateSet:
    """The limit set if R0 < 1. It has nobody infected, if no entry of f is negative on it."""
    system, limit = setting.system, setting.limit
    for at, shortfall in shortfalls(setting).items():
        failure = f"{system.names[at]} may grow faster than near the disease-free state"
        require_nonnegative(limit.domain, shortfall, failure)
    return limit.with_values(dict.fromkeys(system.infected, system.zero))


def check_extinction(setting: Setting, data: Extinction) -> StateSet:
    """If R0 < 1, every solution tends to the disease-free state, provided that:

    1. It is bounded, and no entry of f is negative on its limit set.
    2. With nobody infected, the further steps leave only the disease-free state in that set.
    """
    return require_settles(without_infection(setting), data["afterwards"], setting.threshold.state)


def require_settles(limit: StateSet, steps: list[StoredLimitStep], state: list[Ratio]) -> StateSet:
    """That the steps narrow the limit set down to this one state."""
    for step in steps:
        limit = narrowed(limit, read_step(limit, step))
    is_alone = dict(limit.values) == dict(enumerate(state))
    require(is_alone, "the healthy may not settle at the disease-free state")
    return limit
