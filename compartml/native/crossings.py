"""Writes the search, within a step, for a comparison on the state that changes sides.

The gap of each comparison, such as I - 100, is sampled at four points of the step's interpolant.
If its sign differs from the one that is held, bisection finds where it changed. A gap that only
comes close to zero might cross it unseen, between two samples. The step is then called too long,
and is taken again with a shorter size. This works on one lane only.
"""

from __future__ import annotations

from collections.abc import Iterator

from compartml.native.builder import Array, Value, Variable, polynomial
from compartml.native.steppers import NativeDormandPrince, NativeRodas

# Stands for the share of a step in which nothing crosses. Any number above 1 would do.
NO_CROSSING = 2
_SAMPLES = 4
# These locate a crossing to 2e-13 of the step, which is well within one instant.
_BISECTIONS = 40
# A gap that comes within this share of its range of zero might cross between two samples.
_NEAR = 1 / 8
# A gap that starts below this share of its largest size has just crossed, and is not dipping.
_JUST_CROSSED = 1e-9
# What is kept of the size of each gap in a step: the first three samples, the least and the most.
_KEPT = 5
_FIRST, _SECOND, _THIRD, _LEAST, _MOST = range(_KEPT)


class Crossings:
    def __init__(self, method: NativeDormandPrince | NativeRodas) -> None:
        self._method, self._code, self._equations = method, method.code, method.equations
        self._compute_gaps = self._equations.steps()
        # The state at the last point looked at, which after a search is that of the crossing.
        self.state = method.vector("looked at")
        memory, work = self._equations.memory, self._code.arguments[0]
        self._gaps = []
        for number, gap in enumerate(self._equations.program.gaps):
            where, held = memory.slice_of(gap.name), memory.slice_of(f" held {number}")
            count = where.stop - where.start
            seen = memory.add(f" seen {number}", _KEPT * count)
            self._gaps.append((count, work + where.start, work + held.start, work + seen))

    def search(self, t: Value, h: Value) -> tuple[Value, Value]:
        """The share of the step just past the first crossing, and whether the step is too long."""
        code = self._code
        # No gap has crossed at the share `low`, and one has at `high`.
        low, high = Variable(code.real(0)), Variable(code.real(NO_CROSSING))
        self._look(t, h, low.value)
        for gap, _, seen in self._entries():
            for place in range(_KEPT):
                seen[place] = abs(gap)
        share = Variable(code.real(1 / _SAMPLES))
        with code.while_(lambda: (share.value <= 1) & (high.value > 1)):
            self._narrow(t, h, share.value, low, high)
            for gap, _, seen in self._entries():
                seen[_LEAST] = seen[_LEAST].at_most(abs(gap))
                seen[_MOST] = seen[_MOST].at_least(abs(gap))
                for sample in (_SECOND, _THIRD):
                    is_now = share.value.equals(sample / _SAMPLES)
                    seen[sample] = is_now.where(abs(gap), seen[sample])
            share.value = share.value + 1 / _SAMPLES
        is_too_long = self._may_cross_unseen()
        with code.when(high.value <= 1):
            for _ in code.loop(_BISECTIONS):
                self._narrow(t, h, (low.value + high.value) / 2, low, high)
            self._look(t, h, high.value)
        return high.value, is_too_long

    def _may_cross_unseen(self) -> Value:
        found = Variable(self._code.false())
        for gap, held, seen in self._entries():
            first, second, third = seen[_FIRST], seen[_SECOND], seen[_THIRD]
            least, most = seen[_LEAST], seen[_MOST]
            # The parabola through three samples is first - fall*x + bend*x^2/2, with x = 0, 1, 2.
            # It dips if it turns before the second sample, having lost over half its height.
            fall, bend = (3 * first - 4 * second + third) / 2, first - 2 * second + third
            dips = (fall > 0) & (fall < bend) & (first * bend < fall * fall)
            dips &= first > most * _JUST_CROSSED
            comes_near = (least < first) & (least < (most - least) * _NEAR)
            has_not_crossed = gap * held > 0
            found.value |= (dips | comes_near) & has_not_crossed
        return found.value

    def _narrow(self, t: Value, h: Value, share: Value, low: Variable, high: Variable) -> None:
        """Moves `high` to `share` if a gap has crossed by then, and `low` if none has."""
        self._look(t, h, share)
        has_crossed = Variable(self._code.false())
        for gap, held, _ in self._entries():
            has_crossed.value |= gap.sign().differs(held)
        low.value = has_crossed.value.where(low.value, share)
        high.value = has_crossed.value.where(share, high.value)

    def _look(self, t: Value, h: Value, share: Value) -> None:
        """Computes the state and the gaps at a share of the step."""
        method = self._method
        for row in self._code.loop(method.size):
            self.state[row] = polynomial(method.interpolant(h, row), share)
        work = self._code.arguments[0]
        self._code.call(self._compute_gaps, work, method.inside(t + share * h), self.state)

    def _entries(self) -> Iterator[tuple[Value, Value, Array]]:
        """Each gap, its held sign, and what is kept of it in this step."""
        for count, gaps, held, seen in self._gaps:
            for at in self._code.loop(count):
                yield gaps[at], held[at], seen + at * _KEPT
