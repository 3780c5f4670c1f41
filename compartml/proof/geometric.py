"""Searches for what rules out cycles: a Dulac function, or the matrix P of Li and Muldowney.

Both are built from the bounds of the region, as papers build theirs: B = 1/(S*I) in two dimensions,
and P = diag(1, E/I, E/I) in three. The choices are tried in turn, those with the infected first,
until the inequalities of one can be shown. `checker/planar.py` and `checker/compound.py` state the
criteria. Neither applies if more than three dimensions are left.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Poly, Ratio, direction, number
from compartml.proof.checker.certificate import CompoundStep, Inequality, PlanarStep
from compartml.proof.checker.compound import OFF_DIAGONAL, average_of, measure_bounds
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.local import second_compound
from compartml.proof.checker.planar import divergence
from compartml.proof.checker.ratios import total_of
from compartml.proof.handelman import all_nonnegative, nonnegative
from compartml.proof.points import rounded
from compartml.proof.reasons import Stuck, TooManyDimensions, Unproved

# The criterion of Li and Muldowney is checked for three dimensions, and Dulac's for fewer.
MOST_DIMENSIONS = 3
# Enough for B = 1/(S*I*R), the longest that is in common use.
# The multiples of the derivative of the logarithm of a bound, to try taking off the measure.
_AVERAGE_AMOUNTS = ("1", "-1", "1/2", "-1/2", "2")
# How many states to test a measure at before trying to prove its sign, and how far they spread:
# each size is its equilibrium value times e to a normal deviate with this standard deviation.
_SAMPLES = 400
_SPREAD = 1.5
_MOST_DULAC_FACTORS = 3
# The Lozinskii measure must stay below zero by a margin. The margins to try are its distance from
# zero at the equilibrium, divided by each of these.
_MARGIN_DIVISORS = (
    10,  # Reads well in a proof.
    10**9,  # Asks for next to nothing.
)


def geometric_step(facts: Facts, state: list[Number]) -> PlanarStep | CompoundStep:
    """`state` is the equilibrium, or close to it."""
    if len(facts.free) > MOST_DIMENSIONS:
        raise Stuck(TooManyDimensions(len(facts.free)))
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
    samples = _samples(facts, state)
    ratios = itertools.permutations(_infected_first(facts), 2)
    # P is diagonal: 1 at the position `alone`, and elsewhere the bound `above` over `below`.
    for (above, below), alone in itertools.product(ratios, range(3)):
        measures = measure_bounds(facts, alone, above, below, signs)
        # What is not negative at every sample needs no linear programme to rule it out.
        highest = np.max([_values(measure, samples) for measure in measures], axis=0)
        for margin, averages in _allowances(facts, highest, samples):
            allowed = average_of(facts, averages) - facts.system.field(margin)
            surpluses = (total_of([allowed], -measure) for measure in measures)
            proofs = all_nonnegative(surpluses, facts.bounds)
            if proofs is not None:
                step: CompoundStep = {
                    "rule": "compound",
                    "alone": alone,
                    "above": above,
                    "below": below,
                    "signs": signs,
                    "margin": str(margin),
                    "ratio": [facts.system.written(facts.bounds[at]) for at in (above, below)],
                    "proofs": sign_proofs + proofs,
                }
                return {**step, "averages": averages} if averages else step
    raise Stuck(Unproved.LOZINSKII_MEASURE)


def _allowances(
    facts: Facts, measure: np.ndarray, samples: np.ndarray
) -> Iterator[tuple[Number, list[tuple[str, int]]]]:
    """Margins and averages that the measure stays below at the samples. The first is at rest."""
    if measure[0] >= 0:  # No average helps at the equilibrium, where every derivative is zero.
        return
    for divisor in _MARGIN_DIVISORS:
        if measure.max() <= measure[0] / divisor:
            yield rounded(-measure[0] / divisor, 1), []
    for at in range(len(facts.bounds)):
        growth = _values(average_of(facts, [("1", at)]), samples)
        for amount in _AVERAGE_AMOUNTS:
            if (measure < float(number(amount)) * growth).all():
                yield number(0), [(amount, at)]


def _samples(facts: Facts, state: list[Number]) -> np.ndarray:
    """The equilibrium, and seeded states around it within the bounds. Each is a row."""
    deviates = np.random.default_rng(0).normal(0, _SPREAD, (_SAMPLES, len(state)))
    deviates[0] = 0
    states = np.array(list(map(float, state))) * np.exp(deviates)
    is_inside = np.all([_poly_values(bound, states) > 0 for bound in facts.bounds], axis=0)
    is_inside[0] = True
    return states[is_inside]


def _values(ratio: Ratio, states: np.ndarray) -> np.ndarray:
    return _poly_values(ratio.numer, states) / _poly_values(ratio.denom, states)


def _poly_values(poly: Poly, states: np.ndarray) -> np.ndarray:
    charge(50 * len(poly))
    terms = (float(amount) * np.prod(states**powers, axis=1) for powers, amount in poly.items())
    return sum(terms, np.zeros(len(states)))
