"""LaSalle's principle for a Goh-Volterra function whose equilibrium is known only in intervals.

It is the argument of `volterra.py`, for an equilibrium that may be irrational, or may lack some
compartments, such as a strain that loses or an immune response that does not start. Those enter V
linearly. For two strains in an SIR model, of which the first wins,

    V = (S - S* - S* log u_S) + (I1 - I1* - I1* log u_1) + I2
    -V' = a (u_S - 1) + a (1/u_S - 1) + b I2

`scaled_terms` writes V' in the variables u, `cancellation` finds the exact amounts, and `lasalle`
shows that no other orbit keeps V' = 0. The step ends the proof.
"""

from __future__ import annotations

from typing import NamedTuple

from compartml.proof.checker.basics import direction, number, require
from compartml.proof.checker.cancellation import ExactAmounts, cancel
from compartml.proof.checker.certificate import ScaledVolterraStep
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.lasalle import LevelSet, require_rest_settles
from compartml.proof.checker.scaled_terms import Expansion, Powers, ScaledVariables


class ScaledProof(NamedTuple):
    """What the check has worked out, for telling it to a reader."""

    system: ScaledVariables
    # What one unit of each term adds.
    adds: list[Expansion]
    cancelled: ExactAmounts
    # The variables that V' = 0 fixes at once, and then all that follows.
    fixed_at_once: set[int]
    level_set: LevelSet
    # The compartments that a linear equation settles last.
    rest: list[int]


def positive_variables(facts: Facts, system: ScaledVariables) -> set[int]:
    """Those that are known to be positive on the limit set."""
    known = {at for at, form in enumerate(system.forms) if facts.is_positive(form)}
    return known | system.denominators


def kept_positive(facts: Facts, system: ScaledVariables) -> set[int]:
    """The variables that stay away from zero if V has their logarithm, and never rises.

    V must be finite at some time, so this needs the solution itself, from a positive start.
    """
    if not (facts.holds_for_solution and facts.has_positive_start):
        return set()
    return {at for at, form in enumerate(system.forms) if direction(form) in facts.strict}


def scaled_volterra(facts: Facts, step: ScaledVolterraStep) -> ScaledProof:
    """The limit set is the theorem's equilibrium, if:

    1. That equilibrium is the limit of some solution, so all that is known holds of it.
    2. No variable is negative. Those under a logarithm or in a denominator are positive.
    3. -V' is the sum of the squares, of terms a (m - 1), and of terms a m for monomials m that have
       an absent variable. The gradient of V' vanishes at the equilibrium, so the geometric mean of
       the first kind of monomial is 1, and their terms add up to at least 0.
    4. Every amount but those of relations is positive. So V is least at the equilibrium.
    5. The only whole orbit with V' = 0 is the equilibrium.
    6. No earlier step has left the proof to end where another function is least.

    Every orbit of the limit set then comes from the equilibrium, and V cannot fall along it.
    """
    require(not facts.minima, "the step follows another Goh-Volterra function")
    point = facts.equilibrium
    require(point, "the equilibrium is not inside the region")
    assert point is not None
    has_infection = any(facts.values[at] for at in facts.system.infected)
    require(not (facts.system.corners and has_infection), "the step needs rational equations")
    system = ScaledVariables(facts, point, list(map(facts.system.form, step["forms"])))
    terms, means = step["terms"], list(map(system.powers_of, step["means"]))
    require(len({system.one, *means}) == len(means) + 1, "the monomials are not distinct")
    adds = list(map(system.adds, terms))

    used = [powers for expansion in adds for powers, _ in expansion]
    used += [tuple(term["times"]) for term in terms]
    positive = _require_positive(facts, system, step, used)

    cancelled = cancel(system, adds, [number(term["amount"]) for term in terms], means)
    pairs = zip(terms, cancelled.amounts, strict=True)
    signed = [amount for term, amount in pairs if term["kind"] != "relation"] + cancelled.means
    require(all(amount.sign > 0 for amount in signed), "a coefficient is not positive")

    level_set = _level_set(system, step, positive)
    fixed_at_once = level_set.fixed
    level_set.deduce()
    rest = require_rest_settles(facts, point, level_set.fixed)
    facts.rests_on_rounding |= bool(facts.system.constants)
    facts.is_at_equilibrium = True
    return ScaledProof(system, adds, cancelled, fixed_at_once, level_set, rest)


def _require_positive(
    facts: Facts, system: ScaledVariables, step: ScaledVolterraStep, monomials: list[Powers]
) -> set[int]:
    """Hypothesis 2. Returns the variables that are positive on the limit set."""
    positive = positive_variables(facts, system)
    for at, form in enumerate(system.forms):
        is_signed = direction(form) in facts.bounds or min(system.originals[at].values()) > 0
        require(at in positive or is_signed, "a form may be negative")
    logs = {term["of"].index(1) for term in step["terms"] if term["kind"] == "log"}
    positive |= logs & kept_positive(facts, system)
    below = {at for powers in monomials for at, power in enumerate(powers) if power < 0}
    require(logs | below <= positive - system.absent, "a form may vanish")
    return positive - system.absent


def _level_set(system: ScaledVariables, step: ScaledVolterraStep, positive: set[int]) -> LevelSet:
    """What follows from each term of -V' being zero."""
    level_set = LevelSet(system, positive)
    for powers in map(tuple, step["means"]):
        if system.has_absent(powers):
            level_set.learn_zero(powers)
        else:
            level_set.learn_one(powers)
    for term in step["terms"]:
        if term["kind"] == "square" and level_set.is_positive(tuple(term["times"])):
            level_set.learn_one(tuple(term["of"]))
    return level_set
