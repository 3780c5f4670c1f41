"""The functions of the language, one row each.

Every evaluator, printer and differentiator reads this table, and every list of function names
comes from it. To add a function, add a row: tests/expr/test_functions.py then takes it through
each of them, and asks for an independent value to compare with.

A row names the function in each target: C, sympy and MathML. Where a target lacks it, the row
leaves that column out and says instead how the function is `written_out` in simpler ones. For
example, `round(x)` is `floor(x + 1/2)`. Names are text, so this module loads none of the targets.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction

import numpy as np

from compartml.expr.curves import Abbreviate, CurveKind, curve_arguments, distances_to_knots
from compartml.expr.tree import (
    COMPARISONS,
    ONE,
    PI,
    ZERO,
    Expr,
    Num,
    Op,
    UnknownExpression,
    add,
    choose,
    div,
    mul,
    neg,
    num,
    sub,
)
from compartml.numerics.special import PiecewiseCurve, error_function

Numbers = float | np.ndarray
ChangeOf = Callable[[Expr], Expr]
# The derivative of a call, given the function that differentiates its arguments.
DerivativeRule = Callable[[Op, ChangeOf], Expr]


class Continuity(Enum):
    SMOOTH = auto()
    BENDS = auto()
    JUMPS = auto()


@dataclass(frozen=True, kw_only=True)
class MathFunction:
    name: str
    # As a hint shows them. "..." allows any number more.
    arguments: tuple[str, ...] = ("x",)
    derivative: DerivativeRule

    # Its value on arrays, and the same as generated Python, with {} for the arguments.
    numpy: Callable[..., Numbers]
    source: str
    # Its name in the C library, which LLVM code calls; in sympy; and in MathML.
    c: str | None = None
    sympy: str | None = None
    mathml: str | None = None
    written_out: Callable[[Op, Abbreviate], Expr] | None = None
    # With %s for the arguments. Without it, the name is set upright before brackets.
    latex: str | None = None

    continuity: Continuity = Continuity.SMOOTH
    # From its arguments: it jumps or bends where one of these is zero, or this is a whole number.
    breaks_at_zero: Callable[..., list[Expr]] | None = None
    breaks_at_whole: Callable[..., Expr] | None = None
    # It repeats when its argument has grown by this much.
    period: Expr | None = None
    # From its argument: it has a peak or a trough where this is a whole number.
    turns_at_whole: Callable[[Expr], Expr] | None = None
    # It increases, with a finite derivative, wherever it is defined.
    rises: bool = False
    # It flattens far from zero, so it can make a smooth pulse that a solver would step over.
    levels_off: bool = False
    curve: CurveKind | None = None

    def accepts(self, count: int) -> bool:
        """Whether a spec may call it with this many arguments."""
        if self.arguments[-1] == "...":
            return count >= len(self.arguments) - 1
        return count == len(self.arguments)


_HALF, _TWO, _TEN = Num(Fraction(1, 2)), num(2), num(10)


def call(name: str, *args: Expr) -> Op:
    return Op(name, args)


def _squared(x: Expr) -> Expr:
    return call("^", x, _TWO)


def _chain_rule(outer: Callable[[Expr], Expr]) -> DerivativeRule:
    """For a function of one argument, whose own derivative is `outer`."""
    return lambda node, change_of: mul(outer(node.args[0]), change_of(node.args[0]))


def _flat(node: Op, change_of: ChangeOf) -> Expr:
    """A step function has a derivative of zero between its jumps."""
    return ZERO


def _derivative_of_extreme(node: Op, change_of: ChangeOf) -> Expr:
    """That of whichever argument is chosen; in a tie, the first."""
    first, *others = node.args
    rest = others[0] if len(others) == 1 else call(node.op, *others)
    first_is_chosen = call("<=" if node.op == "min" else ">=", first, rest)
    return choose(first_is_chosen, change_of(first), change_of(rest))


def _differences(*args: Expr) -> list[Expr]:
    return [sub(*pair) for pair in itertools.combinations(args, 2)]


def _remainder(value: Expr, modulus: Expr) -> Expr:
    return sub(value, mul(modulus, call("floor", div(value, modulus))))


def _derivative_of_remainder(node: Op, change_of: ChangeOf) -> Expr:
    value, modulus = node.args
    return sub(change_of(value), mul(call("floor", div(value, modulus)), change_of(modulus)))


def _sign_by_cases(x: Expr) -> Expr:
    return choose(call(">", x, ZERO), ONE, choose(call("<", x, ZERO), num(-1), ZERO))


def _derivative_of_erf(x: Expr) -> Expr:
    return div(mul(_TWO, call("exp", neg(_squared(x)))), call("sqrt", PI))


def _curve(kind: CurveKind) -> MathFunction:
    def values(x: Numbers, *points: Numbers) -> Numbers:
        count = len(points) // 2
        return PiecewiseCurve(points[:count], points[count:], kind.is_cubic)(x, kind.order)

    return MathFunction(
        name=kind.name,
        arguments=("x", "knots", "values"),
        derivative=kind.derivative,
        numpy=values,
        source=f"PiecewiseCurve({{}}, {kind.is_cubic})",
        written_out=kind.written_out,
        # Even a spline bends at its first and last knots, beyond which it is level.
        continuity=Continuity.JUMPS if kind.order else Continuity.BENDS,
        breaks_at_zero=distances_to_knots,
        curve=kind,
    )


# fmt: off
_ROWS = (
    MathFunction(
        name="exp", derivative=_chain_rule(lambda x: call("exp", x)),
        numpy=np.exp, source="np.exp({})", c="exp", sympy="exp", mathml="exp",
        rises=True, levels_off=True,
    ),
    MathFunction(
        name="log", derivative=_chain_rule(lambda x: div(ONE, x)),
        numpy=np.log, source="np.log({})", c="log", sympy="log", mathml="ln",
        rises=True,
    ),
    MathFunction(
        name="log10", derivative=_chain_rule(lambda x: div(ONE, mul(x, call("log", _TEN)))),
        numpy=np.log10, source="np.log10({})", c="log10", mathml="log",
        written_out=lambda node, _: div(call("log", *node.args), call("log", _TEN)),
        latex=r"\log_{10}\left(%s\right)", rises=True,
    ),
    MathFunction(
        name="sqrt", derivative=_chain_rule(lambda x: div(call("^", x, neg(_HALF)), _TWO)),
        numpy=np.sqrt, source="power({}, 0.5)", c="sqrt", sympy="sqrt", mathml="root",
        latex=r"\sqrt{%s}",
    ),
    MathFunction(
        name="sin", derivative=_chain_rule(lambda x: call("cos", x)),
        numpy=np.sin, source="np.sin({})", c="sin", sympy="sin", mathml="sin",
        period=mul(_TWO, PI), turns_at_whole=lambda x: sub(div(x, PI), _HALF),
    ),
    MathFunction(
        name="cos", derivative=_chain_rule(lambda x: neg(call("sin", x))),
        numpy=np.cos, source="np.cos({})", c="cos", sympy="cos", mathml="cos",
        period=mul(_TWO, PI), turns_at_whole=lambda x: div(x, PI),
    ),
    MathFunction(
        name="tan", derivative=_chain_rule(lambda x: add(ONE, _squared(call("tan", x)))),
        numpy=np.tan, source="np.tan({})", c="tan", sympy="tan", mathml="tan",
        period=mul(_TWO, PI),
    ),
    MathFunction(
        name="atan", derivative=_chain_rule(lambda x: div(ONE, add(ONE, _squared(x)))),
        numpy=np.arctan, source="np.arctan({})", c="atan", sympy="atan", mathml="arctan",
        rises=True, levels_off=True,
    ),
    MathFunction(
        name="tanh", derivative=_chain_rule(lambda x: sub(ONE, _squared(call("tanh", x)))),
        numpy=np.tanh, source="np.tanh({})", c="tanh", sympy="tanh", mathml="tanh",
        rises=True, levels_off=True,
    ),
    MathFunction(
        name="erf", derivative=_chain_rule(_derivative_of_erf),
        numpy=error_function, source="error_function({})", c="erf", sympy="erf",
        rises=True, levels_off=True,
    ),
    MathFunction(
        name="abs", derivative=_chain_rule(lambda x: choose(call(">=", x, ZERO), ONE, num(-1))),
        numpy=np.abs, source="np.abs({})", c="fabs", sympy="Abs", mathml="abs",
        latex=r"\left|%s\right|",
        continuity=Continuity.BENDS, breaks_at_zero=lambda x: [x],
    ),
    MathFunction(
        name="sign", derivative=_flat,
        numpy=np.sign, source="np.sign({})",
        written_out=lambda node, _: _sign_by_cases(*node.args),
        continuity=Continuity.JUMPS, breaks_at_zero=lambda x: [x],
    ),
    MathFunction(
        name="floor", derivative=_flat,
        numpy=np.floor, source="np.floor({})", c="floor", sympy="floor", mathml="floor",
        latex=r"\left\lfloor %s\right\rfloor",
        continuity=Continuity.JUMPS, breaks_at_whole=lambda x: x,
    ),
    MathFunction(
        name="ceil", derivative=_flat,
        numpy=np.ceil, source="np.ceil({})", c="ceil", sympy="ceiling", mathml="ceiling",
        latex=r"\left\lceil %s\right\rceil",
        continuity=Continuity.JUMPS, breaks_at_whole=lambda x: x,
    ),
    # Halves go up, so that every step is equally wide and each target can say the same.
    MathFunction(
        name="round", derivative=_flat,
        numpy=lambda x: np.floor(x + 0.5), source="np.floor(0.5 + ({}))",
        written_out=lambda node, _: call("floor", add(*node.args, _HALF)),
        continuity=Continuity.JUMPS, breaks_at_whole=lambda x: add(x, _HALF),
    ),
    MathFunction(
        name="mod", arguments=("a", "b"), derivative=_derivative_of_remainder,
        numpy=np.mod, source="np.mod({})", sympy="Mod",
        written_out=lambda node, _: _remainder(*node.args),
        continuity=Continuity.JUMPS, breaks_at_whole=div,
    ),
    MathFunction(
        name="min", arguments=("a", "b", "..."), derivative=_derivative_of_extreme,
        numpy=lambda *args: functools.reduce(np.minimum, args), source="min({})",
        sympy="Min", mathml="min",
        continuity=Continuity.BENDS, breaks_at_zero=_differences,
    ),
    MathFunction(
        name="max", arguments=("a", "b", "..."), derivative=_derivative_of_extreme,
        numpy=lambda *args: functools.reduce(np.maximum, args), source="max({})",
        sympy="Max", mathml="max",
        continuity=Continuity.BENDS, breaks_at_zero=_differences,
    ),
    *(_curve(CurveKind(is_cubic=False, order=order)) for order in range(2)),
    *(_curve(CurveKind(is_cubic=True, order=order)) for order in range(4)),
)
# fmt: on

FUNCTIONS = {row.name: row for row in _ROWS}


def _names(has_property: Callable[[MathFunction], object]) -> tuple[str, ...]:
    return tuple(row.name for row in _ROWS if has_property(row))


# Those that a spec can call. The derivatives of curves have primes in their names.
SPEC_FUNCTIONS = _names(lambda row: row.name.isidentifier())
CURVES = _names(lambda row: row.curve)
RISING_FUNCTIONS = _names(lambda row: row.rises)
BENDING_FUNCTIONS = _names(lambda row: row.continuity is Continuity.BENDS)
JUMPING_FUNCTIONS = _names(lambda row: row.continuity is Continuity.JUMPS)
# Whatever can make a value jump, and whatever can make it jump or bend.
JUMPS = (*sorted(COMPARISONS), *JUMPING_FUNCTIONS)
SWITCHES = (*JUMPS, *BENDING_FUNCTIONS)


def function_of(node: Expr) -> MathFunction | None:
    """The row of the function that a node calls; None if it is anything else."""
    return FUNCTIONS.get(node.op) if isinstance(node, Op) else None


def required_function(node: Expr) -> MathFunction:
    """For the last case of an evaluator or a printer, when only a function can be left."""
    function = function_of(node)
    if function is None:
        raise UnknownExpression(node)
    return function


def written_out(node: Op, abbreviate: Abbreviate) -> Expr:
    """A call in terms of simpler functions, for a target that lacks this one."""
    rewrite = required_function(node).written_out
    if rewrite is None:
        raise UnknownExpression(node)
    return rewrite(node, abbreviate)


def knots_of(node: Expr) -> tuple[Expr, ...]:
    """Those of a curve. Any other node has none."""
    if isinstance(node, Op) and node.op in CURVES:
        return curve_arguments(node.args)[1]
    return ()
