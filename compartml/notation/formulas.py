"""Writes sympy expressions in the syntax of a spec, and in LaTeX."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from compartml.notation.latex import name_latex, number_latex, text_latex


def _is_half_of_sum(expr: Any) -> bool:
    return len(expr.args) == 2 and expr.args[0] == sympy.S.Half and expr.args[1].is_Add


def _gains_first(terms: list[Any]) -> list[Any]:
    return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0] < 0))


class _SpecPrinter(StrPrinter):
    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return _gains_first(super()._as_ordered_terms(expr, order))

    def _call(self, name: str, expr: Any) -> str:
        return f"{name}({', '.join(map(self._print, expr.args))})"

    def _print_Mul(self, expr: Any) -> str:
        return (
            f"({self._print(expr.args[1])})/2"
            if _is_half_of_sum(expr)
            else super()._print_Mul(expr)
        )

    def _print_Pow(self, expr: Any, rational: bool = False) -> str:
        base, power = expr.args
        if power == sympy.S.Half:
            return f"sqrt({self._print(base)})"
        if power.is_Rational and power < 0:
            inverse = base if power == -1 else sympy.Pow(base, -power, evaluate=False)
            return f"1/{self.parenthesize(inverse, PRECEDENCE['Mul'])}"
        return "^".join(self.parenthesize(part, PRECEDENCE["Pow"]) for part in (base, power))

    def _print_Max(self, expr: Any) -> str:
        return self._call("max", expr)

    def _print_Min(self, expr: Any) -> str:
        return self._call("min", expr)

    def _print_Abs(self, expr: Any) -> str:
        return self._call("abs", expr)

    def _print_ceiling(self, expr: Any) -> str:
        return self._call("ceil", expr)

    def _print_Mod(self, expr: Any) -> str:
        return self._call("mod", expr)

    def _print_Float(self, expr: Any) -> str:
        return f"{float(expr):.6g}"

    def _print_Exp1(self, expr: Any) -> str:
        return "exp(1)"

    def _print_Relational(self, expr: Any) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op.replace('==', '=')} {self._print(expr.rhs)}"

    def _print_And(self, expr: Any) -> str:
        return f"({' and '.join(map(self._print, expr.args))})"

    def _print_Or(self, expr: Any) -> str:
        return f"({' or '.join(map(self._print, expr.args))})"

    def _print_Not(self, expr: Any) -> str:
        return f"(not {self._print(expr.args[0])})"

    def _print_Piecewise(self, expr: Any) -> str:
        *cases, (otherwise, _) = expr.args
        chosen = "".join(
            f"if {self._print(holds)} then {self._print(value)} else " for value, holds in cases
        )
        return f"({chosen}{self._print(otherwise)})"


class _PaperPrinter(LatexPrinter):
    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return _gains_first(super()._as_ordered_terms(expr, order))

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return expr.name if expr.name[0].isdigit() else name_latex(expr.name)

    def _print_Mul(self, expr: Any) -> str:
        if _is_half_of_sum(expr):
            return rf"\frac{{1}}{{2}}\left({self._print(expr.args[1])}\right)"
        return super()._print_Mul(expr)

    def _print_Float(self, expr: Any) -> str:
        return number_latex(float(expr))

    def _print_AppliedUndef(self, expr: Any, exp: str | None = None) -> str:
        return rf"\text{{{text_latex(expr.name)}}}(t)" + (f"^{{{exp}}}" if exp else "")


def _with_decimals(formula: Any) -> Any:
    """A size such as 1.0001 reads better than 10001/10000. It stays exact, as a symbol."""
    numbers = formula.atoms(sympy.Rational) if isinstance(formula, sympy.Expr) else ()
    decimals = {
        number: sympy.sign(number) * sympy.Symbol(f"{Decimal(abs(number.p)) / number.q:f}")
        for number in numbers
        if min(number.q, abs(number.p)) > 1000 and 10**20 % number.q == 0 and abs(number.p) < 10**24
    }
    return formula.xreplace(decimals) if decimals else formula


def formula_text(formula: Any) -> str:
    return str(_SpecPrinter().doprint(_with_decimals(formula)))


def formula_latex(formula: Any) -> str:
    return str(
        _PaperPrinter({"mul_symbol": r"\,", "mat_delim": "("}).doprint(_with_decimals(formula))
    )
