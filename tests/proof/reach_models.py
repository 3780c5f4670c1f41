"""Models that need more than a linear Lyapunov function, or a rational interior equilibrium.

Each is a set of equations, as text that is both a spec's and Python's. A test can so evaluate them
without compartml.
"""

import functools
import math

from compartml import parse

EQUATIONS = {
    # x + y + z is not bounded by its own equation, since z gains twice what y loses.
    "immune cells": {
        "x": "10 - 0.1*x - 0.0001*x*I",
        "I": "0.0001*x*I - 0.1*I - I*z",
        "z": "2*I*z - 0.1*z",
    },
    "quarantine": {
        "S": "1 - 0.001*S - 0.2*S*I/(S + I) + 0.3*Q",
        "I": "0.2*S*I/(S + I) - 0.301*I",
        "Q": "0.3*I - 0.301*Q",
    },
    "media": {"S": "0.1 - 0.1*S - 0.15*exp(-I)*S*I", "I": "0.15*exp(-I)*S*I - 0.3*I"},
    "saturating log": {"S": "1 - S - S*log(1 + I)", "I": "S*log(1 + I) - 2*I"},
    "limited treatment": {"S": "1 - S - S*I", "I": "S*I - 2*I - min(3*I, 1)"},
    "saturating treatment": {"S": "1 - S - S*I", "I": "S*I - 1.5*I - 20*I/(1 + I)"},
    "logistic host": {"S": "S*(1 - S - I) - 0.2*S*I", "I": "0.2*S*I - 0.4*I"},
    "logistic host, I/N": {
        "S": "0.3*(S + I) - 0.3*S*I/(S + I) + 0.1*I - (0.2 + 0.1*(S + I))*S",
        "I": "0.3*S*I/(S + I) - 0.25*I - (0.2 + 0.1*(S + I))*I",
    },
    "irrational host": {"S": "1 + S - S**2 - 0.5*S*I", "I": "0.5*S*I - I"},
    "water": {
        "S": "0.1 - 0.4*S*B/(1 + B) - 0.5*S*I - 0.1*S",
        "I": "0.4*S*B/(1 + B) + 0.5*S*I - 0.3*I",
        "B": "I - B",
    },
    # The first strain has R0 = 2, and the second 1.5.
    "two strains": {"S": "1 - S - 4*S*I - 3*S*J", "I": "4*S*I - 2*I", "J": "3*S*J - 2*J"},
    # There are too few infected cells for the immune cells to grow.
    "no immune response": {"x": "1 - x - 4*x*I", "I": "4*x*I - 2*I - I*z", "z": "I*z - z"},
    "SIRS with deaths": {
        "S": "1 - 0.1*S - 2*S*I/(S + I + R) + 0.3*R",
        "I": "2*S*I/(S + I + R) - 0.8*I",
        "R": "0.5*I - 0.4*R",
    },
    "SEIR in proportions": {
        "s": "0.05 - 0.05*s - 0.9*I*s",
        "E": "I*s - 0.35*E + 0.1*I*E",
        "I": "0.3*E - 0.35*I + 0.1*I**2",
    },
}


def spec_of(equations, start=0.2):
    lines = [f"compartment {name} = {start}\n{name}' = {rate}" for name, rate in equations.items()]
    infected = ", ".join(name for name in equations if name in "IJEB")
    return "\n".join([*lines, f"infected {infected}"]).replace("**", "^")


def rates_at(equations, sizes):
    functions = {"exp": math.exp, "log": math.log}
    return {name: eval(rate, functions, dict(sizes)) for name, rate in equations.items()}


@functools.cache
def proved_globally(name):
    """The model, and its one theorem of global stability that is proved."""
    model = parse(spec_of(EQUATIONS[name]))
    theorems = model.prove().theorems
    (theorem,) = (t for t in theorems if (t.scope, t.verdict) == ("global", "proved"))
    return model, theorem
