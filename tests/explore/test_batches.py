"""Outcomes in batches, held to `analyze` and `simulate` at one point at a time, and to formulas.

benchmarks/batch_agreement.py makes the same comparison on many more random models.
"""

import json

import numpy as np
import pytest
from batch_samples import at_point, batched_alone, by_analysis, random_model
from pytest import approx

import compartml
from compartml import parse
from compartml.analysis.batch import r0 as batch_r0
from compartml.explore.one_point import OnePoint

SIR = """
compartment S = 990, I = 10, R
parameter beta = 0.3, gamma = 0.1, p = 0.5
infect: S -> I at beta*S*I/1000
I -> R at gamma per capita
"""
OPEN = SIR + "-> S at 10\nS, I, R -> at 0.01 per capita\n"
LINE = np.linspace(0, 1, 41)


def with_force(force, spec=SIR):
    return spec.replace("beta*S*I/1000", force)


@pytest.mark.parametrize("seed", range(8))
def test_r0_of_random_models(seed, monkeypatch):
    text, values = random_model(seed)
    model, found = parse(text), batched_alone(text, values, "R0", monkeypatch)
    known = np.flatnonzero(~np.isnan(found))
    assert len(known) >= 45
    for point in known[::10]:
        assert found[point] == approx(by_analysis(model.with_values(at_point(values, point)), "R0"))


@pytest.mark.parametrize(("seed", "outcome"), [(1, "endemic(I)"), (4, "sensitivity(gamma)")])
def test_levels_and_indices_of_random_models(seed, outcome, monkeypatch):
    text, values = random_model(seed)
    model, found = parse(text), batched_alone(text, values, outcome, monkeypatch)
    known = np.flatnonzero(~np.isnan(found))
    assert len(known) >= 40
    for point in known[::12]:
        expected = by_analysis(model.with_values(at_point(values, point)), outcome)
        assert found[point] == approx(expected, abs=1e-8)


VECTORS = """
compartment S = 1000, I = 1, M = 500, W
parameter p = 0.5
-> M at {births}
M -> W at 0.5*I/1001 per capita
S -> I at 0.5*W/1001 per capita
I -> S at 0.1 per capita
M, W -> at 0.21 per capita
"""


def with_vectors(size):
    return np.sqrt(0.25 * np.maximum(size, 0) / (1001 * 0.1 * 0.21))


def with_allee_effect(p):
    """Births p*N^2/(1000 + N^2/1000) balance deaths at two sizes. 500 must exceed the smaller."""
    half_gap = np.sqrt(np.maximum((p / 0.42) ** 2 - 1, 0))
    return with_vectors(
        1000 * (p / 0.42 + half_gap) * (1000 * (p / 0.42 - half_gap) < 500) * (p > 0.42)
    )


TWO_CLASSES = """
compartment S = 600, V = 300, I = 100, R
parameter p = 0.5
S -> I at 0.31*I/1000 per capita
V -> I at p*I/1000 per capita
I -> R at 0.1 per capita
"""
# Each has a value of p at which the analysis takes another turn, with R0 on both sides of it.
TURNS = {
    "a rate that starts": (with_force("p*S*I/1000"), lambda p: 10 * p),
    "a switch at the disease-free state": (
        with_force("(if S > 2010*p then 0.3 else 0.1)*I"),
        lambda p: np.where(2010 * p < 1000, 3, 1),
    ),
    "the smaller of two": (
        with_force("min(S/1000, 2.1*p)*I"),
        lambda p: 10 * np.minimum(1, 2.1 * p),
    ),
    "logistic vectors that die out": (
        VECTORS.format(births="p*(M + W)*(1 - (M + W)/2000)"),
        lambda p: with_vectors(2000 * (1 - 0.21 / np.maximum(p, 0.01))),
    ),
    "two stable sizes of the vectors": (
        VECTORS.format(births="p*(M + W)^2/(1000 + (M + W)^2/1000)"),
        with_allee_effect,
    ),
    "the first cases come from another class": (
        TWO_CLASSES,
        lambda p: np.where(p > 0.31, 0.31 * 600 + p * 400, 0.31 * 700 + p * 300) / 100,
    ),
    "births that outrun deaths": (
        SIR + "-> S at 0.1*p*(S + I + R)\nS, I, R -> at 0.031 per capita",
        lambda p: 0.3 / 0.131 + 0 * p,
    ),
    "an event that moves to the start": (
        SIR + "when t = 40*max(p - 0.5, 0) { beta = 0.2 }",
        lambda p: np.where(p > 0.5, 3, 2),
    ),
}


@pytest.mark.parametrize("name", TURNS)
def test_r0_on_both_sides_of_a_turn(name, monkeypatch):
    spec, formula = TURNS[name]
    found = batched_alone(spec, {"p": LINE}, "R0", monkeypatch)
    known = ~np.isnan(found)
    assert known.sum() >= 18
    assert found[known] == approx(formula(LINE)[known])


@pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")
@pytest.mark.parametrize(
    "spec",
    [
        with_force("0.3*S*I^(1 + max(p - 0.5, 0)/100)/1000"),
        with_force("0.3*S*I/1000 + (if I > 0 then max(p - 0.5, 0) else 0)*S/1000"),
        with_force("(0.51 - p)*S*I/1000"),
        with_force("0.3*S*I/1000*exp(log(0.51 - p + 0*S + 10 - I))"),
        SIR.replace("gamma per", "max(0.51 - p, 0) per"),
        SIR.replace("S = 990", "S = 1000*(0.51 - p)"),
    ],
)
def test_r0_is_withheld_wherever_a_single_analysis_withholds_it(spec):
    found = parse(spec).evaluate({"p": LINE[::2]})["R0"]
    assert np.isnan(found).tolist() == (LINE[::2] > 0.505).tolist()


def test_a_note_names_a_point_where_a_population_is_held():
    model = parse(TURNS["logistic vectors that die out"][0])
    (note,) = model.sweep({"p": (0, 1)}).notes
    assert note.startswith("At some points, such as p = 0, a population has no")


def test_a_periodic_model_is_not_held_at_one_instant(monkeypatch):
    seasonal = with_force("beta*(1 + p*cos(t))*S*I/1000", OPEN)
    assert np.isnan(batched_alone(seasonal, {"p": LINE + 0.01}, "R0", monkeypatch)).all()
    found = batched_alone(seasonal, {"p": LINE + 0.01}, "R0", monkeypatch, at=0)
    assert found == approx(0.3 * (1.01 + LINE) / 0.11)


def test_events_before_the_instant_act_on_each_point(monkeypatch):
    spec = SIR + "when t = 5 every 10 { beta = beta*(1 + p) }"
    found = batched_alone(spec, {"p": LINE + 1, "beta": LINE + 2}, "R0", monkeypatch, at=20)
    assert found == approx(10 * (LINE + 2) ** 3)


def test_a_regime_that_fails_its_spot_check_is_not_used(monkeypatch):
    """The recorded formula is made wrong above R0 = 5 only, so that the anchor agrees."""
    right = batch_r0._spectral_radius
    monkeypatch.setattr(
        batch_r0, "_spectral_radius", lambda t, k: t.apply(np.minimum, right(t, k), 5)
    )
    assert parse(SIR).evaluate({"beta": LINE[:0:-4]})["R0"] == approx(10 * LINE[:0:-4])


def test_a_model_too_large_to_write_out(monkeypatch):
    spec = """
        index g = 1..40
        parameter q[a in g] = a/100, gamma = 0.2, p = 1
        compartment S[g] = 100, I[g] = 1, R[g]
        let cases = sum(I[b] for b in g)
        S[a] -> I[a] at p*q[a]*cases/4040 per capita for a in g
        I[a] -> R[a] at gamma per capita for a in g
    """
    assert batched_alone(spec, {"p": LINE + 1}, "R0", monkeypatch) == approx(1.025 * (LINE + 1))


def test_endemic_levels_across_r0_of_one(monkeypatch):
    found = batched_alone(OPEN, {"beta": LINE + 0.001}, "endemic(I/(S + I + R))", monkeypatch)
    assert found == approx(np.maximum(0.01 / 0.11 * (1 - 0.11 / (LINE + 0.001)), 0))


def test_endemic_levels_across_a_fold(monkeypatch):
    """SIS with saturating treatment rests where beta*(1 - i)*(1 + 10*i) = 0.1*(1 + 10*i) + 1."""
    spec = "compartment s = 0.9, i = 0.1\nparameter beta = 1\n"
    spec += "s -> i at beta*s*i\ni -> s at 0.1*i + i/(1 + 10*i)"
    beta = np.linspace(0.3, 1.4, 400)
    roots = [np.roots([-10 * b, 9 * b - 1, b - 1.1]) for b in beta]
    expected = np.array([0 if x.imag.any() else x.max() for x in roots])
    assert batched_alone(spec, {"beta": beta}, "endemic(i)", monkeypatch) == approx(expected)
    bistable = ((expected > 0) & (beta < 1.1)).sum()
    with pytest.warns(compartml.CompartmlWarning, match=f"At {bistable} of 400 points the disease"):
        parse(spec).evaluate({"beta": beta}, "endemic(i)")


def test_two_stable_endemic_states_give_no_level(monkeypatch):
    """With imported cases, i' is a cubic over 1 + 100*i, with three roots for some beta."""
    spec = "compartment s = 0.9, i = 0.1\nparameter beta = 1\n"
    spec += "s -> i at (beta*i + 0.001)*s\ni -> s at 0.1*i + i/(1 + 100*i)"
    beta, i = np.linspace(0.05, 0.9, 60), np.polynomial.Polynomial([0, 1])
    roots = [(((b * i + 0.001) * (1 - i) - 0.1 * i) * (1 + 100 * i) - i).roots() for b in beta]
    roots = [x.real[(x.imag == 0) & (x.real > 0)] for x in roots]
    expected = np.array([x[0] if len(x) == 1 else np.nan for x in roots])
    assert 5 < np.isnan(expected).sum() < 55
    found = batched_alone(spec, {"beta": beta}, "endemic(i)", monkeypatch)
    assert found == approx(expected, nan_ok=True)


def test_a_state_with_no_healthy_hosts_is_found(monkeypatch):
    """A symbiont that mothers always pass on, and that spoils the matings of uninfected ones."""
    spec = """
        compartment U = 90, W = 10
        parameter p = 0.5
        infected W
        -> U at U*U/(U + W)
        -> W at (0.2 + 0.7*p)*W as infection
        U, W -> at (U + W)/100 per capita
    """
    found = batched_alone(spec, {"p": LINE}, "endemic(W)", monkeypatch)
    assert found[1:] == approx(20 + 70 * LINE[1:])


def test_indices_follow_their_formula_and_stop_at_a_corner():
    strains = SIR + "compartment J = 1\nS -> J at p*S*J/1000\nJ -> R at gamma per capita"
    with pytest.warns(compartml.CompartmlWarning) as notes:
        found = parse(strains).evaluate({"p": LINE[4:21]}, "sensitivity(beta)")
    expected = [*[1] * 8, np.nan, *[0] * 8]
    assert found["sensitivity(beta)"] == approx(expected, nan_ok=True)
    assert "has a corner" in str(notes[0].message)


@pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")
@pytest.mark.parametrize(
    "switch",
    [
        "when t = 20 { beta = beta*p }",
        "when t = 15 every 15 { I = I*p }",
        "when I > 100 { beta = beta*p }",
    ],
)
def test_outcomes_of_switching_runs_match_single_runs(switch, monkeypatch):
    if "I >" in switch:
        pytest.importorskip("llvmlite")
    model, p = parse(SIR + switch), np.linspace(0.05, 0.95, 100)
    outcomes = ["peak(I)", "peak_time(I)", "value(I, 25)", "cumulative(infect)"]
    with monkeypatch.context() as patch:
        patch.setattr(OnePoint, "outcome", lambda *_: np.nan)
        found = model.evaluate({"p": p}, outcomes, until=90)
    known = np.flatnonzero(~np.isnan(list(found.values())).any(axis=0))
    assert len(known) >= 90
    for point in known[::22]:
        run = model.with_values(p=p[point]).simulate(90, rtol=1e-10)
        summary = run.summary()["I"]
        expected = summary.peak, summary.peak_time, run["I"][25], run["cumulative(infect)"][-1]
        assert [each[point] for each in found.values()] == approx(expected, rel=1e-5)


def test_threads_do_not_change_a_result(cli):
    arguments = ["sweep", "sir", "--vary", "beta=0..0.5", "--vary", "gamma=0,0.1", "--json"]
    arguments += ["--outcome", "R0", "--outcome", "peak(I)", "--until", "100"]
    (status, out, _), (_, with_threads, _) = cli(*arguments), cli(*arguments, "--threads", "3")
    assert (status, out) == (0, with_threads)
    assert json.loads(out)["outcomes"]["R0"][-1] == [None, 5]


def test_a_cluster_does_not_change_a_result():
    distributed = pytest.importorskip("distributed")
    model, vary = parse(SIR), {"beta": (0, 0.5), "gamma": [0, 0.1]}
    options = {"outcomes": ["R0", "final(R)"], "points": 9, "until": 20}
    with distributed.Client(
        processes=False, n_workers=1, dashboard_address="127.0.0.1:0"
    ) as client:
        there = model.sweep(vary, client=client, **options)
    assert there.to_dict() == model.sweep(vary, **options).to_dict()


@pytest.mark.parametrize(
    ("values", "outcome", "words"),
    [
        ({"beta": [0.1, np.nan]}, "R0", "not a finite number"),
        ({"beta": [0.1], "gamma": [0.1, 0.2]}, "R0", "one length"),
        ({"betta": [0.1]}, "R0", "did you mean"),
        ({"beta": [0.1]}, "value(I)", "names no time"),
        ({"beta": [0.1]}, "sensitivity(gama)", "did you mean"),
        ({"beta": [0.1]}, [], "no outcome"),
    ],
)
def test_refusals(values, outcome, words):
    with pytest.raises(compartml.CompartmlError, match=words):
        parse(SIR).evaluate(values, outcome)
