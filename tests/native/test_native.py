import random
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from samples import SHIPPED, SIR, TWO_AGES

from compartml import load, parse

pytest.importorskip("llvmlite")


def assert_agreement(model, until):
    with mock.patch(
        "compartml.native.runs.solve", side_effect=AssertionError("fell back on scipy")
    ):
        native = model.simulate(until, backend="native")
    reference = model.simulate(until, backend="numpy", rtol=1e-11)
    assert np.ravel(native.events) == approx(np.ravel(reference.events), rel=1e-5)
    for name in model.initial_sizes:
        scale = np.abs(reference[name]).max()
        assert native[name] == approx(reference[name], rel=2e-6, abs=1e-7 * scale), name


@pytest.mark.parametrize("name", SHIPPED)
def test_the_back_ends_agree_on_each_shipped_spec(name):
    assert_agreement(load(name), 60)


FACTORS = [
    "exp(-I[a]/50)", "(1 + sin(t/2)/2)", "min(1, 20/(1 + I[a]))", "max(0.5, tanh(t - 3))",
    "sqrt(1 + R[a])/9", "(1 + I[a])^-0.3", "(if mod(t, 7) < 5 and not t > 20 then 1 else 0.2)",
    "abs(cos(t))", "log(2 + S[a])/5", "(1 + floor(t/10))/2", "w[a]", "(a/3)^2",
    "(if a == 1 or a > 2 then 1 else 0.5)", "(1 + tan(R[a]/1000))", "ceil(t/9)/3",
]  # fmt: skip
EXTRAS = [
    "S[a] -> S[a + 1] at 0.02*S[a] for a in age if a < 3",
    "I[a] -> I[b] at 0.1*c[a, b]*I[a] for a in age, b in age if a != b",
    "R[a] -> S[a] at 1e5*R[a] for a in age",
    "when t == 12 { g = 0.3, I[1] = I[1] + 5 }",
    "-> S[1] at 0.01*sum(S[b] + R[b] for b in age)",
]


@pytest.mark.parametrize("seed", range(10))
def test_the_back_ends_agree_on_random_models(seed):
    choose = random.Random(seed)
    factors = "*".join([*choose.sample(FACTORS, 2), FACTORS[seed], FACTORS[-1 - seed]])
    lines = [
        "index age = 1..3\nparameter g = 0.1, w[age] = [1, 0.5, 2]",
        "parameter c[age, age] = [[2, 0, 1], [1, 3, 0], [0, 0.5, 1]]",
        "compartment S[age] = [90, 200, 50], I[age] = [1, 0, 2], R[age]",
        "let force[a in age] = sum(c[a, b]*I[b]/(S[b] + I[b] + R[b]) for b in age)",
        f"S[a] -> I[a] at 0.3*{factors}*force[a]*S[a] for a in age",
        "I[a] -> R[a] at g*I[a] for a in age",
    ]
    assert_agreement(parse("\n".join([*lines, *{EXTRAS[seed % 5], choose.choice(EXTRAS)}])), 30)


@pytest.mark.parametrize("kind", ["", ", step"])
def test_a_series(kind, tmp_path):
    (tmp_path / "b.csv").write_text("t,b\n0,0.5\n3,0.1\n7.5,0.4\n")
    options = kind and ', "b", "step"'
    text = SIR.replace("at beta*", "at b*") + f'let b = series("b.csv"{options})'
    assert_agreement(parse(text, folder=tmp_path), 20)


@pytest.mark.parametrize(("stiff", "size"), [(False, 0.04), (True, 0.02)])
def test_the_order_of_each_stepper_and_its_interpolant(stiff, size):
    from compartml.native.builder import REAL
    from compartml.native.compiler import Function
    from compartml.native.equations import Equations
    from compartml.native.kernel import kernel_for, work_space
    from compartml.native.steppers import ExplicitStepper, StiffStepper

    model = parse("compartment X = 1\n-> X at cos(t + 1)*X^2")
    equations = Equations(kernel_for(model._definition, False).equations.program, 1)
    code = equations.code("run", REAL.as_pointer())
    data = code.arguments[1]
    method = (StiffStepper if stiff else ExplicitStepper)(equations, code)
    method.span[0], method.span[1] = 0, 9
    method.y[0] = 1
    method.rhs(code.real(0), method.y, method.derivative)
    method.attempt(code.real(0), data[0])
    data[1] = method.after[0]
    data[2] = sum(c * 0.4**k for k, c in enumerate(method.interpolant(0)))
    code.finish()
    step = Function(equations.module)

    def errors(h):
        values = np.array([h, 0, 0])
        step(work_space(equations), values)
        return values[1:] - 1 / (1 + np.sin(1) - np.sin(np.array([h, 0.4 * h]) + 1))

    # The error of one step is of one order more.
    assert np.log2(errors(size) / errors(size / 2)) == approx([6, 5], abs=0.35)


def test_a_trough_below_the_tolerance_is_left_to_the_careful_solver():
    model = parse("compartment X = 1\n-> X at (t - 10)*X")
    assert model.simulate(20, backend="native")["X"][-1] == approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        SIR.replace("I = 1,", "I = 11,")
        + "when I > 50 { beta = 0.05 }\nwhen I < 10 { beta = 0.3 }",
        SIR + "when S == 500 { I = I/2, R = R + I/2 }",
        SIR + "I -> R at if I > 20 + t then 0.03*I else 0",
        SIR + "R -> S at 1e5*R\nwhen I > 200 { beta = 0.15 }",
        TWO_AGES + "I[a] -> R[a] at (if S[a] < pop[a]/2 then 0.2 else 0)*I[a] for a in age",
    ],
    ids=["on and off", "equality", "rate", "stiff", "strata"],
)
def test_conditions_on_the_state(text):
    assert_agreement(parse(text), 150)


@pytest.mark.parametrize(("margin", "count"), [(-1e-3, 1), (1e-3, 0)])
def test_a_threshold_that_the_peak_only_grazes(margin, count):
    peak = 1000 - 1000 / 3 * (1 + np.log(0.999 * 3))
    model = parse(SIR + f"when I > {peak + margin} {{ gamma = 1 }}")
    assert len(model.simulate(150, backend="native").events) == count


def test_a_slide_is_handed_to_the_careful_solver():
    run = parse(SIR + "I -> R at if I > 50 then I else 0").simulate(40, backend="native")
    assert run["I"][25:] == pytest.approx(50, rel=1e-12)


def test_a_peak_between_output_times():
    peak = parse(SIR).simulate(200, 50, backend="native").summary()["I"].peak
    assert peak == approx(1000 - 1000 / 3 * (1 + np.log(0.999 * 3)))


def test_the_cache_may_be_shared_corrupt_or_unwritable(tmp_path, monkeypatch):
    def outputs(copies=1):
        command = [sys.executable, "-m", "compartml", "simulate", "sir", "--backend", "native"]
        children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
        return {(child.communicate()[0], child.returncode) for child in children}

    monkeypatch.setenv("COMPARTML_CACHE", str(tmp_path))
    ((_, status),) = expected = outputs(2)
    (stored,) = tmp_path.iterdir()
    whole, written = stored.read_bytes(), stored.stat().st_mtime_ns
    assert (status, outputs(), stored.stat().st_mtime_ns) == (0, expected, written)
    stored.write_bytes(whole[:-200] + bytes(200))
    assert (outputs(), stored.read_bytes()) == (expected, whole)
    monkeypatch.setenv("COMPARTML_CACHE", str(stored / "below a file"))
    assert outputs() == expected


def test_code_for_another_processor_is_right_and_is_never_taken_from_the_cache(
    tmp_path, monkeypatch
):
    from compartml.native import compiler
    from compartml.native.kernel import Kernel, Task, inputs_of

    model, times = parse("compartment X = 1\nX -> at exp(-t)*X"), np.arange(6.0)
    monkeypatch.setenv("COMPARTML_CACHE", str(tmp_path))
    # A plain processor has none of the wide vectors of this one.
    for count, host in enumerate(dict.fromkeys([compiler._host(), ("generic", "")]), 1):
        monkeypatch.setattr(compiler, "_host", lambda host=host: host)
        kernel = Kernel(model._definition, 8)
        inputs = inputs_of(kernel.equations, {})
        inputs[:3] = 1, 0, 1e-10  # The state, its mark and atol.
        results, _, _ = kernel.solve(Task(inputs, (0, 5), times, np.arange(1), 1e-9))
        assert results.ravel() == approx(np.exp(np.exp(-times) - 1), rel=1e-8)
        assert len(list(tmp_path.iterdir())) == count
