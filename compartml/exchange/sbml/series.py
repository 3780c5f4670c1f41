"""Recognises a long piecewise formula that is a time series, as an export writes one.

Written as choices, each of its thousands of points would be a switch for the solver to look for.
"""

from __future__ import annotations

import math

import numpy as np

from compartml.expr.tree import TIME, Expr, Num, Op, Series, is_op, walk

# Two lines meet if their values differ by less than this share of the largest value.
_ROUNDING = 1e-9


def as_series(pieces: list[tuple[Expr, Expr]], otherwise: Expr) -> Series | None:
    """The pieces are values with their conditions. None unless they are steps or a broken line."""
    ends = [_end(condition) for _, condition in pieces]
    values = [*(value for value, _ in pieces), otherwise]
    if not all(map(_is_line, values)) or not (np.diff(ends) > 0).all():
        return None
    if TIME in walk(values[0]) or TIME in walk(otherwise):
        return None
    times = np.array(ends)
    # The values just before and just after each time at which one piece gives way to the next.
    before = np.array([_at(value, end) for value, end in zip(values[:-1], ends, strict=True)])
    after = np.array([_at(value, end) for value, end in zip(values[1:], ends, strict=True)])
    if all(TIME not in walk(value) for value in values):
        if before[0] != after[0]:  # A series has its first value before its first time.
            times, after = np.append(min(times[0], 0) - 1, times), np.append(before[0], after)
        return Series("listed", times, after, stepwise=True)
    meet = np.abs(after - before) <= _ROUNDING * np.abs(after).max()
    return Series("listed", times, after, stepwise=False) if meet.all() else None


def _end(condition: Expr) -> float:
    """The x of a condition `t < x`, and NaN for any other condition."""
    match condition:
        case Op("<", (clock, Num(end))) | Op(">", (Num(end), clock)) if clock == TIME:
            return float(end)
    return math.nan


def _is_line(expr: Expr) -> bool:
    nodes = list(walk(expr))
    is_plain = all(isinstance(node, Num) or is_op(node, "+", "*", "neg", "t") for node in nodes)
    return is_plain and nodes.count(TIME) <= 1


def _at(line: Expr, t: float) -> float:
    if not isinstance(line, Op):
        assert isinstance(line, Num)
        return float(line.value)
    if line == TIME:
        return t
    parts = [_at(arg, t) for arg in line.args]
    return {"+": math.fsum(parts), "*": math.prod(parts), "neg": -parts[0]}[line.op]
