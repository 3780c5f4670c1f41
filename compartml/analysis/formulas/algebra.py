"""Builds sympy formulas from the expressions of a model. No text is ever parsed.

The model must have no indices left: each stratum, such as S[child], is a compartment of its own.

Compartments and parameters become symbols, and numbers become exact fractions. Given
`parameter gamma = 1/period`, the rate `gamma*I` becomes `I/period`, so that a formula shows what
the spec really depends on. It stops when the budget of steps runs out, or an exponent is too large.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from fractions import Fraction

import sympy

from compartml.analysis.dynamics.fixed_time import at_instant
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.lazy import lazy
from compartml.expr.functions import FUNCTIONS, written_out
from compartml.expr.tree import (
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Series,
    UnknownExpression,
    is_op,
    map_children,
    names_in,
    split_product,
    walk,
)
from compartml.model.entries import decimal, entry_expression, position_of
from compartml.model.names import entry_name, spelt_level
from compartml.model.values import Values
from compartml.notation.latex import name_latex
from compartml.numerics.budget import LARGEST_EXPONENT, Stop, Stopped, charge
from compartml.symbolic.expressions import Formula, paid

CHOICES = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs)
# sympy takes an exact root by raising integers to powers as large as the exponent's denominator.
_LARGEST_ROOT = 10_000
# A power of a number is rounded if it would be longer, since nobody could read it.
_MOST_BITS = 1000
_OPERATIONS: dict[str, Callable[..., Formula]] = {
    "<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge,
    "==": sympy.Eq, "!=": sympy.Ne, "and": sympy.And, "or": sympy.Or, "not": sympy.Not,
    "pi": lambda: sympy.pi, "t": lambda: sympy.Symbol("t"),
    "if": lambda condition, then, otherwise: sympy.Piecewise((then, condition), (otherwise, True)),
    **{name: getattr(sympy, row.sympy) for name, row in FUNCTIONS.items() if row.sympy},
}  # fmt: skip


def rational(value: Fraction) -> Formula:
    return sympy.Rational(value.numerator, value.denominator)


def _is_plain_formula(written: Expr) -> bool:
    """True for `1/period`. A parameter that is a number, or has an `if`, keeps its own name."""
    return bool(names_in(written)) and not any(is_op(node, "if") for node in walk(written))


class Algebra:
    """Parameters that are written from others are replaced by their expressions.

    A constant let, such as `let k = gamma + mu`, keeps its name: it is an *abbreviation*. If
    `frozen`, time is the number `field.t`. Otherwise it is the symbol t.
    """

    def __init__(self, field: VectorField, frozen: bool = True) -> None:
        self.field, self.definition, self.frozen = field, field.definition, frozen
        self.states = [sympy.Symbol(name) for name in self.definition.state_names]
        # What each parameter's symbol and each abbreviation stands for.
        self.parameters: dict[Formula, Ref] = {}
        self.abbreviations: dict[Formula, Formula] = {}
        self._known: dict[Ref, Formula] = {}
        original = field.values.definition
        # Names are compared as they are typeset, since S0 and S_0 look alike on a page.
        names = (*original.compartments, *original.parameters, *original.lets, "t", "R0")
        self._taken = set(map(name_latex, names))

    def is_free(self, name: str) -> bool:
        """Whether nothing else has this name, or one that looks like it."""
        return self._taken.isdisjoint(map(name_latex, (name, name.partition("[")[0])))

    def fresh(self, *wishes: str) -> Formula:
        """A symbol with the first of these names that is free, or else the last with a number."""
        stem, bracket, levels = wishes[-1].partition("[")
        longer = (f"{stem}_{count}{bracket}{levels}" for count in itertools.count(1))
        name = next(filter(self.is_free, itertools.chain(wishes, longer)))
        self._taken.add(name_latex(name))
        return sympy.Symbol(name)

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
                # `above` holds the factors of the numerator, and `below` those of the denominator.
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
                return _OPERATIONS[op](*parts, evaluate=all(part.is_number for part in parts))
            case Op("+", terms):
                return sympy.Add(*map(self.of, terms))
            case Op(op, args) if op in _OPERATIONS:
                # Each function asks sympy about the signs of its arguments.
                return _OPERATIONS[op](*(paid(self.of(arg), 10) for arg in args))
            case Op():
                return self.of(written_out(expr, self._translated))
        raise UnknownExpression(expr)

    def _translated(self, part: Expr) -> Expr:
        """A reference to the formula for `part`, which is then built only once."""
        if self.definition.uses_time(part):  # Left in view, so that `_is_past` can decide on it.
            return part
        formula = paid(self.of(part))
        key = Ref(f"part {len(self._known)}")
        self._known[key] = formula
        return key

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
        """`formula` with each abbreviation replaced by what it stands for."""
        while paid(formula, 0.5).free_symbols & self.abbreviations.keys():
            formula = formula.xreplace(self.abbreviations)
        return formula

    def named_totals(self) -> dict[Formula, Formula]:
        """The lets that are plain sums of compartments, such as N = S + I + R."""
        compartments, found = self.definition.compartments, {}
        for name, let in self.definition.lets.items():
            members = let.value.args if is_op(let.value, "+") and "[" not in name else ()
            if members and all(isinstance(m, Ref) and m.name in compartments for m in members):
                found[sympy.Symbol(name)] = self.of(let.value)
        return found

    def numbers(self, values: Values | None = None) -> dict[Formula, float]:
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


def _number(values: Values, ref: Ref) -> float:
    return float(values[ref.name][position_of(ref)])
