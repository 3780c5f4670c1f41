import math

import numpy as np
import pytest
from pytest import approx
from samples import RATES, SIR, SIR_BASE, analyze, has_note, ring
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import compartml

# Bacaër 2007, linearised at the disease-free state.
CHIKUNGUNYA = """
compartment eh, ih = 1, ev, iv
parameter gamma = 1/(7 days), mu = 1/(1 month), delta = 1/(4 days), alpha = 1/(7 days)
parameter beta = 1/(4 days), eps = 0.94/1.06, q0 = 1.2/(1 week)/(1 + eps)
-> ev at q0*(1 + eps*cos(2*pi*t/365))*ih as infection
-> eh at beta*iv as {}
ev -> iv at gamma*ev
ev, iv -> at mu per capita
eh -> ih at delta*eh
ih -> at alpha*ih
"""


@pytest.mark.parametrize(("role", "value"), [("infection", 1.85698), ("transition", 3.44837)])
def test_chikungunya(role, value):
    r0 = analyze(CHIKUNGUNYA.format(role)).r0
    assert r0.value == approx(value, abs=5e-6)
    assert r0.full_cycle == approx(3.44837, abs=5e-6)
    assert r0.time_averaged_full_cycle == approx(3.93147, abs=5e-6)
    assert r0.period == 365


def test_seasonal_dengue_against_a_hand_written_monodromy():
    w, mu = 2 * math.pi / 365, 1 / 12

    def r0(amplitude):
        def growth(divisor):
            def change(t, z):
                wave = (mu * math.cos(w * t) + w * math.sin(w * t)) / (mu**2 + w**2)
                mosquitoes = 8000 * (1 / mu + amplitude * wave)
                bite = 0.2 / divisor
                A = [[-1 / 6, 0, bite], [bite * mosquitoes / 1e5, -0.1 - mu, 0], [0, 0.1, -mu]]
                return (A @ z.reshape(3, 3)).ravel()

            end = solve_ivp(change, (0, 365), np.eye(3).ravel(), "DOP853", rtol=1e-11, atol=1e-20)
            return math.log(np.abs(np.linalg.eigvals(end.y[:, -1].reshape(3, 3))).max())

        return brentq(growth, 1, 1.5, xtol=1e-10), growth(1) / 365

    analysis = compartml.load("dengue_seasonal").analyze()
    assert (analysis.r0.value, analysis.growth_rate) == approx(r0(0.7), rel=1e-6)
    index = math.log(r0(0.707)[0] / r0(0.693)[0]) / math.log(0.707 / 0.693)
    assert analysis.sensitivity["amplitude"] == approx(index, rel=1e-3)
    assert analysis.sensitivity["b"] == approx(1, abs=1e-5)
    assert analysis.disease_free.stability == "unstable"


@pytest.mark.parametrize(
    "terms",
    [
        "S -> I at (if mod(t, 365) < 200 then beta else beta/3)*S*I/N",
        "S -> I at (if t - 365*floor(t/365) < 200 then beta else beta/3)*S*I/N",
        "S -> I at beta*S*I/N\nwhen t = 0 every 365 {beta = 0.3}\nwhen t = 200 every 365 {beta "
        "= 0.1}",
    ],
)
def test_with_one_infected_compartment_the_mean_rate_counts(terms):
    r0 = analyze(SIR_BASE + terms).r0
    assert r0.value == approx((200 * 3 + 165) / 365, rel=1e-7)
    assert r0.time_averaged == approx(r0.value, rel=1e-7)


def test_pulse_vaccination():
    analysis = analyze(f"""
        compartment S = 0.9, I = 0.1, R
        {RATES}-> S at 0.001
        S -> I at beta*S*I
        I -> R at gamma*I
        S, I, R -> at 0.001 per capita
        when t = 90 every 1 year {{ R = R + S/2, S = S/2 }}""")
    decay = math.exp(-0.365)
    after_pulse = 0.5 * (1 - decay) / (1 - 0.5 * decay)
    mean = 1 - (1 - after_pulse) * (1 - decay) / 0.365
    assert analysis.r0.value == approx(0.3 * mean / 0.101, rel=1e-7)
    assert analysis.disease_free.state["S"] == approx(after_pulse, rel=1e-7)


def test_culling_the_infected_counts_as_removal():
    analysis = analyze(SIR + "when t = 5 every 10 { R = R + I/2, I = I/2 }")
    assert analysis.r0.value == approx(0.3 / (0.1 + math.log(2) / 10), rel=1e-7)


def test_two_periods_and_two_strains():
    analysis = analyze("""
        compartment S = 0.98, I = 0.01, J = 0.01
        S -> I at 0.3*(1 + sin(2*pi*t/7)/2)*S*I
        S -> J at 0.301*(1 + sin(2*pi*t/10)/2)*S*J
        I, J -> S at 0.1 per capita""")
    assert analysis.r0.period == approx(70)
    assert analysis.r0.value == approx(3.01, rel=1e-7)


def test_a_large_seasonal_model_agrees_with_its_single_patch():
    def r0(patches):
        text = ring(4, patches).replace("= q*sum", "= q*(1 + cos(2*pi*t/50)/2)*sum")
        return analyze(text).r0

    small, large = r0(3), r0(30)
    assert large.value == approx(small.value, rel=1e-6)
    assert large.time_averaged == approx(small.time_averaged, rel=1e-6)
    assert small.value < small.time_averaged


def test_at_holds_the_rates_of_a_periodic_model():
    analysis = analyze(SIR_BASE + "S -> I at beta*(1 + cos(2*pi*t/365)/2)*S*I/N", at="6 months")
    assert analysis.r0.value == approx(1.5)
    assert analysis.r0.period is None


def test_other_time_dependence_names_its_instant():
    text = SIR_BASE + "S -> I at beta*exp(-t/100)*S*I/N"
    assert analyze(text).r0.value == approx(3)
    assert has_note(analyze(text), "at t = 0")
    assert analyze(text, at=100).r0.value == approx(3 / math.e)
    assert analyze(SIR_BASE + "S -> I at (2 + sin(t) + (t > 9000))*beta*S*I/N").r0.period is None


@pytest.mark.parametrize(
    "extra",
    ["when t = 10 every 10 { beta = beta/2 }", "-> S at (0.02 + sin(t)/100)*N"],
)
def test_no_periodic_number_where_nothing_repeats(extra):
    r0 = analyze(SIR + extra).r0
    assert r0.value is None
    assert "--at" in r0.reason


def test_a_birth_rate_that_balances_deaths_has_no_index_and_the_note_says_why():
    analysis = analyze("""
        compartment S = 990
        compartment I = 10
        parameter beta = 0.3
        parameter births = 0.01
        parameter deaths = 0.01
        -> S at births*(S + I)
        S -> I at beta*(1 + 0.2*cos(2*pi*t/365))*S*I/(S + I)
        I -> S at 0.1*I
        S -> at deaths*S
        I -> at deaths*I
    """)
    assert analysis.sensitivity == {"beta": approx(1, rel=1e-4)}
    assert has_note(analysis, "leave no disease-free cycle")
    assert not has_note(analysis, "corner")
