"""Models as papers write them, with no values."""

_SIR = """
compartment S, I, R
parameter Lambda, mu, beta, gamma
-> S at Lambda
I -> R at gamma*I
S, I, R -> at mu per capita
"""
_SEIR = """
compartment S, E, I, R
parameter Lambda, mu, beta, sigma, gamma
-> S at Lambda
E -> I at sigma*E
I -> R at gamma*I
S, E, I, R -> at mu per capita
"""
_DEATHS = "parameter d\nI -> at d*I\n"
_TUBERCULOSIS = """
compartment S, L, I
parameter Lambda, mu, beta, p, v, d
-> S at Lambda
S -> L at (1 - p)*beta*S*I
S -> I at p*beta*S*I
L -> I at v*L
I -> at d*I
S, L, I -> at mu per capita
"""
_VIRUS = """
compartment x, y, v
parameter lambda, d, beta, a, k, u
x' = lambda - d*x - beta*x*v
y' = beta*x*v - a*y
v' = k*y - u*v
"""
_HOST_VECTOR = """
compartment S_h, E_h, I_h, R_h, S_v, E_v, I_v
parameter Lambda_h, Lambda_v, mu_h, mu_v, beta_h, beta_v, sigma_h, sigma_v, gamma
let N_h = S_h + E_h + I_h + R_h
-> S_h at Lambda_h
-> S_v at Lambda_v
S_h -> E_h at beta_h*S_h*I_v/N_h
S_v -> E_v at beta_v*S_v*I_h/N_h
E_h -> I_h at sigma_h*E_h
E_v -> I_v at sigma_v*E_v
I_h -> R_h at gamma*I_h
S_h, E_h, I_h, R_h -> at mu_h per capita
S_v, E_v, I_v -> at mu_v per capita
"""

MODELS = {
    "sir": _SIR + "S -> I at beta*S*I",
    "sir_standard": _SIR + _DEATHS + "S -> I at beta*S*I/(S + I + R)",
    "sirs": _SIR + _DEATHS + "parameter omega\nS -> I at beta*S*I\nR -> S at omega*R",
    "relapse": _SIR + "parameter r\nS -> I at beta*S*I\nR -> I at r*R",
    "saturating_incidence": _SIR + "parameter a\nS -> I at beta*S*I/(1 + a*I)",
    "beddington": _SIR + "parameter a, b\nS -> I at beta*S*I/(1 + a*S + b*I)",
    "media": _SIR + "parameter a\nS -> I at beta*S*I/(1 + a*I^2)",
    "seir": _SEIR + "S -> E at beta*S*I",
    "seir_standard": _SEIR + _DEATHS + "S -> E at beta*S*I/(S + E + I + R)",
    "closed_sis": """
compartment S = 990, I = 10
parameter beta, gamma
S -> I at beta*S*I/(S + I)
I -> S at gamma*I
""",
    "constant_sirs": """
compartment S, I, R
parameter mu, beta, gamma, omega
let N = S + I + R
-> S at mu*N
S -> I at beta*S*I/N
I -> R at gamma*I
R -> S at omega*R
S, I, R -> at mu per capita
""",
    "seis": """
compartment S, E, I
parameter A, mu, beta, sigma, gamma, d
S' = A - beta*S*I - mu*S + gamma*I
E' = beta*S*I - (mu + sigma)*E
I' = sigma*E - (mu + gamma + d)*I
""",
    "staged": """
compartment S, I1, I2, I3, A
parameter Lambda, mu, b1, b2, b3, g1, g2, g3, d
-> S at Lambda
S -> I1 at (b1*I1 + b2*I2 + b3*I3)*S/(S + I1 + I2 + I3)
I1 -> I2 at g1*I1
I2 -> I3 at g2*I2
I3 -> A at g3*I3
A -> at d*A
S, I1, I2, I3, A -> at mu per capita
""",
    "fast_and_slow": _TUBERCULOSIS,
    "reinfection": _TUBERCULOSIS + "parameter q\nL -> I at q*beta*L*I",
    "svir": _SIR
    + """
compartment V
parameter alpha, beta1, gamma1
S -> I at beta*S*I
S -> V at alpha*S
V -> I at beta1*V*I
V -> R at gamma1*V
V -> at mu*V
""",
    "leaky_vaccine": """
compartment S, V, I
parameter Lambda, mu, beta, phi, theta, sigma, gamma
let N = S + V + I
S' = Lambda - beta*S*I/N - (mu + phi)*S + gamma*I + theta*V
V' = phi*S - sigma*beta*V*I/N - (mu + theta)*V
I' = beta*(S + sigma*V)*I/N - (mu + gamma)*I
""",
    "cholera": _SIR
    + """
compartment B
parameter beta_e, K, xi, delta
S -> I at beta*S*I
S -> I at beta_e*S*B/(K + B)
-> B at xi*I
B -> at delta*B
""",
    "virus": _VIRUS,
    "cell_to_cell": _VIRUS.replace("beta*x*v", "(beta*v + c*y)*x") + "parameter c",
    "logistic_cells": _VIRUS.replace("- d*x", "- d*x + r*x*(1 - x/K)") + "parameter r, K",
    "ross_macdonald": """
compartment x, y
parameter a, b, c, m, r, mu
x' = m*a*b*y*(1 - x) - r*x
y' = a*c*x*(1 - y) - mu*y
""",
    "host_vector": _HOST_VECTOR,
    "host_vector_deaths": _HOST_VECTOR + "parameter d\nI_h -> at d*I_h",
    "saturating_treatment": """
compartment S, I, R
parameter A, d, lambda, k, eps, mu, r, alpha
S' = A - d*S - lambda*S*I/(1 + k*I)
I' = lambda*S*I/(1 + k*I) - (d + eps + mu)*I - r*I/(1 + alpha*I)
R' = mu*I + r*I/(1 + alpha*I) - d*R
""",
}
