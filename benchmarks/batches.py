"""Analysis in batches: R0 for many sets of values, and three commands beside `analyze`.

Each row is a ratio of processor times in this one run. For R0 every parameter of a model is varied,
and the result is first compared with the hand-written one.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

from measure import ONE_THREAD, verdict

os.environ.update(ONE_THREAD)

import numpy as np

import compartml

MISSED = []


def dengue_migration(p):
    """Hossain, Nayeem and Podder 2015."""
    k1, k2 = p["mu_H"] + p["sigma_H"], p["tau_H"] + p["mu_H"] + p["delta_H"]
    k5 = p["sigma_V"] + p["theta_c"] + p["mu_V"] + p["C_m"]
    k6 = p["mu_V"] + p["delta_V"] + p["C_m"]
    larvae = p["pi_V"] / (p["gamma_m"] + p["mu_V"] + p["C_a"])
    per_human = p["gamma_m"] * larvae / (p["mu_V"] + p["C_m"]) * p["mu_H"] / p["pi_H"]
    humans = p["C_VH"] * (p["eta_H"] * k2 + p["sigma_H"]) / (k1 * k2)
    mosquitoes = p["C_HV"] * (p["eta_V"] * k6 + p["sigma_V"] + p["theta_c"]) / (k5 * k6)
    return np.sqrt(per_human * humans * mosquitoes)


def dengue_treatment(p):
    """Massawe, Massawe and Makinde 2015. Its larvae are limited by crowding."""
    growth = p["phi"] * p["eta_A"] - (p["eta_A"] + p["mu_A"]) * p["mu_m"]
    above = p["B"] ** 2 * p["k"] * p["beta_hm"] * p["beta_mh"] * growth
    return np.sqrt(above / (p["phi"] * p["mu_m"] ** 2 * (p["mu_h"] + p["eta_h"])))


SVEIR = """
compartment S = 900, V, E, I = 10, R
parameter births = 20, mu = 0.02, nu = 0.05, wane = 0.01, leak = 0.2
parameter beta = 0.5, sigma = 0.2, gamma = 0.1, fatal = 0.01
let force = beta*I/(S + V + E + I + R)
-> S at births
S -> V at nu per capita
V -> S at wane per capita
S -> E at force per capita
V -> E at leak*force per capita
E -> I at sigma per capita
I -> R at gamma per capita
I -> at fatal per capita
S, V, E, I, R -> at mu per capita
"""


def sveir(p):
    stay = p["mu"] + p["wane"]
    susceptible = (stay + p["leak"] * p["nu"]) / (stay + p["nu"])
    exits = (p["sigma"] + p["mu"]) * (p["gamma"] + p["fatal"] + p["mu"])
    return p["beta"] * susceptible * p["sigma"] / exits


def groups(count):
    """SIR in groups with a random contact matrix, and its next-generation matrices by hand."""
    contact = np.random.default_rng(count).uniform(0.1, 2, (count, count)).round(3)
    model = compartml.parse(f"""
        index g = 1..{count}
        parameter contact[g, g] = {contact.tolist()}, q[g] = 0.03, gamma[g] = 0.2
        compartment S[g] = 999, I[g] = 1, R[g]
        let N[a in g] = S[a] + I[a] + R[a]
        S[a] -> I[a] at q[a]*sum(contact[a, b]*I[b]/N[b] for b in g) per capita for a in g
        I[a] -> R[a] at gamma[a] per capita for a in g
    """)
    names = [[f"{name}[{at + 1}]" for at in range(count)] for name in ("q", "gamma")]
    values = scattered(dict.fromkeys(names[0], 0.03) | dict.fromkeys(names[1], 0.2), 10_000)
    q, gamma = (np.transpose([values[name] for name in row]) for row in names)
    return model, values, q[:, :, None] * contact / gamma[:, None, :]


def scattered(centres, count):
    """Within 25% of each value. One that is 0 ranges from 0 to 0.1."""
    random = np.random.default_rng(0)
    return {
        name: value * random.uniform(0.75, 1.25, count) if value else random.uniform(0, 0.1, count)
        for name, value in centres.items()
    }


def best_times(works, rounds):
    """They take turns, so that drift affects all alike."""
    times = np.zeros((rounds, len(works)))
    for turn, at in np.ndindex(times.shape):
        start = time.process_time()
        works[at]()
        times[turn, at] = time.process_time() - start
    return times.min(axis=0)


def row(what, ours, reference, target, remark=""):
    ratio = ours / reference
    print(f"{what:52}{ours:8.3f} s{reference:8.3f} s{ratio:7.2f}{target:8}{remark}", flush=True)
    if ratio > target:
        MISSED.append(what)


def compare_r0(what, model, values, by_hand):
    def ours():
        return model.evaluate(values)["R0"]

    (first,) = best_times([ours], rounds=1)
    np.testing.assert_allclose(ours(), by_hand(), rtol=1e-9)
    row(what, *best_times([ours, by_hand], rounds=3), 5, f"   first call {first:.2f} s")


def command_time(arguments):
    """On Windows, which does not count a child's processor time, it is the time on the clock."""
    before = os.times()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "compartml", *arguments.split()]
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
    after = os.times()
    used = after.children_user + after.children_system - before.children_user
    return used - before.children_system or after.elapsed - before.elapsed


def compare_commands(spec, commands):
    """`commands` has the flags and the target for each thing that is measured."""
    lines = [f"analyze {spec}", *(line.format(spec) for line, _ in commands.values())]
    analyze, *others = np.min([list(map(command_time, lines)) for _ in range(2)], axis=0)
    for (what, (_, target)), seconds in zip(commands.items(), others, strict=True):
        row(f"{what}, {spec}", seconds, analyze, target)


def r0_rows():
    for formula, model in (
        (dengue_migration, compartml.load("dengue_migration")),
        (dengue_treatment, compartml.load("dengue_treatment")),
        (sveir, compartml.parse(SVEIR)),
    ):
        values = scattered(model.parameters, 1_000_000)
        what = f"R0 at a million sets, {formula.__name__}"
        compare_r0(what, model, values, lambda f=formula, v=values: f(v))
    for count in (5, 16):
        model, values, matrices = groups(count)
        what = f"R0 at 10,000 sets, {count} groups"
        compare_r0(what, model, values, lambda k=matrices: np.linalg.eigvals(k).real.max(axis=1))


def command_rows():
    contour = "sweep {} --points 50 --plot r0.png --vary "
    sobol = "sensitivity {} --method sobol --vary "
    endemic = "sweep {} --points 300 --outcome "
    compare_commands(
        "dengue_migration",
        {
            "50 x 50 contour": (contour + "C_HV=0..0.3 --vary C_VH=0..0.3", 1.5),
            "Sobol indices": (
                sobol + "C_HV=0.5..1 --vary C_VH=0.2..0.5 --vary mu_V=0.2..0.5 --vary tau_H=0..0.4",
                1.5,
            ),
        },
    )
    compare_commands(
        "dengue_treatment",
        {
            "50 x 50 contour": (contour + "B=0.1..1 --vary phi=0.05..6", 1.5),
            "300 endemic states": (endemic + "endemic(I_h) --vary B=0.1..1", 2),
        },
    )
    compare_commands(
        "tuberculosis",
        {
            "Sobol indices": ("sensitivity {} --method sobol", 1.5),
            "300 endemic states": (endemic + "endemic(I) --vary b1=1..20", 2),
        },
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", compartml.CompartmlWarning)
    print(f"{'':52}{'compartml':>10}{'reference':>10}{'ratio':>7}{'target':>8}")
    r0_rows()
    command_rows()
    verdict(MISSED)
