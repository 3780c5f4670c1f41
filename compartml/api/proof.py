"""The public Proof: the result of `Model.prove`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from compartml.api.analysis import Analysis, heading_of, results_of
from compartml.api.shown import Shown
from compartml.errors import ComputationError
from compartml.notation.formulas import formula_text
from compartml.proof.checker.basics import Rejected
from compartml.proof.theorems import Theorem, Theorems
from compartml.report import layout
from compartml.report.documents import SCHEMA


class Proof(Shown):
    """`theorems` are on the stability of each equilibrium, and `lemmas` on all solutions."""

    def __init__(self, analysis: Analysis) -> None:
        self._heading = heading_of(analysis)
        self._r0 = (
            None if analysis.r0.formula is None else f"R0 = {formula_text(analysis.r0.formula)}"
        )
        with np.errstate(all="ignore"):
            found = Theorems(results_of(analysis))
            self.theorems, self.lemmas, self.notes = found.all(), list(found.lemmas()), found.notes
        if found.prover and found.prover.rests_elsewhere:
            self._r0 = None  # It belongs to another state than that of the theorems.

    def to_dict(self) -> dict[str, Any]:
        """What `prove --json` prints, certificates included."""
        lists = {"theorems": self.theorems, "lemmas": self.lemmas}
        return {
            "schema": SCHEMA,
            **{k: [t.to_dict() for t in v] for k, v in lists.items()},
            "notes": self.notes,
        }

    def to_text(self, full: bool = False) -> str:
        """`full` adds the arguments for the local theorems, which are long."""
        blocks = [[self._heading], layout.wrapped(self._r0 or "", "", "     ")]
        blocks += [list(_lines(t, full, self._condition(t))) for t in self.lemmas + self.theorems]
        blocks.append([line for note in self.notes for line in layout.wrapped(note, "  - ")])
        blocks.append(
            []
            if full
            else ["--full adds the characteristic polynomials and the Routh-Hurwitz conditions."]
        )
        return layout.printable("\n\n".join("\n".join(block) for block in blocks if block))

    def _condition(self, theorem: Theorem) -> str:
        """Without the formula of R0, which is shown once."""
        return (theorem.condition or "").replace(self._r0 or "R0", "R0")

    def __repr__(self) -> str:
        return self.to_text()


def _lines(theorem: Theorem, full: bool, condition: str) -> Iterator[str]:
    indent = " " * 9
    yield from layout.wrapped(theorem.statement, theorem.verdict.ljust(len(indent)))
    details = [f"Condition: {condition}."] if condition else []
    details += [f"What failed: {theorem.reason}."] if theorem.reason else []
    is_short = theorem.scope != "local" or theorem.method != "Routh-Hurwitz"
    # A refutation begins with its witness.
    witness = theorem.explanation[:1] if theorem.verdict == "refuted" else []
    details += theorem.explanation if full or is_short else witness
    for detail in details:
        yield from layout.wrapped(detail, indent, indent + "  ")


def check_certificate(analysis: Analysis, theorem: Theorem | Mapping[str, Any]) -> None:
    try:
        stated = theorem.to_dict() if isinstance(theorem, Theorem) else theorem
        if not isinstance(stated, Mapping):
            raise Rejected("a theorem is a mapping, such as one entry of `prove --json`")
        with np.errstate(all="ignore"):
            Theorems(results_of(analysis)).check(stated)
    except Rejected as failure:
        hint = "a certificate holds for the model and the values that it was made for"
        raise ComputationError(f"the certificate is rejected: {failure}", hint) from None
