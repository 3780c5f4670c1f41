"""Writes one step of an explicit and of a stiff method, with its error and its interpolant.

solve/batch/tableaus.py has their formulas. solve/batch/lane_methods.py does the same job in numpy,
and the tests check each against the other.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from compartml.native.builder import Array, FunctionBuilder, Place, Value, polynomial
from compartml.native.equations import Equations
from compartml.native.linear import linear_solver
from compartml.solve.batch.tableaus import RODAS5P, TSITOURAS

# Both interpolants are polynomials of degree 4.
INTERPOLANT_TERMS = 5
# The share of a stiff step at which the interpolant is checked. Its error is largest near there.
_CHECKED_SHARE = 0.85
# df/dt comes from the rates at the start of a step, and at one and two times this share of it.
_TIME_DIFFERENCE = 1e-3


class NativeStepper:
    """What both methods share. Their `attempt(t, h)` steps from the state `y` to `after`.

    Then `error(row)` is the estimated error of a compartment, which grows as h^5, and
    `interpolant(row)` gives its coefficients in the share of the step.
    """

    def __init__(self, equations: Equations, code: FunctionBuilder) -> None:
        self.equations, self.code, self.size = equations, code, equations.size
        self._rhs = equations.rhs()
        self._rhs.inline_if_short()
        self.y, self.after = self.vector("y"), self.vector("after")
        self.derivative = self.vector("derivative")
        # The first and the last time at which rates are read, which the caller sets.
        self.span = code.arguments[0] + equations.memory.add(" span", 2)

    def vector(self, name: str, count: int = 1) -> Array:
        """Room in the work space for `count` numbers for each compartment."""
        return self.code.arguments[0] + self.equations.memory.add(f" {name}", count * self.size)

    def inside(self, t: Value) -> Value:
        """Rates are read just inside the interval, to be past the switches at its ends."""
        return t.at_least(self.span[0]).at_most(self.span[1])

    def rhs(self, t: Value, y: Array, dy: Array) -> None:
        self.code.call(self._rhs, self.code.arguments[0], self.inside(t), y, dy)

    def rows(self) -> Iterable[Place]:
        return self.code.in_bulk(self.size)


def _combined(
    weights: Sequence[float | Value],
    vectors: Sequence[Array],
    row: Place,
    start: Value | None = None,
) -> Value:
    """One row of the weighted sum of the vectors, added to `start`."""
    terms = [vector[row] * weight for weight, vector in zip(weights, vectors, strict=False)]
    return sum(terms[1:], terms[0]) if start is None else sum(terms, start)


class ExplicitStepper(NativeStepper):
    """Tsitouras's Runge-Kutta pair of orders 5 and 4."""

    def __init__(self, equations: Equations, code: FunctionBuilder) -> None:
        super().__init__(equations, code)
        self._k = [self.derivative, *(self.vector(f"k{stage}") for stage in range(1, 7))]
        self._stage = self.vector("stage")

    def attempt(self, t: Value, h: Value) -> None:
        self._h = h
        for stage in range(1, 7):
            target = self._stage if stage < 6 else self.after
            weights = [h * weight for weight in TSITOURAS.stages[stage]]
            for row in self.rows():
                if not isinstance(row, range):
                    target[row] = _combined(weights, self._k, row, self.y[row])
                    continue
                # The rates need each entry soon, and the latest k would take long to make a vector.
                target[row] = _combined(weights[:-1], self._k, row, self.y[row])
                for at in row:
                    target[at] = target[at] + self._k[stage - 1][at] * weights[-1]
            self.rhs(t + h * TSITOURAS.nodes[stage], target, self._k[stage])
            self._store_as_vector(self._k[stage])
        self._store_as_vector(self.after)

    def _store_as_vector(self, array: Array) -> None:
        """A processor stalls if it loads as one vector what was just stored entry by entry."""
        rows = self.code.as_one_vector(self.size)
        if rows:
            array[rows] = self.code.joined([array[at] for at in rows])

    def error(self, row: Place) -> Value:
        return self._h * _combined(TSITOURAS.error, self._k, row)

    def interpolant(self, row: Place) -> list[Value]:
        higher = (self._h * _combined(weights, self._k, row) for weights in TSITOURAS.dense)
        return [self.y[row], *higher]

    def accept(self, is_taken: Value, row: Place) -> None:
        """Moves a compartment on. The last stage of a step is the first of the next."""
        self.y[row] = is_taken.where(self.after[row], self.y[row])
        self.derivative[row] = is_taken.where(self._k[6][row], self.derivative[row])

    def differences_at_end(self, row: Place) -> tuple[Value, Value]:
        """The last two stages are both at the end of the step. These are their differences in
        derivative and in state, whose ratio estimates the fastest rate of the model.
        """
        return self._k[6][row] - self._k[5][row], self.after[row] - self._stage[row]


class StiffStepper(NativeStepper):
    """The Rosenbrock method Rodas5P.

    Its own estimate of the error holds for the end of a step, where a very stiff compartment is
    right whatever the step. So the interpolant is also checked against the equations inside it.
    """

    def __init__(self, equations: Equations, code: FunctionBuilder) -> None:
        super().__init__(equations, code)
        self._k = [self.vector(f"k{stage}") for stage in range(len(RODAS5P.nodes))]
        self._by_time, self._defect = self.vector("by time"), self.vector("defect")
        self._checked = self.vector("checked")
        self._higher = [self.vector(f"power {power}") for power in range(1, INTERPOLANT_TERMS)]
        self._linear = linear_solver(equations, code)
        definition = equations.program.definition
        self._is_timed = any(definition.uses_time(flow.rate) for flow in definition.flows)

    def attempt(self, t: Value, h: Value) -> None:
        inverse = 1 / h
        self._differentiate(t, h)
        self._linear.factor(self.inside(t), self.y, inverse * (1 / RODAS5P.gamma))
        for stage, k in enumerate(self._k):
            if stage:
                self._move_to_stage(stage)
                self.rhs(t + h * RODAS5P.nodes[stage], self.after, k)
            weights = [inverse * weight for weight in RODAS5P.carried[stage]]
            for row in self.rows():
                right = _combined(weights, self._k, row, (k if stage else self.derivative)[row])
                if self._is_timed and RODAS5P.by_time[stage]:
                    right += self._by_time[row] * RODAS5P.by_time[stage]
                k[row] = right
            self._linear.solve(k)
        for row in self.rows():
            self.after[row] = after = self.after[row] + self._k[-1][row]
            a, b, c = (_combined(weights, self._k, row) for weights in RODAS5P.dense)
            coefficients = after - self.y[row] + a, b - a, c - b, -c
            for vector, coefficient in zip(self._higher, coefficients, strict=True):
                vector[row] = coefficient
        self._check_inside(t, h, inverse)

    def _move_to_stage(self, stage: int) -> None:
        """Puts the state of a stage in `after`. The last two only add a k to the one before."""
        weights = RODAS5P.stages[stage]
        adds_one = weights == (*RODAS5P.stages[stage - 1], 1)
        for row in self.rows():
            if adds_one:
                self.after[row] = self.after[row] + self._k[stage - 1][row]
            else:
                self.after[row] = _combined(weights, self._k, row, self.y[row])

    def _differentiate(self, t: Value, h: Value) -> None:
        """Computes the derivative f at y and, if the rates depend on time, h*df/dt.

        f comes last, since the Jacobian reads the values that it leaves in the work space.
        """
        if not self._is_timed:
            self.rhs(t, self.y, self.derivative)
            return
        now = self.inside(t)
        # The difference that the times really have, after rounding.
        later = (now + h * _TIME_DIFFERENCE) - now
        has_room = (now + 2 * later < self.span[1]) & (later > 0)
        once, twice = self._by_time, self._defect
        self.rhs(now + later, self.y, once)
        self.rhs(now + 2 * later, self.y, twice)
        self.rhs(now, self.y, self.derivative)
        scale = has_room.where(h / (2 * later), 0)
        for row in self.rows():
            f = self.derivative[row]
            self._by_time[row] = (4 * (once[row] - f) - (twice[row] - f)) * scale

    def _check_inside(self, t: Value, h: Value, inverse: Value) -> None:
        """Leaves in `_defect` the error that comes from the interpolant failing the equations."""
        share = self.code.real(_CHECKED_SHARE)
        for row in self.rows():
            self._checked[row] = polynomial(self.interpolant(row), share)
        self.rhs(t + h * share, self._checked, self._defect)
        by_share = [power * _CHECKED_SHARE ** (power - 1) for power in range(1, INTERPOLANT_TERMS)]
        for row in self.rows():
            self._defect[row] = self._defect[row] - _combined(by_share, self._higher, row) * inverse
        self._linear.solve(self._defect)

    def error(self, row: Place) -> Value:
        return abs(self._defect[row]).at_least(abs(self._k[-1][row]))

    def interpolant(self, row: Place) -> list[Value]:
        return [self.y[row], *(vector[row] for vector in self._higher)]

    def accept(self, is_taken: Value, row: Place) -> None:
        self.y[row] = is_taken.where(self.after[row], self.y[row])


AnyStepper = ExplicitStepper | StiffStepper
