"""SEIR with 16 ages on a ring of 50 patches (3,200 states), and of 500 (32,000).

The peer is a hand-written numpy right-hand side under scipy's solve_ivp, at equal tolerances,
and for the native back end the same under diffrax.
Each size and variant runs in a process of its own, so that its memory can be measured.
Give W3 as the argument to measure only the native back end beside diffrax.
"""

import json
import os
import sys
import time

from measure import ONE_THREAD, interleaved, process, verdict

os.environ.update(ONE_THREAD)

import numpy as np
from scipy.integrate import solve_ivp

import compartml

RTOL, ATOL, DAYS = 1e-6, 1e-6, 365
# How many times as fast as diffrax the native back end should be.
W3_TARGET = 1.5
SPEC = """
index age = 1..16
index patch = 1..{patches}
parameter q = 0.05, sigma = 0.25, gamma = 0.2
parameter contact[a in age, b in age] = 2/(1 + abs(a - b)) + a/100
parameter mix[p in patch, r in patch] = (if p == r then 0.9
    else if abs(p - r) == 1 or abs(p - r) == {patches} - 1 then 0.05 else 0)
parameter local[p in patch] = 1 + sin(p)/10
compartment S[a in age, p in patch] = 10000 - I[a, p], E[age, patch], R[age, patch]
compartment I[a in age, p in patch] = if mod(p, 50) == 1 then 1 else 0
let N[a in age, p in patch] = S[a, p] + E[a, p] + I[a, p] + R[a, p]
let force[a in age, p in patch] = q*local[p]*sum(contact[a, b]*mix[p, r]*I[b, r]/N[b, r]
    for b in age, r in patch)
S[a, p] -> E[a, p] at force[a, p] per capita for a in age, p in patch
E[a, p] -> I[a, p] at sigma per capita for a in age, p in patch
I[a, p] -> R[a, p] at gamma per capita for a in age, p in patch
scenario stiff {{ sigma = 1e4 }}
"""


def by_hand(model):
    values = model.parameters
    contact, mix, scale = values["contact"], values["mix"].T.copy(), 0.05 * values["local"]
    start = np.concatenate([size.ravel() for size in model.initial_sizes.values()])

    def rhs(t, y):
        S, E, R, I = y.reshape(4, 16, -1)
        new = scale * (contact @ (I / (S + E + I + R)) @ mix) * S
        onset, recovery = 0.25 * E, 0.2 * I
        return np.concatenate([-new, new - onset, recovery, onset - recovery]).ravel()

    times = np.arange(DAYS + 1.0)
    return lambda: solve_ivp(rhs, (0, DAYS), start, t_eval=times, rtol=RTOL, atol=ATOL).y.T


def by_diffrax(model):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    values = model.parameters
    contact, mix, scale = values["contact"], values["mix"].T, 0.05 * values["local"]

    def rhs(t, y, _):
        S, E, R, I = y
        new = scale * (contact @ (I / (S + E + I + R)) @ mix) * S
        return jax.numpy.stack([-new, new - 0.25 * E, 0.2 * I, 0.25 * E - 0.2 * I])

    options = {
        "saveat": diffrax.SaveAt(ts=np.arange(DAYS + 1.0)),
        "stepsize_controller": diffrax.PIDController(rtol=RTOL, atol=ATOL),
    }
    term, start = diffrax.ODETerm(rhs), np.array(list(model.initial_sizes.values()))
    solve = jax.jit(
        lambda y: diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, DAYS, None, y, **options).ys
    )
    return lambda: np.asarray(solve(start))


def native_beside_diffrax():
    model = compartml.parse(SPEC.format(patches=50))
    works = [
        lambda: model.simulate(DAYS, 1, rtol=RTOL, atol=ATOL, backend="native"),
        by_diffrax(model),
    ]
    difference = np.abs(works[0]()["S"] / works[1]()[:, 0] - 1).max()
    ours, theirs = interleaved(works, 15)
    print(f"\nW3: native {ours * 1e3:.1f} ms, diffrax {theirs * 1e3:.1f} ms")
    print(f"  the results differ by {difference:.0e}")
    print(f"  W3, diffrax over native: {theirs / ours:.2f} (target {W3_TARGET})")
    return ["W3, diffrax over native"] if theirs / ours < W3_TARGET else []


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def case(patches, scenario):
    text = SPEC.format(patches=patches)
    compartml.parse(SPEC.format(patches=3)).analyze().to_text()  # Imports are not the subject.
    import resource

    baseline = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    model, parsing = timed(lambda: compartml.parse(text, scenario))
    _, compiling = timed(lambda: model.simulate(times=[0]))
    figures = {"build": parsing + compiling}

    def ours():
        return model.simulate(DAYS, 1, rtol=RTOL, atol=ATOL, backend="numpy")

    if scenario:
        figures["solve"] = timed(ours)[1]
    else:
        figures["R0"] = timed(lambda: model.analyze().r0.value)[1]
        figures["analyze"] = timed(lambda: model.analyze().to_text())[1]
        peer = by_hand(model)
        figures["solve"], figures["peer"] = interleaved([ours, peer], 7 if patches < 100 else 2)
        theirs = peer()[:, : 16 * patches]
        figures["difference"] = np.abs(ours()["S"].reshape(theirs.shape) / theirs - 1).max()
    figures["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - baseline
    return figures


if sys.argv[1:] == ["W3"]:
    verdict(native_beside_diffrax())
if len(sys.argv) > 1:
    print(json.dumps(case(int(sys.argv[1]), sys.argv[2] or None)))
    raise SystemExit
missed = []
for variant in ("", "stiff"):
    small, large = (json.loads(process(__file__, n, variant, rounds=1)[2]) for n in (50, 500))
    print(f"\n{variant or 'plain':12}{'3,200':>10}{'32,000':>10}{'growth':>10}")
    for key in small:
        growth = large[key] / small[key]
        scale = 1024 if key == "memory" else 1
        print(f"{key:12}{small[key] / scale:10.3g}{large[key] / scale:10.3g}{growth:10.1f}")
        if key in ("build", "solve", "R0", "memory") and growth > 20:
            missed.append(f"{variant} {key} grows {growth:.0f} times")
    if not variant:
        print(
            f"{'solve/peer':12}"
            + "".join(f"{x['solve'] / x['peer']:10.2f}" for x in (small, large))
        )
        limits = {"build": 1, "R0": 5, "solve": 1.5 * small["peer"]}
        missed += [key for key, limit in limits.items() if small[key] > limit]
print("\nTimes are in seconds, memory in MB above the imports.")
# Last, since a child process starts with its parent's peak memory.
missed += native_beside_diffrax()
verdict(missed)
