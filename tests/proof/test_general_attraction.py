"""Global stability of the endemic state for all parameter values."""

import copy
import functools
import json

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from textbook_models import TEXTBOOK, spec

import compartml
from compartml.api.analysis import results_of
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.arguments import check_argument
from compartml.proof.checker.general.attraction import checked_attraction
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.general.lyapunov import find_lyapunov
from compartml.proof.general.prover import GeneralProver, equations_of
from compartml.proof.general.reasons import NoProof
from compartml.proof.general.shadows import find_areas
from compartml.report.general_areas import narrate_areas
from compartml.report.general_lyapunov import narrate_lyapunov
from compartml.report.general_lyapunov_formulas import LyapunovFormulas
from compartml.report.general_notation import GeneralNotation

MODELS = TEXTBOOK | {
    "seis_with_deaths": spec(
        "S, E, I",
        """S' = Lambda - beta*S*I - mu*S + gamma*I; E' = beta*S*I - (sigma + mu)*E;
        I' = sigma*E - (gamma + mu + delta)*I""",
    ),
    "sis_groups": spec(
        "x, y", "x' = (1 - x)*(a*x + b*y) - g*x; y' = c*x + d*y - c*x*y - d*y^2 - h*y"
    ),
    "fast_and_slow_by_two_routes": spec(
        "S, E, I, W",
        """let f = b*I + c*W/(K + W); -> S at L; S -> E at (1 - p)*f*S; S -> I at p*f*S;
        E -> I at s*E; S, E, I -> at mu per capita; -> W at x*I; W -> at d*W""",
        shares="p",
    ),
    "closed_seis": spec(
        "S, E, I", "S -> E at beta*S*I/(S + E + I); E -> I at sigma*E; I -> S at gamma*I"
    ),
    "sirs_with_vector": spec(
        "S, I, R, U, V",
        """-> S at H; S -> I at a*V*S; I -> R at g*I; R -> S at w*R; S, I, R -> at mu per capita;
        -> U at L; U -> V at b*U*I; U, V -> at m per capita""",
    ),
    # The infected add to the susceptible, at a rate that is less than their own exit.
    "returns": spec(
        "S, E, I",
        "S' = L - m*S - b*S*I + r*I; E' = b*S*I - (s + m)*E; I' = s*E - (r + k)*I",
    ),
    # The class 1 - S - I is fed by the infected only if g > theta, and by births only if B < mu.
    "left_out": spec(
        "S, I",
        "S' = B - mu*S - b*S*I + w*(1 - S - I); I' = b*S*I - (mu + g - theta)*I",
    )
    + "region S + I <= 1\nassume B <= mu\nassume B + theta <= mu + g\n",
    # The predator may be absent from an endemic state, whether or not it could invade.
    "predator": spec(
        "S, I, P",
        "-> S at L; S -> I at b*S*I; I -> P at c*I*P; S, I, P -> at m per capita",
    ),
    "two_strains": spec(
        "S, I, J", "-> S at L; S -> I at a*S*I; S -> J at b*S*J; S, I, J -> at m per capita"
    ),
    # The recovered recruit each other to Q, which has no effect on the infection.
    "rumour_downstream": spec(
        "S, I, R, Q",
        """-> S at L; S -> I at b*S*I; I -> R at g*I; R -> Q at c*R*Q^2;
        S, I, R, Q -> at m per capita""",
    ),
}

# Each has a Hopf point or several endemic states with R0 > 1, at some values.
UNRULY = {
    "long_immunity": spec(
        "S, I, P, Q, R",
        """S -> I at beta*S*I; I -> P at g*I; P -> Q at w*P; Q -> R at w*Q; R -> S at w*R""",
    ),
    "saturated_treatment": spec(
        "S, I", "S' = A - d*S - b*S*I; I' = b*S*I - (d + g)*I - r*I/(1 + a*I)"
    ),
    "rising_incidence": spec("S, I, R", "S -> I at b*S*I*(1 + v*I); I -> R at g*I; R -> S at w*R"),
    "logistic_cells": spec(
        "T, I, V", "T' = r*T*(1 - T/K) - b*T*V; I' = b*T*V - d*I; V' = p*I - c*V"
    ),
}

ONE, TWO, MINUS_ONE = ({"above": [[[text, []]]], "below": []} for text in ("1", "2", "-1"))


@functools.cache
def setting_of(name):
    results = results_of(compartml.parse((MODELS | UNRULY)[name]).analyze())
    return GeneralProver(results, equations_of(results)).groundwork([]).setting


@functools.cache
def _found(name, find):
    return json.loads(json.dumps(find(setting_of(name))))


def certificate(name, find=find_lyapunov):
    return copy.deepcopy(_found(name, find))


def assert_rejected(name, data, why):
    with pytest.raises(Rejected, match=why):
        check_argument(setting_of(name), data)


@pytest.mark.parametrize(
    "name",
    [
        "sirs",
        "two_groups",
        "seis_with_deaths",
        "sis_groups",
        "returns",
        "fast_and_slow_by_two_routes",
    ],
)
def test_a_function_is_found_and_survives_json(name):
    check_argument(setting_of(name), certificate(name))


@pytest.mark.parametrize("name", ["closed_seis", "sirs_with_vector", "sis_groups"])
def test_areas_shrink(name):
    check_argument(setting_of(name), certificate(name, find_areas))


@pytest.mark.parametrize("find", [find_lyapunov, find_areas])
@pytest.mark.parametrize("name", [*UNRULY, "predator", "two_strains", "rumour_downstream"])
def test_a_model_that_may_cycle_or_have_two_states_gets_no_proof(name, find):
    setting = setting_of(name)
    with pytest.raises((NoProof, Rejected)):
        find(setting)


def test_an_inequality_that_keeps_a_class_filled_is_asked_for():
    setting = setting_of("left_out")
    with pytest.raises(SignNotShown) as needed:
        find_areas(setting)
    assert str(needed.value.ratio.above) in ("g - theta", "-theta + g")


def _seis(x, p):
    S, E, I = x
    return [
        p["Lambda"] - p["beta"] * S * I - p["mu"] * S + p["gamma"] * I,
        p["beta"] * S * I - (p["sigma"] + p["mu"]) * E,
        p["sigma"] * E - (p["gamma"] + p["mu"] + p["delta"]) * I,
    ]


def _sis_groups(state, p):
    x, y = state
    return [
        (1 - x) * (p["a"] * x + p["b"] * y) - p["g"] * x,
        (1 - y) * (p["c"] * x + p["d"] * y) - p["h"] * y,
    ]


@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        (
            "seis_with_deaths",
            _seis,
            {"Lambda": 1.0, "beta": 3.0, "mu": 0.4, "gamma": 0.7, "sigma": 1.3, "delta": 0.2},
        ),
        ("sis_groups", _sis_groups, {"a": 1.1, "b": 0.6, "c": 0.3, "d": 2.0, "g": 0.9, "h": 0.5}),
    ],
)
def test_the_printed_derivative_is_that_of_the_printed_function(name, field, values):
    """Against equations written by hand, and an equilibrium found by running them."""
    setting = setting_of(name)
    symbols, notation = setting.system.symbols, GeneralNotation(setting.system)
    formulas = LyapunovFormulas(checked_attraction(setting, certificate(name)), notation)
    run = solve_ivp(lambda _, x: field(x, values), (0, 100), [0.5] * len(symbols))
    state = dict(zip(symbols, fsolve(field, run.y[:, -1], (values,), xtol=1e-13), strict=True))
    forms = {each.lhs: each.rhs for each in formulas.named_forms}
    numbers = {sympy.Symbol(key): value for key, value in values.items()}
    for at, size in formulas.sizes.items():
        numbers[formulas.stars[at]] = size.xreplace(forms).xreplace(state | numbers)
    numbers |= {each.lhs: each.rhs.xreplace(numbers) for each in formulas.named_weights}

    def written_out(terms):
        total = sympy.Add(*terms).replace(formulas.G, lambda m: m - 1 - sympy.log(m))
        return total.xreplace(forms).xreplace(numbers)

    function, change = map(written_out, (formulas.function_terms(), formulas.derivative_terms()))
    for point in np.random.default_rng(0).uniform(0.05, 0.95, (3, len(symbols))):
        at = dict(zip(symbols, point, strict=True))
        slopes = [float(function.diff(symbol).xreplace(at)) for symbol in symbols]
        assert float(change.xreplace(at)) < 0
        assert np.dot(slopes, field(point, values)) == pytest.approx(float(change.xreplace(at)))


def test_the_proof_for_seir_has_the_textbook_function():
    setting = setting_of("seir")
    lines = narrate_lyapunov(setting, certificate("seir"), GeneralNotation(setting.system))
    text = " ".join(line.as_text() for line in lines)
    assert "c_1 = I_star*S_star*beta/(E_star*sigma)" in text
    assert "Lambda*G(S_star/S)" in text
    assert "limit set" not in text


def test_the_proof_by_areas_names_its_weights():
    setting = setting_of("sirs_with_vector")
    data = certificate("sirs_with_vector", find_areas)
    text = " ".join(
        line.as_text() for line in narrate_areas(setting, data, GeneralNotation(setting.system))
    )
    assert "abs(z_1)/I" in text
    assert "S = H/mu" in text


def _set(path, value):
    def edit(data):
        for key in path[:-1]:
            data = data[key]
        data[path[-1]] = value

    return edit


def _without_function(data):
    data.update(logarithms=[], means=[])


@pytest.mark.parametrize(
    ("name", "edit", "why"),
    [
        ("seir", _set(["logarithms", 0, 0], TWO), "derivative of V"),
        ("seir", _set(["means", 0, 0], ONE), "derivative of V"),
        ("seir", lambda data: data["means"].pop(), "derivative of V"),
        ("saturating", _set(["multiples"], []), "derivative of V"),
        ("seir", _set(["means", 0, 0], MINUS_ONE), "weight is not positive"),
        (
            "saturating",
            _set(["multiples", 0, 0, "below"], [[["1", [["a0", 1]]], ["-1", [["a1", 1]]]]]),
            "divide by zero",
        ),
        ("seir", _without_function, "keep the infection from zero"),
        ("seir", _set(["terms", 0, 0], ONE), "not the model's"),
        ("seir", _set(["terms", 0, 0], MINUS_ONE), "coefficient may not be positive"),
        ("seir", lambda data: data["relations"].append([[0, "1"]]), "relation does not hold"),
        ("seir", lambda data: data["derivatives"].pop(0), "malformed"),
        ("seir", _set(["means", 0, 1], [1]), "malformed"),
        ("host_vector", _set(["on_limit_set"], False), "not the model's"),
        ("ross_macdonald", _set(["on_limit_set"], False), "form may be negative"),
    ],
)
def test_an_edited_function_is_rejected(name, edit, why):
    data = certificate(name)
    edit(data)
    assert_rejected(name, data, why)


def test_a_form_that_is_not_shown_to_be_positive_is_rejected():
    data = certificate("sir")
    data["forms"].append({"above": [[["1", [["R", 1]]]]], "below": []})
    for _, powers in (*data["terms"], *data["means"]):
        powers.append(0)
    assert_rejected("sir", data, "may be empty during infection")


def test_a_form_that_lasalles_argument_does_not_reach_is_rejected():
    data = certificate("sir")
    data["forms"].append({"above": [[["1", [["R", 1]]], ["1", []]]], "below": []})
    for _, powers in (*data["terms"], *data["means"]):
        powers.append(0)
    assert_rejected("sir", data, "may stay at zero")


def test_compartments_downstream_must_follow():
    """The function for S and I is right, but R and Q can have two stable states."""
    plain = spec("S, I, R", "-> S at L; S -> I at b*S*I; I -> R at g*I; S, I, R -> at m per capita")
    results = results_of(compartml.parse(plain).analyze())
    data = find_lyapunov(GeneralProver(results, equations_of(results)).groundwork([]).setting)
    assert_rejected("rumour_downstream", json.loads(json.dumps(data)), "not shown to follow")


def test_the_function_of_one_model_does_not_serve_another():
    assert_rejected("sirs", certificate("sir"), "not the model's")


@pytest.mark.parametrize(
    ("name", "edit", "why"),
    [
        ("closed_seis", _set(["shadows"], []), "no shadow"),
        ("closed_seis", _set(["shadows", 0, "own"], MINUS_ONE), "does not change as given"),
        ("closed_seis", _set(["shadows", 0, "weight"], MINUS_ONE), "weight may not be positive"),
        ("sis_groups", _set(["shadows", 0, "weight"], ONE), "area may grow"),
        ("sirs_with_vector", _set(["shadows", 0, "weight"], ONE), "area may grow"),
        ("sirs_with_vector", _set(["shadows", 0, "others", 0, 2], MINUS_ONE), "bound on an entry"),
        ("sirs_with_vector", _set(["shadows", 0, "others", 0, 0], 9), "malformed"),
        ("sirs_with_vector", _set(["derivatives"], []), "may be empty during infection"),
    ],
)
def test_edited_shadows_are_rejected(name, edit, why):
    data = certificate(name, find_areas)
    edit(data)
    assert_rejected(name, data, why)
