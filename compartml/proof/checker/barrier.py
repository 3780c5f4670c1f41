"""A bound that holds in the limit, because a solution beyond it is driven back.

For S' = r*S*(1 - S/K) - beta*S*I, the form b = K - S obeys b' >= -r*b wherever S >= K. So the
excess over K decays, and S <= K on the limit set. Unlike a comparison step, this asks nothing of
the states with S < K, where the inequality is false.
"""

from __future__ import annotations

from compartml.proof.checker.basics import constant_of, direction, number, require
from compartml.proof.checker.certificate import BarrierStep
from compartml.proof.checker.facts import Facts


def barrier(facts: Facts, step: BarrierStep) -> None:
    """An affine form b is not negative on the limit set, if:

    1. b' >= -k b on the part of that set where b <= 0.
    2. k is positive.

    The limit set is compact and made of whole orbits, so b' = 0 where b is least on it.
    """
    bound, rate = facts.form(step["form"]), number(step["rate"])
    require(rate > 0, "the rate is not positive")
    facts.require_rise(bound, -bound * rate, [*facts.bounds, -bound], step["proof"], "a barrier")
    facts.holds_for_solution = False
    facts.tighten(bound)
    if constant_of(bound) < 0:  # From S - 1 >= 0 it follows that S is positive.
        facts.positive.append(direction(bound - constant_of(bound)))
