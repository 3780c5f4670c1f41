"""The parts of a general proof that are about all solutions: region, ceilings and the long run."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from compartml.proof.checker.general.ceilings import Ceiling
from compartml.proof.checker.general.limits import LimitStep
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.setting import LongRun
from compartml.proof.checker.general.states import StateSet
from compartml.report.general_notation import GeneralNotation, above, at_least, at_most, equation
from compartml.report.proof_formulas import ProofLine, sentence
from compartml.symbolic.expressions import Formula

_MOVES = {
    "below": "falls while above",
    "above": "rises while below",
    "settles": "always moves towards",
}
_FURTHEST = {
    "below": "largest value of {} is above",
    "above": "smallest value of {} is below",
    "settles": "largest value of {} is above 1, or the smallest below",
}


def narrate_region(region: KeptRegion, notation: GeneralNotation) -> list[ProofLine]:
    system, shown = region.states.system, notation.formula
    lines = []
    for total in system.totals:
        template = "The total {} has derivative zero, so it keeps its initial value {}."
        lines.append(sentence(template, shown(total.form), shown(total.level)))
    for divisor in region.divisors:
        template = "The denominator {} stays positive: where it is zero, its derivative is {}."
        if not divisor.is_refilled:
            template += " That derivative is smooth, so it can fall no faster than exponentially."
        lines.append(sentence(template, shown(divisor.form), shown(divisor.at_zero)))
    slopes = [
        notation.change(region.states.with_values({at: system.zero}), system.sizes[at])
        for at in region.when_empty
    ]
    if slopes:
        template = "Where a compartment is empty, its derivative is not negative: {}."
        lines.append(sentence(template, slopes))
    for bound, change in zip(region.bounds, region.on_faces, strict=True):
        template = "Where {}, the derivative of the left side is {}, which is not negative there."
        lines.append(sentence(template, equation(notation.sum(bound), 0), notation.sum(change)))
    if system.counters:
        template = "No rate reads {}, and no such compartment has a negative derivative."
        lines.append(sentence(template, list(map(sympy.Symbol, system.counters))))
    closing = (
        "So the flow never points out of these states, and by Nagumo's theorem none leaves them."
    )
    return [*notation.definitions(), *lines, ProofLine(closing)]


def narrate_ceilings(
    region: KeptRegion, ceilings: Sequence[Ceiling], notation: GeneralNotation
) -> list[ProofLine]:
    if not ceilings:
        return [
            ProofLine("Each compartment is part of a constant total, or of a bound of the region.")
        ]
    notation.reserve(ceiling.symbol for ceiling in ceilings if ceiling.symbol is not None)
    theta, lines = notation.symbol("theta", "kappa", "zeta"), []
    for position, ceiling in enumerate(ceilings):
        form, change = ceiling.form, region.states.derivative(ceiling.form)
        identity = notation.change(region.states, form)
        if ceiling.never_rises:
            lines.append(sentence("{}, which is not positive.", identity))
            continue
        if ceiling.symbol is not None:
            least = sympy.Min(*map(notation.formula, ceiling.smallest), evaluate=False)
            lines.append(sentence("Let {}.", equation(ceiling.symbol, least)))
        face = equation(notation.formula(form), theta * notation.formula(ceiling.level))
        own, read = map(region.states.system.compartments_in, (form, change))
        needs_earlier = position and not set(read) <= set(own)
        earlier = (
            ", while the earlier totals are below that multiple of their bounds"
            if needs_earlier
            else ""
        )
        template = "{}, which is negative where {} with {}" + earlier + "."
        lines.append(sentence(template, identity, face, above(theta, 1)))
    if not all(ceiling.never_rises for ceiling in ceilings):
        template = (
            "So the region with every upper bound multiplied by any {} is invariant, and one such "
            "region holds the start. Where a total is largest on the limit set its derivative is "
            "zero, so there it is at most its bound."
        )
        lines.append(sentence(template, at_least(theta, 1)))
    return [*notation.definitions(), *lines]


def narrate_long_run(long_run: LongRun, notation: GeneralNotation) -> list[ProofLine]:
    if not long_run.lasting and not long_run.steps:
        return []
    opening = (
        "Every solution is bounded, so its limit set is compact and invariant. Where a total is "
        "largest or smallest on that set, its derivative is zero."
    )
    lines = [ProofLine(opening)]
    for step in long_run.lasting:
        template = "The smallest of {} cannot fall while it is below 1, so it stays above zero."
        lines.append(sentence(template, _ratios(step, notation)))
    return lines + narrate_steps(long_run.steps, notation)


def narrate_steps(
    steps: Sequence[tuple[StateSet, LimitStep]], notation: GeneralNotation
) -> list[ProofLine]:
    """Each step with what was known before it."""
    lines = [_step(before, step, notation) for before, step in steps]
    return [*notation.definitions(), *lines]


def _ratios(step: LimitStep, notation: GeneralNotation) -> list[Formula]:
    pairs = zip(step.forms, step.levels, strict=True)
    return [notation.formula(form) / notation.level(form, level) for form, level in pairs]


def _step(before: StateSet, step: LimitStep, notation: GeneralNotation) -> ProofLine:
    identities = [notation.change(before, form) for form in step.forms]
    first = notation.formula(step.forms[0])
    if step.rule == "empties":
        template = "{} is negative unless {}, so that holds on the limit set."
        return sentence(template, identities, equation(first, 0))
    if step.rule == "persists":
        template = "By {}, a small {} grows. So it stays away from zero."
        return sentence(template, identities, first)
    relation = {"below": at_most, "above": at_least, "settles": equation}[step.rule]
    levels = [notation.level(*pair) for pair in zip(step.forms, step.levels, strict=True)]
    results = list(map(relation, map(notation.formula, step.forms), levels))
    read = {
        at for form in step.forms for at in before.system.compartments_in(before.derivative(form))
    }
    own = {at for form in step.forms for at in before.system.compartments_in(form)}
    is_alone = read <= own or not (before.totals or before.conditions)
    knowing = "" if is_alone else " and the totals and bounds above"
    if len(step.forms) == 1:
        kind = "size" if first.is_Symbol else "total"
        template = (
            f"By {{}}{knowing}, the {kind} {{}} {_MOVES[step.rule]} {{}}. So {{}} on the limit set."
        )
        return sentence(template, identities, first, levels[0], results)
    template = (
        f"Use {{}}{knowing}. Suppose that on the limit set the {_FURTHEST[step.rule]} 1. Where "
        "the first ratio has that value its derivative is not zero, so it never has it. Given "
        "that, nor does the next, and so on, which is a contradiction. So {} on the limit set."
    )
    return sentence(template, identities, _ratios(step, notation), results)
