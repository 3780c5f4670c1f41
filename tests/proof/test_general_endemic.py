"""Existence, number and local stability of endemic states, for all parameter values."""

import copy
import dataclasses

import pytest
import sympy
from endemic_models import BACKWARD, HOPF, WELL_BEHAVED, ground_of
from textbook_models import TEXTBOOK, spec

import compartml
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import algebra, root_counts
from compartml.proof.checker.general.arguments import check_argument
from compartml.proof.checker.general.endemic_local import check_endemic_local
from compartml.proof.checker.general.existence import check_existence
from compartml.proof.checker.general.hurwitz import stable_factors
from compartml.proof.checker.general.occupancy import occupancy
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.stored import stored
from compartml.proof.general import endemic
from compartml.proof.general.reasons import NoProof
from compartml.proof.general.steady_states import eliminations_in

MODELS = TEXTBOOK | WELL_BEHAVED | BACKWARD | HOPF
NO_STEPS = {"rule": "existence", "afterwards": []}
TWO_STRAINS = spec("S, I, J", "S' = A - m*S - a*S*I - b*S*J; I' = a*S*I - g*I; J' = b*S*J - h*J")


def setting_of(name):
    return ground_of(MODELS.get(name, name)).local_setting


def as_formula(ratio):
    return ratio.above.as_expr() / ratio.denominator.as_expr()


def coefficients_of(name):
    found = root_counts.read_equation(setting_of(name), endemic.find_cases(setting_of(name)))
    return [as_formula(found.states.written_out(each)) for each in found.coefficients]


def are_proportional(first, second):
    pairs = zip(first, second, strict=True)
    return all(
        sympy.expand(sympy.numer(sympy.together(a * second[0] - b * first[0]))) == 0
        for a, b in pairs
    )


@pytest.mark.parametrize(
    ("name", "count", "stability"),
    [
        ("sir_constant", "one_root", "feedback"),
        ("ross_macdonald", "one_root", "feedback"),
        ("five_stages", "one_root", "feedback"),
        ("closed_sirs", "one_root", "hurwitz"),
        ("seirs", "one_root", "hurwitz"),
        ("seirs_standard", "one_root", "hurwitz"),
        ("seirs_without_s", "one_root", "hurwitz"),
        ("three_susceptibilities", "one_root", "hurwitz"),
        ("logistic_host", "at_most_one_root", "hurwitz"),
        ("imperfect_vaccine", "one_root", "stable_root"),
        ("sis_groups", "sublinear_map", "feedback"),
        ("standard_groups", "sublinear_map", "feedback"),
    ],
)
def test_one_stable_endemic_state(name, count, stability):
    setting = setting_of(name)
    for rule in (count, stability):
        data = getattr(endemic, f"find_{rule}")(setting)
        assert data["rule"] == rule
        check_argument(setting, data)


@pytest.mark.parametrize("name", ["sir_constant", "logistic_host", "sis_groups", "two_groups"])
def test_an_endemic_state_exists(name):
    setting = ground_of(MODELS[name]).setting
    found = check_existence(setting, endemic.find_existence(setting))
    assert found.transmitting == setting.system.infected


def test_the_polynomial_of_saturated_treatment_is_the_one_worked_out_by_hand():
    A, d, beta, k, eps, mu, r, alpha, I = sympy.symbols("A d lambda k eps mu r alpha I")
    # With S = A*(1 + k*I)/(d + (d*k + beta)*I), the equation I'/I = 0 times its denominators is:
    left = ((d + eps + mu) * (1 + alpha * I) + r) * (d + (d * k + beta) * I)
    by_hand = sympy.Poly(left - beta * A * (1 + alpha * I), I).all_coeffs()[::-1]
    assert list(map(sympy.expand, coefficients_of("saturated_treatment"))) == by_hand


@pytest.mark.parametrize("name", ["seirs", "saturated_treatment", "vector_with_deaths"])
def test_analyze_prints_the_same_polynomial(name):
    printed = compartml.parse(MODELS[name]).analyze().endemic_polynomial.coefficients
    assert are_proportional(coefficients_of(name), printed[::-1])


def test_a_backward_bifurcation_gets_its_cases_and_not_the_theorem_that_it_breaks():
    setting = setting_of("saturated_treatment")
    _, cases = root_counts.check_cases(setting, endemic.find_cases(setting))
    assert {case.signs: case.counts for case in cases} == {
        (-1, 1, 1): [1],
        (-1, -1, 1): [1],
        (1, 1, 1): [0],
        (1, -1, 1): [0, 2],
    }


def test_no_state_is_promised_at_the_edge_where_it_runs_off_to_infinity():
    # With q = 1 none of the infected die, and R0 > 1 leaves no equilibrium.
    text = spec("S, I", "S' = A - m*S - b*S*I + q*g*I; I' = b*S*I - g*I") + "assume q <= 1\n"
    setting = setting_of(text)
    with pytest.raises(Rejected):
        endemic.find_one_root(setting)
    _, cases = root_counts.check_cases(setting, endemic.find_cases(setting))
    assert [case.counts for case in cases if case.signs[0] < 0] == [[1], [0]]


@pytest.mark.parametrize("name", BACKWARD)
def test_absence_is_not_proved_where_the_bifurcation_can_be_backward(name):
    with pytest.raises((Rejected, NoProof)):
        endemic.find_no_root(setting_of(name))


@pytest.mark.parametrize("name", [*HOPF, "saturated_treatment"])
@pytest.mark.parametrize(
    "find", [endemic.find_hurwitz, endemic.find_feedback, endemic.find_stable_root]
)
def test_stability_is_not_proved_where_there_is_a_hopf_point(name, find):
    with pytest.raises((Rejected, NoProof)):
        find(setting_of(name))


def test_the_gain_of_sir_is_the_one_worked_out_by_hand():
    setting = setting_of("sir")
    (gain,) = check_endemic_local(setting, endemic.find_feedback(setting)).gains
    w, force = sympy.Symbol(" eigenvalue"), sympy.Symbol(" force 0")
    mu, gamma, delta = sympy.symbols("mu gamma delta")
    k = mu + gamma + delta
    assert sympy.cancel(as_formula(gain.ratio) - k * (w + mu) / ((w + k) * (w + force + mu))) == 0


@pytest.mark.parametrize(
    ("rows", "conserved", "failure"),
    [
        ([[1]], 0, "coefficient"),
        ([[0]], 0, "eigenvalue is zero"),
        ([[-1]], 1, "eigenvalue is zero"),
        # (x + 1)^3 + 9 has positive coefficients, and two roots with real part 0.04.
        ([[-1, 0, -9], [1, -1, 0], [0, 1, -1]], 0, "Hurwitz determinant"),
        # So has (x + 1)^4 + 5, whose roots furthest right have real part 0.06.
        ([[-1, 0, 0, -5], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]], 0, "Hurwitz determinant"),
    ],
)
def test_an_unstable_matrix_is_rejected(rows, conserved, failure):
    ring = algebra.ring_of((sympy.Symbol("x"),))
    matrix = [[algebra.constant(ring, entry) for entry in row] for row in rows]
    with pytest.raises(Rejected, match=failure):
        stable_factors(matrix, 0, Domain(), conserved)


def test_an_equilibrium_with_empty_compartments_is_not_overlooked():
    immune = spec("T, I, Z", "T' = s - d*T - b*T*I; I' = b*T*I - a*I - p*I*Z; Z' = c*I*Z - h*Z")
    for text in (TWO_STRAINS, immune):
        with pytest.raises(Rejected, match="only some compartments"):
            occupancy(ground_of(text).region)


def test_a_compartment_that_nothing_enters_is_set_aside():
    text = spec("S, I, V", "S' = A - m*S - b*S*I + w*V; I' = b*S*I - k*I; V' = -w*V - m*V")
    assert occupancy(ground_of(text).region).empty == [2]
    assert endemic.find_one_root(setting_of(text))["rule"] == "one_root"


def test_existence_needs_bounded_solutions():
    with pytest.raises(Rejected, match="not shown to be bounded"):
        check_existence(setting_of("sir"), NO_STEPS)


def test_existence_needs_the_other_equilibria_without_infection_ruled_out():
    with pytest.raises(Rejected, match="may not settle"):
        check_existence(ground_of(MODELS["logistic_host"]).setting, NO_STEPS)


def test_existence_needs_one_block_of_transmission():
    # J is fed by I, and may also spread by itself.
    text = spec(
        "S, U, I, J",
        """-> S at A; -> U at B; S -> I at a*S*I; U -> J at b*U*J + c*U*I;
        S, U, I, J -> at m per capita""",
    )
    with pytest.raises(Rejected, match="separate sets"):
        check_existence(ground_of(text).setting, NO_STEPS)


def test_existence_needs_a_state_with_infection_in_the_region():
    setting = ground_of(MODELS["virus"]).setting
    system = setting.system
    nobody = dataclasses.replace(setting.region, bounds=[-system.total(system.infected)])
    with pytest.raises(Rejected, match="no state with infection"):
        check_existence(dataclasses.replace(setting, region=nobody), NO_STEPS)


def _with_other_equation(data):
    data["changes"]["S"] = data["changes"]["I"]


def _with_negative_force(data):
    data["forces"][0][0]["above"].append([["-1", []]])


def _with_negative_sum(data):
    data["sums"].append({"above": [[["1", [["mu", 1]]], ["-1", [["gamma", 1]]]]], "below": []})


def _with_step_repeated(data):
    data["steps"].append(data["steps"][0])


def _with_step_missing(data):
    del data["steps"][-1]


def _with_step_on_another_unknown(data):
    data["steps"][:] = [("S", "R")]


@pytest.mark.parametrize(
    ("edit", "failure"),
    [
        (_with_other_equation, "not the model's"),
        (_with_negative_force, "force of infection may not be positive"),
        (_with_negative_sum, "sum of parameters may not be positive"),
        (_with_step_repeated, "names no equation"),
        (_with_step_missing, "not reduced to one"),
        (_with_step_on_another_unknown, "not linear"),
    ],
)
def test_an_edited_elimination_is_rejected(edit, failure):
    data = copy.deepcopy(endemic.find_one_root(setting_of("sir")))
    edit(data["elimination"])
    with pytest.raises(Rejected, match=failure):
        check_argument(setting_of("sir"), data)


def _count(name, rule, steps, divisor=None):
    elimination = {"forces": [], "sums": [], "changes": {}, "steps": steps}
    check_argument(setting_of(name), {"rule": rule, "elimination": elimination, "divisor": divisor})


def test_a_step_may_not_divide_by_what_can_be_zero():
    # S' = (gamma - beta*S)*I + (Lambda - mu*S), and both brackets may be zero.
    with pytest.raises(Rejected, match="may divide by zero"):
        _count("sis", "one_root", [("S", "I")])


def test_a_root_must_give_positive_sizes():
    with pytest.raises(Rejected, match="compartment may not be positive"):
        _count("logistic_host", "one_root", [("S", "S")])


def test_the_divisor_must_be_positive_and_make_the_ratio_rise():
    setting = setting_of("saturated_treatment")
    data, one = endemic.find_cases(setting) | {"rule": "no_root"}, setting.system.one
    with pytest.raises(Rejected, match="divisor may not be positive"):
        check_argument(setting, data | {"divisor": stored(-one)})
    with pytest.raises(Rejected, match="may rise with the force"):
        check_argument(setting, data | {"divisor": stored(one)})


def test_three_changes_of_sign_are_not_taken_for_one():
    with pytest.raises(Rejected, match="change sign again"):
        endemic.find_one_root(setting_of("reinfection"))


def test_a_map_that_rises_more_than_in_proportion_is_rejected():
    setting = setting_of("imperfect_vaccine")
    data = {
        "rule": "sublinear_map",
        "elimination": eliminations_in(setting.region).in_the_forces().data,
    }
    with pytest.raises(Rejected, match="more than in proportion"):
        check_argument(setting, data)


def test_a_model_whose_r0_is_zero_gets_no_empty_theorem():
    with pytest.raises(Rejected, match="R0 is 0"):
        endemic.find_one_root(setting_of("squared_incidence"))


def test_a_spec_with_no_values_gets_its_polynomial_and_the_condition_for_a_backward_bifurcation():
    text = " ".join(str(compartml.parse(MODELS["saturated_treatment"]).prove()).split())
    assert "proved If R0 > 1, there is exactly one endemic equilibrium." in text
    assert "c_2 = alpha*(d*k + lambda)*(d + eps + mu)" in text
    assert "the bifurcation is backward if c_1 < 0" in text
    assert "refuted If R0 < 1, the disease-free equilibrium is globally" in text
