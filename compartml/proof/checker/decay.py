"""Steps by which a quantity decays.

A limit set is compact and made of whole orbits. Followed backwards, a quantity that decays would
grow without bound, so on the limit set it is zero. If N' = b - mu*N, for example, then z = N - b/mu
obeys z' = -mu*z, and N = b/mu on the limit set.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker import local
from compartml.proof.checker.basics import Number, Poly, number, require, weighted_sum
from compartml.proof.checker.certificate import (
    ComparisonStep,
    LinearStep,
    LyapunovStep,
    MajorantStep,
)
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import Interval


def _stable_system(
    facts: Facts, step: LinearStep | ComparisonStep
) -> tuple[list[Poly], list[list[Number]], list[Poly]]:
    """Reads the forms z and the matrix A, checks that A is stable, and returns z, A and A z."""
    forms = list(map(facts.form, step["forms"]))
    matrix = [list(map(number, row)) for row in step["matrix"]]
    require(
        len(matrix) == len(forms) and all(len(row) == len(forms) for row in matrix),
        "the matrix does not fit the forms",
    )
    blocks = local.blocks_of([list(map(Interval.of, row)) for row in matrix])
    require(local.stability(blocks) == "stable", "the matrix is not stable")
    facts.holds_for_solution = False
    return forms, matrix, [weighted_sum(row, forms) for row in matrix]


def linear(facts: Facts, step: LinearStep) -> None:
    """Affine forms z are zero on the limit set, if:

    1. z' = A z there.
    2. Every eigenvalue of A has a negative real part.
    """
    forms, _, rates = _stable_system(facts, step)
    require(
        not any(facts.derivative(z) - rate for z, rate in zip(forms, rates, strict=True)),
        "the forms do not obey the linear equation",
    )
    facts.use_equations_of(forms)
    for form in forms:
        facts.equate(facts.reduced(form))


def comparison(facts: Facts, step: ComparisonStep) -> None:
    """Kamke's theorem: affine forms z are not negative on the limit set, if:

    1. z' >= A z there.
    2. Every eigenvalue of A has a negative real part.
    3. A is cooperative: it has no negative entry off its diagonal.
    """
    forms, matrix, rates = _stable_system(facts, step)
    require(
        all(a >= 0 for i, row in enumerate(matrix) for j, a in enumerate(row) if i != j),
        "the matrix is not cooperative",
    )
    for form, rate, proof in zip(forms, rates, step["proofs"], strict=True):
        facts.require_rise(form, rate, facts.bounds, proof, "a comparison")
    for form in forms:
        facts.add_bound(form)


def infected_names(facts: Facts) -> list[str]:
    return [facts.system.names[at] for at in facts.system.infected]


def lyapunov(facts: Facts, step: LyapunovStep) -> None:
    """The step's compartments, or else the infected, are zero on the limit set, if:

    1. L is a combination of them in which every weight is positive.
    2. L' <= -k L there.
    3. k is positive.
    """
    names = step.get("compartments", infected_names(facts))
    weights, rate = facts.positive_weights(names, step["weights"]), number(step["rate"])
    L = sum((facts.values[at] * weight for at, weight in weights.items()), facts.system.ring.zero)
    require(rate > 0, "the rate is not positive")
    facts.require_rise(-L, L * rate, facts.bounds, step["proof"], "the Lyapunov function")
    facts.holds_for_solution = False
    facts.clear(weights)


def majorant(facts: Facts, step: MajorantStep) -> None:
    """The compartments x are zero on the limit set, if:

    1. x' <= M x there, entry by entry.
    2. The weights w are positive.
    3. Every entry of w M is negative.

    Then L = w x is a Lyapunov function as above. But each inequality has the denominators of one
    equation only, whereas L' would have those of all the patches of a model at once.
    """
    weights = facts.positive_weights(step["compartments"], step["weights"])
    sizes = [facts.values[at] for at in weights]
    matrix = [list(map(number, row)) for row in step["matrix"]]
    for size, row, proof in zip(sizes, matrix, step["proofs"], strict=True):
        facts.require_rise(-size, -weighted_sum(row, sizes), facts.bounds, proof, "a majorant")
    growth = weighted_growth(list(weights.values()), matrix)
    require(all(rate < 0 for rate in growth), "the weighted sum does not decay")
    facts.holds_for_solution = False
    facts.clear(weights)


def weighted_growth(weights: Sequence[Number], matrix: list[list[Number]]) -> list[Number]:
    """The row vector w M. For M = F - V, it is how fast each kind of case raises the sum w x."""
    return [
        sum((weight * entry for weight, entry in zip(weights, column, strict=True)), number(0))
        for column in zip(*matrix, strict=True)
    ]
