"""Writes Gillespie's direct method as native code, with a run in each lane.

The method is that of solve/stochastic/jumps.py. A *kind* of jump is one flow in one stratum. Each
pass of the loop computes the rate of every kind, draws the time of the next jump, records the
output times that come before it, and then draws the kind and makes the jump. If leaps are allowed,
the lanes in which one is worthwhile make that instead (leaps.py).

A run ends at its stop or, in a model with events, when a jump takes it across a comparison. It
fails if a rate is negative or not finite, a size is negative, or it makes too many jumps.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from compartml.codegen.runtime import HUGE
from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial
from compartml.native.equations import GAPS, Equations
from compartml.native.leaps import Leaps
from compartml.native.random import Random
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.solve.events.switches import resolution
from compartml.solve.stochastic.effort import MOST_NATIVE_JUMPS
from compartml.solve.stochastic.jumps import (
    HAZARD_ERROR,
    HAZARD_PER_STEP,
    LONGER,
    NODES,
    SHORTER,
    TO_LAST_TERMS,
    TO_POWERS,
)

# These locate a jump to 6e-14 of a step.
_BISECTIONS = 44
# With so few states a jump adds to every row, which lets them stay in registers.
_MOST_DENSE_STATES = 8
# Up to this many kinds of jump, the loops over them are written out.
_MOST_UNROLLED_KINDS = 24


class Chain:
    """Writes the function `run`, whose arguments are these arrays:

    work     space for the model's values
    inputs   the parameters, as shared by the runs to advance
    counts   how many runs there are to advance, and how many output times
    chosen   the positions of those runs in the batch
    weights  make the sum of a state whose highest value is kept
    times    the output times, and then infinity

    The rest have a row for every run of the batch. They are its seeds, its first unfilled output,
    its time, its stop, its state, its results, and its highest weighted sum. All but the stop are
    updated. The highest sum is set to NaN for a run that fails.
    """

    def __init__(self, equations: Equations, may_leap: bool) -> None:
        self._may_leap = may_leap
        self._equations, program, memory = equations, equations.program, equations.memory
        definition, size = program.definition, equations.size
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = reals, wholes, wholes, reals, reals, wholes, wholes, *[reals] * 5
        code = self._code = equations.code("run", *kinds)
        work, inputs, self._counts, self._chosen, self._weights, self._times = code.arguments[:6]
        self._is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        self._is_dense = size <= _MOST_DENSE_STATES
        touched = max((len(flow.changes) for flow in definition.flows), default=0)
        self._rows_per_jump = size if self._is_dense else touched
        most_kinds = sum(math.prod(program.shape(flow.rate.name)) for flow in program.flows)
        self._y, self._rates = (
            work + memory.add(" y", size),
            work + memory.add(" rates", most_kinds + 1),
        )
        if self._is_dense and most_kinds <= _MOST_UNROLLED_KINDS:
            self._y, self._rates = code.scratch(size), code.scratch(most_kinds + 1)
        # For each kind of jump, the rows that it changes and by how much. These are the same in
        # all lanes, and are kept once.
        entries = most_kinds * self._rows_per_jump // code.width + 1
        self._rows = (work + memory.add(" rows", entries)).of(WHOLE)
        self._changes = (work + memory.add(" changes", entries)).of(REAL)
        self._filled = (work + memory.add(" filled", 1)).of(WHOLE)
        setup, self._compute_rates = equations.setup(), equations.rates()
        if not self._is_timed:
            self._compute_rates.raw.attributes.add("alwaysinline")
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        code.call(setup, work)
        self._rates[0] = 0  # It stays so if there is no kind of jump.
        count = self._list_jumps()
        # Kinds with a weight of zero are left out, so their number is then known only at run time.
        self._kind_count = count if any(flow.rate.weights for flow in program.flows) else most_kinds
        for position in code.in_groups(self._counts[0]):
            self._position = position
            self._move_group()
        code.finish()

    def _move_group(self) -> None:
        """Loads a run into each lane, advances them all, and stores them again."""
        code, size = self._code, self._equations.size
        seeds, filled, starts, stops, states, self._results, highest = code.arguments[6:]
        runs = [self._chosen[self._position(lane)] for lane in range(code.width)]
        for row in code.each(size):
            self._y[row] = code.joined([states[run * size + row] for run in runs])
        for at, run in enumerate(runs):
            self._filled[at] = filled[run]
        self._random = Random([seeds + run * 4 for run in runs])

        def in_lanes(array: Array) -> Value:
            return code.joined([array[run] for run in runs])

        t, top = self._advance(in_lanes(starts), in_lanes(stops), in_lanes(highest))
        self._random.save()
        for lane in code.loop(code.width):
            run = self._chosen[self._position(lane)]
            starts[run], highest[run] = t.lane(lane), top.lane(lane)
            for row in code.each(size):
                states[run * size + row] = self._y[row].lane(lane)

    def _list_jumps(self) -> Value:
        """Fills in `_rows` and `_changes`, and gives the number of kinds."""
        count = Variable(self._code.whole(0))
        for changes in self._equations.jumps(self._code):
            first = count.value * self._rows_per_jump
            for at in range(self._rows_per_jump):
                self._rows[first + at], self._changes[first + at] = 0, 0
            for at, (row, change) in enumerate(changes):
                place = first + (row if self._is_dense else at)
                self._rows[place], self._changes[place] = row, self._changes[place] + change
            count.value = count.value + 1
        return count.value

    def _later_kinds(self) -> Iterable[int | Value]:
        """A loop over every kind but the first, from whose rate a sum starts."""
        count = self._kind_count
        if isinstance(count, int) and count <= _MOST_UNROLLED_KINDS:
            return range(1, count)
        return self._code.loop(count, 1)

    def _rates_at(self, t: Value, y: Array, rates: Array) -> Value:
        """Fills in `rates`, and gives the time at which they were read: clear of any switch."""
        inside = t.at_least(self._span[0]).at_most(self._span[1])
        self._code.call(self._compute_rates, self._code.arguments[0], inside, y, rates)
        return inside

    def _total_rate(self, t: Value) -> Value:
        """Computes all rates and gives their sum. A bad one makes the run fail at this time."""
        inside = self._rates_at(t, self._y, self._rates)
        total, least = Variable(self._rates[0]), Variable(self._rates[0])
        for kind in self._later_kinds():
            total.value = total.value + self._rates[kind]
            least.value = least.value.at_most(self._rates[kind])
        is_bad = ~((least.value >= total.value * -ROUNDING_SHARE) & (total.value < HUGE))
        self._failed_at.value = (is_bad & (self._failed_at.value < 0)).where(
            inside, self._failed_at.value
        )
        return abs(total.value)

    def _advance(self, start: Value, stop: Value, highest: Value) -> tuple[Value, Value]:
        """Jumps until every lane has ended. Gives the time reached and the highest weighted sum."""
        code, size = self._code, self._equations.size
        self._span = (
            start + start.at_least(1) * resolution(1),
            stop - stop.at_least(1) * resolution(1),
        )
        t, top, jumps = Variable(start), Variable(highest), Variable(code.real(0))
        self._failed_at = Variable(code.real(-1))  # Negative until a run fails.
        self._longest_step = Variable(code.real(math.inf))
        goes_on, self._upcoming = Variable(start < stop), Variable(self._next_outputs())
        self._total_rate(start)
        for sign, first_sign in self._signs():
            first_sign[0] = sign
        leaps = None
        if self._may_leap:
            leaps = Leaps(self._equations, code, self._y, self._rates, self._rates_at)
        with code.while_(lambda: goes_on.value.any()):
            total = self._total_rate(t.value)
            weighted_sum, smallest = Variable(code.real(0)), Variable(code.real(0))
            for row in code.each(size):
                weighted_sum.value = (
                    weighted_sum.value + code.real(self._weights[row]) * self._y[row]
                )
                smallest.value = smallest.value.at_most(self._y[row])
            top.value, jumps.value = top.value.at_least(weighted_sum.value), jumps.value + 1
            is_bad = (smallest.value < 0) | (goes_on.value & (jumps.value > MOST_NATIVE_JUMPS))
            self._failed_at.value = is_bad.where(t.value, self._failed_at.value)
            goes_on.value &= (self._failed_at.value < 0) & (t.value < stop)
            for sign, first_sign in self._signs():
                goes_on.value &= sign.equals(first_sign[0])
            if leaps:
                self._leap_or_step(leaps, t, total, stop, goes_on.value)
            else:
                self._step(t, total, stop, goes_on.value)
        has_failed = self._failed_at.value >= 0
        reached = has_failed.where(self._failed_at.value, t.value)
        return reached, has_failed.where(math.nan, top.value)

    def _signs(self) -> Iterator[tuple[Value, Array]]:
        """The sign of each gap as last computed, and where its first sign is kept."""
        memory, work = self._equations.memory, self._code.arguments[0]
        count = memory.count(GAPS) if self._equations.program.events else 0
        gaps, first_signs = work + memory.add(GAPS), work + memory.add(" first signs", count)
        for at in self._code.loop(count):
            yield gaps[at].sign(), first_signs + at

    def _leap_or_step(
        self, leaps: Leaps, t: Variable, total: Value, stop: Value, moves: Value
    ) -> None:
        """A leap ends at the next output time at the latest, so the state there is known."""
        self._record_before(moves.where(t.value + t.value.at_least(1) * resolution(1), -1))
        limit, kinds = self._upcoming.value.at_most(stop), self._code.whole(self._kind_count)
        tries, is_taken = leaps.attempt(t, total, limit, moves, self._random, kinds)
        with self._code.when((moves & ~tries).any()):
            self._step(t, total, stop, moves & ~tries)
        leaps.land(is_taken)

    def _step(self, t: Variable, total: Value, stop: Value, moves: Value) -> None:
        """Takes the lanes that `moves` marks to their next jump, or as far as they get without."""
        hazard = self._random.exponential(moves)
        if self._is_timed:
            t.value, fires = self._wait_with_changing_rates(
                t.value, total, hazard, moves.where(stop, t.value)
            )
            total = self._total_rate(t.value)
            fires &= moves & (total > 0) & (self._failed_at.value < 0)
        else:
            t.value = moves.where((t.value + hazard / total).at_most(stop), t.value)
            fires = moves & (t.value < stop)
        self._record_before(moves.where(t.value, -1))
        self._jump(self._random.uniform(fires) * total, fires)

    def _record_before(self, t: Value) -> None:
        with self._code.when((self._upcoming.value < t).any()):
            for lane in self._code.loop(self._code.width):
                self._record(lane, t.lane(lane))
            self._upcoming.value = self._next_outputs()

    def _next_outputs(self) -> Value:
        lanes = range(self._code.width)
        return self._code.joined([self._times[self._filled[lane]] for lane in lanes])

    def _record(self, lane: Value, t: Value) -> None:
        """Gives the present state to the output times of one lane that come before t."""
        code, size, filled = self._code, self._equations.size, Variable(self._filled[lane])
        results = self._results + self._chosen[self._position(lane)] * self._counts[1] * size
        with code.while_(lambda: self._times[filled.value] < t):
            for row in code.each(size):
                results[filled.value * size + row] = self._y[row].lane(lane)
            filled.value = filled.value + 1
        self._filled[lane] = filled.value

    def _jump(self, level: Value, fires: Value) -> None:
        """Makes the jump within whose rate the running sum of the rates passes `level`."""
        code, touched, below = self._code, self._rows_per_jump, Variable(self._rates[0])
        chosen = Variable(code.real(0))
        # A small model picks the change in every row as it goes. A large one looks it up after.
        changes = []
        if self._is_dense:
            changes = [Variable(code.real(self._changes[row])) for row in range(touched)]
        for kind in self._later_kinds():
            is_passed = below.value <= level
            chosen.value = chosen.value + is_passed.where(1, 0)
            for row, change in enumerate(changes):
                own = code.real(self._changes[kind * touched + row])
                change.value = is_passed.where(own, change.value)
            below.value = below.value + self._rates[kind]
        for row, change in enumerate(changes):
            self._y[row] = fires.where(self._y[row] + change.value, self._y[row])
        if self._is_dense:
            return
        for lane in code.loop(code.width):
            first, y = chosen.value.lane(lane).converted(WHOLE) * touched, self._y.of(REAL) + lane
            with code.when(fires.lane(lane)):
                for at in range(touched):
                    place = first + at
                    entry = y + self._rows[place] * code.width
                    entry[0] = entry[0] + self._changes[place]

    def _wait_with_changing_rates(
        self, t: Value, total: Value, hazard: Value, stop: Value
    ) -> tuple[Value, Value]:
        """The time reached in one accurate step, and whether the run jumps there.

        The total rate is integrated through a polynomial, and bisection finds where that integral
        reaches `hazard`. A step that proves inaccurate covers no time, and the next is shorter.
        """
        code, least = self._code, stop.at_least(1) * resolution(1)
        step = (HAZARD_PER_STEP / total).at_most(stop - t).at_most(self._longest_step.value)
        samples = [total * step, *(self._total_rate(t + step * node) * step for node in NODES[1:])]

        def combined(weights: Iterable[float]) -> Value:
            return sum((s * w for s, w in zip(samples, weights, strict=True)), code.real(0))

        error = sum((abs(combined(row)) for row in TO_LAST_TERMS), code.real(0))
        is_accurate = (error < HAZARD_ERROR) | (step < least)
        longest = is_accurate.where((LONGER * step).at_least(least), SHORTER * step)
        self._longest_step.value = (stop > t).where(longest, self._longest_step.value)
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
