"""Searches for states that refute a theorem.

With the flow `S -> R at 5`, S still falls when it is empty, so any state with S = 0 refutes
positivity. Such states are looked for among a few samples on each face. Finding none proves
nothing, and one that is found still has to pass the checker.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from compartml.numerics.budget import charge
from compartml.proof.checker import equilibria
from compartml.proof.checker.basics import Number, Poly, Rejected, evaluated, number
from compartml.proof.checker.certificate import Certificate, State
from compartml.proof.checker.facts import Facts
from compartml.proof.points import exact_state, rounded
from compartml.proof.regions import RegionSearch

# The sizes to try, as multiples of an even share of the population.
_SHARES = ("1/100", "1", "100", "1/1000000")
# A further size to try, as a share of the whole population.
_ALMOST_ALL = "99/100"


def escapes(regions: RegionSearch, bounds: list[Poly]) -> Iterator[Certificate]:
    """States within the bounds at which an empty compartment, or any counter, falls."""
    facts, system = regions.facts, regions.facts.system
    for at, name in enumerate([*system.names, *system.counters]):
        face = facts.copy()
        # Two opposite bounds are an equation, which a sample would never meet by chance.
        zeros = [bound for bound in bounds if -bound in bounds]
        if name in system.counters:
            change = system.rounded(system.counters[name])
        else:
            change = facts.changes[at]
            zeros.append(system.ring.gens[at])
        try:
            for zero in zeros:
                face.equate(face.reduced(zero))
        except Rejected:  # The region has no such face.
            continue
        for state in _samples(face, max(regions.disease_free + system.start) or number(1)):
            charge(10 * (len(change.numer) + len(bounds) + len(state)))
            is_within = min(state) >= 0 and all(evaluated(bound, state) >= 0 for bound in bounds)
            if is_within and evaluated(change.numer, state) * evaluated(change.denom, state) < 0:
                yield {"witness": exact_state(facts, state), "falls": name}


def _samples(face: Facts, scale: Number) -> Iterator[list[Number]]:
    """States with all sizes alike, and with one size apart from the rest."""
    sizes = [rounded(scale * number(share) / len(face.values), 1) for share in _SHARES]
    sizes.append(scale * number(_ALMOST_ALL))
    options = [[size] * len(face.values) for size in sizes] + [face.system.start]
    for apart, (own, rest) in itertools.product(face.free, itertools.permutations(sizes, 2)):
        options.append([own if at == apart else rest for at in range(len(face.values))])
    return ([evaluated(value, option) for value in face.values] for option in options)


def neighbours_at_rest(facts: Facts, disease_free: list[Number]) -> Iterator[State]:
    """Disease-free equilibria in which half of one compartment has moved to another.

    A closed epidemic has them, since any number of people may be immune.
    """
    system = facts.system
    healthy = [at for at in range(len(disease_free)) if at not in system.infected]
    for source, target in itertools.permutations(healthy, 2):
        moved = disease_free[source] / 2
        sizes = list(disease_free)
        sizes[source] -= moved
        sizes[target] += moved
        if (
            moved and [evaluated(value, sizes) for value in facts.values] == sizes
        ):  # The totals are kept.
            state = exact_state(facts, sizes)
            if equilibria.point_of(system, state).is_at_rest:
                yield state
