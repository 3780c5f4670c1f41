import json
import threading

import numpy as np
import pandas
import pytest
from pytest import approx
from samples import SHIPPED, SIR, SIR_BASE, TWO_AGES

import compartml
from compartml import load, parse
from compartml.explore.quantiles import Quantiles
from compartml.solve.batch.lane_methods import Rodas, Tsitouras
from compartml.solve.batch.lane_rates import LaneModel, LaneRates

DECAY = "compartment X = 2*size\nparameter k = 1, half = k/2, size = 5\nloss: X -> at 2*half*X\n"


def assert_equal_to_single_runs(model, values, outputs, until=60, **options):
    runs = model.ensemble(values, until, outputs=outputs, **options)
    assert not runs.failures
    for member in (0, len(runs) // 2, len(runs) - 1):
        own = {name: column[member] for name, column in values.items()}
        single = model.with_values(own).simulate(until, rtol=1e-10)
        for name in outputs:
            scale = np.abs(single[name]).max()
            assert runs[name][member] == approx(single[name], rel=1e-5, abs=1e-7 * scale), name


def test_against_a_closed_form_with_values_that_follow(backend):
    k, size = np.linspace(0.1, 2, 50), np.linspace(1, 9, 50)
    outputs = ["X", "X/size", "incidence(loss)", "cumulative(loss)", "t*half"]
    runs = parse(DECAY).ensemble({"k": k, "size": size}, 5, 0.5, outputs=outputs, backend=backend)
    left = np.exp(-k[:, None] * runs.t)
    assert runs["X"] == approx(2 * size[:, None] * left, rel=1e-6)
    assert runs["X/size"] == approx(2 * left, rel=1e-6)
    assert runs["cumulative(loss)"] == approx(2 * size[:, None] * (1 - left), rel=1e-6)
    assert runs["incidence(loss)"][:, 1:] == approx(-np.diff(runs["X"]), rel=1e-5)
    assert runs["t*half"] == approx(k[:, None] / 2 * runs.t)
    assert runs.quantiles("X", [0.5])[0] == approx(np.median(runs["X"], axis=0))


@pytest.mark.parametrize("name", SHIPPED)
def test_members_of_each_shipped_spec_equal_single_runs(name, backend):
    model = load(name)
    scalars = [key for key, x in model.parameters.items() if isinstance(x, float) and 0 < x < 1]
    values = {key: model.parameters[key] * np.linspace(0.9, 1, 17) for key in scalars[:3]}
    assert_equal_to_single_runs(model, values, list(model.initial_sizes), until=20, backend=backend)


@pytest.mark.parametrize(
    "rest",
    [
        "-> S at 3\nS -> I at max(0, beta - 0.2)*S*I/N",
        "S -> I at beta*(1 + cos(t/3)/2)*S*I/N",
        "S -> I at (if t > 100*beta then 0.1 else 0.4)*S*I/N",
        "S -> I at beta*S*I/N\nwhen I > 5 { gamma = 0.5 }",
        "S -> I at beta*S*I/N\nR -> S at 1e5*beta*R",
    ],
    ids=["max", "season", "switch", "event", "stiff"],
)
def test_each_kind_of_model(rest, backend):
    values = {"beta": np.linspace(0.1, 0.5, 24), "I": np.linspace(1, 3, 24)}
    assert_equal_to_single_runs(parse(SIR_BASE + rest), values, ["I", "N"], backend=backend)


@pytest.mark.parametrize(
    "rest",
    [
        "when t = 10.5 { beta = beta/2, S = S - I }\nwhen t = 10.5 { R = R + S/beta/100 }",
        "when t = 0 { I = 2*I }\nwhen t = 6 every 6 { S = S*0.9, R = R + S/10 + t }",
        "S -> R at if t >= 10 and t < 10.5 then 2*S else 0",
        'S -> R at series("x.csv", "a")*S + series("x.csv", "a", "step")*I*S/N',
        "R -> S at 1e5*R\nwhen t = 5 { gamma = 0.2 }",
    ],
    ids=["events", "campaigns", "pulse", "series", "stiff"],
)
def test_members_pass_shared_switches_together(rest, backend, tmp_path, monkeypatch):
    monkeypatch.delattr("compartml.explore.ensemble.Job._alone")
    (tmp_path / "x.csv").write_text("t,a\n3,0\n7,0.1\n20,0\n")
    values = {"beta": np.linspace(0.2, 0.5, 20), "I": np.linspace(1, 3, 20)}
    outputs = ["S", "R", "beta*I", "incidence(infect)"]
    model = parse(SIR + rest, folder=tmp_path)
    assert_equal_to_single_runs(model, values, outputs, until=30, backend=backend)


def test_regrowth_from_far_below_the_tolerance_after_an_event(backend):
    model = parse("compartment X = 1\nparameter r = -5\n-> X at r*X\nwhen t = 10 { r = 5 }")
    rate = np.append(np.linspace(-5, -2, 15), -0.5)
    runs = model.ensemble({"r": rate}, 20, backend=backend)
    assert runs["X"][:, -1] == approx(np.exp(50 + 10 * rate), rel=1e-4)


def test_stiff_members_run_together_and_are_right_between_steps(monkeypatch, backend):
    monkeypatch.delattr("compartml.explore.ensemble.Job._alone")
    fast = np.geomspace(1e4, 1e6, 20)
    model = parse("compartment X = 1\nparameter k\n-> X at k*(2 + sin(t) - X) + cos(t)")
    runs = model.ensemble({"k": fast}, 3, rtol=1e-6, backend=backend)
    assert runs["X"] == approx(2 + np.sin(runs.t) - np.exp(-fast[:, None] * runs.t), rel=1e-5)


@pytest.mark.parametrize(("method", "order", "between"), [(Tsitouras, 5, 4), (Rodas, 4, 3)])
def test_the_order_of_each_batched_method_and_its_interpolant(method, order, between):
    lanes = LaneModel(parse("compartment X = 1\n-> X at cos(t + 1)*X^2")._definition, [], 2)
    stepper, h = method(LaneRates(lanes, lanes.shared), np.ones((1, 2))), np.array([0.04, 0.02])
    stepper.attempt(np.zeros(2), h)
    inside = np.polynomial.polynomial.polyval(0.4, stepper.interpolant @ stepper.stack[:, 0])
    exact = 1 / (1 + np.sin(1) - np.sin(np.array([h, 0.4 * h]) + 1))
    errors = np.array([stepper.rates.state[0], inside]) - exact
    assert np.log2(errors[:, 0] / errors[:, 1]) == approx([order + 1, between + 1], abs=0.35)


def test_a_sweep_finds_peaks_with_no_single_run(monkeypatch):
    monkeypatch.delattr("compartml.explore.one_point.OnePoint.outcome")
    model = parse("compartment X = 1, Y\nparameter k = 2\nX -> Y at k*X\nY -> at Y")
    k = np.linspace(1.5, 4, 20)
    found = model.sweep({"k": list(k)}, ["peak(Y)", "peak_time(Y)", "peak(X)"], until=10)
    assert found["peak(Y)"] == approx(k ** (1 / (1 - k)), rel=1e-7)
    assert found["peak_time(Y)"] == approx(np.log(k) / (k - 1), rel=1e-5)
    assert (found["peak(X)"] == 1).all()


def test_an_event_on_one_entry_keeps_the_members_other_entries(backend):
    model = parse(
        "index g = a, b\nparameter k[g] = 1\ncompartment X[g]\n-> X[i] at k[i] for i in g\n"
        "when t = 1 { k[a] = 0 }"
    )
    runs = model.ensemble({"k[b]": [2, 3]}, 2, backend=backend)
    assert runs["X"][:, -1] == approx(np.array([[1, 4], [1, 6]]))


def test_strata_entries_and_rt(backend):
    values = {
        "contact[child,adult]": np.linspace(1, 5, 20),
        "contact[adult,child]": np.ones(20) / 2,
    }
    outputs = ["I", "I[adult]", "sum(I)", "force", "incidence(infect)[child]"]
    assert_equal_to_single_runs(parse(TWO_AGES), values, outputs, backend=backend)
    assert_equal_to_single_runs(parse(SIR), {"beta": [0.2, 0.3, 0.4]}, ["Rt"], until=5)


def test_regrowth_from_far_below_the_tolerance(backend):
    model = parse("compartment X = 1\nparameter turn = 10\n-> X at (t - turn)*X")
    turn = np.linspace(9, 10, 16)
    runs = model.ensemble({"turn": turn}, 20, backend=backend)
    assert runs["X"][:, -1] == approx(np.exp(200 - 20 * turn), rel=1e-4)


def test_a_member_that_fails_spoils_no_other(backend):
    growth = np.full(40, -1.0)
    growth[7], start = 1.0, np.where(np.arange(40) == 9, -1.0, 1.0)
    model = parse("compartment X = 1\nparameter r = 1\n-> X at r*X^2")
    with pytest.warns(compartml.CompartmlWarning, match="failed"):
        runs = model.ensemble({"r": growth, "X": start}, 3, backend=backend)
    assert list(runs.failures) == [7, 9]
    assert np.isnan(runs["X"][[7, 9]]).all()
    assert runs.mean("X") == approx(1 / (1 + runs.t))


def test_threads_and_streaming_change_nothing(backend):
    model = parse(SIR)
    values = pandas.DataFrame(model.sample({"beta": (0.2, 0.4), "gamma": "gamma(0.1, 0.01)"}, 4500))
    one, two = (model.ensemble(values, 20, 5, threads=count, backend=backend) for count in (1, 2))
    assert (one["I"] == two["I"]).all()
    streamed = model.ensemble(values, 20, 5, keep=False, backend=backend)
    assert streamed.quantiles("I") == approx(one.quantiles("I"))
    assert (values["gamma"].mean(), values["gamma"].std()) == approx((0.1, 0.01), rel=0.01)


def test_a_cluster_gives_the_same_though_a_worker_is_killed(cli):
    distributed = pytest.importorskip("distributed")
    model = parse(SIR)
    values = model.sample({"beta": (0.2, 0.4)}, 16_000)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, killed = cluster.workers[0].process.process, threading.Event()

        def killing(steps):
            for at, step in enumerate(steps):
                if at == 2:
                    cluster.sync(victim.kill)
                    killed.set()
                yield step

        runs = model.ensemble(values, 50, 10, client=client, progress=killing)
        command = ["ensemble", "sir", "--vary", "beta=0.2..0.4", "--until", 20]
        assert cli(*command, "--scheduler", cluster.scheduler_address)[:2] == (0, cli(*command)[1])
    assert killed.is_set()
    assert (runs["I"] == model.ensemble(values, 50, 10)["I"]).all()


def test_streamed_quantiles_of_more_members_than_fit():
    summary, random = Quantiles((2,), 4000), np.random.default_rng(0)
    for _ in range(200):
        summary.add(random.random((501, 2)))
    assert not summary.is_exact
    assert approx(np.tile([0.025, 0.5, 0.9], (2, 1)), abs=0.006) == summary.at([0.025, 0.5, 0.9]).T
    assert summary.mean == approx(0.5, abs=0.004)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"beta": [1, 2], "gamma": [1]}, "one length"),
        ({"bta": [1]}, "beta"),
        ({"beta": [1, np.nan]}, "member 1"),
        ({"beta": ["a"]}, "numbers"),
        ({}, "one length"),
    ],
)
def test_refusals(values, words):
    with pytest.raises(compartml.InputError, match=words):
        parse(SIR).ensemble(values)


def test_the_command_reads_a_table_as_a_spreadsheet_saves_it(cli, tmp_path):
    (tmp_path / "x.cml").write_text(DECAY)
    (tmp_path / "sets.csv").write_text("id;K;size\r\n1;0,5;1\r\n2;1,5;2\r\n", encoding="utf-16")
    status, out, err = cli("ensemble", "x.cml", "--from", "sets.csv", "--until", 1, "--json")
    assert status == 0
    assert "id" in err
    assert json.loads(out)["outputs"]["X"]["mean"][-1] == approx(np.exp(-0.5) + 2 * np.exp(-1.5))


def test_the_command_gives_bands(cli, tmp_path):
    (tmp_path / "x.cml").write_text(DECAY)
    arguments = "--vary k=0..1 --until 2 --quantile 0.25 --plot x.png"
    status, out, _ = cli("ensemble", "x.cml", *arguments.split())
    assert (status, out.splitlines()[0]) == (0, "t,X mean,X 25%")
    expected = [2, 5 * (1 - np.exp(-2)), 10 * np.exp(-1.5)]
    assert list(map(float, out.splitlines()[-1].split(","))) == approx(expected, rel=3e-3)
    for vary in ("k=1..0", "k=gama(1,2)", "k=normal(1)", "k=0.1,0.2"):
        assert cli("ensemble", "x.cml", "--vary", vary)[0] == 2
