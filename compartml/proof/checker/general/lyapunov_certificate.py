"""The certificate of a Lyapunov function for the endemic state, as plain JSON data.

The words form, term and relation are those of `scaled`, and the parts of the function are those of
`lyapunov_function`. In a weight or an amount, the name a3 stands for the value of term 3 at the
equilibrium.
"""

from __future__ import annotations

import functools
from collections.abc import Container
from typing import Literal, TypedDict

from compartml.proof.checker.basics import number, require
from compartml.proof.checker.general.algebra import HIGHEST_POWER, ratio_in, symbols_in
from compartml.proof.checker.general.lyapunov_function import LyapunovFunction
from compartml.proof.checker.general.scaled import Powers, ScaledSystem, TermSum
from compartml.proof.checker.general.scaled_model import ScaledModel
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.stored import StoredRatio, read_ratio, stored
from compartml.symbolic.ratios import Ratio

# Pairs of a term's position and how many times it is counted.
StoredSum = list[tuple[int, str]]

_MALFORMED = "the certificate is malformed"


class StoredModel(TypedDict):
    forms: list[StoredRatio]
    # A coefficient, and the power of each form.
    terms: list[tuple[StoredRatio, list[int]]]
    # The position of a form, and its derivative.
    derivatives: list[tuple[int, StoredSum]]
    relations: list[StoredSum]


class Lyapunov(StoredModel):
    rule: Literal["lyapunov"]
    # Whether V serves only on the limit set, and not on the whole region.
    on_limit_set: bool
    # Each number below is the position of a form or, in `multiples`, of a relation. Each list of
    # numbers is a monomial.
    logarithms: list[tuple[StoredRatio, int]]
    quadratics: list[tuple[StoredRatio, int]]
    means: list[tuple[StoredRatio, list[int]]]
    squares: list[tuple[StoredRatio, int, list[int]]]
    multiples: list[tuple[StoredRatio, int, list[int]]]


def stored_model(model: ScaledModel) -> StoredModel:
    def stored_sum(terms: TermSum) -> StoredSum:
        return [(at, str(count)) for at, count in terms.items()]

    scaled = model.scaled
    terms = zip(model.coefficients, scaled.monomials, strict=True)
    return {
        "forms": list(map(stored, model.forms)),
        "terms": [(stored(coefficient), list(powers)) for coefficient, powers in terms],
        "derivatives": [(at, stored_sum(each)) for at, each in scaled.derivatives.items()],
        "relations": list(map(stored_sum, scaled.relations)),
    }


def stored_lyapunov(model: ScaledModel, function: LyapunovFunction, on_limit_set: bool) -> Lyapunov:
    return {
        "rule": "lyapunov",
        "on_limit_set": on_limit_set,
        **stored_model(model),
        "logarithms": [(stored(weight), at) for at, weight in function.logarithms.items()],
        "quadratics": [(stored(weight), at) for at, weight in function.quadratics.items()],
        "means": [(stored(amount), list(m)) for m, amount in function.means.items()],
        "squares": [(stored(amount), at, list(m)) for (at, m), amount in function.squares.items()],
        "multiples": [(stored(x), at, list(m)) for (at, m), x in function.multiples.items()],
    }


def ceilings_of(setting: Setting) -> list[Ratio]:
    """The bounds such as 1 - x on the limit set, which may stand for a class that is left out."""
    system, found = setting.system, []
    for ceiling in setting.long_run.ceilings if setting.long_run else ():
        is_constant = set(symbols_in(ceiling.level)) <= set(system.parameters)
        members = system.compartments_in(ceiling.form)
        if is_constant and not any(setting.threshold.state[at] for at in members):
            found.append(ratio_in(ceiling.level, system.ring) - ceiling.form)
    return found


def limit_with_ceilings(setting: Setting) -> StateSet:
    return functools.reduce(StateSet.assuming, ceilings_of(setting), setting.limit)


def _position(at: int, among: Container[int]) -> int:
    require(type(at) is int and at in among, _MALFORMED)
    return at


def _monomial(powers: list[int], data: StoredModel) -> Powers:
    require(len(powers) == len(data["forms"]), _MALFORMED)
    return tuple(_position(power, range(-HIGHEST_POWER, HIGHEST_POWER)) for power in powers)


def read_model(setting: Setting, data: StoredModel, on_limit_set: bool) -> ScaledModel:
    """Only the shape of the data is checked here."""
    ring = setting.system.ring
    forms = [read_ratio(form, ring) for form in data["forms"]]
    require(forms and data["terms"], _MALFORMED)

    def term_sum(pairs: StoredSum) -> TermSum:
        return {_position(at, range(len(data["terms"]))): number(count) for at, count in pairs}

    scaled = ScaledSystem(
        [_monomial(powers, data) for _, powers in data["terms"]],
        {_position(at, range(len(forms))): term_sum(pairs) for at, pairs in data["derivatives"]},
        list(map(term_sum, data["relations"])),
    )
    states = limit_with_ceilings(setting) if on_limit_set else setting.region.states
    coefficients = [read_ratio(coefficient, ring) for coefficient, _ in data["terms"]]
    return ScaledModel(states, forms, coefficients, scaled)


def read_function(scaled: ScaledSystem, data: Lyapunov) -> LyapunovFunction:
    """Only the shape of the data is checked here."""

    def by_form(pairs: list[tuple[StoredRatio, int]]) -> dict[int, Ratio]:
        return {_position(at, scaled.derivatives): read_ratio(x, scaled.ring) for x, at in pairs}

    def by_pair(
        triples: list[tuple[StoredRatio, int, list[int]]], count: int
    ) -> dict[tuple[int, Powers], Ratio]:
        return {
            (_position(at, range(count)), _monomial(powers, data)): read_ratio(x, scaled.ring)
            for x, at, powers in triples
        }

    return LyapunovFunction(
        by_form(data["logarithms"]),
        by_form(data["quadratics"]),
        {_monomial(powers, data): read_ratio(x, scaled.ring) for x, powers in data["means"]},
        by_pair(data["squares"], scaled.form_count),
        by_pair(data["multiples"], len(scaled.relations)),
    )
