"""Which theorems a model gets, each searched for when it is first asked for."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

from compartml.analysis import Results
from compartml.numerics.budget import Stop
from compartml.proof.checker.theorems import check_theorem
from compartml.proof.prover import Finding, Prover, prover_for, within_budget
from compartml.proof.reasons import Stuck


class Theorems:
    """`prover` is None if the method does not apply to the model. Every verdict is then unknown."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self._prover_or_reason = prover_for(results)
        self.prover = self._prover_or_reason if isinstance(self._prover_or_reason, Prover) else None
        self.stability = functools.cache(self._stability)

    def _stability(self, about: str, scope: str, position: int) -> Finding:
        """`position` says which of the endemic equilibria is meant."""
        prover = self._prover_or_reason
        if not isinstance(prover, Prover):
            found = Finding(about, scope, "unknown", reason=prover)
        elif about == "disease_free":
            found = prover.disease_free(scope)
        else:
            found = prover.endemic(position, scope)
        return dataclasses.replace(found, position=position)

    def about_equilibria(self) -> list[Finding]:
        """Local and then global stability, of the disease-free state and of each endemic one."""
        equilibria = [("disease_free", 0)]
        equilibria += [("endemic", position) for position in range(len(self.results.endemic))]
        return [
            self.stability(about, scope, position)
            for about, position in equilibria
            for scope in ("local", "global")
        ]

    def about_solutions(self) -> list[Finding]:
        """Positivity, boundedness and, if it is proved but global stability is not, extinction."""
        prover = self._prover_or_reason
        if not isinstance(prover, Prover):
            scopes = ("positive", "bounded")
            return [Finding("solutions", scope, "unknown", reason=prover) for scope in scopes]
        found = [prover.positivity(), prover.boundedness()]
        # In a closed epidemic the disease-free state is one of many and is not globally stable,
        # but infection may still be shown to die out.
        r0 = self.results.r0.value
        is_settled = self.stability("disease_free", "global", 0).verdict == "proved"
        if r0 is not None and r0 < 1 and not is_settled:
            extinction = prover.extinction()
            # A result that depends on the speed of the machine must never go unmentioned.
            if extinction.verdict == "proved" or extinction.reason is Stop.OUT_OF_TIME:
                found.append(extinction)
        return found

    def check(self, theorem: Mapping[str, object]) -> None:
        """Raises Rejected if a stored theorem does not pass, or Stuck if it cannot be checked."""
        prover = self._prover_or_reason
        if not isinstance(prover, Prover):
            raise Stuck(prover)
        within_budget(lambda: check_theorem(prover.subject, theorem))
