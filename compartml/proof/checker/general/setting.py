"""What every general theorem about an equilibrium starts from, all of it checked."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.ceilings import Ceiling
from compartml.proof.checker.general.limits import LimitStep
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.threshold import Threshold


@dataclass(frozen=True)
class LongRun:
    """Every solution in the region is bounded, and its limit set lies in `limit`.

    That holds for any R0, for the solutions that start with each form of `limit.given` positive.
    The rates are smooth around the limit set. It also lies below the `ceilings`.
    """

    ceilings: list[Ceiling]
    # The steps that keep whole populations from dying out.
    lasting: list[LimitStep]
    # The steps that led to `limit`, each with what was known before it.
    steps: list[tuple[StateSet, LimitStep]]
    limit: StateSet


@dataclass(frozen=True)
class Setting:
    """`long_run` is None if the solutions were not shown to be bounded, or did not need to be."""

    system: GeneralSystem
    region: KeptRegion
    threshold: Threshold
    long_run: LongRun | None = None

    @property
    def limit(self) -> StateSet:
        if self.long_run is None:
            raise Rejected("the solutions are not shown to be bounded")
        return self.long_run.limit

    @functools.cached_property
    def above_one(self) -> Domain:
        """The parameter values, knowing that R0 > 1 if `threshold.excess` can say so."""
        excess = self.threshold.excess
        return self.system.domain if excess is None else self.system.domain.assuming(excess)

    @functools.cached_property
    def below_one(self) -> Domain:
        """The same for R0 < 1."""
        excess = self.threshold.excess
        return self.system.domain if excess is None else self.system.domain.assuming(-excess)
