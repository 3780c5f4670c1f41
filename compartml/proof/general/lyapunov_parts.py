"""The parts from which a Lyapunov function and the identity for its derivative may be built.

They are offered in stages, since the fewest parts give the shortest proof and the quickest search.
Logarithms alone serve for SEIR. Saturating incidence also needs multiples of the relation that
defines 1 + alpha*I. Loss of immunity needs quadratic terms in V, and squares in -V'.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Literal, NamedTuple

from compartml.proof.checker.general.scaled import Laurent, Powers, ScaledSystem, over

STAGES = range(5)


class FunctionPart(NamedTuple):
    kind: Literal["logarithm", "quadratic", "square", "multiple"]
    # The position of a form or, for a multiple, of a relation.
    at: int
    # The monomial that a square or a relation is multiplied by.
    powers: Powers
    # What an amount of 1 adds to V' or, for a square, to the sum of V' and the squares.
    adds: Laurent


def parts_at(stage: int, scaled: ScaledSystem, totals: set[int]) -> list[FunctionPart]:
    """Each stage has the parts of those before. The forms in `totals`, such as N, come in late."""
    with_logarithm = [form for form in scaled.derivatives if stage >= 4 or form not in totals]
    parts = [_logarithm(scaled, form) for form in with_logarithm]
    if stage >= 3:
        parts += [_quadratic(scaled, form) for form in scaled.derivatives]
    if stage >= 1:
        least_shared = {1: math.inf, 2: 2, 3: 2, 4: 1}[stage]
        parts += _multiples(scaled, _monomials(scaled, parts), least_shared)
    if stage >= 2:
        parts += _squares(scaled, _monomials(scaled, parts))
    return parts


def _logarithm(scaled: ScaledSystem, form: int) -> FunctionPart:
    return FunctionPart("logarithm", form, scaled.one, scaled.of_logarithm(form))


def _quadratic(scaled: ScaledSystem, form: int) -> FunctionPart:
    return FunctionPart("quadratic", form, scaled.one, scaled.of_quadratic(form))


def _monomials(scaled: ScaledSystem, parts: list[FunctionPart]) -> set[Powers]:
    return {scaled.one, *(powers for part in parts for powers in part.adds)}


def _multiples(
    scaled: ScaledSystem, present: set[Powers], least_shared: float
) -> list[FunctionPart]:
    """Each relation over one of its own monomials, and those that share enough with V'."""
    parts = []
    for at, relation in enumerate(scaled.relations):
        own = list(scaled.expanded(relation))
        if len(own) < 2:
            continue
        shared = Counter(over(powers, mine) for powers in present for mine in own)
        inverses = {over(scaled.one, mine) for mine in own}
        for powers in sorted(shared):
            if any(powers) and (shared[powers] >= least_shared or powers in inverses):
                parts.append(FunctionPart("multiple", at, powers, scaled.multiple(at, powers)))
    return parts


def _squares(scaled: ScaledSystem, present: set[Powers]) -> list[FunctionPart]:
    """Those whose three monomials are all present.

    (u - 1)^2/u is left out, because it is G(u) + G(1/u).
    """
    parts = []
    for powers in sorted(present):
        for form in range(scaled.form_count):
            steps = [over(powers, scaled.u(form, -power)) for power in (1, 2)]
            if present.issuperset(steps) and any(steps[0]):
                parts.append(FunctionPart("square", form, powers, scaled.square(form, powers)))
    return parts
