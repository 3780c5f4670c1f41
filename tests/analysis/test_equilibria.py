import numpy as np
import pytest
import sympy
from pytest import approx
from samples import SIR, SIR_BASE, analyze, has_note
from scipy.optimize import brentq

import compartml
from compartml.symbolic.elimination import nonnegative_solutions

WANING = "R -> S at 0.05*R\n"


def test_the_vaccination_model_of_arino_and_others():
    analysis = analyze("""
        compartment S = 0.5, I = 0.01, R
        parameter beta = 0.4, gamma = 1/21, d = 1/(75*365), nu = 1/31, alpha = 0.9
        parameter theta = 1/(5*365), phi = 0.05, sigma = 0.09
        let V = 1 - S - I - R
        S' = (1 - alpha)*d - d*S - beta*S*I - phi*S + theta*V + nu*R
        I' = beta*S*I + sigma*beta*V*I - (d + gamma)*I
        R' = gamma*I - (d + nu)*R""")
    assert analysis.r0.value == approx(0.838711, abs=1e-6)
    assert [each.state["I"] for each in analysis.endemic] == approx([0.132198, 0.082539], abs=1e-6)
    assert [each.eigenvalues[0].real for each in analysis.endemic] == approx(
        [-1.43e-3, 1.19e-3], abs=5e-6
    )
    assert analysis.endemic_is_complete


def test_a_search_finds_the_unstable_state_too_and_admits_that_it_is_a_search():
    analysis = analyze(SIR + WANING + "I -> R at min(0.25*I, 5)")
    # Beyond the corner, S = 1100 - 3*I - 200 and 0.3*S*I/1000 = 0.1*I + 5.
    expected = sorted(np.roots([-0.0009, 0.17, -5]), reverse=True)
    assert [each.state["I"] for each in analysis.endemic] == approx(expected)
    assert [each.stability for each in analysis.endemic] == ["stable", "unstable"]
    assert not analysis.endemic_is_complete
    assert has_note(analysis, "not known to be complete")


def test_a_rate_that_is_not_rational():
    (found,) = analyze(SIR_BASE + WANING + "S -> I at S*(1 - exp(-beta*I/N))").endemic
    expected = brentq(lambda i: (1000 - 3 * i) * (1 - np.exp(-3e-4 * i)) - 0.1 * i, 1, 333)
    assert found.state["I"] == approx(expected)


def test_endemic_states_with_no_linear_threshold():
    analysis = analyze(SIR_BASE + WANING + "S -> I at 0.002*S*I^2/N")
    assert analysis.r0.value == 0
    expected = sorted(np.roots([-6e-6, 0.002, -0.1]), reverse=True)
    assert [each.state["I"] for each in analysis.endemic] == approx(expected)


def test_closed_form():
    (found,) = analyze(SIR + "parameter omega = 0.05\nR -> S at omega*R").endemic
    beta, gamma, omega = sympy.symbols("beta gamma omega")
    assert found.formulas["S"] == 1000 * gamma / beta
    assert found.formulas["I"] == 1000 * omega * (beta - gamma) / (beta * (gamma + omega))


def test_compartments_that_only_count():
    analysis = analyze(
        SIR + "compartment D\n-> S at 10\nS, I, R -> at 0.01 per capita\nI -> D at 0.01*I"
    )
    (found,) = analysis.endemic
    assert found.state["D"] is None
    assert found.state["I"] == approx(1500 / 29)
    assert found.stability == "stable"


def test_a_closed_epidemic_below_the_threshold_is_not_called_stable():
    analysis = compartml.parse(SIR).with_values(beta=0.05).analyze()
    assert analysis.disease_free.stability == "undecided"
    assert has_note(analysis, "continuum")
    assert analyze(SIR.replace("0.3", "0.05") + WANING).disease_free.stability == "stable"


def test_exactly_at_the_threshold():
    analysis = analyze(SIR.replace("0.3", "0.1") + WANING)
    assert analysis.disease_free.stability == "undecided"
    assert analysis.endemic == []


def test_a_model_with_no_infection():
    analysis = analyze("compartment X = 30\nX' = X - X^2/120 - 50/3")
    states = [analysis.disease_free, *analysis.other_disease_free]
    found = {each.state["X"]: each.stability for each in states}
    assert found == {100: "stable", 20: "unstable"}
    assert analysis.infected == []


def test_a_centre_is_undecided():
    (found,) = analyze("compartment X = 10, Y = 5\nX' = X - X*Y/10\nY' = X*Y/20 - Y/2").endemic
    assert found.state == {"X": 10, "Y": 10}
    assert found.stability == "undecided"


def test_two_strains_alone_and_together_with_their_invasion_numbers():
    analysis = compartml.load("two_strain").analyze()
    states = [list(each.state.values()) for each in analysis.endemic]
    assert states == [approx(s) for s in ([0.4, 0.1, 0.5], [16 / 45, 0, 29 / 45], [0.65, 0.35, 0])]
    numbers = {each.invader: each.value for each in analysis.invasion}
    assert numbers == approx(
        {("I1",): (0.8 * 16 / 45 + 0.4 * 29 / 45) / 0.52, ("I2",): 0.9 * 0.65 / (0.32 + 0.4 * 0.35)}
    )


@pytest.mark.parametrize(
    ("system", "solutions"),
    [
        (lambda x, y: [x**2 + y**2 - 25, x**2 * y**2 - 144], [(3, 4), (4, 3)]),
        (lambda x, y: [x * (1 - x - y), y * (x - 2)], [(0, 0), (1, 0)]),
        (lambda x, y: [(x - 1) * y - x + 1, y**2 - 4 * x**2], [(0.5, 1), (1, 2)]),
        (lambda x, y: [x**2 - 2, y**2 + x], []),
    ],
)
def test_elimination(system, solutions):
    _, x, y = sympy.ring("x y", sympy.QQ)
    found = nonnegative_solutions(system(x, y), frozenset())
    assert sorted((float(s.values[0]), float(s.values[1])) for s in found) == solutions


PROPORTIONS = """
    compartment s = 0.98, e = 0.01, i = 0.01
    parameter b = 0.05, beta = 1, alpha = 0.1, eps = 0.3, gamma = 0.2
    s' = b - b*s - beta*i*s + alpha*i*s
    e' = beta*i*s - (eps + b)*e + alpha*i*e
    i' = eps*e - (gamma + alpha + b)*i + alpha*i^2
"""


@pytest.mark.parametrize("region", ["", "region s + e + i <= 1"])
def test_proportions_that_add_up_to_more_than_one_are_not_listed(region):
    analysis = analyze(PROPORTIONS + region)
    expected = brentq(
        lambda i: 0.3 * 0.05 / (0.05 + 0.9 * i) - (0.35 - 0.1 * i) ** 2, 0, 1, xtol=1e-14
    )
    assert [each.state["i"] for each in analysis.endemic] == approx([expected])
    assert analysis.endemic_is_complete
    assert has_note(analysis, "root with s + e + i > 1") == (not region)


@pytest.mark.parametrize("size", [1, 1e9])
def test_more_cases_than_people_are_not_listed(size):
    analysis = analyze(f"""
        parameter N = {size}
        compartment I = N/100
        I' = 0.5*I*(N - I)/N*(1 - 0.6*I/N) - 0.1*I""")
    # The other root of 0.3*x^2 - 0.8*x + 0.4 is 2.
    assert [each.state["I"] for each in analysis.endemic] == approx([2 / 3 * size])


def test_an_allee_threshold_is_not_a_bound():
    analysis = analyze("""
        compartment S = 0.5, I = 0.01
        let N = S + I
        -> S at N*(1 - N/2)*(N/10 - 1)/10
        S -> I at 0.1*S*I
        I -> at 0.5*I""")
    cases = brentq(lambda i: (5 + i) * (1.5 + i / 2) * (0.5 - i / 10) / 10 - 0.5 * i, 0, 5)
    assert [each.state["I"] for each in analysis.endemic] == approx([cases])


def test_a_state_on_the_edge_of_a_region_is_listed():
    analysis = analyze(SIR + WANING + "region S + I + R == 1000")
    assert [each.state["I"] for each in analysis.endemic] == approx([2000 / 9])


def test_two_states_close_to_a_fold_are_both_listed():
    analysis = analyze("""
        compartment S = 0.5, I = 0.5
        S -> I at 4.00000000000004*S*I^2
        I -> S at I""")
    cases = [each.state["I"] for each in analysis.endemic]
    assert cases == approx([0.5 + 5e-8, 0.5 - 5e-8], abs=1e-10)


def test_rest_on_a_switch_is_not_denied():
    analysis = analyze(SIR_BASE + WANING + "S -> I at (if I < 20 then beta else 0.05)*S*I/N")
    assert not analysis.endemic_is_complete
    assert has_note(analysis, "may come to rest exactly there")


def test_cases_that_a_switch_holds_do_not_burn_out():
    analysis = analyze("""
        compartment S = 990, I = 10, R
        S -> I at 0.3*S*I/1000
        I -> R at if R < 300 then 0.1*I else 0""")
    assert not analysis.endemic_is_complete


@pytest.mark.parametrize("size", [1, 1e9])
def test_a_search_finds_states_that_a_few_cases_cannot_reach(size):
    analysis = analyze(f"""
        parameter N = {size}
        compartment S = 0.999*N, E, I = 0.001*N
        S -> E at 3*S*(I/N)^1.5
        E -> I at 0.2*E
        I -> S at 0.2*I""")
    ends = [(0.1, 0.5), (1e-6, 0.1)]
    expected = [size * brentq(lambda i: 3 * (1 - 2 * i) * i**0.5 - 0.2, *end) for end in ends]
    assert [each.state["I"] for each in analysis.endemic] == approx(expected)


@pytest.mark.parametrize(("direct", "is_complete"), [(0.3, False), (0.05, True)])
def test_a_list_is_not_complete_if_infection_can_outlast_a_host(direct, is_complete):
    analysis = analyze(f"""
        compartment S = 990, I = 10, X = 100, Y = 1
        S -> I at {direct}*S*I/1000 + 0.001*S*Y
        I -> S at 0.1*I
        -> X at 0.5*(X + Y)*(1 - (X + Y)/200)
        X -> Y at 0.5*X*Y/(X + Y)
        X, Y -> at 0.1 per capita""")
    assert analysis.endemic_is_complete == is_complete
    assert has_note(analysis, "persist with X + Y = 0") != is_complete


def test_free_virus_is_not_taken_for_a_proportion():
    text = """
compartment x, y, v
parameter lambda = 90, d = 0.2, beta = 90, a = 0.3, k = 0.2, u = 0.3
x' = lambda - d*x - beta*x*v
y' = beta*x*v - a*y
v' = k*y - u*v
"""
    (endemic,) = compartml.parse(text).analyze().endemic
    assert endemic.state["v"] == pytest.approx(90 * 0.2 / (0.3 * 0.3) - 0.2 / 90)
