"""Builds sympy expressions from a written-out model. No text is ever parsed."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import sympy

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.equilibria.exact import at_instant
from compartml.analysis.lazy import lazy
from compartml.expr.tree import (
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Series,
    is_op,
    map_children,
    names_in,
    split_product,
    walk,
)
from compartml.model.entries import decimal, entry_expression, position_of
from compartml.model.names import entry_name, spelt_level
from compartml.numerics.budget import LARGEST_EXPONENT, Stop, Stopped, charge, if_affordable
from compartml.symbolic.expressions import Formula, expanded, factored, paid, size

CHOICES = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs)
# sympy takes an exact root by raising integers to powers as large as the exponent's denominator.
_LARGEST_ROOT = 10_000
# A power of a number is rounded if it would be longer, since nobody could read it.
_MOST_BITS = 1000
# A sum that costs more to factor is left as it is.
_STEPS_TO_FACTOR = 200_000
_FUNCTIONS: dict[str, Callable[..., Formula]] = {
    "+": sympy.Add, "mod": sympy.Mod, "min": sympy.Min, "max": sympy.Max,
    "exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt, "sin": sympy.sin, "cos": sympy.cos,
    "tan": sympy.tan, "atan": sympy.atan,
    "tanh": sympy.tanh, "abs": sympy.Abs, "floor": sympy.floor,
    "ceil": sympy.ceiling, "<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge,
    "==": sympy.Eq, "!=": sympy.Ne, "and": sympy.And, "or": sympy.Or, "not": sympy.Not,
    "pi": lambda: sympy.pi, "t": lambda: sympy.Symbol("t"),
    "if": lambda condition, then, otherwise: sympy.Piecewise((then, condition), (otherwise, True)),
}  # fmt: skip
# In floating point. sympy's own evaluation changes the precision of mpmath for all threads.
_NUMERICAL: dict[Any, Callable[..., float]] = {
    sympy.Add: lambda *parts: math.fsum(parts), sympy.Mul: lambda *parts: math.prod(parts),
    sympy.Pow: math.pow, sympy.Mod: operator.mod, sympy.Min: min, sympy.Max: max,
    sympy.exp: math.exp, sympy.log: math.log, sympy.sin: math.sin, sympy.cos: math.cos,
    sympy.tan: math.tan, sympy.atan: math.atan, sympy.tanh: math.tanh, sympy.Abs: abs,
    sympy.floor: math.floor, sympy.ceiling: math.ceil, sympy.Lt: operator.lt,
    sympy.Le: operator.le, sympy.Gt: operator.gt, sympy.Ge: operator.ge, sympy.Eq: operator.eq,
    sympy.Ne: operator.ne, sympy.And: lambda *parts: all(parts),
    sympy.Or: lambda *parts: any(parts), sympy.Not: operator.not_,
    sympy.ITE: lambda condition, then, otherwise: then if condition else otherwise,
}  # fmt: skip


def rational(value: Any) -> Formula:
    return sympy.Rational(value.numerator, value.denominator)


def _is_plain_formula(written: Expr) -> bool:
    """A parameter that chooses among values reads better under its own name."""
    return bool(names_in(written)) and not any(is_op(node, "if") for node in walk(written))


class Algebra:
    """Parameters that are written from others are replaced by their expressions.

    Constant lets stay as abbreviations. Time is that of the field or, if not `frozen`, t.
    """

    def __init__(self, field: VectorField, frozen: bool = True) -> None:
        self.field, self.definition, self.frozen = field, field.definition, frozen
        self.states = [sympy.Symbol(name) for name in self.definition.state_names]
        # What each parameter's symbol and each abbreviation stands for.
        self.parameters: dict[Formula, Ref] = {}
        self.abbreviations: dict[Formula, Formula] = {}
        self._known: dict[Ref, Formula] = {}
        original = field.values.definition
        self._taken = {*original.compartments, *original.parameters, *original.lets, "t"}

    def fresh(self, name: str) -> Formula:
        """A symbol whose name is not one of the spec's."""
        stem, bracket, levels = name.partition("[")
        while {stem, stem + bracket + levels} & self._taken:
            stem += "_"
        self._taken.add(stem + bracket + levels)
        return sympy.Symbol(stem + bracket + levels)

    def of(self, expr: Expr) -> Formula:
        charge(8)
        match expr:
            case Num(value):
                return rational(value)
            case Ref():
                if expr not in self._known:
                    self._known[expr] = self._name(expr)
                return self._known[expr]
            case Series() if self.frozen:
                return rational(decimal(expr.at(self.field.t)))
            case Series():
                return sympy.Function(expr.label)(sympy.Symbol("t"))
            case Op("t") if self.frozen:
                return rational(decimal(self.field.t))
            case Op("*" | "/" | "neg"):
                sign, above, below = split_product(expr)
                return sympy.Mul(sign, *map(self.of, above), *(1 / self.of(f) for f in below))
            case Op("if", (condition, then, otherwise)) if self._is_past(condition):
                return self.of(
                    then if self.field.values.of(at_instant(condition, self.field)) else otherwise
                )
            case Op("^", (base, power)):
                return self._power(self.of(base), self.of(power))
            case Op("min" | "max" | "mod" as op, args):
                # sympy's own attempts to simplify these are slow.
                parts = list(map(self.of, args))
                return _FUNCTIONS[op](*parts, evaluate=all(part.is_number for part in parts))
        assert isinstance(expr, Op)
        parts = list(map(self.of, expr.args))
        # Each function asks sympy about the signs of its arguments.
        return _FUNCTIONS[expr.op](*(p if expr.op == "+" else paid(p, 10) for p in parts))

    def _power(self, base: Formula, exponent: Formula) -> Formula:
        whole = self.written_out(exponent)
        if whole.free_symbols <= self.parameters.keys():
            numbers = {
                s: _number(self.field.values, self.parameters[s]) for s in whole.free_symbols
            }
            if abs(evaluate(whole, numbers)) > LARGEST_EXPONENT:
                raise Stopped(Stop.EXPONENT)
        if exponent.is_Rational and exponent.q > _LARGEST_ROOT:
            exponent = sympy.Float(exponent)
        number = base.as_coeff_Mul()[0]
        if number.is_Rational and exponent.is_Rational:
            bits = (number.p * number.q).bit_length() - 1
            if bits * abs(exponent) > _MOST_BITS:
                return sympy.Float(abs(number)) ** exponent * paid(base / abs(number)) ** exponent
        return paid(base) ** exponent

    def _is_past(self, condition: Expr) -> bool:
        """Whether a condition is on time alone, and so decided by the chosen instant."""
        definition = self.definition
        return (
            self.frozen and definition.uses_time(condition) and not definition.uses_state(condition)
        )

    def _name(self, ref: Ref) -> Formula:
        definition = self.definition
        if ref.name in definition.compartments:
            return sympy.Symbol(ref.name)
        if ref.name in definition.lets:
            body = paid(self.of(definition.body(ref)))
            if not definition.is_constant(ref) or body.is_Atom or "[" in ref.name:
                return body
            self.abbreviations[sympy.Symbol(ref.name)] = body
            return sympy.Symbol(ref.name)
        return self.constant(ref)

    def constant(self, ref: Ref) -> Formula:
        """An entry of the original model at t = 0: a parameter, an initial size or a let."""
        values = self.field.values
        written = entry_expression(values, ref)
        is_parameter = ref.name in values.definition.parameters
        if (
            written is not None
            and ref.name not in names_in(written)
            and (not is_parameter or _is_plain_formula(written))
        ):
            return paid(self.at_start(written))
        pairs = zip(values.definition.named(ref.name).indices, position_of(ref), strict=True)
        name = entry_name(ref.name, (spelt_level(index.levels[at]) for index, at in pairs))
        symbol = (
            sympy.Symbol(name)
            if is_parameter
            else self.fresh(name.replace(ref.name, ref.name + "_start", 1))
        )
        self.parameters[symbol] = ref
        return symbol

    def at_start(self, expr: Expr) -> Formula:
        def marked(node: Expr) -> Expr:
            if isinstance(node, Ref):
                key = Ref(f"start {node.name}", node.subscripts)
                if key not in self._known:
                    self._known[key] = self.constant(node)
                return key
            if isinstance(node, Series):
                return Num(decimal(node.at(0.0)))
            return ZERO if node == TIME else map_children(node, marked)

        return self.of(marked(expr))

    def written_out(self, formula: Formula) -> Formula:
        """Without abbreviations."""
        while paid(formula, 0.5).free_symbols & self.abbreviations.keys():
            formula = formula.xreplace(self.abbreviations)
        return formula

    def numbers(self, values: Any = None) -> dict[Formula, float]:
        """The value of each parameter's symbol and each abbreviation."""
        values = values or self.field.values
        known = {symbol: _number(values, ref) for symbol, ref in self.parameters.items()}
        # Each abbreviation comes after those that it uses.
        for symbol, formula in self.abbreviations.items():
            known[symbol] = evaluate(formula, known)
        return known

    @lazy
    def rates(self) -> list[Formula]:
        return [paid(self.of(flow.rate), 0.3) for flow in self.definition.flows]

    @lazy
    def changes(self) -> list[Formula]:
        """The right-hand side."""
        terms: dict[str, list[Formula]] = {name: [] for name in self.definition.state_names}
        for flow, rate in zip(self.definition.flows, self.rates, strict=True):
            for member, count in flow.changes.items():
                terms[member.name].append(rational(count) * rate)
        return [sympy.Add(*parts) for parts in terms.values()]


def _number(values: Any, ref: Ref) -> float:
    return float(values[ref.name][position_of(ref)])


def evaluate(formula: Formula, numbers: dict[Formula, float]) -> float:
    """A formula's value in floating point; NaN if it has none. A condition is 1 or 0."""
    try:
        return float(_evaluate(formula, numbers))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _evaluate(formula: Formula, numbers: dict[Formula, float]) -> float:
    if formula.is_Symbol:
        return numbers[formula]
    if formula.is_Atom:
        return bool(formula) if formula.is_Boolean else float(formula)
    charge(len(formula.args))
    if isinstance(formula, sympy.Piecewise):
        values = (value for value, holds in formula.args if _evaluate(holds, numbers))
        return _evaluate(next(values, sympy.nan), numbers)
    parts = [_evaluate(arg, numbers) for arg in formula.args]
    if formula.func in _NUMERICAL:
        return _NUMERICAL[formula.func](*parts)
    return float(formula.func(*parts))


def derivative_of(formula: Formula, symbol: Formula) -> Formula:
    """The derivative, with corners as choices. Sums and products skip sympy's slow dispatch."""
    if symbol not in paid(formula, 0.15).free_symbols:
        return sympy.S.Zero
    parts = formula.args
    charge(10 + 5 * len(parts))
    if formula.is_Add:
        return sympy.Add(*(derivative_of(part, symbol) for part in parts))
    if formula.is_Mul:
        derivatives = enumerate(derivative_of(part, symbol) for part in parts)
        return sympy.Add(
            *(sympy.Mul(*parts[:at], s, *parts[at + 1 :]) for at, s in derivatives if s != 0)
        )
    if formula.is_Pow and symbol not in formula.exp.free_symbols:
        return formula.exp * formula.base ** (formula.exp - 1) * derivative_of(formula.base, symbol)
    paid(formula, 10)
    if isinstance(formula, sympy.Piecewise):
        return sympy.Piecewise(
            *((derivative_of(value, symbol), holds) for value, holds in formula.args)
        )
    if isinstance(formula, sympy.Abs):
        return derivative_of(sympy.Piecewise((parts[0], parts[0] >= 0), (-parts[0], True)), symbol)
    if isinstance(formula, sympy.Min | sympy.Max):
        first, other = parts[0], formula.func(*parts[1:], evaluate=len(parts) == 2)
        holds = first <= other if isinstance(formula, sympy.Min) else first >= other
        return derivative_of(sympy.Piecewise((first, holds), (other, True)), symbol)
    if isinstance(formula, sympy.floor | sympy.ceiling):
        return sympy.S.Zero
    if isinstance(formula, sympy.Mod):
        return derivative_of(parts[0] - parts[1] * sympy.floor(parts[0] / parts[1]), symbol)
    if len(parts) == 1:
        return formula.fdiff() * derivative_of(parts[0], symbol)
    return formula.diff(symbol)


def tidy(formula: Formula, most: int = 120) -> Formula:
    """The shortest of a few equal forms. A product is tidied factor by factor."""
    if formula.is_Atom:
        return formula
    if formula.is_Mul:
        return _unsigned(sympy.Mul(*(tidy(arg, most) for arg in formula.args)))
    if formula.is_Pow:
        return tidy(formula.base, most) ** formula.exp if formula.exp.is_Integer else formula
    if not formula.is_Add:
        return formula
    nested = sympy.factor_terms(paid(formula, 5))
    if size(formula) > most or has_root(formula):
        return nested
    single = if_affordable(_STEPS_TO_FACTOR, lambda: _factored(formula))
    # One fraction reads better than fractions within fractions, even if a little longer.
    return single if single is not None and size(single) <= size(nested) + 2 else nested


def _factored(formula: Formula) -> Formula:
    return sympy.Mul(*map(_collected, sympy.Mul.make_args(_unsigned(factored(formula)))))


def has_root(formula: Formula) -> bool:
    return any(not power.exp.is_Integer for power in formula.atoms(sympy.Pow))


def _sign_apart(factor: Formula) -> tuple[Formula, ...]:
    """-a - b as -1 and a + b, also under an integer power."""
    base, power = factor.as_base_exp()
    if base.is_Add and power.is_Integer and all(term.as_coeff_Mul()[0] < 0 for term in base.args):
        return sympy.S.NegativeOne**power, (-base) ** power
    return (factor,)


def _unsigned(formula: Formula) -> Formula:
    """-(a - b)/c as (b - a)/c."""
    parts = sympy.Mul.make_args(paid(formula, 0.5))
    factors = [factor for part in parts for factor in _sign_apart(part)]
    formula = sympy.Mul(*factors)
    factors = list(sympy.Mul.make_args(formula))
    for at, factor in enumerate(factors if factors[0].is_negative else ()):
        if factor.is_Add and any(part.is_Add for term in factor.args for part in term.args):
            opposite = _collected(expanded(-factor))
            if size(opposite) <= size(factor) and not all(
                t.as_coeff_Mul()[0] < 0 for t in opposite.args
            ):
                return sympy.Mul(-factors[0], *factors[1:at], opposite, *factors[at + 1 :])
        if factor.is_Add and any(term.as_coeff_Mul()[0] < 0 for term in factor.args):
            return sympy.Mul(-factors[0], *factors[1:at], -factor, *factors[at + 1 :])
    return formula


def _collected(factor: Formula) -> Formula:
    """With its most frequent symbol taken out, as a*(b + c) + d, where that is shorter."""
    if factor.is_Pow:
        return _collected(factor.base) ** factor.exp
    if not factor.is_Add or len(factor.args) < 3:
        return factor
    paid(factor, 4)
    counts = Counter(
        symbol
        for term in factor.args
        for symbol in sorted(term.free_symbols, key=str)
        if symbol in term.as_powers_dict()
    )
    if not counts or counts.most_common(1)[0][1] < 2:
        return factor
    common = counts.most_common(1)[0][0]
    inner = sympy.Add(*(term / common for term in factor.args if common in term.as_powers_dict()))
    rest = sympy.Add(*(term for term in factor.args if common not in term.as_powers_dict()))
    parts = (_factored(part) if len(part.args) <= 12 else part for part in (common * inner, rest))
    return min([factor, sympy.Add(*parts)], key=size)
