"""One step of an explicit and of a stiff method, on many members with a step size each.

native/steppers.py does the same job in machine code. It is written twice on purpose, since the
tests check each against the other.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder

from compartml.solve.batch import rodas
from compartml.solve.batch.lane_rates import LaneRates
from compartml.solve.batch.tableaus import TSITOURAS
from compartml.solve.policy import SHORTEST_STEP


class Method:
    """`stack` holds the state and then the stages, so that any sum of them is one product."""

    order: int
    # Weights of the stack for each power of the interpolant.
    interpolant: np.ndarray
    # One member solved on its own costs about as much as this many steps of a whole batch.
    steps_per_single_run: float
    # The pace of fewer steps than this says little about the rest of a run.
    patience: int

    def __init__(self, rates: LaneRates, start: np.ndarray) -> None:
        self.rates, self.stack = rates, np.zeros((self.interpolant.shape[1], *start.shape))
        self.y = self.stack[0]
        self.derivative, self.error = np.empty_like(start), np.empty_like(start)
        self.y[:] = rates.state[:] = start
        rates(np.zeros(start.shape[1]), self.derivative)

    def combine(self, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The weighted sum of the first arrays of the stack, written into `out`."""
        arrays = self.stack[: len(weights)].reshape(len(weights), -1)
        np.matmul(weights, arrays, out=out.reshape(-1))
        return out

    def attempt(self, t: np.ndarray, step: np.ndarray) -> None:
        """Leaves the state after the step in `rates.state`, and its estimated error in `error`."""
        raise NotImplementedError

    def accept(self, rejected: np.ndarray) -> None:
        """Moves every member on but those at these positions."""
        self.rates.state[:, rejected] = self.y[:, rejected]
        self.y[:] = self.rates.state


def _explicit_interpolant() -> np.ndarray:
    """The weights of the stack in the powers 0 to 4 of the share of the step."""
    weights = np.zeros((5, 8))
    weights[0, 0] = 1
    for power, of_stages in enumerate(TSITOURAS.dense, 1):
        weights[power, 1 : 1 + len(of_stages)] = of_stages
    return weights


class Tsitouras(Method):
    """The explicit Runge-Kutta pair of orders 5 and 4, whose formulas are in tableaus.py.

    Its last stage is the derivative at the new state, and so serves as the next step's first.
    """

    order = 5
    steps_per_single_run = 2
    patience = 200
    _error = np.array(TSITOURAS.error)
    interpolant = _explicit_interpolant()
    # For each stage, the weights of the stack in its state, and its time as a share of the step.
    _stages = tuple(
        (np.append(1, weights), node)
        for weights, node in zip(TSITOURAS.stages[1:], TSITOURAS.nodes[1:], strict=True)
    )

    def __init__(self, rates: LaneRates, start: np.ndarray) -> None:
        super().__init__(rates, start)
        self._new_derivative = np.empty_like(start)

    def attempt(self, t: np.ndarray, step: np.ndarray) -> None:
        np.multiply(self.derivative, step, out=self.stack[1])
        for weights, node in self._stages:
            self.combine(weights, self.rates.state)
            stage = self.stack[len(weights)]
            derivative = self._new_derivative if weights is self._stages[-1][0] else stage
            self.rates(t + node * step if self.rates.is_timed else t, derivative)
            np.multiply(derivative, step, out=stage)
        np.matmul(self._error, self.stack[1:].reshape(7, -1), out=self.error.reshape(-1))

    def accept(self, rejected: np.ndarray) -> None:
        super().accept(rejected)
        self._new_derivative[:, rejected] = self.derivative[:, rejected]
        self.derivative, self._new_derivative = self._new_derivative, self.derivative


def _rodas_interpolant() -> np.ndarray:
    """The weights of the stack in the powers 0 to 3 of the share of the step."""
    start, whole_step = np.eye(7)[0], np.array([0, *rodas.A[-1], 1])
    quadratic = np.array([0, *rodas.DENSE[0], 0])
    cubic = np.array([0, *rodas.DENSE[1], 0])
    return np.array([start, whole_step + quadratic, cubic - quadratic, -cubic])


class Rodas(Method):
    """The Rosenbrock method for stiff models whose formulas are in rodas.py."""

    order = 4
    steps_per_single_run = 1
    patience = 1000
    interpolant = _rodas_interpolant()

    def attempt(self, t: np.ndarray, step: np.ndarray) -> None:
        rates, state, rest = self.rates, self.rates.state, np.empty_like(self.y)
        step = np.maximum(step, SHORTEST_STEP)
        state[:], by_time = self.y, np.empty_like(self.y)
        rates(t, self.derivative)
        rates(t + rodas.TIME_DIFFERENCE * step, by_time)
        by_time = (by_time - self.derivative) / rodas.TIME_DIFFERENCE
        matrix = -rates.jacobian(t, self.y)
        matrix[np.diag_indices(len(matrix))] += 1 / (rodas.GAMMA * step)
        _factor(matrix)
        for stage, k in enumerate(self.stack[1:]):
            self.combine(np.array([1.0, *rodas.A[stage]]), state)
            rates(t + rodas.NODES[stage] * step, k)
            k += self.combine(np.array([0.0, *rodas.C[stage]]), rest) / step
            k += rodas.BY_TIME[stage] * by_time
            _substitute(matrix, k)
        # The error is the larger of the method's own estimate, and that which comes from how far
        # the interpolant fails the equations inside the step.
        powers = rodas.CHECKED ** np.arange(4)
        self.combine(powers @ self.interpolant, state)
        rates(t + step * rodas.CHECKED, self.error)
        self.error -= self.combine(powers[:3] @ polyder(self.interpolant), rest) / step
        _substitute(matrix, self.error)
        np.maximum(np.abs(self.error), np.abs(self.stack[-1]), out=self.error)
        self.combine(self.interpolant.sum(axis=0), state)


def _factor(matrix: np.ndarray) -> None:
    """Replaces each member's matrix by its LU factors.

    Members cannot swap rows. A bad pivot shows in the error, and a shorter step cures it.
    """
    for at in range(len(matrix) - 1):
        matrix[at + 1 :, at] /= matrix[at, at]
        for row in at + 1 + np.flatnonzero(matrix[at + 1 :, at].any(axis=1)):
            matrix[row, at + 1 :] -= matrix[row, at] * matrix[at, at + 1 :]


def _substitute(factors: np.ndarray, x: np.ndarray) -> None:
    """Replaces x by the solution of LU z = x, for each member."""
    for at in range(1, len(x)):
        x[at] -= np.einsum("ij,ij->j", factors[at, :at], x[:at])
    for at in reversed(range(len(x))):
        x[at] -= np.einsum("ij,ij->j", factors[at, at + 1 :], x[at + 1 :])
        x[at] /= factors[at, at]
