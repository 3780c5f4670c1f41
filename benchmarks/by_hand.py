"""The models of W1 and W2, written by hand as equations, so that other tools can solve them.

Each stands beside the compartml model that it must agree with. `heaviside(x)` is 1 if x > 0, and
0 otherwise.
"""

import itertools
from dataclasses import dataclass

import numpy as np

import compartml

TIMES = np.arange(366.0)


@dataclass(frozen=True)
class Problem:
    model: compartml.Model
    # The parameters that differ between members.
    varied: list[str]
    # The compartment whose path is wanted, as compartml and as the equations name it.
    output: str
    output_state: str
    # Of every parameter and state, by their names in the equations.
    values: dict[str, float]
    lets: dict[str, str]
    derivatives: dict[str, str]
    is_stiff: bool = False

    @property
    def start(self):
        return np.array([self.values[name] for name in self.derivatives], dtype=float)

    @property
    def column(self):
        return list(self.derivatives).index(self.output_state)


def dengue(is_stiff=False):
    """dengue_migration. In its stiff form, exposed mosquitoes progress within seconds."""
    model = compartml.load("dengue_migration").with_values({"theta_c": 1e4} if is_stiff else {})
    lets = {
        "N_H": "S_H + E_H + I_H + M_H + T_H + R_H",
        "bitten": "C_HV*(eta_V*E_V + I_V)/N_H*S_H",
        "biting": "C_VH*(eta_H*E_H + I_H)/N_H*S_V",
    }
    derivatives = {
        "S_H": "pi_H - bitten - mu_H*S_H",
        "E_H": "bitten + mu_1*M_H - (sigma_H + mu_H)*E_H",
        "I_H": "sigma_H*E_H + mu_2*M_H - (tau_H + delta_H + mu_H)*I_H",
        "M_H": "pi_1 - (mu_H + mu_1 + mu_2)*M_H",
        "T_H": "tau_H*I_H - (gamma_1 + mu_H)*T_H",
        "R_H": "gamma_1*T_H - mu_H*R_H",
        "A_V": "pi_V - (gamma_m + mu_V + C_a)*A_V",
        "S_V": "gamma_m*A_V - biting - (mu_V + C_m)*S_V",
        "E_V": "biting - (sigma_V + theta_c + mu_V + C_m)*E_V",
        "I_V": "(sigma_V + theta_c)*E_V - (delta_V + mu_V + C_m)*I_V",
    }
    varied, values = ["C_HV", "C_VH", "mu_V", "sigma_H"], model.parameters | model.initial_sizes
    return Problem(model, varied, "I_H", "I_H", values, lets, derivatives, is_stiff)


def ages():
    """seir_age: five compartments in each of four age groups, which mix through a matrix."""
    model = compartml.load("seir_age").with_values(efficacy=0.6)
    given, groups = model.parameters | model.initial_sizes, range(4)
    varied = ["q", "efficacy", "sigma", "gamma"]
    values = {name: given[name] for name in varied}
    for name, a in itertools.product([*"SVEIR", "uptake"], groups):
        values[f"{name}{a}"] = float(given[name][a])
    lets = {f"share{a}": f"I{a}/(S{a} + V{a} + E{a} + I{a} + R{a})" for a in groups}
    derivatives = {}
    for a in groups:
        contacts = " + ".join(f"{float(given['contact'][a, b])!r}*share{b}" for b in groups)
        lets[f"force{a}"] = f"q*({contacts})"
        derivatives |= {
            f"S{a}": f"-(force{a} + uptake{a})*S{a}",
            f"V{a}": f"uptake{a}*S{a} - (1 - efficacy)*force{a}*V{a}",
            f"E{a}": f"force{a}*(S{a} + (1 - efficacy)*V{a}) - sigma*E{a}",
            f"I{a}": f"sigma*E{a} - gamma*I{a}",
            f"R{a}": f"gamma*I{a}",
        }
    return Problem(model, varied, "I[18-64]", "I2", values, lets, derivatives)


FULL_HOSPITAL = """
compartment S = 999900, E, I = 100, H, R, D
parameter beta = 0.5, sigma = 0.25, gamma = 0.2, severe = 0.03, discharge = 0.1, waning = 0.005
parameter beds = 1000, alarm = 200
let N = S + E + I + H + R
let contact = if D > alarm then 0.7 else 1
let fatality = if H > beds then 0.3 else 0.1
S -> E at contact*beta*S*I/N
E -> I at sigma*E
I -> H at severe*gamma*I
I -> R at (1 - severe)*gamma*I
H -> D at fatality*discharge*H
H -> R at (1 - fatality)*discharge*H
R -> S at waning*R
"""


def full_hospital():
    """Two switches on the state: contacts fall once deaths pass a number, and more patients die
    while the hospital is full.
    """
    model = compartml.parse(FULL_HOSPITAL)
    lets = {
        "infection": "(1 - 0.3*heaviside(D - alarm))*beta*S*I/(S + E + I + H + R)",
        "fatality": "0.1 + 0.2*heaviside(H - beds)",
    }
    derivatives = {
        "S": "waning*R - infection",
        "E": "infection - sigma*E",
        "I": "sigma*E - gamma*I",
        "H": "severe*gamma*I - discharge*H",
        "R": "(1 - severe)*gamma*I + (1 - fatality)*discharge*H - waning*R",
        "D": "fatality*discharge*H",
    }
    varied, values = ["beta", "sigma", "severe", "beds"], model.parameters | model.initial_sizes
    return Problem(model, varied, "D", "D", values, lets, derivatives)
