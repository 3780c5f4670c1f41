"""Seeded random models, and a comparison of their batched outcomes with those found one by one."""

import warnings

import numpy as np

from compartml import parse
from compartml.explore.one_point import OnePoint

# The values of each parameter are drawn from this range. Those in AT_ENDS often lie at its ends.
RANGES = {
    "beta": (0.02, 1.5), "gamma": (0.1, 0.6), "sigma": (0.1, 1), "mu": (0.01, 0.05),
    "births": (0.01, 0.09), "K": (500, 1500), "nu": (0, 0.1), "leak": (0, 1), "wane": (0, 0.1),
    "fatal": (0, 0.3), "cap": (0, 3), "again": (0, 6), "fast": (0, 1), "level": (300, 1400),
    "eggs": (0.05, 0.8), "bite": (0, 1), "arrive": (0, 0.5), "S0": (100, 1000),
}  # fmt: skip
AT_ENDS = ("nu", "leak", "wane", "fatal", "cap", "again", "fast", "bite", "arrive")
DEATHS = "S, V, E, I, R -> at mu per capita"
DEMOGRAPHY = [
    "",
    f"-> S at mu*K\n{DEATHS}",
    f"-> S at mu*K\n{DEATHS}",
    f"-> S at mu*N\n{DEATHS}",
    f"-> S at births*N\n{DEATHS}",
    f"-> S at births*N*(1 - N/K)\n{DEATHS}",
    f"-> S at births*N/(1 + N/K)\n{DEATHS}",
    f"-> S at 4*births*N^2/(K + N^2/K)\n{DEATHS}",
]
FORCE = [
    "beta*I/N",
    "beta*I/1000",
    "beta*I/(1000 + 20*I)",
    "beta*(1 - exp(-I/1000))",
    "(if S > level then beta else beta/4)*I/N",
    "beta*I*min(1/N, 1/level)",
]
VECTOR = """
compartment M = 500, W
-> M at eggs*(M + W)*(1 - (M + W)/(2*K))
M -> W at bite*I/1000 per capita
S -> E at bite*W/1000 per capita
M, W -> at 0.2 per capita
"""
EXTRAS = [
    "S -> V at nu per capita\nV -> S at wane per capita",
    "R -> S at wane per capita",
    "I -> at fatal per capita",
    "I -> R at cap*I/(1 + I)",
    "R -> I at again*force per capita",
    "-> I at arrive",
    VECTOR,
]


def random_model(seed):
    """The spec's text, and 60 values for each of a few of its parameters."""
    random = np.random.default_rng(seed)
    lines = [
        f"compartment S = S0, V = {random.choice([0, 200])}, E, I = 10, R",
        "let N = S + V + E + I + R",
        f"let force = {random.choice(FORCE)}",
        "S -> E at (1 - fast)*force per capita\nS -> I at fast*force per capita",
        "V -> E at 2*leak*force per capita",
        "E -> I at sigma per capita\nI -> R at gamma per capita",
        random.choice(DEMOGRAPHY),
        *(extra for extra in EXTRAS if random.random() < 0.35),
    ]
    body = "\n".join(lines)
    used = [name for name in RANGES if name in body]
    declared = ", ".join(f"{name} = {random.uniform(*RANGES[name]):.3g}" for name in used)
    values = {}
    for name in dict.fromkeys(["beta", *random.choice(used, 4, replace=False).tolist()]):
        values[name] = random.uniform(*RANGES[name], 60)
        if name in AT_ENDS and random.random() < 0.6:
            values[name][random.random(60) < 0.3] = random.choice(RANGES[name])
    return f"parameter {declared}\n{body}", values


def by_analysis(model, outcome, at=None):
    """What `analyze` gives for "R0", "sensitivity(p)" or "endemic(I)"; NaN if it gives none."""
    analysis = model.analyze(at)
    if outcome == "R0":
        return np.nan if analysis.r0.value is None else analysis.r0.value
    kind, _, name = outcome[:-1].partition("(")
    if kind == "sensitivity":
        return analysis.sensitivity.get(name, np.nan)
    stable = [each.state[name] for each in analysis.endemic if each.stability == "stable"]
    if analysis.endemic:
        return stable[0] if len(stable) == 1 else np.nan
    free = analysis.disease_free
    ends = free.stability == "stable" or (analysis.endemic_is_complete and free.is_equilibrium)
    return 0.0 if ends else np.nan


def batched_alone(model, values, outcome, monkeypatch, **options):
    """The outcome at each point that the batch answers for. It is NaN at the points in doubt."""
    model = parse(model) if isinstance(model, str) else model
    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.setattr(OnePoint, "outcome", lambda *_: np.nan)
        return model.evaluate(values, outcome, **options)[outcome]


def at_point(values, point):
    return {name: float(column[point]) for name, column in values.items()}
