import functools
import json
import random

import numpy as np
import pytest
from pytest import approx
from samples import SIR, SIR_BASE

import compartml
from compartml import load, parse
from compartml.api.analysis import results_of
from compartml.proof.checker import statements
from compartml.proof.checker.basics import Rejected
from compartml.proof.reasons import Unproved
from compartml.proof.theorems import Theorems
from compartml.report.proof_notes import unknown_text

DEATHS = "parameter mu = 0.01\nS, I, R -> at mu per capita\n"
HOST_VECTOR = """
compartment S = 99, I = 1, R, U = 100, V
parameter beta = 0.5
let N = S + I + R
-> S at 1
S -> I at beta*S*V/N
I -> R at 0.1*I
S, I, R -> at 0.01 per capita
-> U at 20
U -> V at 0.4*U*I/N
U, V -> at 0.1 per capita
"""
MANY_STAGES = """
index stage = 1..40
compartment S = 99, I[stage] = 1
S -> I[1] at S*sum(I[k] for k in stage)/1000
I[k] -> I[k + 1] at I[k] for k in stage if k < 40
I[40] -> S at I[40]
"""
MODELS = {
    "SIR, births mu*N": lambda: parse(SIR + DEATHS + "-> S at mu*N"),
    "SIR, constant births": lambda: parse(SIR + DEATHS + "-> S at 10"),
    "SIR, mass action, deaths": lambda: parse(
        SIR_BASE + DEATHS + "-> S at 10\nS -> I at beta*S*I/1000\nI -> at I/20"
    ),
    "SIRS": lambda: parse(SIR + "R -> S at R/20"),
    "SEIR": lambda: load("seir"),
    "host and vector": lambda: parse(HOST_VECTOR),
    "two groups": lambda: parse("""
        index g = 1..2
        parameter beta = 0.3
        compartment S[g] = 99, I[g] = 1, R[g]
        let N[i in g] = S[i] + I[i] + R[i]
        -> S[i] at N[i]/100 for i in g
        S[i] -> I[i] at beta*S[i]*sum(I[j]/N[j] for j in g) for i in g
        I[i] -> R[i] at I[i]/10 for i in g
        S[i], I[i], R[i] -> at 1/100 per capita for i in g"""),
}


def verdicts(model):
    return [(t.about, t.scope, t.verdict) for t in proof_of(model).theorems]


@functools.cache
def shipped(spec, scenario=None):
    return load(spec, scenario)


@functools.cache
def proof_of(model):
    return model.prove()


@functools.cache
def search_in(model):
    """It looks only for the theorems that it is asked for, and checks many with one analysis."""
    return Theorems(results_of(model.analyze()))


def theorem(model, about, scope):
    return next(t for t in proof_of(model).theorems if (t.about, t.scope) == (about, scope))


@pytest.mark.parametrize("name", MODELS)
def test_global_stability_on_both_sides_of_the_threshold(name):
    model = MODELS[name]()
    assert verdicts(model) == [
        ("disease_free", "local", "refuted"),
        ("disease_free", "global", "refuted"),
        ("endemic", "local", "proved"),
        ("endemic", "global", "proved"),
    ]
    below = model.with_values(beta=0.005)
    assert verdicts(below) == [
        ("disease_free", "local", "proved"),
        ("disease_free", "global", "proved"),
    ]
    assert [lemma.verdict for lemma in proof_of(below).lemmas] == ["proved", "proved"]


@pytest.mark.parametrize(
    ("spec", "scenario", "about", "verdict", "method"),
    [
        (
            "dengue_vertical_reduced",
            "balanced",
            "disease_free",
            "proved",
            "linear Lyapunov function",
        ),
        ("dengue_vertical_reduced", "endemic", "endemic", "proved", "Li-Muldowney criterion"),
        ("zika_vertical_reduced", "balanced", "disease_free", "proved", "linear Lyapunov function"),
        ("zika_vertical_reduced", "endemic", "endemic", "proved", "Goh-Volterra function"),
        ("dengue_treatment", "few_bites", "disease_free", "proved", "linear Lyapunov function"),
        ("dengue_treatment", None, "endemic", "proved", "Goh-Volterra function"),
        ("dengue_hospital", "few_bites", "disease_free", "proved", "linear Lyapunov function"),
        ("dengue_hospital", None, "endemic", "proved", "Goh-Volterra function"),
        ("dengue_migration", "bistable", "disease_free", "refuted", "another equilibrium"),
        ("dengue_migration", "figure4", "disease_free", "refuted", "it is no equilibrium"),
    ],
)
def test_the_papers(spec, scenario, about, verdict, method):
    found = search_in(shipped(spec, scenario)).stability(about, "global", 0)
    found_method = found.certificate and statements.method("global", verdict, found.certificate)
    assert (found.verdict, found_method) == (verdict, method)
    assert bool(found.reason) == (verdict == "unknown")


def test_every_reason_has_words_of_its_own():
    assert len(set(map(unknown_text, Unproved))) == len(Unproved)


def test_the_premise_of_mosquitoes_is_stated():
    found = theorem(shipped("dengue_treatment", "few_bites"), "disease_free", "global")
    assert found.given == [["A_m", "S_m", "I_m"]]
    assert "given some individuals in A_m + S_m + I_m" in found.statement


def test_the_witness_against_the_migration_paper_is_its_stable_endemic_state():
    proof = load("dengue_migration", "bistable").prove()
    assert [t.verdict for t in proof.theorems if t.scope == "local"] == [
        "proved",
        "proved",
        "refuted",
    ]
    assert "I_H = 6.6159" in proof.theorems[1].explanation[0]


def test_the_characteristic_polynomial_and_the_compound_test():
    model = MODELS["SIRS"]()
    general = theorem(model, "disease_free", "local").explanation[1]
    assert "(gamma + λ - beta)" in general
    # At (1/3, 2/9, 4/9) the trace is -(1/15 + 1/20) and the determinant (1/15)*(3/20).
    assert "λ^2 + 0.116667*λ + 0.01" in theorem(model, "endemic", "local").explanation[1]
    S, I, M = 0.616374269, 0.191812865, 0.264516129
    J = np.array(
        [[-1.3 - 2 * M, -0.9, -2 * S], [2 * M, -1.7, 2 * S], [0, 1.5 * (1 - M), -1.5 * I - 0.8]]
    )
    a, b, c = np.linalg.eigvals(J)
    last = theorem(shipped("dengue_vertical_reduced", "endemic"), "endemic", "local").explanation[
        -1
    ]
    assert f"det_2 = {((a + b) * (a + c) * (b + c)).real:.6g}" in last


def test_a_closed_epidemic_fades_without_being_stable():
    proof = parse(SIR).with_values(beta=0.05).prove()
    assert [t.verdict for t in proof.theorems] == ["unknown", "refuted"]
    assert (proof.lemmas[-1].scope, proof.lemmas[-1].verdict) == ("extinction", "proved")


def test_positivity_is_refuted_by_a_fixed_outflow():
    assert parse(SIR + "S -> R at 5").prove().lemmas[0].verdict == "refuted"


def test_a_growing_population_is_not_called_bounded():
    proof = parse(SIR + DEATHS + "-> S at 2*mu*N").prove()
    assert [lemma.verdict for lemma in proof.lemmas] == ["proved", "unknown"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: parse(SIR_BASE + "S -> I at S*beta*sqrt(I/N)"), "not a rational function"),
        (lambda: parse(SIR.replace(" = 0.3", "")), "none for beta"),
        (lambda: load("dengue_seasonal"), "changes in time"),
        (lambda: parse(MANY_STAGES), "limited to 40 states"),
    ],
)
def test_where_the_method_does_not_apply(model, words):
    proof = model().prove()
    # With a value missing, the lemmas are those for all values.
    at_values = proof.theorems if proof.general else proof.theorems + proof.lemmas
    assert all(t.verdict == "unknown" and words in t.reason for t in at_values)


SATURATED = """
compartment S = 0.9, I = 0.1, R
S -> I at 0.8*S*I/(1 + 5*I^2)
I -> R at 0.2*I
R -> S at 0.05*R
"""


@functools.cache
def certified(name):
    model, about = {
        "lyapunov": (shipped("dengue_treatment", "few_bites"), "disease_free"),
        "volterra": (parse(HOST_VECTOR), "endemic"),
        "compound": (shipped("dengue_vertical_reduced", "endemic"), "endemic"),
        "planar": (parse(SATURATED), "endemic"),
        "box": (load("tuberculosis"), "endemic"),
    }[name]
    return model, json.dumps(
        theorem(model, about, "local" if name == "box" else "global").to_dict()
    )


def numbers_in(data, path=()):
    items = (
        data.items()
        if isinstance(data, dict)
        else enumerate(data)
        if isinstance(data, list)
        else ()
    )
    for key, value in items:
        if isinstance(value, str) and key != "rule" and value != "0":
            yield (*path, key)
        yield from numbers_in(value, (*path, key))


@pytest.mark.parametrize("name", ["lyapunov", "volterra", "compound", "planar", "box"])
def test_a_tampered_certificate_is_rejected(name):
    model, text = certified(name)
    model.check_certificate(json.loads(text))
    # The inverse is only a guess that the test verifies, and the ratio is there for readers.
    paths = [
        p for p in numbers_in(json.loads(text)["certificate"]) if not {"inverse", "ratio"} & set(p)
    ]
    for *parents, key in random.Random(0).sample(paths, min(len(paths), 15)):
        tampered = json.loads(text)
        holder = functools.reduce(lambda data, step: data[step], parents, tampered["certificate"])
        holder[key] = holder[key][1:] if holder[key][0] == "-" else "-" + holder[key]
        with pytest.raises(Rejected):
            search_in(model).check(tampered)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.update(verdict="refuted"),
        lambda t: t.update(about="endemic"),
        lambda t: t.update(given=[]),
        lambda t: t["state"].update(S_h=1),
        lambda t: t["certificate"]["steps"].pop(),
        lambda t: t["certificate"]["steps"].pop(0),
        lambda t: t["certificate"]["absorption"]["bounds"].pop(),
        lambda t: t["certificate"].pop("region"),
        lambda t: t["certificate"].update(moves=True),
    ],
)
def test_a_certificate_with_a_part_changed_or_missing_is_rejected(change):
    model, text = certified("lyapunov")
    tampered = json.loads(text)
    change(tampered)
    with pytest.raises(compartml.ComputationError, match="rejected"):
        model.check_certificate(tampered)


def test_a_certificate_does_not_carry_over_to_other_values():
    model, text = certified("lyapunov")
    with pytest.raises(compartml.ComputationError, match="rejected"):
        model.with_values(B=0.9).check_certificate(json.loads(text))


def random_model(seed):
    """Some of these features give backward bifurcations or cycles."""
    choose = random.Random(seed)

    def rate(low=0.05, high=0.6):
        return round(choose.uniform(low, high), 2)

    below = choose.choice(["1", "(S + E + I + R)", f"(1 + {rate()}*I)"])
    lines = [
        "compartment S = 0.7, E = 0.1, I = 0.1, R = 0.1",
        f"let force = {rate(0.1, 1.5)}*I/{below}",
        "-> S at 0.05\nS, E, I, R -> at 0.05 per capita\nS -> E at force*S",
        f"E -> I at {rate()}*E\nI -> R at {rate()}*I",
    ]
    features = [
        f"R -> S at {rate()}*R",
        f"R -> I at {rate(0.01, 0.1)}*R",
        f"R -> E at {rate(1, 6)}*force*R",
        f"I -> at {rate()}*I",
        f"S -> R at {rate()}*S",
        f"E -> I at {rate(1, 9)}*force*E",
        f"I -> R at {rate(0.5, 2)}*I/(1 + 100*I)",
        f"S -> E at {rate(5, 40)}*S*I^2",
    ]
    return parse("\n".join(lines + choose.sample(features, choose.choice([0, 1, 1, 2]))))


@pytest.mark.parametrize("batch", range(4))
def test_nothing_proved_is_contradicted_by_equilibria_or_runs(batch):
    proved = 0
    for seed in range(8 * batch, 8 * batch + 8):
        model = random_model(seed)
        analysis, starts = model.analyze(), np.random.default_rng(seed)
        equilibria = [analysis.disease_free, *analysis.endemic]
        theorems = compartml.Proof(analysis).theorems
        for equilibrium, local, everywhere in zip(
            equilibria, theorems[::2], theorems[1::2], strict=True
        ):
            assert {"proved": "stable", "refuted": "unstable"}[
                local.verdict
            ] == equilibrium.stability
            if everywhere.verdict != "proved":
                continue
            proved += 1
            assert len(equilibria) == (2 if everywhere.about == "endemic" else 1), seed
            for _ in range(3):
                sizes = 10 ** starts.uniform(-3, 0, 4)
                run = model.with_values(
                    dict(zip("SEIR", sizes / sizes.sum(), strict=True))
                ).simulate(times=[2e4])
                assert {name: run[name][0] for name in "SEIR"} == approx(
                    everywhere.state, abs=1e-5
                ), seed
    assert proved >= 2
