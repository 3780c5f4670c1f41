"""Models with no values for the theorems about endemic states, beyond the textbook's spellings."""

import functools

from textbook_models import spec

import compartml
from compartml.api.analysis import results_of
from compartml.proof.general.prover import GeneralProver, equations_of

_DEATHS = "S, E, I, R -> at mu per capita"

# For R0 > 1 each has exactly one endemic state, which is locally stable.
WELL_BEHAVED = {
    "seirs": spec(
        "S, E, I, R",
        f"""-> S at Lambda; S -> E at beta*S*I; E -> I at sigma*E; I -> R at gamma*I;
        R -> S at omega*R; I -> at delta*I; {_DEATHS}""",
    ),
    "seirs_standard": spec(
        "S, E, I, R",
        f"""let N = S + E + I + R; -> S at Lambda; S -> E at beta*S*I/N; E -> I at sigma*E;
        I -> R at gamma*I; R -> S at omega*R; I -> at delta*I; {_DEATHS}""",
    ),
    "closed_sirs": spec(
        "S, I, R", "let N = S + I + R; S -> I at beta*S*I/N; I -> R at gamma*I; R -> S at omega*R"
    ),
    "seirs_without_s": spec(
        "E, I, R",
        """E' = beta*(1 - E - I - R)*I - (sigma + mu)*E; I' = sigma*E - (gamma + mu)*I;
        R' = gamma*I - (omega + mu)*R""",
    ),
    "sis_groups": spec("x, y", "x' = (1 - x)*(a*x + b*y) - r*x; y' = (1 - y)*(c*x + d*y) - q*y"),
    "standard_groups": spec(
        "S1, I1, R1, S2, I2, R2",
        """let N1 = S1 + I1 + R1; let N2 = S2 + I2 + R2; -> S1 at A1; -> S2 at A2;
        S1 -> I1 at S1*(b11*I1/N1 + b12*I2/N2); S2 -> I2 at S2*(b21*I1/N1 + b22*I2/N2);
        I1 -> R1 at g1*I1; I2 -> R2 at g2*I2; I1 -> at d1*I1;
        S1, I1, R1 -> at m1 per capita; S2, I2, R2 -> at m2 per capita""",
    ),
    "five_stages": spec(
        "S, I1, I2, I3, I4, I5",
        """-> S at Lambda; S -> I1 at S*(b1*I1 + b2*I2 + b3*I3 + b4*I4 + b5*I5); I1 -> I2 at k1*I1;
        I2 -> I3 at k2*I2; I3 -> I4 at k3*I3; I4 -> I5 at k4*I4; I5 -> at k5*I5;
        S, I1, I2, I3, I4, I5 -> at mu per capita""",
    ),
    "three_susceptibilities": spec(
        "S1, S2, S3, I",
        """-> S1 at A1; -> S2 at A2; -> S3 at A3; S1 -> I at b1*S1*I; S2 -> I at b2*S2*I;
        S3 -> I at b3*S3*I; I -> at gamma*I; S1, S2, S3, I -> at mu per capita""",
    ),
    "logistic_host": spec("S, I", "S' = r*S*(1 - S/K) - beta*S*I; I' = beta*S*I - k*I"),
}

# Each has two endemic states at some values with R0 < 1.
BACKWARD = {
    "saturated_treatment": """compartment S, I, R
parameter A, d, lambda, k, eps, mu, r, alpha
S' = A - d*S - lambda*S*I/(1 + k*I)
I' = lambda*S*I/(1 + k*I) - (d + eps + mu)*I - r*I/(1 + alpha*I)
R' = mu*I + r*I/(1 + alpha*I) - d*R
""",
    "standard_with_treatment": spec(
        "S, E, I",
        """let N = S + E + I; -> S at Lambda; S -> E at beta*S*I/N; E -> I at sigma*E;
        I -> at r*I/(1 + alpha*I); S, E, I -> at mu per capita""",
    ),
    "reinfection": spec(
        "S, E, I, T",
        """let N = S + E + I + T; -> S at Lambda; S -> E at beta*S*I/N; E -> I at p*beta*E*I/N;
        T -> E at sigma*beta*T*I/N; E -> I at k*E; I -> T at r*I; I -> at d*I;
        S, E, I, T -> at mu per capita""",
        shares="p sigma",
    ),
    "imperfect_vaccine": spec(
        "S, V, I",
        """-> S at Lambda; S -> V at phi*S; V -> S at theta*V; S -> I at beta*S*I;
        V -> I at sigma*beta*V*I; I -> S at gamma*I; S, V, I -> at mu per capita""",
        shares="sigma",
    ),
    "vector_with_deaths": spec(
        "S_h, I_h, R_h, S_v, I_v",
        """let N = S_h + I_h + R_h; -> S_h at A; S_h -> I_h at b*S_h*I_v/N; I_h -> R_h at gamma*I_h;
        I_h -> at delta*I_h; S_h, I_h, R_h -> at mu per capita; -> S_v at B;
        S_v -> I_v at c*S_v*I_h/N; S_v, I_v -> at nu per capita""",
    ),
}

# Each has an endemic state that is unstable through a Hopf bifurcation, at some values.
HOPF = {
    "logistic_saturating": spec(
        "S, I", "S' = r*S*(1 - S/K) - beta*S*I/(1 + a*S); I' = beta*S*I/(1 + a*S) - k*I"
    ),
    "logistic_sei": spec(
        "S, E, I", "S' = r*S*(1 - S/K) - beta*S*I; E' = beta*S*I - sigma*E; I' = sigma*E - k*I"
    ),
    "stages_of_immunity": spec(
        "S, I, R1, R2, R3",
        """S -> I at beta*S*I; I -> R1 at gamma*I; R1 -> R2 at w*R1; R2 -> R3 at w*R2;
        R3 -> S at w*R3""",
    ),
    "convex_incidence": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I*(1 + v*I); I -> R at gamma*I;
        S, I, R -> at mu per capita""",
    ),
    "squared_incidence": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I^2/(1 + a*I^2); I -> R at gamma*I; R -> S at w*R;
        S, I, R -> at mu per capita""",
    ),
}


@functools.cache
def ground_of(text):
    """With no premises."""
    results = results_of(compartml.parse(text).analyze())
    return GeneralProver(results, equations_of(results)).groundwork([])
