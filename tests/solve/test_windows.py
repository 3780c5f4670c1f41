"""No narrow condition is stepped over, and no event is dropped in silence, on any path."""

import math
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

PEAK = 1000 - 1000 / 3 * (1 + math.log(2.997))


@pytest.fixture(params=["numpy", "native", "batch", "export"])
def final(request):
    """Gives the last compartment at the end of a run."""
    if request.param == "native":
        pytest.importorskip("llvmlite")

    def run(text, until):
        model = compartml.parse(text)
        name = list(model._definition.compartments)[-1]
        if request.param == "export":
            exec(model.export("python"), module := {})
            return module["simulate"](until, until)[1][-1, -1]
        if request.param == "batch":
            return model.ensemble({name: [0.0] * 2}, until, until)[name][0, -1]
        return model.simulate(until, until, backend=request.param)[name][-1]

    return run


def test_narrow_events_all_fire(final):
    conditions = [
        "abs(R - 300) < 1",
        "400 < R < 400.001",
        "(R - 500)^2 < 1e-6",
        "min(R - 600, 600.01 - R) > 0",
        "exp(-(R - 700)^2*100) > 0.5",
        "R == 800",
        "abs(R - 100 + t) < 0.001",
        f"I > {PEAK - 1e-3}",
    ]
    events = "".join(
        f"when {c} {{ alarms = alarms + {10**n} }}\n" for n, c in enumerate(conditions)
    )
    assert final(SIR + "compartment alarms\n" + events, 200) == 11111111


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("abs(X - 500) < 0.01", 0.02),
        ("max(0, 0.1 - abs(X - 500))", 0.01),
        ("max(0, (X - 500)*(501 - X))", 1 / 6),
        ("max(0, X - 500)*max(0, 501 - X)", 1 / 6),
        ("mod(X + 1, 100) < 0.01", 0.1),
        ("floor(X) == 700", 1),
        ("log(X - 990) > 0", 9),
        ("cos(X/20 + 1) > 0.99999", 8 * 40 * math.acos(0.99999)),
        ("X > 2000 - 1800*exp(-((t - 400)/0.01)^2)", 0.02 * math.sqrt(math.log(9 / 8))),
        ("sin(t/20) > 0.99999 + X/1e12", 8 * 40 * math.acos(0.99999)),
    ],
)
def test_narrow_windows_in_a_rate(rate, total, final):
    assert final(f"compartment X, Y\n-> X at 1\n-> Y at {rate}", 1000) == approx(total, rel=1e-4)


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
