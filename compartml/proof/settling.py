"""Searches for totals and compartments that settle on their own, whatever the infection does.

If births are constant and the disease kills no one, N' = b - mu*N, so N tends to b/mu. A proof may
then take N to have that value, which leaves one dimension fewer. Linear equations are settled in
this way, and so are cooperative ones that saturate, such as those of larvae and adult mosquitoes.
A total whose equation reads the infected is not.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from sympy import QQ

from compartml.proof.argument import Argument
from compartml.proof.checker import sublinear
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    Rejected,
    constant_of,
    evaluated,
    is_affine,
    polynomial_of,
    weighted_sum,
)
from compartml.proof.checker.certificate import LinearStep, SublinearStep
from compartml.proof.checker.facts import Facts
from compartml.proof.handelman import all_nonnegative
from compartml.proof.rational_matrices import as_text, solution_of
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in

# Enough for eggs, larvae and pupae, with one to spare.
_MOST_YOUNG_STAGES = 4
# How many sets of compartments to try as the young stages, for each size of set. Specs tend to
# list the young first, so the right set is among the first.
_MOST_CHOICES = 12


def _is_linear(change: Ratio) -> bool:
    return change.denom.is_ground and is_affine(change.numer)


def settle_sublinear(argument: Argument, state: list[Number]) -> None:
    """Adds a step for the first population that saturates, if any, at its sizes in `state`."""
    for totals in _splits(argument):
        members = [at for total in totals for at in unknowns_in(total)]
        facts = argument.facts
        may_apply = facts.holds_for_solution or sublinear.is_known_occupied(facts, members)
        may_apply = may_apply and _is_blind_to_shares(facts, totals[-1])
        if may_apply and argument.add(_sublinear_step(facts, totals, state)):
            return


def _is_blind_to_shares(facts: Facts, total: Poly) -> bool:
    """A quick test that a total's equation does not read how its members are shared out."""
    rate = facts.derivative(total)
    members = unknowns_in(total)
    return all(len({poly.diff(at) for at in members}) == 1 for poly in (rate.numer, rate.denom))


def _splits(argument: Argument) -> Iterator[list[Poly]]:
    """Ways to view a population as totals: whole, or with young stages apart from the adults."""
    system = argument.facts.system
    for whole in argument.populations:
        members = [at for at in unknowns_in(whole) if argument.facts.values[at]]
        if not set(members) <= set(argument.facts.free):
            continue
        population = system.total(members)
        for count in range(min(len(members) - 1, _MOST_YOUNG_STAGES) + 1):
            for young in itertools.islice(itertools.combinations(members, count), _MOST_CHOICES):
                adults = population - system.total(young)
                yield [*(system.ring.gens[at] for at in young), adults]


def _sublinear_step(facts: Facts, totals: list[Poly], state: list[Number]) -> SublinearStep | None:
    try:
        heads, changes, bounds = sublinear.subsystem(facts, totals)
    except Rejected:
        return None
    if all(map(_is_linear, changes)):  # A linear step will do, and needs no premise.
        return None
    links, saturation = sublinear.conditions(heads, changes)
    proofs = all_nonnegative([*links.values(), *saturation], bounds)
    if proofs is None:
        return None
    levels = [evaluated(total, state) for total in totals]
    if len(totals) == 1:  # Without its predator, a host rests at another level than in `state`.
        roots = [-constant_of(f) for f in factors_of(changes[0].numer) if is_affine(f)]
        if levels[0] not in roots and max(roots, default=0) > 0:
            levels = [max(roots)]
    return {
        "rule": "sublinear",
        "forms": list(map(facts.system.written, totals)),
        "levels": list(map(str, levels)),
        "proofs": proofs,
    }


def settle_linear(argument: Argument) -> None:
    """Adds linear steps for as long as there are any. Each may make further equations linear."""
    while argument.facts.free:
        steps = (_linear_step(argument.facts, forms) for forms in _linear_candidates(argument))
        if not any(argument.add(step) for step in steps):
            return


def _linear_candidates(argument: Argument) -> Iterator[list[Poly]]:
    """Sets of compartments, and then of totals, that might obey linear equations of their own."""
    facts = argument.facts
    # The largest set of compartments whose equations are linear and read only each other.
    closed = {at for at in facts.free if _is_linear(facts.changes[at])}
    while True:
        reads_others = {i for i in closed if not set(unknowns_in(facts.changes[i].numer)) <= closed}
        if not reads_others:
            break
        closed -= reads_others
    compartments = [facts.system.ring.gens[at] for at in sorted(closed)]
    yield compartments
    for compartment in compartments:
        yield [compartment]
    totals = [total for total in map(facts.reduced, argument.populations) if not total.is_ground]
    for total in totals:
        yield [total]
    yield totals


def _linear_step(facts: Facts, forms: list[Poly]) -> LinearStep | None:
    """If the forms x obey x' = A x + b, the step is for z = x + A^-1 b, which obeys z' = A z."""
    derivatives = list(map(facts.derivative, forms))
    if not forms or not all(map(_is_linear, derivatives)):
        return None
    matrix, rests = [], []
    for change in map(polynomial_of, derivatives):
        # How much of each form it has is read from the form's first compartment.
        row = [change.get(form.LM, QQ.zero) / form.LC for form in forms]
        matrix.append(row)
        rests.append(change - weighted_sum(row, forms))
    offsets = solution_of(matrix, list(map(constant_of, rests)))
    if offsets is None or not all(rest.is_ground for rest in rests):
        return None
    shifted = [form + offset for form, offset in zip(forms, offsets, strict=True)]
    written = list(map(facts.system.written, shifted))
    return {"rule": "linear", "forms": written, "matrix": as_text(matrix)}
