"""Textbook models with no values, whose theorems hold for all parameter values."""

import re


def spec(compartments, body, shares=""):
    """Declares every other name in `body` as a parameter. The `shares` lie between 0 and 1."""
    known = {*compartments.replace(",", " ").split(), *shares.split(), "at", "per", "capita", "let"}
    known |= set(re.findall(r"let (\w+)", body))
    names = dict.fromkeys(n for n in re.findall(r"[A-Za-z]\w*", body) if n not in known)
    lines = [f"compartment {compartments}", f"parameter {', '.join(names)}"]
    lines += [f"parameter {share} in 0..1" for share in shares.split()]
    return "\n".join([*lines, *(line.strip() for line in body.strip().split(";"))]) + "\n"


def groups(count, latent=False):
    stages = (
        "S[i] -> E[i] at S[i]*force[i]\nE[i] -> I[i] at sigma[i]*E[i]\nE[i] -> at mu[i]*E[i]"
        if latent
        else "S[i] -> I[i] at S[i]*force[i]"
    )
    return f"""index g = 1..{count}
compartment S[g], I[g], R[g]{", E[g]" if latent else ""}
parameter Lambda[g], mu[g], gamma[g], beta[g, g]{", sigma[g]" if latent else ""}
let force[i in g] = sum(beta[i, j]*I[j] for j in g)
""" + "".join(
        f"{line} for i in g\n"
        for line in (
            "-> S[i] at Lambda[i]",
            *stages.split("\n"),
            "I[i] -> R[i] at gamma[i]*I[i]",
            "S[i], I[i], R[i] -> at mu[i] per capita",
        )
    )


TEXTBOOK = {
    "sir": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I; I -> R at gamma*I; I -> at delta*I;
        S, I, R -> at mu per capita""",
    ),
    "sir_constant": "compartment S = 990, I = 10, R\nparameter beta, gamma, mu\n"
    "let N = S + I + R\n-> S at mu*N\nS -> I at beta*S*I/N\nI -> R at gamma*I\n"
    "S, I, R -> at mu per capita\n",
    "sis": spec(
        "S, I",
        """-> S at Lambda; S -> I at beta*S*I; I -> S at gamma*I; I -> at delta*I;
        S, I -> at mu per capita""",
    ),
    "sirs": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I; I -> R at gamma*I; R -> S at omega*R;
        I -> at delta*I; S, I, R -> at mu per capita""",
    ),
    "sirs_standard": spec(
        "S, I, R",
        """let N = S + I + R; -> S at Lambda; S -> I at beta*S*I/N; I -> R at gamma*I;
        R -> S at omega*R; S, I, R -> at mu per capita""",
    ),
    "seir": spec(
        "S, E, I, R",
        """-> S at Lambda; S -> E at beta*S*I; E -> I at sigma*E; I -> R at gamma*I;
        I -> at delta*I; S, E, I, R -> at mu per capita""",
    ),
    "seis": spec(
        "S, E, I",
        """-> S at Lambda; S -> E at beta*S*I; E -> I at sigma*E; I -> S at gamma*I;
        S, E, I -> at mu per capita""",
    ),
    "staged": spec(
        "S, I1, I2, I3",
        """-> S at Lambda; S -> I1 at S*(beta1*I1 + beta2*I2 + beta3*I3); I1 -> I2 at k1*I1;
        I2 -> I3 at k2*I2; I3 -> at k3*I3; S, I1, I2, I3 -> at mu per capita""",
    ),
    "relapse": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I; I -> R at gamma*I; R -> I at rho*R;
        S, I, R -> at mu per capita""",
    ),
    "tuberculosis": spec(
        "S, L, I",
        """-> S at Lambda; S -> L at (1 - p)*beta*S*I; S -> I at p*beta*S*I; L -> I at v*L;
        I -> at delta*I; S, L, I -> at mu per capita""",
        shares="p",
    ),
    "svir": spec(
        "S, V, I, R",
        """-> S at Lambda; S -> V at psi*S; S -> I at beta*S*I; V -> I at (1 - eps)*beta*V*I;
        I -> R at gamma*I; S, V, I, R -> at mu per capita""",
        shares="eps",
    ),
    "cholera": spec(
        "S, I, R, W",
        """-> S at Lambda; S -> I at S*(beta_I*I + beta_W*W); I -> R at gamma*I; -> W at xi*I;
        W -> at delta*W; S, I, R -> at mu per capita""",
    ),
    "virus": spec(
        "T, I, V",
        "T' = s - d*T - beta*T*V; I' = beta*T*V - delta*I; V' = p*I - c*V",
    ),
    "cell_to_cell": spec(
        "T, I, V",
        "T' = s - d*T - beta*T*V - alpha*T*I; I' = beta*T*V + alpha*T*I - delta*I; V' = p*I - c*V",
    ),
    "ross_macdonald": spec(
        "x, y",
        "x' = m*a*b*y*(1 - x) - r*x; y' = a*c*x*(1 - y) - g*y",
    ),
    "host_vector": spec(
        "S_h, E_h, I_h, R_h, S_v, E_v, I_v",
        """let N_h = S_h + E_h + I_h + R_h; -> S_h at Lambda_h; S_h -> E_h at b*beta_h*S_h*I_v/N_h;
        E_h -> I_h at sigma_h*E_h; I_h -> R_h at gamma*I_h;
        S_h, E_h, I_h, R_h -> at mu_h per capita;
        -> S_v at Lambda_v; S_v -> E_v at b*beta_v*S_v*I_h/N_h; E_v -> I_v at sigma_v*E_v;
        S_v, E_v, I_v -> at mu_v per capita""",
    ),
    "sei_sei": spec(
        "S_h, E_h, I_h, S_v, E_v, I_v",
        """-> S_h at Lambda_h; S_h -> E_h at beta_h*S_h*I_v; E_h -> I_h at sigma_h*E_h;
        I_h -> at delta*I_h; S_h, E_h, I_h -> at mu_h per capita;
        -> S_v at Lambda_v; S_v -> E_v at beta_v*S_v*I_h; E_v -> I_v at sigma_v*E_v;
        S_v, E_v, I_v -> at mu_v per capita""",
    ),
    "saturating": spec(
        "S, I, R",
        """-> S at Lambda; S -> I at beta*S*I/(1 + alpha*I); I -> R at gamma*I;
        S, I, R -> at mu per capita""",
    ),
    "two_groups": groups(2),
    "three_groups": groups(3, latent=True),
    "four_groups": groups(4),
}
