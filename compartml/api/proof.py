"""The public Proof and Theorem: the results of `Model.prove`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from compartml.api.analysis import Analysis, heading_of, results_of
from compartml.api.shown import Shown
from compartml.errors import ComputationError
from compartml.proof.checker import statements
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.certificate import Certificate
from compartml.proof.prover import Finding
from compartml.proof.reasons import Stuck
from compartml.proof.theorems import Theorems
from compartml.report import layout
from compartml.report.documents import SCHEMA
from compartml.report.proof_formulas import ProofLine
from compartml.report.proof_narration import narration
from compartml.report.proof_notes import condition_text, proof_notes, r0_text, unknown_text

# Wide enough for the verdict that stands before each statement.
_INDENT = " " * 9


class StoredTheorem(TypedDict):
    """A Theorem as JSON data."""

    about: str
    scope: str
    verdict: str
    statement: str
    condition: str | None
    method: str | None
    reason: str | None
    state: dict[str, float] | None
    given: list[list[str]]
    certificate: Certificate | None
    premises: list[str]
    explanation: list[str]


@dataclass(frozen=True)
class Theorem:
    """A statement about a model at its present values, with its verdict, from `Model.prove`.

    Attributes:
        about: `"disease_free"` or `"endemic"` for an equilibrium, or `"solutions"` for all of them.
        scope: `"local"` or `"global"` stability of an equilibrium. For solutions it is
            `"positive"`, `"bounded"` or `"extinction"`.
        verdict: `"proved"`, `"refuted"` or `"unknown"`. The last says nothing for or against it.
        statement: The theorem in one sentence, with its premises.
        condition: What the theorem needs in general, such as R0 < 1. The verdict is for the present
            values alone.
        method: The name of the argument, or None if the verdict is unknown.
        reason: What failed, if the verdict is unknown.
        state: The size of each compartment at the equilibrium, if the theorem is about one.
            Compartments that only count are left out.
        given: Sets of compartments that must not all be empty at the start.
        certificate: The data that `Model.check_certificate` checks, or None if the verdict is
            unknown.
        premises: Everything that the statement assumes, in words.
    """

    about: str
    scope: str
    verdict: str
    statement: str
    condition: str | None
    method: str | None
    reason: str | None
    state: dict[str, float] | None
    given: list[list[str]]
    certificate: Certificate | None = field(repr=False)
    _lines: list[ProofLine] = field(repr=False)
    premises: list[str] = field(default_factory=list)

    @property
    def explanation(self) -> list[str]:
        """The argument, one sentence for each step. Long fractions are shown to six digits."""
        return [line.as_text() for line in self._lines]

    def to_dict(self) -> StoredTheorem:
        """Gives the theorem as JSON data, which `Model.check_certificate` also accepts.

        Returns:
            A copy of the attributes and of `explanation`.
        """
        stored = StoredTheorem(
            about=self.about,
            scope=self.scope,
            verdict=self.verdict,
            statement=self.statement,
            condition=self.condition,
            method=self.method,
            reason=self.reason,
            state=self.state,
            given=self.given,
            certificate=self.certificate,
            premises=self.premises,
            explanation=self.explanation,
        )
        return copy.deepcopy(stored)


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


class Proof(Shown):
    """The theorems about a model at its present values, from `Model.prove`.

    Attributes:
        theorems (list[Theorem]): Local and then global stability, first of the disease-free
            equilibrium and then of each endemic one.
        lemmas (list[Theorem]): That no compartment turns negative, and that there is a bounded
            invariant region. That infection dies out follows, where it is proved and the
            disease-free equilibrium is not shown to be globally stable.
        notes (list[str]): What to know before quoting the theorems.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._heading = heading_of(analysis)
        results = results_of(analysis)
        self._r0 = r0_text(results)
        with np.errstate(all="ignore"):
            search = Theorems(results)
            self.theorems = [_theorem(found, search) for found in search.about_equilibria()]
            self.lemmas = [_theorem(found, search) for found in search.about_solutions()]
            self.notes = proof_notes(search.prover) if search.prover else []
        if search.prover and search.prover.rests_elsewhere:
            self._r0 = None  # It belongs to another state than that of the theorems.

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml prove --json` prints, certificates included."""
        return {
            "schema": SCHEMA,
            "theorems": [theorem.to_dict() for theorem in self.theorems],
            "lemmas": [lemma.to_dict() for lemma in self.lemmas],
            "notes": self.notes,
        }

    def to_text(self, full: bool = False) -> str:
        """Gives what `compartml prove` prints.

        Args:
            full: Whether to add the arguments for the local theorems, which are long.
        """
        blocks = [[self._heading], layout.wrapped(self._r0 or "", "", "     ")]
        blocks += [self._text_of(theorem, full) for theorem in self.lemmas + self.theorems]
        blocks.append(layout.bullets(self.notes))
        if not full:
            hint = "--full adds the characteristic polynomials and the Routh-Hurwitz conditions."
            blocks.append([hint])
        return layout.printable("\n\n".join("\n".join(block) for block in blocks if block))

    def _text_of(self, theorem: Theorem, full: bool) -> list[str]:
        details = []
        if theorem.condition:
            details.append(f"Condition: {short_condition(self, theorem)}.")
        if theorem.reason:
            details.append(f"What failed: {theorem.reason}.")
        certificate = theorem.certificate
        is_routh_hurwitz = theorem.scope == "local" and certificate and "moves" not in certificate
        if full or not is_routh_hurwitz:
            details += theorem.explanation
        elif theorem.verdict == "refuted":
            details += theorem.explanation[:1]  # It gives the eigenvalue that grows.
        lines = layout.wrapped(theorem.statement, theorem.verdict.ljust(len(_INDENT)))
        for detail in details:
            lines += layout.wrapped(detail, _INDENT, _INDENT + "  ")
        return lines

    def __repr__(self) -> str:
        return self.to_text()


def lines_of(theorem: Theorem) -> list[ProofLine]:
    """The explanation with its formulas kept apart, for a document that typesets them."""
    return theorem._lines


def short_condition(proof: Proof, theorem: Theorem) -> str:
    """The theorem's condition without the formula of R0, which is shown once above all of them."""
    return (theorem.condition or "").replace(proof._r0 or "R0", "R0")


def check_certificate(analysis: Analysis, theorem: Theorem | Mapping[str, object]) -> None:
    """Raises ComputationError unless the theorem's certificate shows just what it says."""
    stated = theorem.to_dict() if isinstance(theorem, Theorem) else theorem
    try:
        if not isinstance(stated, Mapping):
            raise Rejected("a theorem is a mapping, such as one entry of `prove --json`")
        with np.errstate(all="ignore"):
            Theorems(results_of(analysis)).check(stated)
    except (Rejected, Stuck) as failure:
        why = unknown_text(failure.reason) if isinstance(failure, Stuck) else str(failure)
        hint = "a certificate holds for the model and the values that it was made for"
        raise ComputationError(f"the certificate is rejected: {why}", hint) from None
