"""Finds, within an accepted step, where a comparison on the state changes sides. One lane only."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.native.builder import Array, Value, Variable, polynomial
from compartml.native.steppers import NativeDormandPrince, NativeRodas

_SAMPLES, _BISECTIONS = 4, 40
# A gap that comes within this share of its range of zero might cross between two samples.
_NEAR = 1 / 8
# For each gap: its first, least and largest size in a step, and those at the next two samples.
_KEPT = 5


class Crossings:
    def __init__(self, method: NativeDormandPrince | NativeRodas) -> None:
        self._method, self._code, self._equations = method, method.code, method.equations
        self._compute = self._equations.steps()
        # The state at the last point looked at.
        self.state = method.vector("looked at")
        memory, work = self._equations.memory, self._code.arguments[0]
        self._gaps = []
        for number, gap in enumerate(self._equations.program.gaps):
            where, held = memory.slice_of(gap.name), memory.slice_of(f" held {number}")
            count = where.stop - where.start
            seen = memory.add(f" seen {number}", _KEPT * count)
            self._gaps.append((count, work + where.start, work + held.start, work + seen))

    def search(self, t: Value, h: Value) -> tuple[Value, Value]:
        """The share of the step just past the first crossing, or 2; and whether it is too long."""
        code = self._code
        low, high = Variable(code.real(0)), Variable(code.real(2))
        self._look(t, h, low.value)
        for gap, _, seen in self._entries():
            seen[0] = seen[1] = seen[2] = seen[3] = seen[4] = abs(gap)
        share = Variable(code.real(1 / _SAMPLES))
        with code.while_(lambda: (share.value <= 1) & (high.value > 1)):
            self._narrow(t, h, share.value, low, high)
            for gap, _, seen in self._entries():
                seen[1], seen[2] = seen[1].at_most(abs(gap)), seen[2].at_least(abs(gap))
                for sample in (1, 2):
                    is_now = share.value.equals(sample / _SAMPLES)
                    seen[2 + sample] = is_now.where(abs(gap), seen[2 + sample])
            share.value = share.value + 1 / _SAMPLES
        is_close = Variable(h < 0)
        for gap, held, seen in self._entries():
            first, least, most, second, third = (seen[k] for k in range(_KEPT))
            # The parabola through the first three samples may dip before the second.
            fall, bend = (3 * first - 4 * second + third) / 2, first - 2 * second + third
            dips = (fall > 0) & (fall < bend) & (first * bend < fall * fall) & (first > most * 1e-9)
            comes_near = (least < first) & (least < (most - least) * _NEAR)
            is_close.value |= (dips | comes_near) & (gap * held > 0)
        with code.when(high.value <= 1):
            for _ in code.loop(_BISECTIONS):
                self._narrow(t, h, (low.value + high.value) / 2, low, high)
            self._look(t, h, high.value)
        return high.value, is_close.value

    def _narrow(self, t: Value, h: Value, share: Value, low: Variable, high: Variable) -> None:
        self._look(t, h, share)
        has_crossed = Variable(h < 0)
        for gap, held, _ in self._entries():
            has_crossed.value |= ((gap > 0).where(1, 0) - (gap < 0).where(1, 0)).differs(held)
        low.value = has_crossed.value.where(low.value, share)
        high.value = has_crossed.value.where(share, high.value)

    def _look(self, t: Value, h: Value, share: Value) -> None:
        method = self._method
        for row in self._code.loop(method.size):
            self.state[row] = polynomial(method.interpolant(h, row), share)
        work = self._code.arguments[0]
        self._code.call(self._compute, work, method.inside(t + share * h), self.state)

    def _entries(self) -> Iterator[tuple[Value, Value, Array]]:
        """Each gap, its held sign, and what is kept of it in this step."""
        for count, gaps, held, seen in self._gaps:
            for at in self._code.loop(count):
                yield gaps[at], held[at], seen + at * _KEPT
