"""Every way to solve a model follows a change to a constant in solve/policy.py."""

import inspect
import itertools
import re
from unittest import mock

import numpy as np
import pytest
from pytest import approx

import compartml
from compartml.explore.ensemble import Job
from compartml.solve import policy

# X = exp(t^2/2 - 6t) sinks to 1.5e-8 at t = 6, which is 150 times ATOL, and is 1 again at t = 12.
TROUGH = "compartment X = 1\nparameter {k} = 1\n-> X at {k}*(t - 6)*X\n"
ATOL = 1e-10
_NUMBERS = itertools.count()


def new_model(more=""):
    """With a parameter name of its own, so that no code compiled under another policy is used."""
    name = f"k{next(_NUMBERS)}"
    return compartml.parse(TROUGH.format(k=name) + more), name


def change(monkeypatch, name, value):
    """As if the line in policy.py were edited: an exported module copies the text of the file."""
    text, count = re.subn(rf"(?m)^{name} = .*", f"{name} = {value}", inspect.getsource(policy))
    assert count == 1
    real = inspect.getsource
    monkeypatch.setattr(inspect, "getsource", lambda each: text if each is policy else real(each))
    monkeypatch.setattr(policy, name, value)


def single_run_warns(more=""):
    with mock.patch("warnings.warn"):
        return bool(new_model(more)[0].simulate(12, atol=ATOL, backend="numpy").warnings)


def batch_gives_up(backend):
    model, name = new_model()
    with mock.patch.object(Job, "_alone", autospec=True, side_effect=Job._alone) as alone:
        model.ensemble({name: np.ones(16)}, 12, backend=backend)
    return alone.called


def native_run_gives_up():
    from compartml.native import runs

    with mock.patch.object(runs, "solve", side_effect=runs.solve) as solve:
        new_model()[0].simulate(12, backend="native")
    return solve.called


def exported_module_repeats():
    module = {"__name__": "exported"}
    exec(new_model()[0].export("python"), module)
    solve = module["_solve"] = mock.Mock(side_effect=module["_solve"])
    assert module["simulate"](12)[1][-1, 0] == approx(1, rel=0.1)
    return solve.call_count > 1


PATHS = {
    "one call": single_run_warns,
    "step by step": lambda: single_run_warns("compartment Y\nwhen t = 1 { Y = 1 }"),
    "numpy batch": lambda: batch_gives_up("numpy"),
    "native batch": lambda: batch_gives_up("native"),
    "native run": native_run_gives_up,
    "exported": exported_module_repeats,
}


@pytest.mark.parametrize("path", PATHS)
def test_every_path_follows_the_rule_for_troughs(path, monkeypatch):
    if "native" in path:
        pytest.importorskip("llvmlite")
    sees_trough = PATHS[path]
    assert sees_trough()
    change(monkeypatch, "NOISE_MULTIPLE", 10.0)
    assert not sees_trough()


@pytest.mark.parametrize("path", ["numpy batch", "native batch", "native run"])
def test_both_step_controllers_follow_the_limit_on_growth(path, monkeypatch):
    if "native" in path:
        pytest.importorskip("llvmlite")
    # With no trough in the way, the test above shows that these paths finish the run.
    change(monkeypatch, "NOISE_MULTIPLE", 10.0)
    # Steps that halve each time never reach the end.
    change(monkeypatch, "MOST_STEP_FACTOR", 0.5)
    assert PATHS[path]()
