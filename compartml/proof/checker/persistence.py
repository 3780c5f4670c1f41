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
from compartml.proof.checker.ratios import partial_derivative


def jacobian_of(facts: Facts, group: Sequence[int], state: list[Number]) -> list[list[Number]]:
    """The Jacobian of some compartments. For the infected at a disease-free state it is F - V."""
    changes = facts.system.changes
    return [[value_at(partial_derivative(changes[i], j), state) for j in group] for i in group]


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
    face.clear(system.infected)
    for inner in step["steps"]:
        if inner["rule"] == "linear":
            decay.linear(face, inner)
        else:
            decay.comparison(face, inner)
        face.propagate()
    require(not face.free, "the disease-free dynamics are not shown to settle")
    weights = list(facts.positive_weights(decay.infected_names(facts), step["weights"]).values())
    disease_free = list(map(constant_of, face.values))
    growth = decay.weighted_growth(weights, jacobian_of(facts, system.infected, disease_free))
    require(all(rate > 0 for rate in growth), "the disease-free state does not repel")
    facts.rests_on_rounding |= bool(system.constants)
    facts.has_infection = True


def interior(facts: Facts, step: InteriorStep) -> None:
    """A bound b is positive on the limit set.

    Where a whole orbit touches b = 0 it has b' = 0, so whatever pushes b up is zero too. Hence:

    1. Each push holds: b' >= size * (a product of other bounds) where b = 0.
    2. Its size is positive.
    3. What would have to be zero cannot be: a bound that is known to be positive, all the infected
       if infection persists, all of another group that persists, or bounds that add up to a
       constant.
    """
    pushes = []
    for push in step["pushes"]:
        bound, by = facts.bounds[push["bound"]], [facts.bounds[at] for at in push["by"]]
        require(number(push["size"]) > 0, "a push has no size")
        charge(math.prod(map(len, by)))
        least = math.prod(by, start=bound.ring(number(push["size"])))
        facts.require_push(bound, least, push["proof"], "a push off a face")
        pushes.append((bound, by))
    infected = _sizes_left(facts, facts.system.infected)
    persistent = [_sizes_left(facts, group) for group in facts.occupied]
    if facts.has_infection:
        persistent.append(infected)
    # One round may reach no further than one more bound, along a chain of compartments.
    for _ in facts.bounds:
        shown = _shown_positive(facts, pushes, persistent)
        facts.positive = list(dict.fromkeys(facts.positive + shown))
    # Imported infection persists by a push alone.
    facts.has_infection |= not infected.isdisjoint(facts.positive)
    require(facts.has_infection, "persistence is not shown")


def _sizes_left(facts: Facts, group: Sequence[int]) -> set[Poly]:
    """The sizes of these compartments, but for those that are known to be zero."""
    return {direction(facts.values[at]) for at in group if facts.values[at]}


def _shown_positive(
    facts: Facts, pushes: list[tuple[Poly, list[Poly]]], persistent: list[set[Poly]]
) -> list[Poly]:
    """The bounds that cannot be zero. No set of sizes in `persistent` is ever all zero."""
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
        if any(sizes <= also_zero for sizes in persistent) or _never_all_zero(list(also_zero)):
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
