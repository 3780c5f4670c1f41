"""Checks the counterexamples that refute a theorem.

A counterexample, or witness, counts only inside the meaningful region. The equations of a model in
proportions may well have an equilibrium at i = 2, but that refutes nothing.
"""

from __future__ import annotations

from compartml.proof.checker import absence, equilibria, local
from compartml.proof.checker.basics import direction, require
from compartml.proof.checker.certificate import State
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.subject import Subject, is_within
from compartml.proof.checker.subspace import Subspace


def _require_meaningful(subject: Subject, witness: EnclosedState) -> None:
    require(is_within(witness, subject.meaningful), "the witness is outside the meaningful region")


def require_escape(subject: Subject, witness: State, falls: str) -> None:
    """The compartment `falls` turns negative, if at the witness:

    1. No size is negative, and that one is zero. A counter may be zero at any state.
    2. The state is in the meaningful region.
    3. The rates are smooth.
    4. The compartment falls.
    """
    system = subject.system
    point = equilibria.point_of(system, witness)
    signs = dict(zip(system.names, map(point.sign_of, system.ring.gens), strict=True))
    require(
        point.is_exact and set(signs.values()) <= {0, 1} and not signs.get(falls),
        "the witness is not on a face",
    )
    _require_meaningful(subject, point)
    equilibria.require_smooth_at(point)
    changes = dict(zip(system.names, system.exact.changes, strict=True)) | system.counters
    require(point.value_of(changes[falls]).sign < 0, "the compartment does not fall")


def require_no_disease_free_equilibrium(subject: Subject, point: EnclosedState) -> None:
    """The model has no disease-free equilibrium to be stable, if:

    1. It does not rest at the point, which is where one would be expected.
    2. No other disease-free state is both at rest and possibly stable.
    3. The analysis of the model has found none either.
    """
    require(point.is_exact and not point.is_at_rest, "the state is at rest")
    absence.require_no_stable_disease_free_state(subject.system, subject.populations)
    require(not subject.rests_without_disease, "the model has a disease-free equilibrium")


def require_unstable(subject: Subject, point: EnclosedState) -> None:
    """The equilibrium must be unstable in a direction that keeps to the meaningful states."""
    found = local.stability_at(_meaningful_space(subject, point), point)
    require(found == "unstable", f"the equilibrium is {found} within the meaningful region")


def _meaningful_space(subject: Subject, point: EnclosedState) -> Subspace:
    """The subspace that the meaningful states span, such as the plane s + i + r = 1.

    Within it the region has an interior. The flow keeps the region's cone of directions at the
    point, so by the theorem of Perron and Frobenius the fastest growth is into that cone.
    """
    system = subject.system
    bounds = set(map(direction, subject.meaningful))
    equations = [system.ring.gens[at] for at in system.always_empty]
    for bound in subject.meaningful:
        if direction(-bound) in bounds and is_within(point, [bound, -bound]):
            equations.append(bound)
    space = system.exact.copy()
    for form in equations:
        space.equate(space.reduced(system.widened(form)))
    return space if space.is_invariant else system.exact


def require_other_equilibrium(
    subject: Subject, point: EnclosedState, witness: State, about: str
) -> None:
    """The point does not attract every solution, if the witness:

    1. Is an equilibrium.
    2. Is another state.
    3. Lies in the meaningful region.
    4. Against an endemic state, has positive sizes or attracts some states that have.
    """
    system = subject.system
    other = equilibria.equilibrium(system, witness)
    require(
        any((point.box[at] - other.box[at]).sign for at in point.box),
        "the witness is the same state",
    )
    _require_meaningful(subject, other)
    if about == "endemic":
        sizes = (g for at, g in enumerate(system.ring.gens) if at not in system.always_empty)
        is_positive = all(other.sign_of(size) == 1 for size in sizes)
        require(
            is_positive or local.stability_at(system.exact, other) == "stable",
            "the witness may attract no positive solution",
        )
