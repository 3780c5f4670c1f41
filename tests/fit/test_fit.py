"""Expected values come from closed forms, from scipy on hand-written likelihoods, or a paper."""

import json

import numpy as np
import pandas
import pytest
from pytest import approx
from samples import SIR, TWO_AGES, published
from scipy import integrate, optimize, stats

import compartml
from compartml import load, parse

DECAY = "compartment X = 100\nparameter k = 0.2\nloss: X -> at k*X\n"
LINE = "compartment X = 1\nparameter v = 1\n-> X at v\n"
TIMES = np.arange(1.0, 13)
RANDOM = np.random.default_rng


def has_note(fit, words):
    return any(words in note for note in fit.notes)


@pytest.fixture(scope="module")
def school():
    return load("boarding_school").fit("boarding_school.csv", {"beta": (0.1, 5), "gamma": None})


def test_the_boarding_school(school):
    assert school.estimates["beta"].value == approx(1.6692, abs=5e-5)
    assert school.estimates["gamma"].value == approx(0.44345, abs=5e-6)
    assert school.series["in_bed"].squared_error == approx(4121.94, abs=0.005)
    assert school.aic == approx(14 * (np.log(2 * np.pi * 4121.94 / 14) + 1) + 6, abs=1e-3)
    assert (school.converged, school.notes) == (True, [])


def test_the_interval_of_r0_against_a_profile_by_hand(school):
    observed = school.series["in_bed"].observed[:14]

    def error(gamma, r0):
        def rhs(y, _):
            return [-r0 * gamma * y[0] * y[1] / 763, gamma * y[1] * (r0 * y[0] / 763 - 1)]

        return ((integrate.odeint(rhs, [762, 1], range(15))[1:, 1] - observed) ** 2).sum()

    for end in school.r0.interval:
        least = optimize.minimize_scalar(error, bounds=(0.3, 0.6), args=(end,)).fun
        assert least == approx(4121.94 * (1 + stats.f.ppf(0.95, 1, 12) / 12), rel=1e-3)


def test_a_straight_line_gives_the_intervals_of_regression():
    y = 5 + 2 * TIMES + RANDOM(0).normal(size=12)
    fit = parse(LINE + "observe y ~ normal(X)").fit({"t": TIMES, "y": y}, ["X", "v"], until=20)
    line, reach = stats.linregress(TIMES, y), stats.t.ppf(0.975, 10) * np.array([-1, 1])
    assert fit.estimates["v"].interval == approx(line.slope + reach * line.stderr, abs=5e-4)
    assert fit.estimates["X"].interval == approx(
        line.intercept + reach * line.intercept_stderr, abs=5e-3
    )
    width = reach * line.stderr * np.sqrt(((TIMES - 6.5) ** 2).mean() + (20 - 6.5) ** 2)
    assert fit.series["y"].band[:, -1] - fit.series["y"].expected[-1] == approx(width, rel=0.02)
    again = parse(LINE + "parameter s\nobserve y ~ normal(X, s)").fit(
        {"t": TIMES, "y": y}, ["X", "v", "s"]
    )
    exact = np.sqrt(fit.series["y"].squared_error / stats.chi2.ppf([0.975, 0.025], 10))
    assert again.estimates["s"].interval == approx(exact, rel=2e-3)
    assert (fit.t[-1], fit.r0, has_note(fit, "no R0")) == (20, None, True)


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        ("normal(X, s)", lambda x, s: stats.norm(x, s)),
        ("lognormal(X, 1/s)", lambda x, s: stats.lognorm(1 / s, scale=x)),
        ("poisson(s*X)", lambda x, s: stats.poisson(s * x)),
        ("negative_binomial(X, s)", lambda x, s: stats.nbinom(s, s / (s + x))),
        ("binomial(200, X/(X + 10*s))", lambda x, s: stats.binom(200, x / (x + 10 * s))),
    ],
)
def test_each_distribution(observation, law):
    y = law(100 * np.exp(-0.15 * TIMES), 4).rvs(random_state=1)

    def cost(logs):
        frozen = law(100 * np.exp(-np.exp(logs[0]) * TIMES), np.exp(logs[1]))
        return -(frozen.logpdf if hasattr(frozen.dist, "pdf") else frozen.logpmf)(y).sum()

    best = optimize.minimize(
        cost, [-2, 1], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-7}
    )
    model = parse(f"{DECAY}parameter s\nobserve y ~ {observation}")
    fit = model.fit({"t": TIMES, "y": y}, ["k", "s"], starts=2)
    assert [x.value for x in fit.estimates.values()] == approx(np.exp(best.x), rel=1e-3)
    assert fit.log_likelihood == approx(-best.fun, abs=1e-5)


def test_the_first_incidence_covers_one_interval_and_gaps_keep_theirs():
    t = np.array([14, 21, 28, 30, 42.0])
    cases = 1000 * -np.diff(np.exp(-0.1 * np.append(7, t)))
    assert cases[0] == approx(249.99, abs=0.01)
    data = {"t": t, "new": np.where(t == 28, np.nan, cases), "all": 1000 * (1 - np.exp(-0.1 * t))}
    observe = ["new ~ normal(incidence(loss), 1)", "all ~ normal(cumulative(loss), 1)"]
    fit = parse(DECAY).fit(data, ["k", "X"], observe=observe)
    assert fit.series["new"].expected[:5] == approx(cases, rel=1e-5)
    assert fit.estimates["X"].value == approx(1000, rel=1e-5)
    assert has_note(fit, "unevenly") and has_note(fit, "cumulative counts (all)")


CASES_BY_AGE = "observe cases[a in age] ~ normal(incidence(infect[a]), 1)"


def by_age():
    run = parse(TWO_AGES).with_values(q=0.13).simulate(times=TIMES)
    return pandas.DataFrame(
        run["incidence(infect)"], pandas.Index(TIMES, name="day"), ["child", "adult"]
    )


@pytest.mark.parametrize(
    "layout",
    [
        lambda frame: frame,
        lambda frame: frame.add_prefix("cases_").iloc[::-1, ::-1],
        lambda frame: frame.rename(columns="cases[{}]".format),
    ],
    ids=["levels", "reversed", "entries"],
)
def test_a_column_for_each_level(layout):
    data = by_age()
    fit = parse(TWO_AGES + CASES_BY_AGE).fit(layout(data), "q", starts=1)
    assert fit.estimates["q"].value == approx(0.13, rel=1e-3)
    assert list(fit.series) == ["cases[child]", "cases[adult]"]
    for level in data:
        assert fit.series[f"cases[{level}]"].observed[: len(data)] == approx(data[level].values)


def test_a_row_for_each_level_and_an_estimate_for_each():
    data = by_age().reset_index().melt("day", var_name="group", value_name="cases")[:-2]
    fit = parse(TWO_AGES + CASES_BY_AGE).fit(data, ["q", "I0"], starts=2)
    assert list(fit.estimates) == ["q", "I0[child]", "I0[adult]"]
    assert [x.value for x in fit.estimates.values()] == approx([0.13, 10, 0], abs=2e-2, rel=1e-3)
    assert list(fit.series) == ["cases[child]", "cases[adult]"]


def test_a_total_over_strata():
    data = {"t": TIMES, "all cases": by_age().sum(axis=1)}
    observe = '"all cases" ~ lognormal(sum(incidence(infect)[a] for a in age))'
    fit = parse(TWO_AGES).fit(data, "q", observe=observe, starts=1)
    assert fit.estimates["q"].value == approx(0.13, rel=1e-5)


@pytest.mark.parametrize(
    ("rest", "by_equations"),
    [
        ("when t = 20 { beta = beta*c, S = S*c }", True),
        ("let b = beta*exp(-c*t/9)\nS -> I at b*min(I, 30)*S/N", True),
        ("scenario on { beta = beta*c^2, I = I + c }", True),
        ("when t = 40*c { beta = 0.1 }", False),
        ("when I > 100*c { beta = 0.1 }", False),
    ],
)
def test_gradients_and_estimates_with_time_and_events(rest, by_equations):
    model = parse(f"{SIR}parameter c = 0.6\n{rest}\nobserve y ~ normal(beta*I, 0.1)")
    model, t = model.with_scenario(next(iter(model.scenarios), None)), 4.1 * TIMES

    def run(c):
        return model.with_values(c=c).simulate(times=t, rtol=1e-11)["beta*I"]

    fit = model.fit({"t": t, "y": run(0.7)}, {"c": (0.3, 1)}, starts=3)
    assert fit.estimates["c"].value == approx(0.7, rel=1e-4)
    assert has_note(fit, "gradients are differences") != by_equations
    inner, (unknown,) = fit._fit, fit._problem.unknowns
    slope = (
        run(unknown.value(inner.best.x[0] + 1e-4)) - run(unknown.value(inner.best.x[0] - 1e-4))
    ) / 2e-4
    assert inner.search.predict(inner.best.x, t)[0][1, 0, 0] == approx(slope, rel=1e-4, abs=1e-4)


def test_parameters_that_cannot_be_told_apart_but_an_r0_that_can():
    text = SIR.replace("beta = 0.3", "c = 2, p = 0.1, spare = 1, beta = c*p")
    y = RANDOM(2).poisson(parse(SIR).simulate(times=5 * TIMES)["I"])
    model = parse(text + "observe y ~ poisson(I)")
    fit = model.fit(
        {"t": 5 * TIMES, "y": y}, {"c": (0.5, 20), "p": (0, 1), "gamma": None, "spare": None}
    )
    assert (fit.confounded, fit.estimates["c"].interval) == ([["c", "p"]], (0.5, 20))
    assert fit.estimates["spare"].interval == (0, np.inf)
    assert has_note(fit, "cannot tell c and p apart") and has_note(fit, "say nothing of spare")
    plain = model.fit({"t": 5 * TIMES, "y": y}, ["beta", "gamma"])
    assert fit.r0.interval == approx(plain.r0.interval, rel=1e-3)


def test_early_growth_sets_no_upper_limit_to_r0():
    data = {"t": [1, 2, 3], "y": [2, 3, 5]}
    fit = parse(SIR).fit(
        data, {"beta": None, "gamma": (0, 0.1)}, observe="y ~ poisson(I)", starts=1
    )
    assert fit.r0.interval[1] == np.inf
    assert fit.to_dict()["r0"]["interval"][1] is None


def test_an_estimate_on_its_bound():
    data = {"t": TIMES, "y": np.round(100 * np.exp(-0.3 * TIMES))}
    fit = parse(DECAY + "observe y ~ poisson(X)").fit(data, {"k": "0.05..0.25"})
    assert (fit.on_bounds, fit.estimates["k"].interval[1]) == (["k"], 0.25)
    assert fit.converged and has_note(fit, "ends on its bound 0.25")


def test_two_optima_that_fit_alike():
    model = parse("compartment X = 1, Y\nparameter a = 1, b = 2\nX -> Y at a*X\nY -> at b*Y")
    y = (np.exp(-0.2 * TIMES) - np.exp(-0.9 * TIMES)) / 0.7
    fit = model.fit({"t": TIMES, "y": y}, ["a", "b"], observe="y ~ normal(Y/a, 0.001)")
    assert fit.estimates["a"].interval == approx((0.2, 0.9), abs=0.02)
    assert has_note(fit, "Another start")


def test_a_search_that_does_not_converge_says_so(cli, monkeypatch):
    monkeypatch.setattr("compartml.fit.search._MOST_EVALUATIONS", 1)
    status, out, _ = cli(
        "fit", "boarding_school", "boarding_school.csv", "--estimate", "beta", "--json"
    )
    found = json.loads(out)
    assert (status, found["converged"], found["estimates"]["beta"]["interval"]) == (
        1,
        False,
        [None] * 2,
    )


def test_counts_that_spread_more_than_poisson():
    y = stats.nbinom(2, 2 / (2 + 100 * np.exp(-0.1 * TIMES))).rvs(random_state=0)
    fit = parse(DECAY + "observe y ~ poisson(X)").fit({"t": TIMES, "y": y}, "k")
    assert has_note(fit, "Try negative_binomial")


def test_the_scenario_reproduces_the_fit():
    text = SIR + "scenario fitted { gamma = 0.2 }\nobserve y ~ poisson(I)\n"
    model = parse(text, "fitted").with_values(S="2000 - I", I=3)
    fit = model.fit({"t": TIMES, "y": np.round(3 * np.exp(0.2 * TIMES))}, "beta", starts=1)
    pasted = parse(text + fit.scenario, "fitted2").simulate(times=fit.t)["I"]
    assert pasted == approx(fit.series["y"].expected, rel=1e-5)
    assert fit.model.simulate(times=fit.t)["I"] == approx(pasted, rel=1e-5)


def test_dates_in_a_frame_and_in_a_spreadsheets_file(school, cli, tmp_path):
    dates = pandas.date_range("1978-01-22", periods=14)
    frame = pandas.DataFrame({"In bed": school.series["in_bed"].observed[:14]}, dates)
    fit = load("boarding_school").fit(frame, ["beta", "gamma"], starts=1)
    assert fit.r0.value == approx(school.r0.value, rel=1e-5)
    frame.assign(printed=dates + pandas.Timedelta(days=2)).to_csv(
        "x.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index_label="seen", encoding="utf-16"
    )
    command = [
        "fit",
        "boarding_school",
        "x.csv",
        "--estimate",
        "beta=0.1..5",
        "--estimate",
        "gamma",
    ]
    status, _, err = cli(*command)
    assert (status, '--time "seen"' in err) == (2, True)
    assert cli(*command, "--time", "seen", "--plot", "x.png", "-o", "out.csv")[0] == 0
    table = pandas.read_csv("out.csv")
    assert table["in_bed expected"].to_numpy() == approx(school.series["in_bed"].expected, rel=1e-4)
    assert table["date"].iloc[-1] == "1978-02-07"
    assert (tmp_path / "x.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("data", "estimate", "observe", "words"),
    [
        ({"t": [1, 2], "y": [1, 2]}, "k", None, "does not say what the data measure"),
        ({"t": [1, 2], "yy": [1, 2]}, "k", "y ~ poisson(X)", "did you mean 'yy'"),
        ({"t": [1, 2], "y": [1, 2.5]}, "k", "y ~ poisson(X)", "row 2: 'y' is 2.5"),
        ({"t": [1, 2], "y": [0, 2]}, "k", "y ~ lognormal(X)", "above 0"),
        ({"t": [-1, 2], "y": [1, 2]}, "k", "y ~ poisson(X)", "before the model starts"),
        ({"t": [1, 1], "y": [1, 2]}, "k", "y ~ poisson(X)", "also in row 1"),
        ({"t": [1, 2], "y": [1]}, "k", "y ~ poisson(X)", "one length"),
        ({"t": [1], "y": [1]}, "k", "y ~ normal(X)", "too few"),
        ({"date": ["2020-01-05"], "y": [1]}, "k", "y ~ poisson(X)", "start 2020-01-05"),
        ({"t": [1, 2], "y": [1, 2]}, "kk", "y ~ poisson(X)", "did you mean 'k'"),
        ({"t": [1, 2], "y": [1, 2]}, {"k": "3..1"}, "y ~ poisson(X)", "no bounds"),
        ({"t": [1, 2], "y": [1, 2]}, [], "y ~ poisson(X)", "nothing is estimated"),
        ({"t": [1, 2], "y": [1, 2]}, "k", "y ~ poisson(rho*X)", "needs a value for rho"),
        ({"t": [1, 2], "y": [1, 2]}, "k", "y ~ poison(X)", "did you mean 'poisson'"),
        ({"t": [1, 2], "y": [1, 2]}, "k", "y ~ poisson(incidence(X))", "no flow is named 'X'"),
        ({"t": [1, 2], "y": [1, 9]}, "k", "y ~ binomial(5, X/200)", "9 in row 2 cannot come"),
        ({"t": [0, 2], "y": [1, 9]}, "k", "y ~ poisson(incidence(loss))", "at t = 0"),
    ],
)
def test_refusals(data, estimate, observe, words):
    with pytest.raises(compartml.CompartmlError, match=words):
        parse(DECAY + "parameter rho  # unused").fit(data, estimate, observe=observe)


GUINEA = """start 2013-12-02
compartment S = 999999, E, I = 1, R, D
parameter beta0 = 0.3, k = 0.005, fatality = 0.6, sigma = 1/5.3, gamma = 1/5.61
S -> E at beta0*exp(-k*t)*S*I/(S + E + I + R)
onset: E -> I at sigma*E
I -> R at (1 - fatality)*gamma*I
I -> D at fatality*gamma*I
observe Guinea_Cases ~ poisson(1 + cumulative(onset))
observe Guinea_Death ~ poisson(D)
"""


@pytest.mark.parametrize("path", published("outbreaks/ebola*"))
def test_ebola_in_guinea(path):
    fit = parse(GUINEA).fit(path, {"beta0": None, "k": None, "fatality": (0, 1)})
    assert fit.r0.value == approx(1.5065, abs=1e-4)
    assert fit.estimates["k"].value == approx(0.00234, abs=1e-5)
    assert fit.estimates["fatality"].value == approx(0.737, abs=5e-4)


@pytest.mark.parametrize("path", published("outbreaks/*.csv"), ids=lambda path: path.stem)
def test_each_published_outbreak_reads_as_it_is(path):
    frame = pandas.read_csv(path)
    column = frame.select_dtypes("number").columns[-1]
    model = parse(f"start 1970-01-01\n{LINE}observe {column} ~ poisson(v)")
    fit = model.fit(path, "v", starts=1)
    assert fit.estimates["v"].value == approx(frame[column].mean(), rel=1e-4)
    dates = frame.filter(regex="(?i)date").iloc[:, 0]
    days = pandas.to_datetime(dates, dayfirst="/" in dates[0]) - pandas.Timestamp(0)
    assert fit.t[: len(frame)].tolist() == days.dt.days.tolist()
