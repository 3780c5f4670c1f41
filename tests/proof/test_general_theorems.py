"""`prove --general`: what it reaches, the premises that it states, and what its checker rejects."""

import copy
import functools
import json
import pickle
import re

import pytest
from textbook_models import TEXTBOOK, spec

import compartml

SIR = "-> S at Lambda; S -> I at beta*S*I; I -> R at gamma*I; S, I, R -> at mu per capita"


@functools.cache
def proof_of(text):
    return compartml.parse(text).prove(general=True)


def theorems(text, about, scope):
    proof = proof_of(text)
    return [t for t in proof.lemmas + proof.general if (t.about, t.scope) == (about, scope)]


def outcomes(text, about, scope):
    return [(each.verdict, each.premises) for each in theorems(text, about, scope)]


def stored(text, about, scope):
    return json.loads(json.dumps(theorems(text, about, scope)[-1].to_dict(), sort_keys=True))


def rejection(text, theorem):
    with pytest.raises(compartml.ComputationError) as raised:
        compartml.parse(text).check_certificate(theorem)
    return raised.value.message


@pytest.mark.parametrize("name", [name for name in TEXTBOOK if name != "four_groups"])
def test_the_textbook_theorems_are_proved_with_no_premise(name):
    proof = proof_of(TEXTBOOK[name])
    assert [(each.about, each.scope, each.when) for each in proof.general] == [
        ("disease_free", "local", "R0 < 1"),
        ("disease_free", "global", "R0 < 1"),
        ("endemic", "unique", "R0 > 1"),
        ("endemic", "global", "R0 > 1"),
        ("endemic", "local", "R0 > 1"),
    ]
    for theorem in proof.lemmas + proof.general:
        assert (theorem.verdict, theorem.premises) == ("proved", [])
        assert theorem.explanation


@pytest.mark.parametrize(
    ("name", "region"),
    [
        ("sir", "S + I + R <= Lambda/mu is"),
        ("virus", "T + I <= s/m and V <= p*s/(c*m), where m = min(d, delta), is"),
        ("ross_macdonald", "x <= 1 and y <= 1 is"),
    ],
)
def test_the_attracting_region_is_a_formula(name, region):
    assert region in theorems(TEXTBOOK[name], "solutions", "bounded")[0].statement


def test_a_share_with_no_range_becomes_a_premise():
    text = TEXTBOOK["tuberculosis"].replace(" in 0..1", "")
    assert outcomes(text, "solutions", "positive") == [("proved", ["p <= 1"])]
    assert outcomes(text, "endemic", "global") == [("proved", ["p < 1"])]


def test_an_immune_response_is_bounded_by_a_weighted_total():
    body = "x' = l - d*x - b*x*y; y' = b*x*y - a*y - p*y*z; z' = c*y*z - h*z"
    assert "c*x + c*y + p*z <= " in proof_of(spec("x, y, z", body)).lemmas[1].statement


def test_logistic_growth_is_bounded_with_no_premise():
    text = TEXTBOOK["virus"].replace("s - d*T", "s - d*T + r*T*(1 - T/K)") + "parameter r, K"
    assert outcomes(text, "solutions", "bounded") == [("proved", [])]


def test_infected_arrivals_are_switched_off_by_a_premise():
    text = spec("S, I, R", SIR + "; -> I at arrivals")
    assert outcomes(text, "solutions", "bounded") == [("proved", [])]
    assert outcomes(text, "disease_free", "global") == [("proved", ["arrivals = 0"])]
    text = spec("S, I, R", SIR.replace("Lambda", "(1 - p)*Lambda") + "; -> I at p*Lambda", "p")
    assert outcomes(text, "disease_free", "global") == [("proved", ["p = 0"])]


REINFECTION = spec("S, I, R", SIR + "; R -> I at again*R*I")


def test_a_backward_bifurcation_refutes_global_stability_until_a_premise_rules_it_out():
    refuted, proved = theorems(REINFECTION, "disease_free", "global")
    assert (refuted.verdict, proved.verdict, proved.premises) == (
        "refuted",
        "proved",
        ["again <= beta"],
    )
    there = compartml.parse(REINFECTION).with_values(**refuted.values).analyze()
    assert there.r0.value < 1
    assert len(there.endemic) == 2


def test_assume_takes_the_place_of_a_premise():
    text = REINFECTION + "assume again < beta"
    assert outcomes(text, "disease_free", "global") == [("proved", [])]
    assert "again < beta" in proof_of(text).to_text()


def test_a_model_with_a_hopf_point_gets_no_stable_endemic_state():
    text = spec("S, I", "S' = r*S*(1 - S/K) - beta*S*I/(1 + a*S); I' = beta*S*I/(1 + a*S) - d*I")
    for scope in ("local", "global"):
        first, *others = outcomes(text, "endemic", scope)
        assert first == ("refuted", [])
        assert all(premises for _, premises in others)


def test_a_population_that_must_not_start_empty_is_named():
    text = spec("S, I", "S' = r*S*(1 - (S + I)/K) - beta*S*I; I' = beta*S*I - d*I")
    (theorem,) = theorems(text, "disease_free", "global")
    assert theorem.given == [["S"]]
    assert theorem.statement.endswith("for starts with S > 0.")


def test_a_closed_epidemic_is_bounded_and_has_no_stable_state():
    text = spec("S, I, R", "S -> I at beta*S*I; I -> R at gamma*I")
    assert outcomes(text, "solutions", "bounded") == [("proved", [])]
    assert "apart from the running count of R" in proof_of(text).lemmas[1].statement
    assert "continuum" in theorems(text, "disease_free", "global")[0].reason


HARVEST = """compartment S = 1, I = 0.1
parameter Lambda = 1, harvest = 0.1, beta = 1, mu = 2
S' = Lambda - harvest - beta*S*I - mu*S
I' = beta*S*I - mu*I
"""


def test_positivity_is_not_proved_through_a_region_that_may_be_empty():
    assert outcomes(HARVEST, "solutions", "positive") == [("proved", ["harvest <= Lambda"])]


def test_a_population_that_can_explode_is_not_bounded():
    text = HARVEST.replace("- harvest", "+ harvest*S^2")
    assert outcomes(text, "solutions", "bounded") == [("unknown", [])]


def test_a_model_that_changes_in_time_says_so_once():
    text = compartml.load("dengue_seasonal").prove(general=True).to_text()
    assert text.count("changes in time") == 1


def test_a_model_that_is_too_large_says_so():
    text = "index g = 1..30\ncompartment I[g] = 1\nI[i] -> at I[i] for i in g"
    assert "up to 24 states" in proof_of(text).general[0].reason


def test_values_that_no_theorem_covers_are_named():
    model = compartml.parse(TEXTBOOK["sir"]).with_values(Lambda=1, beta=1, gamma=1, mu=1, delta=0)
    assert "delta = 0" in model.prove(general=True).notes[0]


def test_the_symbols_of_a_proof_avoid_those_of_the_model():
    text = spec(
        "S, V, F, L",
        "-> S at S_0; S -> V at w*S*L; V -> L at f*V; L -> F at x*L;"
        "S, V, F, L -> at theta per capita",
    )
    explanation = " ".join(line for t in proof_of(text).general[:2] for line in t.explanation)
    assert (
        "F_new = " in explanation
        and "V_out = " in explanation
        and "S_0_1 = S_0/theta" in explanation
    )


def test_the_symbols_of_a_proof_do_not_look_like_those_of_the_model():
    text = TEXTBOOK["sir"].replace("gamma", "θ").replace("delta", "k1").replace("Lambda", "S0")
    assert not {"theta", "k_1", "S_0"} & set(re.findall(r"\w+", proof_of(text).to_text()))


def test_stored_theorems_pass_and_a_proof_can_be_pickled():
    model, proof = compartml.parse(REINFECTION), proof_of(REINFECTION)
    for theorem in proof.general:
        if theorem.certificate:
            model.check_certificate(json.loads(json.dumps(theorem.to_dict(), sort_keys=True)))
    assert pickle.loads(pickle.dumps(proof)).to_latex() == proof.to_latex()


def one_term(name, amount="1"):
    return {"above": [[[amount, [[name, 1]]]]], "below": []}


EDITS = {
    "premise": lambda t: t["certificate"].update(premises=[]),
    "list of premises": lambda t: t.update(premises=[]),
    "statement": lambda t: t.update(statement=t["statement"].replace(" and again <= beta", "")),
    "when": lambda t: t.update(when="R0 > 1"),
    "no when": lambda t: t.pop("when"),
    "about": lambda t: t.update(about="endemic"),
    "verdict": lambda t: t.update(verdict="refuted"),
    "argument": lambda t: t["certificate"].update(arguments=[]),
    "steps": lambda t: t["certificate"]["long_run"].update(steps=[]),
    "last steps": lambda t: t["certificate"]["arguments"][0].update(afterwards=[]),
    "level": lambda t: t["certificate"]["long_run"]["steps"][0].update(levels=[one_term("mu")]),
    "ceiling": lambda t: t["certificate"]["ceilings"][0].update(level=one_term("mu")),
    "no ceiling": lambda t: t["certificate"].update(ceilings=[]),
    "state": lambda t: t["certificate"]["disease_free"].update(S=one_term("mu")),
    "region": lambda t: t["certificate"].update(region=[[one_term("S"), one_term("mu")]]),
    "example": lambda t: t["certificate"]["example"].update(again="1000000"),
    "unknown name": lambda t: t["certificate"]["disease_free"].update(S=one_term("nobody")),
    "number": lambda t: t["certificate"]["disease_free"].update(S=one_term("mu", "1/0")),
    "shape": lambda t: t["certificate"].update(ceilings=3),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_theorem_is_rejected(edit):
    theorem = copy.deepcopy(stored(REINFECTION, "disease_free", "global"))
    EDITS[edit](theorem)
    assert "rejected" in rejection(REINFECTION, theorem)


def test_a_certificate_does_not_pass_for_a_model_that_breaks_it():
    theorem = stored(spec("S, I, R", SIR), "disease_free", "global")
    assert "may grow faster" in rejection(REINFECTION, theorem)


def claims(text, *lines):
    model = compartml.parse(text + "".join(f"claim {line}\n" for line in lines))
    return model.verify().claims


def test_general_claims_hold_fail_or_stay_undecided():
    found = claims(
        REINFECTION,
        "solutions are positive always",
        "disease_free is globally stable when R0 < 1 and again = 0",
        "disease_free is globally stable when 1 > R0 and again < beta/2",
        "disease_free is globally stable when R0 < 1",
        "disease_free is locally stable always",
        "endemic is present when R0 > 1",
        "endemic is absent when R0 < 1",
    )
    assert [claim.holds for claim in found] == [True, True, True, False, False, True, False]
    assert "it is false at " in found[3].detail


def test_a_claim_that_needs_a_further_premise_does_not_hold():
    text = spec("S, I, R", SIR + "; -> I at arrivals")
    (found,) = claims(text, "disease_free is globally stable when R0 < 1")
    assert (found.holds, found.detail) == (None, "it is proved only if also arrivals = 0")


def test_a_parameter_that_may_be_negative_gets_a_premise():
    text = spec("S, I, R", SIR.replace("beta*S*I", "beta*S*I/(1 + a*I)")).replace(
        " a,", " a in -5..5,"
    )
    (found,) = claims(text, "endemic is absent when R0 < 1")
    assert (found.holds, found.detail) == (None, "it is proved only if also 0 < a")


@pytest.mark.parametrize(("rate", "condition"), [("S*I/1000", "beta"), ("S*I", "1000*beta")])
def test_a_claim_may_state_the_threshold_itself_for_the_population_of_the_spec(rate, condition):
    text = f"compartment S = 990, I = 10\nparameter beta, g\nS -> I at beta*{rate}\nI -> S at g*I\n"
    lines = (f"disease_free is globally stable when {condition} < {side}" for side in ("g", "2*g"))
    assert [found.holds for found in claims(text, *lines)] == [True, False]


def test_a_claim_that_no_values_meet_does_not_hold():
    (found,) = claims(spec("S, I, R", SIR), "endemic is unique when R0 > 1 and beta = 0")
    assert found.holds is None


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("claim endemic is unique when R0 > 2", "E601", "R0 < 1 or R0 > 1"),
        ("claim endemic is unique when I > 2", "E601", "compare parameters"),
        ("claim endemic is unique when R0 > 1 or mu > 2", "E601", "all hold"),
        ("claim bifurcation is forward always", "E601", "for all values"),
        ("claim solutions are positive", "E601", "only be claimed for all values"),
        ("scenario a {}\nclaim endemic is unique always in a", "E601", "scenario's values"),
        ("assume I < mu", "E310", "compartment 'I'"),
        ("assume mu < t", "E310", "time"),
        ("assume mu != gamma", "E310", "all hold"),
        ("parameter a = 2, b = 1\nassume 0 < a < b", "E310", "1 > 2 is false"),
    ],
)
def test_mistakes_in_claims_and_assumptions_are_named(line, code, words):
    with pytest.raises(compartml.SpecError) as raised:
        compartml.parse(spec("S, I, R", SIR) + line)
    assert code in str(raised.value) and words in str(raised.value)


def test_an_assumption_is_checked_for_each_level_and_for_set_values():
    text = "index g = a, b\ncompartment I[g] = 1\nparameter r[g] = [1, 2], top = 3\n"
    model = compartml.parse(text + "I[i] -> at r[i]*I[i] for i in g\nassume r[i] < top for i in g")
    with pytest.raises(compartml.CompartmlError, match=r"1\.5 > 2 is false"):
        model.with_values(top=1.5)


def test_an_assumption_comes_back_from_sbml_and_is_shown_with_the_equations(tmp_path):
    pytest.importorskip("libsbml")
    model = compartml.parse(HARVEST + "assume Lambda > harvest")
    (tmp_path / "model.xml").write_text(model.export("sbml"), encoding="utf-8")
    assert "assume harvest < Lambda" in compartml.import_sbml(tmp_path / "model.xml")
    assert "assume harvest < Lambda" in model.analyze().to_text(full=True)


def test_assume_is_still_a_name():
    model = compartml.parse(
        "compartment assume = 1\nparameter always = 1\nassume -> at always*assume"
    )
    assert model.simulate(until=1)["assume"][-1] == pytest.approx(0.367879, rel=1e-5)
