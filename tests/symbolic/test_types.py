"""The types of formulas and polynomials are real ones, and the stubs describe the real sympy."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import sympy

from compartml.symbolic.expressions import Formula, FormulaMatrix
from compartml.symbolic.polynomials import Coefficient, Poly

ROOT = Path(__file__).parents[2]
STUBS = sorted((ROOT / "stubs").rglob("*.pyi"))

MISTAKES = """\
from compartml.symbolic.expressions import Formula, FormulaMatrix, size
from compartml.symbolic.polynomials import Poly, weight

def use(formula: Formula, matrix: FormulaMatrix, poly: Poly) -> None:
    size(formula + matrix[0, 0] * weight(poly * poly.LC))
    weight(formula)  # wrong
    size(poly)  # wrong
    size(matrix)  # wrong
    formula.xreplaec({})  # wrong
    matrix.trace().rows  # wrong
    poly.monic().degre(0)  # wrong
    poly.LC.numerater  # wrong
"""


def test_each_type_holds_only_its_own_kind():
    x = sympy.Symbol("x")
    _, y = sympy.ring("y", sympy.QQ)
    examples = {Formula: x + 1, FormulaMatrix: sympy.Matrix([x]), Poly: y + 1, Coefficient: y.LC}
    for kind, own in examples.items():
        assert [value for value in examples.values() if isinstance(value, kind)] == [own]


def test_mypy_rejects_a_wrong_kind_and_a_misspelt_method(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "mistakes.py"
    script.write_text(MISTAKES)
    # Reading the rest of the package would take much longer.
    sources = ["compartml/symbolic/expressions.py", "compartml/symbolic/polynomials.py"]
    options = ["--follow-imports=skip", f"--cache-dir={os.devnull}"]
    command = [sys.executable, "-m", "mypy", *options, str(script), *sources]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = [line for line in report.splitlines() if "mistakes.py:" in line and ": error:" in line]
    rejected = {int(line.partition("mistakes.py:")[2].partition(":")[0]) for line in errors}
    lines = enumerate(MISTAKES.splitlines(), 1)
    assert rejected == {number for number, line in lines if line.endswith("# wrong")}


@pytest.mark.parametrize("stub", STUBS, ids=lambda stub: stub.relative_to(ROOT).as_posix())
def test_sympy_has_every_class_function_and_method_of_the_stubs(stub):
    parts = stub.relative_to(ROOT / "stubs").with_suffix("").parts
    module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
    # These belong to each ring, or to one kind of formula, and not to the declared class.
    elsewhere = {"monomial_div", "monomial_ldiv", "monomial_mul", "fdiff", "__invert__"}
    elsewhere.add("__iter__")  # A matrix is iterated through __getitem__.
    for node in ast.parse(stub.read_text()).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_"):
            real = getattr(module, node.name)
            methods = {part.name for part in node.body if isinstance(part, ast.FunctionDef)}
            assert {name for name in methods - elsewhere if not hasattr(real, name)} == set()
