"""What the two criteria that rule out cycles, `planar` and `compound`, both need.

The limit set must lie strictly inside the region, and only one equilibrium may lie there. To count
the equilibria, a Groebner basis reduces their equations to one polynomial in one unknown, whose
real roots are then isolated. This fails if there are infinitely many, or if that unknown takes the
same value at two of them.
"""

from __future__ import annotations

import math

import sympy

from compartml.numerics.budget import charge
from compartml.proof.checker import intervals
from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import cost, require
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import Interval

# The one unknown is the sum of the compartments with these weights. They are unequal so that it
# differs between equilibria that mirror each other.
_WEIGHTS = (1, 3, 7)
# Roots are isolated to this width, which tells on which side of each face an equilibrium lies.
_ROOT_WIDTH = sympy.Rational(1, 10**60)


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
    """Ends a proof that has ruled out cycles: the limit set is the one equilibrium inside."""
    require(_equilibria_inside(facts) == 1, "the equilibrium is not shown to be unique")
    facts.is_settled_inside = True
    facts.rests_on_rounding |= bool(facts.system.constants)


def _equilibria_inside(facts: Facts) -> int | None:
    """An upper bound on their number, or None if they cannot be counted."""
    mix = sympy.Symbol("mix")
    solved = _in_one_unknown(facts, mix)
    if solved is None:
        return None
    coordinates, polynomial = solved
    ring, _ = sympy.ring([mix], sympy.QQ)
    count = 0
    for (low, high), _ in sympy.Poly(polynomial, mix).intervals(eps=_ROOT_WIDTH):
        root = Interval.of(sympy.QQ.convert((low + high) / 2), sympy.QQ.convert((high - low) / 2))
        box = {
            at: intervals.poly_on(ring(coordinate), {0: root})
            for at, coordinate in zip(facts.free, coordinates, strict=True)
        }
        may_be_inside = all(intervals.poly_on(bound, box).sign >= 0 for bound in facts.bounds)
        if may_be_inside:
            count += 1
    return count


def _in_one_unknown(facts: Facts, mix: sympy.Expr) -> tuple[list[sympy.Expr], sympy.Expr] | None:
    """The equilibria off the faces: their free sizes as polynomials in `mix`, and its equation."""
    unknowns = [facts.system.ring.symbols[at] for at in facts.free]
    numerators = [facts.changes[at].numer for at in facts.free]
    # The work cannot be stopped once begun, so its cost is estimated first, from Bezout's bound.
    bezout = math.prod(max(map(sum, poly), default=1) for poly in numerators)
    charge(bezout**3 * len(facts.bounds) * sum(map(cost, numerators)) / 4)

    # The product of the bounds and the denominators has a reciprocal only if none of them is zero.
    reciprocal = sympy.Symbol("reciprocal")
    nonzero = dict.fromkeys(poly.monic() for poly in [*facts.bounds, *divisors(facts)])
    off_the_faces = reciprocal * math.prod(poly.as_expr() for poly in nonzero) - 1
    weighted = sum(unknown * weight for unknown, weight in zip(unknowns, _WEIGHTS, strict=False))
    equations = [*(poly.as_expr() for poly in numerators), off_the_faces, mix - weighted]
    basis = sympy.groebner(equations, reciprocal, *unknowns, mix, order="grevlex", domain=sympy.QQ)
    if not basis.is_zero_dimensional:
        return None

    # In this order the basis should read: reciprocal - f(mix), each size - g(mix), and p(mix).
    *solved, polynomial = basis.fglm("lex").exprs
    if len(solved) != len(unknowns) + 1:
        return None
    coordinates = [unknown - line for unknown, line in zip(unknowns, solved[1:], strict=True)]
    if any(part.free_symbols - {mix} for part in [*coordinates, polynomial]):
        return None
    return coordinates, polynomial
