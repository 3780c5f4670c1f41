"""Writes the machine code for whole runs of a tape. layout.py explains the words stop and gap.

All lanes follow one *schedule*: the output times, and the stops that are the same for every run.
Between two of its times, each lane takes steps of its own size and makes stops of its own. A lane
never reads another, so its result does not depend on which runs go with it.

If a gap has changed sign after a step, the step is halved until it is as short as an instant, and
its end is then a stop. A run is given up if it crosses a threshold again and again, as one that
slides along it does, if it is stuck, or if a value is not finite.
"""

from __future__ import annotations

import math

from llvmlite import ir

from compartml.native.builder import REAL, WHOLE, FunctionBuilder, Value, Variable, lanes_of
from compartml.native.tape.interpreter import Interpreter
from compartml.native.tape.layout import LANES, Outcome, Register, Section, TapeSizes
from compartml.native.tape.methods import RowMemory, TapeDormandPrince, TapeMethod, TapeRodas
from compartml.solve import policy
from compartml.solve.events.stops import event_time
from compartml.solve.events.switches import resolution

# A derivative may have this many times the error of its compartment. It only guides the search.
_DERIVATIVE_LENIENCY = 30
# A compartment that was large and has sunk below atol is still followed to this relative error,
# since the depth of a trough sets the date of the next outbreak.
_TROUGH_RTOL = 1e-6
# How often stiffness is tested, in steps of one lane.
_STEPS_PER_REVIEW = 16
# The explicit method is held back if its step times the fastest rate is above this.
_STABILITY_LIMIT = 2.0
# More rounds of events than this at one stop are left to the single solver.
_LONGEST_CASCADE = 20
# A crossing is located to within this share of an instant.
_CROSSING_SHARE = 0.1
# Crossings fewer instants apart than this are a bounce. One is usual, where an event turns the
# state back. After several in a row, the state is taken to slide along the threshold.
_INSTANTS_IN_A_BOUNCE, _MOST_BOUNCES = 1e5, 3


def _instant(t: Value) -> Value:
    """As `resolution`: times closer than this count as one."""
    return abs(t).at_least(1) * resolution(0.0)


class TapeSolver:
    """Writes the function `run`, whose arguments are these arrays:

    work          the registers, and then the memory of the method
    instructions  those of the `Listing`
    starts        those of the `Listing`
    counts        the `TapeSizes`, then the numbers of runs, rows of the schedule and output times
    limits        rtol, atol as a share of the smallest initial size, the end, the most steps, and
                  how many explicit steps must remain for the stiff method to pay
    schedule      a row for each time: the time, 1 if it is an output time, and the series' lines
    inputs        shaped (runs, inputs)
    results       filled in, shaped (runs, output times, outputs)
    outcomes      filled in, an `Outcome` for each run
    """

    def __init__(self, stiff: bool) -> None:
        self.module = ir.Module()
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = [lanes_of(LANES).as_pointer(), *[wholes] * 3, *[reals] * 5]
        code = self._code = FunctionBuilder(self.module, "run", kinds, LANES)
        # Its loops gain nothing from being unrolled, which would double the time to compile.
        code.raw.attributes.add("optsize")
        registers, instructions, starts, counts, limits, *arrays = code.arguments
        self._schedule, inputs, self._results, outcomes = arrays
        self._registers, self._tape = registers, Interpreter(code, registers, instructions, starts)
        sizes = self._sizes = TapeSizes(*(counts[at] for at in range(len(TapeSizes._fields))))
        runs, self._times, self._output_times = (counts[len(sizes) + at] for at in range(3))
        self._rtol, self._atol_share, self._end, self._most_steps, self._worth_a_change = (
            code.real(limits[at]) for at in range(5)
        )
        self._method: TapeMethod = (TapeRodas if stiff else TapeDormandPrince)(
            code, self._tape, sizes
        )
        for run_in_lane in code.in_groups(runs):
            self._run_in_lane = run_in_lane
            group = [run_in_lane(lane) for lane in range(LANES)]
            for at in code.loop(sizes.input_count):
                values = [inputs[run * sizes.input_count + at] for run in group]
                registers[sizes.inputs + at] = code.joined(values)
            self._start()
            self._follow_schedule()
            for lane, run in enumerate(group):
                outcomes[run] = self._outcome.value.lane(lane)
        code.finish()

    def _flag(self, register: Register) -> Value:
        return ~self._registers[register].equals(0)

    def _is_running(self) -> Value:
        return self._outcome.value.equals(Outcome.DONE)

    def _end_with(self, outcome: Outcome, lanes: Value) -> None:
        self._outcome.value = (lanes & self._is_running()).where(outcome, self._outcome.value)

    def _start(self) -> None:
        code, registers, zero = self._code, self._registers, self._code.real(0)
        self._outcome, self._t = Variable(code.real(Outcome.DONE)), Variable(zero)
        self._proposal = Variable(self._end * policy.FIRST_STEP_SHARE)
        self._steps, self._stiff_reviews = Variable(zero), Variable(zero)
        self._last_crossing, self._bounces = Variable(code.real(-math.inf)), Variable(zero)
        for section in (Section.RESET, Section.CONSTANTS, Section.CHECK_RANGES):
            self._tape.call(section)
        self._tape.call(Section.INITIAL_STATE)
        self._atol = registers[Register.SMALLEST_SIZE] * self._atol_share
        for row, memory in self._method.rows():
            memory[RowMemory.STATE], memory[RowMemory.PEAK] = self._method.state[row], zero
        # The conditions that hold just before the start are noted, so that `when t = 0` can fire.
        self._load_lines(code.whole(0), ~code.false())
        registers[Register.TIME], registers[Register.ARRIVES] = -_instant(zero), code.real(1)
        self._tape.call(Section.HOLD)

    def _follow_schedule(self) -> None:
        """Its first row holds the lines of the series before t = 0, and is no stop."""
        code, t, recorded = self._code, self._t, Variable(self._code.whole(0))
        for at in code.loop(self._times, 1):
            row = self._schedule + at * (self._sizes.line_count + 2)
            target, is_on_the_way = code.real(row[0]), Variable(self._is_running())
            with code.while_(lambda: is_on_the_way.value.any()):  # noqa: B023
                lanes = is_on_the_way.value
                self._registers[Register.TIME] = t.value + _instant(t.value)
                self._tape.call(Section.NEXT_STOP)
                own = self._registers[Register.NEXT_STOP]
                stop = (own < target - _instant(target)).where(own, target)
                has_bounced = self._advance(lanes, stop)
                lanes &= self._is_running()
                self._load_lines(at, lanes & (t.value >= target))
                self._arrive(lanes, has_bounced)
                is_on_the_way.value = lanes & self._is_running() & (t.value < target)
            with code.when(row[1].differs(0)):
                self._record(target, recorded.value)
                recorded.value = recorded.value + 1

    def _load_lines(self, at: Value, lanes: Value) -> None:
        """Gives these lanes the lines that the series follow from a time of the schedule."""
        code, registers, sizes = self._code, self._registers, self._sizes
        row = self._schedule + at * (sizes.line_count + 2)
        start = registers + Register.LINE_START
        start[0] = lanes.where(code.real(row[0]), start[0])
        for line in code.loop(sizes.line_count):
            register = registers + sizes.lines + line
            register[0] = lanes.where(code.real(row[line + 2]), register[0])

    def _arrive(self, lanes: Value, has_bounced: Value) -> None:
        """Fires the events that are due, and leaves the state in the registers."""
        code, registers, method, t = self._code, self._registers, self._method, self._t.value
        for row, memory in method.rows():
            method.state[row] = memory[RowMemory.STATE]
        registers[Register.ARRIVES] = lanes.where(1, 0)
        rounds = Variable(code.whole(0))

        def find_due() -> Value:
            registers[Register.TIME] = t + _instant(t)
            self._tape.call(Section.FIND_DUE)
            return self._flag(Register.ANY_DUE).any() & (rounds.value < _LONGEST_CASCADE)

        with code.while_(find_due):
            # The state is a hair past the threshold, so a bounce could fire an event twice.
            self._end_with(Outcome.GIVEN_UP, has_bounced & self._flag(Register.ANY_DUE))
            registers[Register.TIME] = t + _instant(t) * (event_time(0.0) / resolution(0.0))
            for event in code.loop(self._sizes.event_count):
                with code.when(registers[self._sizes.due + event].differs(0).any()):
                    self._tape.call(event + len(Section))
                    self._tape.call(Section.CONSTANTS)
                    self._tape.call(Section.CHECK_RANGES)
            rounds.value = rounds.value + 1
        self._tape.call(Section.HOLD)
        self._end_with(
            Outcome.GIVEN_UP, self._flag(Register.ANY_DUE) | self._flag(Register.TROUBLE)
        )
        self._tape.call(Section.RATES)
        for row, memory in method.rows():
            # What an event has set is exact, so it is in no trough.
            is_kept = method.state[row].equals(memory[RowMemory.STATE])
            memory[RowMemory.PEAK] = is_kept.where(memory[RowMemory.PEAK], 0)
            memory[RowMemory.STATE] = method.state[row]
            memory[RowMemory.RATE] = lanes.where(method.rates[row], memory[RowMemory.RATE])

    def _record(self, t: Value, at: Value) -> None:
        code, count = self._code, self._sizes.output_count
        self._registers[Register.TIME] = t
        self._tape.call(Section.OUTPUTS)
        outputs = (self._registers + self._sizes.outputs).of(REAL)
        for lane in code.loop(LANES):
            results = self._results + (self._run_in_lane(lane) * self._output_times + at) * count
            for output in code.loop(count):
                results[output] = outputs[output * LANES + lane]

    def _advance(self, lanes: Value, stop: Value) -> Value:
        """Steps these lanes to `stop`, or to a crossing. Tells where that crossing is a bounce."""
        code, method, t = self._code, self._method, self._t
        method.first.value, method.last.value = t.value + _instant(t.value), stop - _instant(stop)
        t.value = (lanes & (method.last.value <= method.first.value)).where(stop, t.value)
        has_crossed = Variable(code.false())
        # A gap is known to change sign before this time.
        limit = Variable(code.real(math.inf))

        def is_stepping() -> Value:
            return lanes & self._is_running() & (t.value < stop) & ~has_crossed.value

        with code.while_(lambda: is_stepping().any()):
            now, steps = t.value, is_stepping()
            shortest = _instant(now) * _CROSSING_SHARE
            h = self._proposal.value.at_most(((limit.value - now) / 2).at_least(shortest))
            h = steps.where(h.at_most(stop - now), shortest)
            is_accurate, crosses, may_have_dipped = self._attempt(now, h, steps)
            is_too_long = is_accurate & (crosses | may_have_dipped) & (h > shortest)
            is_taken = is_accurate & ~is_too_long
            t.value = is_taken.where((h >= stop - now).where(stop, now + h), now)
            limit.value = (is_too_long & crosses).where(now + h, limit.value)
            limit.value = (t.value >= limit.value).where(math.inf, limit.value)
            self._proposal.value = (is_too_long & ~crosses).where(h / 2, self._proposal.value)
            has_crossed.value |= is_taken & crosses
            for row, memory in method.rows():
                memory[RowMemory.STATE] = is_taken.where(method.state[row], memory[RowMemory.STATE])
                memory[RowMemory.RATE] = is_taken.where(method.rates[row], memory[RowMemory.RATE])
        crossed, since = has_crossed.value, t.value - self._last_crossing.value
        has_bounced = crossed & (since < _instant(t.value) * _INSTANTS_IN_A_BOUNCE)
        bounces = has_bounced.where(self._bounces.value + 1, 0)
        self._bounces.value = crossed.where(bounces, self._bounces.value)
        self._last_crossing.value = crossed.where(t.value, self._last_crossing.value)
        self._end_with(Outcome.GIVEN_UP, self._bounces.value > _MOST_BOUNCES)
        return has_bounced

    def _attempt(self, t: Value, h: Value, lanes: Value) -> tuple[Value, Value, Value]:
        """Tries a step. Tells if it is accurate, if a gap has changed sign, and if one may have."""
        code, method, watches = self._code, self._method, self._sizes.gap_count > 0
        self._registers[Register.STEP] = h
        with code.when(watches):
            for row, memory in method.rows():
                method.state[row], method.rates[row] = (
                    memory[RowMemory.STATE],
                    memory[RowMemory.RATE],
                )
            method.set_time(t)
            self._tape.call(Section.BEFORE_STEP)
        method.attempt(t, h)
        self._tape.call(Section.AFTER_STEP)
        self._set_allowed_errors(lanes)
        squared = method.squared_error(h)
        is_accurate = lanes & (squared <= 1)
        factor = method.step_factor(squared) * policy.STEP_SAFETY
        proposal = h * factor.at_least(policy.LEAST_STEP_FACTOR).at_most(policy.MOST_STEP_FACTOR)
        # A step that was cut short by a stop says little against a longer one.
        was_cut_short = is_accurate & (h < self._proposal.value)
        proposal = was_cut_short.where(proposal.at_least(self._proposal.value), proposal)
        self._proposal.value = lanes.where(proposal, self._proposal.value)
        self._steps.value = self._steps.value + lanes.where(1, 0)
        is_stuck = ~(proposal > abs(t) * policy.STUCK_STEP_SHARE + policy.SHORTEST_STEP)
        is_stuck |= self._steps.value > self._most_steps
        self._end_with(Outcome.GIVEN_UP, lanes & is_stuck)
        if isinstance(method, TapeDormandPrince):
            self._review_stiffness(method, t, lanes)
        return is_accurate, self._flag(Register.CROSSED), self._flag(Register.MAY_HAVE_DIPPED)

    def _set_allowed_errors(self, lanes: Value) -> None:
        """For a compartment and its derivative alike, they follow from the compartment's size."""
        method, count = self._method, self._sizes.compartment_count
        for row in self._code.loop(count):
            memory = method.memory(row)
            before = abs(memory[RowMemory.STATE])
            size, peak = before.at_least(abs(method.state[row])), memory[RowMemory.PEAK]
            memory[RowMemory.PEAK] = peak = lanes.where(peak.at_least(before), peak)
            in_trough = (size * _TROUGH_RTOL + policy.RELATIVE_ONLY).at_most(self._atol)
            atol = policy.TroughRule(self._atol).is_high(peak).where(in_trough, self._atol)
            # Adding 0*size turns an infinite size into NaN, which rejects the step.
            memory[RowMemory.ALLOWED] = size * self._rtol + atol + size * 0
        for row in self._code.loop(self._sizes.state_count, count):
            memory, own = method.memory(row), method.memory(row - count)[RowMemory.ALLOWED]
            size = abs(memory[RowMemory.STATE]).at_least(abs(method.state[row]))
            memory[RowMemory.ALLOWED] = (size * self._rtol + own) * _DERIVATIVE_LENIENCY + size * 0

    def _review_stiffness(self, method: TapeDormandPrince, t: Value, lanes: Value) -> None:
        """It takes two reviews in a row to call a run stiff."""
        reviews = self._steps.value / _STEPS_PER_REVIEW
        is_reviewed = lanes & self._code.function("floor", reviews).equals(reviews)
        with self._code.when(is_reviewed.any()):
            is_held_back = method.step_times_fastest_rate() > _STABILITY_LIMIT**2
            is_held_back &= self._proposal.value * self._worth_a_change < self._end - t
            count = self._stiff_reviews
            count.value = is_reviewed.where(is_held_back.where(count.value + 1, 0), count.value)
            self._end_with(Outcome.STIFF, count.value >= 2)
