"""Checks a spec's claims against the computed results."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from compartml.analysis import Missing, Results, main_direction
from compartml.expr.tree import names_in
from compartml.model.claims import Claim, ClaimedComparison, Quality
from compartml.proof.comparisons import compared, equilibria_of
from compartml.proof.formula_claims import FormulaReferee
from compartml.proof.theorems import Theorems
from compartml.report.reasons import reason_text


@dataclass(frozen=True)
class CheckedClaim:
    """`holds` is None where no method here decides the claim; `detail` then says why."""

    claim: str
    holds: bool | None
    disputed: bool
    undecided: bool
    computed: float | str | None
    detail: str
    scenario: str | None
    citation: str
    reason: str
    file: str
    line: int
    # What the claim needs in order to hold, beyond what it says.
    premises: list[str] = field(default_factory=list)

    @property
    def is_as_declared(self) -> bool:
        return self.holds is (None if self.undecided else not self.disputed)


class Outcome(NamedTuple):
    holds: bool | None
    computed: float | str | None
    detail: str = ""
    premises: Sequence[str] = ()


def _undecided(why: str) -> Outcome:
    return Outcome(None, None, why)


class Referee:
    """Judges the claims about one set of values."""

    def __init__(self, results: Results) -> None:
        self._results = results

    @functools.cached_property
    def _theorems(self) -> Theorems:
        return Theorems(self._results)

    @np.errstate(all="ignore")
    def check(self, claim: Claim) -> CheckedClaim:
        says = claim.says
        found = self._quality(says) if isinstance(says, Quality) else self._comparison(says)
        return CheckedClaim(
            claim.text,
            found.holds,
            claim.standing == "disputed",
            claim.standing == "undecided",
            found.computed,
            found.detail,
            claim.scenario,
            claim.citation,
            claim.reason,
            claim.place.file,
            claim.place.line,
            list(found.premises),
        )

    def _quality(self, says: Quality) -> Outcome:
        if says.subject == "bifurcation":
            return self._direction(says.quality)
        if says.quality in ("unique", "absent"):
            return self._count(says.subject, int(says.quality == "unique"))
        return self._stability(says.subject, says.quality)

    def _direction(self, wanted: str) -> Outcome:
        main = main_direction(self._results)
        if main is None:
            return _undecided("R0 was not brought to 1")
        label, found = main
        if isinstance(found, Missing):
            return _undecided(reason_text(found))
        return Outcome(found.direction == wanted, found.direction, f"in {label}")

    def _count(self, subject: str, wanted: int) -> Outcome:
        results = self._results
        if subject == "endemic":
            found, count = results.endemic_search, len(results.endemic)
            is_complete = results.endemic_is_complete
        else:
            found = results.other_free_search
            count = results.disease_free.is_equilibrium + len(results.other_disease_free)
            is_complete = found.is_complete
            if count <= wanted:
                # That list leaves out states that differ only in how many people are immune.
                prover = self._theorems.prover
                if prover and prover.free_point and prover.has_neighbour_at_rest():
                    return Outcome(False, "more than one equilibrium", "any number may be immune")
                is_complete &= not results.free_state.is_one_of_many
        if results.has_placeholders or not (is_complete or count > wanted):
            return _undecided("the list of equilibria is not known to be complete")
        is_bounded = found.bounds or results.definition.regions
        return Outcome(
            count == wanted,
            "1 equilibrium" if count == 1 else f"{count} equilibria",
            premises=["states in the meaningful region"] if is_bounded else [],
        )

    def _stability(self, subject: str, quality: str) -> Outcome:
        results = self._results
        count = len(results.endemic) if subject == "endemic" else 1
        if not count:
            if results.endemic_is_complete:
                return Outcome(False, None, "there is no endemic equilibrium")
            return _undecided("no endemic equilibrium was found")
        scope = "global" if quality == "globally stable" else "local"
        theorems = [self._theorems.stability(subject, scope, at) for at in range(count)]
        # With several endemic equilibria, the claim is that one of them is so.
        wanted = "refuted" if quality == "unstable" else "proved"
        best = min(theorems, key=lambda t: (t.verdict != wanted, t.verdict != "unknown"))
        faults = self._theorems.prover.region.faults if self._theorems.prover else []
        if best.verdict == "unknown":
            return _undecided("; ".join([best.reason or "", *faults]))
        is_no_equilibrium = bool(best.certificate and best.certificate.get("moves"))
        return Outcome(
            best.verdict == wanted and not is_no_equilibrium,
            f"{scope} stability is {best.verdict}",
            "; ".join([best.method or "", *faults]),
            best.premises if best.verdict == "proved" else [],
        )

    def _comparison(self, says: ClaimedComparison) -> Outcome:
        results = self._results
        is_formula = says.relation == "=" and any(
            name not in says.measures for side in (says.left, says.right) for name in names_in(side)
        )
        if results.has_placeholders and not is_formula:
            return _undecided("a parameter has no value")
        holds, left, right = (
            (True, math.nan, 0.0) if results.has_placeholders else compared(says, results)
        )
        computed = None if math.isnan(left) else left
        if holds is None:
            if not equilibria_of(says, results) and results.endemic_is_complete:
                return Outcome(False, None, "there is no endemic equilibrium")
            missing = results.r0.missing
            return _undecided(reason_text(missing) if missing else "the result was not computed")
        if not is_formula:
            return Outcome(holds, computed)
        if not holds:
            return Outcome(False, computed, f"the formula gives {right:.6g}")
        verdict = FormulaReferee(says, results).verdict()
        return Outcome(verdict.holds, computed, verdict.detail, verdict.premises)
