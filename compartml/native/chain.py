"""Writes Gillespie's direct method as native code, with a run in each lane."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from compartml.codegen.runtime import HUGE
from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial
from compartml.native.equations import Equations
from compartml.native.random import Random
from compartml.solve.events.switches import resolution
from compartml.solve.stochastic.effort import MOST_NATIVE_JUMPS
from compartml.solve.stochastic.jumps import HAZARD_ERROR, NODES, TO_LAST_TERMS, TO_POWERS

_BISECTIONS = 44
# With so few states a jump adds to every row, which lets them stay in registers.
_MOST_DENSE_STATES, _MOST_UNROLLED_KINDS = 8, 24


class Chain:
    """Writes the function `run`, whose arguments are all arrays.

    They are the work space; the inputs; the counts (runs to advance, output times); the
    positions of those runs; the weights; the output times, ending with infinity; and, with a row
    for every run, the seeds, the first unfilled output, the time, the stop, the state, the
    results and the highest weighted sum. That is NaN for a run that cannot go on.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, program, memory = equations, equations.program, equations.memory
        definition, size = program.definition, equations.size
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = reals, wholes, wholes, reals, reals, wholes, wholes, *[reals] * 5
        code = self._code = equations.code("run", *kinds)
        work, inputs, self._counts, self._chosen, self._weights, self._times = code.arguments[:6]
        self._is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        self._gaps = program.gaps if definition.events else []
        self._is_dense = size <= _MOST_DENSE_STATES
        touched = max((len(flow.changes) for flow in definition.flows), default=0)
        self._touched = size if self._is_dense else touched
        most = sum(math.prod(program.shape(flow.rate.name)) for flow in program.flows)
        self._y, self._rates = work + memory.add(" y", size), work + memory.add(" rates", most + 1)
        if self._is_dense and most <= _MOST_UNROLLED_KINDS:
            self._y, self._rates = code.scratch(size), code.scratch(most + 1)
        # These are the same in all lanes, and are kept once.
        entries = most * self._touched // code.width + 1
        self._rows = (work + memory.add(" rows", entries)).of(WHOLE)
        self._changes = (work + memory.add(" changes", entries)).of(REAL)
        self._filled = (work + memory.add(" filled", 1)).of(WHOLE)
        setup, self._compute = equations.setup(), equations.rates()
        if not self._is_timed:
            self._compute.raw.attributes.add("alwaysinline")
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        code.call(setup, work)
        self._rates[0] = 0  # It stays so if there is no kind of jump.
        count = self._list_jumps()
        self._count = count if any(flow.rate.weights for flow in program.flows) else most
        for position in code.in_groups(self._counts[0]):
            self._position = position
            self._move_group()
        code.finish()

    def _move_group(self) -> None:
        code, size = self._code, self._equations.size
        seeds, filled, starts, stops, states, self._results, highest = code.arguments[6:]
        runs = [self._chosen[self._position(lane)] for lane in range(code.width)]
        for row in code.each(size):
            self._y[row] = code.joined([states[run * size + row] for run in runs])
        for at, run in enumerate(runs):
            self._filled[at] = filled[run]
        self._random = Random([seeds + run * 4 for run in runs])
        given = (code.joined([each[run] for run in runs]) for each in (starts, stops, highest))
        t, top = self._advance(*given)
        self._random.save()
        for lane in code.loop(code.width):
            run = self._chosen[self._position(lane)]
            starts[run], highest[run] = t.lane(lane), top.lane(lane)
            for row in code.each(size):
                states[run * size + row] = self._y[row].lane(lane)

    def _list_jumps(self) -> Value:
        count = Variable(self._code.whole(0))
        for changes in self._equations.jumps(self._code):
            first = count.value * self._touched
            for at in range(self._touched):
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
        t, top, jumps = Variable(start), Variable(highest), Variable(code.real(0))
        self._failed_at, self._reach = Variable(code.real(-1)), Variable(code.real(math.inf))
        goes_on, self._upcoming = Variable(start < stop), Variable(self._next_outputs())
        self._total(start)
        for gap, held in self._signs():
            held[0] = gap
        with code.while_(lambda: goes_on.value.any()):
            total = self._total(t.value)
            load, smallest = Variable(code.real(0)), Variable(code.real(0))
            for row in code.each(size):
                load.value = load.value + code.real(self._weights[row]) * self._y[row]
                smallest.value = smallest.value.at_most(self._y[row])
            top.value, jumps.value = top.value.at_least(load.value), jumps.value + 1
            is_bad = (smallest.value < 0) | (goes_on.value & (jumps.value > MOST_NATIVE_JUMPS))
            self._failed_at.value = is_bad.where(t.value, self._failed_at.value)
            goes_on.value &= (self._failed_at.value < 0) & (t.value < stop)
            for gap, held in self._signs():
                goes_on.value &= gap.equals(held[0])
            self._step(t, total, stop, goes_on.value)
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

    def _step(self, t: Variable, total: Value, stop: Value, moves: Value) -> None:
        hazard = self._random.exponential(moves)
        if self._is_timed:
            t.value, fires = self._integrated(t.value, total, hazard, moves.where(stop, t.value))
            total = self._total(t.value)
            fires &= moves & (total > 0) & (self._failed_at.value < 0)
        else:
            t.value = moves.where((t.value + hazard / total).at_most(stop), t.value)
            fires = moves & (t.value < stop)
        with self._code.when((self._upcoming.value < t.value).any()):
            for lane in self._code.loop(self._code.width):
                self._record(lane, t.value.lane(lane))
            self._upcoming.value = self._next_outputs()
        self._jump(self._random.uniform(fires) * total, fires)

    def _next_outputs(self) -> Value:
        lanes = range(self._code.width)
        return self._code.joined([self._times[self._filled[lane]] for lane in lanes])

    def _record(self, lane: Value, t: Value) -> None:
        code, size, filled = self._code, self._equations.size, Variable(self._filled[lane])
        results = self._results + self._chosen[self._position(lane)] * self._counts[1] * size
        with code.while_(lambda: self._times[filled.value] < t):
            for row in code.each(size):
                results[filled.value * size + row] = self._y[row].lane(lane)
            filled.value = filled.value + 1
        self._filled[lane] = filled.value

    def _jump(self, level: Value, fires: Value) -> None:
        """Makes the jump within whose rate the running sum of the rates passes `level`."""
        code, touched, below = self._code, self._touched, Variable(self._rates[0])
        chosen, dense = Variable(code.real(0)), range(touched if self._is_dense else 0)
        changes = [Variable(code.real(self._changes[row])) for row in dense]
        for kind in self._later_kinds():
            is_passed = below.value <= level
            chosen.value = chosen.value + is_passed.where(1, 0)
            for row, change in enumerate(changes):
                own = code.real(self._changes[kind * touched + row])
                change.value = is_passed.where(own, change.value)
            below.value = below.value + self._rates[kind]
        for row, change in enumerate(changes):
            self._y[row] = fires.where(self._y[row] + change.value, self._y[row])
        for lane in () if self._is_dense else code.loop(code.width):
            first, y = chosen.value.lane(lane).converted(WHOLE) * touched, self._y.of(REAL) + lane
            with code.when(fires.lane(lane)):
                for place in (first + at for at in range(touched)):
                    entry = y + self._rows[place] * code.width
                    entry[0] = entry[0] + self._changes[place]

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
        with code.when(fires.any()):
            width = Variable(fires.where(1, 0))
            for _ in code.loop(_BISECTIONS):
                width.value = width.value * 0.5
                lower = share.value - width.value
                share.value = (polynomial(integral, lower) > hazard).where(lower, share.value)
        covered = share.value * step
        return covered.equals(stop - t).where(stop, t + covered), fires
