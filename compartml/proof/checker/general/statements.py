"""The words of a general theorem. Stored theorems are compared with them, so they must not change.

Formulas are written here from the certificate's own data, term by term, so that no change in sympy
can alter a statement.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from compartml.proof.checker.general.ceilings import StoredCeiling
from compartml.proof.checker.general.certificate import GeneralCertificate, StoredPremise
from compartml.proof.checker.general.stored import StoredPoly, StoredRatio

When: TypeAlias = Literal["R0 < 1", "R0 > 1", "always"]


class Question(NamedTuple):
    """What a theorem says, apart from its premises."""

    about: str
    scope: str
    when: When


_CONCLUSIONS = {
    ("solutions", "positive"): "no compartment turns negative",
    ("solutions", "bounded"): "every solution is bounded",
    ("disease_free", "local"): "the disease-free equilibrium is locally asymptotically stable",
    ("disease_free", "unstable"): "the disease-free equilibrium is unstable",
    ("disease_free", "global"): "the disease-free equilibrium is globally asymptotically stable",
    ("endemic", "absent"): "there is no endemic equilibrium",
    ("endemic", "exists"): "there is an endemic equilibrium",
    ("endemic", "unique"): "there is exactly one endemic equilibrium",
    ("endemic", "count"): "the endemic equilibria are the positive roots of one polynomial",
    ("endemic", "local"): "every endemic equilibrium is locally asymptotically stable",
    ("endemic", "global"): "the endemic equilibrium is globally asymptotically stable",
}


def is_question(about: object, scope: object, when: object) -> bool:
    return (str(about), str(scope)) in _CONCLUSIONS and when in ("R0 < 1", "R0 > 1", "always")


def _term_text(amount: str, powers: list[tuple[str, int]]) -> str:
    factors = [name if power == 1 else f"{name}^{power}" for name, power in powers]
    size = amount.lstrip("-")
    return "*".join(factors if size == "1" and factors else [size, *factors])


def _poly_text(terms: StoredPoly) -> str:
    gains = [_term_text(*term) for term in terms if not term[0].startswith("-")]
    losses = [_term_text(*term) for term in terms if term[0].startswith("-")]
    if not gains:
        return "-" + " - ".join(losses) if losses else "0"
    return " - ".join([" + ".join(gains), *losses])


def ratio_text(ratio: StoredRatio) -> str:
    if len(ratio["above"]) == 1 and not ratio["below"]:
        return _poly_text(ratio["above"][0])

    def product(polys: list[StoredPoly]) -> str:
        # Names come before sums, as in Lambda*(1 - p).
        ordered = sorted(polys, key=lambda poly: len(poly) > 1)
        return "*".join(_poly_text(p) if len(p) == 1 else f"({_poly_text(p)})" for p in ordered)

    above, below = product(ratio["above"]), product(ratio["below"])
    if not below:
        return above
    is_one_factor = len(ratio["below"]) == 1 and (below.startswith("(") or "*" not in below)
    return f"{above}/{below}" if is_one_factor else f"{above}/({below})"


def premise_text(premise: StoredPremise) -> str:
    return f"{ratio_text(premise['left'])} {premise['relation']} {ratio_text(premise['right'])}"


def region_texts(certificate: GeneralCertificate) -> list[str]:
    return [f"{ratio_text(form)} <= {ratio_text(level)}" for form, level in certificate["region"]]


def joined(phrases: Sequence[str]) -> str:
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def _attracting_region(ceilings: list[StoredCeiling]) -> str:
    bounds = [f"{ratio_text(each['form'])} <= {ratio_text(each['level'])}" for each in ceilings]
    meanings = []
    for each in ceilings:
        if each["smallest"]:
            meanings.append(
                f"{each['symbol']} = min({', '.join(map(ratio_text, each['smallest']))})"
            )
        elif each["symbol"]:
            meanings.append(f"{each['symbol']} is the initial {ratio_text(each['form'])}")
    where = f", where {joined(meanings)}," if meanings else ""
    follows_start = any(each["symbol"] and not each["smallest"] for each in ceilings)
    quality = "invariant" if follows_start else "invariant and attracting"
    return f"the region {joined(bounds)}{where} is {quality}"


def statement(
    question: Question,
    premises: Sequence[str] = (),
    starts: Sequence[str] = (),
    ceilings: Sequence[StoredCeiling] = (),
    counters: Sequence[str] = (),
) -> str:
    """`starts` are the conditions on the initial sizes, such as "S + I > 0"."""
    conclusion = _CONCLUSIONS[question.about, question.scope]
    if question.scope == "bounded" and counters:
        conclusion += f" apart from the running count of {joined(counters)}"
    if question.scope == "bounded" and ceilings:
        conclusion += f", and {_attracting_region(list(ceilings))}"
    if starts:
        is_about_solutions = question.about == "solutions" or question.scope == "global"
        among = "for starts with" if is_about_solutions else "among the states with"
        conclusion += f", {among} {joined(starts)}"
    conditions = [*premises] if question.when == "always" else [question.when, *premises]
    if conditions:
        return f"If {joined(conditions)}, {conclusion}."
    return f"{conclusion[0].upper()}{conclusion[1:]}."
