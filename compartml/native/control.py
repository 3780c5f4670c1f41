"""Writes the control of native steps: their error, the next size, and the watch for troughs.

The rules are those of solve/policy.py. Every step waits for this code, so it avoids the slow
instructions, division and roots. A step's error is only an estimate, and a few percent make no
difference to it, so rough reciprocals and logarithms serve.
"""

from __future__ import annotations

import math

from compartml.codegen.runtime import HUGE
from compartml.native.builder import Array, Place, Value, Variable
from compartml.native.elementary import rough_exp2, rough_log2, rough_reciprocal
from compartml.native.steppers import AnyStepper
from compartml.solve import policy

# A compartment's mark is its history under the rule for troughs: 0, then HIGH, then SUNK.
HIGH, SUNK = 1, 2
# The error of both methods grows as this power of the step.
_ORDER = 5
# An earlier step counts as having had at least this squared error, and so does the start.
_LEAST_REMEMBERED_ERROR = 1e-8


class TroughMarks:
    """Applies the rule for troughs, with two comparisons for each compartment in most steps.

    Each size has a *band* within which its mark cannot change. For a HIGH one, that is anything
    above the solver's noise. The rule itself is applied only when some size leaves its band.
    """

    def __init__(self, method: AnyStepper, atol: Array) -> None:
        self._method, self._atol = method, atol
        self.marks = method.vector("marks now")
        self._lowest, self._highest = method.vector("lowest"), method.vector("highest")
        # The absolute tolerance of each compartment that has sunk, and infinity for the others.
        self.sunk_atol = method.vector("sunk atol")

    def are_outside(self, row: Place) -> Value:
        """Whether a size has left its band, or is NaN."""
        size = self._method.y[row]
        is_outside = ~((size >= self._lowest[row]) & (size <= self._highest[row]))
        return is_outside.any() if isinstance(row, range) else is_outside

    def review(self) -> Value:
        """Updates marks and bands. Tells which lanes turned negative, regrew or overflowed."""
        method, atol = self._method, self._atol[0]
        rule, is_doubtful = policy.TroughRule(atol), Variable(method.code.false())
        for row in method.code.loop(method.size):
            size, mark = method.y[row], self.marks[row]
            is_high = rule.is_high(size)
            is_doubtful.value |= rule.regrows(mark >= SUNK, is_high) | rule.is_negative(size)
            is_doubtful.value |= ~(size < math.inf)
            mark = is_high.where(mark.at_least(HIGH), mark)
            self.marks[row] = mark = rule.sinks(mark >= HIGH, size).where(SUNK, mark)
            self._lowest[row] = mark.equals(HIGH).where(rule.noise, -rule.noise)
            self._highest[row] = mark.equals(HIGH).where(HUGE, atol * policy.SIGNAL_MULTIPLE)
            self.sunk_atol[row] = (mark >= SUNK).where(policy.RELATIVE_ONLY, math.inf)
        return is_doubtful.value


class StepSizes:
    """Measures the error of a step, and proposes the next."""

    def __init__(self, method: AnyStepper, marks: TroughMarks, rtol: Value, atol: Array) -> None:
        self._method, self._marks, self._rtol, self._atol = method, marks, rtol, atol
        self._code = method.code
        self._previous_log_error = Variable(self._code.real(math.log2(_LEAST_REMEMBERED_ERROR)))

    def first(self, duration: Value) -> Value:
        """A first step, from how fast the state changes."""
        method = self._method
        size, speed = Variable(self._atol[0]), Variable(self._code.real(0))
        for row in self._code.loop(method.size):
            size.value = abs(method.y[row]).at_least(size.value)
            speed.value = abs(method.derivative[row]).at_least(speed.value)
        by_change = policy.FIRST_STEP_CHANGE * size.value / speed.value
        return by_change.at_most(duration * policy.FIRST_STEP_SHARE)

    def squared_error(self) -> Value:
        """The mean square of each compartment's error over its tolerance. A step may have 1."""
        method, total, atol = self._method, Variable(self._code.real(0)), self._atol[0]
        sunk_rtol = self._rtol + policy.SUNK_RTOL
        for row in method.rows():
            size = abs(method.y[row]).at_least(abs(method.after[row]))
            if_sunk = size * sunk_rtol + self._marks.sunk_atol[row]
            allowed = (size * self._rtol + atol).at_most(if_sunk)
            share = method.error(row) * rough_reciprocal(allowed)
            total.value = total.value.plus_in_any_order(share * share)
        return total.value * (1 / method.size)

    def factor(self, squared_error: Value) -> Value:
        """safety * previous^memory / error^(1/order - 0.75*memory), within the policy's limits.

        To count the previous error saves rejected steps at the edge of stability.
        """
        # The exponents are halved, since the errors are squared.
        memory = policy.STEP_MEMORY / 2
        exponent = 0.5 / _ORDER - 0.75 * memory
        log_error = rough_log2(squared_error)
        power = self._previous_log_error.value * memory + math.log2(policy.STEP_SAFETY)
        power -= log_error * exponent
        least_remembered = math.log2(_LEAST_REMEMBERED_ERROR)
        self._previous_log_error.value = log_error.at_most(0).at_least(least_remembered)
        power = power.at_least(math.log2(policy.LEAST_STEP_FACTOR))
        return rough_exp2(power.at_most(math.log2(policy.MOST_STEP_FACTOR)))
