"""No narrow condition is stepped over, on any path."""

import math

import pytest
from pytest import approx
from samples import SIR

import compartml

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
