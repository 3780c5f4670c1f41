"""Whatever is proved or refuted about a random model must agree with runs of it.

The runs start on the faces of the region as well as inside it. They use hand-written equations
and scipy, so they share nothing with the prover. COMPARTML_RANDOM_PROOFS sets how many are tried.
"""

import itertools
import math
import os
import random
from collections import Counter
from fractions import Fraction

import numpy as np
from scipy.integrate import solve_ivp

from compartml import parse

SEEDS = range(10, 10 + int(os.environ.get("COMPARTML_RANDOM_PROOFS", "16")))

FUNCTIONS = {"exp": math.exp, "log": math.log}


def further_model(seed):
    """For the routes that need weights, floors, exp, or an irrational or boundary equilibrium.

    Some of these have two stable states or cycles, and must then get no global theorem.
    """
    choose = random.Random(seed)

    def rate(low=0.2, high=2.0):
        return round(choose.uniform(low, high), 2)

    beta, loss = choose.choice([rate(0.1, 0.6), rate(2, 5)]), rate(0.8, 1.5)
    births = choose.choice(["1 - S", "1 - S", "S*(1 - S)", f"{rate()} + S - S**2"])
    kind = seed % 4
    if kind == 0:  # Incidence and treatment that are not rational.
        shape = choose.choice(["I*exp(-I)", "log(1 + I)", "(1 - exp(-I))", "I"])
        infection = f"{beta}*S*{shape}"
        treatment = choose.choice([f"min({rate(2, 9)}*I, 0.05)", f"{rate(2, 9)}*I*exp(-9*I)"])
        equations = {"S": f"{births} - {infection}", "I": f"{infection} - {loss}*I - {treatment}"}
    elif kind == 1:  # Immune cells or predators, which may or may not take hold.
        infection, killed = f"{beta}*S*I", "I*Z" + choose.choice(["", "", "/(0.1 + I)"])
        equations = {"S": f"{births} - {infection}", "I": f"{infection} - {loss}*I - {killed}"}
        equations["Z"] = f"{rate(0.5, 6)}*{killed} - {rate()}*Z"
    elif kind == 2:  # Two strains, of which one may take over cases of the other.
        first, second = f"{beta}*S*I", f"{rate(0.5, 4)}*S*J" + choose.choice(["", "/(1 + J)"])
        takeover = f"{choose.choice([0, 0, rate()])}*I*J"
        equations = {"S": f"1 - S - {first} - {second}", "I": f"{first} - {loss}*I - {takeover}"}
        equations["J"] = f"{second} - {rate(1, 2)}*J + {takeover}"
    else:  # A second route through water, and incidence that saturates or speeds up.
        shape = choose.choice(["I", "I/(S + I)", "I*(1 + 9*I)"])
        infection = f"{beta}*S*{shape} + {rate(0.1, 0.5)}*S*J/(1 + J)"
        equations = {"S": f"1 - S - ({infection})", "I": f"{infection} - {loss}*I", "J": "I - J"}
    return equations, dict.fromkeys(equations, 0.3)


def random_model(seed):
    """Equations, as text that is both a spec's and Python's, and a start."""
    choose = random.Random(seed)

    def rate(low=0.2, high=2.0):
        return round(choose.uniform(low, high), 2)

    beta, gamma = choose.choice([rate(0.02, 0.2), rate(0.5, 3)]), rate(0.3, 1)
    kind = seed % 4
    if kind < 2:  # Hosts A and B, which help each other. A link may vanish on a face.
        a, b, k = rate(), rate(), rate(1.5, 3)
        births = choose.choice(
            [f"{k}*B", f"{k}*A", f"{k}*B/(1 + B)", f"{k}*A*B/(1 + B)", f"{k}*B**2"]
        )
        deaths = choose.choice(["A**2", "A**2", "A**2*(1 + 1/(1 + B))", "A**3"])
        equations = {"A": f"{births} - {deaths} - {a}*A", "B": f"{a}*A - {b}*B"}
        if kind == 0:  # The equilibrium is A = B = 1, since the search needs a rational one.
            at_one = str.maketrans("AB", "11")
            balance = f"({births.translate(at_one)})/({deaths.translate(at_one)})"
            equations = {"A": f"{births} - {balance}*{deaths}", "B": f"{b}*(A - B)"}
        infection = f"{beta}*S*I" + choose.choice(["", "*B"])
        equations |= {"S": f"1 - S - {infection}", "I": f"{infection} - {1 + gamma:.2f}*I"}
    elif kind == 2:  # Hosts with or without an Allee effect.
        growth = choose.choice(["S*(1 - S)", f"S*(S - {rate(0.1, 0.6)})*(1 - S)", "1 - S"])
        infection = f"{beta}*S*I" + choose.choice(["", "*(1 + 9*I)", "/(1 + I)"])
        equations = {"S": f"{growth} - {infection}", "I": f"{infection} - {gamma}*I"}
    else:  # Proportions, with the susceptible left out.
        infection = f"{beta}*(1 - I - R)*I" + choose.choice(["", "*(1 + 30*I)", "*(1 - I/2)"])
        equations = {"I": f"{infection} - {gamma}*I", "R": f"{gamma}*I - {rate()}*R"}
    start = {name: 0.1 if name in "IR" else 0.9 for name in equations}
    if counter := choose.choice(["", infection, "-I", "0.5 - I"]):
        equations["C"], start["C"] = counter, 0.0
    return equations, start


def run(equations, start, until):
    # As in compartml's own runs, 0/0 is 0.
    rates = ", ".join(equations.values()).replace("/(S + I)", "/((S + I) or 1)")
    code = compile(f"[{rates}]", "equations", "eval")

    # In a long run, rounding could push an empty host below zero, from where it runs away.
    least = 0.0 if until > 100 else -np.inf

    def explodes(t, y):
        """Cooperative hosts can grow without bound in a finite time."""
        return 1e3 - max(y[:2])

    explodes.terminal = True
    solved = solve_ivp(
        lambda t, y: eval(code, FUNCTIONS, dict(zip(equations, np.maximum(y, least), strict=True))),
        (0, until),
        [start[name] for name in equations],
        method="LSODA" if until > 100 else "RK45",
        events=explodes,
        rtol=1e-7,
        atol=1e-11,
    )
    return dict(zip(equations, solved.y, strict=True))


def starts(equations, theorem, random):
    """For each face, and for the interior, a start that meets the theorem's premises."""
    names = [name for name in equations if name != "C"]
    forms = theorem.certificate["region"]["bounds"]
    for is_filled in itertools.product((0, 1), repeat=len(names)):
        sizes = dict(zip(names, 10 ** random.uniform(-2, 0.6, len(names)) * is_filled, strict=True))
        for form in forms:  # A start beyond the region is moved onto its face.
            parts = {name: -float(Fraction(amount)) for name, amount in form.items() if name != "1"}
            used, room = (
                sum(sizes[name] * a for name, a in parts.items()),
                Fraction(form.get("1", 0)),
            )
            sizes |= {name: sizes[name] * room / used for name in parts if used > room}
        if theorem.about == "endemic" and not all(is_filled):
            continue
        if all(any(sizes[name] for name in group) for group in theorem.given):
            yield sizes | {"C": 0.0}


def contradictions(seed, counter, make_model):
    equations, start = make_model(seed)
    lines = [
        f"compartment {name} = {start[name]}\n{name}' = {rate}" for name, rate in equations.items()
    ]
    infected = "I, J" if "J" in equations else "I"
    model = parse("\n".join(lines).replace("**", "^") + f"\ninfected {infected}")
    proof, random = model.prove(), np.random.default_rng(seed)
    for theorem in proof.lemmas + proof.theorems:
        counter[theorem.scope, theorem.verdict] += 1
        if theorem.verdict == "proved" and theorem.scope in ("positive", "extinction", "global"):
            counter.update(step["rule"] for step in theorem.certificate.get("steps", []))
            for sizes in starts(equations, theorem, random):
                counter["runs"] += 1
                if not agrees(
                    theorem, run(equations, sizes, 5 if theorem.scope == "positive" else 1e4)
                ):
                    yield seed, theorem.statement, sizes
        elif theorem.verdict == "refuted" and "witness" in theorem.certificate:
            witness = theorem.certificate["witness"]["state"]
            sizes = {name: float(Fraction(size)) for name, size in witness.items()} | {"C": 0.0}
            rates = {name: eval(rate, FUNCTIONS, sizes) for name, rate in equations.items()}
            falls = theorem.certificate.get("falls")
            is_true = (
                rates[falls] < 0 if falls else all(abs(rates[name]) < 1e-9 for name in witness)
            )
            if not is_true or ("R" in sizes and sizes["I"] + sizes["R"] > 1):
                yield seed, theorem.statement, sizes


def agrees(theorem, course):
    if theorem.scope == "positive":
        return all(sizes.min() > -1e-8 for sizes in course.values())
    limit = {"I": 0.0} if theorem.scope == "extinction" else theorem.state
    return all(abs(course[name][-1] - size) < 1e-4 for name, size in limit.items())


def test_no_run_from_any_face_contradicts_a_verdict():
    counter = Counter()
    assert [found for seed in SEEDS for found in contradictions(seed, counter, random_model)] == []
    assert counter["global", "proved"] >= 3
    assert counter["positive", "refuted"] >= 1


def test_no_run_contradicts_a_verdict_of_the_further_routes():
    counter = Counter()
    assert [found for seed in SEEDS for found in contradictions(seed, counter, further_model)] == []
    assert counter["scaled_volterra"] >= 3
    assert counter["barrier"] >= 1
    assert counter["repulsion"] >= 1
