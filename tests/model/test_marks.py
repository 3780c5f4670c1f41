"""infection(...) and transition(...) in equations. Each R0 is worked out by hand."""

import numpy as np
import pytest
from samples import analyze

import compartml

HTLV = """compartment x = 300, u, y = 0.5
parameter l = 10, beta = 0.001, r = 0.011, tau = 0.003, m = 0.03
x' = l - beta*x*y - m*x
y' = tau*u - m*y
"""
HTLV_R0 = 0.003 * (0.001 * 10 / 0.03 + 0.011) / (0.03 * 0.033)
SIS = "compartment S = 1, I\nparameter beta = 0.3, gamma = 0.1, r = 0.04, p = 0.25\n"
SPREAD = SIS + "S' = -beta*S*I + gamma*I\n"


@pytest.mark.parametrize(
    "text",
    [
        "u' = beta*x*y + infection(r*y) - (tau + m)*u",
        "u' = beta*x*y + infection(r)*y - (tau + m)*u",
        "u' = y*(beta*x + infection(r)) - transition((tau + m)*u)",
        "u' = infection(y*(beta*x + r)) - (tau + m)*u",
        "u' = -((tau + m)*u - infection(2*r*y)/2) + beta*x*y",
        "u' = beta*x*y + infection(mitosis) - (tau + m)*u\nlet mitosis = r*y",
        "u' = new - (tau + m)*u\nlet new = beta*x*y + mitosis*y, mitosis = infection(r)",
        "u' = beta*x*y + (if r > 0 then infection(r*y) else 0) - (tau + m)*u",
        "index k = 1..2\nu' = beta*x*y + sum(infection(r*y)*j/3 for j in k) - (tau + m)*u",
    ],
)
def test_a_marked_term_is_a_new_infection_however_it_is_written(text):
    assert analyze(HTLV + text).r0.value == pytest.approx(HTLV_R0)
    plain = text.replace("infection", "").replace("transition", "")
    marked, unmarked = (compartml.parse(HTLV + each).simulate(500, 250) for each in (text, plain))
    assert np.allclose(marked["u"], unmarked["u"], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "r0"),
    [
        (SPREAD + "I' = I*(beta*S + r - gamma)", 0.3 / 0.06),
        (SPREAD + "I' = I*(beta*S + infection(r) - gamma)", 0.34 / 0.1),
        (SPREAD + "I' = beta*S*I + infection(r*I - p*r*I) - gamma*I", 0.33 / 0.1),
        (SPREAD + "I' = (1 - p)*beta*S*I + transition(p*beta*S*I) - gamma*I", 0.225 / 0.025),
    ],
)
def test_the_split_decides_r0(text, r0):
    assert analyze(text).r0.value == pytest.approx(r0)


@pytest.mark.parametrize(
    ("loss", "gain"),
    [("infection(beta*S*I)", "beta*S*I"), ("beta*S*I", "infection(beta*S)*I"), ("new", "new")],
)
def test_a_mark_on_either_side_makes_one_flow(loss, gain):
    let = "let new = infection(beta*S*I)\n" if loss == "new" else ""
    model = compartml.parse(f"{SIS}{let}S' = -{loss}\nI' = {gain}")
    (flow,) = model._definition.flows
    assert (flow.losers, flow.gainers, flow.role) == (["S"], ["I"], "infection")


def test_marks_in_strata():
    text = """index g = 1..2
        compartment S[g] = 1, I[g]
        parameter beta[g] = [0.2, 0.3], r[g] = [0.15, 0.01], gamma = 0.2
        let born[a in g] = infection(r[a]*I[a])
        S[a]' = -beta[a]*S[a]*I[a] for a in g
        I[b]' = beta[b]*S[b]*I[b] + born[b] - gamma*I[b] for b in g"""
    assert analyze(text).r0.value == pytest.approx(0.35 / 0.2)


def test_equations_written_as_f_minus_v():
    text = """compartment S = 1, E, I
        parameter beta = 0.3, k = 0.2, gamma = 0.1, mu = 0.01
        S' = -transition(beta*S*I + mu*S - mu)
        E' = infection(beta*S*I) - transition((k + mu)*E)
        I' = -transition((gamma + mu)*I - k*E)"""
    assert analyze(text).r0.value == pytest.approx(0.3 * 0.2 / (0.21 * 0.11))
    plain = text.replace("infection", "").replace("transition", "")
    marked, unmarked = (
        sorted((flow.losers, flow.gainers) for flow in compartml.parse(each)._definition.flows)
        for each in (text, plain)
    )
    assert marked == unmarked
