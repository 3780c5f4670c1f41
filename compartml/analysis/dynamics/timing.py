"""How a model depends on time: not at all, periodically, or in some other way.

The period is read from the expressions, not from samples. Each expression of time is taken as a
steady drift plus a part that repeats: `t/7` drifts by 1/7 a day, `sin(t/7)` does not drift and
repeats every 14*pi days, and `floor(t/7)` does both. A model is periodic if no rate drifts and the
periods of all its parts have a common multiple. A series of data is never taken to be periodic.

An expression with no drift is called *level*. Drifts are followed through sums and constant factors
only, so a product of two expressions of time counts as periodic only if both are level.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from compartml.expr.functions import function_of
from compartml.expr.tree import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    Ref,
    Series,
    add,
    children,
    div,
    free_variables,
    is_op,
    product,
    split_product,
    sub,
)
from compartml.model.parts import Event
from compartml.model.values import Values

# The common period is at most this many times the longest one. Weeks and years need only 7.
_MOST_REPEATS = 400
# The ratio of two periods must be a fraction to within this, which allows only for rounding.
_RATIO_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Period:
    length: float
    shortest_part: float
    # From this time on, every recurring event has begun.
    begins: float
    # The events that are part of the cycle: all but those set for particular times.
    events: tuple[Event, ...]


class _NotPeriodic(Exception):
    pass


class _Drifts:
    """Finds by how much an expression grows per unit of time, over whole periods."""

    def __init__(self, values: Values) -> None:
        self.values, self.definition = values, values.definition
        self.periods: list[float] = []

    def numbers(self, expr: Expr) -> np.ndarray:
        return self.values.of(expr, free_variables(expr))

    def require_level(self, expr: Expr) -> None:
        """Notes the periods in `expr`, and raises if it drifts."""
        if self.numbers(self.drift(expr)).any():
            raise _NotPeriodic

    def repeats(self, cycle: Expr, argument: Expr) -> Expr:
        """Notes the time in which `argument` grows by `cycle`, and returns its drift."""
        drift = self.drift(argument)
        if not self.definition.is_constant(cycle):
            raise _NotPeriodic
        periods = np.unique(np.abs(self.numbers(div(cycle, drift)))) if drift != ZERO else ()
        self.periods += [float(period) for period in periods if 0 < period < math.inf]
        return drift

    def drift(self, expr: Expr) -> Expr:
        if expr == TIME:
            return ONE
        if not self.definition.uses_time(expr):
            return ZERO
        if isinstance(expr, Series):
            raise _NotPeriodic
        if isinstance(expr, Ref):
            return self.drift(self.definition.body(expr))
        if is_op(expr, "+"):
            return add(*map(self.drift, expr.args))
        if is_op(expr, "*", "/", "neg"):
            # `above` holds the factors of the numerator, and `below` those of the denominator.
            sign, above, below = split_product(expr)
            varying = [f for f in above + below if not self.definition.is_constant(f)]
            if len(varying) == 1 and varying[0] in above:
                return product([self.drift(f) if f in varying else f for f in above], below, sign)
        function = function_of(expr)
        if is_op(expr, "mod"):
            self.repeats(expr.args[1], expr.args[0])
        elif function and function.breaks_at_whole:
            # floor(t/7) drifts by 1/7 a day, as t/7 does, and the difference repeats every 7 days.
            return self.repeats(ONE, function.breaks_at_whole(*children(expr)))
        elif function and function.period:
            self.repeats(function.period, children(expr)[0])
        elif is_op(expr, *COMPARISONS):
            self.require_level(sub(*expr.args))
        else:
            for child in children(expr):
                self.require_level(child)
        return ZERO


def varies_in_time(values: Values) -> bool:
    definition = values.definition
    return bool(definition.events) or any(definition.uses_time(f.rate) for f in definition.flows)


def period_of(values: Values) -> Period | None:
    """The common period of the rates and recurring events, if they have one."""
    drifts, events, begins = _Drifts(values), [], 0.0
    try:
        for flow in values.definition.flows:
            drifts.require_level(flow.rate)
        for event in (each.evenly_spaced for each in values.definition.events):
            if event.recurrence:
                first, every = map(drifts.numbers, event.recurrence)
                drifts.periods += np.unique(every).tolist()
                begins = max(begins, float(first.max()))
            elif not _recurs(drifts, event):
                continue
            for assignment in event.assignments:
                drifts.require_level(assignment.value)
            events.append(event)
    except _NotPeriodic:
        return None
    length = _common_multiple(drifts.periods)
    return Period(length, min(drifts.periods), begins, tuple(events)) if length else None


def _recurs(drifts: _Drifts, event: Event) -> bool:
    """False for an event that is set for a particular time. Otherwise its periods are noted."""
    own = _Drifts(drifts.values)
    try:
        own.require_level(event.condition)
    except _NotPeriodic:
        return False
    drifts.periods += own.periods
    return True


def _common_multiple(periods: list[float]) -> float | None:
    if not periods or not all(map(math.isfinite, periods)):
        return None
    longest = max(periods)
    ratios = [Fraction(longest / period).limit_denominator(_MOST_REPEATS) for period in periods]
    fits = all(
        math.isclose(r, longest / p, rel_tol=_RATIO_TOLERANCE)
        for r, p in zip(ratios, periods, strict=True)
    )
    repeats = math.lcm(*(ratio.denominator for ratio in ratios))
    return float(f"{longest * repeats:.15g}") if fits and repeats <= _MOST_REPEATS else None
