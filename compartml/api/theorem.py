"""The public Theorem and GeneralTheorem: one statement each, with its verdict."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

from compartml.proof.checker.certificate import Certificate
from compartml.proof.checker.general.certificate import GeneralCertificate
from compartml.report.proof_formulas import ProofLine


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
    certificate: Certificate | GeneralCertificate | None
    premises: list[str]
    explanation: list[str]
    when: NotRequired[str]
    region: NotRequired[list[str]]
    values: NotRequired[dict[str, float] | None]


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
    certificate: Certificate | GeneralCertificate | None = field(repr=False)
    _lines: list[ProofLine] = field(repr=False)
    premises: list[str] = field(default_factory=list)

    @property
    def explanation(self) -> list[str]:
        """The argument, one sentence for each step."""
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


@dataclass(frozen=True)
class GeneralTheorem(Theorem):
    """A statement about a model for all parameter values, from `Model.prove(general=True)`.

    It has the attributes of a `Theorem`, of which `condition` and `state` are always None. `scope`
    may also be `"unique"`, and in a lemma `"unstable"`, `"exists"` or `"count"`. `premises` are the
    conditions on the parameters beyond `when`, their signs, their ranges and `assume`.

    Attributes:
        when: `"R0 < 1"`, `"R0 > 1"` or `"always"`.
        region: The bounds on the compartments that the theorem keeps to, such as `S + I <= 1`.
        values: Parameter values at which the statement is false, if it is refuted.
    """

    when: str = "always"
    region: list[str] = field(default_factory=list)
    values: dict[str, float] | None = None
    _statement: ProofLine | None = field(default=None, repr=False)

    def to_dict(self) -> StoredTheorem:
        """Gives the theorem as JSON data, which `Model.check_certificate` also accepts.

        Returns:
            A copy of the attributes and of `explanation`.
        """
        stored = super().to_dict()
        stored["when"], stored["region"] = self.when, list(self.region)
        stored["values"] = copy.copy(self.values)
        return stored


def lines_of(theorem: Theorem) -> list[ProofLine]:
    """The explanation with its formulas kept apart, for a document that typesets them."""
    return theorem._lines


def statement_of(theorem: Theorem) -> ProofLine:
    """The same for the statement."""
    typeset = theorem._statement if isinstance(theorem, GeneralTheorem) else None
    return typeset or ProofLine(theorem.statement)
