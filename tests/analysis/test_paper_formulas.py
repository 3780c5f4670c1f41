"""R0 as a paper prints it: in named parts, with positive factors and no literal sizes."""

import math
import re

import pytest
import sympy
from formula_samples import MODELS
from pytest import approx

import compartml
from compartml.analysis.formulas import linearisation, r0_formula, routes
from compartml.notation.formulas import formula_text

TWO_ROUTES = """
compartment S = 1, E = 0.01, A, I
parameter beta = 0.4, u = 0.1, eps = 0.1, nu = 0.5, a = 0.5, s = 0.2
parameter ga = 0.14, gi = 0.15, th = 0.01, d = 0.01
S -> E at beta*(1 - u)*(1 - eps)*(a*A + I)*S/(S + E + A + I)
E -> A at nu*s*E
E -> I at (1 - nu)*s*E
A -> S at (ga + th)*A
I -> S at (gi + d)*I
"""
LITERAL = """
compartment S = 43994, I = 6, R
parameter beta = 0.3, gamma = 0.1, N = 44000
S -> I at beta*S*I/N
I -> R at gamma*I
"""


def analyze(text):
    return compartml.parse(text).analyze()


def parts_of(analysis):
    return {part.name: formula_text(part.formula) for part in analysis.r0.parts}


def test_r0_is_a_sum_over_routes_with_positive_factors():
    r0 = analyze(TWO_ROUTES).r0
    expected = "beta*(1 - eps)*(1 - u)*(a*nu/(ga + th) + (1 - nu)/(d + gi))"
    assert formula_text(r0.formula) == expected
    assert {part.name: part.value for part in r0.parts} == {
        "R0_A": approx(0.4 * 0.81 * 0.25 / 0.15),
        "R0_I": approx(0.4 * 0.81 * 0.5 / 0.16),
    }


def test_factors_stay_positive_where_one_is_zero():
    r0 = compartml.parse(TWO_ROUTES).with_values(u=1, nu=1).analyze().r0
    assert "(1 - u)" in formula_text(r0.formula)
    assert [part.value for part in r0.parts] == [0, 0]


def test_fast_and_slow_routes_to_one_infectious_compartment():
    assert parts_of(analyze(MODELS["fast_and_slow"])) == {
        "R0_via_L": "Lambda*beta*v*(1 - p)/(mu*(d + mu)*(mu + v))",
        "R0_direct": "Lambda*beta*p/(mu*(d + mu))",
    }


def test_the_parts_of_a_host_and_a_vector():
    analysis = analyze(MODELS["ross_macdonald"])
    assert parts_of(analysis) == {"R0_xy": "a*c/r", "R0_yx": "a*b*m/mu"}
    assert formula_text(analysis.r0.formula_in_parts) == "sqrt(R0_xy*R0_yx)"


def test_each_strain_is_a_part():
    r0 = compartml.load("two_strain").analyze().r0
    assert [(part.name, part.infectious) for part in r0.parts] == [
        ("R0_1", ["I1"]),
        ("R0_2", ["I2"]),
    ]
    assert max(part.value for part in r0.parts) == approx(r0.value)


def test_the_parts_of_two_ways_round_give_the_root_of_their_quadratic():
    r0 = compartml.load("zika_vertical").analyze().r0
    direct, there, back = (part.value for part in r0.parts)
    assert r0.value == approx((direct + math.sqrt(direct**2 + 4 * there * back)) / 2)


def test_a_size_from_the_initial_state_has_a_name():
    analysis = analyze(LITERAL)
    assert "= beta*S_0/(N*gamma)\n     where S_0 = 44000" in analysis.to_text()
    assert parts_of(analysis) == {"R0_I": "S_0*beta/(N*gamma)"}
    assert str(analysis.r0.formula) == analysis.to_dict()["r0"]["formula"] == "beta/gamma"
    assert any("S_0 equals N" in note for note in analysis.notes)
    # With another N nothing cancels, and a program can still evaluate the formula.
    analysis = analyze(LITERAL.replace("N = 44000", "N = 50000"))
    values = dict(zip(sympy.symbols("beta gamma N"), (0.3, 0.1, 88000), strict=True))
    assert float(analysis.r0.formula.subs(values)) == approx(1.5)


def test_a_closed_population_that_vaccination_divides_has_a_name():
    analysis = analyze("""
        compartment S = 990, V, I = 10
        parameter beta = 0.001, phi = 0.1, theta = 0.05, s = 0.2, gamma = 0.1
        S -> V at phi*S
        V -> S at theta*V
        S -> I at beta*S*I
        V -> I at s*beta*V*I
        I -> S at gamma*I""")
    assert formula_text(analysis.r0.short_formula) == "N*beta*(phi*s + theta)/(gamma*(phi + theta))"
    assert analysis.r0.abbreviations == {sympy.Symbol("N"): 1000}
    assert "a0 = gamma*(phi + theta)*(1 - R0)" in analysis.to_text(full=True)


def test_a_size_that_cancels_leaves_no_number():
    analysis = analyze("""
        index age = child, adult
        parameter contact[age, age] = [[7, 1], [1, 1]]
        parameter q = 0.1, gamma = 0.2
        compartment S[age] = 999, I[age] = 1, R[age]
        S[a] -> I[a] at q*S[a]*sum(contact[a, b]*I[b]/1000 for b in age) for a in age
        I[a] -> R[a] at gamma per capita for a in age""")
    assert parts_of(analysis)["R0_adult_to_child"] == "contact[child,adult]*q/gamma"
    assert "1000" not in formula_text(analysis.r0.formula)


def test_abbreviations_have_no_gaps_and_serve_the_matrices_too():
    # The exit rate of A is a sum too, but A infects nobody.
    extra = "parameter k1\ninfected I1, I2, I3, A\nI1, I2, I3, A -> at k1 per capita"
    data = analyze(MODELS["staged"] + extra).to_dict()
    assert list(data["r0"]["abbreviations"]) == ["w1", "w2", "w3"]
    diagonal = [row[at] for at, row in enumerate(data["V"]["short_formula"])]
    assert diagonal == ["w1", "w2", "w3", "d + k1 + mu"]
    assert data["V"]["formula"][0][0] == data["abbreviations"]["w1"] == "g1 + k1 + mu"


def test_a_made_up_name_does_not_look_like_one_of_the_spec():
    text = LITERAL.replace("gamma", "S0")
    assert list(map(str, analyze(text).r0.abbreviations)) == ["S_free"]


def test_a_wrong_part_is_not_printed(monkeypatch):
    """The two parts are swapped, so that their sum is still right."""

    def swapped(*arguments):
        split = routes.split_into_parts(*arguments)
        (a, first), (b, second) = split.parts.items()
        parts = {
            a: routes.R0Term(first.label, second.formula, first.route),
            b: routes.R0Term(second.label, first.formula, second.route),
        }
        return routes.Split(split.outline, parts)

    monkeypatch.setattr(r0_formula, "split_into_parts", swapped)
    r0 = analyze(TWO_ROUTES).r0
    assert (r0.formula, r0.parts) == (None, [])


def test_wrong_matrices_are_not_printed(monkeypatch):
    """F and V are both doubled, which leaves R0 as it is."""
    right = linearisation.infection_matrices

    def doubled(*arguments):
        pair = right(*arguments)
        return linearisation.InfectionMatrices(2 * pair.F, 2 * pair.V, [])

    monkeypatch.setattr(linearisation, "infection_matrices", doubled)
    analysis = analyze(TWO_ROUTES)
    assert analysis.F is None
    assert any("F and V" in note and "did not agree" in note for note in analysis.notes)


@pytest.mark.parametrize("limit", ["_LONGEST_PARTS", "_LONGEST_WHOLE_R0"])
def test_a_formula_that_is_too_long_gets_a_note(monkeypatch, limit):
    monkeypatch.setattr(r0_formula, limit, 5)
    assert any(re.search("R0 is left out.*too long", note) for note in analyze(TWO_ROUTES).notes)
