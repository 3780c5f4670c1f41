"""Totals that help each other and saturate tend to their positive equilibrium.

Larvae A and adults M with A' = 5*M*(1 - A/K) - A and M' = A - M are the usual example. Write
z' = h(z) for the totals, and z* for the equilibrium. While the largest of the ratios z_i/z*_i is
above 1 it cannot rise, and while the smallest is below 1 it cannot fall. By LaSalle's principle
both tend to 1, provided that the smallest is positive.

It does not apply to competitors, or to a population with an Allee effect.
"""

from __future__ import annotations

from sympy import QQ

from compartml.graph import reachable, successors
from compartml.proof.checker.basics import (
    Poly,
    Ratio,
    charge_for,
    constant_of,
    emptied,
    evaluated,
    never_vanishes,
    number,
    require,
)
from compartml.proof.checker.certificate import SublinearStep
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.ratios import partial_derivative, total_of
from compartml.symbolic.polynomials import unknowns_in


def subsystem(facts: Facts, forms: list[Poly]) -> tuple[list[int], list[Ratio], list[Poly]]:
    """The variables, equations and bounds of totals that evolve on their own.

    Each total takes over the variable of its first compartment, its head. So for the total S + I,
    S is replaced by S - I everywhere, after which no I may be left in its equation.
    """
    members = [unknowns_in(form) for form in forms]
    everyone = [at for own in members for at in own]
    require(len(set(everyone)) == len(everyone) and all(members), "the totals overlap")
    for form in forms:
        require(not constant_of(form) and set(form.values()) == {1}, "a form is not a total")
    gens = facts.system.ring.gens
    heads = [own[0] for own in members]
    renaming = []
    for head, form in zip(heads, forms, strict=True):
        others = form - gens[head]
        renaming.append((gens[head], gens[head] - others))

    def reads_only_totals(poly: Poly) -> bool:
        return set(unknowns_in(poly)) <= set(heads)

    changes = []
    for rate in map(facts.derivative, forms):
        charge_for(rate, rate)
        changes.append(rate.field.new(rate.numer.compose(renaming), rate.denom.compose(renaming)))
    require(
        all(reads_only_totals(c.numer) and reads_only_totals(c.denom) for c in changes),
        "the totals depend on other compartments",
    )
    bounds = [gens[head] for head in heads]
    for known in facts.bounds:
        bound = known.compose(renaming)
        is_upper = all(bound.diff(head).LC <= 0 for head in heads)
        if is_upper and reads_only_totals(bound):
            bounds.append(bound)
    return heads, changes, bounds


def conditions(
    heads: list[int], changes: list[Ratio]
) -> tuple[dict[tuple[int, int], Ratio], list[Ratio]]:
    """The functions that must not be negative, for cooperation and for saturation.

    The first are the entries of the Jacobian h'(z) off its diagonal that are not zero, by row and
    column. The second are the entries of h(z) - h'(z) z.
    """
    totals = [changes[0].field.gens[head] for head in heads]
    links, saturation = {}, []
    for i, change in enumerate(changes):
        row = [partial_derivative(change, head) for head in heads]
        for j, entry in enumerate(row):
            if i != j and entry:
                links[i, j] = entry
        linear_part = (-entry * total for entry, total in zip(row, totals, strict=True))
        saturation.append(total_of(linear_part, change))
    return links, saturation


def is_known_occupied(facts: Facts, members: list[int]) -> bool:
    """Whether an earlier step has shown that these compartments are never all empty."""
    total = facts.system.total(members)
    return any(
        known and min(known.values()) > 0 and known.keys() <= total.keys()
        for known in facts.positive
    )


def sublinear(facts: Facts, step: SublinearStep) -> None:
    """The totals z tend to the levels z*, if:

    1. They are sums of separate compartments, and z' = h(z) reads nothing else.
    2. That holds for the solution itself, or else their sum is known to be positive on the limit
       set. Otherwise they could have died out on the way to a limit system.
    3. z* is a positive equilibrium, strictly within the upper bounds on z.
    4. h is smooth from zero up to those bounds.
    5. There h is cooperative: no total slows another.
    6. There h is sublinear, h(z) >= h'(z) z, and not everywhere with equality.
    7. Each total, even with all the others empty, leads to the filling of all of them.
    8. They are not all empty at the start. This is a premise of the theorem, unless their sum is
       known to be positive.

    An inequality that is not an identity is strict inside the bounds, as each of its terms is.
    """
    forms, levels = list(map(facts.form, step["forms"])), list(map(number, step["levels"]))
    heads, changes, bounds = subsystem(facts, forms)
    members = [at for form in forms for at in unknowns_in(form)]
    is_occupied = is_known_occupied(facts, members)
    require(
        facts.holds_for_solution or is_occupied, "the totals are on their own only in the limit"
    )
    known = dict(zip(heads, levels, strict=True))
    point = [known.get(at, QQ.zero) for at in range(len(facts.values))]
    require(
        all(evaluated(bound, point) > 0 for bound in bounds), "the levels are not inside the region"
    )
    require(
        not any(evaluated(change.numer, point) for change in changes),
        "the levels are no equilibrium",
    )
    require(
        all(never_vanishes(change.denom) for change in changes),
        "the equations of the totals may divide by zero",
    )
    links, saturation = conditions(heads, changes)
    needed = [("cooperation", link) for link in links.values()]
    needed += [("saturation", surplus) for surplus in saturation]
    for (what, condition), proof in zip(needed, step["proofs"], strict=True):
        require_nonnegative(condition, bounds, proof, what)
    require(any(saturation), "nothing saturates")
    # By 5 and 6, h_i rises from h_i(0) >= 0 along the axis of z_j. So it is zero or positive there.
    feeds = successors(
        (j, i) for i, j in links if emptied(changes[i].numer, set(heads) - {heads[j]})
    )
    require(
        all(len(reachable([j], feeds)) == len(heads) for j in range(len(heads))),
        "one of the totals may stay empty while another is not",
    )
    if not is_occupied:
        facts.given.append([facts.system.names[at] for at in members])
    facts.use_equations_of(forms)
    facts.holds_for_solution = False
    for form, level in zip(forms, levels, strict=True):
        facts.equate(facts.reduced(form - level))
