"""Steps that keep the limit set away from the faces of the region.

`persistence` shows that infection does not die out, because the disease-free state repels it.
`interior` then shows that no compartment comes near zero, because each is fed. In an SEIR model
births feed S, contact feeds E if S and I are positive, E feeds I, and I feeds R.

The first does not apply if the model without infection can tend to more than one state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.graph import reachable, successors
from compartml.numerics.budget import charge
from compartml.proof.checker import decay
from compartml.proof.checker.basics import (
    Number,
    Poly,
    constant_of,
    direction,
    emptied,
    number,
    require,
    value_at,
)
from compartml.proof.checker.certificate import InteriorStep, PersistenceStep
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.subspace import partial_derivative


def infected_jacobian(facts: Facts, state: list[Number]) -> list[list[Number]]:
    """The Jacobian of the infected compartments, which is F - V at a disease-free state."""
    changes, infected = facts.system.changes, facts.system.infected
    return [
        [value_at(partial_derivative(changes[i], j), state) for j in infected] for i in infected
    ]


def weighted_growth(weights: Sequence[Number], jacobian: list[list[Number]]) -> list[Number]:
    """The row vector w (F - V): how fast a case of each kind raises the weighted sum of cases."""
    return [
        sum((weight * entry for weight, entry in zip(weights, column, strict=True)), QQ.zero)
        for column in zip(*jacobian, strict=True)
    ]


def persistence(facts: Facts, step: PersistenceStep) -> None:
    """The lemma of Butler and McGehee: every point of the limit set has infection, if:

    1. Without infection none arises.
    2. The part of the limit set that has no infection can only be one state.
    3. Near that state a combination of the infected, with positive weights, grows.
    4. The solution starts with infection. This is a premise of the theorem.
    """
    system, face = facts.system, facts.copy()
    require(
        not any(emptied(system.changes[at].numer, system.infected) for at in system.infected),
        "infection is imported",
    )
    decay.clear_infection(face)
    for inner in step["steps"]:
        if inner["rule"] == "linear":
            decay.linear(face, inner)
        else:
            decay.comparison(face, inner)
        face.propagate()
    require(not face.free, "the disease-free dynamics are not shown to settle")
    weights = list(decay.infected_weights(facts, step["weights"]).values())
    disease_free = list(map(constant_of, face.values))
    growth = weighted_growth(weights, infected_jacobian(facts, disease_free))
    require(all(rate > 0 for rate in growth), "the disease-free state does not repel")
    facts.rests_on_rounding |= bool(system.constants)
    facts.has_infection = True


def interior(facts: Facts, step: InteriorStep) -> None:
    """A bound b is positive on the limit set.

    Where a whole orbit touches b = 0 it has b' = 0, so whatever pushes b up is zero too. Hence:

    1. Each push holds: b' >= size * (a product of other bounds) where b = 0.
    2. Its size is positive.
    3. What would have to be zero cannot be: a bound that is known to be positive, all the infected
       if infection persists, or bounds that add up to a constant.
    """
    pushes = []
    for push in step["pushes"]:
        bound, by = facts.bounds[push["bound"]], [facts.bounds[at] for at in push["by"]]
        require(number(push["size"]) > 0, "a push has no size")
        charge(math.prod(map(len, by)))
        least = math.prod(by, start=bound.ring(number(push["size"])))
        facts.require_push(bound, least, push["proof"], "a push off a face")
        pushes.append((bound, by))
    infected = {direction(facts.values[at]) for at in facts.system.infected}
    # One round may reach no further than one more bound, along a chain of compartments.
    for _ in facts.bounds:
        shown = _shown_positive(facts, pushes, infected)
        facts.positive = list(dict.fromkeys(facts.positive + shown))
    # Imported infection persists by a push alone.
    facts.has_infection |= not infected.isdisjoint(facts.positive)
    require(facts.has_infection, "persistence is not shown")


def _shown_positive(
    facts: Facts, pushes: list[tuple[Poly, list[Poly]]], infected: set[Poly]
) -> list[Poly]:
    """The bounds that cannot be zero, given those that are known to be positive so far."""
    shown = []
    # Pairs (a, b) of bounds such that a = 0 implies b = 0, because b alone pushes a up.
    implications = []
    for bound, by in pushes:
        may_vanish = [other for other in by if other not in facts.positive]
        if not may_vanish:
            shown.append(bound)
        elif len(may_vanish) == 1:
            implications.append((bound, may_vanish[0]))
    implied_by = successors(implications)
    for bound in facts.bounds:
        also_zero = reachable([bound], implied_by)
        ends_infection = facts.has_infection and infected <= also_zero
        if ends_infection or _never_all_zero(list(also_zero)):
            shown.append(bound)
    return shown


def _never_all_zero(forms: list[Poly]) -> bool:
    """Whether affine forms combine to a constant that is not zero."""
    gens = forms[0].ring.gens
    charge(len(forms) ** 2 * len(gens))
    rows = [[*(form.get(g.LM, QQ.zero) for g in gens), constant_of(form)] for form in forms]
    _, pivots = DomainMatrix.from_list(rows, QQ).rref()
    # A pivot in the last column stands for the equation 0 = 1.
    return len(gens) in pivots
