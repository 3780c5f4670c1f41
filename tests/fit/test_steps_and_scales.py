"""Step functions, extreme scales and ranges, against likelihoods that are written out by hand."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from compartml import ComputationError, InputError, parse

T = np.arange(1.0, 9)
FALL = stats.chi2.ppf(0.95, 1) / 2


def admitted(grid, costs):
    inside = grid[costs <= costs.min() + FALL]
    return inside.min(), inside.max()


def poisson_cost(y, mean):
    return -stats.poisson.logpmf(y, mean).sum(axis=-1)


@pytest.mark.parametrize(
    ("size", "function", "truth"),
    [
        ("floor(x*10000)", lambda x: np.floor(x * 10000), 0.3),
        ("ceil(20*x)", lambda x: np.ceil(20 * x), 0.22),
        ("100*x - mod(100*x, 25)", lambda x: 25 * np.floor(4 * x), 0.8),
        ("if x > 0.7 then 300 else 50", lambda x: np.where(x > 0.7, 300, 50), 0.9),
    ],
)
def test_a_step_function_in_an_initial_size(size, function, truth):
    y = np.random.default_rng(1).poisson(function(truth) * np.exp(-0.1 * T))
    model = parse(f"parameter x = 0.5 in 0..1\ncompartment I = {size}\nI -> at 0.1*I")
    fit = model.fit({"t": T, "y": y}, "x", observe="y ~ poisson(I)", starts=1)
    grid = np.linspace(0, 1, 50_001)
    costs = poisson_cost(y, function(grid)[:, None] * np.exp(-0.1 * T))
    assert fit.log_likelihood == approx(-costs.min(), abs=1e-4)
    assert fit.estimates["x"].interval == approx(admitted(grid, costs), abs=5e-5)
    assert not any("depends on" in note or "nothing" in note for note in fit.notes)


def test_a_whole_number_of_first_cases_beside_a_smooth_estimate():
    y = np.random.default_rng(2).poisson(6 * np.exp(0.3 * T))
    model = parse("parameter n = 20, r = 0.1\ncompartment I = floor(n)\n-> I at r*I")
    fit = model.fit({"t": T, "y": y}, ["n", "r"], observe="y ~ poisson(I)", starts=1)
    sizes, rates = np.arange(1, 20), np.linspace(0.1, 0.5, 4001)
    costs = poisson_cost(y, sizes[:, None, None] * np.exp(rates[:, None] * T))
    assert fit.log_likelihood == approx(-costs.min(), abs=1e-3)
    least, most = admitted(sizes, costs.min(axis=1))
    assert fit.estimates["n"].interval == approx((least, most + 1), abs=1e-3)
    assert fit.estimates["r"].interval == approx(admitted(rates, costs.min(axis=0)), abs=2e-4)


def test_the_day_on_which_reporting_changed():
    y = np.round(1000 * np.exp(-0.1 * T) * np.where(T < 5.5, 0.2, 0.6))
    model = parse("parameter day = 2\ncompartment I = 1000\nI -> at 0.1*I")
    observe = "y ~ poisson((if t < day then 0.2 else 0.6)*I)"
    fit = model.fit({"t": T, "y": y}, "day", observe=observe, starts=2)
    assert fit.estimates["day"].interval == approx((5, 6), abs=1e-3)


def test_an_observation_that_rounds_the_state():
    y = np.random.default_rng(3).poisson(500 * np.exp(-0.2 * T))
    model = parse("parameter k = 0.1\ncompartment I = 500\nI -> at k*I")
    fit = model.fit({"t": T, "y": y}, "k", observe="y ~ poisson(floor(I))", starts=1)
    grid = np.linspace(0.15, 0.25, 10_001)
    costs = poisson_cost(y, np.floor(500 * np.exp(-grid[:, None] * T)))
    assert fit.log_likelihood == approx(-costs.min(), abs=0.05)
    assert fit.estimates["k"].interval == approx(admitted(grid, costs), abs=5e-4)


@pytest.mark.parametrize(
    ("unit", "start", "bounds"),
    [(1e9, 1e-3, None), (1e12, 1e-6, (0, 1)), (1e-9, 0.01, None), (1, 1e-15, None)],
)
def test_nothing_depends_on_the_unit_of_a_parameter(unit, start, bounds):
    y = np.random.default_rng(4).poisson(500 * np.exp(-0.2 * T))
    model = parse(f"parameter k = {start}\ncompartment I = 500\nI -> at k*{unit}*I")
    fit = model.fit({"t": T, "y": y}, {"k": bounds}, observe="y ~ poisson(I)", starts=2)
    grid = np.linspace(0.15, 0.25, 10_001)
    costs = poisson_cost(y, 500 * np.exp(-grid[:, None] * T))
    assert fit.estimates["k"].value * unit == approx(grid[costs.argmin()], abs=2e-5)
    assert np.multiply(fit.estimates["k"].interval, unit) == approx(admitted(grid, costs), abs=3e-5)
    assert [note for note in fit.notes if "no R0" not in note] == []


def test_a_rate_that_may_be_zero_has_an_upper_limit_far_above_its_start():
    y = np.floor(500 * np.exp(-0.2 * T))
    model = parse("parameter m = 1e-12\ncompartment I = 500\nI -> at 0.2*I\n-> I at m")
    fit = model.fit({"t": T, "y": y}, "m", observe="y ~ poisson(I)", starts=1)
    grid = np.linspace(0, 10, 10_001)
    costs = poisson_cost(y, 500 * np.exp(-0.2 * T) - 5 * grid[:, None] * np.expm1(-0.2 * T))
    assert fit.estimates["m"].interval == approx(admitted(grid, costs), abs=0.01)


def test_a_tiny_transmission_rate_is_not_on_its_bound():
    model = parse(
        "parameter beta = 0.001\ncompartment S = 1.2e9, I = 40, R\n"
        "S -> I at beta*S*I\nI -> R at 0.2*I\nobserve sick ~ normal(I)"
    )
    fit = model.fit({"t": T, "sick": np.round(40 * np.exp(0.4 * T))}, "beta")
    assert fit.estimates["beta"].value == approx(0.6 / 1.2e9, rel=1e-3)
    assert (fit.on_bounds, fit.notes, "6 of 6 starts" in repr(fit)) == ([], [], True)


RANGED = "parameter p = 0.3 in 0..1\ncompartment I = 100\nI -> at 0.1*I\nobserve y ~ poisson(p*I)\n"
ABOVE_ALL = {"t": T, "y": np.round(110 * np.exp(-0.1 * T))}


@pytest.mark.parametrize("bounds", [None, "0.5..", (0.5, None)])
def test_a_range_is_the_default_bounds(bounds):
    fit = parse(RANGED).fit(ABOVE_ALL, {"p": bounds}, starts=1)
    assert (fit.on_bounds, fit.estimates["p"].interval[1]) == (["p"], 1)
    assert (fit.series["y"].band[1] <= 100 * np.exp(-0.1 * fit.t) * (1 + 1e-6)).all()


@pytest.mark.parametrize("bounds", ["0..2", "-1..", "3.."])
def test_bounds_outside_a_range_are_refused(bounds):
    with pytest.raises(InputError, match=r"outside its range, 0\.\.1"):
        parse(RANGED).fit(ABOVE_ALL, {"p": bounds})


def test_the_range_of_a_value_that_is_written_from_an_estimate():
    model = parse("parameter half = 0.2\n" + RANGED.replace("0.3", "2*half"))
    fit = model.fit(ABOVE_ALL, "half", starts=1)
    least = poisson_cost(ABOVE_ALL["y"], 100 * np.exp(-0.1 * T))
    low = optimize.brentq(
        lambda p: poisson_cost(ABOVE_ALL["y"], 100 * p * np.exp(-0.1 * T)) - least - FALL, 0.5, 1
    )
    assert fit.estimates["half"].interval == approx((low / 2, 0.5), abs=5e-4)
    assert any("upper limit of half is not from the data" in note for note in fit.notes)


LATE = (
    "compartment S = 9995, I = 0, R\nparameter beta = 0.4, seeded = 5\n"
    "infect: S -> I at beta*S*I/1e4\nI -> R at 0.2*I\nwhen t = seeded { I = 5 }\n"
)


@pytest.mark.parametrize(
    "law", ["poisson(incidence(infect))", "negative_binomial(I, 5)", "binomial(50, I/1e4)"]
)
def test_a_row_that_the_model_cannot_produce_is_named(law):
    data = {"t": T, "y": [0, 3, 0, 0, 0, 2, 3, 4]}
    with pytest.raises(ComputationError, match="y = 3 in row 2 cannot come from"):
        parse(LATE).fit(data, "beta", observe=f"y ~ {law}", starts=2)
