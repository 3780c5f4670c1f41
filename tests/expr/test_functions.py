"""Takes every function, and every kind of node, through everything that reads expressions."""

import json
import math
import re
import subprocess
import sys
from fractions import Fraction
from types import SimpleNamespace
from xml.etree.ElementTree import Element

import numpy as np
import pytest
import sympy
from pytest import approx
from samples import ROOT, errors
from scipy import special
from scipy.interpolate import CubicSpline

import compartml
from compartml.analysis.formulas import calculus
from compartml.analysis.formulas.algebra import Algebra
from compartml.codegen.numpy_source import bind
from compartml.codegen.printer import Printer
from compartml.codegen.program import Program
from compartml.expr.derivative import partial
from compartml.expr.functions import FUNCTIONS, SPEC_FUNCTIONS, Continuity
from compartml.expr.tree import ONE, Op, Ref, UnknownExpression
from compartml.model.entries import exact_value
from compartml.model.probe import Probe
from compartml.model.transforms.expand import expand, fold
from compartml.model.values import Values
from compartml.notation.expressions import LatexNotation, SpecNotation
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.constants import enclose
from compartml.solve.events.switches import switch_times

KNOTS, HEIGHTS = [-1, 0.5, 1, 2.5], [2, -1, 4, 3]
SPLINE = CubicSpline(KNOTS, HEIGHTS, bc_type="natural")
# For each function, a call of x, and its value from outside compartml.
CALLS = {
    "exp": ("exp(x)", math.exp),
    "log": ("log(x + 2)", lambda x: math.log(x + 2)),
    "log10": ("log10(x + 2)", lambda x: math.log10(x + 2)),
    "sqrt": ("sqrt(x + 2)", lambda x: math.sqrt(x + 2)),
    "sin": ("sin(x)", math.sin),
    "cos": ("cos(x)", math.cos),
    "tan": ("tan(x/3)", lambda x: math.tan(x / 3)),
    "atan": ("atan(x)", math.atan),
    "tanh": ("tanh(x)", math.tanh),
    "erf": ("erf(x)", special.erf),
    "abs": ("abs(x)", abs),
    "sign": ("sign(x)", lambda x: math.copysign(1, x)),
    "floor": ("floor(x)", math.floor),
    "ceil": ("ceil(x)", math.ceil),
    "round": ("round(x)", round),
    "mod": ("mod(x, 2 + x/10)", lambda x: x % (2 + x / 10)),
    "min": ("min(x, 1, x^2)", lambda x: min(x, 1, x**2)),
    "max": ("max(x, 1, -2*x)", lambda x: max(x, 1, -2 * x)),
    "interpolate": (f"interpolate(x, {KNOTS}, {HEIGHTS})", lambda x: np.interp(x, KNOTS, HEIGHTS)),
    "spline": (f"spline(x, {KNOTS}, {HEIGHTS})", lambda x: float(SPLINE(np.clip(x, -1, 2.5)))),
}
NODES = {
    "arithmetic": ("-x/(3 + x) + pi*2^x - x^3", lambda x: -x / (3 + x) + math.pi * 2**x - x**3),
    "logic": (
        "(if (x > 0 and x <= 2) or not x >= -1 then x^2 else 3*x) + (x < 1) + (x == 9) + (x != 9)",
        lambda x: (x**2 if 0 < x <= 2 or x < -1 else 3 * x) + (x < 1) + 1,
    ),
    "sum": ("sum(x*i*w[i] for i in odd)", lambda x: x * (1 * 2 + 3 * 5 + 7 * 1)),
    "series": ("x*series([-1, 1], [2, 4])", lambda x: 3 * x),
    "moving values": (
        "spline(0.7, [0, 1, 3], [x, x^2, 1]) + interpolate(0.7, [x - 3, 4], [x, 1])",
        lambda x: (
            float(CubicSpline([0, 1, 3], [x, x**2, 1], bc_type="natural")(0.7))
            + np.interp(0.7, [x - 3, 4], [x, 1])
        ),
    ),
}
CASES = CALLS | NODES
POINTS = [-1.3, -0.4, 0.7, 1.8, 2.7]
X = Ref("x")
ARRAYS = "index odd = 1, 3, 7\nparameter w[odd] = [2, 5, 1]\n"
every_case = pytest.mark.parametrize(("text", "expected"), CASES.values(), ids=CASES)


def values_at(text, x):
    model = compartml.parse(f"{ARRAYS}parameter x = {x}\ncompartment Y\nlet y = {text}\nY' = y")
    return Values(model._definition)


def algebra_of(values):
    return Algebra(SimpleNamespace(definition=expand(values.definition), values=values, t=0.0))


def difference(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


def test_every_function_has_a_case():
    assert set(CALLS) == set(SPEC_FUNCTIONS)


@every_case
def test_values_and_derivatives(text, expected):
    for x in POINTS:
        values = values_at(text, x)
        y = values.definition.lets["y"].value
        flat = fold(y, values.definition)
        assert values.of(y) == approx(expected(x), rel=1e-13)
        assert float(exact_value(values, flat)) == approx(expected(x), rel=1e-13)
        assert values.of(partial(y, X)) == approx(difference(expected, x), rel=1e-7, abs=1e-8)
        assert not Probe(values.definition, lambda _: True).vanishes(y)
        if "erf" in text:
            with pytest.raises(Rejected, match="does not know the function erf"):
                enclose(values, flat)
        else:
            assert list(map(float, enclose(values, flat))) == approx([expected(x)] * 2, rel=1e-13)


@pytest.mark.parametrize(("text", "expected"), CALLS.values(), ids=CALLS)
def test_second_derivatives(text, expected):
    values = values_at(text, 0.7)
    second = partial(partial(values.definition.lets["y"].value, X), X)
    reference = difference(lambda x: difference(expected, x, 1e-4), 0.7, 1e-4)
    assert values.of(second) == approx(reference, rel=1e-5, abs=1e-6)


@every_case
def test_formulas(text, expected):
    values = values_at(text, 0.7)
    algebra = algebra_of(values)
    formula = algebra.written_out(algebra.of(Ref("y")))
    x, numbers = sympy.Symbol("x"), algebra.numbers()
    derivative = calculus.derivative_of(formula, x)
    for point in POINTS:
        assert calculus.evaluate(formula, numbers | {x: point}) == approx(expected(point))
        assert calculus.evaluate(derivative, numbers | {x: point}) == approx(
            difference(expected, point), abs=1e-8
        )


@every_case
def test_spec_text_reads_back_and_latex_is_balanced(text, expected):
    definition = values_at(text, 0.7).definition
    y = fold(definition.lets["y"].value, definition)
    latex = LatexNotation(definition)(y)
    assert (latex.count("{"), latex.count(r"\left")) == (latex.count("}"), latex.count(r"\right"))
    if "series" not in text:  # A series is shown by its label.
        assert values_at(SpecNotation(definition)(y), 0.7)["y"] == approx(expected(0.7))


def integrating(cases, indexed):
    """A spec in which compartment k grows at the rate of case k, at each of the points."""
    lines = [ARRAYS, f"index p = 1..{len(POINTS)}", f"compartment X[p] = {POINTS}".replace("-", "")]
    lines.append(f"parameter side[p] = {np.sign(POINTS).tolist()}")
    if indexed:  # So many states that the model stays in arrays.
        lines.append("index many = 1..101\ncompartment Z[many]")
    for number, (text, _) in enumerate(cases.values()):
        text = re.sub(r"\bx\b", "(side[a]*X[a])", text)
        lines.append(f"compartment Y{number}[p] = 100\nY{number}[a]' = {text} for a in p")
    return compartml.parse("\n".join(lines))


def growth(cases):
    return np.array([[expected(x) for x in POINTS] for _, expected in cases.values()])


# The series changes with time, and knots may not move with the state.
RUNNABLE = {name: case for name, case in CASES.items() if name not in ("series", "moving values")}


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize("indexed", [False, True])
def test_back_ends(backend, indexed):
    if backend == "native":
        pytest.importorskip("llvmlite")
    run = integrating(RUNNABLE, indexed).simulate(1, 1, backend=backend)
    grown = [run[f"Y{number}"][-1] - 100 for number in range(len(RUNNABLE))]
    assert np.array(grown) == approx(growth(RUNNABLE), abs=1e-9)


def test_the_python_export(tmp_path):
    path = tmp_path / "exported.py"
    path.write_text(integrating(RUNNABLE, indexed=False).export("python"), encoding="utf-8")
    script = "import exported as m; print(m.rhs(0, m.initial_state()).tolist())"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert not done.stderr
    assert json.loads(done.stdout)[len(POINTS) :] == approx(growth(RUNNABLE).ravel())


def test_sbml_both_ways(tmp_path):
    pytest.importorskip("libsbml")
    cases = {name: case for name, case in RUNNABLE.items() if name != "erf"}
    path = tmp_path / "model.xml"
    path.write_text(integrating(cases, indexed=False).export("sbml"), encoding="utf-8")
    run = compartml.parse(compartml.import_sbml(path)).simulate(1, 1)
    grown = [
        [run[f"Y{k}_{p + 1}"][-1] - 100 for p in range(len(POINTS))] for k in range(len(cases))
    ]
    assert np.array(grown) == approx(growth(cases), abs=1e-9)
    with pytest.raises(compartml.InputError, match="SBML has no function like erf"):
        compartml.parse("compartment Y\nY' = erf(t)").export("sbml")


@pytest.mark.parametrize("name", CALLS)
def test_a_row_says_where_its_function_jumps_or_bends(name):
    text, expected = CALLS[name]
    x = np.linspace(-1.4001, 2.8003, 4001)
    heights = np.array([expected(point) for point in x], dtype=float)
    # Over a step of 0.001, a smooth function's second difference is far below 1e-4.
    rough = x[1:-1][np.abs(np.diff(heights, 2)) > 1e-4]
    found = Continuity.BENDS if rough.size else Continuity.SMOOTH
    if np.abs(np.diff(heights)).max() > 0.5:
        found = Continuity.JUMPS
    assert FUNCTIONS[name].continuity is found

    of_time = re.sub(r"\bx\b", "(t - 2)", text)
    definition = compartml.parse(f"compartment Y\nY' = {of_time}")._definition
    stops = switch_times(bind(definition, Values(definition)), 0.5, 5) - 2
    assert all(np.abs(stops - point).min() < 0.002 for point in rough)


def native_writer():
    pytest.importorskip("llvmlite")
    from llvmlite import ir

    from compartml.native.builder import FunctionBuilder
    from compartml.native.expressions import ExpressionWriter

    code = FunctionBuilder(ir.Module(), "test", [], 1)
    return ExpressionWriter(code, None, code.real(0))


def mathml_writer():
    from compartml.exchange.sbml.math_writer import MathWriter

    return MathWriter(lambda _: 1.0)


CONSUMERS = {
    "values": lambda values, node: values.of(node),
    "exact value": exact_value,
    "derivative": lambda _, node: partial(node, X),
    "probe": lambda values, node: Probe(values.definition, lambda _: True).value(node),
    "sympy": lambda values, node: algebra_of(values).of(node),
    "spec text": lambda values, node: SpecNotation(values.definition)(node),
    "latex": lambda values, node: LatexNotation(values.definition)(node),
    "numpy source": lambda values, node: Printer(Program(values.definition))(node),
    "llvm": lambda _, node: native_writer()(node, {}),
    "mathml": lambda _, node: mathml_writer()(Element("math"), node),
    "checker": enclose,
}


@pytest.mark.parametrize("consumer", CONSUMERS.values(), ids=CONSUMERS)
@pytest.mark.parametrize("node", [Op("sinh", (ONE,)), Fraction(1)], ids=["function", "node"])
def test_an_unknown_one_raises(consumer, node):
    with pytest.raises((UnknownExpression, Rejected), match=r"sinh|Fraction"):
        consumer(values_at("x", 1), node)


def test_editors_colour_every_function():
    rules = json.loads((ROOT / "editors/vscode/cml.tmLanguage.json").read_text("utf-8"))["patterns"]
    pygments = pytest.importorskip("pygments")
    from compartml.syntax.highlight import CmlLexer

    for name in SPEC_FUNCTIONS:
        rule = next(rule for rule in rules if re.match(rule["match"], f"{name}(x)"))
        assert rule["name"] == "support.function.cml"
        assert next(pygments.lex(f"{name}(x)", CmlLexer())) == (pygments.token.Name.Function, name)


def test_the_table_loads_no_target():
    script = "import sys, compartml.expr.derivative, compartml.expr.evaluation; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert {"sympy", "llvmlite", "scipy"}.isdisjoint(loaded)


def test_halves_round_up_and_zero_has_no_sign():
    assert [values_at("round(x)", x)["y"] for x in (-2.5, -0.5, 0.5, 1.5, 2.5)] == [-2, 0, 1, 2, 3]
    assert values_at("sign(x)", 0)["y"] == 0


def test_the_names_of_functions_are_not_reserved():
    spec = "parameter round = 2.6, sign = -1, erf = 1\ncompartment spline = round(round) + sign*erf"
    assert compartml.parse(spec + "\nspline' = -spline").initial_sizes == {"spline": 2}
    assert "write round(x)" in errors("compartment Y = round(1, 2)\nY' = 1")[0].hint


def test_a_call_is_folded_only_if_its_result_is_exact():
    def folded(text):
        definition = values_at(text, 1).definition
        return SpecNotation(definition)(fold(definition.lets["y"].value, definition))

    assert list(map(folded, ["exp(0)", "sqrt(4)", "8^2", "floor(2.5)"])) == ["1", "2", "64", "2"]
    for text in ("exp(1e-20)", "tanh(30)", "1 + 1e-20", "2^(-2000)"):
        assert folded(text) == text
