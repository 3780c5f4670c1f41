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
# Added to the bits of a number, this raises its exponent if its mantissa is above sqrt(2).
_TO_NEAREST_POWER = int((2 - math.sqrt(2)) * 2**52)
# With so few states a jump adds to every row, which lets them stay in registers.
_MOST_DENSE_STATES, _MOST_UNROLLED_KINDS = 8, 24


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

    def exponential(self) -> Value:
        """-log(uniform), by the series of artanh. A call to log would cost a third of a jump."""
        bits = self.uniform().as_bits(WHOLE)
        halvings = 1023 - ((bits + _TO_NEAREST_POWER) >> 52)
        near_one = (bits + (halvings << 52)).as_bits(REAL)
        x = (near_one - 1) / (near_one + 1)
        series = polynomial([x.like(2 / odd) for odd in range(1, 21, 2)], x * x)
        return halvings.converted(REAL) * math.log(2) - x * series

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
        self._is_dense = size <= _MOST_DENSE_STATES
        touched = max((len(flow.changes) for flow in definition.flows), default=0)
        self._width = size if self._is_dense else touched
        most = sum(math.prod(program.shape(flow.rate.name)) for flow in program.flows)
        self._y, self._rates = work + memory.add(" y", size), work + memory.add(" rates", most + 1)
        if self._is_dense and most <= _MOST_UNROLLED_KINDS:
            self._y, self._rates = code.scratch(size), code.scratch(most + 1)
        self._rows = (work + memory.add(" rows", most, self._width)).of(WHOLE)
        self._changes = work + memory.add(" changes", most, self._width)
        setup, self._compute = equations.setup(), equations.rates()
        if not self._is_timed:
            self._compute.raw.attributes.add("alwaysinline")
        code.call(setup, work)
        self._rates[0] = 0  # It stays so if there is no kind of jump.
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
            first = count.value * self._width
            for at in range(self._width):
                self._rows[first + at], self._changes[first + at] = 0, 0
            for at, (row, change) in enumerate(changes):
                place = first + (row if self._is_dense else at)
                self._rows[place], self._changes[place] = row, self._changes[place] + change
            count.value = count.value + 1
        return count.value

    def _later_kinds(self) -> Iterable[int | Value]:
        """All but the first, with which sums start."""
        count = self._count
        if isinstance(count, int) and count <= _MOST_UNROLLED_KINDS:
            return range(1, count)
        return self._code.loop(count, 1)

    def _total(self, t: Value) -> Value:
        """Computes the rates, and notes the time if one is negative or not finite."""
        code = self._code
        inside = t.at_least(self._span[0]).at_most(self._span[1])
        code.call(self._compute, code.arguments[0], inside, self._y, self._rates)
        total, least = Variable(self._rates[0]), Variable(self._rates[0])
        for kind in self._later_kinds():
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
        hazard = self._random.exponential()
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
            self._jump(self._random.uniform() * total)

    def _jump(self, level: Value) -> None:
        """Makes the jump within whose rate the running sum of the rates passes `level`."""
        code, width, below = self._code, self._width, Variable(self._rates[0])
        chosen = Variable(code.whole(0))
        changes = [Variable(self._changes[at]) for at in range(width if self._is_dense else 0)]
        for kind in self._later_kinds():
            is_passed = below.value <= level
            chosen.value = is_passed.where(code.whole(kind), chosen.value)
            for at, change in enumerate(changes):
                change.value = is_passed.where(self._changes[kind * width + at], change.value)
            below.value = below.value + self._rates[kind]
        for row, change in enumerate(changes):
            self._y[row] = self._y[row] + change.value
        for place in (chosen.value * width + at for at in range(len(changes), width)):
            self._y[self._rows[place]] = self._y[self._rows[place]] + self._changes[place]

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
