"""Runs, ensembles, stochastic runs and the R0 formula, beside other tools on one thread.

Give W1, W2, stiff, W4 or W5 as arguments to measure only those.
"""

import functools
import os
import sys

from measure import ONE_THREAD, interleaved, verdict

os.environ.update(ONE_THREAD)

import dengue
import numpy as np

import compartml

MEMBERS = 10_000
# Each tool runs an ensemble at the loosest tolerance that keeps within this error.
MOST_ERROR = 3e-7
# The peers' cost for each member does not fall with more, so they run this many, scaled up.
PEER_MEMBERS = 500
missed = []


def require(what, ratio, least):
    """Prints a ratio of times, and records a miss if it is below its target."""
    print(f"  {what}: {ratio:.2f} (target {least:.2g})")
    if ratio < least:
        missed.append(what)


def values_of(model):
    return model.parameters | model.initial_sizes


def error(found, reference):
    return np.max(np.abs(found - reference) / (np.abs(reference) + 1))


def timed(works, errors, scales, rounds):
    """The best time of each named function, times its scale. Each is printed beside its error."""
    times = dict(zip(works, interleaved(list(works.values()), rounds), strict=True))
    for name in times:
        times[name] *= scales.get(name, 1)
        print(f"  {name:20}{times[name] * 1e3:12.3f} ms   {errors.get(name, '')}", flush=True)
    return times


def single_run():
    """W1: one run of the dengue model."""
    model = compartml.load("dengue_migration")
    values = values_of(model)
    table = np.array([[values[name] for name in dengue.VARIED]])
    works = {p.__name__: functools.partial(p(values, 1e-8, False), table) for p in dengue.PEERS}
    peers = list(works)
    for backend in ("native", "numpy"):
        works[backend] = lambda b=backend: model.simulate(365, 1, atol=1e-8, backend=b)["I_H"]
    reference = dengue.odeint(values, 1e-13, False)(table)
    errors = {name: f"error {error(work(), reference):.0e}" for name, work in works.items()}
    # In bursts, as a fit would call them: one call alone would measure the processor's cache.
    bursts = {name: lambda work=work: [work() for _ in range(20)] for name, work in works.items()}
    times = timed(bursts, errors, dict.fromkeys(works, 1 / 20), 15)
    require("W1, best peer over native", min(map(times.get, peers)) / times["native"], 1)
    require("W1, odeint over numpy", times["odeint"] / times["numpy"], 1 / 1.5)


def ensemble(stiff):
    """W2 and its stiff form: many runs of the dengue model."""
    model = compartml.load("dengue_migration").with_values({"theta_c": 1e4} if stiff else {})
    values = values_of(model)
    shares = np.random.default_rng(0).uniform(0.7, 1.3, (MEMBERS, len(dengue.VARIED)))
    table = shares * [values[name] for name in dengue.VARIED]
    reference = dengue.odeint(values, 1e-13, stiff)(table[:50])

    def ours(backend, threads=1):
        """compartml, in the form of a peer from dengue.py."""

        def solve(rows, tolerance):
            return model.ensemble(
                dict(zip(dengue.VARIED, rows.T, strict=True)),
                outputs=["I_H"],
                rtol=tolerance,
                atol=tolerance,
                backend=backend,
                threads=threads,
            )["I_H"]

        return lambda values, tolerance, stiff: functools.partial(solve, tolerance=tolerance)

    peers = [p for p in dengue.PEERS if not (stiff and p is dengue.diffrax)]
    solvers = {peer.__name__: peer for peer in peers}
    solvers |= {"native": ours("native"), "two threads": ours("native", 2), "numpy": ours("numpy")}
    works, errors, scales = {}, {}, {}
    for name, solver in solvers.items():
        is_whole = name in ("native", "two threads") or (name == "numpy" and not stiff)
        rows = table if is_whole else table[:PEER_MEMBERS]
        # Like accuracy: the loosest tolerance that keeps within the error.
        for tolerance in 10 ** -np.arange(5, 11, 0.25):
            solve = solver(values, tolerance, stiff)
            found = error(solve(rows if name == "diffrax" else rows[:50])[:50], reference)
            if found <= MOST_ERROR:
                break
        works[name], scales[name] = functools.partial(solve, rows), MEMBERS / len(rows)
        errors[name] = f"error {found:.0e} at tolerance {tolerance:.1e}"
    times = timed(works, errors, scales, 5 if stiff else 7)
    best, label = min(times[peer.__name__] for peer in peers), "stiff" if stiff else "W2"
    require(f"{label}, best peer over native", best / times["native"], 10)
    if stiff:
        require("stiff, odeint over numpy", times["odeint"] / times["numpy"], 1)
    else:
        require("W2, one thread over two", times["native"] / times["two threads"], 1.7)
        require("W2, best peer over numpy", best / times["numpy"], 2)


def stochastic():
    """W4: exact stochastic runs of an SIR model."""
    import rebop

    model = compartml.load("sir").with_values(S=9990, I=10, beta=0.3, gamma=0.1)
    peer, start = rebop.Gillespie(), {"S": 9990, "I": 10}
    peer.add_reaction(0.3 / 10_000, ["S", "I"], ["I", "I"])
    peer.add_reaction(0.1, ["I"], ["R"])

    def core(seed):
        peer.gillespie.set_init(start)
        return peer.gillespie.run(365, 365, params={}, seed=seed)[1]["R"][-1]

    works = {
        "rebop": lambda: [peer.run(start, 365, 365, rng=k)["R"].values[-1] for k in range(1000)],
        "rebop's core": lambda: list(map(core, range(1000))),
    }
    for backend in ("native", "numpy"):
        draw = functools.partial(model.simulate_stochastic, runs=1000, seed=0, backend=backend)
        works[backend] = lambda draw=draw: draw()["R"][:, -1]
    sizes = {name: f"mean final size {np.mean(work()):.0f}" for name, work in works.items()}
    times = timed(works, sizes, {}, 5)
    require("W4, rebop's core over native", times["rebop's core"] / times["native"], 1)
    require("W4, rebop over numpy", times["rebop"] / times["numpy"], 1)


def formula():
    """W5: the formula for R0, starting from the text of the model."""
    from pyr0compute import R0Model
    from sympy.core.cache import clear_cache

    lines = [f"{name} = {text}" for name, text in dengue.LETS.items()]
    lines += [
        f"{name}' = {text}" for name, text in zip(dengue.STATES, dengue.DERIVATIVES, strict=True)
    ]
    # The peer has no rule for infected arrivals, so it gets the model without them.
    text = "\n".join(line.replace(" + M_H", "") for line in lines if not line.startswith("M_H"))
    text = text.replace(" + mu_1*M_H", "").replace(" + mu_2*M_H", "")
    model = compartml.load("dengue_migration")
    values, found = model.parameters, {}
    makers = {
        "pyr0compute": lambda: R0Model(text, infected=["E_H", "I_H", "E_V", "I_V"]).R0,
        "compartml": lambda: compartml.load("dengue_migration").analyze().r0.formula,
    }

    def afresh(name):
        clear_cache()
        found[name] = makers[name]()

    times = timed({name: functools.partial(afresh, name) for name in makers}, {}, {}, 2)
    for name, r0 in found.items():
        print(f"  R0 by {name}: {float(r0.subs({s: values[s.name] for s in r0.free_symbols})):.9f}")
    require("W5, pyr0compute over compartml", times["pyr0compute"] / times["compartml"], 10)


WORKLOADS = {
    "W1": single_run,
    "W2": functools.partial(ensemble, False),
    "stiff": functools.partial(ensemble, True),
    "W4": stochastic,
    "W5": formula,
}
for key in sys.argv[1:] or WORKLOADS:
    print(f"\n{key}")
    WORKLOADS[key]()
verdict(missed)
