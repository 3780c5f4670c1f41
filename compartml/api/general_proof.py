"""The theorems for all parameter values, for `Model.prove` and `Model.check_certificate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from compartml.analysis import Results
from compartml.api.theorem import GeneralTheorem
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import statements
from compartml.proof.checker.general.theorems import GeneralChecker
from compartml.proof.general.groundwork import budgeted
from compartml.proof.general.prover import GeneralFinding, equations_of
from compartml.proof.general.questions import GeneralFindings
from compartml.proof.general.reasons import NoProof
from compartml.report.general_narration import Narrator
from compartml.report.general_notes import general_notes, not_found_text, preamble
from compartml.report.general_statements import typeset_statement
from compartml.report.proof_formulas import ProofLine


class AllValues(NamedTuple):
    preamble: list[ProofLine]
    theorems: list[GeneralTheorem]
    notes: list[str]


def general_theorems(results: Results) -> AllValues:
    found, narrator = GeneralFindings(results), Narrator()
    theorems = [_theorem(finding, narrator) for finding in found.findings]
    return AllValues(preamble(found), theorems, general_notes(found))


def _theorem(found: GeneralFinding, narrator: Narrator) -> GeneralTheorem:
    question, conclusion = found.question, found.conclusion
    premises = list(map(statements.premise_text, found.premises))
    statement = conclusion.statement if conclusion else statements.statement(question, premises)
    return GeneralTheorem(
        about=question.about,
        scope=question.scope,
        verdict=found.verdict,
        statement=statement,
        condition=None,
        method=conclusion.method if conclusion else None,
        reason=None if found.reason is None else not_found_text(found.reason),
        state=None,
        given=conclusion.given if conclusion else [],
        certificate=found.certificate,
        _lines=narrator.narration(found),
        premises=premises,
        when=question.when,
        region=conclusion.region if conclusion else [],
        values=conclusion.values if conclusion else None,
        _statement=typeset_statement(statement, found),
    )


def check_general_theorem(results: Results, theorem: Mapping[str, object]) -> None:
    """Raises Rejected unless its certificate shows just what it says."""
    try:
        checker = GeneralChecker(equations_of(results))
        # The search gives each part of a proof a budget, so the whole may need several.
        budgeted(lambda: checker.check_theorem(theorem), times=5)
    except NoProof as failure:
        raise Rejected(not_found_text(failure.reason)) from None
