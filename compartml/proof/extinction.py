"""Searches for the steps by which infection dies out when R0 < 1.

First a comparison shows that in the long run there are no more susceptibles than without disease:
S' <= b - mu*S gives S <= b/mu. The infected x then grow at most as fast as their linearisation,
x' <= (F - V) x. If R0 < 1 there are positive weights w for which every entry of w (F - V) is
negative, and L = w x is a Lyapunov function (Shuai and van den Driessche 2013).

It fails where infection can spread faster than it does near the disease-free state, as it does
with a backward bifurcation.
"""

from __future__ import annotations

from sympy import QQ

from compartml.proof.argument import Argument
from compartml.proof.checker.basics import Number, Poly, direction, value_at, weighted_sum
from compartml.proof.checker.certificate import ComparisonStep, LyapunovStep
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import infected_jacobian, weighted_growth
from compartml.proof.checker.subspace import partial_derivative
from compartml.proof.handelman import all_nonnegative, nonnegative
from compartml.proof.points import rounded
from compartml.proof.rational_matrices import as_text, short_weights, solution_of
from compartml.proof.reasons import Stuck, Unproved
from compartml.symbolic.polynomials import unknowns_in

# One bound may need another that is found after it, so all are tried a second time.
_ROUNDS = 2


def bound_by(argument: Argument, disease_free: list[Number]) -> None:
    """Adds steps by which totals and healthy compartments end at or below their disease-free sizes.

    One for which that cannot be shown is skipped, since the proof may not need it.
    """
    facts = argument.facts
    healthy = [facts.system.ring.gens[at] for at in facts.free if disease_free[at]]
    totals = [facts.reduced(population) for population in argument.populations]
    # Each alone, and then the healthy together, since they may feed each other as S and V do.
    groups = [[part] for part in totals + healthy] + [healthy]
    for _ in range(_ROUNDS):
        for group in groups:
            shortfalls = [part(*disease_free) - part for part in group if not part.is_ground]
            if any(direction(form) not in argument.facts.bounds for form in shortfalls):
                argument.add(_comparison_step(argument.facts, shortfalls, disease_free))


def _comparison_step(facts: Facts, forms: list[Poly], state: list[Number]) -> ComparisonStep | None:
    """Compares the forms z with their own linearisation A at the state: z' >= A z."""
    rates = list(map(facts.derivative, forms))
    # A form may have several compartments. Its column of A is taken from the largest of them.
    fullest = [max(unknowns_in(form), key=lambda at: state[at]) for form in forms]
    matrix = []
    for rate in rates:
        row = []
        for at, form in zip(fullest, forms, strict=True):
            row.append(value_at(partial_derivative(rate, at), state) / form.diff(at).LC)
        matrix.append(row)
    surpluses = (
        rate - facts.ratio(weighted_sum(row, forms))
        for rate, row in zip(rates, matrix, strict=True)
    )
    proofs = all_nonnegative(surpluses, facts.bounds)
    if proofs is None:
        return None
    written = list(map(facts.system.written, forms))
    return {"rule": "comparison", "forms": written, "matrix": as_text(matrix), "proofs": proofs}


def extinguish(argument: Argument, disease_free: list[Number]) -> None:
    """Adds the step that ends infection, or raises Stuck."""
    if not argument.add(_lyapunov_step(argument.facts, disease_free)):
        raise Stuck(Unproved.LINEAR_LYAPUNOV_FUNCTION)


def _lyapunov_step(facts: Facts, disease_free: list[Number]) -> LyapunovStep | None:
    """The weights solve w (F - V) = (-1, ..., -1). They are positive just if R0 < 1."""
    jacobian = infected_jacobian(facts, disease_free)
    transposed = [list(column) for column in zip(*jacobian, strict=True)]
    exact = solution_of(transposed, [-QQ.one] * len(jacobian))
    if exact is None or min(exact) <= 0:
        raise Stuck(Unproved.R0_NOT_BELOW_ONE)
    weights = short_weights([weight / max(exact) for weight in exact], jacobian, sign=-1)
    growths = weighted_growth(weights, jacobian)
    slowest_decay = min(-growth / weight for growth, weight in zip(growths, weights, strict=True))
    # Rounding to one digit may round up, so it is halved first to stay below the true rate.
    rate = rounded(slowest_decay / 2, 1)
    L = weighted_sum(weights, [facts.values[at] for at in facts.system.infected])
    proof = nonnegative(-facts.derivative(L) - facts.ratio(L * rate), facts.bounds)
    if proof is None:
        return None
    written = list(map(str, weights))
    return {"rule": "lyapunov", "weights": written, "rate": str(rate), "proof": proof}
