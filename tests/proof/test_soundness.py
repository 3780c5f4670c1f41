"""Models on which a careless proof goes wrong, and theorems that say more than they show."""

import json
import pickle
from pathlib import Path

import pytest
from pytest import approx

from compartml import ComputationError, load, parse
from compartml.numerics import budget
from compartml.proof import prover

# Both were written by the first release. In the second, every model has an irrational constant.
STORED, ROUNDED = (
    json.loads((Path(__file__).parent / name).read_text(encoding="utf-8"))
    for name in ("stored_theorems.json", "stored_rounded_theorems.json")
)
SIS = """compartment S = 990, I = 10
S -> I at 0.3*S*I/1000
I -> S at 0.1*I
"""
PROPORTIONS = """compartment s = 0.98, e = 0.01, i = 0.01
parameter b = 0.05, lambda = 0.2, alpha = 0.1, eps = 0.3, gamma = 0.2
s' = b - b*s - lambda*i*s + alpha*i*s
e' = lambda*i*s - (eps + b)*e + alpha*i*e
i' = eps*e - (gamma + alpha + b)*i + alpha*i^2
"""
BISTABLE = """compartment I = 0.9
parameter beta = 0.05, k = 20, gamma = 0.1
I' = beta*(1 + k*I)*(1 - I)*I - gamma*I
"""


def theorems(text):
    proof = parse(text).prove()
    found = {t.scope: t for t in proof.lemmas}
    return found | {f"{t.about} {t.scope}": t for t in proof.theorems}


def claim(text, words):
    return parse(f"{text}\nclaim {words}").verify().claims[0]


def test_a_total_that_can_stay_empty_proves_no_global_stability():
    text = """compartment A = 0, B = 1, S = 99, I = 1
    -> A at 2*A
    A -> at A^2*(1 + 1/(1 + B))
    A -> B at A
    B -> at 2*B/3
    S -> I at 0.05*S*I/100
    I -> S at 0.1*I"""
    assert parse(text).simulate(times=[200])["B"][0] == approx(0, abs=1e-6)
    assert theorems(text.replace("A = 0", "A = 1"))["disease_free global"].verdict != "proved"


@pytest.mark.parametrize(
    ("counter", "verdict"),
    [
        ("Doses -> at 0.1*I", "refuted"),
        ("Doses' = 5 - 0.1*I", "refuted"),
        ("Doses' = 0.1*I", "proved"),
        ("Doses' = 200 - 0.1*I", "proved"),
    ],
)
def test_positivity_covers_counters(counter, verdict):
    assert theorems(f"{SIS}compartment Doses = 100\n{counter}")["positive"].verdict == verdict


def test_a_start_that_runs_away_refutes_nothing():
    found = theorems("""compartment S = 1000, I = 1
    -> S at 10 + 0.0002*S^2
    S -> I at 0.0001*S*I
    S, I -> at 0.1 per capita""")
    assert found["disease_free local"].verdict == "proved"
    assert found["disease_free local"].state["S"] == approx(250 - 50 * 5**0.5)
    assert found["disease_free global"].method == "another equilibrium"


@pytest.mark.parametrize(
    "one", ["exp(0.3)*exp(-0.3)", "sqrt(2)^2/2", "sqrt(3)*sqrt(3)/3", "log(8)/log(2)/3"]
)
def test_rounding_decides_nothing_at_the_threshold(one):
    found = theorems(SIS.replace("0.3*", f"0.1*{one}*"))
    assert found["disease_free local"].verdict == found["disease_free global"].verdict == "unknown"
    assert (found["positive"].verdict, found["positive"].premises) == ("proved", [])


def test_a_rounded_total_decides_nothing_at_the_threshold():
    text = "compartment S = sqrt(2)^2 - 1, I = 1\nS -> I at S*I/2\nI -> S at I"
    assert theorems(text)["disease_free local"].verdict == "unknown"


def test_irrational_constants_are_enclosed_or_else_named_as_a_premise():
    text = """compartment S = 1, I = 0.1
    -> S at 0.1
    S -> at (1 - exp(-0.3))*BETA*S*I
    S -> I at exp(-0.3)*BETA*S*I
    S, I -> at 0.1 per capita"""
    below, above = (theorems(text.replace("BETA", beta)) for beta in ("0.1", "0.5"))
    for theorem in (below["disease_free global"], above["endemic local"]):
        assert (theorem.verdict, theorem.premises) == ("proved", [])
    assert above["endemic local"].state["S"] == approx(0.2 * 2.718281828459045**0.3)
    assert "rounded to 17 digits" in above["endemic global"].statement


def test_a_start_outside_the_region_gets_no_theorem():
    text = """compartment S = 990, I = 10
    S' = -0.05*S*I + 0.05*(1 - S - I)
    I' = 0.05*S*I - 0.1*I"""
    assert theorems(text)["positive"].verdict == "refuted"
    found = claim(text, "disease_free is globally stable")
    assert found.holds is None
    assert "start lies outside" in found.detail
    inside = claim(text.replace("990, I = 10", "0.99, I = 0.01"), "disease_free is globally stable")
    assert inside.holds
    assert inside.premises == ["a start inside the invariant region (S + I <= 1)"]


@pytest.mark.parametrize(
    ("text", "bound"),
    [
        ("compartment I = 0.01\nI' = 0.05*(1 - 0.5*I)*(1 - I)*I - 0.1*I", "I <= 1"),
        ("compartment I = 10\nI' = 5e-5*(1 - I/2000)*(1000 - I)*I - 0.1*I", "I <= 1000"),
        ("compartment I = 0.01\nI' = -0.05*I - 0.075*I^2 + 0.025*I^3\nregion I <= 1", "I <= 1"),
        (PROPORTIONS, "s + e + i <= 1"),
        (
            PROPORTIONS + "compartment r\nr' = gamma*i - b*r + alpha*i*r",
            "s + e + i + r = 1",
        ),
    ],
)
def test_a_state_that_means_nothing_refutes_nothing(text, bound):
    found = theorems(text)["disease_free global"]
    assert found.verdict == "proved"
    assert f"({bound})" in found.statement
    assert bound in repr(parse(f"{text}\nclaim disease_free is globally stable").verify())


def test_an_allee_threshold_is_no_bound_on_meaning():
    text = "compartment I = 0.1\nI' = I*(I - 0.3)*(1 - I)\ninfected I"
    assert theorems(text)["disease_free global"].verdict == "refuted"


@pytest.mark.parametrize("incidence", ["1e-6*(N - I)*I", "1e-6*N*I - 1e-6*I^2"])
def test_a_total_that_is_kept_as_a_state(incidence):
    found = theorems(f"""compartment I = 10, N = 10000
    I' = {incidence} - 0.13*I
    N' = 100 - 0.01*N - 0.02*I""")["positive"]
    assert found.verdict == "proved"
    assert "(I <= N)" in found.statement


def test_a_region_that_is_not_invariant_is_named_and_not_assumed():
    model = parse(BISTABLE.replace("0.9", "0.1") + "region I <= 0.5")
    proof = model.prove()
    assert proof.theorems[1].verdict == "refuted"
    assert "The spec's region I <= 0.5 was not shown to be invariant." in proof.notes


def test_the_condition_does_not_deny_that_r0_below_one_is_enough():
    assert "not enough" not in load("seir").prove().to_text()


def model_of(case):
    model = parse(case["text"]) if "text" in case else load(case["spec"], case["scenario"])
    return model.with_values(case["values"])


@pytest.mark.parametrize("name", STORED)
def test_theorems_stored_by_an_earlier_version_pass(name):
    model = model_of(STORED[name])
    for theorem in STORED[name]["theorems"]:
        model.check_certificate(theorem)


@pytest.mark.parametrize(
    "name", ["an endemic state", "a disease-free state", "a constant in a denominator"]
)
def test_only_an_earlier_theorem_may_leave_out_its_rounding(name):
    model = model_of(ROUNDED[name])
    for theorem in ROUNDED[name]["theorems"]:
        model.check_certificate(theorem)
        premises = ["positive initial sizes"] if theorem["about"] == "endemic" else []
        for listed in (premises, [*premises, "irrational constants rounded to 17 digits"]):
            with pytest.raises(ComputationError, match="rejected"):
                model.check_certificate(theorem | {"premises": listed})


@pytest.mark.parametrize(
    ("name", "words"),
    [
        # The term 1e-20*I^2 lets large solutions explode.
        ("a lost term", "changes a term"),
        # R0 is just below 1, so small outbreaks fade. Rounded, it is just above.
        ("a moved threshold", "within rounding of 1"),
        ("at the threshold", "undecided"),
    ],
)
def test_an_earlier_theorem_that_only_rounding_made_true_is_rejected(name, words):
    (theorem,) = ROUNDED[name]["theorems"]
    with pytest.raises(ComputationError, match=words):
        model_of(ROUNDED[name]).check_certificate(theorem)


@pytest.mark.parametrize(
    "change",
    [
        {"statement": "The disease-free equilibrium is globally asymptotically stable."},
        {"statement": None},
        {"about": "solutions"},
        {"scope": "local"},
        {"scope": "extinction", "about": "solutions"},
        {"verdict": "refuted"},
        {"given": [["I_H"]]},
        {"premises": []},
        {"state": None},
        {"state": {"S_H": 1, "I_H": 0, "I_M": 0, "R": 5}},
        {"method": "Goh-Volterra function"},
        {"condition": "R0 > 1"},
        {"reason": "it failed"},
        {"certificate": []},
    ],
    ids=str,
)
def test_a_theorem_that_says_anything_else_is_rejected(change):
    case = STORED["a region"]
    with pytest.raises(ComputationError, match="rejected"):
        model_of(case).check_certificate(case["theorems"][-1] | change)


@pytest.mark.parametrize("start", ["0.9", "0.005"])
@pytest.mark.parametrize(
    "premise",
    [
        "",
        ", given a start inside the invariant region",
        ", given a start inside the invariant region (I <= 0.01)",
    ],
)
def test_a_certificate_may_not_choose_its_own_region(start, premise):
    def inequality(below, *above):
        return {"sign": 1, "above": list(above), "below": [[below, []]]}

    faces = [
        inequality("20", ["1", [2]], ["20", [1, 0, 0]], ["94/5", [0, 0]]),
        inequality("20", ["19", [1, 0]], ["81/100", [0]], ["20", [0, 0, 0]]),
    ]
    decay = inequality("100", ["95", [1, 0]], ["61/20", [0]], ["100", [0, 0, 0]])
    theorem = {
        "about": "disease_free",
        "scope": "global",
        "verdict": "proved",
        "statement": f"The disease-free equilibrium is globally asymptotically stable{premise}.",
        "given": [],
        "state": {"I": 0.0},
        "certificate": {
            "equilibrium": {"state": {"I": "0"}, "radius": "0"},
            "region": {"bounds": [{"I": "-1", "1": "1/100"}], "faces": faces},
            "absorption": {"growth": None, "bounds": [], "divisors": []},
            "steps": [{"rule": "lyapunov", "weights": ["1"], "rate": "1/100", "proof": decay}],
        },
    }
    with pytest.raises(ComputationError, match=r"assumes the bound I <= 0\.01"):
        parse(BISTABLE.replace("0.9", start)).check_certificate(theorem)


@pytest.mark.parametrize("power", [0.5, "1", None, 10**9])
def test_a_malformed_or_endless_certificate_is_rejected(power):
    case = STORED["volterra"]
    theorem = json.loads(json.dumps(case["theorems"][-1]))
    theorem["certificate"]["steps"][-1]["means"][0][1][0] = power
    with pytest.raises(ComputationError, match="rejected"):
        model_of(case).check_certificate(theorem)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(prover, "STEPS", 50)
    assert {t.reason for t in parse(SIS).prove().theorems} == {budget.Stop.TOO_LARGE.value}


def test_proofs_and_verifications_pickle():
    model = parse(SIS + "claim endemic is globally stable")
    for result in (model.prove(), model.verify()):
        again = pickle.loads(pickle.dumps(result))
        assert (repr(again), again.to_dict()) == (repr(result), result.to_dict())


def test_a_continuum_of_disease_free_states_is_not_unique():
    closed = SIS.replace("I -> S", "compartment R\nI -> R").replace("0.3", "0.05")
    assert claim(closed, "disease_free is unique").holds is False
    assert claim(SIS, "disease_free is unique").holds is True


STRAINS = """compartment S = 990, I = 10, J = 1
parameter b1 = 0.5 {}, b2 = {}, gamma = 0.1
S -> I at b1*S*I/1001
S -> J at b2*S*J/1001
I, J -> S at gamma per capita
"""
ONE_STRAIN = """compartment S = 990, I = 10
parameter beta = 0.3, gamma = 0.1, mu = 1e-9, tau = 2, p = 0.2 {}
S -> I at {}*S*I/1000
I -> S at (gamma + mu)*I
"""


@pytest.mark.parametrize(
    ("text", "formula", "holds"),
    [
        (STRAINS.format("", "0.01"), "b1/gamma", False),
        (STRAINS.format("", "1e-9"), "b1/gamma", False),
        (STRAINS.format("", "0.01"), "max(b1, b2)/gamma", True),
        (STRAINS.format("in 0.2..1", "0.01 in 0..0.1"), "b1/gamma", True),
        (STRAINS.format("", "0.01 in 0..b1"), "b1/gamma", True),
        (STRAINS.format("in 0.05..1", "0.01 in 0..0.1"), "b1/gamma", False),
        (ONE_STRAIN.format("", "beta"), "beta/gamma", False),
        (ONE_STRAIN.format("", "beta"), "sqrt(4*beta^2)/(2*mu + 2*gamma)", True),
        (ONE_STRAIN.format("", "beta*exp(-p*tau)"), "beta/exp(tau*p)/(gamma + mu)", True),
        (ONE_STRAIN.format("in 0..1", "beta*(1 - p)"), "beta*abs(p - 1)/(gamma + mu)", True),
        (ONE_STRAIN.format("", "beta*abs(1 - p)"), "beta*(1 - p)/(gamma + mu)", False),
        (ONE_STRAIN.format("", "beta"), "beta*(sin(p)^2 + cos(p)^2)/(gamma + mu)", None),
    ],
)
def test_a_formula_holds_only_if_it_is_the_same_function(text, formula, holds):
    assert claim(text, f"R0 = {formula}").holds is holds
