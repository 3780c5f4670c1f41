"""Writes the native loop over members and steps. Each lane has its own time and step size.

Each pass attempts a step in every lane, and accepts it where the error is within the tolerance.
It records the output times that were passed, and proposes the next step.

The loop does not try to handle every case. It ends a member's run with one of these statuses:

- DONE: it reached the stop.
- STIFF: the explicit method is held back by a fast rate, so the stiff one should start again.
- CROSSED: a comparison on the state changed sides, and Python must choose how to go on.
- NEEDS_CARE: it is stuck, turned negative or regrew from a trough, and goes to the single solver.
"""

from __future__ import annotations

from compartml.native.builder import REAL, WHOLE, Value, Variable, polynomial
from compartml.native.control import StepSizes, TroughMarks
from compartml.native.crossings import NO_CROSSING, Crossings
from compartml.native.equations import Equations
from compartml.native.memory import MemberTable, store_by_member
from compartml.native.recording import NativeRecorder, OutputArrays
from compartml.native.steppers import AnyStepper, ExplicitStepper, StiffStepper
from compartml.solve import policy
from compartml.solve.events.switches import resolution

DONE, STIFF, NEEDS_CARE, CROSSED = range(4)
# The key of three inputs that follow the model's own: the start, the stop, and the number of the
# first output time to fill in.
INTERVAL = " interval"
# A member that needs more steps is left to the single solver, which can say what is wrong.
_MOST_STEPS = 2_000_000
# How often stiffness is tested. It is a power of two, so that a mask gives the remainder.
_STEPS_PER_REVIEW = 16
# With fewer explicit steps to go, the stiff method would not pay.
_STEPS_WORTH_A_CHANGE = 1500
# A lane that has finished still takes part in each step, with this harmless size.
_IDLE_STEP = 1e-9
# Added to the squared error, this rejects a step and about halves it.
_REJECTING_ERROR = 1e3


class Driver:
    """Writes the function `run`, whose arguments are these arrays:

    work       space for the model's values and the stepper's vectors
    inputs     the initial state, its marks, atol and the parameters, as shared by all members
    limits     the INTERVAL that all members share, and rtol
    four arrays for a `MemberTable`, whose counts go on with those of the times and the rows
    times      the output times, from `padded_times`
    rows       the compartments to record, in rising order
    results    from `blank_results`; filled in
    ends       filled in: for each member its status, the time reached, its state and its marks
    """

    def __init__(self, equations: Equations, stiff: bool) -> None:
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = reals, reals, wholes, wholes, wholes, reals, reals, wholes, reals, reals
        code = self._code = equations.code("run", *kinds)
        work, inputs, limits, *table, times, rows, results, ends = code.arguments
        members, self._rtol = MemberTable(*table), code.real(limits[3])
        self._interval = work + equations.memory.add(INTERVAL, 3)
        self._inputs = {k: work + equations.memory.add(f" {k}") for k in ("start", "marks", "atol")}
        self._method: AnyStepper = (StiffStepper if stiff else ExplicitStepper)(equations, code)
        self._marks = TroughMarks(self._method, self._inputs["atol"])
        wanted = OutputArrays(times, members.counts[3], rows, members.counts[4], results)
        self._recorder = NativeRecorder(self._method, wanted)
        self._crossings = Crossings(self._method) if equations.program.gaps else None

        setup = equations.setup()
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        for field in range(3):
            self._interval[field] = code.real(limits[field])
        ending, size = work + equations.memory.add(" ending", 2), equations.size
        for member_in in members.groups(code):
            code.call(setup, work)
            self._recorder.begin(member_in, self._interval[2])
            ending[0], ending[1] = self._integrate(self._interval[0], self._interval[1])
            parts = [(ending, 2), (self._method.y, size), (self._marks.marks, size)]
            store_by_member(member_in, parts, ends)
        code.finish()

    def _begin(self, start: Value, stop: Value) -> Value:
        """Loads the initial state, and gives the first statuses."""
        method = self._method
        method.span[0] = start + start.at_least(1) * resolution(1)
        method.span[1] = stop - stop.at_least(1) * resolution(1)
        for row in self._code.loop(method.size):
            method.y[row] = self._inputs["start"][row]
            self._marks.marks[row] = self._inputs["marks"][row]
        method.rhs(start, method.y, method.derivative)
        return self._marks.review().where(NEEDS_CARE, DONE)

    def _integrate(self, start: Value, stop: Value) -> tuple[Value, Value]:
        """Steps a group of members until none is running. Gives their statuses and times."""
        code, method = self._code, self._method
        t, status = Variable(start), Variable(self._begin(start, stop))
        sizes = StepSizes(method, self._marks, self._rtol, self._inputs["atol"])
        proposal, steps = Variable(sizes.first(stop - start)), Variable(code.whole(0))
        last_step, stiff_reviews = Variable(code.real(_IDLE_STEP)), Variable(code.real(0))
        # The share of the step by which a comparison has changed sides.
        past = Variable(code.real(NO_CROSSING))

        def is_running() -> Value:
            return (t.value < stop) & status.value.equals(DONE)

        with code.repeat_while(lambda: is_running().any()):
            now, runs = t.value, is_running()
            # A lane that has crossed repeats that step, so all crossings are located together.
            idle = status.value.equals(CROSSED).where(last_step.value, _IDLE_STEP)
            h = runs.where(proposal.value.at_most(stop - now), idle)
            last_step.value = runs.where(h, last_step.value)
            method.attempt(now, h)
            squared = sizes.squared_error()
            if self._crossings:
                past.value, is_too_long = self._crossings.search(now, h)
                squared = is_too_long.where(squared + _REJECTING_ERROR, squared)
            proposal.value = h * sizes.factor(squared)
            is_accurate = runs & (squared <= 1)
            reached = (h >= stop - now).where(stop, now + h)
            self._recorder.record(now, h, is_accurate.where(reached, -1))
            has_crossed = is_accurate & (past.value <= 1)
            is_taken = is_accurate & ~has_crossed
            t.value = is_taken.where(reached, now)
            steps.value = steps.value + 1
            with code.when((steps.value & (_STEPS_PER_REVIEW - 1)).equals(0)):
                if isinstance(method, ExplicitStepper):
                    is_held = self._is_held_back(method, h)
                    is_held &= h * _STEPS_WORTH_A_CHANGE < stop - now
                    # It takes two reviews in a row to call a member stiff.
                    stiff_reviews.value = (runs & is_held).where(stiff_reviews.value + 1, 0)
                    status.value = (stiff_reviews.value >= 2).where(STIFF, status.value)
                shortest = now * policy.STUCK_STEP_SHARE + policy.SHORTEST_STEP
                is_stuck = ~(proposal.value > shortest) & (t.value < stop)
                is_stuck |= code.real(steps.value.converted(REAL)) > _MOST_STEPS
                status.value = (runs & is_stuck).where(NEEDS_CARE, status.value)
            status.value = has_crossed.where(CROSSED, status.value)
            self._accept(is_taken, status)
        if self._crossings:
            has_crossed = status.value.equals(CROSSED)
            with code.when(has_crossed.any()):
                share = self._crossings.locate(now, h, past.value)
                t.value = has_crossed.where((now + h * share).at_most(stop), t.value)
                for row in code.loop(method.size):
                    at_crossing = polynomial(method.interpolant(row), share)
                    method.y[row] = has_crossed.where(at_crossing, method.y[row])
                status.value = self._marks.review().where(NEEDS_CARE, status.value)
        return status.value, t.value

    def _is_held_back(self, method: ExplicitStepper, h: Value) -> Value:
        """Whether stability, not accuracy, limits the step: h times the fastest rate is over 1."""
        derivatives, states = Variable(self._code.real(0)), Variable(self._code.real(0))
        for row in self._code.loop(method.size):
            in_derivative, in_state = method.differences_at_end(row)
            derivatives.value = derivatives.value + in_derivative * in_derivative
            states.value = states.value + in_state * in_state
        return h * h * derivatives.value > states.value

    def _accept(self, is_taken: Value, status: Variable) -> None:
        """Moves on the lanes whose step is taken, and applies the rule for troughs."""
        is_outside = Variable(self._code.false())
        for row in self._method.rows():
            self._method.accept(is_taken, row)
            is_outside.value |= self._marks.are_outside(row)
        with self._code.when((is_outside.value & is_taken).any()):
            status.value = self._marks.review().where(NEEDS_CARE, status.value)
