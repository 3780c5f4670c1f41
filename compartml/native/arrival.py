"""Writes what native code works out when members arrive at a stop, each at its own time.

1. The side of each comparison on the state, such as `I > 100`. It is the sign of the gap I - 100,
   unless the member is *on the threshold*, as it is when that gap has stopped it. The side is then
   the one that the gap is heading for.
2. Whether the condition of each event holds.
3. The member's own next stop, from the switches in time that differ between members, such as
   `t > T` when T is varied. Each is sampled up to the next stop that all members share, and
   bisection finds the first time at which one changes.

These are the plain cases of solve/sliding/ and solve/events/switches.py. A member is called
doubtful, and left to those, if a gap on its threshold heads different ways under the rates of the
two sides, or stands still; or if a switch in time turns round before the stop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from compartml.codegen.program import Program, Step, Switch
from compartml.expr.tree import Expr, Var, free_variables
from compartml.native.builder import REAL, WHOLE, Array, Value, Variable
from compartml.native.equations import GAPS, HELD, Equations
from compartml.native.expressions import SIDES_BEFORE, STOPPED
from compartml.native.memory import MemberTable, store_by_member
from compartml.solve.events.switches import resolution

# The keys of inputs: the time and the next shared stop; and for each gap, how near to zero it may
# be and still count as on its threshold.
TIMES, SLACK = " times", " slack"
# A gap's speed is a difference over this many instants: enough to be far above rounding error.
_INSTANTS_PER_DIFFERENCE = 1e3
# How often a switch in time is sampled. A line needs two samples; the rest may show a turn.
_SAMPLES = 64
# These locate a stop as closely as rounding allows.
_BISECTIONS = 56


class Arrival:
    """Writes the function `run`, whose arguments are these arrays:

    work     space for the model's values
    inputs   as shared by all members; `state` is the one under the key " start"
    four arrays for a `MemberTable`
    found    filled in, with a row for each member. It has, end to end: whether the member is
             doubtful, its next stop, the sides and the slack of its gaps, the conditions of the
             events at this stop, and those just after it, when an equality no longer holds

    If the input STOPPED is 0, this is a look just before the start, and only signs count.
    """

    def __init__(self, program: Program, width: int, moving: Sequence[Switch]) -> None:
        self._program = program = replace(program, steps=dict(program.steps))
        conditions = [
            self._added(f" condition {number}", event.event.variables, event.condition)
            for number, event in enumerate(program.events)
        ]
        self._switches = [
            (switch.kind, self._added(f" switch {at}", free_variables(switch.value), switch.value))
            for at, switch in enumerate(moving)
        ]
        extra = [*conditions, *(step for _, step in self._switches)]
        equations = self.equations = Equations(program, width, extra=extra)
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        code = self._code = equations.code("run", reals, wholes, wholes, wholes, reals, reals)
        work, inputs, *table, found = code.arguments
        self._gap_count = equations.memory.count(GAPS)
        self._y, times = self._array(" start"), self._array(TIMES, 2)
        self._gaps, self._held = self._array(GAPS), self._array(HELD)
        self._slack, self._speeds, self._sides = (
            self._array(key, self._gap_count) for key in (SLACK, " speeds", " sides")
        )
        verdict = self._array(" verdict", 2)
        parts = [(verdict, 2), (self._held, self._gap_count), (self._slack, self._gap_count)]
        counts = [equations.memory.count(step.name) for step in conditions]
        at_stop = self._array(" conditions at the stop", sum(counts))
        latest = [(self._array(s.name), count) for s, count in zip(conditions, counts, strict=True)]
        setup = equations.setup()
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        for member_in in MemberTable(*table).groups(code):
            code.call(setup, work)
            t, self._is_doubtful = times[0], Variable(code.false())
            if self._gap_count:
                self._choose_sides(t)
            equations.at_state(code, t, self._y, equations.behind(conditions))
            _copy_end_to_end(latest, at_stop)
            self._array(STOPPED)[0] = 0
            for at in code.loop(self._gap_count):
                self._array(SIDES_BEFORE)[at] = 0
            equations.at_state(code, t, self._y, equations.behind(conditions))
            verdict[1] = self._next_stop(t, times[1])
            verdict[0] = self._is_doubtful.value.where(1, 0)
            store_by_member(member_in, [*parts, (at_stop, sum(counts)), *latest], found)
        code.finish()

    def _added(self, name: str, variables: tuple[Var, ...], value: Expr) -> Step:
        step = self._program.steps[name] = Step(name, variables, value, self._program.stage(value))
        return step

    def _array(self, key: str, count: int = 0) -> Array:
        return self._code.arguments[0] + self.equations.memory.add(key, count)

    def _choose_sides(self, t: Value) -> None:
        """Replaces the held sides by those that hold from now on."""
        code, gaps, held, speeds = self._code, self._gaps, self._held, self._speeds
        program, is_stop = self._program, self._array(STOPPED)[0] > 0
        measure = self._write_measurement()

        def is_on_threshold(at: Value) -> Value:
            return is_stop & (abs(gaps[at]) <= self._slack[at])

        measure(t)
        for at in code.loop(self._gap_count):
            within_an_instant = abs(speeds[at]) * t.at_least(1) * (2 * resolution(1))
            self._slack[at] = is_stop.where(within_an_instant.at_least(self._slack[at]), 0)
        # A gap may read the side of another, so each round settles one more of those.
        for _ in code.loop(1 + sum(map(program.reads_sides, program.gaps))):
            for at in code.loop(self._gap_count):
                held[at] = is_on_threshold(at).where(speeds[at], gaps[at]).sign()
            measure(t)
        for at in code.loop(self._gap_count):
            self._sides[at] = side = held[at]
            heading = is_on_threshold(at).where(speeds[at], gaps[at])
            self._is_doubtful.value |= is_stop & ~(heading * side > 0)
            if program.events:
                # A gap that was put exactly on its threshold makes `==` hold for an instant.
                was_put_there = gaps[at].equals(0) & ~(self._array(SIDES_BEFORE)[at] * side < 0)
                self._is_doubtful.value |= is_stop & was_put_there
            held[at] = is_on_threshold(at).where(0, side)
        # The rates exactly on a threshold must carry the gap the same way.
        measure(t)
        for at in code.loop(self._gap_count):
            is_held_back = held[at].equals(0) & ~(speeds[at] * self._sides[at] > 0)
            self._is_doubtful.value |= is_stop & is_held_back
            held[at] = self._sides[at]

    def _write_measurement(self) -> Callable[[Value], None]:
        """Gives a function of the time, which computes the gaps and their speeds."""
        equations, memory = self.equations, self.equations.memory
        rhs, compute_gaps = equations.rhs(), equations.gaps()
        code = equations.code("measure", self._code.lanes)
        work, t = code.arguments
        y, gaps, speeds = (work + memory.add(key) for key in (" start", GAPS, " speeds"))
        moved = work + memory.add(" moved", equations.size)
        later = t.at_least(1) * (_INSTANTS_PER_DIFFERENCE * resolution(1))
        code.call(rhs, work, t, y, moved)
        for row in code.loop(equations.size):
            moved[row] = y[row] + later * moved[row]
        code.call(compute_gaps, work, t + later, moved)
        for at in code.loop(self._gap_count):
            speeds[at] = gaps[at]
        code.call(compute_gaps, work, t, y)
        for at in code.loop(self._gap_count):
            speeds[at] = (speeds[at] - gaps[at]) / later
        code.finish()
        return lambda t: self._code.call(code, self._code.arguments[0], t)

    def _next_stop(self, t: Value, shared_stop: Value) -> Value:
        """Inner switches come first, so each is smooth up to the stop that was found so far."""
        stop = shared_stop
        for kind, step in self._switches:
            last = (stop - stop.at_least(1) * resolution(1)).at_least(t)
            change = self._first_change(kind, step, t, last)
            stop = (change < last).where(change, stop)
        return stop

    def _first_change(self, kind: str, step: Step, first: Value, last: Value) -> Value:
        """When a switch first changes sign or, if "whole", passes a whole number; else `last`."""
        code, equations = self._code, self.equations
        count, values = equations.memory.count(step.name), self._array(step.name)
        at_first, previous, direction = (
            self._array(f"{step.name} {role}", count) for role in ("first", "previous", "direction")
        )

        def side(value: Value) -> Value:
            return code.function("floor", value) if kind == "whole" else value.sign()

        def has_changed(t: Value) -> Value:
            equations.at_state(code, t, self._y, equations.behind([step]))
            found = Variable(code.false())
            for at in code.loop(count):
                found.value |= side(values[at]).differs(side(at_first[at]))
            return found.value

        equations.at_state(code, first, self._y, equations.behind([step]))
        for at in code.loop(count):
            at_first[at], previous[at], direction[at] = values[at], values[at], 0
        has_stop = Variable(code.false())
        for sample in code.loop(_SAMPLES + 1, 1):
            # Squares are unevenly spaced, so a cycle cannot look the same at every sample.
            share = code.real((sample * sample).converted(REAL) * (1 / _SAMPLES**2))
            has_stop.value = has_changed(first + (last - first) * share)
            for at in code.loop(count):
                change = values[at] - previous[at]
                self._is_doubtful.value |= ~(change * direction[at] >= 0)
                direction[at] = change.equals(0).where(direction[at], change.sign())
                previous[at] = values[at]
        low, high = Variable(has_stop.value.where(first, last)), Variable(last)
        with code.when(has_stop.value.any()):
            for _ in code.loop(_BISECTIONS):
                middle = (low.value + high.value) * 0.5
                is_past = has_changed(middle)
                low.value = is_past.where(low.value, middle)
                high.value = is_past.where(middle, high.value)
        return high.value


def _copy_end_to_end(parts: list[tuple[Array, int]], destination: Array) -> None:
    for array, count in parts:
        for at in destination.code.each(count):
            destination[at] = array[at]
        destination += count
