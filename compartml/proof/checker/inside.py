"""What the criteria that rule out cycles share: a limit set inside, with one equilibrium."""

from __future__ import annotations

import math

import sympy

from compartml.numerics.budget import charge
from compartml.proof.checker import intervals
from compartml.proof.checker.basics import cost, require
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import Interval


def require_inside(facts: Facts) -> None:
    """The limit set lies strictly inside a polytope of an invariant subspace.

    1. Infection persists, and no earlier step left the proof to end at a least value of V.
    2. The subspace is invariant: no equation is left that confines orbits further.
    3. Every bound is positive on the limit set.
    """
    require(facts.has_infection and not facts.minima, "the criterion needs a persistent system")
    require(not facts.zeros, "the system is confined to a surface")
    require(
        all(bound in facts.positive for bound in facts.bounds),
        "the limit set may touch the boundary",
    )


def settle_inside(facts: Facts) -> None:
    """Once cycles are ruled out."""
    require(_equilibria_inside(facts) == 1, "the equilibrium is not shown to be unique")
    facts.is_settled_inside = True
    facts.rests_on_rounding |= bool(facts.system.constants)


def _equilibria_inside(facts: Facts) -> int | None:
    """An upper bound on their number, from a Groebner basis and real root isolation."""
    ring, (helper, mix) = facts.system.ring, sympy.symbols("helper mix")
    unknowns = [ring.symbols[at] for at in facts.free]
    numerators = [facts.changes[at].numer for at in facts.free]
    # The basis cannot be stopped once begun, so it is paid for by Bezout's bound on its size.
    bezout = math.prod(max(map(sum, poly), default=1) for poly in numerators)
    charge(bezout**3 * len(facts.bounds) * sum(map(cost, numerators)) / 4)
    equations = [poly.as_expr() for poly in numerators]
    # The first removes the boundary; the second tells the solutions apart.
    equations.append(helper * math.prod(bound.as_expr() for bound in facts.bounds) - 1)
    equations.append(
        mix - sum(unknown * weight for unknown, weight in zip(unknowns, (1, 3, 7), strict=False))
    )
    basis = sympy.groebner(equations, helper, *unknowns, mix, order="grevlex", domain=sympy.QQ)
    if not basis.is_zero_dimensional:
        return None
    *solved, last = basis.fglm("lex").exprs
    coordinates = [unknown - line for unknown, line in zip(unknowns, solved[1:], strict=False)]
    if len(solved) != len(unknowns) + 1 or any(
        part.free_symbols - {mix} for part in [*coordinates, last]
    ):
        return None
    line, _ = sympy.ring([mix], sympy.QQ)
    count = 0
    for (low, high), _ in sympy.Poly(last, mix).intervals(eps=sympy.Rational(1, 10**60)):
        root = {
            0: Interval.of(sympy.QQ.convert((low + high) / 2), sympy.QQ.convert((high - low) / 2))
        }
        box = {
            at: intervals.poly_on(line(part), root)
            for at, part in zip(facts.free, coordinates, strict=True)
        }
        count += all(intervals.poly_on(bound, box).sign >= 0 for bound in facts.bounds)
    return count
