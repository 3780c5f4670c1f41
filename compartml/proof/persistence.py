"""Searches for the steps that keep a solution away from the faces of its region when R0 > 1.

Near the disease-free state, a sum of the infected grows if its weights are the leading left
eigenvector of F - V. So infection persists. Then each face is looked at for what pushes a solution
off it: at E = 0, E' is at least a small multiple of S*I, and that multiple is called a push.
`checker/persistence.py` has the theorems.

The same argument shows that any other group persists which nothing feeds from outside, such as a
host with logistic births, or the one strain that is left.

It fails unless the model without the group is shown to tend to one state.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from compartml.proof.argument import Argument
from compartml.proof.checker.basics import Number, Rejected, constant_of, emptied, number
from compartml.proof.checker.certificate import (
    ComparisonStep,
    LinearStep,
    PersistenceStep,
    Push,
    SettlingStep,
)
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import jacobian_of
from compartml.proof.checker.ratios import less
from compartml.proof.checker.repulsion import stays_empty
from compartml.proof.extinction import remove_absent
from compartml.proof.handelman import nonnegative
from compartml.proof.rational_matrices import short_weights
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.settling import settle_linear, settle_sublinear
from compartml.proof.simplex import nonnegative_combination
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in

# Any positive push will do, so it is taken to be weaker than any rate of a real model.
_PUSH_SIZE = number("1e-30")
# Enough for an incidence, such as S*I.
_MOST_FACTORS = 2
# A host settles, then its predator dies out, and then what is left is linear.
_SETTLING_ROUNDS = 2


def persist(argument: Argument, disease_free: list[Number]) -> bool:
    """Adds the step by which infection persists, if the model without it is linear."""
    infected = argument.facts.system.infected
    without_infection = Argument(argument.facts.copy(), argument.populations)
    without_infection.facts.clear(infected)
    settle_linear(without_infection)
    settling: list[LinearStep | ComparisonStep] = [
        step for step in without_infection.steps if step["rule"] == "linear"
    ]
    weights = _growing_weights(jacobian_of(argument.facts, infected, disease_free))
    step = PersistenceStep(rule="persistence", steps=settling, weights=list(map(str, weights)))
    return argument.add(step)


def persist_groups(argument: Argument, limit: list[Number], disease_free: list[Number]) -> None:
    """Adds a step for each group that is present at `limit`, and is shown not to die out."""
    facts = argument.facts
    present = [at for at, value in enumerate(facts.values) if limit[at] and not value.is_ground]
    groups = filter(None, (_self_sustaining(facts, at) for at in present))
    waiting = [list(group) for group in sorted(dict.fromkeys(groups), key=len)]
    if not facts.has_positive_start:
        waiting = [group for group in waiting if not _is_part_of_a_host(argument, group, waiting)]
    # One group may need another to persist first, as infection needs its host.
    while waiting:
        shown = next((group for group in waiting if _repel(argument, group, disease_free)), None)
        if shown is None:
            return
        waiting = [group for group in waiting if not set(shown) <= set(group)]


def _is_part_of_a_host(argument: Argument, group: list[int], groups: list[list[int]]) -> bool:
    """Whether a larger group holds it, within one population.

    That a group is not empty becomes a premise. "Global" stability may ask that a host is present,
    but not that it is present in one particular stage.
    """
    populations = [set(unknowns_in(population)) for population in argument.populations]
    return any(set(group) < set(other) <= members for other in groups for members in populations)


def _self_sustaining(facts: Facts, member: int) -> tuple[int, ...] | None:
    """A small group with this member that stays empty once it is empty, if one is found."""
    system, group = facts.system, [member]
    while not stays_empty(facts, group):
        inflows = (emptied(system.changes[at].numer, group) for at in group)
        terms = [monomial for inflow in inflows for monomial in inflow]
        factors = min(
            ([at for at, n in enumerate(term) if n] for term in terms), key=len, default=[]
        )
        if not factors:  # It is fed from outside.
            return None
        # For an infection take the infected, and for a host the healthy.
        is_infection = member in system.infected
        group.append(min(factors, key=lambda at: (at in system.infected) != is_infection))
    return tuple(sorted(group))


def _repel(argument: Argument, group: list[int], disease_free: list[Number]) -> bool:
    """Adds the step by which a group persists, if it is found."""
    face = Argument(argument.facts.copy(), argument.populations)
    face.facts.holds_for_solution = False
    try:
        face.facts.clear(group)
    except Rejected:  # The group is never empty.
        return False
    for _ in range(_SETTLING_ROUNDS):
        settle_linear(face)
        remove_absent(face, disease_free, disease_free)
        settle_sublinear(face, disease_free)
    if face.facts.free:
        return False
    try:
        jacobian = jacobian_of(argument.facts, group, list(map(constant_of, face.facts.values)))
    except Rejected:  # A rate divides by zero there.
        return False
    # Weights of at least 1, for which each entry of w*jacobian is at least 1.
    columns = [{at: -entry for at, entry in enumerate(row)} for row in jacobian]
    target = {
        at: sum(entries, number(-1)) for at, entries in enumerate(zip(*jacobian, strict=True))
    }
    further = nonnegative_combination(columns, target)
    if further is None:
        return False
    exact = [number(1) + further.get(at, 0) for at in range(len(group))]
    weights = short_weights([weight / max(exact) for weight in exact], jacobian, sign=1)
    return argument.add(
        {
            "rule": "repulsion",
            "compartments": [argument.facts.system.names[at] for at in group],
            "steps": cast(list[SettlingStep], face.steps),
            "weights": list(map(str, weights)),
        }
    )


def _growing_weights(jacobian: list[list[Number]]) -> list[Number]:
    """The leading left eigenvector. Floats will do, since the checker needs only signs from it."""
    values, vectors = np.linalg.eig(np.array(jacobian, dtype=float).T)
    leading = np.abs(vectors[:, values.real.argmax()])
    weights = [number(repr(float(weight))) for weight in leading / leading.max()]
    return short_weights(weights, jacobian, sign=1)


def move_inside(argument: Argument) -> None:
    """Adds the step by which no size comes near zero, or raises Stuck."""
    facts = argument.facts
    numbers = range(len(facts.bounds))
    steady = {at: push for at in numbers if (push := next(_pushes_off(facts, at, []), None))}
    # A ceiling that is only there to bound the solutions feeds nothing, so it is not tried.
    factors = [f for rate in facts.system.rates for f in factors_of(facts.reduced(rate.numer))]
    feeding = {poly.monic() for poly in [*facts.values, *factors] if poly}
    others = [at for at in numbers if at not in steady or facts.bounds[at].monic() in feeding]
    pushes: list[Push] = []
    for at in numbers:
        pushes += [steady[at]] if at in steady else _pushes_off(facts, at, others)
    if not argument.add({"rule": "interior", "pushes": pushes}):
        raise Stuck(Unproved.PERSISTENCE)


def _pushes_off(facts: Facts, at: int, candidates: list[int]) -> Iterator[Push]:
    """The smallest products of the candidate bounds that make one bound rise on its face."""
    bound = facts.bounds[at]
    rise = facts.derivative(bound)
    relevant = {*unknowns_in(rise.numer), *unknowns_in(bound)}
    others = [other for other in candidates if other != at]
    found: list[set[int]] = []
    for count in range(_MOST_FACTORS + 1):
        for by in itertools.combinations(others, count):
            if any(known <= set(by) for known in found):
                continue
            push = math.prod((facts.bounds[other] for other in by), start=bound.ring(_PUSH_SIZE))
            if not set(unknowns_in(push)) <= relevant:
                continue
            if proof := nonnegative(less(rise, push), [*facts.bounds, -bound]):
                found.append(set(by))
                yield {"bound": at, "by": list(by), "size": str(_PUSH_SIZE), "proof": proof}
