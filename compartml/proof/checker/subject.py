"""The model that a theorem is about, and what the words of its statement refer to.

A certificate that shows some state to be stable says nothing of "the disease-free equilibrium"
unless it is that state. So the meaning of such words is taken from the analysis of the model, and
never from the certificate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from compartml.proof.checker import statements
from compartml.proof.checker.basics import Number, Poly, number, require
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.system import ExactSystem

# How closely a certificate's state must match the one that the analysis lists under that name.
_SAME_STATE = 1e-6
# A generous limit on the number of endemic states outside the meaningful region.
_MOST_OUTSIDE = 8
# A box around a state on a face straddles it. It counts as on the face if it is this close.
_ON_A_FACE = number("1e-30")


@dataclass(frozen=True)
class Subject:
    system: ExactSystem
    # The total of each population, such as the hosts and the vectors.
    populations: list[Poly]
    # "The disease-free equilibrium" or, if there is none, the state that stands in for it.
    disease_free: list[Number]
    # The endemic equilibria, in the order in which the analysis lists them.
    endemic: list[list[float]]
    # Whether a run rests at `disease_free`, if only because it takes 0/0 as 0.
    rests_without_disease: bool
    # The bounds of the states that mean something, where a counterexample must lie.
    meaningful: list[Poly]
    # The only bounds that a proof may assume, and so that "the invariant region" may have.
    own_bounds: list[Poly]


def is_within(point: EnclosedState, bounds: Sequence[Poly]) -> bool:
    values = map(point.enclose, bounds)
    return all(value.low >= 0 or value.magnitude < _ON_A_FACE for value in values)


def names_of(subject: Subject, about: str, point: EnclosedState) -> list[str]:
    """What a statement may call this equilibrium. The first is its name in the analysis."""
    listed = subject.endemic if about == "endemic" else [list(map(float, subject.disease_free))]
    distances = [_distance(state, point) for state in listed]
    is_listed = bool(distances) and min(distances) < _SAME_STATE
    position = distances.index(min(distances)) if is_listed else 0
    is_outside = not is_within(point, subject.meaningful)
    has_infected, count = bool(subject.system.infected), len(subject.endemic)

    names = []
    if is_listed or (is_outside and not count):
        names.append(statements.subject_text(about, has_infected, position, count))
    # The first release also listed states outside the meaningful region, so a theorem stored by it
    # may give the state a higher number.
    if about == "endemic" and subject.meaningful and (is_listed or is_outside):
        for at in range(position, count + _MOST_OUTSIDE):
            names.append(statements.subject_text(about, has_infected, at, endemic_count=2))
    require(names, "the state is not the one that the statement names")
    return names


def _distance(listed: list[float], point: EnclosedState) -> float:
    """The largest relative difference in any compartment that is not negligible."""
    sizes = [float(point.enclose(size)) for size in point.system.ring.gens]
    negligible = _SAME_STATE * max(sizes)
    differences = []
    for one, other in zip(listed, sizes, strict=True):
        scale = one + other + negligible
        differences.append(abs(one - other) / (scale or 1))
    return max(differences)
