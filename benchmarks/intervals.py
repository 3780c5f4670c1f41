"""How often the 95% intervals of `fit` hold the truth, on simulated outbreaks.

Usage: python intervals.py [OUTBREAKS [profile|quadratic]]. It fails if a share is off by more than
chance allows.
"""

import sys

import numpy as np
from scipy import stats

import compartml

SPEC = """
compartment S = 2000 - I, I = 4, R
parameter beta = 0.6, gamma = 0.25, reported = 0.4, k = 12
infect: S -> I at beta*S*I/2000
I -> R at gamma per capita
"""
TIMES = np.arange(2.0, 42, 2)
# The observation, what is estimated, and how to draw data from a run.
CASES = {
    "normal": ("normal(I)", ["beta", "gamma"], lambda run: stats.norm(run["I"], 15)),
    "poisson": ("poisson(I)", ["beta", "gamma", "I"], lambda run: stats.poisson(run["I"])),
    "negative binomial": (
        "negative_binomial(reported*incidence(infect), k)",
        ["beta", "reported", "k"],
        lambda run: stats.nbinom(12, 12 / (12 + 0.4 * run["incidence(infect)"])),
    ),
}


def hits(case, outbreaks, starts=2, kind="profile"):
    """For each estimate and R0, in how many outbreaks its interval holds the truth."""
    observation, names, distribution_of = CASES[case]
    model = compartml.parse(SPEC)
    truth = model.parameters | model.initial_sizes | {"R0": 0.6 / 0.25}
    noise = distribution_of(model.simulate(times=TIMES))
    counts = dict.fromkeys([*names, "R0"], 0)
    for seed in range(outbreaks):
        data = {"t": TIMES, "y": noise.rvs(random_state=seed)}
        fit = model.fit(data, names, observe=f"y ~ {observation}", starts=starts, intervals=kind)
        for name, estimate in (fit.estimates | {"R0": fit.r0}).items():
            low, high = estimate.interval
            if low <= truth[name] <= high:
                counts[name] += 1
    return counts


def main(outbreaks="400", kind="profile"):
    outbreaks, is_off = int(outbreaks), False
    least, most = stats.binom(outbreaks, 0.95).interval(0.999)
    for case in CASES:
        counts = hits(case, outbreaks, kind=kind)
        print(f"{case}:", ", ".join(f"{name} {n / outbreaks:.1%}" for name, n in counts.items()))
        is_off |= not all(least <= n <= most for n in counts.values())
    raise SystemExit(is_off)


if __name__ == "__main__":
    main(*sys.argv[1:])
