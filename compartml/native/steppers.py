"""One step of an explicit and of a stiff method, with its error and its interpolant."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

from scipy.integrate import RK45

from compartml.native.builder import Array, FunctionBuilder, Value, polynomial
from compartml.native.equations import Equations
from compartml.solve.batch import rodas

Row = int | Value
_MOST_UNROLLED_STATES = 12


class NativeStepper:
    """`attempt` goes from `y`, whose slope is in `slope`, to `after`."""

    def __init__(
        self, equations: Equations, code: FunctionBuilder, span: tuple[Value, Value]
    ) -> None:
        self.equations, self.code, self.size, self._span = equations, code, equations.size, span
        self._rhs = equations.rhs()
        self.y, self.after, self.slope = map(self.vector, ("y", "after", "slope"))

    def vector(self, name: str, count: int = 1) -> Array:
        return self.code.arguments[0] + self.equations.memory.add(f" {name}", count * self.size)

    def inside(self, t: Value) -> Value:
        """Rates are read just inside the interval, to be past the switches at its ends."""
        return t.at_least(self._span[0]).at_most(self._span[1])

    def rhs(self, t: Value, y: Array, dy: Array) -> None:
        self.code.call(self._rhs, self.code.arguments[0], self.inside(t), y, dy)

    def rows(self) -> Iterable[Row]:
        return self.code.each(self.size)

    def combined(self, weights: Iterable[float], vectors: Iterable[Array], row: Row) -> Any:
        terms = [v[row] * w for w, v in zip(weights, vectors, strict=False) if w]
        return sum(terms[1:], terms[0]) if terms else self.code.real(0)

    def root(self, value: Value, times: int) -> Value:
        """The square root, taken so many times."""
        return self.root(self.code.function("sqrt", value), times - 1) if times else value


class NativeDormandPrince(NativeStepper):
    """Order 5, with an interpolant of order 4."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._k = [self.slope, *(self.vector(f"k{stage}") for stage in range(1, 7))]
        self._stage = self.vector("stage")

    def attempt(self, t: Value, h: Value) -> None:
        for stage in range(1, 7):
            weights, node = (RK45.A[stage], RK45.C[stage]) if stage < 6 else (RK45.B, 1.0)
            target = self._stage if stage < 6 else self.after
            for row in self.rows():
                target[row] = self.y[row] + h * self.combined(weights[:stage], self._k, row)
            self.rhs(t + h * node, target, self._k[stage])

    def error(self, h: Value, row: Row) -> Value:
        return h * self.combined(RK45.E, self._k, row)

    def error_root(self, squared: Value) -> Value:
        """About the fifth root of the error: square roots give the power 3/16 cheaply."""
        fourth = self.root(squared, 3)
        return fourth / self.root(fourth, 2)

    def interpolant(self, h: Value, row: Row) -> list[Value]:
        return [self.y[row], *(h * self.combined(column, self._k, row) for column in RK45.P.T)]

    def keep_slope(self, is_taken: Value, row: Row) -> None:
        self.slope[row] = is_taken.where(self._k[6][row], self.slope[row])

    def stiffness(self, row: Row) -> tuple[Value, Value]:
        """Differences in slope and in state at the end of the step. Their ratio is a top rate."""
        return self._k[6][row] - self._k[5][row], self.after[row] - self._stage[row]


class NativeRodas(NativeStepper):
    """A Rosenbrock method of order 4, with an interpolant of order 3."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._k = [self.vector(f"k{stage}") for stage in range(6)]
        self._by_time, self._unit = self.vector("by time"), self.vector("unit")
        self._defect = self.vector("defect")
        # By columns: J - I/(gamma h), then its factors.
        self._matrix = self.vector("matrix", self.size)
        self._tangent, self._solve = self.equations.tangent(), self._solver()

    def attempt(self, t: Value, h: Value) -> None:
        code, work, inverse = self.code, self.code.arguments[0], 1 / h
        definition = self.equations.program.definition
        is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        nudge = (t + h * 1e-5 < self._span[1]).where(h * 1e-5, 0)
        if is_timed:
            self.rhs(self.inside(t) + nudge, self.y, self._by_time)
        self.rhs(t, self.y, self.slope)
        scale = nudge.equals(0).where(0, h / nudge)
        for row in self.rows():
            self._by_time[row] = (self._by_time[row] - self.slope[row]) * scale if is_timed else 0
            self._unit[row] = 0
        is_short = self.size <= _MOST_UNROLLED_STATES
        if is_short:
            self._tangent.raw.attributes.add("alwaysinline")
        for at in range(self.size) if is_short else code.loop(self.size):
            column, self._unit[at] = self._matrix + at * self.size, 1
            code.call(self._tangent, work, self.inside(t), self.y, self._unit, column)
            column[at], self._unit[at] = column[at] - inverse / rodas.GAMMA, 0
        self._factor()
        for stage, k in enumerate(self._k):
            if stage:
                for row in self.rows():
                    self.after[row] = self.y[row] + self.combined(rodas.A[stage], self._k, row)
                self.rhs(t + h * rodas.NODES[stage], self.after, k)
            for row in self.rows():
                rest = self.combined(rodas.C[stage], self._k, row) * inverse
                k[row] = -(
                    (k if stage else self.slope)[row]
                    + rest
                    + self._by_time[row] * rodas.BY_TIME[stage]
                )
            code.call(self._solve, self._matrix, k)
        for row in self.rows():
            self.after[row] = self.after[row] + self._k[5][row]
        self._check_inside(t, h)

    def _check_inside(self, t: Value, h: Value) -> None:
        inside, inverse, share = self._unit, 1 / h, self.code.real(rodas.CHECKED)
        for row in self.rows():
            inside[row] = polynomial(self.interpolant(h, row), share)
        self.rhs(t + h * share, inside, self._defect)
        for row in self.rows():
            slope = [power * c for power, c in enumerate(self.interpolant(h, row)) if power]
            self._defect[row] = self._defect[row] - polynomial(slope, share) * inverse
        self.code.call(self._solve, self._matrix, self._defect)

    def _factor(self) -> None:
        """Lanes cannot swap rows. A bad pivot shows in the error, and a shorter step cures it."""
        code, n = self.code, self.size
        is_short = n <= _MOST_UNROLLED_STATES

        def after(start: Row) -> Iterable[Row]:
            return range(start, n) if is_short and isinstance(start, int) else code.loop(n, start)

        for pivot in after(0):
            lower = self._matrix + pivot * n
            lower[pivot] = inverse = 1 / lower[pivot]
            for row in after(pivot + 1):
                lower[row] = lower[row] * inverse
            for at in after(pivot + 1):
                column = self._matrix + at * n
                factor = column[pivot]
                with nullcontext() if is_short else code.when((~factor.equals(0)).any()):
                    for row in after(pivot + 1):
                        column[row] = column[row] - lower[row] * factor

    def _solver(self) -> FunctionBuilder:
        code, n = self.equations.code("substitute", self.equations.array), self.size
        matrix, x = code.arguments

        def between(start: Row, end: Row) -> Iterable[Row]:
            if isinstance(start, int) and isinstance(end, int):
                return range(start, end)
            return code.loop(end, start)

        for at in code.each(n):
            for row in between(at + 1, n):
                x[row] = x[row] - matrix[at * n + row] * x[at]
        for at in (n - 1 - back for back in code.each(n)):
            x[at] = x[at] * matrix[at * n + at]
            for row in between(0, at):
                x[row] = x[row] - matrix[at * n + row] * x[at]
        return code.finish()

    def error(self, h: Value, row: Row) -> Value:
        return abs(self._defect[row]).at_least(abs(self._k[5][row]))

    def error_root(self, squared: Value) -> Value:
        return self.root(squared, 3)

    def interpolant(self, h: Value, row: Row) -> list[Value]:
        bend, twist = (self.combined(weights, self._k, row) for weights in rodas.DENSE)
        return [self.y[row], self.after[row] - self.y[row] + bend, twist - bend, -twist]
