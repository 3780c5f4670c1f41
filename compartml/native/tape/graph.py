"""Records arithmetic on single numbers as a graph.

`beta*S*I` with beta = 0.3 becomes the node `*(*(0.3, S), I)`, where S and I are *registers*: places
whose values are known only during a run. What is known now is worked out now, so `0*S` is the
number 0, and equal parts are made only once. A condition is the number 1 or 0.
"""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from compartml.expr.functions import FUNCTIONS

# To write a larger graph takes seconds, and numpy's array code is then about as quick to run.
_MOST_NODES = 200_000

# The operations besides the functions of the C library, each with its value on numbers.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": np.divide,
    "^": np.float_power,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "min": np.minimum,
    "max": np.maximum,
    "if": lambda condition, then, otherwise: then if condition else otherwise,
}


class DoesNotFitOnTape(Exception):
    """The argument names what cannot be written, to follow the words "cannot run"."""


class Varies(enum.IntEnum):
    """How often a value changes. That of an operation is the most of any of its arguments."""

    NEVER = 0
    # With the estimates, and when an event sets a parameter.
    WITH_PARAMETERS = 1
    DURING_A_RUN = 2


class Scalar:
    """A node: a number, a register, or an operation on earlier nodes. A number has a `value`."""

    __slots__ = ("args", "graph", "op", "position", "value", "varies")

    def __init__(self, graph: Graph, op: str, args: tuple[Scalar, ...], varies: Varies) -> None:
        self.graph, self.op, self.args, self.varies = graph, op, args, varies
        self.value: float | None = None
        # A node is made after its arguments, so this is an order in which to compute them.
        self.position = graph.next_position()

    def __add__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("+", self, other)

    def __mul__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("*", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Scalar:
        return self * -1

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self + -other

    def __rsub__(self, other: float) -> Scalar:
        return -self + other

    def __truediv__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("/", self, other)

    def __lt__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("<", self, other)

    def __le__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("<=", self, other)

    def __gt__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("<", other, self)

    def __ge__(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("<=", other, self)

    def __and__(self, other: Scalar) -> Scalar:
        return self * other

    def __or__(self, other: Scalar) -> Scalar:
        if self.value == 0 or other.value == 0:
            return self + other
        return self.graph.apply("max", self, other)

    def __invert__(self) -> Scalar:
        return 1 - self

    def __abs__(self) -> Scalar:
        return self.graph.apply("abs", self)

    def equals(self, other: Scalar | float) -> Scalar:
        return self.graph.apply("==", self, other)

    def where(self, then: Scalar | float, otherwise: Scalar | float) -> Scalar:
        """`then` if this condition holds, and else `otherwise`."""
        return self.graph.apply("if", self, then, otherwise)

    def sign(self) -> Scalar:
        return (self > 0) - (self < 0)


class Graph:
    """Makes nodes, and remembers them so that each is made once."""

    def __init__(self) -> None:
        self._count = 0
        self._numbers: dict[float, Scalar] = {}
        self._operations: dict[tuple[str, tuple[Scalar, ...]], Scalar] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def next_position(self) -> int:
        self._count += 1
        if self._count > _MOST_NODES:
            raise DoesNotFitOnTape(f"a fit with over {_MOST_NODES:,} terms")
        return self._count

    def number(self, value: float) -> Scalar:
        value = float(value)
        if value not in self._numbers:
            self._numbers[value] = Scalar(self, "number", (), Varies.NEVER)
            self._numbers[value].value = value
        return self._numbers[value]

    def register(self, varies: Varies = Varies.DURING_A_RUN) -> Scalar:
        return Scalar(self, "register", (), varies)

    def any(self, conditions: Iterable[Scalar]) -> Scalar:
        found = self.zero
        for condition in conditions:
            found |= condition
        return found

    def apply(self, op: str, *given: Scalar | float) -> Scalar:
        """`op` is one of ARITHMETIC, or a function of the language that the C library has."""
        args = tuple([arg if isinstance(arg, Scalar) else self.number(arg) for arg in given])
        if (op, args) not in self._operations:
            varies = max([arg.varies for arg in args])
            found = self._simpler(op, args) if varies else self._worked_out(op, args)
            self._operations[op, args] = found or Scalar(self, op, args, varies)
        return self._operations[op, args]

    @np.errstate(all="ignore")
    def _worked_out(self, op: str, args: tuple[Scalar, ...]) -> Scalar:
        function: Callable[..., Any] = ARITHMETIC.get(op) or FUNCTIONS[op].numpy
        return self.number(function(*(arg.value for arg in args)))

    def _simpler(self, op: str, args: tuple[Scalar, ...]) -> Scalar | None:
        """The result, if it takes no operation."""
        if op == "if":
            condition, then, otherwise = args
            if condition.value is not None:
                return then if condition.value else otherwise
            return then if then is otherwise else None
        if op == "/":
            return args[0] if args[0].value == 0 or args[1].value == 1 else None
        if op in ("+", "*"):
            for known, other in (args, args[::-1]):
                if known.value == (0 if op == "+" else 1):
                    return other
                if op == "*" and known.value == 0:
                    return known
        return None


def nodes_behind(results: Iterable[Scalar], is_known: Callable[[Scalar], bool]) -> list[Scalar]:
    """The results and what they need, each after its arguments. Known nodes are not entered."""
    found: set[Scalar] = set()
    pending = list(results)
    while pending:
        node = pending.pop()
        if node not in found and not is_known(node):
            found.add(node)
            pending += node.args
    return sorted(found, key=operator.attrgetter("position"))
