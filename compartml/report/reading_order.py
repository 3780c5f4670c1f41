"""Puts the compartments last in each product, and in the order of the spec, as papers write them.

sympy prints in the order of the alphabet, so beta*S*I would read I*S*beta, and S + I + R would read
I + R + S. Here each compartment's symbol is exchanged for one that sorts by its place.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from compartml.report.proof_formulas import ProofLine
from compartml.symbolic.expressions import Formula

_KEPT_AS_WRITTEN = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Min, sympy.Max, sympy.Rel)


class _Placed(sympy.Symbol):
    """Its name is its place, a space and the true name. It prints as the true name."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        # This lies after sympy's keys for symbols and sums, and before those for functions.
        return 3, 9, cls.__name__

    def _sympystr(self, printer: Any) -> str:
        return str(printer.doprint(sympy.Symbol(self.name.partition(" ")[2])))

    def _latex(self, printer: Any, **_: object) -> str:
        return self._sympystr(printer)


def in_reading_order(line: ProofLine, places: Mapping[Formula, int]) -> ProofLine:
    """`places` numbers the symbols that are to come last."""

    def placed(formula: Formula) -> Formula:
        if formula in places:
            return _Placed(f"{places[formula]:04d} {formula.name}")
        if isinstance(formula, sympy.ImmutableMatrix):
            return formula.applyfunc(placed)
        if isinstance(formula, _KEPT_AS_WRITTEN):
            return formula.func(*map(placed, formula.args), evaluate=False)
        return formula.func(*map(placed, formula.args)) if formula.is_Function else formula

    pieces = [placed(each) if isinstance(each, sympy.Basic) else each for each in line.among_words]
    return replace(line, formulas=list(map(placed, line.formulas)), among_words=pieces)
