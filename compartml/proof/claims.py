"""Checks a spec's claims against the computed results.

A claim in words, such as `endemic is globally stable`, is decided by a theorem, by the list of
equilibria or by the direction of the bifurcation. A claim in numbers, such as `R0 = 3.56`, is
compared with the result. A claim such as `R0 = beta/gamma` must also be the same function. A claim
with `when` or `always` is decided by a theorem for all parameter values. Where
no method decides, the claim is undecided: it neither holds nor fails.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from compartml.analysis import Missing, Results, main_direction
from compartml.expr.tree import names_in
from compartml.model.claims import Claim, ClaimedComparison, GeneralQuality, Quality
from compartml.proof.claim_details import (
    BifurcationParameter,
    ClaimOutcome,
    ClaimRemark,
    DiffersHere,
    EquilibriumCount,
    StabilityEvidence,
)
from compartml.proof.comparisons import compared, equilibria_of
from compartml.proof.formula_claims import FormulaReferee
from compartml.proof.general_claims import GeneralReferee
from compartml.proof.theorems import Theorems


class Referee:
    """Judges the claims about one set of values."""

    def __init__(self, results: Results) -> None:
        self._results = results

    @functools.cached_property
    def _theorems(self) -> Theorems:
        return Theorems(self._results)

    @functools.cached_property
    def _general(self) -> GeneralReferee:
        return GeneralReferee(self._results)

    @np.errstate(all="ignore")
    def check(self, claim: Claim) -> ClaimOutcome:
        says = claim.says
        if isinstance(says, GeneralQuality):
            return self._general.check(says)
        if not isinstance(says, Quality):
            return self._comparison(says)
        if says.subject == "bifurcation":
            return self._direction(says.quality)
        if says.quality == "present":
            return self._presence()
        if says.quality in ("unique", "absent"):
            return self._count(says.subject, wanted=1 if says.quality == "unique" else 0)
        return self._stability(says.subject, says.quality)

    def _direction(self, wanted: str) -> ClaimOutcome:
        main = main_direction(self._results)
        if main is None:
            return ClaimOutcome(None, ClaimRemark.NO_THRESHOLD)
        label, found = main
        if isinstance(found, Missing):
            return ClaimOutcome(None, found)
        return ClaimOutcome(found.direction == wanted, BifurcationParameter(label), found.direction)

    def _count(self, subject: str, wanted: int) -> ClaimOutcome:
        """Too many equilibria refute the claim. Otherwise the list must be known to be complete."""
        results = self._results
        if subject == "endemic":
            search = results.endemic_search
            count = len(results.endemic)
            is_complete = results.endemic_is_complete
        else:
            search = results.other_free_search
            count = int(results.disease_free.is_equilibrium) + len(results.other_disease_free)
            # That list leaves out states that differ only in how many people are immune.
            if count <= wanted and self._has_continuum():
                return ClaimOutcome(False, ClaimRemark.ANY_NUMBER_IMMUNE, EquilibriumCount(None))
            is_complete = search.is_complete and not results.free_state.is_one_of_many
        if results.has_placeholders or not (is_complete or count > wanted):
            return ClaimOutcome(None, ClaimRemark.LIST_MAY_BE_INCOMPLETE)
        return ClaimOutcome(
            count == wanted,
            computed=EquilibriumCount(count),
            is_within_region=bool(search.bounds or results.definition.regions),
        )

    def _presence(self) -> ClaimOutcome:
        absence = self._count("endemic", wanted=0)
        return (
            absence
            if absence.holds is None
            else dataclasses.replace(absence, holds=not absence.holds)
        )

    def _has_continuum(self) -> bool:
        prover = self._theorems.prover
        return bool(prover and prover.free_point and prover.has_neighbour_at_rest())

    def _stability(self, subject: str, quality: str) -> ClaimOutcome:
        results = self._results
        count = len(results.endemic) if subject == "endemic" else 1
        if not count:
            if results.endemic_is_complete:
                return ClaimOutcome(False, ClaimRemark.NO_ENDEMIC_STATE)
            return ClaimOutcome(None, ClaimRemark.NO_ENDEMIC_STATE_FOUND)
        scope = "global" if quality == "globally stable" else "local"
        wanted = "refuted" if quality == "unstable" else "proved"
        theorems = [self._theorems.stability(subject, scope, at) for at in range(count)]
        # With several endemic equilibria, the claim is that one of them is so. It fails only if
        # none has the wanted verdict, and none is unknown.
        best = min(theorems, key=lambda t: (t.verdict != wanted, t.verdict != "unknown"))
        prover = self._theorems.prover
        evidence = StabilityEvidence(best, prover.region.faults if prover else [])
        if best.certificate is None or best.conclusion is None:
            return ClaimOutcome(None, evidence)
        # An equilibrium that does not exist is not an unstable one.
        holds = best.verdict == wanted and "moves" not in best.certificate
        premises = best.conclusion.premises if best.verdict == "proved" else None
        return ClaimOutcome(holds, evidence, computed=best, premises=premises)

    def _comparison(self, says: ClaimedComparison) -> ClaimOutcome:
        results = self._results
        is_formula = _is_formula(says)
        if results.has_placeholders:
            if is_formula:
                return FormulaReferee(says, results).outcome()
            return ClaimOutcome(None, ClaimRemark.VALUE_MISSING)
        sides = compared(says, results)
        if sides is None:
            if not equilibria_of(says, results) and results.endemic_is_complete:
                return ClaimOutcome(False, ClaimRemark.NO_ENDEMIC_STATE)
            return ClaimOutcome(None, results.r0.missing or ClaimRemark.NOT_COMPUTED)
        if not is_formula:
            return ClaimOutcome(sides.agree, computed=sides.left)
        if not sides.agree:
            return ClaimOutcome(False, DiffersHere(sides.right), sides.left)
        return dataclasses.replace(FormulaReferee(says, results).outcome(), computed=sides.left)


def _is_formula(says: ClaimedComparison) -> bool:
    """Whether it is an equation that names a parameter, and not only results and numbers."""
    names = [*names_in(says.left), *names_in(says.right)]
    return says.relation == "=" and any(name not in says.measures for name in names)
