"""Builds sympy expressions from a written-out model. No text is ever parsed."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import sympy

from compartml.analysis.exact_equilibria import at_instant
from compartml.analysis.field import Field
from compartml.model.definition import entry_name, spelt_level
from compartml.model.entries import decimal, entry_expression, position_of
from compartml.model.expr import (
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

Formula = Any
_LARGEST_EXPONENT = 1000
_FUNCTIONS: dict[str, Callable[..., Formula]] = {
    "+": sympy.Add, "^": sympy.Pow, "mod": sympy.Mod, "min": sympy.Min, "max": sympy.Max,
    "exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt, "sin": sympy.sin, "cos": sympy.cos,
    "tan": sympy.tan, "atan": sympy.atan,
    "tanh": sympy.tanh, "abs": sympy.Abs, "floor": sympy.floor,
    "ceil": sympy.ceiling, "<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge,
    "==": sympy.Eq, "!=": sympy.Ne, "and": sympy.And, "or": sympy.Or, "not": sympy.Not,
    "pi": lambda: sympy.pi, "t": lambda: sympy.Symbol("t"),
    "if": lambda condition, then, otherwise: sympy.Piecewise((then, condition), (otherwise, True)),
}  # fmt: skip


class NoFormula(Exception):
    """There is no useful closed form; the argument says why."""


def rational(value: Any) -> Formula:
    return sympy.Rational(value.numerator, value.denominator)


def _is_plain_formula(written: Expr) -> bool:
    """A parameter that chooses among values reads better under its own name."""
    return bool(names_in(written)) and not any(is_op(node, "if") for node in walk(written))


class Algebra:
    """Parameters that are written from others are replaced by their expressions.

    Constant lets stay as abbreviations. Time is that of the field or, if not `frozen`, t.
    """

    def __init__(self, field: Field, frozen: bool = True) -> None:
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
            case Op("^", (_, power)) if self._is_large(power):
                raise NoFormula("an exponent in it is too large")
            case Op("min" | "max" | "mod" as op, args):
                # sympy's own attempts to simplify these are slow.
                parts = list(map(self.of, args))
                return _FUNCTIONS[op](*parts, evaluate=all(part.is_number for part in parts))
        assert isinstance(expr, Op)
        return _FUNCTIONS[expr.op](*map(self.of, expr.args))

    def _is_large(self, power: Expr) -> bool:
        """Exact arithmetic with such an exponent could not even be interrupted."""
        formula = self.written_out(self.of(power))
        if not formula.free_symbols <= self.parameters.keys():
            return False
        refs = {symbol: self.parameters[symbol] for symbol in formula.free_symbols}
        numbers = {
            s: float(self.field.values[ref.name][position_of(ref)]) for s, ref in refs.items()
        }
        return abs(evaluate(formula, numbers)) > _LARGEST_EXPONENT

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
            body = self.of(definition.body(ref))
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
            return self.at_start(written)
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
        while formula.free_symbols & self.abbreviations.keys():
            formula = formula.xreplace(self.abbreviations)
        return formula

    def numbers(self, values: Any = None) -> dict[Formula, float]:
        """The value of each parameter's symbol and each abbreviation."""
        values = values or self.field.values
        known = {
            symbol: float(values[ref.name][position_of(ref)])
            for symbol, ref in self.parameters.items()
        }
        return known | {
            symbol: evaluate(self.written_out(symbol), known) for symbol in self.abbreviations
        }

    @functools.cached_property
    def rates(self) -> list[Formula]:
        return [self.of(flow.rate) for flow in self.definition.flows]

    @functools.cached_property
    def changes(self) -> list[Formula]:
        """The right-hand side."""
        terms: dict[str, list[Formula]] = {name: [] for name in self.definition.state_names}
        for flow, rate in zip(self.definition.flows, self.rates, strict=True):
            for member, count in flow.changes.items():
                terms[member.name].append(rational(count) * rate)
        return [sympy.Add(*parts) for parts in terms.values()]


def evaluate(formula: Formula, numbers: dict[Formula, float]) -> float:
    """A formula's value in floating point; NaN if it has none."""
    try:
        return float(_evaluate(formula, numbers))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _evaluate(formula: Formula, numbers: dict[Formula, float]) -> float:
    if formula.is_Symbol:
        return numbers[formula]
    if formula.is_Add or formula.is_Mul:
        parts = [_evaluate(arg, numbers) for arg in formula.args]
        return math.fsum(parts) if formula.is_Add else math.prod(parts)
    if formula.is_Pow:
        return _evaluate(formula.base, numbers) ** _evaluate(formula.exp, numbers)
    if isinstance(formula, sympy.Max | sympy.Min):
        return (max if isinstance(formula, sympy.Max) else min)(
            _evaluate(arg, numbers) for arg in formula.args
        )
    return float(
        formula.xreplace({symbol: sympy.Float(numbers[symbol]) for symbol in formula.free_symbols})
    )


def slope_of(formula: Formula, symbol: Formula) -> Formula:
    """The derivative, with corners as choices. Sums and products skip sympy's slow dispatch."""
    if symbol not in formula.free_symbols:
        return sympy.S.Zero
    parts = formula.args
    if formula.is_Add:
        return sympy.Add(*(slope_of(part, symbol) for part in parts))
    if formula.is_Mul:
        slopes = enumerate(slope_of(part, symbol) for part in parts)
        return sympy.Add(
            *(sympy.Mul(*parts[:at], s, *parts[at + 1 :]) for at, s in slopes if s != 0)
        )
    if formula.is_Pow and symbol not in formula.exp.free_symbols:
        return formula.exp * formula.base ** (formula.exp - 1) * slope_of(formula.base, symbol)
    if isinstance(formula, sympy.Piecewise):
        return sympy.Piecewise(*((slope_of(value, symbol), holds) for value, holds in parts))
    if isinstance(formula, sympy.Abs):
        return slope_of(sympy.Piecewise((parts[0], parts[0] >= 0), (-parts[0], True)), symbol)
    if isinstance(formula, sympy.Min | sympy.Max):
        first, other = parts[0], formula.func(*parts[1:], evaluate=len(parts) == 2)
        holds = first <= other if isinstance(formula, sympy.Min) else first >= other
        return slope_of(sympy.Piecewise((first, holds), (other, True)), symbol)
    if isinstance(formula, sympy.floor | sympy.ceiling):
        return sympy.S.Zero
    if isinstance(formula, sympy.Mod):
        return slope_of(parts[0] - parts[1] * sympy.floor(parts[0] / parts[1]), symbol)
    if len(parts) == 1:
        return formula.fdiff() * slope_of(parts[0], symbol)
    return formula.diff(symbol)


def size(formula: Formula) -> int:
    """The number of names and numbers that a reader has to take in."""
    return int(formula != -1) if formula.is_Atom else sum(map(size, formula.args))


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
    nested = sympy.factor_terms(formula)
    if size(formula) > most or has_root(formula):
        return nested
    factored = _factored(formula)
    # One fraction reads better than fractions within fractions, even if a little longer.
    return factored if size(factored) <= size(nested) + 2 else nested


def _factored(formula: Formula) -> Formula:
    return sympy.Mul(*map(_collected, sympy.Mul.make_args(_unsigned(sympy.factor(formula)))))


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
    factors = [factor for part in sympy.Mul.make_args(formula) for factor in _sign_apart(part)]
    formula = sympy.Mul(*factors)
    factors = list(sympy.Mul.make_args(formula))
    for at, factor in enumerate(factors if factors[0].is_negative else ()):
        if factor.is_Add and any(part.is_Add for term in factor.args for part in term.args):
            opposite = _collected(sympy.expand(-factor))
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
