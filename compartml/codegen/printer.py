"""Writes expressions as numpy source, over a domain of index variables."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from compartml.codegen.names import Names
from compartml.codegen.program import Program, Stage
from compartml.expr.curves import curve_arguments
from compartml.expr.functions import CURVES, FUNCTIONS, required_function
from compartml.expr.tree import (
    COMPARISONS,
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    UnknownExpression,
    Var,
    free_variables,
    is_op,
    split_product,
    split_sum,
)

# How tightly a piece of code binds, which decides where it needs brackets.
LOOSE, SUM, PRODUCT, POWER, ATOM = range(5)
# Python's compiler recurses over a chain of additions, so longer sums are bracketed in chunks.
_LONGEST_SUM = 100
# Powers that are computed by multiplying, which is quicker and allows a negative base.
SMALL_POWERS = range(2, 9)
# A fraction with terms below this is written as a division, so that it can be recognised.
_LARGEST_TERM = 10**9


@dataclass(frozen=True)
class LoopDomain:
    """The index combinations that an array runs over.

    A dense domain has one axis for each variable. A listed one has a single axis, and
    `listed` names the array that holds each variable's positions.
    """

    variables: tuple[Var, ...] = ()
    listed: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.index) for variable in self.variables)


SCALAR = LoopDomain()


@dataclass
class Printer:
    program: Program
    names: Names = field(default_factory=Names)
    # Lines that run once for each set of parameter values, and the arrays read from files.
    setup: list[str] = field(default_factory=list)
    data: list[np.ndarray] = field(default_factory=list)
    _constants: dict[str, str] = field(default_factory=dict)

    def constant(self, stem: str, code: str) -> str:
        """The name of a value that `code` computes once, in the setup."""
        if code not in self._constants:
            self._constants[code] = self.names.fresh(stem)
            self.setup.append(f"{self._constants[code]} = {code}")
        return self._constants[code]

    def forget(self) -> None:
        """Stops reusing the constants written so far."""
        self._constants.clear()

    def stored(self, array: np.ndarray) -> str:
        if not any(array is known for known in self.data):
            self.data.append(array)
        return f"DATA[{next(at for at, known in enumerate(self.data) if known is array)}]"

    def listing(self, variables: tuple[Var, ...], weights: Ref) -> LoopDomain:
        """The combinations of `variables` at which constant weights are not zero."""
        dense = LoopDomain(variables)
        found = self.constant("support", f"support({self(weights, dense)}, {dense.shape})")
        arrays = (self.constant(v.name, f"{found}[{at}]") for at, v in enumerate(variables))
        return LoopDomain(variables, tuple(arrays))

    def positions(
        self, shape: tuple[int, ...], subscripts: tuple[Expr, ...], domain: LoopDomain
    ) -> str:
        arguments = ", ".join([str(shape), *(self(subscript, domain) for subscript in subscripts)])
        return self.constant("pick", f"flat_positions({arguments})")

    def entries(
        self, array: str, shape: tuple[int, ...], subscripts: tuple[Expr, ...], domain: LoopDomain
    ) -> str:
        """The entries of an array, laid out to broadcast over the domain."""
        if not subscripts:
            return array
        own = [subscript for subscript in subscripts if not isinstance(subscript, Num)]
        if not is_plain(subscripts, shape) or (domain.listed and own):
            return f"{array}.take({self.positions(shape, subscripts, domain)})"
        code = array + _index([str(s.value) if isinstance(s, Num) else ":" for s in subscripts])
        order = [own.index(variable) for variable in domain.variables if variable in own]
        if order != sorted(order):
            code += ".T" if len(order) == 2 else f".transpose{tuple(order)}"
        spread = [":" if variable in own else "None" for variable in domain.variables]
        return code + _index(spread[spread.index(":") :]) if own else code

    def __call__(self, expr: Expr, domain: LoopDomain = SCALAR, within: int = LOOSE) -> str:
        code, binding = self._code(expr, domain)
        return f"({code})" if binding < within else code

    def _code(self, expr: Expr, domain: LoopDomain) -> tuple[str, int]:
        match expr:
            case Num(value):
                return _number(value)
            case Var():
                axis = domain.variables.index(expr)
                if domain.listed:
                    return domain.listed[axis], ATOM
                later_axes = ["None" for _ in domain.variables[axis + 1 :]]
                spread = _index([":", *later_axes])
                return self.constant(expr.name, f"np.arange({len(expr.index)}){spread}"), ATOM
            case Ref(name, subscripts):
                code = self.entries(self.names(name), self.program.shape(name), subscripts, domain)
                if subscripts and self.program.stage(expr) == Stage.CONSTANT:
                    if not free_variables(expr):
                        code = self.constant(code, f"{code}.item()")
                    elif ".take(" in code:
                        code = self.constant(name, code)
                return code, ATOM
            case Lookup(table, subscripts):
                array = self.stored(table.values)
                return self.entries(array, table.values.shape, subscripts, domain), ATOM
            case Choice(position, options):
                parts = ", ".join(self(part, domain) for part in (position, *options))
                return f"option({parts})", ATOM
            case Series():
                points = f"{self.stored(expr.times)}, {self.stored(expr.values)}"
                series = self.constant("series", f"series_function({points}, {expr.stepwise})")
                return f"{series}(t)", ATOM
        if not isinstance(expr, Op):
            raise UnknownExpression(expr)
        if expr.op in CURVES:
            return self._curve(expr, domain), ATOM
        if is_op(expr, "+"):
            return self._sum(split_sum(expr), domain), SUM
        if is_op(expr, "*", "/", "neg"):
            return self._product(expr, domain)
        return self._operation(expr, domain)

    def _sum(self, terms: list[Expr], domain: LoopDomain) -> str:
        if len(terms) > _LONGEST_SUM:
            chunks = (terms[at : at + _LONGEST_SUM] for at in range(0, len(terms), _LONGEST_SUM))
            return " + ".join(f"({self._sum(chunk, domain)})" for chunk in chunks)
        return joined_terms([self(term, domain, SUM) for term in terms])

    def _product(self, expr: Op, domain: LoopDomain) -> tuple[str, int]:
        sign, above, below = split_product(expr)
        if domain.variables:  # Scalars first, so that they meet an array once.
            above.sort(key=lambda factor: len(free_variables(factor)))
        code = " * ".join(self(factor, domain, PRODUCT + 1) for factor in above)
        if len(below) == 1 and isinstance(below[0], Num) and below[0].value:
            code += f" / {self(below[0], domain, POWER)}"
        elif below:
            code += f" / ({' * '.join(self(factor, domain, PRODUCT) for factor in below)} + TINY)"
        return ("-" + code, SUM) if sign < 0 else (code, PRODUCT)

    def _curve(self, call: Op, domain: LoopDomain) -> str:
        x, knots, values = curve_arguments(call.args)
        lists = (f"[{', '.join(self(part, domain) for part in side)}]" for side in (knots, values))
        function = FUNCTIONS[call.op]
        assert function.curve is not None
        curve = function.source.format(", ".join(lists))
        if all(self.program.stage(part) == Stage.CONSTANT for part in (*knots, *values)):
            curve = self.constant("curve", curve)
        return f"{curve}({self(x, domain)}, {function.curve.order})"

    def _operation(self, expr: Op, domain: LoopDomain) -> tuple[str, int]:
        op, on_arrays = expr.op, bool(free_variables(expr))
        written = [self._code(arg, domain) for arg in expr.args]
        args = [code for code, _ in written]

        def tight(position: int, binding: int = SUM) -> str:
            return f"({args[position]})" if written[position][1] < binding else args[position]

        if op in COMPARISONS:
            return f"{tight(0)} {op} {tight(1)}", LOOSE
        if op == "^":
            exponent = expr.args[1]
            if isinstance(exponent, Num) and exponent.value in SMALL_POWERS:
                return f"{tight(0, ATOM)} ** {exponent.value}", POWER
            return f"power({args[0]}, {args[1]})", ATOM
        if op == "if" and not on_arrays:
            return f"{tight(1)} if {tight(0)} else {tight(2)}", LOOSE
        if op in ("and", "or"):
            symbol = " & " if op == "and" else " | "
            return symbol.join(tight(at, ATOM) for at in range(len(args))), LOOSE
        if op in ("min", "max") and on_arrays:
            code = args[0]
            for other in args[1:]:
                code = f"np.{op}imum({code}, {other})"
            return code, ATOM
        if op == "latch":
            return f"held[{_whole(expr.args[1])}] if held else {args[0]}", LOOSE
        if op == "cell":
            return f"in_cell(held[{_whole(expr.args[1])}], {args[0]}) if held else {args[0]}", LOOSE
        if op == "series'" and isinstance(series := expr.args[0], Series):
            points = f"{self.stored(series.times)}, {self.stored(series.values)}"
            return f"series_derivative(t, {points})", ATOM
        if op == "crossed":
            return f"crossed({args[0]}, {_whole(expr.args[1])}, stopped)", ATOM
        if op == "held":
            return written[0]
        source = _OPERATORS.get(op) or required_function(expr).source
        return source.format(", ".join(args)), ATOM


_OPERATORS = {
    "t": "t",
    "dt": "dt",
    "pi": "np.pi",
    "if": "np.where({})",
    "not": "np.logical_not({})",
    "due": "due({}, t, stopped)",
}


def is_plain(subscripts: tuple[Expr, ...], shape: tuple[int, ...]) -> bool:
    """Whether subscripts pick a view: levels that exist, and distinct variables."""
    variables = [subscript for subscript in subscripts if isinstance(subscript, Var)]
    return len(set(variables)) == len(variables) and all(
        isinstance(subscript, Var) or (isinstance(subscript, Num) and 0 <= subscript.value < size)
        for subscript, size in zip(subscripts, shape, strict=True)
    )


def joined_terms(terms: list[str]) -> str:
    signed = (f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in terms[1:])
    return terms[0] + "".join(signed) if terms else "0.0"


def _index(parts: list[str]) -> str:
    while parts and parts[-1] == ":":
        parts = parts[:-1]
    return f"[{', '.join(parts)}]" if parts else ""


def _whole(expr: Expr) -> int:
    assert isinstance(expr, Num)
    return int(expr.value)


def _number(value: Fraction) -> tuple[str, int]:
    code = repr(float(value))
    if Fraction(code) != value and max(abs(value.numerator), value.denominator) < _LARGEST_TERM:
        return f"{value.numerator} / {value.denominator}", SUM if value < 0 else PRODUCT
    return code, SUM if value < 0 else ATOM
