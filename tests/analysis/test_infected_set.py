"""The infected set and R0 of models that hide them, against numbers worked out by hand."""

import json
import math

import pytest
from pytest import approx
from samples import SIR, SIR_BASE, analyze, errors, has_note

import compartml

PROPORTIONS = """compartment i = 0.01, r
parameter beta = 1, gamma = 0.2, alpha = 0.1, b = 0.05
r' = gamma*i - b*r + alpha*i*r
"""
ONE_SHARE = "compartment i = 0.01\nparameter beta = 0.3, gamma = 0.1, p = 0.2, R0 = 3, eps = 0.01\n"
WOLBACHIA = (
    "compartment I = 10, U = 90\nparameter tau = 0.95, b = 1, d = 0.01, D = 0.001, q = 0.5\n"
)
SEXES = """compartment Lu = 50, Fu = 20, Mu = 20, Lw = 1, Fw = 1, Mw = 1
parameter phi = 4, phw = 3, v = 0.9, m = 0.1, c = 0.01, du = 0.1, dw = 0.12
let crowding = c*(Lu + Lw)
Fu' = m*Lu/2 - du*Fu
Mu' = m*Lu/2 - du*Mu
Fw' = m*Lw/2 - dw*Fw
Mw' = m*Lw/2 - dw*Mw
"""
AWARENESS = """compartment S = 0.98, A = 0.01, I = 0.01
parameter beta = 0.4, g = 0.2, a = 0.4, l = 0.1, s = 0.2
S -> I at beta*S*I
A -> I at s*beta*A*I
I -> S at g*I
S -> A at a*S*A
A -> S at l*A
"""
ANTIVIRUS = """compartment S = 74, I = 25, R, A = 1
S -> A at 0.025*S*A
S -> I at 0.1*S*I
I -> A at 0.25*A*I
I -> R at 20*I
R -> S at 0.8*R
"""
VITAL = "-> S at 10\nS, I, R -> at 0.01 per capita\n"

# The spec, its infected compartments, and R0.
MODELS = {
    "proportions with deaths": (
        PROPORTIONS + "i' = beta*(1 - i - r)*i - (gamma + alpha + b)*i + alpha*i^2",
        "i",
        1 / 0.35,
    ),
    "the same, by powers of i": (
        PROPORTIONS + "i' = (beta - gamma - alpha - b)*i - (beta - alpha)*i^2 - beta*r*i",
        "i",
        1 / 0.35,
    ),
    "the same, as a growth rate": (
        PROPORTIONS + "i' = i*(beta*(1 - i - r) - gamma - b - alpha*(1 - i))",
        "i",
        1 / 0.35,
    ),
    "logistic form": (ONE_SHARE + "i' = i*(beta - gamma - beta*i)", "i", 3),
    "beta as R0*gamma": (ONE_SHARE + "i' = gamma*i*(R0*(1 - i) - 1)", "i", 3),
    "a share protected": (ONE_SHARE + "i' = beta*(1 - p - i)*i - gamma*i", "i", 2.4),
    "births beside a remainder": (
        ONE_SHARE + "i' = beta*i*(1 - i) + eps*i - gamma*i",
        "i",
        3 / 0.9,
    ),
    "spillover into a remainder": (
        ONE_SHARE + "i' = beta*i*(1 - i) + eps*(1 - i) - gamma*i",
        "i",
        3,
    ),
    "spillover, as a share of births": (
        ONE_SHARE + "i' = beta*i*(1 - i) + eps*p - (gamma + eps)*i",
        "i",
        0.3 / 0.11,
    ),
    "two groups with one force of infection": (
        """index g = 1..2
        parameter b[g] = [0.02, 0.03], c = 0.1
        compartment I[g] = 0.01
        I[i]' = b[i]*(1 - I[i])*sum(I[j] for j in g) - c*I[i] for i in g""",
        "I[1] I[2]",
        0.5,
    ),
    "the total as a state": (
        """compartment I = 10, V, N = 5000
        parameter A = 100, d = 0.01, beta = 1e-4, nu = 0.1, alpha = 0.02, phi = 0.01
        I' = beta*N*I - beta*I^2 - beta*V*I - (nu + alpha + d)*I
        V' = phi*(N - I - V) - d*V
        N' = A - d*N - alpha*I""",
        "I",
        1e-4 * 5000 / 0.13,
    ),
    "malaria in proportions with both totals": (
        """compartment e, i = 0.01, r, Nh = 800, ev, iv, Nv = 3000
        parameter lh = 0.02, mh = 0.01, ch = 1e-5, lv = 0.2, mv = 0.1, cv = 2e-5, a = 0.1
        parameter nu = 0.1, g = 0.05, w = 0.02, delta = 0.01, nv = 0.1, c = 0.3, cr = 0.03
        e' = a*Nv/Nh*(1 - e - i - r)*iv + delta*e*i - (nu + lh)*e
        i' = nu*e + delta*i^2 - (g + delta + lh)*i
        r' = g*i + delta*r*i - (w + lh)*r
        Nh' = (lh - mh - ch*Nh)*Nh - delta*i*Nh
        ev' = (1 - ev - iv)*(c*i + cr*r) - (nv + lv)*ev
        iv' = nv*ev - lv*iv
        Nv' = (lv - mv - cv*Nv)*Nv""",
        "e i r ev iv",
        math.sqrt(0.5 * (1 / 3) / 0.2 * (0.1 / 0.12) / 0.08 * (0.3 + 0.03 * 0.05 / 0.04)),
    ),
    "infection on the way": (
        """compartment S1 = 4, I1 = 1, S2 = 5, I2
        parameter a = 1, c = 0.3, g = 0.3, d = 0.1
        S1' = a - c*S1 + d*I1 - g*S2*I2
        I1' = g*S2*I2 - (c + d)*I1
        S2' = a - c*S2 + d*I2 - g*S1*I1
        I2' = g*S1*I1 - (c + d)*I2""",
        "I1 I2",
        2.5,
    ),
    "inherited": (
        WOLBACHIA + "I' = (tau*b - (d + D)*(I + U))*I\n"
        "U' = (1 - tau)*b*I + (b*(1 - q*I/(I + U)) - d*(I + U))*U",
        "I",
        0.95 / 1.1,
    ),
    "inherited, in flows": (
        WOLBACHIA + "-> I at tau*b*I\n-> U at (1 - tau)*b*I + b*U\n"
        "I -> at (d + D)*(I + U) per capita\nU -> at d*(I + U) per capita",
        "I",
        0.95 / 1.1,
    ),
    "inherited, with larvae and sexes": (
        SEXES + "Lu' = (phi*Fu*Mu + (1 - v)*phw*Fw*(Mu + Mw))/(Mu + Mw) - (m + crowding)*Lu\n"
        "Lw' = v*phw*Fw - (m + crowding)*Lw",
        "Lw Fw",
        0.9 * (3 / 0.12) / (4 / 0.1),
    ),
    "inherited without fail": (
        SEXES + "Lu' = phi*Fu*Mu/(Mu + Mw) - (m + crowding)*Lu\nLw' = phw*Fw - (m + crowding)*Lw",
        "Lw Fw",
        (3 / 0.12) / (4 / 0.1),
    ),
    "a reduction that is multiplied out": (
        """compartment S = 0.99, I = 0.01
        parameter beta = 0.3, gamma = 0.1, p = 0.2
        S' = beta*p*S*I - beta*S*I + gamma*I
        I' = beta*S*I - beta*p*S*I - gamma*I""",
        "I",
        2.4,
    ),
    "immune cells beside a remainder": (
        """compartment y = 0.01, z = 0.1
        parameter beta = 0.3, a = 0.1, p = 1, c = 2, b = 0.1
        y' = beta*y*(1 - y) - a*y - p*y*z
        z' = c*y*z - b*z""",
        "y",
        3,
    ),
    "hosts that graze": (
        """compartment A = 2, S = 20, I, Z = 10
        parameter f = 0.02, e = 5, d = 0.1, u = 0.001, sigma = 100, m = 0.3
        A' = A*(1 - A/4) - f*A*(S + I)
        S' = e*f*A*(S + I/2) - d*S - u*S*Z
        I' = u*S*Z - 2*d*I
        Z' = sigma*d*I - m*Z""",
        "I Z",
        0.001 * 37.5 * 50 / 0.3,
    ),
    "a satellite that carries its helper": (
        """compartment S = 990, B = 9, BD = 1
        S' = 10 - (0.0004*B + 0.0002*BD + 0.01)*S
        B' = (0.0004*B + 0.0002*BD)*S - 0.0009*B*BD - 0.1*B
        BD' = BD*(0.0009*B - 0.2)""",
        "B BD",
        4,
    ),
    "doses in proportion to the population": (
        SIR.replace("I + R", "I + R + V")
        + VITAL
        + "compartment V\nS -> V at 0.005*N\nV -> at V/100",
        "I",
        0.15 / 0.11,
    ),
    "spillover that also reinfects": (
        SIR_BASE + VITAL + "let f = beta*I/N + 0.001\nS -> I at f*S\nR -> I at 0.5*f*R",
        "I",
        0.3 / 0.11,
    ),
    "a cure by contact with the healthy": (SIR + "I -> S at 0.05*S*I/N", "I", 2),
    "an exponential that is multiplied out": (
        """compartment S = 999, I = 1
        parameter b = 3e-4, g = 0.1
        S' = g*I - S + S*exp(-b*I)
        I' = S - S*exp(-b*I) - g*I""",
        "I",
        3,
    ),
    "pairs on a network": (
        """compartment S = 1000, SI = 5, SS = 4995
        parameter tau = 0.1, g = 0.2, n = 5
        S' = -tau*SI
        SI' = tau*(n - 1)/n*(SS - SI)*SI/S - (tau + g)*SI
        SS' = -2*tau*(n - 1)/n*SS*SI/S""",
        "SI",
        0.4 / 0.3,
    ),
    "spillover as two shares of the arrivals": (
        """compartment S = 1000, E, I = 1
        parameter L = 10, p = 0.01, q = 0.02
        S' = (1 - p - q)*L - 3e-4*S*I - 0.01*S
        E' = p*L + 3e-4*S*I - 0.2*E
        I' = q*L + 0.2*E - 0.1*I""",
        "E I",
        3,
    ),
    "totals on both sides of the line": (
        """compartment S = 100, I, U = 400, V = 1
        let H = S + I, M = U + V
        let bites = M*H/(M + H)
        S -> I at bites*V/M*S/H
        U -> V at bites*I/H*U/M
        I -> S at 0.1*I
        -> U at 0.2*M
        U, V -> at 0.2 per capita""",
        "I V",
        math.sqrt(401 * 100 / 501**2 / 0.02),
    ),
    "worms of two sexes": (
        """compartment L = 1, F = 1, M = 1, H = 10
        -> F at H*L/2
        -> M at H*L/2
        -> L at F*M/(1 + M)
        L, F, M -> at 1 per capita""",
        "L F M",
        0,
    ),
}
# In these the equations would be the same if something else were the disease.
COULD_BE_THE_DISEASE = {
    "inherited without fail": [("Lu", "Fu", "Mu")],
    "immune cells beside a remainder": [("z",)],
    "a satellite that carries its helper": [("BD",)],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_infected_set_is_found_and_may_be_declared(name):
    text, infected, expected = MODELS[name]
    for found in (analyze(text), analyze(f"{text}\ninfected {', '.join(infected.split())}")):
        assert found.infected == infected.split()
        assert found.r0.value == approx(expected, rel=1e-9)
    assert found.other_contagions == []
    assert has_note(found, "importation") == ("spillover" in name)


@pytest.mark.parametrize("name", MODELS)
def test_nothing_else_is_taken_for_a_contagion(name):
    expected = COULD_BE_THE_DISEASE.get(name, [])
    assert [other.infected for other in analyze(MODELS[name][0]).other_contagions] == expected


def test_an_inherited_infection_is_bistable():
    found = analyze(MODELS["inherited"][0])
    assert found.disease_free.stability == "stable"
    assert sorted(each.stability for each in found.endemic) == ["stable", "unstable"]


def test_regrouped_terms_give_the_effective_number():
    run = compartml.parse(MODELS["the same, by powers of i"][0]).simulate(20, 5)
    i, r = run["i"], run["r"]
    assert run["Rt"] == approx((1 - i - r) / (0.35 - 0.1 * i))


def test_a_second_contagion_is_named_with_its_number(cli, tmp_path):
    (tmp_path / "aware.cml").write_text(AWARENESS)
    status, out, _ = cli("analyze", "aware.cml", "--json")
    others = {tuple(each["infected"]): each for each in json.loads(out)["other_contagions"]}
    assert status == 0
    assert others[("I",)]["r0"] == approx(0.4 * (0.1 + 0.2 * 0.3) / (0.4 * 0.2))
    assert others[("A",)]["r0"] == approx(0.4 * 0.5 / (0.1 + 0.08 * 0.5))
    assert [others[name,]["r0_alone"] for name in "AI"] == approx([4, 2])
    text = cli("analyze", "aware.cml")[1]
    assert text.index("infected I  # gives R0 = 0.8") < text.index("Equilibria")
    assert "could be the disease" in cli("sweep", "aware.cml", "--vary", "g=0.1,0.2", "--json")[1]
    told = analyze(AWARENESS + "infected I")
    assert (told.r0.value, told.other_contagions) == (approx(0.8), [])


def test_awareness_that_cases_start_is_named_too():
    text = SIR + "compartment A\nS -> A at 0.001*S*I\nS -> A at 0.0001*S*A\nA -> S at 0.2*A"
    assert {c.infected: c.r0_alone for c in analyze(text).other_contagions} == approx(
        {("I",): 3, ("A",): 0.5}
    )


def test_a_strain_that_is_seeded_later_is_a_strain():
    seeding = "S -> J at if 50 < t < 51 then 1 else 0"
    found = analyze(SIR + f"compartment J\nS -> J at 0.5*S*J/N\nJ -> R at gamma*J\n{seeding}")
    assert (found.infected, found.r0.value) == (["I", "J"], approx(5))


def test_a_contagion_that_nobody_leaves_is_not_the_disease():
    for found in (analyze(ANTIVIRUS), analyze(ANTIVIRUS + "infected I")):
        assert (found.infected, found.r0.value) == (["I"], 0)
        assert found.disease_free.state == approx({"S": 0, "I": 0, "R": 0, "A": 100}, abs=1e-9)
    assert [c.infected for c in analyze(ANTIVIRUS).other_contagions] == [("A",)]


def test_a_nudge_keeps_the_total():
    found = analyze(AWARENESS.replace("0.98, A = 0.01", "0.99, A") + "infected I")
    assert found.disease_free.state == approx({"S": 0.25, "A": 0.75, "I": 0}, abs=1e-12)


def test_a_predator_is_named_but_is_not_the_disease():
    found = analyze("""compartment S = 10, I = 1, P = 2
    S' = S*(1 - (S + I)/50) - 0.1*S*P - 0.05*S*I
    I' = 0.05*S*I - 0.2*I*P - 0.1*I
    P' = 0.02*(S + I)*P - 0.4*P""")
    # With predators the prey rests at 20, and they at 6.
    assert (found.infected, found.r0.value) == (["I"], approx(1 / 1.3))
    assert [c.infected for c in found.other_contagions] == [("P",)]


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("infected I", "add E"), ("infected S, E, I", "take S out"), ("infected R", "transmit")],
)
def test_a_wrong_line_is_refused(line, remedy):
    text = SIR_BASE + f"compartment E\nS -> E at beta*S*I/N\nE -> I at E\n{line}"
    (found,) = errors(text)
    assert (found.code, remedy in found.hint) == ("E501", True)


def test_a_line_may_add_a_class_that_does_not_transmit():
    found = analyze(SIR + "compartment H\nI -> H at 0.05*I\nH -> R at H\ninfected I, H")
    assert (found.infected, found.r0.value) == (["I", "H"], approx(2))


@pytest.mark.parametrize("patches", [2, 60])
def test_disease_states_as_levels_at_any_size(patches):
    found = analyze(f"""index state = s, i, r
    index patch = 1..{patches}
    compartment X[k in state, p in patch] = if k == s then 99 else if k == i then 1 else 0
    X[s, p] -> X[i, p] at 0.3*X[s, p]*X[i, p]/100 for p in patch
    X[i, p] -> X[r, p] at 0.1*X[i, p] for p in patch""")
    assert found.infected == [f"X[i,{p + 1}]" for p in range(patches)]
    assert (found.r0.value, found.other_contagions) == (approx(3), [])


def test_why_speaks_of_every_compartment(cli, tmp_path):
    text = SIR_BASE + VITAL + "compartment E, M = 5\nS -> E at beta*S*I/N\nE -> I at E\n"
    (tmp_path / "m.cml").write_text(text + "-> M at 1\nM -> at M")
    reasons = compartml.load(tmp_path / "m.cml").analyze().why
    by_name = dict(line.split(": ", 1) for line in reasons if line[1] == ":")
    assert {name: words.split(".")[0] for name, words in by_name.items()} == {
        "I": "infected",
        "E": "infected",
        "S": "not infected",
        "R": "not infected",
        "M": "not infected",
    }
    assert "leads to a compartment" in by_name["E"] and "Only infection fills" in by_name["R"]
    assert any("ends at S = 1000, M = 1" in line for line in reasons)
    assert "The set {I, E} stays empty" in cli("analyze", "m.cml", "--why")[1]
    assert "stays empty" not in cli("analyze", "m.cml")[1]
