"""What a reader is told beside the theorems: why one is unknown, its condition, and the notes."""

from __future__ import annotations

from compartml.analysis import Results
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.proof.checker.conditions import GeneralCondition, condition_of
from compartml.proof.checker.statements import bound_text, region_text
from compartml.proof.meaningful import RegionFault
from compartml.proof.prover import Finding, Prover
from compartml.proof.reasons import (
    BothRoutesFailed,
    CheckerRefused,
    StartOutsideRegion,
    TooManyDimensions,
    TooManyStates,
    Unproved,
    ValuesMissing,
    WhyUnknown,
)

_UNPROVED = {
    Unproved.CHANGES_IN_TIME: (
        "the model changes in time; --at T asks about the rates held as they are at T"
    ),
    Unproved.NOT_ENCLOSED: "the state could not be enclosed exactly",
    Unproved.NOT_RATIONAL: (
        "a rate is not a rational function of the compartments, which exact arithmetic needs at an "
        "endemic state"
    ),
    Unproved.ZERO_EIGENVALUE: (
        "an eigenvalue has real part zero, so the linearisation does not decide"
    ),
    Unproved.UNSTABLE_OUTSIDE_REGION: (
        "the equilibrium is unstable only towards states that mean nothing"
    ),
    Unproved.POSITIVITY: "the flow was not shown to point inwards where a compartment is empty",
    Unproved.INVARIANT_REGION: "no invariant region was found",
    Unproved.INVARIANT_TOTALS: "no bound on the population totals was shown to be invariant",
    Unproved.BOUNDED_SOLUTIONS: "solutions were not shown to stay bounded",
    Unproved.EXISTENCE: "solutions were not shown to exist for all time",
    Unproved.POSITIVE_DENOMINATOR: "a population in a denominator was not shown to stay above zero",
    Unproved.R0_NOT_BELOW_ONE: "R0 is not below 1",
    Unproved.LINEAR_LYAPUNOV_FUNCTION: (
        "no linear Lyapunov function was found: away from the disease-free state, infection was "
        "not shown to grow at most as fast as its linearisation"
    ),
    Unproved.HEALTHY_SETTLE: (
        "infection dies out, but the healthy compartments were not shown to settle"
    ),
    Unproved.VOLTERRA_FUNCTION: "no Goh-Volterra function was found",
    Unproved.PERSISTENCE: "infection was not shown to persist",
    Unproved.ONE_EQUILIBRIUM_INSIDE: (
        "solutions were not shown to stay inside a region that has only one equilibrium"
    ),
    Unproved.DULAC_FUNCTION: "no Dulac function was found",
    Unproved.COMPOUND_SIGNS: (
        "an entry of the second compound matrix changes sign, so its measure was not bounded"
    ),
    Unproved.LOZINSKII_MEASURE: (
        "no P = diag(1, x/y, x/y) gives a Lozinskii measure with a negative mean"
    ),
}


def unknown_text(reason: WhyUnknown) -> str:
    """A clause, with no capital and no full stop."""
    match reason:
        case Unproved():
            return _UNPROVED[reason]
        case Stop():
            return reason.value
        case ValuesMissing(names):
            return f"a verdict is about given values, and there is none for {', '.join(names)}"
        case TooManyStates(limit):
            return f"exact arithmetic is limited to {limit} states"
        case TooManyDimensions(count):
            return f"the Li-Muldowney criterion needs 3 dimensions, not {count}"
        case StartOutsideRegion(bounds):
            return f"the start lies outside the invariant region, where {region_text(bounds)}"
        case CheckerRefused(message):
            return message
        case BothRoutesFailed(first, second):
            return f"{unknown_text(first)}, and {unknown_text(second)}"


def fault_text(fault: RegionFault) -> str:
    """A clause, with no capital and no full stop."""
    if fault.excludes_start:
        return f"the start lies outside the spec's region {bound_text(fault.bound)}"
    return f"the spec's region {bound_text(fault.bound)} was not shown to be invariant"


def r0_text(results: Results) -> str | None:
    """Such as "R0 = beta/gamma", if R0 has a formula."""
    formula = results.r0.published_formula
    return None if formula is None else f"R0 = {formula_text(formula)}"


def condition_text(found: Finding, results: Results) -> str | None:
    """What the theorem needs in general, with the formula of R0 if there is one."""
    condition = condition_of(found.about, found.scope, found.verdict)
    if condition is None:
        return None
    if condition is GeneralCondition.ROUTH_HURWITZ or results.next_generation is None:
        return GeneralCondition.ROUTH_HURWITZ.value if found.scope == "local" else None
    if not results.disease_free.is_equilibrium:  # R0 is then no threshold.
        return None
    return condition.value.replace("R0", r0_text(results) or "R0")


def proof_notes(prover: Prover) -> list[str]:
    """What to know before quoting any of the theorems."""
    results, system, region = prover.results, prover.system, prover.region
    notes = [f"{clause[0].upper()}{clause[1:]}." for clause in map(fault_text, region.faults)]
    if None in system.declared:
        notes.append("A region that reads a compartment that only counts is not used.")
    if region.bounds:
        bounds = region_text(list(map(system.written, region.bounds)))
        notes.append(f"Only a state with {bounds} counts as a counterexample.")
    if prover.rests_elsewhere:
        notes.append(
            "Without disease the model does not come to rest from its own start. The theorems "
            "are about a disease-free equilibrium that it reaches from other starts."
        )
    if results.at is not None:
        notes.append(f"The theorems are about the rates held as they are at t = {results.t:g}.")
    if system.counters:
        notes.append(
            f"Compartments that only count ({', '.join(system.counters)}) are left out, "
            "except from the theorem that none turns negative."
        )
    if results.infected and not results.endemic:
        if results.endemic_is_complete:
            notes.append("There is no endemic equilibrium, so there is no theorem about one.")
        else:
            notes.append("No endemic equilibrium was found, so there is no theorem about one.")
    return notes
