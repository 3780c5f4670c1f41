"""The states at which a rate is 0/0, because a population in its denominator is empty.

Standard incidence, beta*S*I/(S + I), is 0/0 at S = I = 0, and a run takes it to be 0 there. Exact
algebra would cancel such a fraction where it can, so that X/X became 1. A theorem must be true of
runs, so the equations at those states are kept apart and are checked separately.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sympy.polys.fields import FracField

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio, emptied
from compartml.proof.checker.subspace import rate_of
from compartml.symbolic.polynomials import unknowns_in


class EmptyPopulation(NamedTuple):
    """The states at which the compartments in `members` are all empty."""

    members: frozenset[int]
    # The equations as a run has them there; None for one that divides by zero.
    changes: list[Ratio | None]


def members_text(empty: EmptyPopulation, names: Sequence[str]) -> str:
    return " + ".join(names[at] for at in sorted(empty.members))


def rate_when_empty(empty: EmptyPopulation, form: Poly, field: FracField) -> Ratio | None:
    """The derivative of a form as a run has it there, or None if that divides by zero."""
    if any(empty.changes[at] is None for at in unknowns_in(form)):
        return None
    return rate_of(form, [change or field.zero for change in empty.changes])


def agrees_on(empty: EmptyPopulation, ratio: Ratio, in_a_run: Ratio | None) -> bool:
    """Whether a rational function has a value there, and the one that a run computes."""
    above = emptied(ratio.numer, empty.members)
    below = emptied(ratio.denom, empty.members)
    if in_a_run is None or not below:
        return False
    return above * in_a_run.denom == below * in_a_run.numer


def where_zero(poly: Poly) -> list[frozenset[int]]:
    """The smallest sets of compartments that, if empty, make every term vanish.

    For S*V + I they are {S, I} and {V, I}.
    """
    sets: list[frozenset[int]] = [frozenset()]
    for monomial in poly:
        factors = {at for at, power in enumerate(monomial) if power}
        kept, grown = [], []
        for members in sets:
            if members & factors:
                kept.append(members)
            else:
                grown += [members | {at} for at in sorted(factors)]
        sets = list(dict.fromkeys(kept + grown))
        charge(len(sets) ** 2)
    return [members for members in sets if not any(other < members for other in sets)]
