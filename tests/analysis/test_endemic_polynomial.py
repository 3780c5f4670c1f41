"""The polynomial whose roots are the endemic states."""

import dataclasses

import numpy as np
import pytest
import sympy
from formula_samples import MODELS

import compartml
from compartml.analysis.formulas import model_formulas
from compartml.api.analysis import results_of
from compartml.symbolic.expressions import Obstacle

QUADRATIC = {
    "media", "reinfection", "svir", "leaky_vaccine", "cholera", "host_vector_deaths",
    "saturating_treatment",
}  # fmt: skip


def polynomial_of(text):
    return results_of(compartml.parse(text).analyze()).endemic_polynomial


@pytest.mark.parametrize("name", MODELS)
def test_the_positive_roots_are_the_equilibria_at_other_values(name):
    model = compartml.parse(MODELS[name])
    found = model.analyze().endemic_polynomial
    assert len(found.coefficients) == (3 if name in QUADRATIC else 2)

    random = np.random.default_rng(1)
    values = {each: round(random.uniform(0.1, 0.4), 3) for each in model.parameters}
    # Enough transmission for R0 > 1.
    raised = ("beta", "b1", "beta_h", "beta_v", "m", "lambda")
    values |= {each: 90.0 for each in raised if each in values}
    if name == "constant_sirs":
        values["S"] = 50.0
    numbers = {sympy.Symbol(each): value for each, value in values.items()}
    numbers[sympy.Symbol("S_start")] = 50.0
    roots = np.roots([float(each.xreplace(numbers)) for each in found.coefficients])
    (root,) = [each.real for each in roots if not each.imag and each.real > 0]
    (equilibrium,) = model.with_values(values).analyze().endemic
    for compartment, formula in found.sizes.items():
        size = float(formula.xreplace(numbers | {found.variable: root}))
        assert size == pytest.approx(equilibrium.state[compartment], rel=1e-8)


def test_saturating_treatment_gives_the_quadratic_that_is_found_by_hand():
    found = polynomial_of(MODELS["saturating_treatment"])
    A, d, lam, k, eps, mu, r, alpha, I = sympy.symbols("A d lambda k eps mu r alpha I")
    # I' = 0 divided by I, with S = A*(1 + k*I)/(d + (d*k + lambda)*I), and cleared of fractions.
    by_hand = ((d + eps + mu) * (1 + alpha * I) + r) * (d + (d * k + lam) * I)
    by_hand -= lam * A * (1 + alpha * I)
    assert found.variable == I
    assert sympy.expand(sympy.Poly(found.coefficients, I).as_expr() - by_hand) == 0


def test_a_rate_that_is_not_rational_has_no_polynomial():
    text = MODELS["sir"].replace("beta*S*I", "beta*S*I*exp(-I)")
    assert polynomial_of(text) is Obstacle.NOT_RATIONAL


def test_the_constant_term_is_written_with_r0():
    analysis = compartml.parse(MODELS["seir"]).analyze()
    assert analysis.to_dict()["endemic_polynomial"]["short_coefficients"] == [
        "k1*k2",
        "k1*k2*mu*(1 - R0)",
    ]
    assert "so lambda = mu*(R0 - 1)" in analysis.to_text()
    assert r"\left(1 - \mathcal{R}_0\right)" in analysis.to_latex()


def test_with_values_it_is_printed_where_there_is_no_closed_form():
    model = compartml.load("dengue_migration").with_scenario("bistable")
    analysis = model.analyze()
    assert "(1 - R0^2)" in analysis.to_text(full=True)
    found = analysis.endemic_polynomial
    numbers = {sympy.Symbol(name): value for name, value in model.parameters.items()}
    roots = np.roots([float(each.xreplace(numbers)) for each in found.coefficients])
    cases = [float(found.sizes["I_H"].xreplace(numbers | {found.variable: x})) for x in roots]
    assert sorted(cases) == pytest.approx(sorted(each.state["I_H"] for each in analysis.endemic))
    assert "positive root" not in compartml.load("seir").analyze().to_text(full=True)


def test_a_polynomial_that_misses_an_equilibrium_is_not_printed(monkeypatch):
    right = model_formulas.eliminated

    def wrong(*arguments):
        found = right(*arguments)
        return dataclasses.replace(
            found, coefficients=[2 * found.coefficients[0], *found.coefficients[1:]]
        )

    monkeypatch.setattr(model_formulas, "eliminated", wrong)
    assert polynomial_of(MODELS["seir"]) is Obstacle.OTHER_NUMBERS


def test_an_immune_response_that_may_be_absent_gets_a_note():
    text = MODELS["virus"].replace("- a*y", "- a*y - p*y*z")
    analysis = compartml.parse(
        text + "compartment z = 1\nparameter p, c, b\nz' = c*y*z - b*z\ninfected y, v"
    ).analyze()
    assert analysis.endemic_polynomial.nonzero == ["z"]
    assert any("takes z to be above zero" in note for note in analysis.notes)
