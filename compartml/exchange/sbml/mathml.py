"""From libsbml's formulas to expressions. Function definitions are written out."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction

import libsbml

from compartml import limits
from compartml.errors import InputError
from compartml.exchange.sbml.document import inexpressible
from compartml.exchange.sbml.draft import Draft
from compartml.exchange.sbml.series import as_series
from compartml.expr.functions import FUNCTIONS
from compartml.expr.tree import (
    ONE,
    PI,
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    add,
    all_of,
    choose,
    div,
    is_condition,
    is_op,
    mul,
    neg,
    num,
    split_product,
    sub,
    walk,
)

TWO = num(2)
TRUE, FALSE = Op("==", (ONE, ONE)), Op("==", (ONE, ZERO))
NOT_A_NUMBER = Op("log", (num(-1),))
_AVOGADRO = Num(Fraction("6.02214179e23"))
# The language has no infinity, and reads no number much smaller than the second of these.
_INFINITY, _SMALLEST_NUMBER = 1e99, 1e-285
# Larger factorials are refused, since they soon overflow.
_FACTORIALS = range(100)
# A longer piecewise formula is split among lets, since a spec may nest only so deeply.
_PIECES_PER_LET = 30
# Up to this many, reading the children of a node by position is quick enough.
_CHILDREN_READ_IN_PLACE = 200


def _call(name: str) -> Callable[..., Expr]:
    return lambda *args: Op(name, args)


_exp, _log, _sqrt, _atan, _floor = map(_call, ("exp", "log", "sqrt", "atan", "floor"))


def _square(x: Expr) -> Expr:
    return Op("^", (x, TWO))


def _arcsin(x: Expr) -> Expr:
    return mul(TWO, _atan(div(x, add(ONE, _sqrt(sub(ONE, _square(x)))))))


def _quotient(a: Expr, b: Expr) -> Expr:
    """Rounded towards zero."""
    return choose(Op("<", (div(a, b), ZERO)), Op("ceil", (div(a, b),)), _floor(div(a, b)))


def _difference(a: Expr, b: Expr) -> Expr:
    """Also finds a - m*floor(a/m), which is how SBML has to write mod(a, m)."""
    sign, above, below = split_product(b)
    for whole in (factor for factor in above if sign > 0 and is_op(factor, "floor")):
        modulus = div(mul(*(factor for factor in above if factor is not whole)), mul(*below))
        if whole == _floor(div(a, modulus)):
            return Op("mod", (a, modulus))
    return sub(a, b)


_UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{
        function.mathml: _call(function.name)
        for function in FUNCTIONS.values()
        if function.mathml and function.accepts(1)
    },
    "sinh": lambda x: div(sub(_exp(x), _exp(neg(x))), TWO),
    "cosh": lambda x: div(add(_exp(x), _exp(neg(x))), TWO),
    "arcsin": _arcsin,
    "arccos": lambda x: sub(div(PI, TWO), _arcsin(x)),
    "arcsinh": lambda x: _log(add(x, _sqrt(add(_square(x), ONE)))),
    "arccosh": lambda x: _log(add(x, _sqrt(sub(_square(x), ONE)))),
    "arctanh": lambda x: div(_log(div(add(ONE, x), sub(ONE, x))), TWO),
}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "divide": lambda a, b: NOT_A_NUMBER if a == b == ZERO else div(a, b),
    "minus": _difference,
    "power": _call("^"),
    "log": lambda base, x: Op("log10", (x,)) if base == num(10) else div(_log(x), _log(base)),
    "root": lambda degree, x: _sqrt(x) if degree == TWO else Op("^", (x, div(ONE, degree))),
    "quotient": _quotient,
    "rem": lambda a, b: sub(a, mul(b, _quotient(a, b))),
}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"}


def as_number(expr: Expr) -> Expr:
    return choose(expr, ONE) if is_condition(expr) else expr


def as_condition(expr: Expr) -> Expr:
    return expr if is_condition(expr) else Op("!=", (expr, ZERO))


class MathReader:
    """`symbol` gives the value of an id, and `rate_of` its derivative."""

    def __init__(
        self,
        model: libsbml.Model,
        draft: Draft,
        symbol: Callable[[str], Expr],
        rate_of: Callable[[str], Expr],
    ) -> None:
        self._draft, self._symbol, self._rate_of = draft, symbol, rate_of
        self._functions = {each.getId(): each for each in model.function_definitions}
        self._where, self._calls, self._size = "", list[str](), 0

    def read(
        self, node: libsbml.ASTNode, where: str, local: Mapping[str, Expr] | None = None
    ) -> Expr:
        """A number or a condition. `where` names its place in an error."""
        self._where = where
        return self._read(node, local or {})

    def number(self, value: float) -> Expr:
        if math.isnan(value):
            return NOT_A_NUMBER
        if math.isinf(value):
            self._draft.note("Infinity is written as 1e99.")
            value = math.copysign(_INFINITY, value)
        return Num(Fraction(repr(value)) if abs(value) > _SMALLEST_NUMBER else Fraction(0))

    def _read(self, node: libsbml.ASTNode, local: Mapping[str, Expr]) -> Expr:
        kind, name = node.getType(), node.getName() or ""
        self._grow(1)
        if node.isNumber():
            return self._literal(node)
        if kind == libsbml.AST_NAME:
            if name in local and self._calls:
                self._grow(sum(1 for _ in walk(local[name])))
            return local[name] if name in local else self._symbol(name)
        constants: dict[int, Expr] = {
            libsbml.AST_NAME_TIME: TIME,
            libsbml.AST_NAME_AVOGADRO: _AVOGADRO,
            libsbml.AST_CONSTANT_PI: self.number(math.pi) if "pi" in self._draft.taken else PI,
            libsbml.AST_CONSTANT_E: _exp(ONE),
            libsbml.AST_CONSTANT_TRUE: TRUE,
            libsbml.AST_CONSTANT_FALSE: FALSE,
        }
        if kind in constants:
            return constants[kind]
        operands = _operands(node)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            is_plain = len(operands) == 1 and operands[0].getType() == libsbml.AST_NAME
            if not is_plain or self._calls:
                raise inexpressible(f"this use of rateOf in {self._where}")
            return ZERO if operands[0].getName() in local else self._rate_of(operands[0].getName())
        args = [self._read(operand, local) for operand in operands]
        if kind == libsbml.AST_FUNCTION:
            return self._applied(name, args)
        name = "delay" if kind == libsbml.AST_FUNCTION_DELAY else name
        name = _OPERATORS[node.getCharacter()] if node.isOperator() else name
        result = self._logical(name, args) or self._arithmetic(name, list(map(as_number, args)))
        if result is None:
            raise inexpressible(f"the function {name or 'lambda'}, as used in {self._where}")
        return result

    def _grow(self, nodes: int) -> None:
        self._size += nodes
        if self._size > limits.SBML_NODES:
            raise inexpressible(f"formulas of over {limits.SBML_NODES:,} terms in all")

    def _literal(self, node: libsbml.ASTNode) -> Expr:
        if node.isRational():
            return div(num(node.getNumerator()), num(node.getDenominator()))
        if node.getType() == libsbml.AST_REAL_E:
            return self.number(float(f"{node.getReal():.15g}"))
        return num(node.getInteger()) if node.isInteger() else self.number(node.getReal())

    def _applied(self, name: str, args: list[Expr]) -> Expr:
        function = self._functions.get(name)
        body = function and function.getBody()
        if (
            function is None
            or body is None
            or function.getNumArguments() != len(args)
            or name in self._calls
        ):
            message = f"{self._where} calls '{name}', which is not defined for that use"
            raise InputError(message, "correct the SBML file")
        names = (function.getArgument(at).getName() for at in range(len(args)))
        self._calls.append(name)
        result = self._read(body, dict(zip(names, args, strict=True)))
        self._calls.pop()
        return result

    def _logical(self, name: str, args: list[Expr]) -> Expr | None:
        if name == "piecewise":
            return self._piecewise(args)
        if name in _RELATIONS:
            pairs = itertools.pairwise(map(as_number, args))
            return all_of(Op(_RELATIONS[name], pair) for pair in pairs) or TRUE
        conditions = tuple(map(as_condition, args))
        if name in ("and", "or"):
            if not args:
                return TRUE if name == "and" else FALSE
            return Op(name, conditions) if len(args) > 1 else conditions[0]
        if name == "xor":
            return functools.reduce(_either, conditions) if args else FALSE
        if name == "implies" and len(args) == 2:
            return Op("or", (Op("not", conditions[:1]), conditions[1]))
        return Op("not", conditions) if name == "not" and len(args) == 1 else None

    def _piecewise(self, args: list[Expr]) -> Expr:
        if len(args) % 2 == 0:
            self._draft.note("A piecewise formula with no `otherwise` is 0 where no piece applies.")
        result = as_number(args.pop()) if len(args) % 2 else ZERO
        if len(args) > 2 * _PIECES_PER_LET:
            series = as_series(list(zip(args[::2], args[1::2], strict=True)), result)
            if series is not None:
                return series
        for count in range(1, len(args) // 2 + 1):
            result = choose(as_condition(args.pop()), as_number(args.pop()), result)
            if args and count % _PIECES_PER_LET == 0:
                name = self._draft.fresh("later_pieces")
                self._draft.lets[name], result = result, Ref(name)
        return result

    def _arithmetic(self, name: str, args: list[Expr]) -> Expr | None:
        if name in ("plus", "times"):
            return add(*args) if name == "plus" else mul(*args)
        if name in ("min", "max") and args:
            return Op(name, tuple(args)) if len(args) > 1 else args[0]
        if len(args) == 2:
            if name == "delay" and args[1] == ZERO:
                return args[0]
            return _BINARY[name](*args) if name in _BINARY else None
        if len(args) != 1:
            return None
        (x,) = args
        if name == "factorial" and isinstance(x, Num) and x.value in _FACTORIALS:
            return num(math.factorial(int(x.value)))
        if name in _RECIPROCALS:
            return div(ONE, _UNARY[_RECIPROCALS[name]](x))
        if name.removeprefix("arc") in _RECIPROCALS:
            return _UNARY["arc" + _RECIPROCALS[name.removeprefix("arc")]](div(ONE, x))
        if name == "minus":
            return neg(x)
        return _UNARY[name](x) if name in _UNARY else None


def _either(a: Expr, b: Expr) -> Expr:
    return Op("or", (Op("and", (a, Op("not", (b,)))), Op("and", (Op("not", (a,)), b))))


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """libsbml walks a linked list to reach child n, so a long list is rotated once instead."""
    count = node.getNumChildren()
    if count <= _CHILDREN_READ_IN_PLACE:
        return list(map(node.getChild, range(count)))
    children = []
    for _ in range(count):
        children.append(node.getChild(0))
        node.removeChild(0)
        node.addChild(children[-1])
    return children


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """libsbml nests a long sum or product two terms at a time."""
    kind, found, pending = node.getType(), [], [node]
    while pending:
        top = pending.pop()
        if top is node or (top.getType() == kind and kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)):
            pending += reversed(_children(top))
        else:
            found.append(top)
    return found
