"""What one period does to the disease-free state, and to a trace of infection that rides on it.

Running the model for one period maps a state to a state. The periodic disease-free solution is a
fixed point of that map. On a trace of infection the map is linear (the monodromy matrix), and the
logarithm of its largest eigenvalue is the growth of the trace over a period (Floquet theory).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from compartml.analysis.dynamics.timing import Period
from compartml.analysis.reasons import Cause, Missing
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import SolverError
from compartml.solve.policy import RELATIVE_ONLY
from compartml.solve.solution import integration

# The solver's tolerances. The absolute one is a share of the largest size.
_RTOL, _ATOL = 1e-10, 1e-13
# A state has come round if it is within this share of itself. Sizes below the second share of the
# largest count as that large.
_CLOSED, _SMALL_SIZE = 20 * _RTOL, 1e-6
# Anderson's acceleration: the most periods, how many it remembers, and the share below which a
# singular value or a negative size is noise.
_MOST_PERIODS, _MEMORY, _NOISE = 80, 16, 1e-9
# The power method gets this many periods to bring the trace's shape within the second figure.
_POWER_STEPS, _SAME_SHAPE = 5, 1e-9
# A compartment with less than this share of the trace is one that it does not reach.
_UNREACHED = 1e-30
# Up to this many compartments, the whole monodromy matrix is cheaper than Arnoldi's iteration.
_MOST_FOR_THE_MATRIX = 12
_ARNOLDI = {"ncv": 10, "tol": 1e-8, "maxiter": 20}


class NoCycle(Exception):
    """The method for periodic rates does not apply."""

    def __init__(self, missing: Missing) -> None:
        super().__init__(missing)
        self.missing = missing


@dataclass(frozen=True)
class Orbit:
    """The disease-free state at the start of a period, with a trace of infection."""

    state: np.ndarray
    # The share of the trace in each infected compartment.
    trace: np.ndarray
    # The logarithm of the factor by which the trace grew over the last period.
    growth: float = 0.0


@dataclass(frozen=True)
class PeriodMap:
    # From linearised.py: the compartments, and then the trace.
    model: Definition
    values: Values
    period: Period
    # The states that follow the disease-free dynamics, and the size of the largest.
    moving: np.ndarray
    scale: float

    def changed(self, given: Given) -> PeriodMap:
        return replace(self, values=self.values.changed(given))

    def without_trace(self, state: np.ndarray) -> Orbit:
        return Orbit(state, np.zeros(self.model.size - len(state)))

    def run(
        self, orbit: Orbit, start: float, times: np.ndarray, resumed: bool = True
    ) -> tuple[np.ndarray, list[tuple[float, Given]]]:
        """The states at these times, and the parameters that events set on the way."""
        atol = np.concatenate(
            [
                np.full(len(orbit.state), _ATOL * self.scale),
                np.full(len(orbit.trace), RELATIVE_ONLY),
            ]
        )
        run = integration(self.model, self.values)
        first = np.concatenate([orbit.state, orbit.trace])
        try:
            return run.run(start, first, times, _RTOL, atol, resumed), run.phases
        except SolverError as error:
            raise NoCycle(Missing(Cause.SOLVER_FAILED, (error.args[0],))) from None

    def __call__(self, orbit: Orbit) -> Orbit:
        """One period later."""
        begins = self.period.begins
        (end,), _ = self.run(orbit, begins, np.array([begins + self.period.length]))
        state, trace = np.split(np.maximum(end, 0), [len(orbit.state)])
        state = np.where(self.moving, state, orbit.state)
        if not trace.any():
            return Orbit(state, orbit.trace, -math.inf)
        return Orbit(state, trace / trace.sum(), math.log(trace.sum() / orbit.trace.sum()))

    def fixed_point(self, state: np.ndarray, plain_periods: int) -> np.ndarray:
        """The periodic solution that the model settles into from `state`.

        Repeating the map converges as slowly as the population turns over. So after some plain
        periods, Anderson's acceleration takes the mix of the last images whose errors cancel best.
        """
        images: list[np.ndarray] = []
        errors: list[np.ndarray] = []
        for count in range(plain_periods + _MOST_PERIODS):
            image = self(self.without_trace(state)).state
            size = np.maximum(image, state) + _SMALL_SIZE * self.scale
            if (np.abs(image - state) <= _CLOSED * size).all():
                return image
            images, errors = [*images, image][-_MEMORY:], [*errors, image - state][-_MEMORY:]
            state = image
            if count >= plain_periods and len(images) > 1:
                differences = np.diff(errors, axis=0).T / size[:, None]
                mix = np.linalg.lstsq(differences, errors[-1] / size, rcond=_NOISE)[0]
                accelerated = image - np.diff(images, axis=0).T @ mix
                if (accelerated >= -_NOISE * self.scale).all():
                    state = np.maximum(accelerated, 0)
        raise NoCycle(Missing(Cause.NO_CYCLE))

    def settled(self, orbit: Orbit) -> Orbit:
        """The orbit whose `growth` is that of a trace in the long run.

        Usually the trace takes its final shape within a few periods, which is the power method.
        """
        for _ in range(_POWER_STEPS):
            before, orbit = orbit, self(orbit)
            if np.abs(orbit.trace - before.trace).sum() < _SAME_SHAPE or orbit.growth == -math.inf:
                return orbit
        return replace(orbit, growth=orbit.growth + math.log(self._relative_radius(orbit)))

    def _relative_radius(self, orbit: Orbit) -> float:
        """The largest eigenvalue of the monodromy matrix, divided by the growth of this orbit.

        The matrix is taken in units of the orbit's trace, so that its entries are near 1.
        """
        reached = np.flatnonzero(orbit.trace > _UNREACHED)
        units = orbit.trace[reached]

        def image(weights: np.ndarray) -> np.ndarray:
            trace = np.zeros(len(orbit.trace))
            trace[reached] = units * weights
            after = self(replace(orbit, trace=trace))
            total = trace.sum() * math.exp(after.growth - orbit.growth)
            return total * after.trace[reached] / units

        image_of_ones = image(np.ones(len(reached)))

        def monodromy(weights: np.ndarray) -> np.ndarray:
            # A trace must be positive. The map is linear, so ones can be added and taken off again.
            lift = 1.5 * np.abs(weights).max()
            return image(np.ravel(weights) + lift) - lift * image_of_ones

        if len(reached) <= _MOST_FOR_THE_MATRIX:
            columns = [monodromy(unit) for unit in np.eye(len(reached))]
            return float(np.abs(np.linalg.eigvals(columns)).max())
        operator = LinearOperator((len(reached), len(reached)), monodromy, dtype=float)
        try:
            (largest,) = eigs(operator, 1, v0=image_of_ones, return_eigenvectors=False, **_ARNOLDI)
        except ArpackError:
            raise NoCycle(Missing(Cause.GROWTH_NOT_FOUND)) from None
        return float(abs(largest))
