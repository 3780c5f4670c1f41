"""Searches for the steps by which infection, or one strain of it, dies out.

Once there are no more susceptibles than without disease, the infected x grow at most as fast as
their linearisation, x' <= (F - V) x. If R0 < 1 there are positive weights w for which every entry
of w (F - V) is negative, and L = w x is a Lyapunov function (Shuai and van den Driessche 2013).

Infection may spread faster than it does near the disease-free state, as when treatment saturates.
The weights are then sought by a linear programme, for one strain at a time if need be, and under
ever tighter bounds. That fails if R0 is close to 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sympy import QQ

from compartml.graph import reachable
from compartml.proof.argument import Argument
from compartml.proof.ceilings import add_floors, bound_by, tighten
from compartml.proof.checker.basics import Number, emptied, number, weighted_sum
from compartml.proof.checker.certificate import LyapunovStep, MajorantStep
from compartml.proof.checker.decay import weighted_growth
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import jacobian_of
from compartml.proof.points import rounded
from compartml.proof.rational_matrices import as_text, short_weights, solution_of
from compartml.proof.reasons import Stuck, Unproved
from compartml.proof.rises import RiseProgramme, all_rises, rise
from compartml.symbolic.polynomials import unknowns_in

# Bounds that still improve after this many rounds do so too slowly to be of use.
_TIGHTENING_ROUNDS = 5


def extinguish(argument: Argument, disease_free: list[Number]) -> None:
    """Adds the steps that end infection by its linearisation, or raises Stuck."""
    infected = argument.facts.system.infected
    if not _decaying_weights(jacobian_of(argument.facts, infected, disease_free)):
        raise Stuck(Unproved.R0_NOT_BELOW_ONE)
    if _ends_by_linearisation(argument, infected, disease_free):
        return
    for _ in bound_by(argument, disease_free):
        if _ends_by_linearisation(argument, infected, disease_free):
            return
    raise Stuck(Unproved.LINEAR_LYAPUNOV_FUNCTION)


def extinguish_by_stages(argument: Argument, disease_free: list[Number]) -> bool:
    """The slower search, for when `extinguish` has failed. Whether infection has ended."""
    add_floors(argument, disease_free)
    for _ in range(_TIGHTENING_ROUNDS):
        remove_absent(argument, disease_free, disease_free)
        if not any(argument.facts.values[at] for at in argument.facts.system.infected):
            return True
        if not tighten(argument, disease_free):
            break
    return False


def remove_absent(argument: Argument, limit: list[Number], disease_free: list[Number]) -> None:
    """Adds steps by which groups that are empty at `limit` die out, such as a weak strain."""

    def ends(group: list[int]) -> bool:
        if not _decaying_weights(jacobian_of(argument.facts, group, disease_free)):
            return False
        return _ends_by_linearisation(argument, group, disease_free) or argument.add(
            _step_with_any_weights(argument.facts, group)
        )

    while any(map(ends, _closed_groups(argument.facts, limit, disease_free))):
        pass


def _closed_groups(
    facts: Facts, limit: list[Number], disease_free: list[Number]
) -> Iterator[list[int]]:
    """Groups that are empty at `limit` and that nothing else feeds, the smallest first."""
    absent = [at for at, value in enumerate(facts.values) if value and not limit[at]]
    jacobian = dict(zip(absent, jacobian_of(facts, absent, disease_free), strict=True))

    def feeders(at: int) -> list[int]:
        return [other for other, entry in zip(absent, jacobian[at], strict=True) if entry]

    groups = [tuple(sorted(reachable([at], feeders))) for at in absent]
    groups.append(tuple(at for at in absent if at in facts.system.infected))
    for group in sorted(dict.fromkeys(filter(None, groups)), key=len):
        rates = (facts.reduced(emptied(facts.system.changes[at].numer, group)) for at in group)
        if not any(rates):
            yield list(group)


def _decaying_weights(jacobian: list[list[Number]]) -> list[Number] | None:
    """The weights solve w (F - V) = (-1, ..., -1). They are positive just if R0 < 1."""
    transposed = [list(column) for column in zip(*jacobian, strict=True)]
    exact = solution_of(transposed, [-QQ.one] * len(jacobian))
    if exact is None or min(exact) <= 0:
        return None
    return short_weights([weight / max(exact) for weight in exact], jacobian, sign=-1)


def _ends_by_linearisation(argument: Argument, group: list[int], state: list[Number]) -> bool:
    facts = argument.facts
    jacobian = jacobian_of(facts, group, state)
    weights = _decaying_weights(jacobian)
    if weights is None:
        return False
    denominators = {facts.changes[at].denom.monic() for at in group}
    has_several = sum(bool(unknowns_in(poly)) for poly in denominators) > 1
    if has_several and argument.add(_majorant_step(facts, group, jacobian, weights)):
        return True
    growths = weighted_growth(weights, jacobian)
    slowest_decay = min(-growth / weight for growth, weight in zip(growths, weights, strict=True))
    return argument.add(_lyapunov_step(facts, group, weights, slowest_decay))


def _majorant_step(
    facts: Facts, group: list[int], matrix: list[list[Number]], weights: list[Number]
) -> MajorantStep | None:
    sizes = [facts.values[at] for at in group]
    pairs = ((-size, -weighted_sum(row, sizes)) for size, row in zip(sizes, matrix, strict=True))
    proofs = all_rises(facts, pairs)
    if proofs is None:
        return None
    return {
        "rule": "majorant",
        "compartments": [facts.system.names[at] for at in group],
        "matrix": as_text(matrix),
        "weights": list(map(str, weights)),
        "proofs": proofs,
    }


def _lyapunov_step(
    facts: Facts, group: list[int], weights: Sequence[Number], decay: Number
) -> LyapunovStep | None:
    """`decay` is the best rate that can be hoped for."""
    # Rounding to one digit may round up, so it is halved first to stay below the true rate.
    rate = rounded(decay / 2, 1)
    L = weighted_sum(weights, [facts.values[at] for at in group])
    proof = rise(facts, -L, L * rate, facts.bounds)
    if proof is None:
        return None
    step = LyapunovStep(
        rule="lyapunov", weights=list(map(str, weights)), rate=str(rate), proof=proof
    )
    if group != facts.system.infected:
        step["compartments"] = [facts.system.names[at] for at in group]
    return step


def _step_with_any_weights(facts: Facts, group: list[int]) -> LyapunovStep | None:
    """Seeks weights of at least 1 with L' <= -(the sum of the group)."""
    sizes, zero = [facts.values[at] for at in group], facts.system.ring.zero
    total = sum(sizes, zero)
    parts = [(-size, zero) for size in sizes]
    further = RiseProgramme(facts, (-total, -total), parts, facts.bounds).solution()
    if further is None:
        return None
    largest = 1 + max(further)
    exact = [(1 + amount) / largest for amount in further]
    # Short weights read better, but some terms may cancel only with the exact ones.
    options = [*([rounded(weight, digits) for weight in exact] for digits in (2, 4)), exact]
    steps = (_lyapunov_step(facts, group, weights, number(1) / largest) for weights in options)
    return next(filter(None, steps), None)
