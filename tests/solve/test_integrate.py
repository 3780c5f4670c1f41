"""Runs against closed forms: switches, events, stiffness and failures."""

import math

import numpy as np
import pytest
from pytest import approx
from samples import SIR, TWO_AGES, ring, simulate
from scipy.integrate import solve_ivp
from scipy.special import erf

import compartml
from compartml import CompartmlWarning, ComputationError


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("if mod(t, 365) >= 100 and mod(t, 365) < 100.01 then 1 else 0", 0.1),
        ("if t - 7*floor(t/7) < 0.001 then 1 else 0", 0.522),
        ("if floor(t) == 2000 then 3 else 0", 3),
        ("if 2000 <= t < 2000.001 then 1 else 0", 0.001),
        ("if sin(2*pi*t/365) > 0.99999 then 1 else 0", 3650 * math.acos(0.99999) / math.pi),
        ("max(0, 0.01 - abs(t - 1234))", 1e-4),
        ("exp(-((t - 1234)/0.01)^2)", 0.01 * math.sqrt(math.pi) * erf(100)),
        ("(t > 3000)*(t < 3000.5)", 0.5),
        ("ceil(t/1825)", 3 * 1825),
    ],
)
@pytest.mark.parametrize("step", [10, 3650])
def test_no_pulse_is_missed(rate, total, step):
    assert simulate(f"compartment X\n-> X at {rate}", 3650, step)["X"][-1] == approx(total, 1e-6)


def test_a_switch_for_each_level():
    text = "index p = 1..3\ncompartment X[p]\n-> X[i] at 100*i < t < 100*i + i/8 for i in p"
    assert simulate(text, 1000, 1000)["X"][-1] == approx([1 / 8, 2 / 8, 3 / 8])


def test_a_narrow_window_of_the_state():
    text = "compartment X, Y\n-> X at 1\n-> Y at if X > 500 and X < 500.01 then 100 else 0"
    assert simulate(text, 1000, 1000)["Y"][-1] == approx(1, rel=1e-6)


def test_a_flow_that_stops_when_its_source_is_empty():
    run = simulate("compartment S = 250, V\nS -> V at if S > 0 then 100 else 0", 10)
    assert run["V"] == approx(np.minimum(100 * run.t, 250))
    assert run.warnings == []


GROWTH = "compartment X = 1\nparameter r = 0.1\n-> X at r*X\n"


@pytest.mark.parametrize("condition", ["X > 500", "X >= 500", "X = 500", "not X < 500 and t > 1"])
def test_a_state_event_is_located(condition):
    run = simulate(GROWTH + f"when {condition} {{ r = 0 }}", 100, 100)
    assert run.events == [(approx(10 * math.log(500), rel=1e-7), 4)]
    assert run["X"][-1] == approx(500, rel=1e-10)


def test_an_event_fires_each_time_its_condition_turns_true():
    run = simulate(GROWTH + "when X > 2 { X = 1 }", 30)
    assert [t for t, _ in run.events] == approx(10 * math.log(2) * np.arange(1, 5), rel=1e-6)


def test_a_threshold_that_the_peak_only_grazes():
    peak = 1000 - 1000 / 3 * (1 + math.log(2.997))
    assert len(simulate(SIR + f"when I > {peak - 1e-3} {{ R = R }}", 100, 100).events) == 1
    assert simulate(SIR + f"when I > {peak + 1e-3} {{ R = R }}", 100, 100).events == []


def test_recurring_events_and_the_output_at_their_instant():
    text = "compartment S = 1024, V\nwhen t = 90 every 1 year { V = V + S/2, S = S/2 }"
    run = simulate(text, 820, 5)
    assert run.events == [(90, 2), (455, 2), (820, 2)]
    assert run["S"] == approx(1024 / 2 ** np.floor((run.t + 275) / 365))
    assert run["V"] == approx(1024 - run["S"])


def test_right_hand_sides_are_read_before_any_is_assigned():
    run = simulate("compartment A = 1, B = 2\nwhen t = 0 { A = B, B = A }", 1, 1)
    assert (run["A"][0], run["B"][0]) == (2, 1)


def test_an_event_can_move_its_own_time_or_set_off_another():
    text = """compartment X, Y
        parameter due = 1
        when t = due { due = 2*due, X = X + 1 }
        when X > 2.5 { Y = t }"""
    run = simulate(text, 20)
    assert [t for t, _ in run.events] == approx([1, 2, 4, 4, 8, 16])
    assert run["Y"][-1] == approx(4)


def test_events_by_level():
    text = """index p = 1..3
        parameter r[i in p] = i
        compartment X[p]
        -> X[i] at r[i] for i in p
        when X[i] > 6 for i in p { r[i] = 0 }
        when t = 10 { X[i] = X[i] + i for i in p if i > 1 }"""
    run = simulate(text, 10)
    assert [t for t, _ in run.events] == approx([2, 3, 6, 10])
    assert run["X"][-1] == approx([6, 8, 9])


def test_a_scenario_adds_its_events_to_its_parents():
    text = (
        GROWTH
        + "scenario a { when t = 1 { r = 0 } }\nscenario b extends a { when t = 2 { X = 2*X } }"
    )
    assert compartml.parse(text, "b").simulate(3)["X"][-1] == approx(2 * math.exp(0.1))


def test_a_condition_that_holds_from_the_start_is_pointed_out():
    with pytest.warns(CompartmlWarning, match="holds from the start"):
        assert simulate(GROWTH + "when X > 0.5 { r = 0 }", 5).events == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GROWTH + "when X > 2 { X = 2 - 1e-9 }", r"t = 6\.93.* fires without end \(<spec>:4"),
        (GROWTH + "when X > 2 { X = 0 }\nwhen X < 1 { X = 3 }", "fires without end"),
        ("compartment X = 1\n-> X at X^2", r"t = (0\.9999|1\b)"),
        ("compartment X = 1\n-> X at sqrt(5 - t)", r"just after t = (4\.99|5\b)"),
        ("compartment X = 1\nparameter d = 0\nX -> at X/d", "not a finite number at t = 0"),
        ("compartment X = 1\nwhen t = 2 { X = 1/(X - 1) }", "t = 2 an event gives X"),
    ],
)
def test_a_failure_is_reported_with_its_time(text, message):
    with pytest.raises(ComputationError, match=message):
        simulate(text, 100)


def test_too_many_switches_is_a_limit_on_the_input(cli, tmp_path):
    (tmp_path / "m.cml").write_text("compartment X\nwhen t = 0 every 1e-7 { X = X + 1 }")
    status, _, error = cli("simulate", "m.cml")
    assert (status, "switches more than" in error) == (2, True)


def test_a_stiff_model_needs_no_flag():
    robertson = """compartment A = 1, B, C
        A -> B at 0.04*A
        2 B -> B + C at 3e7*B^2
        B + C -> A + C at 1e4*B*C"""

    def change(t, y):
        a, b, c = y
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    expected = solve_ivp(change, (0, 1e5), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
    run = simulate(robertson, 1e5, 1e5)
    assert [run[name][-1] for name in "ABC"] == approx(expected, rel=1e-5)


def test_a_large_stiff_model_needs_no_flag():
    model = compartml.parse(ring(4, 20)).with_values(sigma=1e6, q=0.1)
    no_latency = ring(4, 20).replace("S[a, p] -> E[a, p]", "S[a, p] -> I[a, p]")
    expected = compartml.parse(no_latency).with_values(q=0.1).simulate(60)["sum(R)"]
    assert model.simulate(60, rtol=1e-6)["sum(R)"] == approx(expected, rel=1e-3)


def test_the_second_outbreak_after_a_deep_trough_is_on_time():
    text = SIR + "-> S at N/8000\nS, I, R -> at 1/8000 per capita"

    def change(t, y):
        s, log_i = y
        return [(1 - s) / 8000 - 0.3 * s * math.exp(log_i), 0.3 * s - 0.1 - 1 / 8000]

    run = simulate(text, 7000)
    reference = solve_ivp(
        change,
        (0, 7000),
        [0.999, math.log(1e-3)],
        "DOP853",
        run.t,
        rtol=1e-12,
        atol=1e-12,
        max_step=20,
    )
    assert run["I"].min() < 1e-30
    assert run["I"][3000:].max() > 1
    assert run["I"] == approx(1000 * np.exp(reference.y[1]), rel=1e-3, abs=0)


def test_a_run_names_the_parameters_that_it_lacks():
    with pytest.raises(compartml.InputError, match="a value for beta, gamma"):
        simulate(SIR.replace("beta = 0.3, gamma = 0.1", "beta, gamma, unused"), 1)


@pytest.mark.parametrize(("method", "total"), [("", 10 + 15 + 5 * 3), (', "step"', 20 + 5 * 3)])
def test_series(tmp_path, method, total):
    (tmp_path / "rain.csv").write_text("t,mm\n0,0\n2,10\n4,5\n")
    text = f'compartment X\n-> X at series("rain.csv", "mm"{method})'
    assert compartml.parse(text, folder=tmp_path).simulate(7)["X"][-1] == approx(total)


def test_a_stratified_run_matches_hand_written_equations():
    def change(t, y):
        S, I, R = y.reshape(3, 2)
        new = 0.1 * S * (np.array([[2, 3], [1, 4]]) @ (I / (S + I + R)))
        return np.concatenate([-new, new - 0.2 * I, 0.2 * I])

    expected = solve_ivp(change, (0, 30), [90, 300, 10, 0, 0, 0], rtol=1e-11, atol=1e-11).y[:, -1]
    assert simulate(TWO_AGES, 30).to_pandas().iloc[-1, 1:].tolist() == approx(expected, rel=1e-6)


def test_regrowth_that_long_steps_would_damp():
    run = simulate("compartment X = 1\n-> X at (t - 10)*X", 20)
    assert run["X"][-1] == approx(1, rel=1e-4)
