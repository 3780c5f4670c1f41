"""Quadratic intervals and none, and what the terminal shows during a fit."""

import json
import sys

import numpy as np
import pytest
from pytest import approx
from samples import SIR
from scipy import stats

from compartml import InputError, load, parse

T = np.arange(1.0, 13)
SCHOOL = "fit", "boarding_school", "boarding_school.csv", "--estimate", "beta", "--starts", 2


def notes(fit):
    return " ".join(fit.notes)


def test_quadratic_intervals_of_a_poisson_mean_and_of_r0(backend):
    """The log of a mean of counts has the standard error 1/sqrt(their total)."""
    y = np.random.default_rng(0).poisson(30, len(T))
    model = parse(SIR + "observe y ~ poisson(100*beta)")
    fit = model.fit({"t": T, "y": y}, "beta", intervals="quadratic", starts=1, backend=backend)
    expected = y.mean() / 100 * np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(y.sum()))
    assert fit.estimates["beta"].interval == approx(expected, rel=1e-5)
    assert fit.r0.interval == approx(expected / model.parameters["gamma"], rel=1e-5)
    assert "quadratic interval" not in notes(fit) and "95% quadratic interval" in repr(fit)


def test_quadratic_intervals_of_a_log_linear_model_are_those_of_regression():
    logs = 2 + 0.7 * np.log(T) + np.random.default_rng(1).normal(0, 0.1, len(T))
    model = parse("parameter a = 5, b = 1\ncompartment X\n-> X at 1\nobserve y ~ lognormal(a*X^b)")
    fit = model.fit({"t": T, "y": np.exp(logs)}, ["a", "b"], intervals="quadratic", starts=1)
    line = stats.linregress(np.log(T), logs)
    expected = np.exp(line.intercept + stats.t(10).ppf([0.025, 0.975]) * line.intercept_stderr)
    assert fit.estimates["a"].interval == approx(expected, rel=1e-4)


def test_no_quadratic_interval_on_a_bound_or_along_a_ridge():
    text = SIR.replace("beta = 0.3", "c = 2, p = 0.1, beta = c*p") + "observe y ~ poisson(I)"
    data = {"t": 5 * T, "y": parse(SIR).simulate(times=5 * T)["I"].round()}
    fit = parse(text).fit(data, ["c", "p", "gamma"], intervals="quadratic", starts=1)
    assert np.isnan([fit.estimates[name].interval for name in "cp"]).all()
    assert "no quadratic interval for c, p:" in notes(fit) and fit.confounded == [["c", "p"]]
    plain = parse(text).fit(data, ["c", "gamma"], starts=1)
    assert fit.r0.interval == approx(plain.r0.interval, rel=3e-3)
    held = parse(text).fit(data, {"c": (1, 2.5)}, intervals="quadratic", starts=1)
    assert held.on_bounds == ["c"]
    assert np.isnan([held.estimates["c"].interval, held.r0.interval]).all()


def test_a_likelihood_that_is_no_parabola_is_named():
    """The mean levels off at 10, so the data set no upper limit, and a parabola would."""
    model = parse("parameter a = 1\ncompartment X\n-> X at 1\nobserve y ~ normal(10*a/(1 + a), 1)")
    fit = model.fit({"t": [1], "y": [8.5]}, "a", intervals="quadratic", starts=1)
    assert "quadratic interval is unreliable for a," in notes(fit)


def test_with_no_intervals_there_is_a_forecast_but_no_band(cli, tmp_path):
    status, out, _ = cli(*SCHOOL, "--intervals", "none", "--json", "--plot", "fit.svg")
    found, full = json.loads(out), json.loads(cli(*SCHOOL, "--json")[1])
    assert (status, found["converged"], found["intervals"]) == (0, True, "none")
    assert found["estimates"]["beta"]["interval"] == found["r0"]["interval"] == [None, None]
    assert (found["scenario"], found["aic"]) == (full["scenario"], full["aic"])
    series = found["series"]["in_bed"]
    assert set(series["band"][0]) == {None}
    assert series["range"][1] == approx(np.add(series["expected"], 1.96 * series["sd"]), rel=1e-4)
    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    assert "95% of observations" in picture and "95% band" not in picture
    assert cli(*SCHOOL, "--intervals", "none", "-o", "fit.csv")[0] == 0
    assert "nan" not in (tmp_path / "fit.csv").read_text(encoding="utf-8")


def test_the_estimates_come_before_the_intervals():
    heard = []

    def progress(steps):
        heard.append(len(steps))
        return steps

    fit = load("boarding_school").fit(
        "boarding_school.csv", "beta", starts=3, progress=progress, on_estimates=heard.append
    )
    assert heard == [3, {"beta": fit.estimates["beta"].value}, 4]


def test_only_a_terminal_is_shown_the_progress(cli, monkeypatch):
    _, piped, silence = cli(*SCHOOL, "--json")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, shown = cli(*SCHOOL, "--json")
    assert (out, silence) == (piped, "")
    assert shown.index("Searching") < shown.index("beta") < shown.index("3 of 4")


@pytest.mark.parametrize("option", [{"intervals": "wald"}, {"threads": 0}, {"backend": "gpu"}])
def test_bad_options(option):
    with pytest.raises(InputError, match=str(*option.values())):
        load("boarding_school").fit("boarding_school.csv", "beta", **option)


def test_an_optimum_that_a_careful_run_denies_is_said_to_be_unreliable():
    """X falls to 1e-39 and grows again, which the search's numpy solver cannot follow."""
    text = "parameter c = 1\ncompartment X = 1\nX -> at 3*X\n-> X at if t > 30 then 6*X else 0\n"
    model = parse(text + "observe y ~ normal(c*X, 0.1)")
    data = {"t": [59, 60], "y": [2 * np.exp(-3), 2]}
    fit = model.fit(data, {"c": (1, 3)}, starts=1, intervals="none", backend="numpy")
    assert "unreliable" in fit.notes[0]
    expected = fit.estimates["c"].value * np.exp([-3, 0])
    assert fit.log_likelihood == approx(stats.norm.logpdf(data["y"], expected, 0.1).sum(), 1e-4)
