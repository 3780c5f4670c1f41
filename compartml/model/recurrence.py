"""The conditions of events that recur: at even spacing, or on a date of the calendar.

A calendar recurrence is written out in ordinary arithmetic, so that every solver and export
understands it, for runs of any length. Its dates stay within a few days of an even spacing, so
rounding (t - first)/(mean period) gives the number k of the nearest one. The Gregorian rules
give the time of date k, and the event is due when t equals that time.

A day that a month lacks becomes the month's last: 31 January, 28 February, 31 March, 30 April.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from fractions import Fraction

from compartml.expr.tree import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    add,
    choose,
    div,
    is_op,
    mul,
    num,
    plain_number,
    sub,
)

# The calendar repeats after 400 years, which have 146,097 days.
_MEAN_MONTH = Fraction(146_097, 4800)
_HALF = Num(Fraction(1, 2))
# Months and days are numbered from 1 March of the year 0, so that a leap day ends its year.
# Python's ordinal 1 is day 306.
_BEFORE_FIRST_ORDINAL = 305
_SHORTEST_MONTH = 28
# In days. A time that rounding leaves this little before midnight belongs to the next day.
_MOMENT = Num(Fraction(1, 10**7))


def evenly_due(first: Expr, period: Expr) -> Expr:
    """The condition that t is `first`, or a whole number of periods after it."""
    return _from(first, Op("==", (Op("mod", (sub(TIME, first), period)), ZERO)))


def _from(first: Expr, due: Expr) -> Expr:
    return Op("and", (Op(">=", (TIME, first)), due))


def with_timing(condition: Expr, timing: Expr) -> Expr:
    """The condition of a recurring event with other times. Its filters follow its times."""
    assert isinstance(condition, Op)
    head, *rest = condition.args
    return timing if is_op(head, ">=") else Op("and", (with_timing(head, timing), *rest))


@dataclass(frozen=True)
class Calendar:
    """Every so many `months` from the time `first`, in a model whose t = 0 is on `start`."""

    first: Expr
    months: int
    start: datetime.date
    days_per_unit: Fraction

    @property
    def even_period(self) -> Fraction:
        """The period if a year had 365 days, and each month a twelfth of them."""
        return Fraction(365 * self.months, 12) / self.days_per_unit

    @property
    def due(self) -> Expr:
        return _from(self.first, Op("==", (TIME, self.time_of(self.nearest(TIME)))))

    def nearest(self, time: Expr) -> Expr:
        """The number of the date that is nearest to `time`; the first is 0."""
        return _rounded(
            div(sub(time, self.first), Num(_MEAN_MONTH * self.months / self.days_per_unit))
        )

    def time_of(self, number: Expr) -> Expr:
        """The model time of the date with this number."""
        first_day, first_month = self._first_day_and_month()
        month = add(first_month, mul(num(self.months), number))
        days_into_month = _worked_out(sub(first_day, _start_of(first_month)))
        same_day = add(_start_of(month), days_into_month)
        last_day = sub(_start_of(add(month, ONE)), ONE)
        # Each part that is left out saves the solver from looking for its switches.
        fits = isinstance(days_into_month, Num) and days_into_month.value < _SHORTEST_MONTH
        day = same_day if fits else Op("min", (same_day, last_day))
        # As a factor, the whole days are added up alone. In one sum with t they would round it.
        hours = mul(num(24), sub(day, first_day))
        return add(self.first, div(hours, Num(24 * self.days_per_unit)))

    def _first_day_and_month(self) -> tuple[Expr, Expr]:
        """The numbers of the day and the month of the first date."""
        since_start = Op("floor", (add(mul(self.first, Num(self.days_per_unit)), _MOMENT),))
        day = _worked_out(add(since_start, num(self.start.toordinal() + _BEFORE_FIRST_ORDINAL)))
        # The month that starts nearest to the day is the day's own, or the one after it.
        near = _rounded(div(day, Num(_MEAN_MONTH)))
        return day, _worked_out(sub(near, choose(Op("<", (day, _start_of(near))), ONE)))


def _start_of(month: Expr) -> Expr:
    """The number of a month's first day."""
    year = _quotient(month, 12)
    # From March on, every five months have 153 days.
    before = _quotient(add(mul(num(153), month), mul(num(-153 * 12), year), num(2)), 5)
    leap_days = add(sub(_quotient(year, 4), _quotient(year, 100)), _quotient(year, 400))
    return add(mul(num(365), year), leap_days, before)


def _quotient(whole: Expr, divisor: int) -> Expr:
    # The half keeps rounding from taking an exact multiple to the number below.
    return Op("floor", (div(add(whole, _HALF), num(divisor)),))


def _rounded(expr: Expr) -> Expr:
    return Op("floor", (add(expr, _HALF),))


def _worked_out(expr: Expr) -> Expr:
    """The value of an expression that holds only numbers. Any other stays as it is."""
    value = plain_number(expr)
    return expr if value is None else Num(value)
