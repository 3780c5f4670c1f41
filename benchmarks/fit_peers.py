"""The Ebola and HIV fits as a modeller would write them: odeint, and L-BFGS-B on logarithms.

Each starts from the values in the spec, keeps to the same bounds as compartml, and leaves the
gradient to L-BFGS-B's own differences. Each function gives the log-likelihood that it reaches.
"""

import csv
import itertools
import math

import numpy as np
from scipy import integrate, optimize, special

# About odeint's default. With 1e-6 the differences are rough, and the HIV search stops short.
RTOL = 1e-8
# The population of each country, and the week in which its outbreak starts.
COUNTRIES = {"Guinea": (10628972, 0), "Liberia": (4092310, 21), "SierraLeone": (6190280, 22)}
ONWARD, GAMMA = 3 * 0.619761, 1.005034
EBOLA_START = [1.4] * 3 + [30] * 3 + [3]


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def maximum(log_likelihood, start, bounds=None):
    found = optimize.minimize(
        lambda logs: -log_likelihood(np.exp(logs).tolist()),
        np.log(start),
        method="L-BFGS-B",
        bounds=bounds and np.log(bounds),
    )
    return -found.fun


def weeks_and_cases(folder):
    rows = rows_of(folder / "ebola_three_countries.csv")
    return [
        np.array([(row["week"], row["cases"]) for row in rows if row["country"] == name], int).T
        for name in COUNTRIES
    ]


def negative_binomial(cases, onsets, k):
    mean = np.maximum(0.2 * onsets, 1e-12)
    ways = special.gammaln(cases + k) - special.gammaln(k) - special.gammaln(cases + 1)
    return (ways - k * np.log1p(mean / k) - cases * np.log1p(k / mean)).sum()


def ebola_rates(state, transmission):
    """The last entry of the state counts the onsets."""
    s, e1, e2, e3, i, _ = state
    new, onset = transmission * s * i, ONWARD * e3
    return (
        -new,
        new - ONWARD * e1,
        ONWARD * (e1 - e2),
        ONWARD * e2 - onset,
        onset - GAMMA * i,
        onset,
    )


def ebola_start(size, seed):
    return [size - seed, seed / 6, seed / 6, seed / 6, seed / 2, 0 * seed]


def ebola(folder):
    """As the spec has it: one model, with an array over the countries for each compartment."""
    data = weeks_and_cases(folder)
    sizes, firsts = np.array(list(COUNTRIES.values())).T
    stops = [*firsts, max(weeks[-1] for weeks, _ in data)]

    def rates(y, t, transmission, has_started):
        return (np.array(ebola_rates(y.reshape(6, 3), transmission)) * has_started).ravel()

    def log_likelihood(values):
        states = [np.ravel(ebola_start(sizes, np.array(values[3:6])))]
        for first, last in itertools.pairwise(stops):
            times = np.arange(first, last + 1)
            extra = np.array(values[:3]) * GAMMA / sizes, firsts <= first
            states.extend(
                integrate.odeint(rates, states[-1], times, extra, rtol=RTOL, atol=RTOL)[1:]
            )
        onsets = np.diff(np.array(states)[:, -3:], axis=0)
        return sum(
            negative_binomial(cases, onsets[weeks - 1, at], values[6])
            for at, (weeks, cases) in enumerate(data)
        )

    return maximum(log_likelihood, EBOLA_START)


def ebola_by_country(folder):
    """Tuned for speed: each country is run alone, from its own start, on plain floats."""
    data = weeks_and_cases(folder)

    def rates(y, t, transmission):
        return ebola_rates(y.tolist(), transmission)

    def log_likelihood(values):
        total = 0.0
        for at, (size, first) in enumerate(COUNTRIES.values()):
            weeks, cases = data[at]
            start, times = ebola_start(size, values[3 + at]), np.arange(first, weeks[-1] + 1)
            extra = (values[at] * GAMMA / size,)
            states = integrate.odeint(rates, start, times, extra, rtol=RTOL, atol=RTOL)
            total += negative_binomial(cases, np.diff(states[:, 5])[weeks - first - 1], values[6])
        return total

    return maximum(log_likelihood, EBOLA_START)


def hiv(folder):
    """On plain floats, which for so few compartments are quicker than numpy."""
    rows = rows_of(folder / "hiv_south_africa.csv")
    times, observed = np.array([(r["time"], r["hiv"]) for r in rows], float).T

    def rates(y, t, rel1, rel3, b, treat, w1, w2, i2, i3, care):
        s, a1, a2, a3, t1, t2, t3 = y.tolist()
        treated = t1 + t2 + t3
        ill = a1 + a2 + a3 + treated
        new = (
            s
            * b
            * (rel1 * a1 + a2 + rel3 * a3 + 0.04 * treated)
            * math.exp(-care * ill)
            / (s + ill)
        )
        return (
            1032672 - 0.0288 * s - new,
            new - (w1 + 0.0888) * a1,
            w1 * a1 - (w2 + 0.1368) * a2,
            w2 * a2 - (treat + 0.3108) * a3,
            i2 * t2 - 0.0408 * t1,
            i3 * t3 - (i2 + 0.0528) * t2,
            treat * a3 - (i3 + 0.1752) * t3,
        )

    def log_likelihood(values):
        start = [17940000, 16300, 9000, 11000, 0, 0, 0]
        states = integrate.odeint(rates, start, times, tuple(values), rtol=RTOL, atol=1000 * RTOL)
        errors = 100 * states[:, 1:].sum(axis=1) / states.sum(axis=1) - observed
        return -(errors @ errors + len(errors) * math.log(2 * math.pi)) / 2

    start = [12.57, 4.54, 0.082, 0.11, 0.33, 0.34, 0.57, 0.82, 2.4744e-7]
    bounds = [(0.1, 1000)] * 2 + [(1e-4, 1)] * 6 + [(1e-9, 1e-5)]
    return maximum(log_likelihood, start, bounds)
