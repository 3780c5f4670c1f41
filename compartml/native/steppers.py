"""Writes one step of an explicit and of a stiff method, with its error and its interpolant.

solve/batch/lane_methods.py has the same two methods in numpy. They are written twice on purpose,
since the tests check each against the other.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext

from scipy.integrate import RK45

from compartml.native.builder import Array, FunctionBuilder, Value, polynomial
from compartml.native.equations import Equations
from compartml.solve.batch import rodas

Row = int | Value
# Up to this size, the loops over a matrix are written out. Beyond it, that compiles too slowly.
_MOST_UNROLLED_STATES = 12


class NativeStepper:
    """What both methods share. Their `attempt(t, h)` steps from the state `y` to `after`.

    Then `error(h, row)` is the estimated error of a compartment, and `interpolant(h, row)` its
    coefficients in the share of the step. A step should shrink by the factor `error_root`.
    """

    def __init__(
        self, equations: Equations, code: FunctionBuilder, span: tuple[Value, Value]
    ) -> None:
        self.equations, self.code, self.size, self._span = equations, code, equations.size, span
        self._rhs = equations.rhs()
        self.y, self.after = self.vector("y"), self.vector("after")
        self.derivative = self.vector("derivative")

    def vector(self, name: str, count: int = 1) -> Array:
        """Room in the work space for `count` numbers for each compartment."""
        return self.code.arguments[0] + self.equations.memory.add(f" {name}", count * self.size)

    def inside(self, t: Value) -> Value:
        """Rates are read just inside the interval, to be past the switches at its ends."""
        return t.at_least(self._span[0]).at_most(self._span[1])

    def rhs(self, t: Value, y: Array, dy: Array) -> None:
        self.code.call(self._rhs, self.code.arguments[0], self.inside(t), y, dy)

    def rows(self) -> Iterable[Row]:
        return self.code.each(self.size)

    def combined(self, weights: Iterable[float], vectors: Iterable[Array], row: Row) -> Value:
        """One row of the weighted sum of the vectors."""
        terms = [v[row] * w for w, v in zip(weights, vectors, strict=False) if w]
        return sum(terms[1:], terms[0]) if terms else self.code.real(0)

    def root(self, value: Value, times: int) -> Value:
        """The square root, taken so many times."""
        return self.root(self.code.function("sqrt", value), times - 1) if times else value


class NativeDormandPrince(NativeStepper):
    """The explicit Runge-Kutta pair of orders 5 and 4, with an interpolant of order 4."""

    def __init__(
        self, equations: Equations, code: FunctionBuilder, span: tuple[Value, Value]
    ) -> None:
        super().__init__(equations, code, span)
        self._k = [self.derivative, *(self.vector(f"k{stage}") for stage in range(1, 7))]
        self._stage = self.vector("stage")

    def attempt(self, t: Value, h: Value) -> None:
        for stage in range(1, 7):
            if stage < 6:
                weights, node, target = RK45.A[stage], RK45.C[stage], self._stage
            else:
                weights, node, target = RK45.B, 1.0, self.after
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

    def keep_derivative(self, is_taken: Value, row: Row) -> None:
        """The last stage of a step that is taken is the first of the next."""
        self.derivative[row] = is_taken.where(self._k[6][row], self.derivative[row])

    def differences_at_end(self, row: Row) -> tuple[Value, Value]:
        """The last two stages are both at the end of the step. These are their differences in
        derivative and in state, whose ratio estimates the fastest rate of the model.
        """
        return self._k[6][row] - self._k[5][row], self.after[row] - self._stage[row]


class NativeRodas(NativeStepper):
    """The Rosenbrock method for stiff models whose formulas are in solve/batch/rodas.py."""

    def __init__(
        self, equations: Equations, code: FunctionBuilder, span: tuple[Value, Value]
    ) -> None:
        super().__init__(equations, code, span)
        self._k = [self.vector(f"k{stage}") for stage in range(6)]
        self._by_time, self._unit = self.vector("by time"), self.vector("unit")
        self._defect = self.vector("defect")
        # By columns: J - I/(gamma h), then its factors.
        self._matrix = self.vector("matrix", self.size)
        self._tangent, self._substitute = self.equations.tangent(), self._write_substitution()

    def attempt(self, t: Value, h: Value) -> None:
        inverse = 1 / h
        self._differentiate_by_time(t, h)
        self._fill_matrix(t, inverse)
        self._factor()
        for stage, k in enumerate(self._k):
            derivative = self.derivative
            if stage:
                for row in self.rows():
                    self.after[row] = self.y[row] + self.combined(rodas.A[stage], self._k, row)
                self.rhs(t + h * rodas.NODES[stage], self.after, k)
                derivative = k
            for row in self.rows():
                earlier = self.combined(rodas.C[stage], self._k, row) * inverse
                k[row] = -(derivative[row] + earlier + self._by_time[row] * rodas.BY_TIME[stage])
            self.code.call(self._substitute, self._matrix, k)
        for row in self.rows():
            self.after[row] = self.after[row] + self._k[5][row]
        self._check_inside(t, h)

    def _differentiate_by_time(self, t: Value, h: Value) -> None:
        """Computes the derivative f at y, and h*df/dt by a difference short of the stop."""
        definition = self.equations.program.definition
        is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)
        later = h * rodas.TIME_DIFFERENCE
        later = (t + later < self._span[1]).where(later, 0)
        if is_timed:
            self.rhs(self.inside(t) + later, self.y, self._by_time)
        self.rhs(t, self.y, self.derivative)
        scale = later.equals(0).where(0, h / later)
        for row in self.rows():
            if is_timed:
                self._by_time[row] = (self._by_time[row] - self.derivative[row]) * scale
            else:
                self._by_time[row] = 0

    def _fill_matrix(self, t: Value, inverse: Value) -> None:
        """Each column of the Jacobian is its product with a unit vector. `inverse` is 1/h."""
        code, work = self.code, self.code.arguments[0]
        for row in self.rows():
            self._unit[row] = 0
        is_unrolled = self.size <= _MOST_UNROLLED_STATES
        if is_unrolled:
            self._tangent.raw.attributes.add("alwaysinline")
        for at in range(self.size) if is_unrolled else code.loop(self.size):
            column = self._matrix + at * self.size
            self._unit[at] = 1
            code.call(self._tangent, work, self.inside(t), self.y, self._unit, column)
            column[at] = column[at] - inverse / rodas.GAMMA
            self._unit[at] = 0

    def _check_inside(self, t: Value, h: Value) -> None:
        """Leaves in `_defect` the error that comes from the interpolant failing the equations."""
        inside, inverse, share = self._unit, 1 / h, self.code.real(rodas.CHECKED)
        for row in self.rows():
            inside[row] = polynomial(self.interpolant(h, row), share)
        self.rhs(t + h * share, inside, self._defect)
        for row in self.rows():
            by_share = [power * c for power, c in enumerate(self.interpolant(h, row)) if power]
            self._defect[row] = self._defect[row] - polynomial(by_share, share) * inverse
        self.code.call(self._substitute, self._matrix, self._defect)

    def _factor(self) -> None:
        """Replaces the matrix by its LU factors, with the inverse of each pivot on the diagonal.

        Lanes cannot swap rows. A bad pivot shows in the error, and a shorter step cures it.
        """
        code, n = self.code, self.size
        is_unrolled = n <= _MOST_UNROLLED_STATES

        def onwards_from(start: Row) -> Iterable[Row]:
            if is_unrolled and isinstance(start, int):
                return range(start, n)
            return code.loop(n, start)

        for pivot in onwards_from(0):
            lower = self._matrix + pivot * n
            lower[pivot] = inverse = 1 / lower[pivot]
            for row in onwards_from(pivot + 1):
                lower[row] = lower[row] * inverse
            for at in onwards_from(pivot + 1):
                column = self._matrix + at * n
                factor = column[pivot]
                # A large Jacobian is mostly zeros, which are worth skipping.
                with nullcontext() if is_unrolled else code.when((~factor.equals(0)).any()):
                    for row in onwards_from(pivot + 1):
                        column[row] = column[row] - lower[row] * factor

    def _write_substitution(self) -> FunctionBuilder:
        """A function of (factors, x), which replaces x by the solution of LU z = x."""
        code, n = self.equations.code("substitute", self.equations.array), self.size
        matrix, x = code.arguments

        def between(start: Row, end: Row) -> Iterable[Row]:
            if isinstance(start, int) and isinstance(end, int):
                return range(start, end)
            return code.loop(end, start)

        for at in code.each(n):
            for row in between(at + 1, n):
                x[row] = x[row] - matrix[at * n + row] * x[at]
        for from_end in code.each(n):
            at = n - 1 - from_end
            x[at] = x[at] * matrix[at * n + at]
            for row in between(0, at):
                x[row] = x[row] - matrix[at * n + row] * x[at]
        return code.finish()

    def error(self, h: Value, row: Row) -> Value:
        return abs(self._defect[row]).at_least(abs(self._k[5][row]))

    def error_root(self, squared: Value) -> Value:
        """The fourth root of the error."""
        return self.root(squared, 3)

    def interpolant(self, h: Value, row: Row) -> list[Value]:
        quadratic = self.combined(rodas.DENSE[0], self._k, row)
        cubic = self.combined(rodas.DENSE[1], self._k, row)
        return [self.y[row], self.after[row] - self.y[row] + quadratic, cubic - quadratic, -cubic]
