"""Builds facts and steps for the tests of the checker, with every true inequality proved."""

import copy
import functools

import pytest

from compartml import load, parse
from compartml.api.analysis import results_of
from compartml.proof.absorbing import absorption_of
from compartml.proof.checker import region, sublinear
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import Rejected, number
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.steps import apply_steps
from compartml.proof.checker.system import ExactSystem
from compartml.proof.handelman import nonnegative
from compartml.proof.prover import prover_for
from compartml.proof.regions import RegionSearch

NO_PROOF = {"sign": 1, "above": [], "below": [["1", []]]}
SIR = """compartment S = 1, I = 1
-> S at 1
S -> I at 4*S*I
S, I -> at 1 per capita
"""


def rejected(words):
    return pytest.raises(Rejected, match=words)


def shown(ratio, bounds):
    return nonnegative(ratio, bounds) or NO_PROOF


def facts_of(text):
    return Facts(ExactSystem(results_of(parse(text).analyze()).instant))


def entered(text, *bounds):
    facts = facts_of(text)
    trial = facts.copy()
    for bound in [*facts.values, *map(facts.form, bounds)]:
        trial.add_bound(bound)
    faces = [shown(trial.derivative(b), [*trial.bounds, -b]) for b in trial.bounds]
    region.enter_region(facts, {"bounds": list(bounds), "faces": faces})
    return facts


def absorption(facts):
    gens = facts.system.ring.gens
    return absorption_of(RegionSearch(facts, [sum(gens)], [number(1)] * len(gens)), facts)


def absorbed(text, *bounds):
    facts = entered(text, *bounds)
    absorb(facts, absorption(facts))
    return facts


def at_most(name, limit):
    return {name: "-1", "1": str(limit)}


@functools.cache
def _proved(text):
    model = load(*text) if isinstance(text, tuple) else parse(text)
    return prover_for(results_of(model.analyze())), model.prove().theorems[-1].certificate


def proved(text):
    """The model's prover, and a copy of the certificate of its last global theorem."""
    prover, certificate = _proved(text)
    return prover, copy.deepcopy(certificate)


def before_last_step(text):
    prover, certificate = proved(text)
    facts = prover.facts.copy()
    region.enter_region(facts, certificate["region"])
    absorb(facts, certificate["absorption"])
    apply_steps(facts, certificate["steps"][:-1])
    return facts, certificate["steps"][-1]


def linear(forms, matrix):
    return {"rule": "linear", "forms": forms, "matrix": matrix}


def settle(facts, forms, levels):
    heads, changes, bounds = sublinear.subsystem(facts, list(map(facts.form, forms)))
    links, saturation = sublinear.conditions(heads, changes)
    proofs = [shown(condition, bounds) for condition in (*links.values(), *saturation)]
    apply_steps(facts, [{"rule": "sublinear", "forms": forms, "levels": levels, "proofs": proofs}])
    return facts
