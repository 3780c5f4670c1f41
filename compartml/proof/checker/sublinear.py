"""Totals that help each other and saturate tend to their positive equilibrium.

Larvae A and adults M with A' = 5*M*(1 - A/K) - A and M' = A - M are the usual example. Write
z' = h(z) for the totals, and z* for the equilibrium. While the largest of the ratios z_i/z*_i is
above 1 it cannot rise, and while the smallest is below 1 it cannot fall. By LaSalle's principle
both tend to 1, provided that the smallest is positive.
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
    never_vanishes,
    number,
    require,
    total_of,
)
from compartml.proof.checker.certificate import SublinearStep
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.subspace import partial_derivative
from compartml.symbolic.polynomials import unknowns_in


def subsystem(facts: Facts, forms: list[Poly]) -> tuple[list[int], list[Ratio], list[Poly]]:
    """The equations and upper bounds of totals that evolve on their own.

    Each total takes over the name of its first compartment.
    """
    members = [unknowns_in(form) for form in forms]
    gens, every = facts.system.ring.gens, [at for own in members for at in own]
    require(len(set(every)) == len(every) and all(members), "the totals overlap")
    require(
        all(not constant_of(f) and set(f.values()) == {1} for f in forms), "a form is not a total"
    )
    heads = [own[0] for own in members]
    renaming = [
        (gens[head], 2 * gens[head] - form) for head, form in zip(heads, forms, strict=True)
    ]
    changes = []
    for rate in map(facts.derivative, forms):
        charge_for(rate, rate)
        changes.append(rate.field.new(rate.numer.compose(renaming), rate.denom.compose(renaming)))
    require(
        all({*unknowns_in(c.numer), *unknowns_in(c.denom)} <= set(heads) for c in changes),
        "the totals depend on other compartments",
    )
    bounds = [bound.compose(renaming) for bound in facts.bounds]
    upper = [
        b
        for b in bounds
        if set(unknowns_in(b)) <= set(heads) and all(b.diff(at).LC <= 0 for at in heads)
    ]
    return heads, changes, [*(gens[head] for head in heads), *upper]


def conditions(
    heads: list[int], changes: list[Ratio]
) -> tuple[dict[tuple[int, int], Ratio], list[Ratio]]:
    """The slopes off the diagonal that are not zero, and h(z) - h'(z) z."""
    field = changes[0].field
    derivatives = [[partial_derivative(change, head) for head in heads] for change in changes]
    links = {
        (i, j): s for i, row in enumerate(derivatives) for j, s in enumerate(row) if i != j and s
    }
    return links, [
        total_of((-s * field.gens[head] for s, head in zip(row, heads, strict=True)), change)
        for change, row in zip(changes, derivatives, strict=True)
    ]


def sublinear(facts: Facts, step: SublinearStep) -> None:
    """The totals z tend to the levels z*, if:

    1. They are sums of separate compartments, and z' = h(z) reads nothing else.
    2. That holds for the solution itself. In a limit system they could have died out on the way.
    3. z* is a positive equilibrium, strictly within the upper bounds on z.
    4. h is smooth from zero up to those bounds.
    5. There h is cooperative: no total slows another.
    6. There h is sublinear, h(z) >= h'(z) z, and not everywhere with equality.
    7. Each total, even with all the others empty, leads to the filling of all of them.
    8. They are not all empty at the start. This is a premise of the theorem.

    An inequality that is not an identity is strict inside the bounds, as each of its terms is.
    """
    require(facts.holds_for_solution, "the totals are on their own only in the limit")
    forms, levels = list(map(facts.form, step["forms"])), list(map(number, step["levels"]))
    heads, changes, bounds = subsystem(facts, forms)
    known = dict(zip(heads, levels, strict=True))
    point = [known.get(at, QQ.zero) for at in range(len(facts.values))]
    require(all(bound(*point) > 0 for bound in bounds), "the levels are not inside the region")
    require(not any(change.numer(*point) for change in changes), "the levels are no equilibrium")
    require(
        all(never_vanishes(change.denom) for change in changes),
        "the equations of the totals may divide by zero",
    )
    links, saturation = conditions(heads, changes)
    whats = ["cooperation"] * len(links) + ["saturation"] * len(saturation)
    for condition, proof, what in zip(
        [*links.values(), *saturation], step["proofs"], whats, strict=True
    ):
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
    facts.given.append([facts.system.names[at] for form in forms for at in unknowns_in(form)])
    facts.use_equations_of(forms)
    facts.holds_for_solution = False
    for form, level in zip(forms, levels, strict=True):
        facts.equate(facts.reduced(form - level))
