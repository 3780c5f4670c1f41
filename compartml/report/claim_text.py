"""Puts the outcome of a claim into words."""

from __future__ import annotations

from compartml.analysis import Missing
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.proof.checker import statements
from compartml.proof.checker.general.statements import joined, premise_text
from compartml.proof.claim_details import (
    AgreesInNumbersOnly,
    BifurcationParameter,
    ClaimDetail,
    ClaimOutcome,
    ClaimRemark,
    DiffersElsewhere,
    DiffersHere,
    DiffersNearby,
    EquilibriumCount,
    GeneralEvidence,
    StabilityEvidence,
    WithinTolerance,
)
from compartml.proof.prover import Finding
from compartml.report.general_notes import claim_caveats, not_found_text
from compartml.report.proof_notes import fault_text, unknown_text
from compartml.report.reasons import reason_text

_REMARKS = {
    ClaimRemark.VALUE_MISSING: "a parameter has no value",
    ClaimRemark.NOT_COMPUTED: "the result was not computed",
    ClaimRemark.NO_THRESHOLD: "R0 was not brought to 1",
    ClaimRemark.NO_ENDEMIC_STATE: "there is no endemic equilibrium",
    ClaimRemark.NO_ENDEMIC_STATE_FOUND: "no endemic equilibrium was found",
    ClaimRemark.LIST_MAY_BE_INCOMPLETE: "the list of equilibria is not known to be complete",
    ClaimRemark.ANY_NUMBER_IMMUNE: "any number may be immune",
    ClaimRemark.SAME_FUNCTION: "the two sides are the same function",
    ClaimRemark.TOO_FEW_TRIALS: "the result exists at too few other values to compare",
    ClaimRemark.RESULT_HAS_NO_FORMULA: "the result has no formula to compare it with",
    ClaimRemark.RATE_SWITCHES: "a rate switches, and the result's formula is that of one side only",
    ClaimRemark.IDENTITY_NOT_SHOWN: "algebra did not show the two sides to be the same function",
}


def detail_text(detail: ClaimDetail | None) -> str:
    """A clause, with no capital and no full stop. It is empty if there is nothing to add."""
    match detail:
        case None:
            return ""
        case ClaimRemark():
            return _REMARKS[detail]
        case Missing():
            return reason_text(detail)
        case BifurcationParameter(label):
            return f"in {label}"
        case StabilityEvidence(theorem, faults):
            return "; ".join([_method_or_failure(theorem), *map(fault_text, faults)])
        case GeneralEvidence():
            return _general_detail(detail)
        case DiffersHere(claimed):
            return f"the formula gives {claimed:.6g}"
        case DiffersNearby(share):
            return f"it is another function, if only by {share:.1g} of its size near here"
        case DiffersElsewhere(claimed, computed):
            values = f"{claimed:.6g} for {computed:.6g}"
            return f"it is another function: at other values it gives {values}"
        case WithinTolerance(trials):
            return f"it is within the tolerance at {trials} other sets of values"
        case AgreesInNumbersOnly(trials, why):
            obstacle = why.value if isinstance(why, Stop) else _REMARKS[why]
            return f"it agrees at {trials} other sets of values, but {obstacle}"


def _general_detail(evidence: GeneralEvidence) -> str:
    found = evidence.theorem
    if found.conclusion is None:
        return "" if found.reason is None else not_found_text(found.reason)
    if found.conclusion.values is not None:
        values = ", ".join(
            f"{name} = {value:.6g}" for name, value in found.conclusion.values.items()
        )
        zeros = [
            premise_text(premise) for premise in evidence.further if premise["relation"] == "="
        ]
        return f"it is false at {', '.join([values, *zeros])}"
    if evidence.further:
        return f"it is proved only if also {joined(list(map(premise_text, evidence.further)))}"
    return found.conclusion.method


def _method_or_failure(theorem: Finding) -> str:
    if theorem.certificate is not None:
        return statements.method(theorem.scope, theorem.verdict, theorem.certificate)
    return "" if theorem.reason is None else unknown_text(theorem.reason)


def computed_result(outcome: ClaimOutcome) -> float | str | None:
    """A number as it is, and any other result in words."""
    computed = outcome.computed
    if isinstance(computed, Finding):
        return f"{computed.scope} stability is {computed.verdict}"
    if not isinstance(computed, EquilibriumCount):
        return computed
    if computed.count is None:
        return "more than one equilibrium"
    return "1 equilibrium" if computed.count == 1 else f"{computed.count} equilibria"


def premise_phrases(outcome: ClaimOutcome) -> list[str]:
    phrases = outcome.premises.phrases() if outcome.premises else []
    if outcome.holds and isinstance(outcome.detail, GeneralEvidence):
        conclusion = outcome.detail.theorem.conclusion
        phrases += [*conclusion.starts, *claim_caveats(conclusion)] if conclusion else []
    if outcome.is_within_region:
        phrases.append("states in the meaningful region")
    phrases += dict.fromkeys(f"{formula_text(zero)} = 0" for zero in outcome.zeros)
    return phrases
