"""The theorems about a model, as users receive them."""

from __future__ import annotations

import copy
import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from compartml.analysis import Results
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.proof.checker import statements
from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.certificate import Certificate
from compartml.proof.checker.theorems import check_theorem
from compartml.proof.narrate import Line, Narrator
from compartml.proof.prover import Finding, bounded, prover_for
from compartml.proof.regions import Stuck


@dataclass(frozen=True)
class Theorem:
    """A statement about the model at its present values: "proved", "refuted" or "unknown"."""

    about: str
    scope: str
    verdict: str
    statement: str
    # In general, beside the verdict at these values.
    condition: str | None
    method: str | None
    # What failed, if the verdict is unknown.
    reason: str | None
    state: dict[str, float] | None
    # Sets of compartments that must not all be empty at the start.
    given: list[list[str]]
    certificate: Certificate | None = field(repr=False)
    _lines: list[Line] = field(repr=False)
    # Everything that the statement assumes, in words.
    premises: list[str] = field(default_factory=list)

    @property
    def explanation(self) -> list[str]:
        """The argument, step by step."""
        return [
            " ".join(
                [line.text, *([", ".join(map(formula_text, line.formulas))] * bool(line.formulas))]
            )
            for line in self._lines
        ]

    def to_dict(self) -> dict[str, Any]:
        public = {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "_lines"
        }
        return copy.deepcopy(public) | {"explanation": self.explanation}


class Theorems:
    """Each is searched for when first asked for."""

    def __init__(self, results: Results) -> None:
        self._results = results
        found = prover_for(results)
        self.prover = None if isinstance(found, str) else found
        self._reason = found if isinstance(found, str) else None
        self._narrator = Narrator(results, self.prover)
        self.stability = functools.cache(self._stability)

    @property
    def notes(self) -> list[str]:
        results, prover = self._results, self.prover
        if prover is None:
            return []
        system = prover.system
        notes = [f"{fault[0].upper()}{fault[1:]}." for fault in prover.region.faults]
        if None in system.declared:
            notes.append("A region that reads a compartment that only counts is not used.")
        if prover.region.bounds:
            bounds = statements.region_text(list(map(system.written, prover.region.bounds)))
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
        if self._results.infected and not self._results.endemic:
            found = (
                "There is no endemic equilibrium"
                if self._results.endemic_is_complete
                else "No endemic equilibrium was found"
            )
            notes.append(f"{found}, so there is no theorem about one.")
        return notes

    def _stability(self, about: str, scope: str, position: int = 0) -> Theorem:
        if self.prover is None:
            return self._theorem(Finding(about, scope, "unknown", reason=self._reason), position)
        found = (
            self.prover.disease_free(scope)
            if about == "disease_free"
            else self.prover.endemic(position, scope)
        )
        return self._theorem(found, position)

    def all(self) -> list[Theorem]:
        wanted = [
            ("disease_free", 0),
            *(("endemic", at) for at in range(len(self._results.endemic))),
        ]
        return [
            self.stability(about, scope, at)
            for about, at in wanted
            for scope in ("local", "global")
        ]

    def lemmas(self) -> Iterator[Theorem]:
        prover = self.prover
        if prover is None:
            yield from (
                self._theorem(Finding("solutions", scope, "unknown", reason=self._reason))
                for scope in ("positive", "bounded")
            )
            return
        yield from map(self._theorem, (prover.positivity(), prover.boundedness()))
        # Where the disease-free state is one of many, this is what is left of its global stability.
        r0 = self._results.r0.value
        is_settled = self.stability("disease_free", "global", 0).verdict == "proved"
        if r0 is not None and r0 < 1 and not is_settled:
            extinction = prover.extinction()
            if extinction.verdict == "proved" or extinction.reason == Stop.OUT_OF_TIME.value:
                yield self._theorem(extinction)

    def check(self, theorem: Mapping[str, object]) -> None:
        """Raises Rejected unless the certificate shows what the theorem says."""
        if self.prover is None:
            raise Rejected(self._reason)
        subject = self.prover.subject
        try:
            bounded(lambda: check_theorem(subject, theorem))
        except Stuck as failure:
            raise Rejected(str(failure)) from None
        # No certificate shows a condition, but it must not contradict the theorem beside it.
        about, scope, verdict = (str(theorem[key]) for key in ("about", "scope", "verdict"))
        stated, expected = theorem.get("condition"), _condition(Finding(about, scope, verdict))
        if stated is not None and stated != _ROUTH_HURWITZ:
            bare = re.sub(r"^R0 = [^<>]*(?= [<>])", "R0", str(stated))
            require(bare in (expected, _ALSO.get(expected)), "the theorem names another condition")

    def _theorem(self, found: Finding, position: int = 0) -> Theorem:
        results, conclusion = self._results, found.conclusion
        subject = statements.subject_text(
            found.about, bool(results.infected), position, len(results.endemic)
        )
        premises = (
            conclusion.premises if conclusion else statements.premises_of(found.about, found.scope)
        )
        phrases = premises.phrases()
        return Theorem(
            found.about,
            found.scope,
            found.verdict,
            statements.statement(subject, found.scope, phrases),
            self._condition(found),
            statements.method(found.scope, found.verdict, found.certificate)
            if found.certificate
            else None,
            found.reason,
            found.state,
            premises.given,
            found.certificate,
            self._narrator.lines(found),
            phrases,
        )

    def _condition(self, found: Finding) -> str | None:
        results, condition = self._results, _condition(found)
        if condition is None or condition == _ROUTH_HURWITZ or results.next_generation is None:
            return _ROUTH_HURWITZ if found.scope == "local" else None
        if not results.disease_free.is_equilibrium:
            return None
        formula = results.r0.formula
        return condition if formula is None else f"R0 = {formula_text(formula)}{condition[2:]}"


_ROUTH_HURWITZ = "the Routh-Hurwitz conditions at that state"
_NEEDED = "R0 <= 1 is needed"
# Stored theorems may have this wording.
_ALSO: dict[str | None, str] = {_NEEDED: "R0 < 1 is needed, but is not enough by itself"}


def _condition(found: Finding) -> str | None:
    """What the theorem needs in general."""
    if found.scope in ("positive", "bounded"):
        return None
    if found.scope == "local":
        is_endemic = found.about == "endemic"
        return _ROUTH_HURWITZ if is_endemic else "R0 < 1, if the state is stable without disease"
    if found.verdict == "proved":
        relation = ">" if found.about == "endemic" else "<"
        inequalities = "the inequalities of the proof, which are checked at these values"
        return f"R0 {relation} 1, with {inequalities}"
    return _NEEDED if found.about == "disease_free" else None
