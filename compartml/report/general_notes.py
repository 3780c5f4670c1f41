"""What stands around the general theorems: their assumptions, R0, and why one is unknown."""

from __future__ import annotations

import sympy

from compartml.analysis import evaluate
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.proof.checker.general.equations import Premise
from compartml.proof.checker.general.statements import joined
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.theorems import GeneralConclusion
from compartml.proof.checker.general.threshold import CONTINUUM
from compartml.proof.general.questions import GeneralFindings
from compartml.proof.general.r0_formula import checked_r0_formula
from compartml.proof.general.reasons import NotFound, WhyNotGeneral
from compartml.proof.reasons import CheckerRefused, TooManyStates
from compartml.report.general_notation import GeneralNotation, equation
from compartml.report.general_statements import R0_ABOVE_ONE, R0_BELOW_ONE
from compartml.report.proof_formulas import ProofLine, Spelt, sentence
from compartml.report.reading_order import in_reading_order
from compartml.symbolic.expressions import Formula

R0 = Spelt("R0", r"\mathcal{R}_0")
# A note names this many parameters at most.
_MOST_NAMED = 6

_NOT_FOUND = {
    NotFound.CHANGES_IN_TIME: (
        "the model changes in time; --at T asks about the rates held as they are at T"
    ),
    NotFound.NO_INFECTION: "the model has no infected compartment",
    NotFound.CEILINGS: "no totals were found that bound every solution",
    NotFound.CONTINUUM: CONTINUUM,
    NotFound.FREE_STATE_FORMULA: (
        "the disease-free state was not found as a ratio of polynomials in the parameters"
    ),
    NotFound.HEALTHY_SETTLE: (
        "without infection, the healthy compartments were not shown to settle"
    ),
    NotFound.ENDEMIC_EQUATIONS: (
        "the equations of an endemic state were not solved in terms of the forces of infection"
    ),
    NotFound.COUNTEREXAMPLE: "no values were found that refute it",
    NotFound.LYAPUNOV_FUNCTION: "no Lyapunov function was found",
    NotFound.NO_VALUES_MEET_PREMISES: "no parameter values were found that meet the premises",
    NotFound.NO_ARGUMENT: "no method here proves such a statement",
}


def not_found_text(reason: WhyNotGeneral) -> str:
    """A clause, with no capital and no full stop."""
    match reason:
        case NotFound():
            return _NOT_FOUND[reason]
        case Stop():
            return reason.value
        case TooManyStates(limit):
            return f"theorems for all values are searched for up to {limit} states"
        case CheckerRefused(message):
            return message


def _relation(premise: Premise) -> Formula:
    if premise.relation == "=":
        return equation(premise.larger, premise.smaller)
    relation = sympy.Lt if premise.relation == ">" else sympy.Le
    return relation(premise.smaller, premise.larger, evaluate=False)


def preamble(found: GeneralFindings) -> list[ProofLine]:
    """What every theorem takes as given, and the formula of R0."""
    if found.prover is None or not any(each.conclusion for each in found.findings):
        return []
    equations = found.prover.equations
    limits = [
        p
        for p in (*equations.ranges, *equations.assumed)
        if not (p.larger.is_Symbol and (p.smaller == 0 or p.smaller.is_negative))
    ]
    opening = "These theorems hold for all positive values of the parameters"
    lines = [
        sentence(opening + " with {}.", list(map(_relation, limits)))
        if limits
        else ProofLine(opening + ".")
    ]
    if equations.ties:
        ties = [equation(name, value) for name, value in equations.ties.items()]
        lines.append(sentence("As in the spec, {}.", ties))
    system = next(each.conclusion for each in found.findings if each.conclusion).kept.states.system
    notation = GeneralNotation(system)
    for total in system.totals:
        constant = equation(notation.formula(total.form), notation.formula(total.level))
        line = sentence("They are about the states with {}, a total that never changes.", constant)
        lines.append(in_reading_order(line, notation.places()))
    if {"R0", "R_0"} & {symbol.name for symbol in system.taken_symbols}:
        template = (
            "In the conditions {} and {}, that name means the reproduction number, and not the "
            "quantity that the spec calls so."
        )
        lines.append(sentence(template, R0_BELOW_ONE, R0_ABOVE_ONE))
    formula = checked_r0_formula(found)
    if formula is not None:
        lines.append(sentence("The reproduction number {} is {}.", R0, formula))
    elif any(each.conclusion and each.conclusion.setting for each in found.findings):
        template = (
            "{} is the spectral radius of the next-generation matrix, from the matrices below."
        )
        lines.append(sentence(template, R0))
    return lines


def general_notes(found: GeneralFindings) -> list[str]:
    conclusions = [each.conclusion for each in found.findings if each.conclusion]
    if not conclusions:
        return []
    system, notes = conclusions[0].kept.states.system, []
    if outside := _values_outside(system):
        notes.append(
            f"The spec's own values have {outside}. A theorem covers such a value only if a "
            "premise names it. Plain `prove` decides the theorems at the spec's values."
        )
    if system.counters:
        notes.append(
            f"No rate reads {joined(list(system.counters))}, so that is only a running count. The "
            "equilibria and their stability are those of the other compartments."
        )
    if any(map(_leaves_out_region, conclusions)):
        notes.append(
            "The spec's `region` was not shown to be invariant for all values. A theorem that does "
            "not name its bounds is about all states, also those outside it."
        )
    return notes


def claim_caveats(conclusion: GeneralConclusion) -> list[str]:
    """The same as the notes, each as a phrase that can follow "given"."""
    system, phrases = conclusion.kept.states.system, []
    if outside := _values_outside(system):
        phrases.append(f"positive parameters inside their ranges, unlike the spec's {outside}")
    if system.counters:
        phrases.append(f"that the running count of {joined(list(system.counters))} is left out")
    if _leaves_out_region(conclusion):
        phrases.append("that states outside the spec's region count too")
    return phrases


def _leaves_out_region(conclusion: GeneralConclusion) -> bool:
    return bool(conclusion.kept.states.system.equations.regions) and not conclusion.region


def _values_outside(system: GeneralSystem) -> str:
    """The spec's values that are not positive, or lie at the end of a range. It may be empty."""
    equations, numbers = system.equations, system.equations.numbers
    read = set[Formula]().union(*(flow.rate.free_symbols for flow in equations.flows))
    read -= system.fixed_parameters.keys()
    outside = [symbol for symbol in numbers if symbol in read and numbers[symbol] <= 0]
    for premise in equations.ranges:
        difference = premise.larger - premise.smaller
        if evaluate(difference, numbers) == 0:
            outside += sorted(difference.free_symbols & read, key=str)
    shown = [f"{formula_text(symbol)} = {numbers[symbol]:g}" for symbol in dict.fromkeys(outside)]
    if len(shown) > _MOST_NAMED:
        shown = [*shown[:_MOST_NAMED], "others"]
    return joined(shown) if shown else ""
