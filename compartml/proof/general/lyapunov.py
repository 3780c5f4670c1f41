"""Searches for a proof that the endemic state is globally stable for all parameter values.

`scaling` writes the model relative to the unknown equilibrium, and `lyapunov_weights` looks for a
function. The model itself is tried first, since that proof is the shortest. Then it is tried on the
limit set, where a total such as N = Lambda/mu may have settled, which standard incidence needs.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov, stored_lyapunov
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.proof.general.balances import Balances
from compartml.proof.general.lyapunov_parts import STAGES, parts_at
from compartml.proof.general.lyapunov_weights import lyapunov_functions
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.scaling import Scaling, scaling


class _Prepared(NamedTuple):
    scaling: Scaling
    balances: Balances


def find_lyapunov(setting: Setting) -> Lyapunov:
    transmitting = transmitting_compartments(setting)
    check_equilibria(setting, transmitting)
    attempts = list(_attempts(setting, transmitting))
    for stage in STAGES:
        for (model, totals, _), balances in attempts:
            infected = set(map(model.form_of, transmitting))
            parts = parts_at(stage, model.scaled, totals)
            for function in lyapunov_functions(model.scaled, balances, parts, infected):
                data = stored_lyapunov(model, function, model.states is setting.limit)
                try:
                    check_lyapunov(setting, data)
                except Rejected:
                    # LaSalle's step may fail for one function and hold for the next.
                    continue
                return data
    raise NoProof(NotFound.LYAPUNOV_FUNCTION)


def _attempts(setting: Setting, transmitting: list[int]) -> Iterator[_Prepared]:
    """The scalings that meet every hypothesis which does not depend on the function."""
    for states in _sets_of_states(setting):
        try:
            found = scaling(states, transmitting, setting.region.bounds)
            check_positivity(found.model, transmitting)
            followers_of(setting, found.model)
            if states is setting.limit:
                check_persistence(setting, transmitting)
        except (NoProof, Rejected):
            continue
        yield _Prepared(found, Balances(found.model.scaled))


def _sets_of_states(setting: Setting) -> list[StateSet]:
    region, limit = setting.region.states, setting.limit
    is_narrower = (limit.values, limit.totals) != (region.values, region.totals)
    return [region, limit] if is_narrower else [region]
