"""The warnings, refusals and peaks of a run."""

import pickle
import sys
import types
import warnings

import numpy as np
import pytest
from pytest import approx
from samples import SIR, simulate

import compartml
from compartml import CompartmlWarning
from compartml.native import choice


def test_an_event_that_is_moved_before_the_start_is_pointed_out():
    model = compartml.parse(SIR + "parameter day = 5\nwhen t = day { beta = 0.15 }")
    early = model.with_values(day=-9)
    for run in (early.simulate, early.simulate_stochastic):
        with pytest.warns(CompartmlWarning, match="line 7: .* before the start"):
            run(20)


def test_an_event_cannot_take_a_parameter_out_of_its_range():
    text = "compartment X\nparameter p = 0.3 in 0..1\n-> X at p\nwhen t = 1 every 1 { p = 2*p }"
    with pytest.raises(compartml.ComputationError, match=r"event at t = 2.*<spec>:4"):
        simulate(text, 5)


@pytest.mark.parametrize(("name", "time"), [("N", 0), ("beta", 0), ("X", 40)])
def test_a_level_output_peaks_when_it_first_gets_there(name, time):
    text = SIR + "compartment X\n-> X at if X < 20 then 0.5 else 0"
    assert simulate(text, 200, outputs=[name]).summary()[name].peak_time == approx(time, abs=1e-9)


def test_an_old_llvmlite_is_not_used(monkeypatch, request):
    monkeypatch.setitem(sys.modules, "llvmlite", types.SimpleNamespace(__version__="0.43.0"))
    choice._llvmlite_trouble.cache_clear()
    request.addfinalizer(choice._llvmlite_trouble.cache_clear)
    model = compartml.parse(SIR)
    runs = model.simulate_stochastic(5, seed=1)
    assert np.array_equal(pickle.loads(pickle.dumps(runs))["N"], np.full((1, 6), 1000))
    with pytest.raises(compartml.InputError, match=r"0\.45 or later, but 0\.43\.0"):
        model.simulate(backend="native")


def test_a_huge_exact_run_says_so_before_it_starts():
    model = compartml.parse(SIR).with_values(S=1e9, I=100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # 94% are infected and recover.
        with pytest.raises(CompartmlWarning, match=r"about 1\.9e\+09 jumps.*--leap"):
            model.simulate_stochastic()
        model.simulate_stochastic(5, leap=True)


@pytest.mark.parametrize(
    ("rate", "logarithm"),
    [
        ("-0.3*sin(t/150)", 45 * (np.cos(1000 / 150) - 1)),
        ("(if t < 500 then -0.2 else if t < 990 then 0.2 else -0.01)", -2.1),
    ],
)
def test_growth_from_a_trough_is_found_between_two_output_times(rate, logarithm):
    run = simulate(f"compartment I = 1\nI' = {rate}*I", 1000, step=1000)
    assert run["I"][-1] == approx(np.exp(logarithm), rel=1e-4)


def test_a_trough_is_warned_of_if_the_finer_run_fails():
    # I truly comes back to 1, and X then blows up. The first run loses I in the trough.
    text = "compartment I = 1, X = 1\nI' = -0.3*sin(t/150)*I\n"
    text += "X' = if t > 900 and I > 0.5 then X^2 else 0"
    with pytest.warns(CompartmlWarning, match="I fell below"):
        compartml.parse(text).simulate(1000)


@pytest.mark.parametrize("infected", ["I[a]", "sum(I[b] for b in g)/401"])
def test_growth_from_a_trough_is_found_in_a_large_stiff_model(infected):
    text = "index g = 1..401\ncompartment I[g] = 1, X\nX' = 1e4*(1 - X)\n"
    text += f"I[a]' = 0.3*(1 - sin(t/150))*{infected} - 0.3*I[a] for a in g"
    exact = np.exp(45 * (np.cos(1000 / 150) - 1))
    assert simulate(text, 1000, step=100, rtol=1e-6)["I"][-1] == approx(exact, rel=1e-2)


def test_a_condition_on_a_pulse_with_flat_tails_is_found():
    eighth_power = "*".join(["(t - 50)"] * 8)
    run = simulate(f"compartment X\n-> X at if 1/(1 + {eighth_power}) > 0.5 then 1 else 0", 365)
    assert run["X"][-1] == approx(2)


def test_a_function_that_swings_too_often_is_not_said_to_switch(monkeypatch):
    monkeypatch.setattr("compartml.solve.events.switches._MOST_SAMPLES", 2000)
    with pytest.raises(compartml.InputError, match="swings too often"):
        simulate("compartment X\n-> X at if sin(1e4*t) > 2 then 1 else 0", 365)
