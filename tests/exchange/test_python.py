"""An exported module runs without compartml, and gives the same run."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from samples import SHIPPED, SIR, TWO_AGES, ring

import compartml


def exported(model):
    module = {"__name__": "exported"}
    exec(model.export("python"), module)
    return module


def states(run):
    return run.to_pandas().drop(columns=["t", "date"], errors="ignore").to_numpy()


@pytest.mark.parametrize("spec", SHIPPED)
def test_every_shipped_spec_and_scenario(spec):
    base = compartml.load(spec)
    for model in (base, *map(base.with_scenario, base.scenarios)):
        expected = states(model.simulate(400, 50))
        found = exported(model)["simulate"](400, 50)[1]
        assert found == approx(expected, rel=1e-4, abs=1e-8 * expected.max())


def test_given_values_and_those_that_follow_them():
    text = TWO_AGES + "parameter half = q/2\nR[a] -> S[a] at half*R[a] for a in age\n"
    text += "when t = 5 { q = q/2, contact[child, adult] = 0 }\n"
    text += (
        "scenario s { contact[a in age, b in age] = contact[a, b]/sum(contact[a, c] for c in age) }"
    )
    model, given = compartml.parse(text, "s"), {"q": 0.9, "pop": [50, 70]}
    found = exported(model)["simulate"](20, **given)[1]
    assert found == approx(states(model.with_values(given).simulate(20)), rel=1e-6)


def test_a_series_travels_with_the_module(tmp_path):
    (tmp_path / "r.csv").write_text("t,x\n0,0\n10,10\n")
    model = compartml.parse('compartment X\n-> X at series("r.csv", "x")', folder=tmp_path)
    assert exported(model)["simulate"](10)[1][-1, 0] == approx(50)


def test_missing_and_unknown_values():
    module = exported(compartml.parse(SIR.replace("beta = 0.3", "beta")))
    assert module["rhs"](0, [999, 1, 0], beta=1) == approx([-0.999, 0.899, 0.1])
    assert module["jacobian"](0, [1, 0, 0], beta=1)[1, 1] == approx(0.9)
    with pytest.raises(ValueError, match="give a value for beta"):
        module["simulate"]()
    with pytest.raises(ValueError, match="betta"):
        module["simulate"](betta=1)


@pytest.mark.parametrize("text", [SIR, ring(4, 20, "when t = 3 { q = 0 }")], ids=["plain", "large"])
def test_as_a_script_with_only_numpy_and_scipy(tmp_path, text):
    model = compartml.parse(text)
    (tmp_path / "model.py").write_text(model.export("python"))
    for name in ("compartml", "sympy", "lark", "jinja2"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    done = subprocess.run(
        [sys.executable, "model.py", "10"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    last = np.array(done.stdout.splitlines()[-1].split(","), dtype=float)
    assert last[1:] == approx(states(model.simulate(10))[-1], rel=1e-5, abs=1e-8)
