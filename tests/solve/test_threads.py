"""Runs from several threads, and one inside another. Only a scipy before 1.17 can fail these."""

import math
import runpy
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from samples import SIR

import compartml
from compartml.solve.single.lsoda import states_at

WITH_EVENT = SIR + "when I > 100 { beta = 0.15 }"


@pytest.fixture(autouse=True)
def _frequent_turns():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def exported(text, folder):
    path = folder / "model.py"
    path.write_text(compartml.parse(text).export("python"), encoding="utf-8")
    return runpy.run_path(str(path))["simulate"]


def test_threads_get_what_one_thread_gets(tmp_path):
    models = [compartml.parse(text) for text in (SIR, WITH_EVENT)]
    modules = [exported(text, tmp_path) for text in (SIR, WITH_EVENT)]
    jobs = [lambda g, m=m: m.with_values(gamma=g).simulate(100)["R"] for m in models]
    jobs += [lambda g, m=m: m(100, gamma=g)[1] for m in modules]
    calls = [(job, gamma) for gamma in np.linspace(0.05, 0.1, 6) for job in jobs]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda call: call[0](call[1]), calls))
    assert warnings.filters == filters
    for (job, gamma), result in zip(calls, found, strict=True):
        assert np.array_equal(result, job(gamma))


def test_threads_can_compile_at_once(backend):
    def final(power):
        model = compartml.parse(f"compartment X\n-> X at t^{power % 2 + 2}")
        return model.simulate(2, backend=backend)["X"][-1]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(final, range(4))) == approx([8 / 3, 4, 8 / 3, 4])


def test_a_run_inside_another():
    inner = compartml.parse("compartment X = 1\nX -> at X")

    def rhs(t, y):
        return -inner.simulate(1, 1, rtol=1e-4)["X"][-1] * y

    states = states_at(rhs, np.ones(1), np.array([0.0, 1.0]), 1e-4, 1e-6, 500)
    assert states[-1] == approx([math.exp(-1 / math.e)], rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_failure_is_no_warning_and_frees_the_solver():
    assert states_at(lambda t, y: -y, np.ones(1), np.array([0.0, 1e3]), 1e-9, 1e-9, 3) is None
    with pytest.raises(compartml.ComputationError) as kept:
        compartml.parse("compartment X = 1\n-> X at sqrt(5 - t)").simulate(10)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(compartml.parse(SIR).simulate).result()["R"][-1] > 900
    assert "just after" in kept.value.message
