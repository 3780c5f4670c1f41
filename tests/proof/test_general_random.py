"""No general theorem that is proved may be contradicted by numbers computed without compartml.

Each seed draws a model, and a mutant of it with one more process. For a longer run:
COMPARTML_RANDOM_PROOFS=100 python -m pytest tests/proof/test_general_random.py
"""

import contextlib
import os
import random
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root

import compartml

SEEDS = range(4, 4 + int(os.environ.get("COMPARTML_RANDOM_PROOFS", "4")))
FEATURES = [
    "latent", "waning", "deaths", "standard", "saturating", "squared", "reinfection", "vaccine",
    "beds", "vertical", "logistic", "vector", "relapse", "water", "no_immunity",
]  # fmt: skip


def flows_with(features):
    """Each flow's source, target and rate."""
    first = "E" if "latent" in features else "I"
    recovered = "S" if "no_immunity" in features else "R"
    hosts = ["S", *dict.fromkeys([first, "I"]), *({recovered} - {"S"})]
    hosts += ["P"] if "vaccine" in features else []
    total = f"({' + '.join(hosts)})"
    force = "beta*Y" if "vector" in features else "beta*I"
    force += "*(1 + nu*I)" if "squared" in features else ""
    force += "/(1 + a*I)" if "saturating" in features else ""
    force += f"/{total}" if "standard" in features else ""
    force = f"({force} + bw*W)" if "water" in features else force
    births = "r*S*(1 - S/K)" if "logistic" in features else "Lambda"
    flows = [("", "S", births), ("S", first, f"{force}*S"), ("I", recovered, "gamma*I")]
    flows += [(name, "", f"mu*{name}") for name in hosts]
    optional = {
        "latent": [("E", "I", "sigma*E")],
        "deaths": [("I", "", "delta*I")],
        "vaccine": [("S", "P", "psi*S"), ("P", "S", "xi*P"), ("P", first, f"eps*{force}*P")],
        "beds": [("I", recovered, "c*I/(1 + h*I)")],
        "vertical": [("", "I", "theta*I")],
        "water": [("", "W", "shed*I"), ("W", "", "decay*W")],
        "vector": [("", "X", "A"), ("X", "Y", "bv*X*I"), ("X", "", "m*X"), ("Y", "", "m*Y")],
    }
    if recovered == "R":
        optional["waning"] = [("R", "S", "omega*R")]
        optional["relapse"] = [("R", "I", "rho*R")]
        optional["reinfection"] = [("R", first, f"again*{force}*R")]
    return flows + [flow for name in features for flow in optional.get(name, [])]


class HandWritten:
    def __init__(self, features):
        self.flows = flows_with(features)
        self.names = list(dict.fromkeys(end for flow in self.flows for end in flow[:2] if end))
        words = (word for *_, rate in self.flows for word in re.findall(r"[A-Za-z]+", rate))
        self.parameters = [word for word in dict.fromkeys(words) if word not in self.names]
        infected = {"E", "I", "Y", "W", "R" if "relapse" in features else ""}
        self.infected = np.array([name in infected for name in self.names])
        self.rates = compile(f"[{', '.join(rate for *_, rate in self.flows)}]", "rates", "eval")
        self.counts = np.array(
            [[(name == to) - (name == of) for of, to, _ in self.flows] for name in self.names]
        )
        lines = [f"compartment {', '.join(self.names)}", f"parameter {', '.join(self.parameters)}"]
        lines += [f"{source} -> {target} at {rate}" for source, target, rate in self.flows]
        self.model = compartml.parse("\n".join(lines))

    def change(self, y, values):
        return self.counts @ eval(self.rates, values | dict(zip(self.names, y, strict=True)))

    def eigenvalues(self, y, values):
        steps = y + 1e-20j * np.eye(len(y))
        return np.linalg.eigvals([self.change(step, values).imag / 1e-20 for step in steps])

    def end_of_run(self, start, values, until=3000, kept=True):
        """Only the sizes in `kept` count, so that rounding cannot bring in an infection."""

        def change(t, y):
            return self.change(y * kept, values) * kept

        run = solve_ivp(change, (0, until), start, "LSODA", rtol=1e-9, atol=1e-14)
        assert run.y.min() > -1e-9
        return run.y[:, -1]

    def endemic_states(self, values, generator):
        found = []
        for _ in range(25):
            guess = generator.uniform(-5, 2, len(self.names))
            with np.errstate(all="ignore"):
                solved = root(lambda u: self.change(np.exp(u), values) / np.exp(u), guess)
                y = np.exp(solved.x)
            is_new = not any(np.allclose(y, other, rtol=1e-4) for other in found)
            if solved.success and np.abs(solved.fun).max() < 1e-9 and y.min() > 1e-7 and is_new:
                found.append(y)
        return found


def values_for(theorem, hand, generator):
    """Random values that meet its premises, with the disease-free state and its growth rate."""
    premises = [text.replace("^", "**").replace(" = ", " == ") for text in theorem.premises]
    healthy = ~hand.infected
    for _ in range(300):
        values = {name: float(np.exp(generator.uniform(-1.6, 1.6))) for name in hand.parameters}
        values |= {text.split()[0]: 0.0 for text in theorem.premises if text.endswith(" = 0")}
        if not all(eval(text, dict(values)) for text in premises):
            continue
        if theorem.about == "solutions":
            yield values, None
            continue
        free = hand.end_of_run(1.0 * healthy, values, kept=healthy) * healthy
        growth = hand.eigenvalues(free, values).real.max()
        # Near R0 = 1 a run takes too long to settle.
        if theorem.when == "always" or growth * (1 if theorem.when == "R0 > 1" else -1) > 0.02:
            yield values, free


def contradict(theorem, hand, values, free, generator):
    start = np.exp(generator.uniform(-3, 2.5, len(hand.names)))
    if theorem.scope == "positive":
        hand.end_of_run(start, values, until=0.02)
    elif theorem.scope == "bounded":
        assert hand.end_of_run(start, values).max() < 1e9
    elif (theorem.about, theorem.scope) == ("disease_free", "global"):
        assert not hand.endemic_states(values, generator)
        assert hand.end_of_run(start, values) == pytest.approx(free, rel=1e-5, abs=1e-8)
    elif theorem.about == "endemic":
        states = hand.endemic_states(values, generator)
        if theorem.scope in ("unique", "global"):
            assert len(states) <= 1
        if theorem.scope in ("local", "global"):
            assert all(hand.eigenvalues(y, values).real.max() < 0 for y in states)
        if theorem.scope == "global":
            end = hand.end_of_run(start, values)
            assert end[hand.infected].min() > 1e-9
            assert np.abs(hand.change(end, values) / end).max() < 1e-3


def check(theorem, hand, generator):
    samples = values_for(theorem, hand, generator)
    for _, (values, free) in zip(range(3), samples, strict=False):
        contradict(theorem, hand, values, free, generator)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_proved_theorem_is_contradicted(seed):
    *features, mutation = random.Random(seed).sample(FEATURES, 2 + seed % 3)
    generator, earlier = np.random.default_rng(seed), []
    for hand in (HandWritten(features), HandWritten([*features, mutation])):
        proof = hand.model.prove()
        proved = [each for each in proof.lemmas + proof.general if each.verdict == "proved"]
        assert proved
        # A certificate of the simpler model may pass for the mutant, but only if it is true there.
        for theorem in earlier:
            with contextlib.suppress(compartml.ComputationError):
                hand.model.check_certificate(theorem)
                proved.append(theorem)
        for theorem in proved:
            check(theorem, hand, generator)
        earlier = [each for each in proof.general if each.verdict == "proved"]


def test_the_numbers_do_contradict_a_false_theorem():
    """With reinfection the disease can last although R0 < 1, so the check above can fail."""
    simple, mutant = HandWritten([]), HandWritten(["reinfection"])
    theorem = next(each for each in simple.model.prove().general if each.scope == "global")
    values = {"Lambda": 1, "beta": 0.1, "gamma": 1, "mu": 0.1, "again": 5}
    with pytest.raises(AssertionError):
        contradict(theorem, mutant, values, np.array([10.0, 0, 0]), np.random.default_rng(0))
