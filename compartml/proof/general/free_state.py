"""Finds the disease-free state as a ratio of polynomials in the parameters.

With the infected at zero, the equations are factored and solved one unknown at a time. A factor
that is a size itself is dropped, so logistic growth r*S*(1 - S/K) gives S = K and not S = 0. A
compartment that is empty in the analysis at the spec's values, and stays empty, stays at zero.

It fails if the state needs a root of a quadratic, or if there is a whole line of such states.
"""

from __future__ import annotations

from collections.abc import Collection

from compartml.proof.checker.basics import Rejected, common_sign
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import Poly, coefficients
from compartml.symbolic.ratios import Ratio


def free_state(system: GeneralSystem, seems_empty: Collection[str]) -> list[Ratio]:
    sizes = dict.fromkeys(_empty(system, seems_empty), system.zero)
    equations = _changes_without(system, sizes.keys())
    equations += [algebra.substituted(total.form, sizes) - total.level for total in system.totals]
    while len(sizes) < len(system.names):
        equations = [equation for equation in equations if equation]
        if not equations:
            raise NoProof(NotFound.CONTINUUM)
        at, size = _next_size(system, equations)
        sizes = {known: algebra.substituted(value, {at: size}) for known, value in sizes.items()}
        sizes[at] = size
        equations = [algebra.substituted(equation, {at: size}) for equation in equations]
    if any(equations):
        raise NoProof(NotFound.FREE_STATE_FORMULA)
    return [sizes[at] for at in range(len(system.names))]


def _changes_without(system: GeneralSystem, empty: Collection[int]) -> list[Ratio]:
    return StateSet(system).with_values(dict.fromkeys(empty, system.zero)).changes


def _empty(system: GeneralSystem, seems_empty: Collection[str]) -> set[int]:
    """The infected, and the largest set of those that seem empty which nothing refills."""
    empty = {at for at in system.healthy if system.names[at] in seems_empty}
    while True:
        zeros = {*system.infected, *empty}
        try:
            changes = _changes_without(system, zeros)
        except Rejected:
            # A whole population seems empty, so the values at hand say nothing of use.
            return set(system.infected)
        refilled = {at for at in empty if changes[at]}
        if not refilled:
            return zeros
        empty -= refilled


def _next_size(system: GeneralSystem, equations: list[Ratio]) -> tuple[int, Ratio]:
    """One unknown in terms of the others, from the simplest equation that is linear in it."""
    options: list[tuple[tuple[int, int], Poly, int]] = []
    for equation in equations:
        factors = [f for f in factors_of(equation.above) if system.compartments_in(Ratio(f))]
        mixed = [factor for factor in factors if not common_sign(factor)]
        if not mixed:
            # All its terms have one sign, so a size must be zero.
            alone = [factor for factor in factors if len(factor) == 1]
            if len(alone) == 1:
                return system.compartments_in(Ratio(alone[0]))[0], system.zero
            continue
        unknowns = system.compartments_in(Ratio(mixed[0]))
        for at in unknowns:
            if mixed[0].degree(at) == 1:
                divides_by_size = bool(system.compartments_in(Ratio(mixed[0].diff(at))))
                options.append(((len(mixed) + divides_by_size, len(unknowns)), mixed[0], at))
    if not options:
        raise NoProof(NotFound.FREE_STATE_FORMULA)
    _, factor, at = min(options, key=lambda option: option[0])
    rest, coefficient = coefficients(factor, at)
    return at, -Ratio(rest) / Ratio(coefficient)
