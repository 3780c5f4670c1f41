"""The direction of the bifurcation at R0 = 1, for a spec with no values."""

import dataclasses
import pickle

import pytest
import sympy
from formula_samples import MODELS

import compartml
from compartml.analysis.bifurcation import condition


def bifurcate(name, vary=None):
    return compartml.parse(MODELS[name]).bifurcate(vary)


@pytest.mark.parametrize("name", ["sirs", "staged", "svir", "host_vector"])
def test_models_that_are_always_forward(name):
    found = bifurcate(name)
    assert (found.direction, found.condition, found.branches) == ("forward", -1, [])


def test_saturating_treatment_is_backward_where_the_middle_coefficient_is_negative():
    A, d, lam, k, eps, mu, r, alpha = sympy.symbols("A d lambda k eps mu r alpha")
    exits = d + eps + mu
    # From ((d + eps + mu)*(1 + alpha*I) + r)*(d + (d*k + lambda)*I) = lambda*A*(1 + alpha*I).
    middle = (exits + r) * (d * k + lam) + exits * alpha * d - lam * A * alpha
    at_threshold = middle.subs(lam, d * (exits + r) / A)
    found = bifurcate("saturating_treatment")
    assert found.direction is None
    assert sympy.simplify(found.condition / at_threshold) == -A / d
    assert "A*alpha*r > k1*(A*k + k1)" in repr(found)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


def test_the_coefficients_of_sir():
    formulas = bifurcate("sir").to_dict()["formulas"]
    assert (formulas["critical"], formulas["a"], formulas["b"]) == (
        "mu*(gamma + mu)/Lambda",
        "2*beta*w_S",
        "Lambda/mu",
    )
    assert formulas["entries"]["w_S"] == "-Lambda*beta/mu^2"


def test_the_parameter_can_be_chosen():
    formulas = bifurcate("sir", {"Lambda": (1, 2)}).to_dict()["formulas"]
    assert (formulas["critical"], formulas["b"]) == ("mu*(gamma + mu)/beta", "beta/mu")


def test_what_is_taken_to_be_positive_is_stated():
    assert "with 1 - p > 0" in repr(bifurcate("reinfection"))


def test_a_condition_that_is_wrong_for_some_values_is_withheld(monkeypatch):
    right = condition._derived

    def ignoring_the_vector(*arguments):
        found = right(*arguments)
        wrong = sympy.Symbol("d") - sympy.Symbol("mu_h")
        formulas = dataclasses.replace(found.formulas, condition=wrong, inequality=None)
        return dataclasses.replace(found, formulas=formulas)

    monkeypatch.setattr(condition, "_derived", ignoring_the_vector)
    with pytest.raises(compartml.InputError, match="did not agree"):
        bifurcate("host_vector_deaths")


def test_a_model_with_no_direction_is_refused():
    closed = "compartment S, I, R\nparameter beta, gamma\nS -> I at beta*S*I\nI -> R at gamma*I"
    with pytest.raises(compartml.InputError, match="needs a value for beta, gamma"):
        compartml.parse(closed).bifurcate()
