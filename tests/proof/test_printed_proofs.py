"""A printed proof is read back, and its identities are checked against hand-written equations."""

import re
from pathlib import Path

import pytest
import sympy
from proof.reach_models import EQUATIONS, proved_globally, spec_of

from compartml import load, parse

G = sympy.Lambda(sympy.Symbol("t"), sympy.Symbol("t") - 1 - sympy.log(sympy.Symbol("t")))


def formula(text):
    names = {name: sympy.Symbol(name) for name in re.findall(r"\b[A-Za-z]\w*", text)}
    return sympy.sympify(text.replace("^", "**"), names | {"G": G}, rational=True)


def derivative(function, equations):
    return sum(
        function.diff(sympy.Symbol(name)) * formula(rate) for name, rate in equations.items()
    )


def volterra_residual(theorem, equations):
    """V' plus what is printed for -V', at a state far from the equilibrium."""
    text = " ".join(theorem.explanation)
    function, decline = re.search(r"function V = (.*?)\. The .* -V' = (.*?)\. ", text).groups()
    scaled = re.search(r"at the equilibrium: (.*?)\. Write", text)[1].split(", ")
    definitions = dict(map(formula, definition.split(" = ")) for definition in scaled)
    # A constant's exact value is used if it is given, and otherwise its six digits.
    pairs = re.findall(r"(\w+_star|\b[ack]\d+) [=~] ([\d./e-]*\d)(?=[,. ]+(?:[~A-Za-z]|$))", text)
    constants = {formula(name): formula(value) for name, value in reversed(pairs)}
    function, decline = (formula(f).subs(definitions).subs(constants) for f in (function, decline))
    state = {sympy.Symbol(name): sympy.Rational(3 + 2 * at, 4) for at, name in enumerate(equations)}
    residual = (derivative(function, equations) + decline).subs(state)
    return abs(float(sympy.N(residual, 40) / decline.subs(state)))


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("two strains", 1e-30),
        ("no immune response", 1e-30),
        ("SIRS with deaths", 1e-30),
        ("water", 1e-4),
    ],
)
def test_the_derivative_of_a_goh_volterra_function(name, error):
    assert volterra_residual(proved_globally(name)[1], EQUATIONS[name]) < error


def test_long_constants_are_named_and_exact():
    equations = {
        "S": "1/7 - S/7 - 3.13*S*I",
        "E": "3.13*S*I - 0.917*E",
        "I": "0.719*E - 0.4567*I",
    }
    theorem = parse(spec_of(equations)).prove().theorems[-1]
    assert any(line.startswith("Here k1 = ") for line in theorem.explanation)
    assert volterra_residual(theorem, equations) < 1e-30


@pytest.mark.parametrize("name", ["immune cells", "saturating treatment", "logistic host, I/N"])
def test_the_derivative_of_a_linear_lyapunov_function(name):
    text = " ".join(proved_globally(name)[1].explanation)
    function, left, right = re.search(
        r"L = (.*?)\. On the limit set (.*?) = (.*?)\. ", text
    ).groups()
    pairs = re.findall(r"\b(k\d+) = ([\d/]+)", text)
    rate = derivative(formula(function), EQUATIONS[name])
    values = {"dL": rate, "L": formula(function)} | {k: formula(value) for k, value in pairs}
    difference = formula(left.replace("L'", "dL")) - formula(right)
    assert sympy.cancel(difference.subs({formula(k): v for k, v in values.items()})) == 0


def test_the_example_in_the_manual():
    model = parse(spec_of({"S": "1 - S*I - S", "I": "S*I - 2*I", "R": "I - R"}))
    told = " ".join(model.prove().theorems[1].explanation)
    manual = (Path(__file__).parents[2] / "docs" / "proofs.md").read_text(encoding="utf-8")
    assert " ".join(re.search(r"```text\n(Take the.*?)```", manual, re.S)[1].split()) in told


def test_no_symbol_of_a_proof_is_one_of_the_models():
    model = parse("""
        compartment S = 1, L = 0.1, V = 0.1
        parameter G = 4, u = 1, k1 = 2, x = 1, lambda = 1, a1 = 1
        S' = lambda - a1*S - G*S*V
        L' = G*S*V - k1*L
        V' = u*L - x*V""")
    above = model.prove().to_text(full=True)
    assert "function W = " in above
    assert "v_S = S/" in above
    assert "Write Phi(y) = y - 1 - log(y)" in above
    assert "λ" not in above
    assert "coefficients b1, b2" in above
    assert "Lyapunov function W = " in model.with_values(G=1).prove().to_text()


def test_a_premise_is_typeset_and_each_step_has_its_paragraph():
    latex = proved_globally("SEIR in proportions")[0].prove().to_latex()
    assert r"invariant region ($s + E + I \le 1$)" in latex
    assert "\n\nThe set where $E = I = 0$ is invariant." in latex


def test_an_unstable_state_is_told_once_and_stored_as_before():
    proof = load("seir").prove()
    assert "proved   The disease-free equilibrium is unstable." in proof.to_text()
    assert "equilibrium is unstable." in proof.to_latex()
    assert "refuted" not in (proof.to_text() + proof.to_latex()).lower()
    assert [t["verdict"] for t in proof.to_dict()["theorems"][:2]] == ["refuted", "refuted"]
