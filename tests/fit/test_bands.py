"""Bands against grids of the likelihood, and ranges against a posterior on a grid."""

import numpy as np
from pytest import approx
from scipy import stats

from compartml import parse

FALL = stats.chi2.ppf(0.95, 1) / 2
GROWTH = "parameter r = 0.25, k = 4\ncompartment I = 10\n-> I at r*I\n"
WEEKS = np.arange(1.0, 19)
CASES = np.array([4, 1, 18, 16, 14, 10, 25, 53, 70, 139, 66, 241, 275, 216, 389, 410, 301, 240])


def envelope(curves, costs):
    inside = curves[costs <= costs.min() + FALL]
    return np.array([inside.min(axis=0), inside.max(axis=0)])


def test_a_forecast_of_growth_against_a_bayesian_calculation():
    observe = "y ~ negative_binomial(I, k)"
    fit = parse(GROWTH).fit(
        {"t": WEEKS, "y": CASES}, ["r", "I", "k"], observe=observe, until=31, starts=1
    )
    # Flat priors on the rate, and on the logarithms of the size in week 10 and of k.
    r, size, k = np.meshgrid(
        np.linspace(0.14, 0.43, 40), np.geomspace(40, 150, 30), np.geomspace(0.7, 25, 20)
    )

    def law(week):
        return stats.nbinom(k, k / (k + size * np.exp(r * (week - 10))))

    weights = np.exp(sum(law(week).logpmf(y) for week, y in zip(WEEKS, CASES, strict=True)))
    for week in (22, 31):
        tails = [
            np.average(law(week).cdf(x), weights=weights) for x in fit.series["y"].range.T[week - 1]
        ]
        assert tails == approx([0.025, 0.975], abs=0.004)


def test_the_band_of_a_proportion_stays_below_one():
    t, y = np.arange(1.0, 6), np.array([1, 1, 4, 5, 7])
    model = parse("parameter r = 0.5\ncompartment P = 0.1\n-> P at r*P*(1 - P)")
    fit = model.fit(
        {"t": t, "y": y},
        {"r": None, "P": (0, 1)},
        observe="y ~ binomial(10, P)",
        until=15,
        starts=1,
    )
    r, odds = (
        x.reshape(-1, 1) for x in np.meshgrid(np.linspace(0, 2, 300), np.linspace(-7, 0, 300))
    )
    shares = 1 / (1 + np.exp(-odds - r * fit.t))
    low, high = 10 * envelope(shares, -stats.binom.logpmf(y, 10, shares[:, :5]).sum(axis=1))
    series = fit.series["y"]
    assert series.band == approx(np.array([low, high]), rel=0.03)
    assert series.band.max() <= 10 and series.range.max() == 10 and series.range.min() == 0


def test_the_band_of_a_quantity_that_may_be_negative():
    t, y = np.arange(1.0, 6), np.array([9.2, 7.9, 7.1, 5.8, 5.1])
    model = parse("parameter a = 10, b = 1\ncompartment X\n-> X at 1")
    fit = model.fit(
        {"t": t, "y": y}, ["a", "b"], observe="y ~ normal(a - b*X, 1)", until=9, starts=1
    )
    error = np.sqrt(1 / 5 + (fit.t - 3) ** 2 / 10)
    line, reach = np.polyval(np.polyfit(t, y, 1), fit.t), np.array([[-1.96], [1.96]])
    assert fit.series["y"].band == approx(line + reach * error, abs=0.05)
    assert fit.series["y"].range == approx(line + reach * np.hypot(error, 1), abs=0.05)
    assert fit.series["y"].expected.min() > 0 > fit.series["y"].band.min()


def test_the_range_of_a_straight_line_is_that_of_regression():
    y = 50 + 2 * WEEKS + np.random.default_rng(0).normal(size=18)
    model = parse("compartment X = 40\nparameter v = 1\n-> X at v\nobserve y ~ normal(X)")
    series = model.fit({"t": WEEKS, "y": y}, ["X", "v"], until=30, starts=1).series["y"]
    leverage = 1 / 18 + (30 - 9.5) ** 2 / ((WEEKS - 9.5) ** 2).sum()
    reach = stats.t.ppf(0.975, 16) * np.sqrt(series.squared_error / 16 * (1 + leverage))
    assert series.range[:, -1] - series.expected[-1] == approx([-reach, reach], rel=0.01)
