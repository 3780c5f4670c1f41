import numpy as np
import pytest
from pytest import approx
from samples import SHIPPED, SIR, SIR_BASE, TWO_AGES
from sbml_samples import libsbml, roadrunner_run

import compartml
from compartml import load, parse

pytestmark = pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")


def assert_round_trip(model, folder, until=60):
    text = model.export("sbml")
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    found = map(document.getError, range(document.getNumErrors()))
    assert [error.getMessage() for error in found if error.isError() or error.isFatal()] == []
    (folder / "x.xml").write_text(text, encoding="utf-8")
    again = parse(compartml.import_sbml(folder / "x.xml"))
    assert again.analyze().r0.value == approx(model.analyze().r0.value, rel=1e-7)
    assert again.time_unit == model.time_unit
    ids = [species.getId() for species in document.getModel().species]
    run, back = (each.simulate(until, until / 20, rtol=1e-10) for each in (model, again))
    elsewhere = roadrunner_run(text, until, 21, ids)
    for name, id_, expected in zip(model.compartments, ids, elsewhere, strict=True):
        close = approx(run[name], rel=1e-5, abs=1e-8 * (1e-3 + np.abs(expected).max()))
        assert (expected, back[id_]) == (close, close), name
    return again


@pytest.mark.parametrize("name", SHIPPED)
def test_each_shipped_spec(name, tmp_path):
    assert_round_trip(load(name), tmp_path)


MODELS = {
    "marks": SIR_BASE + "S -> I at beta*S*I/N\n-> I at 0.02*I as infection\nstart 2020-01-01",
    "stated set": SIR + "R -> S at R\ninfected I, R",
    "pulse": SIR + "S -> R at if t >= 10 and t < 10.5 then S else 0",
    "events": SIR + "when t = 10 { beta = beta/2 }\nwhen I > 12 { I = I/2, R = R + I/2 }",
    "at the start": SIR + "when t = 0 { S = S/2 }\nwhen t < 5 { S = 0 }",
    "equality": SIR + "when S == 700 { I = I/2 }",
    "order": SIR + "when t = 10 { S = S - 100 }\nwhen t = 10 { S = S/2 }",
    "followers": SIR_BASE + "parameter b = 2*beta, c = b/2\nS -> I at c*S*I/N\n"
    "when t = 10 { beta = 0.2 }\nwhen t = 20 { b = 1 }\nwhen t = 25 { beta = 0 }",
    "campaigns": SIR + "R -> S at 0.05*R\nwhen t = 5.5 every 20 { S = S/2, R = R + S/2 }",
    "a calendar": SIR + "start 2020-01-01\nparameter day = 2020-01-30\n"
    "when t = day every calendar month { R = R/2 }",
    "a named condition": SIR + "let late = t > 9.5\nwhen late { beta = 0.1 }",
    "terms": SIR_BASE + "S -> I at beta*(if mod(t, 7) < 5 then 1.2 else 0.5)*S*I/N",
    "a spline": SIR_BASE + "S -> I at spline(t, [0, 20, 35, 60], [beta, 0.5, 0.2, 0.3])*S*I/N",
    "a spline in a parameter": SIR_BASE + "S -> I at b*S*I/N\n"
    "parameter b = spline(25, [0, 20, 35, 60], [0.3, beta, 0.2, 0.3])",
    "an empty group": TWO_AGES.replace("100, 300", "100, 0"),
    "strata": TWO_AGES + "when I[a] > 12 for a in age { contact[a, child] = 0 }",
    "names": r'model "<&> \"β\""'
    + "\ncompartment start = 99, β = 1, population\nparameter pi = 3, beta = 1\n"
    + "model: start -> β at pi*start*β/100\nβ -> population at beta*β*atan(2)",
}


@pytest.mark.parametrize("name", MODELS)
def test_each_feature(name, tmp_path):
    assert_round_trip(parse(MODELS[name]), tmp_path)


@pytest.mark.parametrize("value", ["beta", "0.2 + t/100"])
def test_the_coefficients_of_a_spline_change_with_its_values(value, tmp_path):
    """libroadrunner cannot load these, so they are only read back."""
    flow = f"S -> I at spline(t, [0, 20, 35, 60], [0.3, {value}, 0.2, 0.3])*S*I/N"
    model = parse(SIR_BASE + flow + "\nwhen t = 10 { beta = 0.6 }")
    (tmp_path / "x.xml").write_text(model.export("sbml"), encoding="utf-8")
    again = parse(compartml.import_sbml(tmp_path / "x.xml"))
    assert again.simulate(60)["I"] == approx(model.simulate(60)["I"], rel=1e-5)


@pytest.mark.parametrize("method", ["linear", "step"])
def test_a_series(method, tmp_path):
    (tmp_path / "b.csv").write_text("t,b\n2,0.3\n10,0.5\n31,0.1\n")
    text = SIR_BASE + f'S -> I at series("b.csv", "b", "{method}")*S*I/N'
    assert_round_trip(parse(text, folder=tmp_path), tmp_path)


@pytest.mark.parametrize(("method", "points"), [("linear", 5_000), ("step", 200)])
def test_a_long_series_comes_back_as_one(method, points, tmp_path):
    """As choices, 5,000 points are past the limit on a chain of definitions."""
    times, rates = np.arange(points) / 3 - 1, np.random.default_rng(0).uniform(size=points)
    np.savetxt(tmp_path / "b.csv", np.c_[times, rates], delimiter=",", header="t,b", comments="")
    text = f'compartment X\nlet b = series("b.csv", "b", "{method}")\n-> X at b'
    (tmp_path / "x.xml").write_text(parse(text, folder=tmp_path).export("sbml"), encoding="utf-8")
    again = parse(compartml.import_sbml(tmp_path / "x.xml"))
    (series,) = (let.value for let in again._definition.lets.values() if let.name == "b")
    assert (series.times, series.values) == (approx(times, rel=1e-13), approx(rates, rel=1e-12))
    heights = rates[3:9] if method == "step" else (rates[3:9] + rates[4:10]) / 2
    assert again.simulate(times=[2])["X"][0] == approx(heights.sum() / 3)


def test_ranges_and_regions_come_back(tmp_path):
    bounds = """parameter p[a in age] = 1 in 0..pop[a]/2, w = 0.1 in gamma/4..
        R[a] -> S[a] at p[a]*w per capita for a in age
        region S[a] + I[a] <= pop[a] for a in age"""
    again = assert_round_trip(parse(TWO_AGES + bounds), tmp_path)
    assert again.equations[-5:] == [
        "p_child in 0..pop_child/2",
        "p_adult in 0..pop_adult/2",
        "w in gamma/4..",
        "region S_child + I_child <= pop_child",
        "region S_adult + I_adult <= pop_adult",
    ]


def test_the_scenario_is_exported_and_written_values_still_follow(tmp_path):
    text = TWO_AGES + "scenario half { contact[a in age, b in age] = contact[a, b]/2 }"
    again = assert_round_trip(parse(text, "half"), tmp_path)
    assert again.parameters["contact_child_adult"] == 1.5
    assert again.with_values(I0_child=30).initial_sizes["S_child"] == 70


def test_a_model_with_no_values_keeps_its_formula(tmp_path):
    (tmp_path / "x.xml").write_text(parse(SIR.replace("beta = 0.3", "beta")).export("sbml"))
    again = parse(compartml.import_sbml(tmp_path / "x.xml"))
    assert str(again.analyze().r0.formula) == "beta/gamma"


def test_what_sbml_cannot_say_is_refused_by_name():
    with pytest.raises(compartml.InputError, match="line 6: an equality"):
        parse(SIR + "when t = 5 and I > 1 { S = 0 }").export("sbml")
