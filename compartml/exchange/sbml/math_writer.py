"""Writes expressions as MathML."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from fractions import Fraction
from xml.etree.ElementTree import Element, SubElement

from compartml.exchange.sbml.draft import Refusal
from compartml.expr.functions import required_function, written_out
from compartml.expr.tree import (
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Series,
    UnknownExpression,
    add,
    div,
    is_op,
    mul,
    product,
    split_product,
    sub,
)

# The tags of the operators. Those of the functions are in their table.
_TAGS = {
    "+": "plus", "*": "times", "/": "divide", "divide": "divide", "neg": "minus", "^": "power",
    "<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq",
    "and": "and", "or": "or", "not": "not",
}  # fmt: skip
_TIME = {"encoding": "text", "definitionURL": "http://www.sbml.org/sbml/symbols/time"}


class MathWriter:
    """`at_start` evaluates an expression, to find the divisions that need 0/0 to be 0."""

    def __init__(self, at_start: Callable[[Expr], float]) -> None:
        self._at_start = at_start

    def __call__(self, parent: Element, expr: Expr) -> None:
        self._write(SubElement(parent, "math", xmlns="http://www.w3.org/1998/Math/MathML"), expr)

    def _write(self, parent: Element, expr: Expr) -> None:
        match expr:
            case Num(value):
                _number(parent, value)
            case Ref(name):
                SubElement(parent, "ci").text = name
            case Series():
                self._pieces(parent, *_series_pieces(expr))
            case Op("t"):
                SubElement(parent, "csymbol", _TIME).text = "time"
            case Op("pi"):
                SubElement(parent, "pi")
            case Op("if"):
                pieces: list[tuple[Expr, Expr]] = []
                while is_op(expr, "if"):
                    condition, then, expr = expr.args
                    pieces.append((then, condition))
                self._pieces(parent, pieces, expr)
            case Op("mod", (value, modulus)):
                # As a difference, which the reader recognises; MathML's rem rounds towards zero.
                whole = Op("floor", (div(value, modulus),))
                self._apply(parent, "minus", value, mul(modulus, whole))
            case Op("*" | "/" | "neg"):
                self._product(parent, expr)
            case Op(op, args) if op in _TAGS:
                self._apply(parent, _TAGS[op], *args)
            case Op():
                self._function(parent, expr)
            case _:
                raise UnknownExpression(expr)

    def _function(self, parent: Element, call: Op) -> None:
        function = required_function(call)
        if function.mathml:
            self._apply(parent, function.mathml, *call.args)
        elif function.written_out:
            self._write(parent, written_out(call, lambda part: part))
        else:
            hint = "write the model without it, or export --to python"
            raise Refusal(f"SBML has no function like {function.name}", hint)

    def _apply(self, parent: Element, tag: str, *args: Expr) -> None:
        element = SubElement(parent, "apply")
        SubElement(element, tag)
        for arg in args:
            self._write(element, arg)

    def _product(self, parent: Element, expr: Op) -> None:
        sign, above, below = split_product(expr)
        top, bottom = product(above, sign=sign), product(below)
        if not below:
            self._apply(parent, _TAGS[expr.op], *expr.args)
        elif self._at_start(bottom) != 0:
            self._apply(parent, "divide", top, bottom)
        else:
            empty = Op("and", (Op("==", (top, ZERO)), Op("==", (bottom, ZERO))))
            self._pieces(parent, [(ZERO, empty)], Op("divide", (top, bottom)))

    def _pieces(self, parent: Element, pieces: list[tuple[Expr, Expr]], otherwise: Expr) -> None:
        element = SubElement(parent, "piecewise")
        for pair in pieces:
            piece = SubElement(element, "piece")
            for part in pair:
                self._write(piece, part)
        self._write(SubElement(element, "otherwise"), otherwise)


def _number(parent: Element, value: Fraction) -> None:
    digits, _, exponent = repr(float(value)).partition("e")
    element = SubElement(parent, "cn", {"type": "e-notation"} if exponent else {})
    element.text = digits.removesuffix(".0")
    if exponent:
        separator = SubElement(element, "sep")
        separator.tail = str(int(exponent))


def _series_pieces(series: Series) -> tuple[list[tuple[Expr, Expr]], Expr]:
    points = [
        (Num(Fraction(repr(t))), Num(Fraction(repr(value))))
        for t, value in zip(series.times.tolist(), series.values.tolist(), strict=True)
    ]
    pieces: list[tuple[Expr, Expr]] = [(points[0][1], Op("<", (TIME, points[0][0])))]
    for (start, first), (end, second) in itertools.pairwise(points):
        rise = 0 if series.stepwise else second.value - first.value
        derivative = Num(rise / (end.value - start.value))
        pieces.append((add(first, mul(derivative, sub(TIME, start))), Op("<", (TIME, end))))
    return pieces, points[-1][1]
