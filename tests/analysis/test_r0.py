"""R0 of models of many kinds, against next-generation matrices worked out by hand."""

import math

import numpy as np
import pytest
import sympy
from pytest import approx
from samples import RATES, SIR, SIR_BASE, TWO_AGES, analyze, has_note, value_of

import compartml

VITAL = "-> S at 10\nS, I, R -> at 0.01 per capita\n"
# The spec, its infected compartments, and R0.
MODELS = {
    "reaction": (SIR_BASE + "S + I -> 2 I at beta*S*I/N", "I", 3),
    "deaths leave the total": (SIR + "I -> at 0.05*I", "I", 2),
    "saturation": (SIR_BASE + "S -> I at beta*S*I/(N*(1 + I))", "I", 3),
    "exponential incidence": (SIR_BASE + "S -> I at S*(1 - exp(-beta*I/N))", "I", 3),
    "limited treatment": (SIR + "I -> R at min(0.2*I, 5)", "I", 1),
    "infected births": (SIR + "-> I at 0.04*I", "I", 5),
    "births marked as infection": (SIR + "-> I at 0.04*I as infection", "I", 3.4),
    "unpaired": (SIR_BASE + "S -> at beta*S*I/N\n-> I at 0.5*beta*S*I/N", "I", 1.5),
    "visitors": (SIR_BASE + "S -> I at beta*S*(I + 5)/N", "I", 3),
    "separate spillover": (SIR + "S -> I at 0.001*S\nR -> S at R", "I", 3),
    "infected arrivals": (SIR + VITAL + "-> I at 2", "I", 0.3 / 0.11),
    "reinfection": (SIR + "R -> I at 0.5*beta*R*I/N", "I", 3),
    "vaccination": (SIR + VITAL + "S -> R at 0.03*S", "I", 0.3 / 0.11 / 4),
    "spillover into a dead end": (
        SIR_BASE + "compartment A\nlet f = beta*I/N + 0.001\nS -> I at 0.6*f*S\nS -> A at 0.4*f*S",
        "I",
        1.8,
    ),
    "awareness": (
        SIR + "compartment A, M\n-> M at I\nM -> at M\nS -> A at S*M\nA -> S at A",
        "I",
        3,
    ),
    "contact tracing": (
        SIR + "compartment Q\nS -> Q at S*I/N\nQ -> S at Q/14",
        "I",
        3,
    ),
    "exogenous reinfection": (
        SIR_BASE + VITAL + "compartment L\nS -> L at beta*S*I/N\nL -> I at (0.01 + I/N)*L\n"
        "L -> at 0.01*L",
        "I L",
        0.5 * 0.3 / 0.11,
    ),
    "Ross": (
        "compartment x = 0.01, y\nx' = 0.4*y*(1 - x) - 0.1*x\ny' = 0.2*x*(1 - y) - 0.2*y",
        "x y",
        2,
    ),
    "virus that is used up": (
        """compartment T = 5, L, V = 1
        parameter s = 10, k = 0.002, p = 5, c = 3
        -> T at s
        T -> at T/100
        V + T -> L at k*T*V
        L -> at L/4
        -> V at p*L
        V -> at c*V""",
        "L V",
        2 * 20 / (3 + 2),
    ),
    "predator": (
        """compartment S = 50, I = 1, P = 2
        parameter r = 1, K = 100, b = 0.02, m = 0.3, a = 0.05, e = 0.2, d = 0.8
        S' = r*S*(1 - (S + I)/K) - b*S*I - a*S*P
        I' = b*S*I - m*I - a*I*P
        P' = e*a*(S + I)*P - d*P""",
        "I",
        0.02 * 80 / (0.3 + 0.05 * 4),
    ),
    "three hosts in a cycle": (
        """compartment A = 1, B = 1, C = 1, a, b, c
        parameter x = 2, y = 3, z = 4.5
        A -> a at x*A*c
        B -> b at y*B*a
        C -> c at z*C*b
        a, b, c -> at 1 per capita""",
        "a b c",
        3,
    ),
    "three hosts and a vector": (
        """index h = 1..3
        parameter a[h] = [1, 2, 3], b[h] = [4, 5, 6], g[h] = [1, 2, 9], m = 2
        compartment S[h] = 1, I[h], U = 1, V
        S[i] -> I[i] at a[i]*S[i]*V for i in h
        U -> V at U*sum(b[i]*I[i] for i in h)
        I[i] -> S[i] at g[i]*I[i] for i in h
        V -> U at m*V""",
        "I[1] I[2] I[3] V",
        math.sqrt((4 + 5 + 2) / 2),
    ),
    "Erlang stages": (
        f"""index k = 1..3
        compartment S = 1, I[k]
        {RATES}S -> I[1] at beta*S*sum(I[j] for j in k)
        I[j] -> I[next(j)] at 3*gamma per capita for j in k
        I[3] -> at 3*gamma per capita""",
        "I[1] I[2] I[3]",
        3,
    ),
    "two ages": (TWO_AGES, "I[child] I[adult]", 2.5),
}


@pytest.mark.parametrize("name", MODELS)
def test_infected_number_and_formula(name):
    text, infected, expected = MODELS[name]
    model = compartml.parse(text)
    found = model.analyze().to_dict()
    assert found["infected"] == infected.split()
    assert found["r0"]["value"] == approx(expected, rel=1e-10)
    assert value_of(found["r0"]["formula"], model) == approx(expected, rel=1e-10)


def test_shedding_as_infection_changes_the_number_but_not_the_threshold():
    text = SIR_BASE + "compartment W\nS -> I at beta*S*W/N\nW -> at W\n-> W at I"
    plain, marked = analyze(text), analyze(text + " as infection")
    assert (plain.r0.value, marked.r0.value) == approx((3, math.sqrt(3)))
    assert plain.thresholds == approx(marked.thresholds)
    assert len(marked.new_infections) == 2


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("compartment S = 9, I = 1\nS -> I at S*I", "no exit"),
        (SIR + "-> I at 0.2*I", "as infection"),
        (SIR_BASE + "S -> I at beta*S*I^0.9/N", "no finite slope"),
        (SIR + "I -> R at if I > 0 then 2 else 0", "jumps"),
        ("compartment A = 1, B\nA -> B at A", "no flow"),
        (
            """compartment S = 1, P = 1, I
            S' = S*(1 - S/5) - S*P/(1 + S) - S*I
            P' = e*S*P/(1 + S) - 0.15*P
            parameter e = 0.5
            I' = S*I - I""",
            "does not come to rest",
        ),
    ],
)
def test_where_there_is_no_r0_it_says_why(text, reason):
    analysis = analyze(text)
    assert analysis.r0.value is None
    assert analysis.r0.formula is None
    assert reason in analysis.r0.reason
    assert analysis.sensitivity == {}
    assert "No R0" in analysis.to_text()


@pytest.mark.parametrize(("births", "words"), [(0.02, "grows without bound"), (0.005, "dies out")])
def test_a_population_with_no_equilibrium(births, words):
    analysis = analyze(SIR + f"-> S at {births}*N\nS, I, R -> at 0.01 per capita")
    assert analysis.r0.value == approx(0.3 / 0.11)
    assert has_note(analysis, words)
    assert not analysis.disease_free.is_equilibrium


def test_a_formula_that_needs_equal_rates_says_so():
    analysis = analyze(
        SIR + "parameter b = 0.1, mu = 0.1\n-> S at b*N\nS, I, R -> at mu per capita"
    )
    assert has_note(analysis, "while b = mu")
    assert analysis.sensitivity["mu"] == approx(-0.5)


def test_those_who_start_immune():
    analysis = compartml.parse(SIR).with_values(S=699, R=300).analyze()
    assert (analysis.r0.value, analysis.r0.at_start) == approx((3, 3 * 0.699))
    assert has_note(analysis, "2.097")


def test_a_vector_that_cannot_persist():
    analysis = compartml.load("dengue_treatment").with_values(phi=0.1).analyze()
    assert analysis.r0.value == 0
    assert analysis.disease_free.stability == "stable"


def test_with_no_values_there_are_formulas():
    analysis = analyze("""
        compartment S, E, I
        parameter Lambda, beta, sigma, gamma, mu
        -> S at Lambda
        S -> E at beta*S*I
        E -> I at sigma*E
        I -> at gamma*I
        S, E, I -> at mu per capita""")
    L, b, s, g, m = sympy.symbols("Lambda beta sigma gamma mu")
    r0 = L * b * s / (m * (s + m) * (g + m))
    assert analysis.r0.value is None
    assert analysis.r0.formula == r0
    assert analysis.disease_free.formulas["S"] == L / m
    assert analysis.disease_free.state == {"S": None, "E": 0, "I": 0}
    assert sympy.cancel(analysis.endemic[0].formulas["I"] - m * (r0 - 1) / b) == 0
    assert analysis.sensitivity == {"Lambda": 1, "beta": 1}
    assert analysis.sensitivity_formulas["gamma"] == -g / (g + m)
    assert sympy.cancel(analysis.threshold_formulas["beta"] - b / r0) == 0
    assert "0." not in analysis.to_text(full=True).replace("_0.", "")


def test_a_missing_value_that_r0_does_not_need():
    assert analyze(SIR + "parameter omega\nR -> S at omega*R").r0.value == approx(3)


def test_a_closed_population_with_no_size():
    empty = SIR.replace("S = 999, I = 1", "S, I")
    assert analyze(empty).r0.value == approx(3)
    by_density = analyze(empty.replace("/N", "")).r0
    assert by_density.value is None
    assert "initial size of S" in by_density.reason


def test_constant_lets_stay_as_abbreviations():
    r0 = analyze(SIR + "let k = gamma + 0.05\nI -> at 0.05*I").r0
    assert r0.short_formula == sympy.Symbol("beta") / sympy.Symbol("k")
    assert {str(symbol) for symbol in r0.formula.free_symbols} == {"beta", "gamma"}


def test_the_matrices():
    analysis = compartml.load("seir").analyze()
    beta, sigma, gamma, mu = sympy.symbols("beta sigma gamma mu")
    assert sympy.Matrix([[0, beta], [0, 0]]) == analysis.F
    assert sympy.Matrix([[sigma + mu, 0], [-sigma, gamma + mu]]) == analysis.V
    assert (
        (analysis.next_generation_matrix - analysis.F * analysis.V.inv())
        .applyfunc(sympy.cancel)
        .is_zero_matrix
    )
    S, E, I, R = sympy.symbols("S E I R")
    N = S + E + I + R
    assert sympy.cancel(analysis.jacobian[1, 2] - beta * S * (N - I) / N**2) == 0
    assert analysis.disease_free.jacobian[1, 2] == approx(0.5)


def test_growth_rate_thresholds_and_indices():
    analysis = analyze(
        SIR + VITAL + "parameter v = 0, p = 0.5\nS -> R at v*S\nI -> R at 0.02*(1 - p)*I"
    )
    assert analysis.growth_rate == approx(0.18)
    assert analysis.doubling_time == approx(math.log(2) / 0.18)
    assert analysis.sensitivity == approx({"beta": 1, "gamma": -1 / 1.2, "p": 1 / 12, "v": 0})
    # No share p between 0 and 1 is enough.
    assert analysis.thresholds == approx({"beta": 0.12, "gamma": 0.28, "v": 0.015})


def test_no_index_where_two_strains_tie():
    analysis = compartml.load("two_strain").with_values(b1=0.9, g1=0.3).analyze()
    assert "b1" not in analysis.sensitivity
    assert analysis.sensitivity["b"] == approx(-0.02 / 0.32)
    assert has_note(analysis, "corner")


def test_rt_counts_the_ill_in_the_population():
    run = compartml.parse(SIR + "when t = 40 { beta = 0.2 }").simulate(100)
    assert run["Rt"] == approx(np.where(run.t < 40, 3, 2) * run["S"] / 1000)


def test_rt_with_a_vector_a_season_and_curved_incidence():
    run = compartml.load("dengue_seasonal").simulate(400, 20)
    cycle = 0.2**2 * run["S_h"] * run["S_m"] / 1e10 * 6 * 12 * 0.1 / (0.1 + 1 / 12)
    assert run["Rt"] == approx(np.sqrt(cycle))
    run = compartml.parse(SIR_BASE + "S -> I at S*(1 - exp(-beta*I/N))").simulate(60)
    assert run["Rt"] == approx(run["S"] * (1 - np.exp(-0.3 * run["I"] / 1000)) / run["I"] / 0.1)


COUNTED = "compartment S = 900, I = 100, R, C = 100\n" + RATES
VERTICAL = "compartment S = 9, I = 1, R\n" + RATES + "let N = S + I + R\nR' = gamma*I - R/10\n"
TWO_CLASSES = ["S -> I at beta*S*I/1000\n", "V -> I at 0.1*beta*V*I/1000\n"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (COUNTED + "S -> I + C at beta*S*I/1000\nI -> R at gamma*I", 3),
        (COUNTED + "S -> I at beta*S*I/1000\n-> C at beta*S*I/1000\nI -> R at gamma*I", 3),
        (COUNTED + "S' = -beta*S*I/1000\nC' = beta*S*I/1000\nI' = beta*S*I/1000 - gamma*I", 3),
        (
            COUNTED
            + "S' = -beta*S*C/1000\nI' = beta*S*C/1000 - gamma*I\nC' = gamma*I - gamma*C\nR' = "
            "gamma*I",
            3,
        ),
        (COUNTED + "S -> I at beta*S*C/1000\nI -> 10 C at gamma*I\nC -> at C", 3),
        *(
            (
                f"compartment S = 400, V = 500, I = 100\n{RATES}I -> at gamma*I\n" + "".join(order),
                1.65,
            )
            for order in (TWO_CLASSES, TWO_CLASSES[::-1])
        ),
        (
            SIR.replace("S = 999, I = 1, R", "S = 399, I = 1, R = 600")
            + "R -> I at 0.2*beta*R*I/N",
            3,
        ),
        (
            VERTICAL
            + "S' = (N - I/2)/10 - beta*S*I/N - S/10\nI' = beta*S*I/N + I/20 - gamma*I - I/10",
            2,
        ),
        (
            SIR + "parameter p = 0.2\n-> I at p*N/10\n-> S at (1 - p)*N/10\nS, I, R -> at 0.1 per "
            "capita",
            1.5,
        ),
    ],
    ids=[
        "tick",
        "entry",
        "equation",
        "reservoir",
        "burst",
        "order",
        "reversed",
        "reinfection",
        "vertical",
        "share",
    ],
)
def test_who_counts_as_susceptible_does_not_depend_on_the_writing(text, expected):
    assert analyze(text).r0.value == approx(expected)


def test_rt_is_1_at_an_equilibrium_with_capped_treatment():
    run = compartml.parse(SIR + "R -> S at R/20\nI -> R at min(I/20, 5)").simulate(times=[5000])
    assert run["Rt"] == approx([1])


def test_rt_is_1_while_cases_slide_along_a_threshold():
    text = """compartment S = 9990, I = 10
    S -> I at (if I > 200 then 0.05 else 0.3)*S*I/1e4
    I -> at 0.1*I"""
    assert compartml.parse(text).simulate(100, 20)["Rt"][1:] == approx(1)
