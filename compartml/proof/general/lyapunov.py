"""Searches for a proof that the endemic state is globally stable for all parameter values.

`scaling` writes the model relative to the unknown equilibrium, and `lyapunov_weights` looks for a
function. The model itself is tried first, since that proof is the shortest. Then it is tried on the
limit set, where a total such as N = Lambda/mu may have settled, which standard incidence needs.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.attraction import (
    check_equilibria,
    check_lyapunov,
    check_persistence,
    check_positivity,
    followers_of,
    transmitting_compartments,
)
from compartml.proof.checker.general.lyapunov_certificate import (
    Lyapunov,
    ceilings_of,
    limit_with_ceilings,
    stored_lyapunov,
)
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import SignNotShown, StateSet
from compartml.proof.general.balances import Balances
from compartml.proof.general.lyapunov_parts import STAGES, SearchStage, parts_at
from compartml.proof.general.lyapunov_weights import lyapunov_functions
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.scaling import Scaling, scaling
from compartml.symbolic.ratios import Ratio

# At most this many inequalities between parameters are tried as a premise, one at a time.
_MOST_PREMISES = 4
# If the checker refuses this many functions, it would refuse the others too.
_MOST_FUNCTIONS = 4


class _UsableScaling(NamedTuple):
    """The model in one scaling, which meets each hypothesis that does not involve the function."""

    on_limit_set: bool
    scaling: Scaling
    balances: Balances


def find_lyapunov(setting: Setting) -> Lyapunov:
    """Raises SignNotShown if there would be a function with one more inequality as a premise."""
    transmitting = transmitting_compartments(setting)
    check_equilibria(setting, transmitting)
    search = _FunctionSearch(setting, transmitting, premise=None)
    for data in itertools.islice(search.certificates(STAGES), _MOST_FUNCTIONS):
        try:
            check_lyapunov(setting, data)
        except Rejected:
            # LaSalle's step may fail for one function and hold for the next. A premise that leads
            # to such a function would be of no use either.
            search.undecided.clear()
            continue
        return data
    quick_stages = [stage for stage in STAGES if not stage.has_totals]
    for premise in search.undecided[:_MOST_PREMISES]:
        if any(_FunctionSearch(setting, transmitting, premise).certificates(quick_stages)):
            failure = "a Lyapunov function needs a further premise"
            raise SignNotShown(failure, setting.system.domain, premise, ">")
    raise NoProof(NotFound.LYAPUNOV_FUNCTION)


class _FunctionSearch:
    """`premise` is a constant that is taken to be positive, to see whether that would help."""

    def __init__(self, setting: Setting, transmitting: list[int], premise: Ratio | None) -> None:
        self._setting, self._transmitting, self._premise = setting, transmitting, premise
        self.undecided: list[Ratio] = []

    def certificates(self, stages: Sequence[SearchStage]) -> Iterator[Lyapunov]:
        """The simplest first. They are not checked."""
        for has_totals, alike in itertools.groupby(stages, key=lambda stage: stage.has_totals):
            candidates = self._candidates(has_totals)
            for stage, candidate in itertools.product(alike, candidates):
                model, totals, _ = candidate.scaling
                infected = set(map(model.form_of, self._transmitting))
                parts = parts_at(stage, model.scaled, infected, totals)
                for found in lyapunov_functions(model.scaled, candidate.balances, parts, infected):
                    yield stored_lyapunov(model, found, candidate.on_limit_set)

    def _candidates(self, with_totals: bool) -> list[_UsableScaling]:
        setting = self._setting
        region, limit = setting.region.states, limit_with_ceilings(setting)
        ceilings, found = ceilings_of(setting), []
        if ceilings or (limit.values, limit.totals) != (region.values, region.totals):
            narrower = self._scaling(limit, setting.region.bounds + ceilings, with_totals)
            found = [(True, narrower)] if narrower and self._persists else []
        # Where a denominator such as N settles, the model itself would only waste time.
        divisors = (limit.reduced(divisor.form) for divisor in setting.region.divisors)
        is_worth_trying = not found or all(map(setting.system.compartments_in, divisors))
        if is_worth_trying and (
            direct := self._scaling(region, setting.region.bounds, with_totals)
        ):
            different = [pair for pair in found if pair[1].model.scaled != direct.model.scaled]
            found = [(False, direct), *different]
        return [_UsableScaling(where, each, Balances(each.model.scaled)) for where, each in found]

    @functools.cached_property
    def _persists(self) -> bool:
        try:
            check_persistence(self._setting, self._transmitting)
        except Rejected:
            return False
        return True

    def _scaling(self, states: StateSet, bounds: list[Ratio], with_totals: bool) -> Scaling | None:
        if self._premise is not None:
            states = states.assuming(self._premise, ">")
        try:
            found = scaling(states, self._transmitting, bounds, with_totals)
            self.undecided += [each for each in found.undecided if each not in self.undecided]
            check_positivity(found.model, self._transmitting)
            followers_of(self._setting, found.model)
        except (NoProof, Rejected):
            return None
        return found
