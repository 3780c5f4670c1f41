"""Expressions of a checked model. They keep their indices and need neither sympy nor numpy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, TypeGuard

if TYPE_CHECKING:
    import numpy as np

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
LOGIC = frozenset({"and", "or", "not"})


@dataclass(frozen=True, eq=False)
class Index:
    """A named list of levels. `numbers` holds their values if all are whole numbers."""

    name: str
    levels: tuple[str, ...]
    numbers: tuple[int, ...] | None = None
    description: str = ""

    def __len__(self) -> int:
        return len(self.levels)


@dataclass(frozen=True, slots=True)
class Num:
    value: Fraction


@dataclass(frozen=True, slots=True)
class Var:
    """A bound index variable. Its value is a position in the index, counted from 0."""

    name: str
    index: Index


@dataclass(frozen=True, slots=True)
class Ref:
    """A compartment, parameter or let. Subscripts are positions, clipped to the index."""

    name: str
    subscripts: tuple[Expr, ...] = ()


@dataclass(frozen=True, slots=True)
class Op:
    """An operator, or one of the functions in `functions.py`.

    Besides the operators as a spec writes them, there are "neg", "if", "t", "pi", and "held",
    whose value is its argument and whose derivative is zero.
    """

    op: str
    args: tuple[Expr, ...] = ()


@dataclass(frozen=True, slots=True)
class Sum:
    variables: tuple[Var, ...]
    body: Expr


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers read from a file, or the values of an index's levels."""

    values: np.ndarray


@dataclass(frozen=True, slots=True)
class Lookup:
    table: Table
    subscripts: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Choice:
    """The option at a position: an array written out in a spec, one axis at a time."""

    position: Expr
    options: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """A function of time from a file. It keeps its first and last values outside its range."""

    label: str
    times: np.ndarray
    values: np.ndarray
    stepwise: bool

    def at(self, t: float) -> float:
        before = max(int(self.times.searchsorted(t, side="right")) - 1, 0)
        if self.stepwise or t <= self.times[0] or before == len(self.times) - 1:
            return float(self.values[before])
        (start, end), (first, second) = (a[before : before + 2] for a in (self.times, self.values))
        return float(first + (second - first) * (t - start) / (end - start))


Expr = Num | Var | Ref | Op | Sum | Lookup | Choice | Series


class UnknownExpression(NotImplementedError):
    """An evaluator or a printer met a node that it has no rule for. This is a bug in compartml."""

    def __init__(self, node: object) -> None:
        name = node.op if isinstance(node, Op) else type(node).__name__
        super().__init__(f"there is no rule for '{name}' here")


def num(value: int | Fraction) -> Num:
    return Num(Fraction(value))


ZERO, ONE = num(0), num(1)
TIME, PI = Op("t"), Op("pi")


def is_op(expr: Expr, *ops: str) -> TypeGuard[Op]:
    return isinstance(expr, Op) and expr.op in ops


def is_condition(expr: Expr) -> bool:
    return is_op(expr, *COMPARISONS, *LOGIC)


def children(expr: Expr) -> tuple[Expr, ...]:
    match expr:
        case Op(_, parts) | Ref(_, parts) | Lookup(_, parts):
            return parts
        case Sum(_, body):
            return (body,)
        case Choice(position, options):
            return (position, *options)
    return ()


def map_children(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    match expr:
        case Op(op, args) if args:
            return Op(op, tuple(map(change, args)))
        case Ref(name, subscripts) if subscripts:
            return Ref(name, tuple(map(change, subscripts)))
        case Lookup(table, subscripts):
            return Lookup(table, tuple(map(change, subscripts)))
        case Sum(variables, body):
            return Sum(variables, change(body))
        case Choice(position, options):
            return Choice(change(position), tuple(map(change, options)))
    return expr


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, each before its children."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(children(node)))


def names_in(expr: Expr) -> list[str]:
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Ref)))


def free_variables(*exprs: Expr) -> tuple[Var, ...]:
    """The index variables that no enclosed sum binds, in order of appearance."""
    found: dict[Var, None] = {}
    for expr in exprs:
        bound = expr.variables if isinstance(expr, Sum) else ()
        inner = (expr,) if isinstance(expr, Var) else free_variables(*children(expr))
        found.update((variable, None) for variable in inner if variable not in bound)
    return tuple(found)


def substitute(expr: Expr, positions: Mapping[Var, Expr]) -> Expr:
    """Replaces index variables, renaming a sum's own where it would capture one."""
    if not positions:
        return expr
    if isinstance(expr, Var):
        return positions.get(expr, expr)
    if isinstance(expr, Sum):
        taken = free_variables(*positions.values(), expr)
        own = []
        for variable in expr.variables:
            while variable in taken or variable in own:
                variable = Var(variable.name + "'", variable.index)
            own.append(variable)
        renamed = {**positions, **dict(zip(expr.variables, own, strict=True))}
        return Sum(tuple(own), substitute(expr.body, renamed))
    return map_children(expr, lambda child: substitute(child, positions))


def split_sum(expr: Expr) -> list[Expr]:
    """The terms of a sum; subtracted ones come negated."""
    if is_op(expr, "+"):
        return [term for arg in expr.args for term in split_sum(arg)]
    if is_op(expr, "neg"):
        return [neg(term) for term in split_sum(expr.args[0])]
    return [expr]


def split_product(expr: Expr) -> tuple[int, list[Expr], list[Expr]]:
    """The sign, the factors above the line and the factors below it."""
    if is_op(expr, "neg"):
        sign, above, below = split_product(expr.args[0])
        return -sign, above, below
    if isinstance(expr, Num) and expr.value < 0:
        return -1, [Num(-expr.value)], []
    if not is_op(expr, "*", "/"):
        return 1, [expr], []
    sign, above, below = 1, [], []
    for position, arg in enumerate(expr.args):
        inner_sign, upper, lower = split_product(arg)
        if expr.op == "/" and position == 1:
            upper, lower = lower, upper
        sign, above, below = sign * inner_sign, above + upper, below + lower
    return sign, above, below


def product(above: Iterable[Expr], below: Iterable[Expr] = (), sign: int = 1) -> Expr:
    """The inverse of `split_product`."""
    upper, lower = [f for f in above if f != ONE], [f for f in below if f != ONE]
    if ZERO in upper:
        return ZERO
    result = _joined("*", upper, ONE)
    if lower:
        result = Op("/", (result, _joined("*", lower, ONE)))
    return neg(result) if sign < 0 else result


def plain_number(expr: Expr) -> Fraction | None:
    """The exact value of simple arithmetic on numbers alone, such as 2020-09-01 + 2 weeks."""
    if isinstance(expr, Num):
        return expr.value
    if not isinstance(expr, Op):
        return None
    args = []
    for arg in expr.args:
        if (value := plain_number(arg)) is None:
            return None
        args.append(value)
    match expr.op, args:
        case "+", _:
            return sum(args, Fraction(0))
        case "*", _:
            return Fraction(math.prod(args))
        case "/", [above, below] if below:
            return above / below
        case "neg", [only]:
            return -only
        case "floor", [only]:
            return Fraction(math.floor(only))
        case "<", [left, right]:
            return Fraction(left < right)
        case "if", [holds, then, otherwise]:
            return then if holds else otherwise
    return None


def _joined(op: str, args: list[Expr], empty: Expr) -> Expr:
    if not args:
        return empty
    return args[0] if len(args) == 1 else Op(op, tuple(args))


def add(*terms: Expr) -> Expr:
    return _joined("+", [part for term in terms for part in split_sum(term) if part != ZERO], ZERO)


def neg(expr: Expr) -> Expr:
    if is_op(expr, "neg"):
        return expr.args[0]
    return Num(-expr.value) if isinstance(expr, Num) else Op("neg", (expr,))


def sub(left: Expr, right: Expr) -> Expr:
    return add(left, neg(right))


def mul(*factors: Expr) -> Expr:
    sign, above, below = split_product(Op("*", factors))
    return product(above, below, sign)


def div(above: Expr, below: Expr) -> Expr:
    return mul(Op("/", (above, below)))


def choose(condition: Expr, then: Expr, otherwise: Expr = ZERO) -> Expr:
    return then if then == otherwise else Op("if", (condition, then, otherwise))


def all_of(conditions: Iterable[Expr]) -> Expr | None:
    distinct = list(dict.fromkeys(conditions))
    return _joined("and", distinct, ONE) if distinct else None


def guarded(conditions: Iterable[Expr], value: Expr) -> Expr:
    """`value` where all the conditions hold, and zero elsewhere."""
    condition = all_of(conditions)
    return value if condition is None else choose(condition, value)


def split_guard(expr: Expr) -> tuple[Expr | None, Expr]:
    """The inverse of `guarded`."""
    if is_op(expr, "if") and expr.args[2] == ZERO:
        return expr.args[0], expr.args[1]
    return None, expr


def summed(variables: tuple[Var, ...], body: Expr) -> Expr:
    return Sum(variables, body) if variables and body != ZERO else body
