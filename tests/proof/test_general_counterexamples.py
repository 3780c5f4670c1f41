"""Values that refute general theorems. Equations written by hand confirm what they show."""

import copy
import functools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from endemic_models import BACKWARD, HOPF, WELL_BEHAVED, ground_of
from textbook_models import TEXTBOOK

from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.counterexamples import Flaw, check_counterexample
from compartml.proof.checker.general.statements import Question
from compartml.proof.general.counterexamples import find_counterexample
from compartml.proof.general.reasons import NoProof

MODELS = TEXTBOOK | WELL_BEHAVED | BACKWARD | HOPF
ABSENT = Question("endemic", "absent", "R0 < 1")
LOCAL = Question("endemic", "local", "R0 > 1")


def vaccine(p, S, V, I):
    return [
        p.Lambda - (p.phi + p.mu + p.beta * I) * S + p.theta * V + p.gamma * I,
        p.phi * S - (p.theta + p.mu + p.sigma * p.beta * I) * V,
        (p.beta * (S + p.sigma * V) - p.gamma - p.mu) * I,
    ]


def vaccine_r0(p):
    share = (p.mu + p.theta + p.sigma * p.phi) / (p.mu + p.theta + p.phi)
    return p.beta * p.Lambda / p.mu * share / (p.gamma + p.mu)


def reinfection(p, S, E, I, T):
    force = p.beta * I / (S + E + I + T)
    return [
        p.Lambda - (force + p.mu) * S,
        force * (S + p.sigma * T - p.p * E) - (p.k + p.mu) * E,
        (p.p * force + p.k) * E - (p.r + p.d + p.mu) * I,
        p.r * I - (p.sigma * force + p.mu) * T,
    ]


def reinfection_r0(p):
    return p.beta * p.k / ((p.k + p.mu) * (p.r + p.d + p.mu))


def logistic(p, S, I):
    infections = p.beta * S * I / (1 + p.a * S)
    return [p.r * S * (1 - S / p.K) - infections, infections - p.k * I]


def squared(p, S, I, R):
    infections = p.beta * S * I**2 / (1 + p.a * I**2)
    return [
        p.Lambda - infections - p.mu * S + p.w * R,
        infections - (p.gamma + p.mu) * I,
        p.gamma * I - (p.w + p.mu) * R,
    ]


def setting_of(name):
    return ground_of(MODELS.get(name, name)).local_setting


@functools.cache
def refuted(name, question):
    return find_counterexample(setting_of(name), question)


def growth_rates(equations, data):
    """Of each state, by complex steps. It must be an equilibrium of the equations."""
    p = SimpleNamespace(**{name: float(Fraction(v)) for name, v in data["values"].items()})
    rates = []
    for state in data["states"]:
        sizes = np.array(list(map(float, state.values())))
        steps = sizes + 1e-30j * np.eye(len(sizes))
        jacobian = np.array([equations(p, *step) for step in steps]).imag.T / 1e-30
        assert sizes.min() > 0
        assert np.linalg.solve(jacobian, equations(p, *sizes)) / sizes == pytest.approx(0, abs=1e-8)
        rates.append(np.linalg.eigvals(jacobian).real.max())
    return p, rates


@pytest.mark.parametrize(
    ("name", "equations", "r0"),
    [("imperfect_vaccine", vaccine, vaccine_r0), ("reinfection", reinfection, reinfection_r0)],
)
def test_a_backward_bifurcation_gives_two_states_below_one(name, equations, r0):
    data = refuted(name, ABSENT)
    p, rates = growth_rates(equations, data)
    assert r0(p) < 1
    assert len(rates) == 2
    assert 0 < p.sigma < 1
    assert all(len(f"{float(Fraction(v)):g}".strip("0.")) <= 3 for v in data["values"].values())


@pytest.mark.parametrize(
    ("name", "equations", "when"),
    [
        ("logistic_saturating", logistic, "R0 > 1"),
        ("reinfection", reinfection, "R0 > 1"),
        ("squared_incidence", squared, "always"),
    ],
)
def test_an_unstable_endemic_state_is_found(name, equations, when):
    _, rates = growth_rates(equations, refuted(name, Question("endemic", "local", when)))
    assert max(rates) > 0


@pytest.mark.parametrize(
    ("name", "question", "flaw"),
    [
        ("sir", ("disease_free", "global", "always"), Flaw.R0_ABOVE_ONE),
        ("sir", ("disease_free", "unstable", "always"), Flaw.R0_BELOW_ONE),
        ("sir", ("endemic", "unique", "always"), Flaw.NO_ENDEMIC_STATE),
        ("sir", ("endemic", "absent", "R0 > 1"), Flaw.ENDEMIC_STATE),
        ("sir", ("endemic", "global", "R0 < 1"), Flaw.R0_BELOW_ONE),
        ("two_groups", ("endemic", "absent", "always"), Flaw.ENDEMIC_STATE),
        ("vector_with_deaths", ("disease_free", "global", "R0 < 1"), Flaw.ENDEMIC_STATE),
        ("standard_with_treatment", ("endemic", "absent", "R0 < 1"), Flaw.ENDEMIC_STATE),
        ("stages_of_immunity", ("endemic", "global", "R0 > 1"), Flaw.UNSTABLE_ENDEMIC_STATE),
    ],
)
def test_each_false_statement_gets_its_flaw(name, question, flaw):
    question = Question(*question)
    assert check_counterexample(setting_of(name), question, refuted(name, question)).flaw is flaw


@pytest.mark.parametrize("question", [ABSENT, LOCAL, Question("endemic", "unique", "R0 > 1")])
def test_a_true_theorem_is_not_refuted(question):
    with pytest.raises(NoProof):
        refuted("seirs", question)


def test_the_values_obey_what_the_spec_assumes():
    # A backward bifurcation needs recovery to be faster than death.
    text = MODELS["imperfect_vaccine"] + "assume gamma < mu\n"
    with pytest.raises(NoProof):
        refuted(text, ABSENT)
    with pytest.raises(Rejected, match="ranges and premises"):
        check_counterexample(setting_of(text), ABSENT, refuted("imperfect_vaccine", ABSENT))


def _scaled(part, name, factor):
    def edit(data):
        numbers = data["values"] if part == "values" else data["states"][0]
        numbers[name] = str(Fraction(numbers[name]) * Fraction(factor))

    return edit


@pytest.mark.parametrize(
    ("edit", "failure"),
    [
        (_scaled("values", "sigma", 1000), "ranges and premises"),
        (_scaled("values", "beta", 100), "wrong side of 1"),
        (_scaled("values", "beta", "0.99"), "not an equilibrium"),
        (_scaled("state", "S", "1.001"), "not an equilibrium"),
        (_scaled("state", "S", -1), "negative"),
        (_scaled("state", "I", 0), "nobody is infected"),
        (_scaled("state", "V", 0), "empty compartment fills"),
        (lambda data: data["states"].append(data["states"][0]), "may be the same"),
        (lambda data: data["states"].clear(), "do not refute"),
    ],
)
def test_an_edited_counterexample_is_rejected(edit, failure):
    data = copy.deepcopy(refuted("imperfect_vaccine", ABSENT))
    edit(data)
    with pytest.raises(Rejected, match=failure):
        check_counterexample(setting_of("imperfect_vaccine"), ABSENT, data)


def test_a_stable_state_refutes_neither_stability_nor_uniqueness():
    data = refuted("sir", Question("endemic", "absent", "R0 > 1"))
    for scope in ("local", "global", "unique"):
        with pytest.raises(Rejected, match="do not refute"):
            check_counterexample(setting_of("sir"), Question("endemic", scope, "R0 > 1"), data)


def test_absence_needs_a_polynomial_with_no_positive_root():
    question = Question("endemic", "exists", "always")
    above_one = refuted("sir", Question("disease_free", "local", "always"))["values"]
    with pytest.raises(Rejected, match="may have a positive root"):
        data = refuted("sir", question) | {"values": above_one}
        check_counterexample(setting_of("sir"), question, data)


def test_a_constant_that_is_no_fraction_is_not_given_a_value_of_its_own():
    text = """compartment S, I
    parameter A, m, b, k, tau
    S' = A - m*S - b*S*I
    I' = b*exp(-m*tau)*S*I - k*I"""
    with pytest.raises(Rejected, match="no exact value"):
        refuted(text, Question("disease_free", "global", "always"))
