"""Dulac's criterion and the theorem of Poincare and Bendixson, in one or two dimensions.

In a plane, a bounded solution tends to equilibria or to a closed orbit. There is no closed orbit
if the right-hand side f, times some positive function B, has a negative divergence. For an SIRS
model with a constant population, B = 1/I will do. Here 1/B must be a product of bounds.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import Poly, Ratio, direction, require
from compartml.proof.checker.certificate import PlanarStep
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.inside import require_inside, settle_inside
from compartml.proof.checker.ratios import total_of


def divergence(facts: Facts, factors: Sequence[Poly]) -> Ratio:
    """div(B f)/B, where 1/B is the product of the factors."""
    terms = [row[at] for at, row in enumerate(facts.jacobian)]
    terms += [-facts.derivative(factor) / factor for factor in factors]
    return total_of(terms, facts.system.field.zero)


def planar(facts: Facts, step: PlanarStep) -> None:
    """With no closed orbit, every orbit of the limit set comes from the one equilibrium inside.

    That equilibrium is stable, so no other orbit comes from it. On a line no orbit is closed.

    1. One or two dimensions are left.
    2. The limit set is inside a polytope, which has no holes (`require_inside`).
    3. In two dimensions, the Dulac function B is smooth and positive inside.
    4. div(B f) is nowhere positive, and not everywhere zero.
    5. There is just one equilibrium inside (`settle_inside`).
    6. It is the theorem's own, and locally stable. That is checked when the proof ends.
    """
    require(len(facts.free) in (1, 2), "the criterion needs one or two dimensions")
    require_inside(facts)
    if len(facts.free) == 2:
        factors = list(map(facts.form, step["factors"]))
        require(
            all(direction(factor) in facts.bounds for factor in factors),
            "the Dulac function is not positive inside",
        )
        # A rational function that is not zero everywhere is zero on no open set.
        contraction = -divergence(facts, factors)
        require(contraction, "the divergence is zero")
        require_nonnegative(contraction, facts.bounds, step["proof"], "the divergence")
    settle_inside(facts)
