"""The certificate of a Lyapunov function for the endemic state, as plain JSON data.

The words form, term and relation are those of `scaled`, and the parts of the function are those of
`lyapunov_function`. In a weight or an amount, the name a3 stands for the value of term 3 at the
equilibrium.
"""

from __future__ import annotations

from typing import Literal, TypedDict

from compartml.proof.checker.basics import number, require
from compartml.proof.checker.general.algebra import HIGHEST_POWER, ratio_in, symbols_in
from compartml.proof.checker.general.lyapunov_function import LyapunovFunction
from compartml.proof.checker.general.scaled import Powers, ScaledSystem, TermSum
from compartml.proof.checker.general.scaled_model import ScaledModel
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.stored import StoredRatio, read_ratio, stored

# Pairs of a term's position and how many times it is counted.
StoredSum = list[tuple[int, str]]

_MALFORMED = "the certificate is malformed"


class Lyapunov(TypedDict):
    rule: Literal["lyapunov"]
    # Whether V serves only on the limit set, and not on the whole region.
    on_limit_set: bool
    forms: list[StoredRatio]
    # A coefficient, and the power of each form.
    terms: list[tuple[StoredRatio, list[int]]]
    # Each number in the rest is the position of a form or, in `multiples`, of a relation. Each list
    # of numbers is a monomial.
    derivatives: list[tuple[int, StoredSum]]
    relations: list[StoredSum]
    logarithms: list[tuple[StoredRatio, int]]
    quadratics: list[tuple[StoredRatio, int]]
    means: list[tuple[StoredRatio, list[int]]]
    squares: list[tuple[StoredRatio, int, list[int]]]
    multiples: list[tuple[StoredRatio, int, list[int]]]


def stored_lyapunov(model: ScaledModel, function: LyapunovFunction, on_limit_set: bool) -> Lyapunov:
    def stored_sum(terms: TermSum) -> StoredSum:
        return [(at, str(count)) for at, count in terms.items()]

    scaled = model.scaled
    terms = zip(model.coefficients, scaled.monomials, strict=True)
    return {
        "rule": "lyapunov",
        "on_limit_set": on_limit_set,
        "forms": list(map(stored, model.forms)),
        "terms": [(stored(coefficient), list(powers)) for coefficient, powers in terms],
        "derivatives": [(at, stored_sum(each)) for at, each in scaled.derivatives.items()],
        "relations": list(map(stored_sum, scaled.relations)),
        "logarithms": [(stored(weight), at) for at, weight in function.logarithms.items()],
        "quadratics": [(stored(weight), at) for at, weight in function.quadratics.items()],
        "means": [(stored(amount), list(m)) for m, amount in function.means.items()],
        "squares": [(stored(amount), at, list(m)) for (at, m), amount in function.squares.items()],
        "multiples": [(stored(x), at, list(m)) for (at, m), x in function.multiples.items()],
    }


def limit_with_ceilings(setting: Setting) -> StateSet:
    """The limit set, with each ceiling such as x <= 1 that stands for a class left out."""
    limit, system = setting.limit, setting.system
    for ceiling in setting.long_run.ceilings if setting.long_run else ():
        is_constant = set(symbols_in(ceiling.level)) <= set(system.parameters)
        members = system.compartments_in(ceiling.form)
        if is_constant and not any(setting.threshold.state[at] for at in members):
            limit = limit.assuming(ratio_in(ceiling.level, system.ring) - ceiling.form)
    return limit


def read_lyapunov(setting: Setting, data: Lyapunov) -> tuple[ScaledModel, LyapunovFunction]:
    """Only the shape of the data is checked here."""
    ring = setting.system.ring
    forms = [read_ratio(form, ring) for form in data["forms"]]
    require(forms and data["terms"], _MALFORMED)

    def position(at: int, among: range | dict[int, TermSum]) -> int:
        require(type(at) is int and at in among, _MALFORMED)
        return at

    def monomial(powers: list[int]) -> Powers:
        require(len(powers) == len(forms), _MALFORMED)
        return tuple(position(power, range(-HIGHEST_POWER, HIGHEST_POWER)) for power in powers)

    def term_sum(pairs: StoredSum) -> TermSum:
        return {position(at, range(len(data["terms"]))): number(count) for at, count in pairs}

    all_forms = range(len(forms))
    scaled = ScaledSystem(
        [monomial(powers) for _, powers in data["terms"]],
        {position(at, all_forms): term_sum(pairs) for at, pairs in data["derivatives"]},
        list(map(term_sum, data["relations"])),
    )
    states = limit_with_ceilings(setting) if data["on_limit_set"] else setting.region.states
    coefficients = [read_ratio(coefficient, ring) for coefficient, _ in data["terms"]]
    values, moving, relations = scaled.ring, scaled.derivatives, range(len(scaled.relations))
    function = LyapunovFunction(
        {position(at, moving): read_ratio(weight, values) for weight, at in data["logarithms"]},
        {position(at, moving): read_ratio(weight, values) for weight, at in data["quadratics"]},
        {monomial(m): read_ratio(amount, values) for amount, m in data["means"]},
        {
            (position(at, all_forms), monomial(m)): read_ratio(amount, values)
            for amount, at, m in data["squares"]
        },
        {
            (position(at, relations), monomial(m)): read_ratio(amount, values)
            for amount, at, m in data["multiples"]
        },
    )
    return ScaledModel(states, forms, coefficients, scaled), function
