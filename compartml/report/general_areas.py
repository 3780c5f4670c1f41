"""Tells the proof that the endemic state is globally stable because the flow shrinks areas."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from compartml.proof.checker.general.areas import Areas, CoreFlow, Shadow, checked_areas
from compartml.proof.checker.general.setting import Setting
from compartml.report.general_lyapunov import follower_lines, known_on
from compartml.report.general_notation import GeneralNotation, equation
from compartml.report.general_statements import R0_ABOVE_ONE
from compartml.report.proof_formulas import ProofLine, sentence, spelt
from compartml.symbolic.expressions import Formula


def narrate_areas(setting: Setting, data: Areas, notation: GeneralNotation) -> list[ProofLine]:
    flow, shadows = checked_areas(setting, data)
    lines = []
    for line in _lines(flow, shadows, notation):
        lines += [*notation.definitions(), line]
    return lines


def _lines(flow: CoreFlow, shadows: list[Shadow], notation: GeneralNotation) -> Iterator[ProofLine]:
    symbols, known = flow.system.symbols, known_on(flow.states, notation)
    if known:
        yield sentence("Consider first the solutions with {}, as on every limit set.", known)
    yield sentence(
        "Without transmission, stable linear equations lead to the disease-free state. That state "
        "repels infection because {}, and with infection no size can be zero. So the infection "
        "persists uniformly (Thieme 1993): solutions with infection come to one compact set inside "
        "the region, which is convex. The infection is driven by the equations of {}.",
        R0_ABOVE_ONE,
        [symbols[at] for at in flow.coordinates],
    )
    if not shadows:
        yield ProofLine("On a line every solution is monotone, and so tends to an equilibrium.")
    elif len(flow.coordinates) == 2:
        yield from _in_the_plane(flow, shadows, notation)
    else:
        yield from _in_space(flow, shadows, notation)
    if shadows:
        yield ProofLine(
            "So the flow shrinks areas on that set, and nothing can cycle. As there is only one "
            "endemic equilibrium, it is stable and attracts these solutions (Li and Muldowney "
            "1996)."
        )
    yield from follower_lines(flow.followers, notation)
    if known:
        yield ProofLine(
            "Any other solution that is near the equilibrium at all past times is one of these, so "
            "the equilibrium is stable in the whole region. The limit set of a solution with "
            "positive initial sizes has a state with infection, and so holds the equilibrium. That "
            "solution therefore converges to it."
        )


def _negative(formula: Formula) -> Formula:
    return sympy.Lt(formula, 0, evaluate=False)


def _in_the_plane(
    flow: CoreFlow, shadows: list[Shadow], notation: GeneralNotation
) -> Iterator[ProofLine]:
    shadow = shadows[0]
    yield sentence(
        "Multiply their right sides by Dulac's function {}. The divergence, divided by that "
        "function, is {}.",
        notation.formula(shadow.weight),
        _negative(notation.formula(flow.rate_of_growth(shadows, shadow))),
    )


def _in_space(
    flow: CoreFlow, shadows: list[Shadow], notation: GeneralNotation
) -> Iterator[ProofLine]:
    formula = notation.formula
    areas = notation.fresh_numbered(len(shadows), "z", "y", "Z")
    yield ProofLine("Follow a small area along a solution, and project it on these planes.")
    for area, shadow in zip(areas, shadows, strict=True):
        first, second = map(formula, shadow.plane)
        yield sentence("Let {} be its signed area in the plane of {} and {}.", area, first, second)
    changes = []
    for area, shadow in zip(areas, shadows, strict=True):
        terms = [formula(amount) * areas[at] for at, amount, _ in shadow.others]
        right = sympy.Add(formula(shadow.own) * area, *terms)
        changes.append(equation(sympy.Symbol(f"{area.name}'"), right))
    yield ProofLine("The second compound of the Jacobian gives", changes)
    sizes = [formula(each.weight) * sympy.Abs(z) for z, each in zip(areas, shadows, strict=True)]
    largest = notation.fresh("L", "W", "U")
    yield sentence(
        "Let {} be the largest of {}. It is zero only if the area is. Whichever of them is the "
        "largest, {} is at most the matching one of these, all of which are negative: {}.",
        largest,
        sizes,
        spelt("<L>'/<L>", "<L>'/<L>", L=largest),
        [formula(flow.rate_of_growth(shadows, shadow)) for shadow in shadows],
    )
