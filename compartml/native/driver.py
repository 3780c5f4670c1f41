"""Writes the native loop over members and steps. Each lane has its own time and step size.

Each pass attempts a step in every lane, and accepts it where the error is within the tolerance.
It records the output times that were passed, and proposes the next step. The tolerances, the rule
for troughs and the limits on a step are those of solve/policy.py.

The loop does not try to handle every case. It ends a member's run with one of these statuses:

- DONE: it reached the stop.
- STIFF: the explicit method is held back by a fast rate, so the stiff one should start again.
- CROSSED: a comparison on the state changed sides, and Python must choose how to go on.
- NEEDS_CARE: it is stuck, turned negative or regrew from a trough, and goes to the single solver.
"""

from __future__ import annotations

from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial
from compartml.native.crossings import NO_CROSSING, Crossings
from compartml.native.equations import Equations
from compartml.native.steppers import NativeDormandPrince, NativeRodas
from compartml.solve import policy

DONE, STIFF, NEEDS_CARE, CROSSED = range(4)
# A compartment's mark is its history under the rule for troughs: 0, then HIGH, then SUNK.
HIGH, SUNK = 1, 2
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
# Added to the squared error, this keeps an exact step from dividing by zero.
_LEAST_SQUARED_ERROR = 1e-30


class Driver:
    """Writes the function `run`, whose arguments are these arrays:

    work       space for the model's values and the stepper's vectors
    inputs     the initial state, its marks, atol and the parameters, as shared by all members
    limits     start, stop, the first and last time at which rates are read, and rtol
    counts     how many members, varied inputs, output times and recorded rows there are
    positions  which of the inputs vary between members
    table      their values, shaped (varied, members)
    times      the output times, and then infinity, which no step reaches
    rows       the compartments to record
    results    filled in, shaped (members, times, rows)
    statuses   filled in, one for each member
    """

    def __init__(self, equations: Equations, stiff: bool) -> None:
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = reals, reals, wholes, wholes, reals, reals, wholes, reals, reals
        code = self._code = equations.code("run", *kinds)
        work, inputs, limits, counts, positions, table = code.arguments[:6]
        self._times, self._rows, self._results, statuses = code.arguments[6:]
        self._start, self._stop = code.real(limits[0]), code.real(limits[1])
        inside = code.real(limits[2]), code.real(limits[3])
        self._rtol = code.real(limits[4])
        members, varied = counts[0], counts[1]
        self._time_count, self._row_count = counts[2], counts[3]

        method = NativeRodas if stiff else NativeDormandPrince
        self._method: NativeDormandPrince | NativeRodas = method(equations, code, inside)
        self._inputs = {k: work + equations.memory.add(f" {k}") for k in ("start", "marks", "atol")}
        self._marks = self._method.vector("marks now")
        self._polynomials = self._method.vector("polynomials", 5)
        # For each lane, how many output times have been recorded.
        self._filled = (work + equations.memory.add(" filled", 1)).of(WHOLE)
        self._crossings = Crossings(self._method) if equations.program.gaps else None
        self._reached = work + equations.memory.add(" reached", 1)

        setup = equations.setup()
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        for member_in_lane in code.in_groups(members):
            self._member_in_lane = member_in_lane
            group = [member_in_lane(lane) for lane in range(code.width)]
            for at in code.loop(varied):
                work[positions[at]] = code.joined([table[at * members + m] for m in group])
            code.call(setup, work)
            status = self._integrate()
            for lane, member in enumerate(group):
                statuses[member] = status.lane(lane)
        code.finish()

    def _integrate(self) -> Value:
        """Steps one group of members until none is running, and gives their statuses."""
        code, method, stop = self._code, self._method, self._stop
        for lane in range(code.width):
            self._filled[lane] = 0
        t, status = Variable(self._start), Variable(code.real(DONE))
        proposal, steps = Variable(self._first_step()), Variable(code.whole(0))
        stiff_reviews = Variable(code.real(0))

        def is_running() -> Value:
            return (t.value < stop) & status.value.equals(DONE)

        with code.while_(lambda: is_running().any()):
            now, runs = t.value, is_running()
            h = runs.where(proposal.value.at_most(stop - now), _IDLE_STEP)
            method.attempt(now, h)
            squared = self._squared_error(h)
            # The share of the step at which a comparison changes sides.
            share = code.real(NO_CROSSING)
            if self._crossings:
                share, is_too_long = self._crossings.search(now, h)
                squared = is_too_long.where(squared + _REJECTING_ERROR, squared)
            is_taken = runs & (squared <= 1)
            reaches_stop = (h >= stop - now) & (share >= 1)
            has_crossed = is_taken & (share <= 1)
            t.value = is_taken.where(reaches_stop.where(stop, now + h * share.at_most(1)), now)
            steps.value = steps.value + 1
            if isinstance(method, NativeDormandPrince):
                with code.when((steps.value & (_STEPS_PER_REVIEW - 1)).equals(0)):
                    is_held = self._is_held_back(method, h)
                    is_held &= h * _STEPS_WORTH_A_CHANGE < stop - now
                    # It takes two reviews in a row to call a member stiff.
                    stiff_reviews.value = (runs & is_held).where(stiff_reviews.value + 1, 0)
                    status.value = (stiff_reviews.value >= 2).where(STIFF, status.value)
            self._record(now, h, is_taken.where(t.value, -1))
            if self._crossings:
                for row in code.loop(method.size):
                    at_crossing = self._crossings.state[row]
                    method.after[row] = has_crossed.where(at_crossing, method.after[row])
                status.value = has_crossed.where(CROSSED, status.value)
            is_doubtful = self._accept(is_taken)
            proposal.value = h * self._step_factor(squared)
            shortest = abs(now) * policy.STUCK_STEP_SHARE + policy.SHORTEST_STEP
            is_stuck = ~(proposal.value > shortest) & (t.value < stop)
            is_stuck |= code.real(steps.value.converted(REAL)) > _MOST_STEPS
            status.value = (runs & (is_stuck | is_doubtful)).where(NEEDS_CARE, status.value)
        self._reached[0] = t.value
        return status.value

    def _first_step(self) -> Value:
        """Loads the initial state, and proposes a step from how fast it changes."""
        code, method = self._code, self._method
        for row in method.rows():
            method.y[row], self._marks[row] = self._inputs["start"][row], self._inputs["marks"][row]
        method.rhs(self._start, method.y, method.derivative)
        size, speed = Variable(self._inputs["atol"][0]), Variable(code.real(0))
        for row in method.rows():
            size.value = abs(method.y[row]).at_least(size.value)
            speed.value = abs(method.derivative[row]).at_least(speed.value)
        by_change = policy.FIRST_STEP_CHANGE * size.value / speed.value
        return by_change.at_most((self._stop - self._start) * policy.FIRST_STEP_SHARE)

    def _squared_error(self, h: Value) -> Value:
        """The mean square of each compartment's error over its tolerance. A step may have 1."""
        method, total, atol = self._method, Variable(self._code.real(0)), self._inputs["atol"][0]
        for row in method.rows():
            size = abs(method.y[row]).at_least(abs(method.after[row]))
            if_sunk = (size * policy.SUNK_RTOL + policy.RELATIVE_ONLY).at_most(atol)
            allowed = size * self._rtol + (self._marks[row] >= SUNK).where(if_sunk, atol)
            share = method.error(h, row) / allowed
            # Adding 0*size turns an infinite size into NaN, which rejects the step.
            total.value = total.value + share * share + 0 * size
        return total.value * (1 / method.size)

    def _step_factor(self, squared_error: Value) -> Value:
        root = self._method.error_root(squared_error + _LEAST_SQUARED_ERROR)
        factor = policy.STEP_SAFETY / root
        return factor.at_least(policy.LEAST_STEP_FACTOR).at_most(policy.MOST_STEP_FACTOR)

    def _is_held_back(self, method: NativeDormandPrince, h: Value) -> Value:
        """Whether stability, not accuracy, limits the step: h times the fastest rate is over 1."""
        derivatives, states = Variable(self._code.real(0)), Variable(self._code.real(0))
        for row in self._code.loop(method.size):
            in_derivative, in_state = method.differences_at_end(row)
            derivatives.value = derivatives.value + in_derivative * in_derivative
            states.value = states.value + in_state * in_state
        return h * h * derivatives.value > states.value

    def _accept(self, is_taken: Value) -> Value:
        """Moves on the lanes whose step is taken. Tells which have turned negative or regrown."""
        method, rule = self._method, policy.TroughRule(self._inputs["atol"][0])
        is_doubtful = Variable(self._code.false())
        for row in method.rows():
            before, mark = method.y[row], self._marks[row]
            method.y[row] = size = is_taken.where(method.after[row], before)
            if isinstance(method, NativeDormandPrince):
                method.keep_derivative(is_taken, row)
            mark = rule.is_high(before).where(mark.at_least(HIGH), mark)
            self._marks[row] = rule.sinks(mark >= HIGH, size).where(SUNK, mark)
            has_regrown = rule.regrows(mark >= SUNK, rule.is_high(size))
            is_doubtful.value |= rule.is_negative(size) | has_regrown
        return is_doubtful.value

    def _record(self, t: Value, h: Value, reached: Value) -> None:
        """Fills in the output times up to `reached`, from the interpolant of the step from t."""
        code, count = self._code, self._row_count
        upcoming = code.joined([self._times[self._filled[lane]] for lane in range(code.width)])
        with code.when((upcoming <= reached).any()):
            for at in code.loop(count):
                coefficients = self._method.interpolant(h, self._rows[at])
                for power, coefficient in enumerate(coefficients):
                    self._polynomials[count * power + at] = coefficient
            inverse = 1 / h
            for lane in code.loop(code.width):
                step = t.lane(lane), inverse.lane(lane), reached.lane(lane)
                self._record_lane(lane, len(coefficients), *step)

    def _record_lane(self, lane: Value, terms: int, t: Value, inverse: Value, end: Value) -> None:
        """`terms` is the number of the interpolant's coefficients, and `inverse` is 1/h."""
        code, count, filled = self._code, self._row_count, Variable(self._filled[lane])
        own: Array = self._polynomials.of(REAL) + lane
        results = self._results + self._member_in_lane(lane) * self._time_count * count
        with code.while_(lambda: self._times[filled.value] <= end):
            share = (self._times[filled.value] - t) * inverse
            row = results + filled.value * count
            for at in code.loop(count):
                coefficients = [own[(count * power + at) * code.width] for power in range(terms)]
                row[at] = polynomial(coefficients, share).at_least(0)
            filled.value = filled.value + 1
        self._filled[lane] = filled.value
