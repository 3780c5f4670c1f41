"""Writes the search, within a step, for a comparison on the state that changes sides.

The gap of each comparison, such as I - 100, is sampled at the start of the step and at four points
of its interpolant. If its sign differs from the one that is held, bisection finds where it changed.
A gap that only comes close to zero might cross it unseen, between two samples. The step is then
called too long, and is taken again with a shorter size.
"""

from __future__ import annotations

from collections.abc import Iterator

from compartml.native.builder import REAL, Array, Value, Variable, polynomial
from compartml.native.equations import GAPS, HELD
from compartml.native.steppers import INTERPOLANT_TERMS, AnyStepper

# Stands for the share of a step in which nothing crosses. Any number above 1 would do.
NO_CROSSING = 2
_SAMPLES = 4
# These locate a crossing to 2e-14 of the step.
_BISECTIONS = 44
# The run stops this share of the step further on, so that the gap is past zero and not on it.
# That is well within one instant.
_JUST_PAST = 1e-13
# A gap that comes within this share of its range of zero might cross between two samples.
_NEAR = 1 / 8
# A gap that starts below this share of its largest size has just crossed, and is not dipping.
_JUST_CROSSED = 1e-9


class Crossings:
    def __init__(self, method: AnyStepper) -> None:
        self._method, self._code, equations = method, method.code, method.equations
        self._compute_gaps = equations.gaps()
        self._compute_gaps.inline_if_short()
        self._state = method.vector("looked at")
        self._powers = [method.vector(f"searched {power}") for power in range(INTERPOLANT_TERMS)]
        program, memory, work = equations.program, equations.memory, self._code.arguments[0]
        steps = program.steps_behind([gap.name for gap in program.gaps])
        read = {name for step in steps for name in step.needs}
        # The compartments that the gaps read, with neighbours joined to keep the code short.
        self._rows_read: list[slice] = []
        for name, rows in program.definition.slices.items():
            if name in read and self._rows_read and self._rows_read[-1].stop == rows.start:
                self._rows_read[-1] = slice(self._rows_read[-1].start, rows.stop)
            elif name in read:
                self._rows_read.append(rows)
        self._count = memory.count(GAPS)
        self._gaps, self._held = work + memory.add(GAPS), work + memory.add(HELD)
        self._samples = work + memory.add(" samples", (_SAMPLES + 1) * self._count)

    def search(self, t: Value, h: Value) -> tuple[Value, Value]:
        """The share of the step at the first sample past a crossing, and whether it is too long."""
        code, past = self._code, Variable(self._code.real(NO_CROSSING))
        for row in self._rows():
            for power, value in zip(self._powers, self._method.interpolant(row), strict=True):
                power[row] = value
        for sample in code.loop(_SAMPLES + 1):
            share = code.real(sample.converted(REAL) * (1 / _SAMPLES))
            has_crossed = self._look(t, h, share) & (share > 0)
            past.value = has_crossed.where(past.value.at_most(share), past.value)
            for gap, held, samples in self._entries():
                samples[sample] = gap * held
        return past.value, self._may_cross_unseen()

    def locate(self, t: Value, h: Value, past: Value) -> Value:
        """The share of the step that was last searched at which it is just past the crossing."""
        low, high = Variable(past - 1 / _SAMPLES), Variable(past)
        for _ in self._code.loop(_BISECTIONS):
            middle = (low.value + high.value) * 0.5
            has_crossed = self._look(t, h, middle)
            low.value = has_crossed.where(low.value, middle)
            high.value = has_crossed.where(middle, high.value)
        return high.value + _JUST_PAST

    def _may_cross_unseen(self) -> Value:
        found = Variable(self._code.false())
        for _, _, samples in self._entries():
            # These are positive for as long as the gap has not crossed.
            first, second, third, *later = (samples[at] for at in range(_SAMPLES + 1))
            least = most = first
            for sample in (second, third, *later):
                least, most = least.at_most(sample), most.at_least(sample)
            # The parabola through three samples is first - fall*x + bend*x^2/2, with x = 0, 1, 2.
            # It dips if it turns before the second sample, having lost over half its height.
            fall, bend = (3 * first - 4 * second + third) * 0.5, first - 2 * second + third
            dips = (fall > 0) & (fall < bend) & (first * bend < fall * fall)
            dips &= first > most * _JUST_CROSSED
            comes_near = (least < first) & (least < (most - least) * _NEAR)
            found.value |= (dips | comes_near) & (least > 0)
        return found.value

    def _look(self, t: Value, h: Value, share: Value) -> Value:
        """Computes the gaps at a share of the step, and tells whether any has crossed by then."""
        code, has_crossed = self._code, Variable(self._code.false())
        for row in self._rows():
            self._state[row] = polynomial([power[row] for power in self._powers], share)
        when = self._method.inside(t + share * h)
        code.call(self._compute_gaps, code.arguments[0], when, self._state)
        for gap, held, _ in self._entries():
            has_crossed.value |= gap.sign().differs(held)
        return has_crossed.value

    def _rows(self) -> Iterator[Value]:
        """Loops over the compartments that the gaps read."""
        for rows in self._rows_read:
            yield from self._code.loop(rows.stop, rows.start)

    def _entries(self) -> Iterator[tuple[Value, Value, Array]]:
        """Each gap, its held sign, and its samples in this step."""
        for at in self._code.loop(self._count):
            yield self._gaps[at], self._held[at], self._samples + at * (_SAMPLES + 1)
