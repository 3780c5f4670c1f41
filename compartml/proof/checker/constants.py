"""Encloses a constant such as exp(-mu*tau) between two fractions.

Sums, products and choices of fractions stay exact. Anything else is evaluated in interval
arithmetic to 100 digits. It fails where an interval cannot decide, as in `if sqrt(2)^2 > 2`.

The interval rules are kept here, where they can be audited. A function with none is written out in
simpler ones as its row in expr/functions.py says, or else is rejected, as `erf` is.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from mpmath.ctx_iv import MPIntervalContext, ivmpf
from mpmath.libmp import to_rational

from compartml.expr.functions import FUNCTIONS, written_out
from compartml.expr.tree import Expr, Num, Op, Ref, is_op, split_product
from compartml.model.entries import decimal, entry_expression
from compartml.model.values import Values
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Rejected, require

_IV = MPIntervalContext()
_IV.dps = 100
# Exact powers stop at this many bits, and intervals at this binary exponent.
_MOST_BITS = 20_000
# Higher roots are hardly ever fractions, so they go straight to intervals.
_HIGHEST_EXACT_ROOT = 12
_Real: TypeAlias = ivmpf
_SMOOTH: dict[str, Callable[..., _Real]] = {
    "exp": _IV.exp, "log": _IV.log, "sqrt": _IV.sqrt, "sin": _IV.sin, "cos": _IV.cos,
    "tan": _IV.tan, "atan": lambda x: _IV.atan2(x, _IV.mpf(1)), "pi": lambda: +_IV.pi,
    "tanh": lambda x: 1 - 2 / (_IV.exp(2 * x) + 1), "^": operator.pow,
}  # fmt: skip
_COMPARISONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_UNDECIDED = "a constant lies too close to a switch, or to zero, to be worked out exactly"


class Enclosure(NamedTuple):
    low: Fraction
    high: Fraction

    @property
    def is_exact(self) -> bool:
        return self.low == self.high


def _exactly(value: Fraction | int) -> Enclosure:
    return Enclosure(Fraction(value), Fraction(value))


def enclose(values: Values, expr: Expr) -> Enclosure:
    """`expr` reads no compartment's present size, and its time is 0."""
    charge(5)
    if isinstance(expr, Num):
        return _exactly(expr.value)
    if isinstance(expr, Ref) and (written := entry_expression(values, expr)) is not None:
        return enclose(values, written)
    if not isinstance(expr, Op) or expr.op == "t":  # A number that was given, or read from a file.
        return _exactly(decimal(float(values.of(expr))))
    if expr.op == "if":
        return enclose(values, expr.args[1 if holds(values, expr.args[0]) else 2])
    if is_op(expr, "*", "/", "neg"):
        sign, above, below = split_product(expr)
        top = _product([_exactly(sign), *(enclose(values, factor) for factor in above)])
        if top == _exactly(0):
            return top
        return _product([top, *(_inverse(enclose(values, factor)) for factor in below)])
    if expr.op in FUNCTIONS and FUNCTIONS[expr.op].written_out:
        return enclose(values, written_out(expr, lambda part: _as_number(values, part)))
    return _applied(expr.op, [enclose(values, arg) for arg in expr.args])


def _as_number(values: Values, part: Expr) -> Expr:
    """A fraction in place of `part` if it is one, so that it is not worked out again."""
    enclosure = enclose(values, part)
    return Num(enclosure.low) if enclosure.is_exact else part


def holds(values: Values, condition: Expr) -> bool:
    truth = enclose(values, condition)
    require(truth.is_exact, _UNDECIDED)
    return bool(truth.low)


def _product(factors: list[Enclosure]) -> Enclosure:
    result = _exactly(1)
    for factor in factors:
        ends = [a * b for a in result for b in factor]
        result = Enclosure(min(ends), max(ends))
    return result


def _inverse(value: Enclosure) -> Enclosure:
    require(value.low * value.high > 0, _UNDECIDED)
    return Enclosure(1 / value.high, 1 / value.low)


def _applied(op: str, args: list[Enclosure]) -> Enclosure:
    lows, highs = [arg.low for arg in args], [arg.high for arg in args]
    # These never fall as an argument rises, so they map the ends to the ends. True is 1.
    rising: dict[str, Callable[[list[Fraction]], Fraction | int]] = {
        "+": sum, "held": sum, "min": min, "max": max, "and": min, "or": max,
        "floor": lambda ends: math.floor(ends[0]), "ceil": lambda ends: math.ceil(ends[0]),
    }  # fmt: skip
    if op in rising:
        return Enclosure(Fraction(rising[op](lows)), Fraction(rising[op](highs)))
    if op == "not":
        return Enclosure(1 - highs[0], 1 - lows[0])
    if op == "abs":
        return Enclosure(max(lows[0], -highs[0], Fraction(0)), max(-lows[0], highs[0]))
    if op in _COMPARISONS:
        least, most = lows[0] - highs[1], highs[0] - lows[1]
        is_sign_certain = least == most or least * most > 0
        require(is_sign_certain, _UNDECIDED)
        return _exactly(_COMPARISONS[op](least, 0))
    if op in ("^", "sqrt") and lows == highs:
        power = _rational_power(lows[0], lows[1] if op == "^" else Fraction(1, 2))
        if power is not None:
            return _exactly(power)
    require(op in _SMOOTH, f"exact arithmetic does not know the function {op}")
    return _in_intervals(_SMOOTH[op], args)


def _rational_power(base: Fraction, power: Fraction) -> Fraction | None:
    """None if the result is not a short fraction."""
    bits = base.numerator.bit_length() + base.denominator.bit_length()
    if bits * abs(power.numerator) > _MOST_BITS or power.denominator > _HIGHEST_EXACT_ROOT:
        return None
    if power.denominator == 1:
        return base**power.numerator
    if base < 0:
        return None
    root = decimal(float(base) ** (1 / power.denominator))
    return root**power.numerator if root**power.denominator == base else None


def _in_intervals(function: Callable[..., _Real], args: list[Enclosure]) -> Enclosure:
    def real(value: Enclosure) -> _Real:
        low, high = (_IV.mpf(end.numerator) / end.denominator for end in value)
        return _IV.mpf([low.a, high.b])

    charge(200)
    try:
        ends = function(*map(real, args))._mpi_
    except (ValueError, ArithmeticError, AttributeError):  # The result may be complex.
        raise Rejected(_UNDECIDED) from None
    # In mpmath's raw numbers, a zero mantissa with an exponent is infinite or undefined.
    require(all(mantissa or not exponent for _, mantissa, exponent, _ in ends), _UNDECIDED)
    require(
        all(abs(exponent) < _MOST_BITS for _, _, exponent, _ in ends),
        "a constant is too large or too small",
    )
    return Enclosure(*(Fraction(*map(int, to_rational(end))) for end in ends))
