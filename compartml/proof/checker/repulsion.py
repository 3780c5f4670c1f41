"""A group of compartments that is not empty at the start does not die out.

With S' = r*S*(1 - S/K) - beta*S*I, the state S = I = 0 is an equilibrium too. But a solution
without S tends to that state, and near it S grows. So by the lemma of Butler and McGehee, S stays
away from zero unless it starts there. The same argument shows that one strain persists once its
rival has died out.

It does not apply if the solutions without the group can tend to more than one state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from compartml.proof.checker.basics import constant_of, direction, emptied, number, require
from compartml.proof.checker.certificate import RepulsionStep, Step
from compartml.proof.checker.decay import weighted_growth
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import jacobian_of


def stays_empty(facts: Facts, group: Sequence[int]) -> bool:
    """Whether nothing flows into these compartments while all of them are empty."""
    system = facts.system
    changes = [equations[at] for equations in (system.changes, *system.corners) for at in group]
    return not any(emptied(change.numer, group) for change in changes)


def repulsion(
    facts: Facts, step: RepulsionStep, apply_steps: Callable[[Facts, Sequence[Step]], None]
) -> None:
    """The total of the group is positive on the limit set, if:

    1. The group stays empty once it is empty.
    2. The part of the limit set where it is empty can only be one state.
    3. Near that state a combination of its members, with positive weights, grows.
    4. If a rate has a damping factor, that state has no infection. Otherwise the factor is not 1
       there, and the Jacobian is not known.
    5. The group is not empty at the start. This is a premise of the theorem.
    6. No Goh-Volterra function came before. What follows from one may hold only for the orbits
       within the limit set, and on those the group may be empty.
    """
    require(not facts.minima, "the step follows a Goh-Volterra function")
    system = facts.system
    weights = facts.positive_weights(step["compartments"], step["weights"])
    group = list(weights)
    require(stays_empty(facts, group), "the group is fed from outside")

    face = facts.copy()
    face.holds_for_solution = False
    face.clear(group)
    apply_steps(face, step["steps"])
    require(not face.free, "without the group, solutions are not shown to settle")
    state = list(map(constant_of, face.values))
    require(
        not system.corners or not any(state[at] for at in system.infected),
        "a rate is not rational at the state without the group",
    )

    growth = weighted_growth(list(map(number, step["weights"])), jacobian_of(facts, group, state))
    require(all(rate > 0 for rate in growth), "the state without the group does not repel")
    facts.rests_on_rounding |= bool(system.constants)
    facts.assume_occupied(group)
    facts.positive.append(direction(facts.reduced(system.total(group))))
    facts.occupied.append(group)
    facts.has_infection |= set(group) <= set(system.infected)
