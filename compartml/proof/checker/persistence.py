"""Steps that keep the limit set away from the faces of the region."""

from __future__ import annotations

import math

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
    """F - V at a disease-free state."""
    changes, infected = facts.system.changes, facts.system.infected
    return [
        [value_at(partial_derivative(changes[i], j), state) for j in infected] for i in infected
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
    weights = decay.infected_weights(facts, step["weights"]).values()
    derivatives = infected_jacobian(facts, list(map(constant_of, face.values)))
    growth = (
        sum(w * s for w, s in zip(weights, column, strict=True))
        for column in zip(*derivatives, strict=True)
    )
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
    for _ in facts.bounds:
        open_ = [
            (bound, [other for other in by if other not in facts.positive]) for bound, by in pushes
        ]
        # If the first of a pair is zero, so is the second.
        drags = successors((bound, by[0]) for bound, by in open_ if len(by) == 1)
        lifted = [bound for bound, by in open_ if not by]
        for bound in facts.bounds:
            dragged = reachable([bound], drags)
            if (facts.has_infection and infected <= dragged) or _never_all_zero(list(dragged)):
                lifted.append(bound)
        facts.positive = list(dict.fromkeys(facts.positive + lifted))
    # Imported infection persists by a push alone.
    facts.has_infection |= not infected.isdisjoint(facts.positive)
    require(facts.has_infection, "persistence is not shown")


def _never_all_zero(forms: list[Poly]) -> bool:
    """Whether affine forms combine to a constant that is not zero."""
    gens = forms[0].ring.gens
    charge(len(forms) ** 2 * len(gens))
    rows = [[*(form.get(g.LM, QQ.zero) for g in gens), constant_of(form)] for form in forms]
    return len(gens) in DomainMatrix.from_list(rows, QQ).rref()[1]
