"""Searches for a proof that the endemic state is globally stable for all parameter values.

`scaling` writes the model relative to the unknown equilibrium, and `lyapunov_weights` looks for a
function. The model itself is tried first, since that proof is the shortest. Then it is tried on the
limit set, where a total such as N = Lambda/mu may have settled, which standard incidence needs.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator

from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.attraction import (
    check_lyapunov,
    check_persistence,
    check_positivity,
    followers_of,
    transmitting_compartments,
)
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov, stored_lyapunov
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.proof.general.lyapunov_weights import lyapunov_functions
from compartml.proof.general.balances import Balances
from compartml.proof.general.lyapunov_parts import STAGES, parts_at
from compartml.proof.general.scaling import NoScaling, scaling
from compartml.symbolic.ratios import Ratio


class NoLyapunov(Exception):
    pass


def find_lyapunov(setting: Setting) -> Lyapunov:
    transmitting = transmitting_compartments(setting)
    why, usable = [], []
    for states, bounds in _attempts(setting):
        try:
            found = scaling(states, transmitting, bounds)
            check_positivity(found.model, transmitting)
            followers_of(setting, found.model)
            if states is setting.limit:
                check_persistence(setting, transmitting)
        except (NoScaling, Rejected) as e:
            why.append(repr(e))
            continue
        usable.append((found, Balances(found.model.scaled)))
    for stage in STAGES:
      for (model, totals, _), balances in usable:
        infected = set(map(model.form_of, transmitting))
        parts = parts_at(stage, model.scaled, totals)
        for function in lyapunov_functions(model.scaled, balances, parts, infected):
            data = stored_lyapunov(model, function, model.states is setting.limit)
            try:
                check_lyapunov(setting, data)
            except Rejected as e:
                why.append(repr(e))
                continue
            return data
    raise NoLyapunov(why)


def _attempts(setting: Setting) -> Iterator[tuple[StateSet, list[Ratio]]]:
    region, limit = setting.region, setting.limit
    yield region.states, region.bounds
    if (limit.values, limit.totals) != (region.states.values, region.states.totals):
        yield limit, region.bounds
