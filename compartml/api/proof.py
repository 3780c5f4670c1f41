"""The public Proof: the result of `Model.prove`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from compartml.analysis import Results
from compartml.api.analysis import Analysis, heading_of, results_of
from compartml.api.general_proof import check_general_theorem, general_theorems
from compartml.api.shown import Shown
from compartml.api.theorem import GeneralTheorem, Theorem, lines_of, statement_of
from compartml.errors import ComputationError
from compartml.proof.checker import statements
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.certificate import Certificate
from compartml.proof.prover import Finding
from compartml.proof.reasons import Stuck
from compartml.proof.theorems import Theorems
from compartml.report import layout
from compartml.report.blocks import Block, Inline, paragraph
from compartml.report.documents import SCHEMA
from compartml.report.model_text import equations_block
from compartml.report.proof_formulas import ProofLine
from compartml.report.proof_narration import instability_statement, narration, typeset_statement
from compartml.report.proof_notes import condition_text, proof_notes, r0_text, unknown_text
from compartml.report.theorem_blocks import argument_blocks, inline_parts, verdict_block
from compartml.report.to_latex import latex_document

# Wide enough for the verdict that stands before each statement.
_INDENT = " " * 9
# A general theorem with any other scope is listed as a lemma.
_MAIN_SCOPES = ("local", "global", "unique")


def _theorem(found: Finding, search: Theorems) -> Theorem:
    results, certificate = search.results, found.certificate
    subject = statements.subject_text(
        found.about, bool(results.infected), found.position, len(results.endemic)
    )
    if found.conclusion:
        premises = found.conclusion.premises
    else:
        premises = statements.premises_of(found.about, found.scope)
    return Theorem(
        about=found.about,
        scope=found.scope,
        verdict=found.verdict,
        statement=statements.statement(subject, found.scope, premises.phrases()),
        condition=condition_text(found, results),
        method=statements.method(found.scope, found.verdict, certificate) if certificate else None,
        reason=None if found.reason is None else unknown_text(found.reason),
        state=found.state,
        given=premises.given,
        certificate=certificate,
        _lines=narration(found, results, search.prover),
        premises=premises.phrases(),
    )


def _without_repeats(theorems: list[Theorem]) -> list[Theorem]:
    """An equilibrium that is unstable is not listed again as not globally stable."""
    shown = []
    for local, everywhere in zip(theorems[::2], theorems[1::2], strict=True):
        is_repeat = local.verdict == everywhere.verdict == "refuted"
        shown += [local] if is_repeat else [local, everywhere]
    return shown


def _as_told(theorem: Theorem) -> Theorem:
    """A reader is told that an equilibrium is unstable, and not that its stability is refuted."""
    is_instability = (theorem.scope, theorem.verdict) == ("local", "refuted")
    if isinstance(theorem, GeneralTheorem) or not is_instability or not theorem.certificate:
        return theorem
    statement = instability_statement(theorem.statement, "moves" in theorem.certificate)
    return dataclasses.replace(theorem, verdict="proved", statement=statement, condition=None)


class Proof(Shown):
    """The theorems about a model, from `Model.prove`.

    Attributes:
        theorems (list[Theorem]): At the present values: local and then global stability, first of
            the disease-free equilibrium and then of each endemic one. It is empty with `general`.
        general (list[GeneralTheorem]): For all values: stability of the disease-free equilibrium,
            and uniqueness and stability of the endemic one. One that needs further premises comes
            twice, without and with them. It is empty unless `general` was asked for, or a value is
            missing.
        lemmas (list[Theorem]): That no compartment turns negative, and that there is a bounded
            invariant region, with any other result that is neither of the above. They are for all
            values if there are general theorems.
        notes (list[str]): What to know before quoting the theorems.
    """

    def __init__(self, analysis: Analysis, general: bool = False) -> None:
        self._heading = heading_of(analysis)
        results = results_of(analysis)
        self._equations = equations_block(results.definition)
        self._r0 = r0_text(results)
        self.theorems: list[Theorem] = []
        self.lemmas: list[Theorem] = []
        self.general: list[GeneralTheorem] = []
        self.notes: list[str] = []
        # What stands above the general theorems, and all that are shown, in order.
        self._preamble: list[ProofLine] = []
        self._shown: list[Theorem] = []
        with np.errstate(all="ignore"):
            if not general:
                self._at_present_values(results)
            if general or results.has_placeholders:
                self._for_all_values(results)

    def _at_present_values(self, results: Results) -> None:
        search = Theorems(results)
        self.theorems = [_theorem(found, search) for found in search.about_equilibria()]
        self.lemmas = [_theorem(found, search) for found in search.about_solutions()]
        self.notes = proof_notes(search.prover) if search.prover else []
        self._shown = self.lemmas + _without_repeats(self.theorems)
        if search.prover and search.prover.rests_elsewhere:
            self._r0 = None  # It belongs to another state than that of the theorems.

    def _for_all_values(self, results: Results) -> None:
        found = general_theorems(results)
        self._r0, self._preamble, self.notes = None, found.preamble, found.notes
        self._shown = list(found.theorems)
        self.general = [each for each in found.theorems if each.scope in _MAIN_SCOPES]
        self.lemmas = [each for each in found.theorems if each.scope not in _MAIN_SCOPES]

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml prove --json` prints, certificates included."""
        return {
            "schema": SCHEMA,
            "theorems": [theorem.to_dict() for theorem in self.theorems],
            "general": [theorem.to_dict() for theorem in self.general],
            "lemmas": [lemma.to_dict() for lemma in self.lemmas],
            "notes": self.notes,
        }

    def to_text(self, full: bool = False) -> str:
        """Gives what `compartml prove` prints.

        Args:
            full: Whether to add the arguments for the local theorems at the present values, which
                are long.
        """
        blocks = [[self._heading], layout.wrapped(self._r0 or "", "", "     ")]
        blocks.append([row for line in self._preamble for row in layout.wrapped(line.as_text())])
        if reason := _only_reason(self):
            blocks.append(layout.wrapped(f"No theorem is decided: {reason}.", "unknown  "))
        else:
            blocks += [self._text_of(theorem, full) for theorem in self._shown]
        blocks.append(layout.bullets(self.notes))
        if not full and not self.general:
            hint = "--full adds the characteristic polynomials and the Routh-Hurwitz conditions."
            blocks.append([hint, "--general seeks the theorems for all parameter values."])
        return layout.printable("\n\n".join("\n".join(block) for block in blocks if block))

    def to_latex(self) -> str:
        """Gives the equations, theorems and proofs as a document that pdflatex compiles."""
        return latex_document(self._heading, [self._equations, *proof_blocks(self)])

    def _text_of(self, theorem: Theorem, full: bool) -> list[str]:
        told, details = _as_told(theorem), []
        if told.condition:
            details.append(f"Condition: {short_condition(self, theorem)}.")
        if theorem.reason:
            details.append(f"What failed: {theorem.reason}.")
        certificate = theorem.certificate
        is_routh_hurwitz = theorem.scope == "local" and certificate and "moves" not in certificate
        if full or not is_routh_hurwitz or isinstance(theorem, GeneralTheorem):
            details += theorem.explanation
        elif theorem.verdict == "refuted":
            details += theorem.explanation[:1]  # It gives the eigenvalue that grows.
        lines = layout.wrapped(told.statement, told.verdict.ljust(len(_INDENT)))
        for detail in details:
            lines += layout.wrapped(detail, _INDENT, _INDENT + "  ")
        return lines

    def __repr__(self) -> str:
        return self.to_text()


def _only_reason(proof: Proof) -> str | None:
    """Why no general theorem is decided, if that is the same for all of them."""
    reasons = {theorem.reason for theorem in proof._shown}
    return reasons.pop() if proof.general and len(reasons) == 1 else None


def _typeset(theorem: Theorem) -> ProofLine:
    if isinstance(theorem, GeneralTheorem):
        return statement_of(theorem)
    return typeset_statement(
        theorem.statement, theorem.given, cast("Certificate | None", theorem.certificate)
    )


def proof_blocks(proof: Proof) -> Iterator[Block]:
    """The theorems as part of a document."""
    theorems = proof._shown
    yield from argument_blocks(proof._preamble)
    if len({theorem.reason for theorem in theorems}) == 1 and theorems[0].reason:
        yield paragraph(verdict_block("unknown"), f". No theorem is decided: {theorems[0].reason}.")
        theorems = [theorem for theorem in theorems if lines_of(theorem)]
    for theorem in map(_as_told, theorems):
        opening: list[Inline] = [verdict_block(theorem.verdict), ". "]
        opening += inline_parts(_typeset(theorem))
        if theorem.condition:
            opening.append(f" Condition: {short_condition(proof, theorem)}.")
        if theorem.reason:
            opening.append(f" What failed: {theorem.reason}.")
        yield paragraph(*opening)
        yield from argument_blocks(lines_of(theorem))
    yield from map(paragraph, proof.notes)


def short_condition(proof: Proof, theorem: Theorem) -> str:
    """The theorem's condition without the formula of R0, which is shown once above all of them."""
    return (theorem.condition or "").replace(proof._r0 or "R0", "R0")


def _is_general(theorem: Mapping[str, object]) -> bool:
    """A theorem at given values has no `when`, and its checker would not read one."""
    return "when" in theorem


def check_certificate(analysis: Analysis, theorem: Theorem | Mapping[str, object]) -> None:
    """Raises ComputationError unless the theorem's certificate shows just what it says."""
    stated = theorem.to_dict() if isinstance(theorem, Theorem) else theorem
    try:
        if not isinstance(stated, Mapping):
            raise Rejected("a theorem is a mapping, such as one entry of `prove --json`")
        with np.errstate(all="ignore"):
            if _is_general(stated):
                check_general_theorem(results_of(analysis), stated)
            else:
                Theorems(results_of(analysis)).check(stated)
    except (Rejected, Stuck) as failure:
        why = unknown_text(failure.reason) if isinstance(failure, Stuck) else str(failure)
        hint = "a certificate holds for the model and the values that it was made for"
        raise ComputationError(f"the certificate is rejected: {why}", hint) from None
