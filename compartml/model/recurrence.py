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

from compartml.model.expr import TIME, ZERO, Expr, Num, Op, add, div, is_op, mul, num, sub

# The calendar repeats after 400 years, which have 146,097 days.
_MEAN_MONTH = Fraction(146_097, 4800)
_HALF = Num(Fraction(1, 2))
# Months are counted from March, so that a leap day comes at the end of a year.
_FEBRUARY = 11
_LENGTHS = (31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31, 28)
# Counted so, the day number of the day before 1 January of the year 1.
_BEFORE_FIRST_ORDINAL = 305


def evenly_due(first: Expr, period: Expr) -> Expr:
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
    """Every so many `months` from the time `first`, which falls on `date`."""

    first: Fraction
    date: datetime.date
    months: int
    days_per_unit: Fraction

    @property
    def even_period(self) -> Fraction:
        """The period if a year had 365 days, and each month a twelfth of them."""
        return Fraction(365 * self.months, 12) / self.days_per_unit

    @property
    def due(self) -> Expr:
        return _from(Num(self.first), Op("==", (TIME, self.time_of(self.nearest(TIME)))))

    def nearest(self, time: Expr) -> Expr:
        """The number of the date that is nearest to `time`; the first is 0."""
        period = _MEAN_MONTH * self.months / self.days_per_unit
        return Op("floor", (add(div(sub(time, Num(self.first)), Num(period)), _HALF),))

    def time_of(self, number: Expr) -> Expr:
        lengths = {_LENGTHS[(self._month + at * self.months) % 12] for at in range(12)}
        longest = max(29 if length == _LENGTHS[_FEBRUARY] else length for length in lengths)
        same_day = add(self._start_of_month(number, 0), num(self.date.day - 1))
        last_day = add(self._start_of_month(number, 1), num(-1))
        if self.date.day <= min(lengths):
            day = same_day
        else:
            day = last_day if self.date.day >= longest else Op("min", (same_day, last_day))
        elapsed = add(day, num(-self.date.toordinal() - _BEFORE_FIRST_ORDINAL))
        return add(Num(self.first), div(elapsed, Num(self.days_per_unit)))

    @property
    def _month(self) -> int:
        """Months since March of the year 0."""
        return 12 * self.date.year + self.date.month - 3

    def _start_of_month(self, number: Expr, later: int) -> Expr:
        """Days from 1 March of the year 0 to the month that is `later` than date `number`."""
        first_year, first_month = divmod(self._month + later, 12)
        if self.months % 12 == 0:
            year = add(num(first_year), mul(num(self.months // 12), number))
            before: Expr = num(sum(_LENGTHS[:first_month]))
        else:
            month = add(num(self._month + later), mul(num(self.months), number))
            year = _quotient(month, 12)
            # From March on, every five months have 153 days.
            before = _quotient(add(mul(num(153), month), mul(num(-153 * 12), year), num(2)), 5)
        leap_days = add(sub(_quotient(year, 4), _quotient(year, 100)), _quotient(year, 400))
        return add(mul(num(365), year), leap_days, before)


def _quotient(whole: Expr, divisor: int) -> Expr:
    # The half keeps rounding from taking an exact multiple to the number below.
    return Op("floor", (div(add(whole, _HALF), num(divisor)),))
