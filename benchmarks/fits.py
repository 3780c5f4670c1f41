"""The speed of `fit`: the search beside hand-written scripts, and then whole commands.

Usage: python fits.py [FOLDER]. The folder has the specs and data of the Ebola and HIV fits, which
are not in the repository. Without it only the boarding school is fitted.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

from measure import ONE_THREAD, process, verdict

HIV_BOUNDS = {"rel1": "0.1..1000", "rel3": "0.1..1000"}
HIV_BOUNDS |= dict.fromkeys(["b", "treat", "w1", "w2", "i2", "i3"], "1e-4..1")
HIV_BOUNDS |= {"care": "1e-9..1e-5"}
# The stem of its files, what is estimated, the time column, and the most seconds for the command.
FITS = {
    "Ebola": ("ebola_three_countries", dict.fromkeys(["Rzero", "seed", "k"], ".."), "week", 5),
    "HIV": ("hiv_south_africa", HIV_BOUNDS, "time", 15),
}
# The functions of fit_peers.py for each fit.
PEERS = {"Ebola": ["ebola", "ebola_by_country"], "HIV": ["hiv"]}
LEAST_RATIO = 10
# In log-likelihood. compartml must come at least this close to a script's optimum.
SAME_OPTIMUM = 0.01
SCHOOL = "boarding_school", "boarding_school.csv", "--estimate=beta=0.1..5", "--estimate=gamma"
MOST_SECONDS_FOR_THE_SCHOOL = 5


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def searches(folder, name, backend):
    """In a process of its own: prints the log-likelihood and seconds of two fits in a row."""
    import compartml.api.fit
    import compartml.api.fit_inputs

    if backend == "native":
        import compartml.native.tape.runs
    stem, bounds, column, _ = FITS[name]
    options = {"time": column, "starts": 1, "intervals": "none", "backend": backend}

    def fit():
        model = compartml.load(Path(folder, f"{stem}.cml"))
        return timed(
            lambda: model.fit(Path(folder, f"{stem}.csv"), bounds, **options).log_likelihood
        )

    print(json.dumps([fit(), fit()] if backend == "native" else [fit()]))


def against_scripts(folder, name, cache):
    """Processor seconds, with no imports on either side. It gives the targets that are missed."""
    import fit_peers

    def search(backend):
        return json.loads(process(__file__, folder, name, backend, rounds=1)[2])

    os.environ["COMPARTML_CACHE"] = str(cache / name)
    (_, cold), _ = search("native")
    repeats = [search("native") for _ in range(3)]
    reached = repeats[0][0][0]
    cached, again = (min(pair[at][1] for pair in repeats) for at in (0, 1))
    times = {"cold": cold, "cached": cached, "again": again, "numpy": search("numpy")[0][1]}
    shown = ", ".join(f"{kind} {seconds:.3f} s" for kind, seconds in times.items())
    print(f"{name}, one start, no intervals: log-likelihood {reached:.3f}; {shown}")
    missed = []
    for peer in PEERS[name]:
        found, seconds = timed(lambda peer=peer: getattr(fit_peers, peer)(Path(folder)))
        shown = ", ".join(f"{kind} {seconds / own:.1f}" for kind, own in times.items())
        print(f"  script {peer}: log-likelihood {found:.3f} in {seconds:.2f} s")
        print(f"    times as fast: {shown} (target {LEAST_RATIO}, when cached)")
        if seconds / cached < LEAST_RATIO or reached < found - SAME_OPTIMUM:
            missed.append(f"{name} against {peer}")
    return missed


def whole_command(name, arguments, most, cache):
    """Seconds on the clock, with the default starts and profiles."""
    os.environ["COMPARTML_CACHE"] = str(cache / f"{name} command")
    command = "-m", "compartml", "fit", *arguments, "--json"
    cold, _, _ = process(*command, rounds=1)
    cached, _, output = process(*command, rounds=2)
    reached = json.loads(output)["log_likelihood"]
    print(
        f"{name}, whole command: cold {cold:.1f} s, cached {cached:.1f} s (target {most} s); "
        f"log-likelihood {reached:.3f}"
    )
    return [f"the command for {name}"] if cold > most else []


def main(folder=None):
    os.environ.update(ONE_THREAD)
    imports, _, _ = process("-c", "import compartml.api.fit, compartml.cli.main", rounds=2)
    print(f"The imports alone take {imports:.1f} s.")
    with tempfile.TemporaryDirectory() as temporary:
        cache = Path(temporary)
        missed = whole_command("The boarding school", SCHOOL, MOST_SECONDS_FOR_THE_SCHOOL, cache)
        for name, (stem, bounds, column, most) in FITS.items() if folder else ():
            arguments = [Path(folder, stem + suffix) for suffix in (".cml", ".csv")]
            arguments += [f"--time={column}", *(f"--estimate={k}={v}" for k, v in bounds.items())]
            missed += whole_command(name, arguments, most, cache)
            missed += against_scripts(folder, name, cache)
    verdict(missed)


if __name__ == "__main__":
    (searches if len(sys.argv) > 2 else main)(*sys.argv[1:])
