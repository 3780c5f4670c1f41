"""Decides whether a claimed formula, such as `R0 = beta/gamma`, is the model's own.

It holds only if algebra shows both sides to be the same function within the parameters' ranges.
It fails only if there are values within those ranges at which the sides differ. Agreement at any
number of values leaves it undecided.
"""

from __future__ import annotations

import itertools
import math

from compartml.analysis import Equilibrium, Results
from compartml.errors import CompartmlError
from compartml.model.claims import ClaimedComparison
from compartml.numerics.budget import Stop
from compartml.proof.claim_details import (
    AgreesInNumbersOnly,
    ClaimOutcome,
    ClaimRemark,
    DiffersElsewhere,
    DiffersNearby,
    WithinTolerance,
)
from compartml.proof.comparisons import ComparedSides, compared, equilibria_of
from compartml.proof.sides import FormulaSides, formula_of
from compartml.proof.trials import Trial, Trials
from compartml.symbolic.expressions import Reason, attempt

# A leap is a trial in which one or two parameters move very far. Each that is analysed costs as
# much as analysing the model itself.
_MOST_LEAPS_ANALYSED = 30
# A claim with a tolerance must be compared at this many other sets of values in order to hold.
_FEWEST_TRIALS = 3
# Results lose digits at extreme values. There a difference in numbers alone counts only if it is
# above this share of them.
_CLEAR_DIFFERENCE = 1e-3
# The budget for writing both sides as formulas, and again for comparing them.
_STEPS = 3_000_000


class FormulaReferee:
    """For a claim whose sides agree at the present values, or that has no values."""

    def __init__(self, says: ClaimedComparison, results: Results) -> None:
        self._says = says
        self._results = results
        self._values = results.instant.values
        self._equilibria = equilibria_of(says, results)
        # The results' formulas assume that these are zero, so trials must not disturb them.
        self._conditions = list(results.formulas.conditions)
        for equilibrium in filter(None, self._equilibria):
            self._conditions += equilibrium.conditions
        tied = {s.name.partition("[")[0] for c in self._conditions for s in c.free_symbols}
        self._trials = Trials(self._values, fixed=tied)
        # If a rate switches, the result's formula is that of one side of the switch only.
        model = results.structure.model
        self._has_switch = any(model.switches_on_state(flow.rate) for flow in model.flows)
        self._budget_stops: list[Stop] = []

    def outcome(self) -> ClaimOutcome:
        agreed = 0
        for sides in filter(None, map(self._compared_at, self._trials.nearby())):
            if not sides.agree:
                return ClaimOutcome(False, DiffersElsewhere(sides.right, sides.left))
            agreed += 1
        if self._says.tolerance is None:
            return self._exact_outcome(agreed)
        if agreed < _FEWEST_TRIALS:
            return ClaimOutcome(None, ClaimRemark.TOO_FEW_TRIALS)
        return ClaimOutcome(True, WithinTolerance(agreed))

    def _exact_outcome(self, agreed: int) -> ClaimOutcome:
        """For a claim with no tolerance, which has agreed in this many trials."""
        found = [(self._formulas(endemic), endemic) for endemic in self._equilibria]
        if not self._has_switch:
            for sides, endemic in found:
                if sides and self._is_identity(sides, endemic):
                    zeros = tuple(self._conditions)
                    return ClaimOutcome(True, ClaimRemark.SAME_FUNCTION, zeros=zeros)

        # The claim may be about any endemic equilibrium, so each must have its formulas.
        explicit = [sides for sides, _ in found if sides and sides.is_explicit]
        formulas = explicit if len(explicit) == len(found) else []
        if difference := self._counterexample([] if self._has_switch else formulas):
            return ClaimOutcome(False, difference)

        why: ClaimRemark | Stop
        if self._budget_stops:
            why = self._budget_stops[0]
        elif not formulas:
            why = ClaimRemark.RESULT_HAS_NO_FORMULA
        elif self._has_switch:
            why = ClaimRemark.RATE_SWITCHES
        else:
            why = ClaimRemark.IDENTITY_NOT_SHOWN
        return ClaimOutcome(None, AgreesInNumbersOnly(agreed, why))

    def _formulas(self, endemic: Equilibrium | None) -> FormulaSides | None:
        """None if a result that the claim names has no formula."""
        measures = {}
        for name, (kind, of) in self._says.measures.items():
            formula = formula_of(self._results, kind, of, endemic)
            if formula is None:
                return None
            measures[name] = formula
        found = attempt(_STEPS, lambda: FormulaSides(self._says, self._results, measures))
        if isinstance(found, Stop):
            self._budget_stops.append(found)
        return None if isinstance(found, Reason) else found

    def _is_identity(self, sides: FormulaSides, endemic: Equilibrium | None) -> bool:
        found = attempt(_STEPS, lambda: sides.are_identical(self._conditions, endemic))
        if isinstance(found, Stop):
            self._budget_stops.append(found)
        return found is True

    def _counterexample(
        self, formulas: list[FormulaSides]
    ) -> DiffersNearby | DiffersElsewhere | None:
        """`formulas` has the sides at each equilibrium, or is empty if only numbers can be used."""

        def difference(trial: Trial) -> float:
            return min(sides.difference_at(self._values.changed(trial)) for sides in formulas)

        leaps = self._trials.leaps()
        if formulas:
            # Near the present values the formulas are the model's own, so a difference is real.
            nearest = next(self._trials.nearby(), None)
            if nearest is not None and (size := difference(nearest)):
                return DiffersNearby(2 * size)
            # Further away they may not be, so they only suggest where to analyse the model itself.
            leaps = filter(difference, leaps)
        elif self._results.period:  # A periodic R0 is not accurate enough at extreme values.
            return None
        for trial in itertools.islice(leaps, _MOST_LEAPS_ANALYSED):
            sides = self._compared_at(trial)
            if sides is None or sides.agree:
                continue
            if formulas or not math.isclose(sides.left, sides.right, rel_tol=_CLEAR_DIFFERENCE):
                return DiffersElsewhere(sides.right, sides.left)
        return None

    def _compared_at(self, trial: Trial) -> ComparedSides | None:
        """Analyses the model at other values. None if the sides cannot be compared there."""
        try:
            results = self._results.with_values(self._values.given | trial)
            # A formula describes one regime, such as that in which mosquitoes survive.
            has_died_out = (self._results.free_state.state > 0) & ~(results.free_state.state > 0)
            if has_died_out.any():
                return None
            sides = compared(self._says, results)
        except CompartmlError:
            return None
        return sides if sides and math.isfinite(sides.right) else None
