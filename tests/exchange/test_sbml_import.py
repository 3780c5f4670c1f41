import json
import math

import numpy as np
import pytest
from pytest import approx
from samples import published
from sbml_samples import Sbml, libsbml, roadrunner_run

import compartml

pytestmark = pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")


def decay(**options):
    return (
        Sbml(**options)
        .amounts(X=10, Y=0)
        .parameters(k=0.3)
        .reaction("r", {"X": 1}, {"Y": 2}, "k*X")
    )


def imported(sbml, folder):
    return compartml.parse(compartml.import_sbml(sbml.saved(folder)))


def assert_as_in_roadrunner(path, until, points):
    document = libsbml.readSBML(str(path))
    ids = [species.getId() for species in document.getModel().species]
    run = compartml.parse(compartml.import_sbml(path)).simulate(until, until / (points - 1))
    for id_, expected in zip(ids, roadrunner_run(str(path), until, points, ids), strict=True):
        assert run[id_] == approx(expected, rel=1e-5, abs=1e-9 * np.abs(expected).max()), id_


MODELS = {
    "volume": lambda: (
        decay(volume=2.5)
        .species("Z", initialConcentration=3)
        .reaction("s", {"Z": 2}, {"X": 1}, "cell*k*Z^2", k=0.01)
    ),
    "level 2": lambda: decay(level=2, version=4, volume=3).reaction(
        "s", {"Y": "1 + X"}, {}, "k*Y/100", k=2
    ),
    "boundary": lambda: (
        decay(volume=2)
        .species("B", initialConcentration=4, boundaryCondition=True)
        .reaction("s", {"B": 1}, {"X": 1}, "B")
    ),
    "functions": lambda: (
        decay()
        .function("sat", "lambda(x, k, x/(k + x))")
        .function("twice", "lambda(X, 2*sat(X, 3))")
        .reaction("s", {"Y": 1}, {}, "twice(Y)")
    ),
    "initial assignments": lambda: (
        decay(volume=2)
        .parameters(total=0, share=0, first_k=0)
        .initial("Y", "X/5")
        .rule("total", "X + Y + time")
        .initial("share", "X/total")
        .initial("first_k", "2*k")
        .reaction("s", {}, {"X": 1}, "share*first_k")
        .event("time > 2.05", k="1")
    ),
    "rules on species": lambda: (
        decay(volume=2).amounts(A=0, B=6).rule("A", "X + Y").rate("B", "-B*k + A")
    ),
    "a growing volume": lambda: (
        decay(volume=2)
        .amounts(B=6)
        .species("C", initialConcentration=4, boundaryCondition=True)
        .rate("cell", "0.2*C")
        .rate("B", "-B*k")
    ),
    "a volume that jumps": lambda: (
        decay(volume=2)
        .amounts(B=6)
        .rate("B", "1")
        .event("time > 2.05", cell="5")
        .event("time > 3.05", X="4")
    ),
    "a variable below zero": lambda: (
        decay()
        .parameters(v=-70)
        .rate("v", "-v/3 + 10")
        .reaction("s", {}, {"X": 1}, "exp(v/30)")
        .event("v > -20", v="-60")
    ),
    "stoichiometry by a rule": lambda: decay().reaction("s", {"Y": 1}, {"X": "1/(1 + time)"}, "Y"),
    "a reaction's rate": lambda: decay().reaction("s", {}, {"X": 1}, "r/2"),
    "rateOf": lambda: decay(volume=2).amounts(A=0).rule("A", "-rateOf(X) + rateOf(k)"),
    "piecewise": lambda: decay().reaction(
        "s", {}, {"X": 1}, "piecewise(1, time < 2, X/10, xor(time < 4, Y > 99), 0)"
    ),
    "many pieces": lambda: decay().reaction(
        "s", {}, {"X": 1}, f"piecewise({''.join(f'{n % 3}, time < {n / 8}, ' for n in range(70))}0)"
    ),
    "a state event": lambda: decay().event("X < 4", X="X + Y/2", Y="X"),
    "at the start": lambda: decay().event("X > 4", held=False, X="20").event("time >= 0", Y="7"),
    "at an output": lambda: decay().event("time > 2", X="20").event("4 <= time", Y="0"),
    "together": lambda: decay().event("time > 2.05", X="Y").event("time > 2.05", Y="X"),
    "priorities": lambda: (
        decay()
        .event("time > 2.05", priority="1", early=False, X="X + 1")
        .event("time > 2.05", priority="2", early=False, X="X*3")
    ),
    "delays": lambda: (
        decay()
        .event("X < 6", delay="1.03", Y="X")
        .event("time > 5.01", delay="2", early=False, X="Y")
    ),
    "a cancelled delay": lambda: (
        decay()
        .event("X < 6 && X > 5", delay="3", lasts=False, Y="0")
        .event("X < 3", delay="1", lasts=False, X="5.9")
    ),
    "doses": lambda: decay().parameters(due=1.05).event("time >= due", X="X + 5", due="due + 2"),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_feature_runs_as_in_roadrunner(name, tmp_path):
    assert_as_in_roadrunner(MODELS[name]().saved(tmp_path), 10, 41)


def test_amounts_and_volumes_against_a_closed_form(tmp_path):
    sbml = decay(volume=4)
    sbml.parameters(factor=3).model.getSpecies("Y").setConversionFactor("factor")
    run = imported(sbml, tmp_path).simulate(5)
    assert run["X"] == approx(10 * np.exp(-0.3 / 4 * run.t), rel=1e-6)
    assert run["Y"] == approx(6 * (10 - run["X"]), rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        *((f"{f}(k)", getattr(math, f)(0.3)) for f in ("sinh", "cosh", "tanh", "tan")),
        *(
            (f"arc{f}(k)", getattr(math, f"a{f}")(0.3))
            for f in ("sin", "cos", "tan", "sinh", "tanh")
        ),
        ("arccosh(1/k) + arcsec(1/k)", math.acosh(1 / 0.3) + math.acos(0.3)),
        ("sec(k) + coth(k)", 1 / math.cos(0.3) + 1 / math.tanh(0.3)),
        ("log10(k) + log(2, k) + ln(k)", math.log10(0.3) + math.log2(0.3) + math.log(0.3)),
        ("root(3, k) + sqrt(k) + factorial(4)", 0.3 ** (1 / 3) + 0.3**0.5 + 24),
        ("rem(-7, 2 + k) + quotient(-7, 2 + k)", math.fmod(-7, 2.3) - 3),
        ("-k^2 - (1 - k) - -k/(2/k) + (-k)^3", -0.09 - 0.7 + 0.045 - 0.027),
        ("(k < 1) + 2*implies(true, false) + max(k, 1, pi) + exponentiale", 1 + math.pi + math.e),
        ("1.25e-7 + avogadro/1e23", 1.25e-7 + 6.02214179),
    ],
)
def test_formulas(formula, value, tmp_path):
    model = imported(decay().parameters(v=0).rule("v", formula), tmp_path)
    assert model.parameters["v"] == approx(value, rel=1e-12)


def test_the_spec_is_tidy_and_can_be_analysed(cli, tmp_path):
    sbml = Sbml().amounts(S=990, I=10, R=0).parameters(beta=3e-4, t=5, spare=1)
    sbml.reaction("infect", {"S": 1, "I": 1}, {"I": 2}, "cell*beta*S*I")
    sbml.reaction("recover", {"I": 1}, {"R": 1}, "cell*k*I/t", k=0.5)
    sbml.model.setName('A "quoted"\nname')
    status, _, err = cli("import", sbml.saved(tmp_path), "-o", "x.cml")
    assert (status, "renamed 't_'" in err) == (0, True)
    assert "infect: S + I -> 2 I at beta*S*I\n" in (tmp_path / "x.cml").read_text()
    status, out, err = cli("analyze", "x.cml", "--json")
    assert (json.loads(out)["r0"]["value"], err) == (approx(3), "")
    assert json.loads(out)["model"] == 'A "quoted" name'


def algebraic():
    sbml = decay()
    sbml.model.createAlgebraicRule().setMath(libsbml.parseL3Formula("k - X"))
    return sbml


def fast():
    sbml = decay(level=2, version=4)
    sbml.model.getReaction(0).setFast(True)
    return sbml


def with_package():
    sbml = decay(version=1)
    sbml.model.getReaction(0).setFast(False)
    sbml.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    sbml.document.setPackageRequired("comp", True)
    part = sbml.model.getPlugin("comp").createSubmodel()
    part.setId("part"), part.setModelRef("other")
    return sbml


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (algebraic, "algebraic rule"),
        (fast, "fast reaction 'r'"),
        (with_package, "package 'comp'"),
        (lambda: decay().reaction("s", {"Y": 1}, {}, "delay(X, 2)"), "delay, as used in the kin"),
        (lambda: decay().rule("k", "factorial(X)"), "factorial"),
        (lambda: decay().event("X < 4", priority="Y", X="9"), "changing priority"),
        (lambda: decay().rule("k", "missing"), "uses 'missing'"),
        (lambda: decay().function("f", "lambda(x, f(x))").rule("k", "f(1)"), "calls 'f'"),
        (lambda: decay().parameters(a=1).rule("k", "a").rule("a", "k"), "through itself"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(build, words, tmp_path):
    with pytest.raises(compartml.InputError, match=words):
        imported(build(), tmp_path)


def test_a_queue_of_delayed_events_fails_and_is_not_guessed(tmp_path):
    model = imported(decay().event("sin(5*time) > 0.5", delay="4", Y="0"), tmp_path)
    with pytest.raises(compartml.ComputationError, match="triggered again"):
        model.simulate(9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:-40], "not XML"),
        (lambda text: "<html/>", "not SBML"),
        (lambda text: text.replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'), "DOCTYPE"),
        (lambda text: text.replace('Amount="10"', 'Amount="ten"'), "line"),
        (lambda text: text.replace("<times/>", "<convolve/>"), "line"),
        (lambda text: text.replace("<times/>", "<apply>" * 300 + "</apply>" * 300), "nested"),
    ],
)
def test_a_damaged_file(change, words, cli, tmp_path):
    path = decay().saved(tmp_path)
    path.write_text(change(path.read_text()))
    status, out, err = cli("import", path)
    assert (status, out, words in err) == (2, "", True)


def test_a_file_saved_another_way_gives_the_same(tmp_path):
    sbml = decay()
    sbml.model.setName("Grippe für β")
    path = sbml.saved(tmp_path)
    expected, text = compartml.import_sbml(path), path.read_text(encoding="utf-8")
    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert compartml.import_sbml(path) == expected


@pytest.mark.parametrize("path", published("biomodels/*.xml"), ids=lambda path: path.stem[-4:])
def test_published_models_run_as_in_roadrunner_and_have_an_r0(path):
    assert_as_in_roadrunner(path, 100, 101)
    analysis = compartml.parse(compartml.import_sbml(path)).analyze()
    assert (analysis.r0.value > 1) == (analysis.growth_rate > 0)


@pytest.mark.parametrize(
    ("trigger", "options"),
    [("time >= 1", {}), ("Y > 5", {}), ("time >= 1", {"delay": "0.5"}), ("true", {"held": False})],
)
def test_of_two_events_that_cancel_each_other_one_fires(trigger, options, tmp_path):
    sbml = decay().parameters(done=0, a=0, b=0, c=0)
    for name, lasts in (("a", False), ("b", False), ("c", True)):
        sets = {"done": "1", name: f"{name} + 1"}
        sbml.event(f"{trigger} && done < 1", lasts=lasts, **options, **sets)
    run = imported(sbml, tmp_path).simulate(times=[4])
    assert [run[name][0] for name in "abc"] == [1, 0, 1]


def test_an_event_that_is_not_cancelled_after_all_fires_each_time(tmp_path):
    sbml = decay().parameters(a=0, b=0)
    sbml.event("sin(time) > 0.5", a="a + 1").event(
        "sin(time) > 0.5 && a < 3", lasts=False, b="b + 1"
    )
    run = imported(sbml, tmp_path).simulate(times=[20])
    assert (run["a"][0], run["b"][0]) == (4, 2)


@pytest.mark.parametrize(
    "sbml",
    [
        lambda: decay().initial("k", "NaN"),
        lambda: decay().initial("k", "0/0"),
        lambda: decay().initial("X", "NaN"),
        lambda: decay().initial("cell", "NaN"),
        lambda: decay().amounts(Z=math.nan).reaction("s", {"Z": 1}, {}, "Z"),
    ],
)
def test_an_initial_nan_is_a_missing_value(sbml, tmp_path):
    with pytest.raises(compartml.InputError, match="needs a value"):
        imported(sbml(), tmp_path).simulate(1)
