"""What the arguments start from, for one set of premises: region, ceilings, threshold and long run.

The search keeps these in a `Groundwork`, and hands them to an argument as the checker's `Setting`.
Each part is searched for once, with a budget of its own, and so is its failure remembered.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

from compartml.numerics.budget import Stop, within
from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.ceilings import Ceiling, StoredCeiling
from compartml.proof.checker.general.certificate import (
    GeneralCertificate,
    StoredPremise,
    read_premise,
)
from compartml.proof.checker.general.equations import ModelEquations
from compartml.proof.checker.general.region import KeptRegion, kept_region
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.checker.general.stored import StoredRatio, stored_in_factors
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.threshold import Threshold
from compartml.proof.general.bounds import CeilingSearch, remainders
from compartml.proof.general.free_state import free_state
from compartml.proof.general.limit_steps import long_run
from compartml.proof.general.populations import populations
from compartml.proof.general.reasons import NoProof
from compartml.symbolic.ratios import Ratio

T = TypeVar("T")

# The budget of one part or one argument, which is a few seconds' work.
STEPS = 2_000_000
# Proportions that add up to 1 may pass it by this much, through rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Hints:
    """What the analysis at the spec's own values suggests. No verdict rests on it."""

    empty_without_disease: frozenset[str]
    initial_sizes: dict[str, float]


def budgeted(work: Callable[[], T], times: int = 1) -> T:
    found = within(times * STEPS, work)
    if isinstance(found, Stop):
        raise NoProof(found)
    return found


class Groundwork:
    """Reading a part raises NoProof or Rejected if there is none."""

    def __init__(
        self, equations: ModelEquations, premises: Sequence[StoredPremise], hints: Hints
    ) -> None:
        self.equations, self.premises, self.hints = equations, list(premises), hints
        self._outcomes: dict[Hashable, object] = {}

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        if key not in self._outcomes:
            try:
                self._outcomes[key] = budgeted(work)
            except (NoProof, Rejected) as failure:
                self._outcomes[key] = failure
        outcome = self._outcomes[key]
        if isinstance(outcome, Exception):
            raise outcome
        return cast(T, outcome)

    @property
    def system(self) -> GeneralSystem:
        premises = list(map(read_premise, self.premises))
        return self.once("system", lambda: GeneralSystem(self.equations, premises))

    @property
    def free_state(self) -> list[Ratio]:
        system = self.system
        return self.once("state", lambda: free_state(system, self.hints.empty_without_disease))

    @property
    def region(self) -> KeptRegion:
        return self.once("region", self._region)[0]

    @property
    def ceilings(self) -> list[Ceiling]:
        found = self.once("region", self._region)[1]
        if isinstance(found, Exception):
            raise found
        return found

    @property
    def threshold(self) -> Threshold:
        region, state = self.region, self.free_state
        return self.once("threshold", lambda: Threshold(region, state))

    @property
    def local_setting(self) -> Setting:
        """Enough for a theorem that says nothing of the long run."""
        return self.once("local", lambda: Setting(self.system, self.region, self.threshold))

    @property
    def setting(self) -> Setting:
        region, threshold, ceilings = self.region, self.threshold, self.ceilings
        run = self.once("long run", lambda: long_run(region, ceilings, threshold.state))
        return self.once("setting", lambda: Setting(self.system, region, threshold, run))

    def _region(self) -> tuple[KeptRegion, list[Ceiling] | Exception]:
        """The first region in which solutions are bounded or, failing that, stay positive."""
        try:
            state = self.free_state
        except (NoProof, Rejected):
            state = None
        unbounded: list[tuple[KeptRegion, Exception]] = []
        failures: list[Rejected] = []
        for bounds in self._sets_of_bounds(state, is_needed=lambda: not unbounded):
            try:
                region = kept_region(self.system, bounds)
            except Rejected as failure:
                failures.append(failure)
                continue
            try:
                return region, CeilingSearch(region, state).ceilings()
            except (NoProof, SignNotShown) as failure:
                unbounded.append((region, failure))
        if unbounded:
            return unbounded[0]
        # A premise is sought for the spec's own bounds first, and then for each other set of them.
        signs = [failure for failure in failures if isinstance(failure, SignNotShown)]
        if not signs:
            raise failures[0]
        signs[0].alternatives = signs[1:]
        raise signs[0]

    def _sets_of_bounds(
        self, state: list[Ratio] | None, is_needed: Callable[[], bool]
    ) -> Iterator[list[Ratio]]:
        """The declared ones, and then with remainders, totals of 1, or disease-free totals.

        The last are no part of the model, and serve only while no other region has been found.
        """
        system, sizes = self.system, self.hints.initial_sizes
        known = {*system.ring.symbols, *system.fixed_parameters}
        declared = [system.ratio(f) for f in self.equations.regions if f.free_symbols <= known]
        left, shares, largest = remainders(system), [], []
        for members in populations(system):
            total = system.total(members)
            if any(conserved.form == total for conserved in system.totals):
                continue
            if 0 < sum(sizes[system.names[at]] for at in members) <= 1 + _ROUNDING:
                shares.append(system.one - total)
            if state and (level := algebra.substituted(total, dict(enumerate(state)))):
                largest.append(level - total)
        tried = [declared, []] if declared else [declared]
        yield from tried
        for more in (left, shares, left + shares, largest):
            if more is largest and not is_needed():
                return
            bounds = list(declared)
            for bound in more:
                if bound not in bounds:
                    bounds.append(bound)
            if bounds not in tried:
                tried.append(bounds)
                yield bounds

    def certificate(self, setting: Setting | None, with_ceilings: bool) -> GeneralCertificate:
        """With no arguments yet."""
        found: GeneralCertificate = {
            "premises": list(self.premises),
            "region": list(map(self._sides, self.region.bounds)),
            "arguments": [],
        }
        if with_ceilings or (setting and setting.long_run):
            found["ceilings"] = list(map(self._stored_ceiling, self.ceilings))
        if setting is not None:
            sizes = map(self._shown, setting.threshold.state)
            found["disease_free"] = dict(zip(self.system.names, sizes, strict=True))
        if setting is not None and setting.long_run is not None:
            found["long_run"] = {
                "lasting": [step.stored() for step in setting.long_run.lasting],
                "steps": [step.stored() for _, step in setting.long_run.steps],
            }
        return found

    def _shown(self, ratio: Ratio) -> StoredRatio:
        return stored_in_factors(ratio, self.system.domain)

    def _sides(self, bound: Ratio) -> tuple[StoredRatio, StoredRatio]:
        """1 - S - I as S + I and 1."""
        system = self.system
        slopes = {at: algebra.derivative(bound, at) for at in system.compartments_in(bound)}
        require(slopes, "a bound names no compartment")
        losses = (
            -s * system.sizes[at] for at, s in slopes.items() if system.domain.is_positive(-s)
        )
        smaller = algebra.total(losses, system.ring)
        return self._shown(smaller), self._shown(bound + smaller)

    def _stored_ceiling(self, ceiling: Ceiling) -> StoredCeiling:
        return {
            "form": self._shown(ceiling.form),
            "level": self._shown(ceiling.level),
            "symbol": None if ceiling.symbol is None else ceiling.symbol.name,
            "smallest": list(map(self._shown, ceiling.smallest)),
        }
