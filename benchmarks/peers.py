"""Runs, ensembles, stochastic runs and the R0 formula, beside other tools on one thread.

Give some of W1, W2, stiff, strata, switch, W4 and W5 as arguments to measure only those.
W3 is in strata.py.
"""

import functools
import os
import sys

from measure import ONE_THREAD, interleaved, verdict

os.environ.update(ONE_THREAD)

import by_hand
import numpy as np
import solvers

import compartml

MEMBERS = 10_000
# Each tool runs an ensemble at the loosest tolerance that keeps within this error ...
MOST_ERROR = 3e-7
# ... in this many of its members.
CHECKED_MEMBERS = 50
# The relative and the absolute tolerance that a user would type.
TYPED = (1e-6, 1e-8)
# The peers' cost for each member does not fall with more, so they run this many, scaled up.
PEER_MEMBERS = 500
missed = []


def require(what, ratio, least=None):
    """Prints a ratio of times, and records a miss if it is below its target."""
    print(f"  {what}: {ratio:.2f} ({f'target {least:.2g}' if least else 'no target'})")
    if least and ratio < least:
        missed.append(what)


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
    problem = by_hand.dengue()
    model, peers = problem.model, solvers.peers_for(problem)
    table = np.array([[problem.values[name] for name in problem.varied]])
    works = {name: functools.partial(solve, table, 1e-8, 1e-8) for name, solve in peers.items()}
    for backend in ("native", "numpy"):
        works[backend] = lambda b=backend: model.simulate(365, 1, atol=1e-8, backend=b)["I_H"]
    # Native code errs less than the fastest peers, so it is also timed at a like error.
    looser = {"rtol": 1e-7, "atol": 1e-7, "backend": "native"}
    works["native at 1e-7"] = lambda: model.simulate(365, 1, **looser)["I_H"]
    reference = peers["odeint"](table, 1e-13, 1e-13)
    errors = {name: f"error {error(work(), reference):.0e}" for name, work in works.items()}
    # In bursts, as a fit would call them: one call alone would measure the processor's cache.
    bursts = {name: lambda work=work: [work() for _ in range(20)] for name, work in works.items()}
    times = timed(bursts, errors, dict.fromkeys(works, 1 / 20), 25)
    best = min(map(times.get, peers))
    require("W1, best peer over native", best / times["native"], 2.5)
    require("W1, best peer over native at 1e-7", best / times["native at 1e-7"])
    require("W1, odeint over numpy", times["odeint"] / times["numpy"], 1 / 1.5)


class Contest:
    """10,000 runs of one problem by every tool, with four parameters within 30% of their values."""

    def __init__(self, problem):
        self.problem, self.peers = problem, solvers.peers_for(problem)
        shares = np.random.default_rng(0).uniform(0.7, 1.3, (MEMBERS, len(problem.varied)))
        self.table = shares * [problem.values[name] for name in problem.varied]
        self.reference = self.peers["odeint"](self.table[:CHECKED_MEMBERS], 1e-13, 1e-13)

    def ours(self, backend, threads=1):
        """compartml, in the form of a peer from solvers.py."""
        problem = self.problem

        def solve(table, rtol, atol):
            members = dict(zip(problem.varied, table.T, strict=True))
            options = {"rtol": rtol, "atol": atol, "backend": backend, "threads": threads}
            runs = problem.model.ensemble(members, 365, 1, outputs=[problem.output], **options)
            return runs[problem.output]

        return solve

    def members_for(self, name):
        """How many members a tool runs, so that the slow ones do not take minutes."""
        if name in ("odeint", "libroadrunner"):
            return PEER_MEMBERS // 5
        if name in self.peers or (name == "numpy" and self.problem.is_stiff):
            return PEER_MEMBERS
        return MEMBERS

    def error_of(self, name, solve, tolerances):
        # diffrax would compile again for another number of members.
        count = self.members_for(name) if name == "diffrax" else CHECKED_MEMBERS
        return error(solve(self.table[:count], *tolerances)[:CHECKED_MEMBERS], self.reference)

    def loosest(self, name, solve):
        """The loosest tolerances that keep within MOST_ERROR, or else the tightest tried."""

        def first_good(digits):
            good = (d for d in digits if self.error_of(name, solve, (10**-d, 10**-d)) <= MOST_ERROR)
            return next(good, digits[-1])

        whole = first_good(np.arange(4.0, 13))
        tolerance = 10 ** -first_good(whole - np.array([0.75, 0.5, 0.25, 0]))
        return tolerance, tolerance

    def times(self, ours, tolerances=None):
        """The time of each tool for all members, and that of the best peer."""
        works, errors, scales = {}, {}, {}
        for name, solve in (self.peers | ours).items():
            rtol, atol = chosen = tolerances or self.loosest(name, solve)
            table = self.table[: self.members_for(name)]
            works[name] = functools.partial(solve, table, rtol, atol)
            scales[name] = MEMBERS / len(table)
            errors[name] = f"error {self.error_of(name, solve, chosen):.0e} at rtol {rtol:.1e}"
        times = timed(works, errors, scales, 7)
        return times, min(map(times.get, self.peers))


def ensemble():
    """W2: many runs of the dengue model."""
    contest = Contest(by_hand.dengue())
    ours = {backend: contest.ours(backend) for backend in ("native", "numpy")}
    times, best = contest.times(ours | {"two threads": contest.ours("native", 2)})
    require("W2, best peer over native", best / times["native"], 20)
    require("W2, one thread over two", times["native"] / times["two threads"], 1.7)
    require("W2, best peer over numpy", best / times["numpy"], 2.5)
    print(f"\nW2, with every tool at rtol {TYPED[0]:g} and atol {TYPED[1]:g}")
    times, best = contest.times(ours, TYPED)
    require("typed, best peer over native", best / times["native"])
    require("typed, best peer over numpy", best / times["numpy"])


def stiff_ensemble():
    contest = Contest(by_hand.dengue(is_stiff=True))
    times, best = contest.times({name: contest.ours(name) for name in ("native", "numpy")})
    require("stiff, best peer over native", best / times["native"], 20)
    require("stiff, odeint over numpy", times["odeint"] / times["numpy"], 1)


def other_ensemble(label, make_problem, backends):
    """W2 on a model that the native code was not tuned on."""
    contest = Contest(make_problem())
    times, best = contest.times({name: contest.ours(name) for name in backends})
    for name in backends:
        require(f"{label}, best peer over {name}", best / times[name])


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
    require("W4, rebop's core over native", times["rebop's core"] / times["native"], 3)
    require("W4, rebop over numpy", times["rebop"] / times["numpy"], 1)


def formula():
    """W5: the formula for R0, starting from the text of the model."""
    from pyr0compute import R0Model
    from sympy.core.cache import clear_cache

    problem = by_hand.dengue()
    lines = [f"{name} = {text}" for name, text in problem.lets.items()]
    lines += [f"{name}' = {text}" for name, text in problem.derivatives.items()]
    # The peer has no rule for infected arrivals, so it gets the model without them.
    text = "\n".join(line.replace(" + M_H", "") for line in lines if not line.startswith("M_H"))
    text = text.replace(" + mu_1*M_H", "").replace(" + mu_2*M_H", "")
    values, found = problem.model.parameters, {}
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
    "W2": ensemble,
    "stiff": stiff_ensemble,
    "strata": functools.partial(other_ensemble, "strata", by_hand.ages, ["native", "numpy"]),
    # On numpy, members with a condition on the state run one by one, for minutes.
    "switch": functools.partial(other_ensemble, "switch", by_hand.full_hospital, ["native"]),
    "W4": stochastic,
    "W5": formula,
}
for key in sys.argv[1:] or WORKLOADS:
    print(f"\n{key}")
    WORKLOADS[key]()
verdict(missed)
