"""Priors: how they are read, drawn and exported. Expected values are closed forms."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import compartml
from compartml import parse

FLOWS = """
compartment S = 990, I = 10, R
S -> I at beta*S*I/1000
I -> R at gamma per capita
"""
SIR = "parameter beta = 0.3 ~ normal(0.3, 0.05), gamma = 0.1 ~ gamma(0.1, 0.02)" + FLOWS
WALK = """
index week = 1..4
parameter spread = 0.1
parameter b[w in week] = 0.3 ~ lognormal(if w == 1 then 0.3 else b[w - 1], spread)
let beta = b[4]
parameter gamma = 0.1
"""


def draws(declarations, members=4000, **settings):
    return parse(declarations + FLOWS).with_values(settings).sample(members=members)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("~ normal(0.2, 1)", stats.truncnorm(-0.2, np.inf, 0.2, 1)),
        ("in 0..1 ~ normal(0.2, 1)", stats.truncnorm(-0.2, 0.8, 0.2, 1)),
        ("in ..1 ~ normal(0.2, 1)", stats.truncnorm(-np.inf, 0.8, 0.2, 1)),
        ("~ exponential(2)", stats.expon(scale=2)),
        ("in 0..1 ~ exponential(2)", stats.truncexpon(0.5, scale=2)),
        ('in 0.. ~ beta(2, 8) "described"', stats.beta(2, 8)),
        ("~ uniform(gamma, 1/(2 days))", stats.uniform(0.1, 0.4)),
        ("~ loguniform(0.1, 10)", stats.loguniform(0.1, 10)),
        ("~ triangular(0, 0.25, 1)", stats.triang(0.25)),
    ],
)
def test_a_prior_is_cut_to_the_range_or_to_positive_values(prior, expected):
    drawn = draws(f"parameter beta = 0.3 {prior}, gamma = 0.1", 500)
    # A Latin hypercube has one value in each of 500 equally likely slices.
    assert np.floor(500 * expected.cdf(np.sort(drawn["beta"]))).tolist() == list(range(500))


def test_a_random_walk_has_independent_steps():
    steps = np.diff(np.log([np.full(4000, 0.3), *draws(WALK, spread=0.2).values()]), axis=0)
    assert np.cov(steps) == approx(0.04 * np.eye(4), abs=0.003)


def test_pooled_groups_share_the_draw_of_their_mean():
    drawn = draws("""
        index place = north, south
        parameter b[place] = 2 ~ normal(centre, [0.1, 0.2])
        parameter centre = 2*half, half ~ normal(1, 0.1), gamma = 0.1
        let beta = b[north]
    """)
    found = np.cov(drawn["b[north]"], drawn["b[south]"])
    assert found == approx(np.array([[0.05, 0.04], [0.04, 0.08]]), abs=0.004)


def test_an_end_of_the_range_follows_its_own_draw():
    drawn = draws("parameter gamma = 0.1 in 0..beta ~ uniform(0, 1), beta = 0.3 ~ uniform(0, 1)")
    assert stats.kstest(drawn["gamma"] / drawn["beta"], "uniform").statistic < 0.001


def test_a_scenario_acts_on_each_draw_and_keeps_members_paired():
    model = parse(SIR + "scenario half { beta = beta/2 }\nscenario fixed { beta = 0.2 }")
    plain, half, fixed = (
        model.with_scenario(x).sample(members=50) for x in (None, "half", "fixed")
    )
    assert half["beta"] == approx(plain["beta"] / 2)
    assert list(fixed) == ["gamma"]
    assert fixed["gamma"].tolist() == half["gamma"].tolist() == plain["gamma"].tolist()
    assert "a scenario or a setting gives a value: beta." in fixed.notes[-1]


def test_an_ensemble_draws_from_the_priors(cli, tmp_path):
    (tmp_path / "m.cml").write_text(SIR)
    arguments = "--members 400 --until 1 --output beta --quantile 0.975 --json"
    status, out, _ = cli("ensemble", str(tmp_path / "m.cml"), *arguments.split())
    found = json.loads(out)
    assert (status, found["notes"][0]) == (0, "Drawn from the spec's priors: beta, gamma.")
    assert found["outputs"]["beta"]["mean"][0] == approx(0.3, abs=1e-3)
    assert len(parse(SIR).ensemble(until=1)) == 1000
    status, _, err = cli("ensemble", "sir")
    assert (status, "the spec has no priors" in err) == (2, True)


def test_sensitivity_says_where_each_value_comes_from():
    model = parse("""
        index age = young, old
        parameter beta = 0.3 ~ uniform(0.15, 0.45), gamma = 0.1, cover = 0.5 in 0..0.9, idle = 0
        parameter share = 0.9, weight[age] = [1, 2], twice = 2*gamma
        compartment S = 1000, I = 1, R
        S -> I at beta*(1 - cover)*sum(weight[a] for a in age)*S*I/1000
        I -> R at twice*share + idle per capita
        I -> at twice*(1 - share) per capita
        scenario half { gamma = gamma/2 }
    """)
    found = model.with_scenario("half").sensitivity(method="sobol", samples=2048)
    assert [note.rpartition(": ")[2] for note in found.notes] == [
        "beta.", "cover.", "gamma, share, weight.", "share.", "weight.", "idle."
    ]  # fmt: skip
    assert "±25%" in found.notes[2]
    # R0 is a product of independent factors. These are their squared coefficients of variation.
    of_inverse = (1 / 0.75 - 1 / 1.25) / 0.5 / (np.log(1.25 / 0.75) / 0.5) ** 2 - 1
    squares = {
        "beta": 1 / 12,
        "cover": (0.9 / 0.55) ** 2 / 12,
        "weight": 1 / 48,
        "gamma": of_inverse,
    }
    whole = np.prod([1 + x for x in squares.values()]) - 1
    for name, square in (squares | {"share": 0}).items():
        assert found.indices[name]["first_order"].value == approx(square / whole, abs=0.005)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("parameter p = 1 ~ norml(1, 2)", "E309", "did you mean"),
        ("parameter p = 1 ~ normal(1)", "E309", r"write normal\(mean, sd\)"),
        ("parameter p = 1 ~ normal(1, -2)", "E309", "needs sd > 0"),
        ("parameter p = 1 ~ normal(I, 1)", "E309", "depends on time or a compartment"),
        ("parameter p = 1 ~ normal(p, 1)", "E309", "p needs p"),
        ("parameter p = 1 ~ normal(q, 1), q = 2*p", "E309", "rests on itself"),
        ("parameter p = 1 in 0..1 ~ uniform(2, 3)", "E309", "outside its range"),
        ("parameter p = 1 ~ normal(-9, 1)", "E309", "cut to positive values"),
        ("parameter p = -1 ~ normal(0, 1)", "E309", "p is negative"),
        ("index w = 1..3\nparameter p[i in w] = 1 ~ gamma(p[i - 1], 1)", "E309", "start a walk"),
        ("compartment X = 1 ~ normal(1, 1)", "E309", "write it from a parameter"),
        ("parameter p = 1 ~ normal", "E101", "a prior follows"),
        ("parameter p = 1 ~ normal(1, 1) in 0..2", "E101", "a prior follows"),
        ("parameter p ~ normal(1, 1) = 1", "E101", "a prior follows"),
        ("parameter p = 1 ~ normal(q, 1)", "E201", "'q'"),
    ],
)
def test_mistakes(line, code, words):
    with pytest.raises(compartml.SpecError, match=words) as caught:
        parse(f"{line}\n{SIR}")
    assert [each.code for each in caught.value.diagnostics] == [code]


def test_a_draw_that_makes_another_prior_impossible_is_named():
    with pytest.raises(compartml.InputError, match=r"in member \d+, the prior of beta is normal"):
        draws("parameter beta = 1 ~ normal(1, gamma), gamma = 0.1 in -1..1 ~ normal(0.1, 1)")


def test_priors_are_written_out_and_survive_sbml(tmp_path):
    assert "beta ~ normal(0.3, 0.05)" in parse(SIR).equations
    assert r"\beta \sim \mathrm{normal}" in parse(SIR).export("latex")
    pytest.importorskip("libsbml")
    model = parse(WALK + FLOWS)
    (tmp_path / "m.xml").write_text(model.export("sbml"), encoding="utf-8")
    again = parse(compartml.import_sbml(tmp_path / "m.xml"))
    assert np.array([*again.sample().values()]) == approx(np.array([*model.sample().values()]))
