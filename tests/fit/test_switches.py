"""Fits of models that slide along a limit, against their solutions in closed form."""

import numpy as np
from pytest import approx
from scipy import optimize, stats

from compartml import parse

FALL = stats.chi2.ppf(0.95, 1) / 2
T = np.arange(2.0, 30, 3)
BEDS = """
parameter beds = 60, demand = 30
compartment H, Refused
-> H at if H < beds then demand else 0
turned: -> Refused at if H < beds then 0 else demand
H -> at 0.1*H
observe occupied ~ poisson(H)
observe refused ~ poisson(0.1 + incidence(turned))
"""


def by_hand(beds, demand):
    """The ward fills, and from then on admits as many as it discharges."""
    full = -10 * np.log(1 - beds / (10 * demand))
    refused = (demand - 0.1 * beds) * np.maximum(np.append(0, T) - full, 0)
    return np.array([np.minimum(10 * demand * -np.expm1(-0.1 * T), beds), 0.1 + np.diff(refused)])


def test_an_observation_that_reads_the_sliding_condition():
    rate = np.where(by_hand(100, 20)[0] < 100, 0, 20 - 0.1 * 100)
    model = parse(BEDS + "parameter seen = 1").with_values(beds=100, demand=20)
    observe = "y ~ normal(seen*(if H < beds then 0 else demand), 1)"
    fit = model.fit({"t": T, "y": 0.5 * rate}, "seen", observe=observe, starts=1)
    assert fit.estimates["seen"].value == approx(0.5, rel=1e-4)


def test_the_number_of_beds():
    y = np.random.default_rng(0).poisson(by_hand(100, 20))
    fit = parse(BEDS).fit({"t": T, "occupied": y[0], "refused": y[1]}, ["beds", "demand"], starts=1)

    def cost(beds, demand):
        return -stats.poisson.logpmf(y, by_hand(beds, demand)).sum()

    best = optimize.minimize(lambda x: cost(*x), [100, 20], method="Nelder-Mead")
    assert [x.value for x in fit.estimates.values()] == approx(best.x, rel=1e-3)
    for end in fit.estimates["beds"].interval:
        least = optimize.minimize_scalar(lambda x, end=end: cost(end, x), bounds=(15, 25)).fun
        assert least - best.fun == approx(FALL, abs=0.02)
    assert fit.series["occupied"].band[:, -1] == approx(fit.estimates["beds"].interval, rel=2e-3)

    x, unknowns = fit._fit.best.x, fit._problem.unknowns
    found = np.array([layers[1:, 0, 0] for layers in fit._fit.search.predict(x, T)])
    for at, nudge in enumerate(1e-6 * np.eye(2)):
        up, down = (
            by_hand(*(each.value(p) for each, p in zip(unknowns, x + side, strict=True)))
            for side in (nudge, -nudge)
        )
        assert found[:, at] == approx((up - down) / 2e-6, rel=1e-4, abs=1e-3)
