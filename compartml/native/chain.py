"""Writes Gillespie's direct method as native code, for one run after another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from compartml.codegen.runtime import HUGE
from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial
from compartml.native.equations import Equations
from compartml.solve.jumps import HAZARD_ERROR, NODES, TO_LAST_TERMS, TO_POWERS
from compartml.solve.switches import resolution

_MOST_JUMPS = 1_000_000_000
_BISECTIONS = 44


class _Random:
    """Blackman and Vigna's xoshiro256++."""

    def __init__(self, seeds: Array) -> None:
        self._seeds, self._state = seeds, [Variable(seeds[at]) for at in range(4)]

    def uniform(self) -> Value:
        """Strictly between 0 and 1."""
        a, b, c, d = (part.value for part in self._state)
        bits, c, d = _rotated(a + d, 23) + a, c ^ a, d ^ b
        new = a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)
        for part, value in zip(self._state, new, strict=True):
            part.value = value
        return ((bits >> 12).converted(REAL) + 0.5) * 2.0**-52

    def save(self) -> None:
        for at, part in enumerate(self._state):
            self._seeds[at] = part.value


def _rotated(bits: Value, by: int) -> Value:
    return (bits << by) | (bits >> (64 - by))


class Chain:
    """Writes the function `run`, whose arguments are all arrays.

    They are the work space; the counts (runs to advance, output times); the positions of those
    runs; the weights; the output times, ending with infinity; and, with a row for every run,
    the seeds, the first unfilled output, the time, the stop, the state, the results and the
    highest weighted sum. That is NaN for a run that cannot go on.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, program, memory = equations, equations.program, equations.memory
        definition, size = program.definition, equations.size
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        code = equations.code("run", wholes, wholes, reals, reals, wholes, wholes, *[reals] * 5)
        self._code, (work, counts, chosen, self._weights, self._times) = code, code.arguments[:5]
        seeds, filled, starts, stops, states, results, highest = code.arguments[5:]
        self._is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        self._gaps = program.gaps if definition.events else []
        self._width = max((len(flow.changes) for flow in definition.flows), default=0)
        most = sum(math.prod(program.shape(flow.rate.name)) for flow in program.flows)
        self._y, self._rates = work + memory.add(" y", size), work + memory.add(" rates", most)
        self._rows = (work + memory.add(" rows", most, self._width)).of(WHOLE)
        self._changes = work + memory.add(" changes", most, self._width)
        setup, self._compute = equations.setup(), equations.rates()
        if not self._is_timed:
            self._compute.raw.attributes.add("alwaysinline")
        code.call(setup, work)
        count = self._list_jumps()
        self._count = count if any(flow.rate.weights for flow in program.flows) else most
        for at in code.loop(counts[0]):
            run = chosen[at]
            for row in code.each(size):
                self._y[row] = states[run * size + row]
            self._random, self._filled = _Random(seeds + run * 4), Variable(filled[run])
            self._results = results + run * counts[1] * size
            starts[run], highest[run] = self._advance(starts[run], stops[run], highest[run])
            self._random.save()
            for row in code.each(size):
                states[run * size + row] = self._y[row]
        code.finish()

    def _list_jumps(self) -> Value:
        count = Variable(self._code.whole(0))
        for changes in self._equations.jumps(self._code):
            padded = changes + [(self._code.whole(0), 0.0)] * (self._width - len(changes))
            for at, (row, change) in enumerate(padded):
                place = count.value * self._width + at
                self._rows[place], self._changes[place] = row, change
            count.value = count.value + 1
        return count.value

    def _kinds(self) -> Iterable[int | Value]:
        count = self._count
        return self._code.each(count) if isinstance(count, int) else self._code.loop(count)

    def _total(self, t: Value) -> Value:
        """Computes the rates, and notes the time if one is negative or not finite."""
        code = self._code
        inside = t.at_least(self._span[0]).at_most(self._span[1])
        code.call(self._compute, code.arguments[0], inside, self._y, self._rates)
        total, least = Variable(code.real(0)), Variable(code.real(0))
        for kind in self._kinds():
            total.value = total.value + self._rates[kind]
            least.value = least.value.at_most(self._rates[kind])
        is_bad = ~((least.value >= total.value * -1e-12) & (total.value < HUGE))
        self._failed_at.value = (is_bad & (self._failed_at.value < 0)).where(
            inside, self._failed_at.value
        )
        return abs(total.value)

    def _advance(self, start: Value, stop: Value, highest: Value) -> tuple[Value, Value]:
        code, size = self._code, self._equations.size
        self._span = (
            start + start.at_least(1) * resolution(1),
            stop - stop.at_least(1) * resolution(1),
        )
        t, top, jumps = Variable(start), Variable(highest), Variable(code.whole(0))
        self._failed_at, self._reach = Variable(code.real(-1)), Variable(code.real(math.inf))
        goes_on = Variable(start < stop)
        self._total(start)
        for gap, held in self._signs():
            held[0] = gap
        with code.while_(lambda: goes_on.value):
            total = self._total(t.value)
            load, smallest = Variable(code.real(0)), Variable(code.real(0))
            for row in code.each(size):
                load.value = load.value + self._weights[row] * self._y[row]
                smallest.value = smallest.value.at_most(self._y[row])
            top.value, jumps.value = top.value.at_least(load.value), jumps.value + 1
            is_bad = (smallest.value < 0) | (jumps.value > _MOST_JUMPS)
            self._failed_at.value = is_bad.where(t.value, self._failed_at.value)
            goes_on.value = (self._failed_at.value < 0) & (t.value < stop)
            for gap, held in self._signs():
                goes_on.value &= gap.equals(held[0])
            with code.when(goes_on.value):
                self._step(t, total, stop)
        has_failed = self._failed_at.value >= 0
        return has_failed.where(self._failed_at.value, t.value), has_failed.where(
            math.nan, top.value
        )

    def _signs(self) -> Iterator[tuple[Value, Array]]:
        """The sign of each gap as last computed, and where its first sign is kept."""
        memory, work = self._equations.memory, self._code.arguments[0]
        for gap in self._gaps:
            where = memory.slice_of(gap.name)
            held = work + memory.add(f" first {gap.name}", where.stop - where.start)
            for at in self._code.loop(where.stop - where.start):
                value = work[at + where.start]
                yield (value > 0).where(1, 0) - (value < 0).where(1, 0), held + at

    def _step(self, t: Variable, total: Value, stop: Value) -> None:
        code, size, filled = self._code, self._equations.size, self._filled
        hazard = -code.function("log", self._random.uniform())
        if self._is_timed:
            t.value, fires = self._integrated(t.value, total, hazard, stop)
            total = self._total(t.value)
            fires &= (total > 0) & (self._failed_at.value < 0)
        else:
            t.value = (t.value + hazard / total).at_most(stop)
            fires = t.value < stop
        with code.while_(lambda: self._times[filled.value] < t.value):
            for row in code.each(size):
                self._results[filled.value * size + row] = self._y[row]
            filled.value = filled.value + 1
        with code.when(fires):
            level, below = self._random.uniform() * total, Variable(code.real(0))
            chosen = Variable(code.whole(0))
            for kind in self._kinds():
                chosen.value = (below.value <= level).where(code.whole(kind), chosen.value)
                below.value = below.value + self._rates[kind]
            for at in (chosen.value * self._width + k for k in range(self._width)):
                self._y[self._rows[at]] = self._y[self._rows[at]] + self._changes[at]

    def _integrated(
        self, t: Value, total: Value, hazard: Value, stop: Value
    ) -> tuple[Value, Value]:
        """As `Jumps._integrated`."""
        code, least = self._code, stop.at_least(1) * resolution(1)
        step = (4 / total).at_most(stop - t).at_most(self._reach.value)
        samples = [total * step, *(self._total(t + step * node) * step for node in NODES[1:])]

        def combined(weights: Iterable[float]) -> Value:
            return sum((s * w for s, w in zip(samples, weights, strict=True)), code.real(0))

        error = sum((abs(combined(row)) for row in TO_LAST_TERMS), code.real(0))
        is_accurate = (error < HAZARD_ERROR) | (step < least)
        self._reach.value = is_accurate.where((1.5 * step).at_least(least), 0.4 * step)
        integral = [code.real(0), *(combined(row / (k + 1)) for k, row in enumerate(TO_POWERS))]
        fires = is_accurate & (polynomial(integral, code.real(1)) > hazard)
        share = Variable(is_accurate.where(1, 0))
        with code.when(fires):
            width = Variable(code.real(1))
            for _ in code.loop(_BISECTIONS):
                width.value = width.value * 0.5
                lower = share.value - width.value
                share.value = (polynomial(integral, lower) > hazard).where(lower, share.value)
        covered = share.value * step
        return covered.equals(stop - t).where(stop, t + covered), fires
