"""Formulas in the syntax of a spec."""

import pytest
import sympy

from compartml.notation.formulas import formula_text

S = sympy.Symbol("S")
SIZE = sympy.Rational(10001, 10000)


@pytest.mark.parametrize(
    ("formula", "text"),
    [(SIZE * S, "1.0001*S"), (sympy.Le(S, SIZE), "S <= 1.0001"), (S / 4, "S/4")],
)
def test_a_long_fraction_is_written_as_its_decimal(formula, text):
    assert formula_text(formula) == text
