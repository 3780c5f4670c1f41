"""The value and the derivative of a sympy formula, charged to the budget.

sympy can do both, but its evaluation changes the precision of mpmath for all threads, and its
derivative of `abs` or `min` brings in complex parts and Heaviside functions.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

import numpy as np
import sympy

from compartml.expr.functions import FUNCTIONS
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import Formula, paid

# The floating-point function for each of sympy's.
_NUMERICAL: dict[type, Callable[..., float | np.ndarray]] = {
    sympy.Add: lambda *parts: math.fsum(parts), sympy.Mul: lambda *parts: math.prod(parts),
    sympy.Pow: math.pow, sympy.Lt: operator.lt, sympy.Le: operator.le, sympy.Gt: operator.gt,
    sympy.Ge: operator.ge, sympy.Eq: operator.eq, sympy.Ne: operator.ne,
    sympy.And: lambda *parts: all(parts), sympy.Or: lambda *parts: any(parts),
    sympy.Not: operator.not_,
    sympy.ITE: lambda condition, then, otherwise: then if condition else otherwise,
    **{getattr(sympy, row.sympy): row.numpy for row in FUNCTIONS.values() if row.sympy},
}  # fmt: skip


def evaluate(formula: Formula, numbers: dict[Formula, float]) -> float:
    """A formula's value in floating point; NaN if it has none. A condition is 1 or 0."""
    try:
        with np.errstate(all="raise", under="ignore"):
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
        return float(_NUMERICAL[formula.func](*parts))
    return float(formula.func(*parts))


def derivative_of(formula: Formula, symbol: Formula) -> Formula:
    """The derivative. That of `abs`, `min` or `max` is an `if`: 1 or -1 for abs(x).

    Sums and products are differentiated here, because sympy's `diff` is slow.
    """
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
