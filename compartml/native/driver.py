"""The native loop over members and steps. Each lane has its own time and step size."""

from __future__ import annotations

from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial
from compartml.native.crossings import Crossings
from compartml.native.equations import Equations
from compartml.native.steppers import NativeDormandPrince, NativeRodas
from compartml.solve.single.monitor import NOISE, ROUGH_SHARE, SIGNAL
from compartml.solve.solution import RELATIVE_ONLY

DONE, STIFF, NEEDS_CARE, CROSSED = range(4)
# What is known of a compartment: nothing, that it has been high, or that it has sunk since.
HIGH, SUNK = 1, 2
_MOST_STEPS = 2_000_000
_STEPS_PER_REVIEW = 16
# With fewer explicit steps to go, the stiff method would not pay.
_STEPS_WORTH_A_CHANGE = 1500


class Driver:
    """Writes the function `run`, whose arguments are all arrays.

    They are the work space; the inputs; (start, stop, first, last, rtol); the counts (members,
    varied, times, rows); the positions among the inputs that vary; their values (varied,
    members); the output times; the rows to record; the results (members, times, rows); and
    each member's status.
    """

    def __init__(self, equations: Equations, stiff: bool) -> None:
        reals, wholes = REAL.as_pointer(), WHOLE.as_pointer()
        kinds = reals, reals, wholes, wholes, reals, reals, wholes, reals, reals
        code = self._code = equations.code("run", *kinds)
        work, inputs, limits, counts, positions, table = code.arguments[:6]
        self._times, self._rows, self._results, statuses = code.arguments[6:]
        self._start, self._stop, first, last, self._rtol = (code.real(limits[k]) for k in range(5))
        members, varied, self._time_count, self._row_count = (counts[k] for k in range(4))
        method = NativeRodas if stiff else NativeDormandPrince
        self._method: NativeDormandPrince | NativeRodas = method(equations, code, (first, last))
        self._inputs = {k: work + equations.memory.add(f" {k}") for k in ("start", "marks", "atol")}
        self._marks = self._method.vector("marks now")
        self._polynomials = self._method.vector("polynomials", 5)
        self._filled = (work + equations.memory.add(" filled", 1)).of(WHOLE)
        self._crossings = Crossings(self._method) if equations.program.gaps else None
        self._reached = work + equations.memory.add(" reached", 1)
        setup = equations.setup()
        for at in code.loop(equations.input_size):
            work[at] = code.real(inputs[at])
        for position in code.in_groups(members):
            self._member = position
            lanes = list(map(self._member, range(code.width)))
            for at in code.loop(varied):
                work[positions[at]] = code.joined([table[at * members + m] for m in lanes])
            code.call(setup, work)
            status = self._integrate()
            for lane, member in enumerate(lanes):
                statuses[member] = status.lane(lane)
        code.finish()

    def _integrate(self) -> Value:
        code, method, stop = self._code, self._method, self._stop
        for lane in range(code.width):
            self._filled[lane] = 0
        t, status = Variable(self._start), Variable(code.real(DONE))
        proposal, steps = Variable(self._first_step()), Variable(code.whole(0))
        suspicion = Variable(code.real(0))

        def is_running() -> Value:
            return (t.value < stop) & status.value.equals(DONE)

        with code.while_(lambda: is_running().any()):
            now, runs = t.value, is_running()
            h = runs.where(proposal.value.at_most(stop - now), 1e-9)
            method.attempt(now, h)
            squared = self._squared_error(h)
            share = code.real(2)
            if self._crossings:
                share, is_too_long = self._crossings.search(now, h)
                squared = is_too_long.where(squared + 1e3, squared)
            is_taken = runs & (squared <= 1)
            is_whole, has_crossed = (h >= stop - now) & (share >= 1), is_taken & (share <= 1)
            t.value = is_taken.where(is_whole.where(stop, now + h * share.at_most(1)), now)
            steps.value = steps.value + 1
            if isinstance(method, NativeDormandPrince):
                with code.when((steps.value & (_STEPS_PER_REVIEW - 1)).equals(0)):
                    is_held = self._is_held_back(method, h) & (
                        h * _STEPS_WORTH_A_CHANGE < stop - now
                    )
                    suspicion.value = (runs & is_held).where(suspicion.value + 1, 0)
                    status.value = (suspicion.value >= 2).where(STIFF, status.value)
            self._record(now, h, is_taken.where(t.value, -1))
            if self._crossings:
                for row in code.loop(method.size):
                    method.after[row] = has_crossed.where(
                        self._crossings.state[row], method.after[row]
                    )
                status.value = has_crossed.where(CROSSED, status.value)
            is_doubtful = self._accept(is_taken)
            growth = 0.9 / method.error_root(squared + 1e-30)
            proposal.value = h * growth.at_least(0.2).at_most(10)
            is_stuck = ~(proposal.value > abs(now) * 1e-14 + 1e-100) & (t.value < stop)
            is_stuck |= code.real(steps.value.converted(REAL)) > _MOST_STEPS
            status.value = (runs & (is_stuck | is_doubtful)).where(NEEDS_CARE, status.value)
        self._reached[0] = t.value
        return status.value

    def _first_step(self) -> Value:
        code, method = self._code, self._method
        for row in method.rows():
            method.y[row], self._marks[row] = self._inputs["start"][row], self._inputs["marks"][row]
        method.rhs(self._start, method.y, method.slope)
        size, speed = Variable(self._inputs["atol"][0]), Variable(code.real(0))
        for row in method.rows():
            size.value = abs(method.y[row]).at_least(size.value)
            speed.value = abs(method.slope[row]).at_least(speed.value)
        return (1e-4 * size.value / speed.value).at_most((self._stop - self._start) * 1e-3)

    def _squared_error(self, h: Value) -> Value:
        method, total, atol = self._method, Variable(self._code.real(0)), self._inputs["atol"][0]
        for row in method.rows():
            size = abs(method.y[row]).at_least(abs(method.after[row]))
            rough = (size * ROUGH_SHARE + RELATIVE_ONLY).at_most(atol)
            allowed = size * self._rtol + (self._marks[row] >= SUNK).where(rough, atol)
            share = method.error(h, row) / allowed
            total.value = total.value + share * share + 0 * size
        return total.value * (1 / method.size)

    def _is_held_back(self, method: NativeDormandPrince, h: Value) -> Value:
        """Whether stability, not accuracy, limits the step."""
        derivatives, states = (Variable(self._code.real(0)) for _ in range(2))
        for row in self._code.loop(method.size):
            slope, state = method.stiffness(row)
            derivatives.value, states.value = (
                derivatives.value + slope * slope,
                states.value + state * state,
            )
        return h * h * derivatives.value > states.value

    def _accept(self, is_taken: Value) -> Value:
        """Also tells whether a compartment is negative, or has regrown from below the tolerance."""
        method, atol = self._method, self._inputs["atol"][0]
        noise, signal, is_doubtful = atol * NOISE, atol * SIGNAL, Variable(is_taken ^ is_taken)
        for row in method.rows():
            before, mark = method.y[row], self._marks[row]
            method.y[row] = size = is_taken.where(method.after[row], before)
            if isinstance(method, NativeDormandPrince):
                method.keep_slope(is_taken, row)
            mark = (before > signal).where(mark.at_least(HIGH), mark)
            self._marks[row] = ((mark >= HIGH) & (size < noise)).where(SUNK, mark)
            is_doubtful.value |= (size < -noise) | ((mark >= SUNK) & (size > signal))
        return is_doubtful.value

    def _record(self, t: Value, h: Value, reached: Value) -> None:
        """The output times end with infinity, which no step reaches."""
        code, count = self._code, self._row_count
        upcoming = code.joined([self._times[self._filled[lane]] for lane in range(code.width)])
        with code.when((upcoming <= reached).any()):
            for at in code.loop(count):
                coefficients = self._method.interpolant(h, self._rows[at])
                for power, coefficient in enumerate(coefficients):
                    self._polynomials[count * power + at] = coefficient
            inverse = 1 / h
            for lane in code.loop(code.width):
                ends = t.lane(lane), inverse.lane(lane), reached.lane(lane)
                self._record_lane(lane, len(coefficients), *ends)

    def _record_lane(self, lane: Value, terms: int, t: Value, inverse: Value, end: Value) -> None:
        code, count, filled = self._code, self._row_count, Variable(self._filled[lane])
        own: Array = self._polynomials.of(REAL) + lane
        results = self._results + self._member(lane) * self._time_count * count
        with code.while_(lambda: self._times[filled.value] <= end):
            share, row = (self._times[filled.value] - t) * inverse, results + filled.value * count
            for at in code.loop(count):
                coefficients = [own[(count * power + at) * code.width] for power in range(terms)]
                row[at] = polynomial(coefficients, share).at_least(0)
            filled.value = filled.value + 1
        self._filled[lane] = filled.value
