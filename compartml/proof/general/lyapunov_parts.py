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


class SearchStage(NamedTuple):
    # Whether totals such as N are forms, and whether V may have quadratic terms.
    has_totals: bool
    # Which forms may have a logarithm.
    logarithms: Literal["infected", "not totals", "all"]
    # How many monomials a multiple of a relation must share with V'. None allows no multiples.
    least_shared: float | None
    has_squares: bool


STAGES = [
    SearchStage(False, "not totals", None, has_squares=False),
    SearchStage(False, "not totals", math.inf, has_squares=False),
    SearchStage(False, "not totals", 2, has_squares=True),
    SearchStage(True, "infected", math.inf, has_squares=True),
    SearchStage(True, "not totals", 2, has_squares=True),
    SearchStage(True, "all", 1, has_squares=True),
]


class FunctionPart(NamedTuple):
    kind: Literal["logarithm", "quadratic", "square", "multiple"]
    # The position of a form or, for a multiple, of a relation.
    at: int
    # The monomial that a square or a relation is multiplied by.
    powers: Powers
    # What an amount of 1 adds to V' or, for a square, to the sum of V' and the squares.
    adds: Laurent


def parts_at(
    stage: SearchStage, scaled: ScaledSystem, infected: set[int], totals: set[int]
) -> list[FunctionPart]:
    """`infected` and `totals` are the positions of those forms."""
    moving = set(scaled.derivatives)
    with_logarithm = {"infected": infected, "not totals": moving - totals, "all": moving}
    parts = [_logarithm(scaled, form) for form in sorted(with_logarithm[stage.logarithms])]
    if stage.has_totals:
        parts += [_quadratic(scaled, form) for form in scaled.derivatives]
    if stage.least_shared is not None:
        parts += _multiples(scaled, _monomials(scaled, parts), stage)
    if stage.has_squares:
        parts += _squares(scaled, _monomials(scaled, parts))
    return parts


def _logarithm(scaled: ScaledSystem, form: int) -> FunctionPart:
    return FunctionPart("logarithm", form, scaled.one, scaled.of_logarithm(form))


def _quadratic(scaled: ScaledSystem, form: int) -> FunctionPart:
    return FunctionPart("quadratic", form, scaled.one, scaled.of_quadratic(form))


def _monomials(scaled: ScaledSystem, parts: list[FunctionPart]) -> set[Powers]:
    return {scaled.one, *(powers for part in parts for powers in part.adds)}


def _multiples(
    scaled: ScaledSystem, present: set[Powers], stage: SearchStage
) -> list[FunctionPart]:
    """Those that share enough with V', and each relation over or times a monomial of its own."""
    parts, least_shared = [], stage.least_shared or math.inf
    for at, relation in enumerate(scaled.relations):
        own = list(scaled.expanded(relation))
        if len(own) < 2:
            continue
        shared = Counter(over(powers, mine) for powers in present for mine in own)
        usual = {over(scaled.one, mine) for mine in own} | set(own if stage.has_totals else ())
        for powers in sorted(shared.keys() | usual):
            if any(powers) and (shared[powers] >= least_shared or powers in usual):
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
