"""Sample moments must lie within four standard errors of their closed forms."""

import functools

import numpy as np
import pytest
from pytest import approx
from samples import SIR, TWO_AGES
from scipy import linalg, stats

import compartml
from compartml import parse


def assert_moments(sample, mean, variance):
    assert sample.mean() == approx(mean, abs=4 * np.sqrt(variance / len(sample)))
    squares = (sample - mean) ** 2
    assert squares.mean() == approx(variance, abs=4 * squares.std() / np.sqrt(len(sample)))


@pytest.mark.parametrize(("start", "leap"), [(20, False), (100_000, True)])
def test_birth_and_death(start, leap, backend):
    model = parse(f"compartment X = {start}\n-> X at 0.5*X\nX -> at 0.3*X")
    runs = model.simulate_stochastic(3, runs=3000, seed=1, leap=leap, backend=backend)
    for at in (1, 3):
        growth = np.exp(0.2 * at)
        assert_moments(runs["X"][:, at], start * growth, start * 4 * growth * (growth - 1))


@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        ("0.2*(1 + sin(3*t))", 0.2 * (4 + (1 - np.cos(12)) / 3)),
        ("if t > 1 and t < 1.01 then 70 else 0", 0.7),
        ("exp(-((t - 2)/0.01)^2)*30", 0.3 * np.sqrt(np.pi)),
        ("t^2/30", 64 / 90),
    ],
)
@pytest.mark.parametrize(("start", "leap"), [(10, False), (10_000, True)])
def test_a_hazard_that_changes_in_time(hazard, integral, start, leap, backend):
    model = parse(f"compartment X = {start}\nX -> at ({hazard})*X")
    left = np.exp(-integral)
    runs = model.simulate_stochastic(
        4, runs=500 if leap else 2000, seed=2, leap=leap, backend=backend
    )
    assert_moments(runs["X"][:, -1], start * left, start * left * (1 - left))


def test_the_law_of_the_final_size(backend):
    @functools.cache
    def law(s, i):
        """The chance of each number of susceptibles left, by the chain of jumps."""
        if not i or not s:
            return np.eye(6)[s]
        infects = 0.3 * s / 6 / (0.3 * s / 6 + 0.1)
        return infects * law(s - 1, i + 1) + (1 - infects) * law(s, i - 1)

    runs = (
        parse(SIR)
        .with_values(S=5)
        .simulate_stochastic(400, 100, runs=4000, seed=3, backend=backend)
    )
    counts = np.bincount(runs["S"][:, -1].astype(int))
    assert stats.chisquare(counts, 4000 * law(5, 1)).pvalue > 1e-3
    assert not runs["I"][:, -1].any()


def test_events_in_time_and_on_the_state(backend):
    text = "compartment X = 0, Y\nparameter k = 4\narrive: -> X at k\n"
    runs = parse(text + "when t == 2 { k = 1 }").simulate_stochastic(
        4, runs=1000, seed=4, backend=backend
    )
    assert_moments(runs["X"][:, -1], 10, 10)
    assert runs["k"][0].tolist() == [4, 4, 1, 1, 1]
    stopped = parse(text + "when X >= 3 { k = 0, X = X/2, Y = X/2 }")
    runs = stopped.simulate_stochastic(
        20, runs=20, seed=4, outputs=["cumulative(arrive)"], backend=backend
    )
    assert set(runs["cumulative(arrive)"][:, -1]) == set(runs["X + Y"][:, -1]) == {3}
    assert set(runs["X"][:, -1]) <= {1, 2}


def test_each_run_keeps_the_values_that_its_own_events_set(backend):
    model = parse(
        "compartment X = 1, Y\nparameter opens = 99\nX -> at X\n"
        "-> Y at if t > opens and t < opens + 0.5 then 6 else 0\nwhen X == 0 { opens = t + 1 }"
    )
    runs = model.simulate_stochastic(30, 0.5, runs=400, seed=1, backend=backend)
    assert_moments(runs["Y"][:, -1], 3, 3)
    assert_moments(runs["opens"][:, -1], 2, 1)
    assert not runs["Y"][runs.t < runs["opens"][:, -1:]].any()


def test_a_condition_in_a_rate_and_a_series(backend, tmp_path):
    (tmp_path / "rain.csv").write_text("t,mm\n0,0\n2,4\n4,0\n")
    text = 'compartment X, Y\n-> X at series("rain.csv", "mm")\n-> Y at if Y < 4 then 50 else 0'
    runs = parse(text, folder=tmp_path).simulate_stochastic(4, runs=1000, seed=1, backend=backend)
    assert_moments(runs["X"][:, 1], 1, 1)
    assert_moments(runs["X"][:, 4], 8, 8)
    assert set(runs["Y"][:, -1]) == {4}


def test_strata_with_sparse_movement_and_events(backend):
    model = parse(
        "index p = a, b, c\nparameter m[p, p] = [[0, 1, 0], [0, 0, 0], [0, 0, 0]]\n"
        "compartment X[p] = [40, 0, 0], Z[p]\nX[i] -> X[j] at m[i, j]*X[i] for i in p, j in p "
        "if i != j\n"
        "when X[i] >= 5 for i in p { Z[i] = X[i] }"
    )
    runs = model.simulate_stochastic(1, 1, runs=600, seed=5, backend=backend)
    assert_moments(runs["X[a]"][:, -1], 40 / np.e, 40 / np.e * (1 - 1 / np.e))
    assert (runs["Z"][:, -1] == [0, 5, 0]).all()


def test_strata_with_flows_between_levels(backend):
    model = parse(
        "index stage = 1..3\ncompartment X[stage] = [30, 0, 0]\n"
        "X[k] -> X[k + 1] at X[k] for k in stage if k < 3"
    )
    sizes = model.simulate_stochastic(1, 1, runs=2000, seed=5, backend=backend)["X"][:, -1]
    for sample, share in zip(sizes.T, [1 / np.e, 1 / np.e, 1 - 2 / np.e], strict=True):
        assert_moments(sample, 30 * share, 30 * share * (1 - share))


def test_incidence_counts_the_same_run():
    runs = parse(TWO_AGES).simulate_stochastic(30, runs=5, seed=6, outputs=["incidence(infect)"])
    assert (runs["incidence(infect)"][:, 1:] == -np.diff(runs["S"], axis=1)).all()


def test_a_leap_keeps_sizes_whole_and_not_negative(backend):
    model = parse(SIR).with_values(S=99_990, I=10, gamma=5, beta=40)
    runs = model.simulate_stochastic(10, runs=50, seed=7, leap=True, backend=backend)
    assert (runs["N"] == 100_000).all()
    assert min(runs[name].min() for name in "SIR") == 0
    assert not (runs["S"] % 1).any()


def test_leaps_between_strata_have_the_moments_of_independent_walkers(backend):
    move = np.array([[0, 0.3, 0], [0, 0, 0.2], [0.1, 0, 0]])
    model = parse(
        f"index p = 1..3\nparameter move[p, p] = {move.tolist()}\n"
        "compartment S[p] = [50000, 0, 0]\nS[a] -> at 0.1*S[a] for a in p\n"
        "S[a] -> S[b] at move[a, b]*S[a] for a in p, b in p if a != b"
    )
    chances = linalg.expm(4 * (move - np.diag(move.sum(axis=1) + 0.1)))[0]
    runs = model.simulate_stochastic(4, 2, runs=200, seed=9, leap=True, backend=backend)
    for at, chance in enumerate(chances):
        assert_moments(runs["S"][:, -1, at], 50000 * chance, 50000 * chance * (1 - chance))


def test_the_chance_of_a_major_outbreak():
    found = (
        parse(SIR).with_values(I=2).simulate_stochastic(40, 40, runs=2000, seed=8).major_outbreak
    )
    assert found.chance == approx(1 - 1 / 9)
    assert found.simulated == approx(found.chance, abs=4 * found.standard_error)
    vector = parse(
        "compartment S = 999, I = 1, R, U = 1000, V\nS -> I at 0.4*S*V/999\nI -> R at 0.1*I\n"
        "U -> V at 0.3*U*I/1000\nV -> U at 0.2*V"
    )
    # Each infects a geometric number of the other kind, with means 3 and 2.
    assert vector.simulate_stochastic(1, seed=0).major_outbreak.chance == approx(1 - 3 / (2 * 4))
    assert parse(SIR).with_values(beta=0.1).simulate_stochastic(1).major_outbreak.chance == 0
    assert "imported" in parse(SIR + "-> I at 1").simulate_stochastic(1).major_outbreak.reason


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("compartment X = 0.5\nX -> at X", "X starts at 0.5"),
        ("compartment X = 5\n-> X at 1\nX -> at 3 - X", "line 3 is negative"),
        ("compartment X = 1\nX -> at 5", "takes from X more"),
        ("compartment X = 9\nX -> at if X > t then X else 0", "mixes time"),
    ],
)
@pytest.mark.parametrize("runs", [1, 3])
def test_refusals(text, words, runs, backend):
    with pytest.raises(compartml.CompartmlError, match=words):
        parse(text).simulate_stochastic(9, runs=runs, seed=0, backend=backend)


def test_a_seed_gives_the_same_runs_on_any_number_of_threads(backend):
    one, two = (
        parse(SIR).simulate_stochastic(30, runs=170, seed=9, threads=count, backend=backend)["I"]
        for count in (1, 2)
    )
    assert (one == two).all()
    assert len(set(one[:, -1])) > 50


def test_the_command(cli):
    arguments = ["simulate", "sir", "--stochastic", "--runs", 3, "--until", 20, "--seed"]
    status, out, err = cli(*arguments, 1)
    assert (status, err, out.splitlines()[0], len(out.splitlines())) == (0, "", "run,t,S,I,R", 64)
    assert cli(*arguments, 1)[1] == out != cli(*arguments, 2)[1]
    assert cli("simulate", "sir", "--runs", 3)[0] == 2


@pytest.mark.parametrize(
    "text",
    [
        SIR,
        "compartment I = 30\n-> I at (1 + cos(t))*I/2\nI -> at 0.6*I",
        "compartment I = 30\n-> I at I\nI -> at 0.9*I\nwhen I > 40 { I = 25 }",
        "index k = 1..9\ncompartment I[k] = 5\n"
        "-> I[a] at sum(I[b] for b in k)/9 for a in k\nI[a] -> at I[a] for a in k",
    ],
    ids=["plain", "timed", "event", "strata"],
)
def test_a_native_run_does_not_depend_on_the_runs_beside_it(text):
    pytest.importorskip("llvmlite")
    alone, few, many = (
        parse(text).simulate_stochastic(12, runs=runs, seed=4, backend="native")["I"]
        for runs in (1, 5, 19)
    )
    assert (alone == many[:1]).all()
    assert (few == many[:5]).all()
    assert len(np.unique(many, axis=0)) == 19
