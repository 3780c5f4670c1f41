"""The stochastic cases of the SBML Test Suite, on both back ends.

Usage: python dsmts.py FOLDER [RUNS], where FOLDER is the suite's cases/stochastic.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import compartml

# The suite's limits on its statistics for the mean and the variance.
MEAN_LIMIT, VARIANCE_LIMIT = 3, 5


def statistics(case, runs, backend, seed):
    """For each variable and time the suite's Z and Y, then Y by its true standard error.

    Z is the error of the mean, and Y that of the variance, both in standard errors.
    Y is standard normal only for normal counts. With no spread expected, each is 0 or infinite.
    """
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    table = np.genfromtxt(
        case / f"{case.name}-results.csv", delimiter=",", names=True, deletechars=""
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", compartml.CompartmlWarning)
        model = compartml.parse(compartml.import_sbml(case / f"{case.name}-sbml-l3v1.xml"))
    until = float(settings["duration"])
    step = until / int(settings["steps"])
    drawn = model.simulate_stochastic(until, step, runs=runs, seed=seed, backend=backend)
    found = []
    for name in settings["variables"].replace(",", " ").split():
        sample, mean, sd = drawn[name], table[f"{name}-mean"], table[f"{name}-sd"]
        variance, spread = ((sample - mean) ** 2).mean(axis=0), np.where(sd > 0, sd, 1)
        z = np.sqrt(runs) * (sample.mean(axis=0) - mean) / spread
        y = np.sqrt(runs / 2) * (variance / spread**2 - 1)
        error = ((sample - mean) ** 2).std(axis=0) / np.sqrt(runs)
        fair = (variance - sd**2) / np.where(error > 0, error, np.inf)
        found.append(np.where(sd > 0, [z, y, fair], np.where(variance > 0, np.inf, 0)))
    return np.abs(np.hstack(found))


def main(folder, runs="10000"):
    cases = sorted(path for path in Path(folder).glob("000*") if int(path.name) <= 39)
    for backend in ("native", "numpy"):
        start, counts = time.perf_counter(), np.zeros(3, dtype=int)
        for case in cases:
            z, y, fair = statistics(case, int(runs), backend, int(case.name))
            outside = (z > MEAN_LIMIT).sum(), (y > VARIANCE_LIMIT).sum()
            counts += [len(z), *outside]
            if any(outside):
                print(
                    f"  {case.name}: {outside[0]} means (to {z.max():.1f}) and {outside[1]} "
                    f"variances (to {y.max():.1f}, or {fair.max():.1f} true standard errors) "
                    "outside",
                    flush=True,
                )
        print(
            f"{backend}: of {counts[0]} points in {len(cases)} cases, {counts[1]} means and "
            f"{counts[2]} variances are outside; {time.perf_counter() - start:.0f} s"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
