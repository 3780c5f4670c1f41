"""Searches for what rules out cycles: a Dulac function, or the P of Li and Muldowney."""

from __future__ import annotations

import itertools

from compartml.proof.checker.basics import Number, direction
from compartml.proof.checker.certificate import CompoundStep, PlanarStep
from compartml.proof.checker.compound import OFF_DIAGONAL, measure_bounds
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.local import second_compound
from compartml.proof.checker.planar import divergence
from compartml.proof.handelman import all_nonnegative, nonnegative
from compartml.proof.points import rounded
from compartml.proof.regions import Stuck


def require_few_dimensions(facts: Facts) -> None:
    if len(facts.free) > 3:
        raise Stuck(f"the Li-Muldowney criterion needs 3 dimensions, not {len(facts.free)}")


def geometric_step(facts: Facts, state: list[Number]) -> PlanarStep | CompoundStep:
    """`state` is the equilibrium, or close to it."""
    require_few_dimensions(facts)
    return _compound_step(facts, state) if len(facts.free) == 3 else _planar_step(facts)


def _infected_first(facts: Facts) -> list[int]:
    """The bounds in the order to try: papers build their functions from the infected."""
    infected = [direction(facts.values[at]) for at in facts.system.infected]
    return sorted(range(len(facts.bounds)), key=lambda at: facts.bounds[at] not in infected)


def _planar_step(facts: Facts) -> PlanarStep:
    if len(facts.free) < 2:
        return {"rule": "planar"}
    bounds = [facts.bounds[at] for at in _infected_first(facts)]
    for factors in (c for count in range(4) for c in itertools.combinations(bounds, count)):
        if proof := nonnegative(-divergence(facts, factors), facts.bounds):
            forms = list(map(facts.system.written, factors))
            return {"rule": "planar", "factors": forms, "proof": proof}
    raise Stuck("no Dulac function was found")


def _compound_step(facts: Facts, state: list[Number]) -> CompoundStep:
    matrix, signs, sign_proofs = second_compound(facts.jacobian), [], []
    for i, j in OFF_DIAGONAL:
        options = ((sign, nonnegative(matrix[i][j] * sign, facts.bounds)) for sign in (1, -1))
        sign, proof = next((option for option in options if option[1]), (0, None))
        if proof is None:
            raise Stuck(
                "an entry of the second compound matrix changes sign, so its measure was not "
                "bounded"
            )
        signs.append(sign)
        sign_proofs.append(proof)
    order = _infected_first(facts)
    for (above, below), alone in itertools.product(itertools.permutations(order, 2), range(3)):
        bounds = measure_bounds(facts, alone, above, below, signs)
        highest = max(bound.numer(*state) / bound.denom(*state) for bound in bounds)
        for margin in (rounded(-highest / k, 1) for k in (10, 10**9) if highest < 0):
            proofs = all_nonnegative((-bound - margin for bound in bounds), facts.bounds)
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
    raise Stuck("no P = diag(1, x/y, x/y) gives a Lozinskii measure with a negative mean")
