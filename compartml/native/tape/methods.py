"""Writes the machine code for one step of an explicit and of a stiff method, for any tape.

The solver steps exactly to each output time, so neither method needs an interpolant.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from scipy.integrate import DOP853

from compartml.native.builder import Array, FunctionBuilder, Value, Variable
from compartml.native.tape.interpreter import Interpreter
from compartml.native.tape.layout import Register, Section, TapeSizes
from compartml.solve.batch import rodas

# The work space has the registers, and then so many numbers for each row of the state.
VECTORS_PER_ROW = DOP853.n_stages + 4
# Added to a squared error, this keeps an exact step from dividing by zero.
_LEAST_SQUARED_ERROR = 1e-60
# The share of the third-order estimate in the error of Dormand and Prince's method.
_THIRD_ORDER_SHARE = 0.01


class RowMemory:
    """What the solver keeps for one row of the state, side by side in memory."""

    STATE, RATE, PEAK, ALLOWED, FIRST_STAGE = range(5)


class TapeMethod:
    """What both methods share.

    `attempt(t, h)` steps from the state and its rates in `rows`. It leaves the new state and its
    rates in the registers. `squared_error(h)` is at most 1 for a step that is accurate enough.
    """

    # The error grows as the step to the power 2^(this - 1).
    square_roots: int

    def __init__(self, code: FunctionBuilder, tape: Interpreter, sizes: TapeSizes[Value]) -> None:
        self.code, self.tape, self.sizes = code, tape, sizes
        self.state, self.rates = tape.registers + sizes.state, tape.registers + sizes.rates
        # The first and the last time at which rates are read, to be clear of the jumps at stops.
        self.first, self.last = Variable(code.real(0)), Variable(code.real(0))

    def attempt(self, t: Value, h: Value) -> None:
        raise NotImplementedError

    def squared_error(self, h: Value) -> Value:
        raise NotImplementedError

    def memory(self, row: Value) -> Array:
        """Index it by `RowMemory`."""
        return self.tape.registers + self.sizes.register_count + row * VECTORS_PER_ROW

    def rows(self) -> Iterator[tuple[Value, Array]]:
        return ((row, self.memory(row)) for row in self.code.loop(self.sizes.state_count))

    def set_time(self, t: Value) -> None:
        self.tape.registers[Register.TIME] = t.at_most(self.last.value).at_least(self.first.value)

    def compute_rates(self, t: Value) -> None:
        self.set_time(t)
        self.tape.call(Section.RATES)

    def step_factor(self, squared_error: Value) -> Value:
        """By how much the step should change, to meet the tolerance exactly."""
        root = squared_error + _LEAST_SQUARED_ERROR
        for _ in range(self.square_roots):
            root = self.code.function("sqrt", root)
        return 1 / root

    def combined(self, weights: Iterable[float], stages: Iterable[Value]) -> Value:
        terms = [stage * float(w) for w, stage in zip(weights, stages, strict=False) if w]
        return sum(terms[1:], terms[0]) if terms else self.code.real(0)


class TapeDormandPrince(TapeMethod):
    """The explicit Runge-Kutta method of order 8, which takes few steps at a fit's tolerances."""

    square_roots = 4

    def _stages(self, memory: Array, count: int = DOP853.n_stages) -> list[Value]:
        later = [memory[RowMemory.FIRST_STAGE + stage] for stage in range(count - 1)]
        return [memory[RowMemory.RATE], *later]

    def attempt(self, t: Value, h: Value) -> None:
        later = zip([*DOP853.A[1:], DOP853.B], [*DOP853.C[1:], 1.0], strict=True)
        for stage, (weights, node) in enumerate(later):
            for row, memory in self.rows():
                if stage:
                    memory[RowMemory.FIRST_STAGE + stage - 1] = self.rates[row]
                change = self.combined(weights, self._stages(memory, stage + 1))
                self.state[row] = memory[RowMemory.STATE] + h * change
            self.compute_rates(t + h * float(node))

    def squared_error(self, h: Value) -> Value:
        """From the estimates of order 5 and 3, as in Hairer's code and in scipy."""
        fifth, third = Variable(self.code.real(0)), Variable(self.code.real(_LEAST_SQUARED_ERROR))
        for _, memory in self.rows():
            stages, scale = self._stages(memory), h / memory[RowMemory.ALLOWED]
            for total, weights in ((fifth, DOP853.E5), (third, DOP853.E3)):
                share = self.combined(weights, stages) * scale
                total.value = total.value + share * share
        return fifth.value * fifth.value / (fifth.value + third.value * _THIRD_ORDER_SHARE)

    def step_times_fastest_rate(self) -> Value:
        """Its square. The last stage and the new state are both at the end of the step, so the
        difference of their rates over that of their states estimates the model's fastest rate.
        """
        rates, states = Variable(self.code.real(0)), Variable(self.code.real(0))
        for row, memory in self.rows():
            stages, scale = self._stages(memory), 1 / memory[RowMemory.ALLOWED]
            in_rate = (self.rates[row] - stages[-1]) * scale
            in_state = self.combined(DOP853.B - DOP853.A[-1], stages) * scale
            rates.value = rates.value + in_rate * in_rate
            states.value = states.value + in_state * in_state
        return rates.value / states.value


class TapeRodas(TapeMethod):
    """The Rosenbrock method for stiff models whose formulas are in solve/batch/rodas.py."""

    square_roots = 3

    def attempt(self, t: Value, h: Value) -> None:
        registers, inverse, count = self.tape.registers, 1 / h, len(rodas.NODES)
        for row, memory in self.rows():
            self.state[row], self.rates[row] = memory[RowMemory.STATE], memory[RowMemory.RATE]
        self.set_time(t)
        self.tape.call(Section.FACTOR)
        # After the last stage, its own k is added to its state.
        weights = [*rodas.A[1:], (*rodas.A[-1], 1)]
        for stage in range(count):
            for row, memory in self.rows():
                earlier = self.combined(rodas.C[stage], self._stages(memory, stage))
                self.rates[row] = self.rates[row] + earlier * inverse
            registers[Register.TIME_WEIGHT] = h * rodas.BY_TIME[stage]
            self.tape.call(Section.SOLVE)
            for row, memory in self.rows():
                memory[RowMemory.FIRST_STAGE + stage] = self.rates[row]
                change = self.combined(weights[stage], self._stages(memory, stage + 1))
                self.state[row] = memory[RowMemory.STATE] + change
            self.compute_rates(t + h * (*rodas.NODES[1:], 1)[stage])

    def _stages(self, memory: Array, count: int) -> list[Value]:
        return [memory[RowMemory.FIRST_STAGE + stage] for stage in range(count)]

    def squared_error(self, h: Value) -> Value:
        total = Variable(self.code.real(0))
        for _, memory in self.rows():
            last = memory[RowMemory.FIRST_STAGE + len(rodas.NODES) - 1]
            share = last / memory[RowMemory.ALLOWED]
            total.value = total.value + share * share
        return total.value
