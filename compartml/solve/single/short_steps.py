"""Steps between stops that lie close together. An exported model carries a copy.

LSODA builds each step on those before it. After a stop it has none to build on, and takes dozens
of tiny steps to get going again. With a series of daily data that happens every day. A Runge-Kutta
method needs no earlier steps, so it can go on at full size, and often crosses such a day in one.

This is the pair of orders 5 and 4 of Dormand and Prince, with scipy's coefficients and the limits
on a step of solve/policy.py. It gives up if the next stop is many steps away, as it is in a stiff
model, and stepper.py then goes on with its usual method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.integrate import RK45, DenseOutput

from compartml.codegen.runtime import Rates
from compartml.solve.policy import LEAST_STEP_FACTOR, MOST_STEP_FACTOR, STEP_SAFETY, Tolerance

# A fresh start of LSODA costs about as much as this many steps of this method.
MOST_SHORT_STEPS = 30
# The last step before a stop may be this many times as long as was proposed, to save a tiny one.
_STRETCH = 1.1
# The weights of the stages in each power of the interpolant.
_DENSE = RK45.P.T.copy()
_POWERS = np.arange(4.0)


class ShortSteps:
    """Like a scipy solver, it has the `t`, the `y` and the `dense_output` of its latest step."""

    def __init__(self, size: int, rtol: float, atol: Tolerance) -> None:
        # The error is divided by rtol too, which saves a product in each step.
        self._atol_over_rtol = atol / rtol
        self.t, self.y, self._t_before = 0.0, np.zeros(size), 0.0
        # The state and then the derivative at each stage, so that any sum of them is one product.
        self._stack = np.zeros((8, size))
        # A row of weights of the stack for each of the six later stages, and one for the error.
        self._unit_weights = np.zeros((7, 8))
        self._unit_weights[:5, 1:6], self._unit_weights[5, 1:7] = RK45.A[1:], RK45.B
        self._unit_weights[6, 1:] = RK45.E / rtol
        self._weights = np.zeros((7, 8))
        # For each of those stages: its time as a share of the step, and what it reads and writes.
        self._stages = [
            (node, self._weights[at, : at + 2], self._stack[: at + 2], self._stack[at + 2])
            for at, node in enumerate([*RK45.C[1:].tolist(), 1.0])
        ]
        # The size of the next step. The caller sets it, if it knows better.
        self.step_size = 0.0

    def can_reach(self, t: float, stop: float) -> bool:
        return stop - t < MOST_SHORT_STEPS * self.step_size

    def steps(self, rhs: Rates, t: float, y: np.ndarray, stop: float) -> Iterator[Self]:
        """Yields after each step. If it gives up, `t` and `y` tell how far it came."""
        self.t, self.y = t, y
        derivative = rhs(t, y)
        for _ in range(2 * MOST_SHORT_STEPS):
            left = stop - self.t
            count = math.ceil(left / (_STRETCH * self.step_size))
            step = left / count
            try:
                after, error = self._attempt(rhs, derivative, step)
            except OverflowError:
                return
            self._propose(step, error)
            if error <= 1:
                self._t_before, self.y = self.t, after
                self.t = stop if count == 1 else self.t + step
                yield self
                derivative = self._stack[7].copy()
            if self.t == stop or not self.can_reach(self.t, stop):
                return

    def _attempt(self, rhs: Rates, derivative: np.ndarray, step: float) -> tuple[np.ndarray, float]:
        """The state after a step, and its error as a share of what is allowed."""
        t, stack, weights = self.t, self._stack, self._weights
        stack[0], stack[1] = self.y, derivative
        np.multiply(self._unit_weights, step, out=weights)
        weights[:6, 0] = 1.0
        for node, stage_weights, earlier, stage in self._stages:
            state = stage_weights.dot(earlier)
            stage[:] = rhs(t + node * step, state)
        shares = weights[6].dot(stack) / (np.abs(state) + self._atol_over_rtol)
        # The root of the sum of squares is quicker to find than the largest share, and never less.
        return state, math.sqrt(shares.dot(shares))

    def _propose(self, step: float, error: float) -> None:
        factor = STEP_SAFETY * error**-0.2 if error else MOST_STEP_FACTOR
        if not factor > LEAST_STEP_FACTOR:  # Also if the error is NaN.
            factor = LEAST_STEP_FACTOR
        if factor < MOST_STEP_FACTOR:
            self.step_size = step * factor
        else:  # A step that a stop has cut very short is no reason to slow down.
            self.step_size = max(self.step_size, step * MOST_STEP_FACTOR)

    def dense_output(self) -> DenseOutput:
        return _Quartic(self._t_before, self.t, self._stack[0].copy(), _DENSE.dot(self._stack[1:]))


class _Quartic(DenseOutput):
    """The state within a step: `start`, plus the time passed times a cubic in its share."""

    def __init__(self, t_old: float, t: float, start: np.ndarray, cubic: np.ndarray) -> None:
        super().__init__(t_old, t)
        self._start, self._cubic = start, cubic

    def _call_impl(self, t: np.ndarray) -> np.ndarray:
        since = t[..., None] - self.t_old
        powers = (since / (self.t - self.t_old)) ** _POWERS
        return (self._start + since * powers.dot(self._cubic)).T
