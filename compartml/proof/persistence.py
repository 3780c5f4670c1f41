"""Searches for the steps that keep a solution away from the faces of its region when R0 > 1.

Near the disease-free state, a sum of the infected grows if its weights are the leading left
eigenvector of F - V. So infection persists. Then each face is looked at for what pushes a solution
off it: at E = 0, E' is at least a small multiple of S*I, and that multiple is called a push.
`checker/persistence.py` has the theorems.

It fails unless linear steps show that the model without infection tends to one state.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from compartml.proof.argument import Argument
from compartml.proof.checker.basics import Number, number
from compartml.proof.checker.certificate import ComparisonStep, LinearStep, PersistenceStep, Push
from compartml.proof.checker.decay import clear_infection
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import infected_jacobian
from compartml.proof.handelman import nonnegative
from compartml.proof.rational_matrices import short_weights
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.settling import settle_linear
from compartml.symbolic.polynomials import unknowns_in

# Any positive push will do, so it is taken to be weaker than any rate of a real model.
_PUSH_SIZE = number("1e-30")
# Enough for an incidence, such as S*I.
_MOST_FACTORS = 2


def persist(argument: Argument, disease_free: list[Number]) -> None:
    """Adds the step by which infection persists, or raises Stuck."""
    without_infection = Argument(argument.facts.copy(), argument.populations)
    clear_infection(without_infection.facts)
    settle_linear(without_infection)
    settling: list[LinearStep | ComparisonStep] = [
        step for step in without_infection.steps if step["rule"] == "linear"
    ]
    weights = _growing_weights(infected_jacobian(argument.facts, disease_free))
    step = PersistenceStep(rule="persistence", steps=settling, weights=list(map(str, weights)))
    if not argument.add(step):
        raise Stuck(Unproved.PERSISTENCE)


def _growing_weights(jacobian: list[list[Number]]) -> list[Number]:
    """The leading left eigenvector. Floats will do, since the checker needs only signs from it."""
    values, vectors = np.linalg.eig(np.array(jacobian, dtype=float).T)
    leading = np.abs(vectors[:, values.real.argmax()])
    weights = [number(repr(float(weight))) for weight in leading / leading.max()]
    return short_weights(weights, jacobian, sign=1)


def move_inside(argument: Argument) -> None:
    """Adds the step by which no size comes near zero, or raises Stuck."""
    facts = argument.facts
    pushes = [push for at in range(len(facts.bounds)) for push in _pushes_off(facts, at)]
    if not argument.add({"rule": "interior", "pushes": pushes}):
        raise Stuck(Unproved.PERSISTENCE)


def _pushes_off(facts: Facts, at: int) -> Iterator[Push]:
    """The smallest products of other bounds that make one bound rise on its face."""
    bound = facts.bounds[at]
    rise = facts.derivative(bound)
    relevant = {*unknowns_in(rise.numer), *unknowns_in(bound)}
    others = [other for other in range(len(facts.bounds)) if other != at]
    found: list[set[int]] = []
    for count in range(_MOST_FACTORS + 1):
        for by in itertools.combinations(others, count):
            if any(known <= set(by) for known in found):
                continue
            push = math.prod((facts.bounds[other] for other in by), start=bound.ring(_PUSH_SIZE))
            if not set(unknowns_in(push)) <= relevant:
                continue
            if proof := nonnegative(rise - facts.ratio(push), [*facts.bounds, -bound]):
                found.append(set(by))
                yield {"bound": at, "by": list(by), "size": str(_PUSH_SIZE), "proof": proof}
