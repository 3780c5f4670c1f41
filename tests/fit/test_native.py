"""Native likelihoods and gradients, against those of numpy and of equations written by hand."""

import pickle
import threading

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from compartml import InputError, parse
from compartml.api.fit_inputs import read_problem
from compartml.api.model import state_of
from compartml.files.options import ReadOptions
from compartml.fit.likelihood import Likelihood
from compartml.fit.numpy_runs import NumpyRuns
from compartml.fit.predictor import Computing, Predictor

pytest.importorskip("llvmlite")

T = np.arange(3.0, 60, 4)
COUNTS = {"t": T, "y": np.round(40 * np.exp(-(((T - 30) / 15) ** 2))) + 1}
SIRS = """
start 2031-01-30
parameter beta = 0.4, gamma = 0.15, c = 0.6, day = 21.5, twice = 2*beta
compartment S = 1000 - I, I = 5, R
infect: S -> I at beta*S*I/(S + I + R)
I -> R at gamma*I
R -> S at 0.01*R
"""
CASES = "observe y ~ negative_binomial(c*incidence(infect) + 1, 5*c)"
AGES = """
index age = young, middle, old
parameter q[age] = [0.05, 0.04, 0.03], c = 0.6, day = 21.5, opens[age] = [10, 20, 30]
parameter contact[age, age] = [[8, 2, 0], [2, 5, 1], [0, 1, 3]]
compartment S[a in age] = 500 - I[a], I[age] = [3, 1, 0], R[age]
infect: S[a] -> I[a] at q[a]*S[a]*sum(contact[a, b]*I[b] for b in age)/500 for a in age
I[a] -> R[a] at 0.2 per capita for a in age
observe y ~ poisson(1 + sum(incidence(infect[a]) for a in age))
"""
MODELS = {
    "smooth": (SIRS + CASES, ["beta", "I", "c"]),
    "functions": (
        SIRS + "S -> R at c*S*tanh(I/200)^c*exp(-t/40)*sqrt(R)/100\nobserve y ~ lognormal(I + 1)",
        ["c", "gamma"],
    ),
    "pulse": (SIRS + "S -> R at S*c*exp(-((t - day)/0.3)^2)\n" + CASES, ["c", "day"]),
    "seasonal pulse": (SIRS + "S -> R at S*c*cos((t - day)/9)^4000\n" + CASES, ["c", "day"]),
    "weekly switch": (SIRS + "S -> I at if mod(t, 7) < 5 then c else 0\n" + CASES, ["c", "beta"]),
    "curved switch": (SIRS + "S -> R at if sin(t) > 0.99 then c*S else 0\n" + CASES, ["c"]),
    "moving date": (SIRS + "I -> R at if t > day then c*I/5 else 0\n" + CASES, ["day", "c"]),
    "moving corner": (SIRS + "S -> R at S*max(0, t - day)/500\n" + CASES, ["day", "beta"]),
    "spline": (SIRS + "S -> R at S*spline(t, [0, 20, 50], [0, c, gamma])/50\n" + CASES, ["c"]),
    "a value for each month": (
        SIRS + "index month = 1..3\nparameter v[month] = [0, 0.01, 0.03]\n"
        "S -> R at S*sum(if floor(t/25) + 1 == m then v[m] else 0 for m in month)\n" + CASES,
        ["v"],
    ),
    "event on a row": (
        SIRS + "when t = 23 { beta = beta*c, I = I + 9*c }\nobserve y ~ normal(twice*I, 9)",
        ["beta", "c"],
    ),
    "event at the start": (SIRS + "when t = 0 { I = 10*c }\n" + CASES, ["c"]),
    "recurring": (SIRS + "when t = 2 every 7 { S = S*(1 - c/9), R = R + S*c/9 }\n" + CASES, ["c"]),
    "calendar": (
        SIRS + "when t = 2031-01-31 every calendar month { I = I + 20*c }\n" + CASES,
        ["c"],
    ),
    "event that moves itself": (
        SIRS + "when t = day { I = I + c, day = day + 9 }\n" + CASES,
        ["day"],
    ),
    "cascade": (
        SIRS + "when t = day { gamma = 0.3 }\nwhen gamma > 0.2 { beta = c }\n" + CASES,
        ["day", "c"],
    ),
    "thresholds": (
        SIRS + "when I > 100*c { beta = 0.05 }\nwhen I < 30 { beta = 0.5 }\n" + CASES,
        ["c", "gamma"],
    ),
    "equality": (SIRS + "when R == 200 { S = S*c }\n" + CASES, ["c", "beta"]),
    "rate on the state": (SIRS + "S -> R at if R > 300*c then S/20 else 0\n" + CASES, ["c"]),
    "stiff": (
        SIRS + "compartment W\n-> W at 1e5*c*I*(1 + cos(t)/9)\nW -> at 1e5*W\nS -> I at W*S/1e4\n"
        "observe y ~ binomial(60, 0.01 + W/1000)",
        ["c", "gamma"],
    ),
    "ages": (AGES, ["q", "I[young]"]),
    "events by age": (AGES + "when t = opens[a] for a in age { S[a] = c*S[a] }", ["c", "q[old]"]),
}


def likelihood_of(model, names, backend, data=COUNTS):
    problem, _ = read_problem(state_of(model), data, names, [], ReadOptions())
    parts = problem.values, problem.observations, problem.unknowns, problem.times
    return Likelihood(Predictor(*parts, Computing(backend)), problem.series, problem.times)


def near_the_spec(likelihood, count):
    starts = [each.start or 0.004 for each in likelihood.predictor.unknowns]
    return starts * np.random.default_rng(1).uniform(0.9, 1.1, (count, len(starts)))


def forbid_numpy(monkeypatch):
    monkeypatch.setattr(NumpyRuns, "_run", lambda *_: pytest.fail("a run was given up"))


def assert_back_ends_agree(model, names, monkeypatch):
    slow, quick = (likelihood_of(model, names, backend) for backend in ("numpy", "native"))
    values = near_the_spec(slow, 11)
    (expected,), (gradient,) = slow.with_gradients(values[-1:])
    forbid_numpy(monkeypatch)
    found, gradients = quick.with_gradients(values)
    assert found[-1] == approx(expected, rel=1e-7)
    assert gradients[-1] == approx(gradient, rel=1e-4)
    assert -quick.at_values(values).cost == approx(found, rel=1e-7)
    # A lane does not depend on its neighbours.
    alone = quick.with_gradients(values[-1:])
    assert (alone[0][0], *alone[1][0]) == (found[-1], *gradients[-1])


@pytest.mark.parametrize("name", MODELS)
def test_native_code_agrees_with_numpy(name, monkeypatch):
    text, names = MODELS[name]
    assert_back_ends_agree(parse(text), names, monkeypatch)


@pytest.mark.parametrize("option", ["", ', "step"'])
def test_a_series_in_a_rate_and_in_an_observation(option, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text("t,m\n-2,1\n5.5,2\n11,0.5\n30,3\n41,1\n")
    rest = f'let m = series("m.csv", "m"{option})\nS -> R at c*m*S/99\nobserve y ~ poisson(m*I)'
    assert_back_ends_agree(parse(SIRS + rest), ["c", "beta"], monkeypatch)


def test_numpy_may_solve_the_sensitivity_equations_in_groups(monkeypatch):
    monkeypatch.setattr("compartml.fit.numpy_runs._MOST_STATES_IN_A_GROUP", 12)
    assert_back_ends_agree(parse(SIRS + CASES), ["beta", "I", "c"], monkeypatch)


def test_against_equations_written_by_hand(monkeypatch):
    """Cholera, with a day on which the water is cleaned and half of the people are vaccinated."""
    text = """
    parameter contact = 0.3, shed = 0.4, day = 25.5, k = 6
    compartment S = 2000, I = 3, B
    infect: S -> I at contact*S*B/(B + 500)
    I -> at 0.2*I
    -> B at shed*I
    B -> at (if t < day then 0.3 else 0.9)*B
    when t = day { S = S/2 }
    observe y ~ negative_binomial(0.1*incidence(infect), k)
    """

    def by_hand(contact, shed, day, k):
        def rates(t, y, decay):
            new = contact * y[0] * y[2] / (y[2] + 500)
            return [-new, new - 0.2 * y[1], shed * y[1] - decay * y[2], new]

        options = {"rtol": 1e-12, "atol": 1e-12, "tfirst": True}
        before = integrate.odeint(rates, [2000, 3, 0, 0], [0, *T[day > T], day], (0.3,), **options)
        after = integrate.odeint(
            rates, before[-1] * [0.5, 1, 1, 1], [day, *T[day < T]], (0.9,), **options
        )
        mean = 0.1 * np.diff([*before[:-1, 3], *after[1:, 3]])
        return stats.nbinom.logpmf(COUNTS["y"], k, k / (k + mean)).sum()

    forbid_numpy(monkeypatch)
    point = np.array([0.35, 0.45, 25.5, 4])
    slopes = [
        (by_hand(*point + h) - by_hand(*point - h)) / 2 / h.sum() for h in np.diag(point / 1e5)
    ]
    # With the day fixed there are sensitivity equations, and with it estimated differences.
    for used in ([0, 1, 3], [0, 1, 2, 3]):
        names = np.array(["contact", "shed", "day", "k"])[used].tolist()
        found, gradient = likelihood_of(parse(text), names, "native").with_gradients(
            point[None, used]
        )
        assert found[0] == approx(by_hand(*point), abs=1e-6)
        assert gradient[0] == approx(np.array(slopes)[used], rel=1e-5)


def test_a_threshold_that_the_peak_barely_passes(monkeypatch):
    """Y = t*exp(-t) is above its threshold for 0.003 days, within a single step."""
    text = """
    parameter limit = 0.367879, Z0 = 0
    compartment X = 1, Y
    X -> Y at X
    Y -> at Y
    when Y > limit { Z0 = 1 }
    observe y ~ normal(Z0, 1)
    """
    forbid_numpy(monkeypatch)
    likelihood = likelihood_of(parse(text), ["limit"], "native", {"t": [9], "y": [1]})
    costs = likelihood.at_values(np.array([[0.367879], [0.36788]])).cost
    assert costs == approx(-stats.norm.logpdf([0, 1]))


def test_a_deep_trough_is_followed(monkeypatch):
    text = "parameter r = 3\ncompartment X = 1\nX -> at r*X\n-> X at if t > 30 then 2*r*X else 0\n"
    forbid_numpy(monkeypatch)
    data = {"t": [60], "y": [1]}
    likelihood = likelihood_of(parse(text + "observe y ~ lognormal(X, 0.1)"), ["r"], "native", data)
    assert likelihood.cost_of([3], 1e-9) == approx(-stats.norm.logpdf(0, scale=0.1), abs=1e-5)


def test_sets_that_cannot_be_run_leave_the_others_alone():
    text = SIRS.replace("twice = 2*beta", "twice = 2*beta in 0..1") + CASES
    likelihood = likelihood_of(parse(text), ["beta", "I"], "native")
    values = np.array([[0.4, 2000], [0.4, 5], [0.6, 5]])
    found, gradients = likelihood.with_gradients(values)
    assert np.isfinite(found).tolist() == [False, True, False] and not gradients[::2].any()
    assert likelihood.at_values(values).obstacles == {
        0: "an initial size is below zero or not finite",
        2: "twice is outside its range",
    }


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("I -> R at floor(I/100)", "round the state"),
        ("I -> R at if sin(t/9 - c) > 0 then I/9 else 0", "not linear in time"),
    ],
)
def test_what_native_code_cannot_run(rest, words):
    model = parse(f"{SIRS}{rest}\n{CASES}")
    with pytest.raises(InputError, match=words):
        model.fit(COUNTS, "c", backend="native")
    assert not likelihood_of(model, ["c"], "auto").predictor.is_native


def test_a_whole_fit_on_either_back_end_and_in_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("compartml.native.tape.runs._LEAST_WORK_FOR_A_THREAD", 1)
    model, names = parse(SIRS + CASES), ["beta", "c"]
    one, three = (model.fit(COUNTS, names, starts=5, threads=count) for count in (1, 3))
    assert one.to_dict() == three.to_dict()
    slow = model.fit(COUNTS, names, starts=1, backend="numpy")
    for name, found in (one.estimates | {"R0": one.r0}).items():
        expected = slow.estimates.get(name, slow.r0)
        assert (found.value, *found.interval) == approx((expected.value, *expected.interval), 1e-3)
    assert one.series["y"].band == approx(slow.series["y"].band, rel=1e-2)
    stored = pickle.dumps(one)
    assert pickle.loads(stored)._fit.predictor.is_native
    # On a computer with no native code, the copy falls back on numpy.
    monkeypatch.setattr("compartml.fit.predictor.is_native", lambda *_, **__: False)
    elsewhere = pickle.loads(stored)
    assert not elsewhere._fit.predictor.is_native
    assert elsewhere.plot().axes


def test_an_optimum_that_is_not_confirmed_is_sought_again(monkeypatch):
    from compartml.native.tape import runs

    model, call = parse(SIRS + CASES), runs._call
    right = model.fit(COUNTS, "c", starts=1, intervals="none")

    def faulty(*arguments):
        results, outcomes = call(*arguments)
        return 1.2 * results, outcomes

    monkeypatch.setattr(runs, "_call", faulty)
    fit = model.fit(COUNTS, "c", starts=1, intervals="none")
    assert fit.estimates["c"].value == approx(right.estimates["c"].value, rel=1e-4)
    assert "made again" in fit.notes[0] and "made again" not in right.notes[0]


def test_an_interrupted_fit_leaves_no_thread_behind():
    def interrupting(steps):
        yield steps[0]
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        parse(SIRS + CASES).fit(COUNTS, ["beta", "c"], progress=interrupting)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
