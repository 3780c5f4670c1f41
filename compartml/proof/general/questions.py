"""The general theorems that `prove` asks about, in the order of a paper."""

from __future__ import annotations

from compartml.analysis import Results
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.statements import Question
from compartml.proof.general.prover import GeneralFinding, GeneralProver, equations_of, reason_for
from compartml.proof.general.reasons import NoProof

_ASKED = [
    Question("solutions", "positive", "always"),
    Question("solutions", "bounded", "always"),
    Question("disease_free", "local", "R0 < 1"),
    Question("disease_free", "unstable", "R0 > 1"),
    Question("disease_free", "global", "R0 < 1"),
    Question("endemic", "unique", "R0 > 1"),
    Question("endemic", "global", "R0 > 1"),
    Question("endemic", "local", "R0 > 1"),
]
_EXISTS = Question("endemic", "exists", "R0 > 1")
_COUNT = Question("endemic", "count", "always")


class GeneralFindings:
    """`prover` is None if the method does not apply to the model. Every verdict is then unknown."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.prover: GeneralProver | None = None
        self.findings: list[GeneralFinding] = []
        try:
            self.prover = prover = GeneralProver(results, equations_of(results))
        except (NoProof, Rejected) as failure:
            reason = reason_for(failure)
            self.findings = [GeneralFinding(each, "unknown", [], reason=reason) for each in _ASKED]
            return
        for question in _ASKED:
            found = prover.findings(question)
            if question.scope == "unique":
                self.findings += self._lemmas_on_count(prover, found[0])
            self.findings += found

    def _lemmas_on_count(
        self, prover: GeneralProver, unique: GeneralFinding
    ) -> list[GeneralFinding]:
        """What can be said of the number of endemic states, if the theorems leave that open."""
        is_open = unique.verdict != "proved"
        may_be_backward = any(
            f.question.scope == "global" and f.verdict != "proved" for f in self.findings
        )
        asked = [_COUNT] if is_open or may_be_backward else []
        if is_open:
            asked.insert(0, _EXISTS)
        found = (prover.attempt(each, prover.basic_premises(each)) for each in asked)
        return [each for each in found if each.verdict == "proved"]
