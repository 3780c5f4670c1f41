"""How the cost of a run grows with its events, series points, conditions and compartments.

Each kind of spec is read and run at one and at ten times a size. Then three large ones are timed
as whole commands. Give "tenfold" or "commands" as an argument to measure only that.
"""

import os
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from measure import ONE_THREAD, process, verdict

os.environ.update(ONE_THREAD)

import numpy as np

import compartml

# Ten times the size should take ten times as long. This leaves room for noise and for the
# processor's cache. A cost that grew with the square would give 100.
MOST_GROWTH = 15
SIRS = """
compartment S = 99990, I = 10, R
parameter gamma = 0.1, waning = 0.01
S -> I at beta*S*I/(S + I + R)
I -> R at gamma*I
R -> S at waning*R
"""
PLAIN = SIRS + "parameter beta = 0.3\n"
missed = []


def betas(count):
    """Transmission rates that follow the seasons, with noise."""
    noise = np.random.default_rng(0).uniform(-0.05, 0.05, count)
    return (0.3 + 0.08 * np.sin(np.arange(count) / 58) + noise).round(4).tolist()


# Each of these gives the text of a spec of some size, and the end of its run.


def listed_events(count):
    lines = (f"when t = {7 * at} {{ beta = {beta} }}" for at, beta in enumerate(betas(count), 1))
    return PLAIN + "\n".join(lines), 7 * count + 7


def repeating_event(count):
    return PLAIN + "when t = 7 every 7 { S = 0.99*S, R = R + 0.01*S }", 7 * count + 7


def series(count):
    """A data file with a value for each day."""
    rows = (f"{day},{beta}\n" for day, beta in enumerate(betas(count)))
    (folder / f"{count}.csv").write_text("t,beta\n" + "".join(rows), encoding="utf-8")
    return SIRS + f'let beta = series("{count}.csv", "beta")', count


def thresholds(count):
    """Transmission changes each time that the total of cases passes another level."""
    levels = np.linspace(100, 80_000, count).round(1)
    pairs = zip(levels, betas(count), strict=True)
    lines = (f"when C > {level} {{ beta = {beta} }}" for level, beta in pairs)
    return PLAIN + "compartment C\n-> C at gamma*I\n" + "\n".join(lines), 365


def chain(count):
    lines = ["parameter k = 2", "compartment X0 = 1000"]
    for at in range(1, count):
        lines += [f"compartment X{at}", f"X{at - 1} -> X{at} at k*X{at - 1}"]
    return "\n".join(lines), 365


def groups(count, as_equations=False):
    """SEIR groups, each written out, that share one force of infection."""
    numbers = range(count // 4)
    lines = ["parameter beta = 0.3, sigma = 0.2, gamma = 0.1"]
    lines.append("let N = " + " + ".join(f"S{n} + E{n} + I{n} + R{n}" for n in numbers))
    lines.append(f"let force = beta*({' + '.join(f'I{n}' for n in numbers)})/N")
    for n in numbers:
        lines.append(f"compartment S{n} = {1000 + n}, E{n}, I{n} = {int(n % 7 == 0)}, R{n}")
        if as_equations:
            lines += [f"S{n}' = -force*S{n}", f"E{n}' = force*S{n} - sigma*E{n}"]
            lines += [f"I{n}' = sigma*E{n} - gamma*I{n}", f"R{n}' = gamma*I{n}"]
        else:
            lines += [f"S{n} -> E{n} at force*S{n}", f"E{n} -> I{n} at sigma*E{n}"]
            lines += [f"I{n} -> R{n} at gamma*I{n}"]
    return "\n".join(lines), 365


FLAT = {
    "a chain": chain,
    "groups with a shared total": groups,
    "the same as equations": partial(groups, as_equations=True),
}
# For each kind: how to write it, the smaller size, and the back ends.
KINDS = {
    "events, listed": (listed_events, 100, ["numpy", "native"]),
    "events, every 7": (repeating_event, 100, ["numpy"]),
    "series points": (series, 1000, ["numpy", "native"]),
    "conditions on the state": (thresholds, 30, ["numpy"]),
    **{f"compartments, {name}": (write, 200, ["numpy"]) for name, write in FLAT.items()},
}


def saved(text):
    path = folder / "model.cml"
    path.write_text(text, encoding="utf-8")
    return path


def seconds(write, size, backend, rounds):
    """The best processor time to read a spec, run it, and make its table."""
    text, until = write(size)
    path, best = saved(text), float("inf")
    for _ in range(rounds):
        start = time.process_time()
        compartml.load(path).simulate(until, backend=backend).to_csv()
        best = min(best, time.process_time() - start)
    return best


def report(what, figures, value, most, unit=" times"):
    print(f"  {what:64}{figures:>22}{value:8.1f}{unit} (target {most:g})", flush=True)
    if value > most:
        missed.append(what)


def tenfold():
    for name, (write, size, backends) in KINDS.items():
        for backend in backends if find_spec("llvmlite") else ["numpy"]:
            small, large = seconds(write, size, backend, 3), seconds(write, 10 * size, backend, 2)
            what = f"{size:,} and {10 * size:,} {name}, {backend}"
            report(what, f"{small:.2f} and {large:.2f} s", large / small, MOST_GROWTH)


def command(text, until, rounds):
    """The time and the memory of `compartml simulate`, with its table printed."""
    return process("-m", "compartml", "simulate", saved(text), "--until", until, rounds=rounds)[:2]


def commands():
    for what, (text, until) in {
        "300 weekly events": listed_events(300),
        "a series of 10,000 points": series(10_000),
    }.items():
        (plain, _), (taken, _) = command(PLAIN, until, 3), command(text, until, 3)
        report(f"{what}, over plain", f"{taken:.2f} and {plain:.2f} s", taken / plain, 3)
    for name, write in FLAT.items():
        taken, megabytes = command(*write(2000), rounds=1)
        report(f"2,000 compartments, {name}", "", taken, 10, " s")
        report(f"2,000 compartments, {name}", "", megabytes, 500, " MB")


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    for key in sys.argv[1:] or ["commands", "tenfold"]:
        print(f"\n{key}")
        {"tenfold": tenfold, "commands": commands}[key]()
verdict(missed)
