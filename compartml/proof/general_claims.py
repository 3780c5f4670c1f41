"""Decides the claims that are about all parameter values, such as a paper's theorems.

A claim holds only if it is proved with its own premises. If the proof needs more, the claim is
undecided, and its outcome says which. Values that refute it may meet further premises too.
"""

from __future__ import annotations

from compartml.analysis import Results
from compartml.model.claims import GeneralQuality
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.certificate import StoredPremise
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.checker.general.theorems import NEEDS
from compartml.proof.claim_details import ClaimOutcome, GeneralEvidence
from compartml.proof.general.groundwork import budgeted
from compartml.proof.general.premises import stored_premise
from compartml.proof.general.prover import GeneralFinding, GeneralProver, equations_of, reason_for
from compartml.proof.general.reasons import NoProof

_SCOPES = {"locally stable": "local", "globally stable": "global", "present": "exists"}


class GeneralReferee:
    def __init__(self, results: Results) -> None:
        self._results = results
        self._prover: GeneralProver | None = None

    def check(self, says: GeneralQuality) -> ClaimOutcome:
        question = Question(says.subject, _SCOPES.get(says.quality, says.quality), says.when)
        try:
            prover = self._prover or self._new_prover()
            self._prover = prover
            written = [each for one in says.premises for each in prover.equations.premises_of(one)]
            claimed = budgeted(lambda: list(map(stored_premise, written)))
        except (NoProof, Rejected) as failure:
            unknown = GeneralFinding(question, "unknown", [], reason=reason_for(failure))
            return ClaimOutcome(None, GeneralEvidence(unknown, []))
        found = prover.decide(question, prover.basic_premises(question, claimed))
        if found.verdict == "unknown" and question.when == "always":
            found = _through_r0(prover, question, claimed) or found
        further = [premise for premise in found.premises if premise not in claimed]
        if found.verdict == "refuted":
            return ClaimOutcome(False, GeneralEvidence(found, further))
        holds = True if found.verdict == "proved" and not further else None
        return ClaimOutcome(holds, GeneralEvidence(found, further))

    def _new_prover(self) -> GeneralProver:
        # A claim's conditions may rest on the size of the population, as a formula for R0 may.
        return GeneralProver(self._results, equations_of(self._results, keeps_totals=True))


def _through_r0(
    prover: GeneralProver, question: Question, claimed: list[StoredPremise]
) -> GeneralFinding | None:
    """The theorem with a condition on R0, if the claim's own, such as beta < gamma, imply that."""
    for other in NEEDS:
        if other[:2] != question[:2] or other.when == "always":
            continue
        found = prover.attempt(other, prover.basic_premises(other, claimed))
        setting = found.conclusion.setting if found.conclusion else None
        if setting is not None and _is_implied(setting, other):
            return found
    return None


def _is_implied(setting: Setting, question: Question) -> bool:
    def check() -> bool:
        excess = setting.threshold.excess
        if excess is None:
            return False
        return setting.system.domain.is_positive(excess if question.when == "R0 > 1" else -excess)

    try:
        return budgeted(check)
    except NoProof:
        return False
