"""Writes sympy formulas in the syntax of a spec, and in LaTeX.

sympy's printers do most of the work. They look for a method named `_print_` and the class of a
node, so each such method here overrides how one kind of node is written.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from compartml.notation.latex import name_latex, number_latex, text_latex

# A fraction reads better as a decimal if both its parts are above this,
_LARGEST_SIMPLE_PART = 1000
# provided that the decimal is exact with so many places and so many digits.
_MOST_PLACES = 20
_MOST_DIGITS = 24
# A character that sorts after every letter.
_LAST = "\uffff"


def _name_of(symbol: sympy.Expr) -> str:
    """Without the place that `_with_last` may have put before it."""
    return symbol.name.split(_LAST, 2)[-1] if symbol.name.startswith(_LAST) else symbol.name


def _is_half_of_sum(expr: sympy.Expr) -> bool:
    """Whether it is (a + b)/2, as the root of a quadratic is."""
    return len(expr.args) == 2 and expr.args[0] == sympy.S.Half and expr.args[1].is_Add


def _gains_first(terms: list[sympy.Expr]) -> list[sympy.Expr]:
    """Puts the subtracted terms last, so that a sum reads 1 - p and not -p + 1."""
    return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0] < 0))


class _SpecPrinter(StrPrinter):
    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return _gains_first(super()._as_ordered_terms(expr, order))

    def _print_Symbol(self, expr: sympy.Expr) -> str:
        return _name_of(expr)

    def _call(self, name: str, expr: sympy.Expr) -> str:
        return f"{name}({', '.join(map(self._print, expr.args))})"

    def _print_Mul(self, expr: sympy.Expr) -> str:
        if _is_half_of_sum(expr):
            return f"({self._print(expr.args[1])})/2"
        return super()._print_Mul(expr)

    def _print_Pow(self, expr: sympy.Expr, rational: bool = False) -> str:
        base, power = expr.args
        if power == sympy.S.Half:
            return f"sqrt({self._print(base)})"
        if power.is_Rational and power < 0:
            inverse = base if power == -1 else sympy.Pow(base, -power, evaluate=False)
            return f"1/{self.parenthesize(inverse, PRECEDENCE['Mul'])}"
        return "^".join(self.parenthesize(part, PRECEDENCE["Pow"]) for part in (base, power))

    def _print_Max(self, expr: sympy.Expr) -> str:
        return self._call("max", expr)

    def _print_Min(self, expr: sympy.Expr) -> str:
        return self._call("min", expr)

    def _print_Abs(self, expr: sympy.Expr) -> str:
        return self._call("abs", expr)

    def _print_ceiling(self, expr: sympy.Expr) -> str:
        return self._call("ceil", expr)

    def _print_Mod(self, expr: sympy.Expr) -> str:
        return self._call("mod", expr)

    def _print_Float(self, expr: sympy.Expr) -> str:
        return f"{float(expr):.6g}"

    def _print_Exp1(self, expr: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Relational(self, expr: sympy.Rel) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op.replace('==', '=')} {self._print(expr.rhs)}"

    def _print_And(self, expr: sympy.Expr) -> str:
        return f"({' and '.join(map(self._print, expr.args))})"

    def _print_Or(self, expr: sympy.Expr) -> str:
        return f"({' or '.join(map(self._print, expr.args))})"

    def _print_Not(self, expr: sympy.Expr) -> str:
        return f"(not {self._print(expr.args[0])})"

    def _print_Piecewise(self, expr: sympy.Piecewise) -> str:
        *cases, (otherwise, _) = expr.args
        chosen = "".join(
            f"if {self._print(holds)} then {self._print(value)} else " for value, holds in cases
        )
        return f"({chosen}{self._print(otherwise)})"


class _PaperPrinter(LatexPrinter):
    names: Mapping[str, str]

    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return _gains_first(super()._as_ordered_terms(expr, order))

    def _print_Symbol(self, expr: sympy.Expr, style: str = "plain") -> str:
        # A name that starts with a digit is a decimal, from `_with_decimals`.
        name = _name_of(expr)
        return name if name[0].isdigit() else self.names.get(name) or name_latex(name)

    def _print_Mul(self, expr: sympy.Expr) -> str:
        if _is_half_of_sum(expr):
            return rf"\frac{{1}}{{2}}\left({self._print(expr.args[1])}\right)"
        return super()._print_Mul(expr)

    def _print_Float(self, expr: sympy.Expr) -> str:
        return number_latex(float(expr))

    def _print_AppliedUndef(self, expr: sympy.Expr, exp: str | None = None) -> str:
        if expr.args != (sympy.Symbol("t"),):
            # Not a series of the spec, but a function that a proof defines.
            return rf"{name_latex(expr.name)}\left({self._print(expr.args[0])}\right)"
        return rf"\text{{{text_latex(expr.name)}}}(t)" + (f"^{{{exp}}}" if exp else "")


def _with_decimals(formula: sympy.Expr | sympy.Matrix) -> sympy.Expr | sympy.Matrix:
    """A size such as 1.0001 reads better than 10001/10000. It stays exact, as a symbol."""
    if not isinstance(formula, sympy.Basic):
        return formula
    decimals = {}
    for number in formula.atoms(sympy.Rational):
        numerator, denominator = abs(number.p), number.q
        is_simple = min(numerator, denominator) <= _LARGEST_SIMPLE_PART
        is_short_decimal = 10**_MOST_PLACES % denominator == 0 and numerator < 10**_MOST_DIGITS
        if is_short_decimal and not is_simple:
            digits = f"{Decimal(numerator) / denominator:f}"
            decimals[number] = sympy.sign(number) * sympy.Symbol(digits)
    return formula.xreplace(decimals) if decimals else formula


def _with_last(formula: sympy.Expr, last: Sequence[sympy.Expr]) -> sympy.Expr:
    """sympy orders by name, capitals first. This gives beta*S*I in place of I*S*beta."""
    places = {s: sympy.Symbol(f"{_LAST}{at:05}{_LAST}{s.name}") for at, s in enumerate(last)}

    def rebuilt(part: sympy.Expr) -> sympy.Expr:
        if part.is_Symbol:
            return places.get(part, part)
        if places.keys().isdisjoint(part.free_symbols):
            return part
        if isinstance(part, sympy.Max):
            return sympy.Max(*map(rebuilt, part.args), evaluate=False)
        if part.is_Add or part.is_Mul or part.is_Pow:
            return part.func(*map(rebuilt, part.args), evaluate=False)
        return part

    return rebuilt(formula)


def _prepared(
    formula: sympy.Expr | sympy.Matrix, last: Sequence[sympy.Expr]
) -> sympy.Expr | sympy.Matrix:
    found = _with_decimals(formula)
    return _with_last(found, last) if last and isinstance(found, sympy.Expr) else found


def formula_text(formula: sympy.Expr | sympy.Matrix, last: Sequence[sympy.Expr] = ()) -> str:
    """The symbols in `last`, such as compartments, are written after the others, in this order."""
    return str(_SpecPrinter().doprint(_prepared(formula, last)))


def formula_latex(
    formula: sympy.Expr | sympy.Matrix,
    last: Sequence[sympy.Expr] = (),
    names: Mapping[str, str] | None = None,
) -> str:
    """`last` is as in `formula_text`. `names` gives some symbols a LaTeX of their own."""
    printer = _PaperPrinter({"mul_symbol": r"\,", "mat_delim": "("})
    printer.names = names or {}
    return str(printer.doprint(_prepared(formula, last)))
