"""Searches for what rules out cycles: a Dulac function, or the matrix P of Li and Muldowney.

Both are built from the bounds of the region, as papers build theirs: B = 1/(S*I) in two dimensions,
and P = diag(1, E/I, E/I) in three. The choices are tried in turn, those with the infected first,
until the inequalities of one can be shown. `checker/planar.py` and `checker/compound.py` state the
criteria. Neither applies if more than three dimensions are left.
"""

from __future__ import annotations

import itertools

from compartml.proof.checker.basics import Number, direction
from compartml.proof.checker.certificate import CompoundStep, Inequality, PlanarStep
from compartml.proof.checker.compound import OFF_DIAGONAL, measure_bounds
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.local import second_compound
from compartml.proof.checker.planar import divergence
from compartml.proof.handelman import all_nonnegative, nonnegative
from compartml.proof.points import rounded
from compartml.proof.reasons import Stuck, TooManyDimensions, Unproved

# Enough for B = 1/(S*I*R), the longest that is in common use.
_MOST_DULAC_FACTORS = 3
# The Lozinskii measure must stay below zero by a margin. The margins to try are its distance from
# zero at the equilibrium, divided by each of these.
_MARGIN_DIVISORS = (
    10,  # Reads well in a proof.
    10**9,  # Asks for next to nothing.
)


def require_few_dimensions(facts: Facts) -> None:
    if len(facts.free) > 3:
        raise Stuck(TooManyDimensions(len(facts.free)))


def geometric_step(facts: Facts, state: list[Number]) -> PlanarStep | CompoundStep:
    """`state` is the equilibrium, or close to it."""
    require_few_dimensions(facts)
    return _compound_step(facts, state) if len(facts.free) == 3 else _planar_step(facts)


def _infected_first(facts: Facts) -> list[int]:
    """The numbers of the bounds, in the order in which to try them."""
    infected = [direction(facts.values[at]) for at in facts.system.infected]
    return sorted(range(len(facts.bounds)), key=lambda at: facts.bounds[at] not in infected)


def _planar_step(facts: Facts) -> PlanarStep:
    if len(facts.free) < 2:
        return {"rule": "planar"}
    bounds = [facts.bounds[at] for at in _infected_first(facts)]
    for count in range(_MOST_DULAC_FACTORS + 1):
        for factors in itertools.combinations(bounds, count):
            if proof := nonnegative(-divergence(facts, factors), facts.bounds):
                forms = list(map(facts.system.written, factors))
                return {"rule": "planar", "factors": forms, "proof": proof}
    raise Stuck(Unproved.DULAC_FUNCTION)


def _compound_signs(facts: Facts) -> tuple[list[int], list[Inequality]]:
    """The sign of each entry off the diagonal of the second compound matrix, and its proof."""
    matrix = second_compound(facts.jacobian)
    signs, proofs = [], []
    for i, j in OFF_DIAGONAL:
        for sign in (1, -1):
            if proof := nonnegative(matrix[i][j] * sign, facts.bounds):
                signs.append(sign)
                proofs.append(proof)
                break
        else:
            raise Stuck(Unproved.COMPOUND_SIGNS)
    return signs, proofs


def _compound_step(facts: Facts, state: list[Number]) -> CompoundStep:
    signs, sign_proofs = _compound_signs(facts)
    ratios = itertools.permutations(_infected_first(facts), 2)
    # P is diagonal: 1 at the position `alone`, and elsewhere the bound `above` over `below`.
    for (above, below), alone in itertools.product(ratios, range(3)):
        measures = measure_bounds(facts, alone, above, below, signs)
        # What is not negative even at the equilibrium needs no linear programme to rule it out.
        highest = max(measure.numer(*state) / measure.denom(*state) for measure in measures)
        if highest >= 0:
            continue
        for divisor in _MARGIN_DIVISORS:
            margin = rounded(-highest / divisor, 1)
            proofs = all_nonnegative((-measure - margin for measure in measures), facts.bounds)
            if proofs is not None:
                return {
                    "rule": "compound",
                    "alone": alone,
                    "above": above,
                    "below": below,
                    "signs": signs,
                    "margin": str(margin),
                    "ratio": [facts.system.written(facts.bounds[at]) for at in (above, below)],
                    "proofs": sign_proofs + proofs,
                }
    raise Stuck(Unproved.LOZINSKII_MEASURE)
