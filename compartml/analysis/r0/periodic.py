"""R0 for periodic rates (Bacaër 2007; Wang and Zhao 2008).

It is the number by which new infections must be divided for a trace of infection, riding on
the periodic disease-free solution, to neither grow nor fade over a period.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.timing import Period, period_of
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.r0.checks import doubt_about_trace
from compartml.analysis.r0.linearised import DAMPING, DIVISOR, extra_parameters, linearised
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates, next_generation
from compartml.analysis.reasons import Cause, Missing
from compartml.model.values import Values
from compartml.numerics import matrices
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import SolverError, switch_times
from compartml.solve.policy import RELATIVE_ONLY
from compartml.solve.solution import by_phase, integration

_RTOL = 1e-10
# Closer to the threshold than this, the two sides of it cannot be told apart.
_CLEAR_OF_THRESHOLD = 1e-5
# At how many instants of a period the linear model is compared with the real one.
_CHECKS = 4
_SHORTEST_PERIOD = 1e-4


class NoCycle(Exception):
    """The method does not apply."""

    def __init__(self, missing: Missing) -> None:
        super().__init__(missing)
        self.missing = missing


@dataclass(frozen=True)
class _Orbit:
    """The state at the start of a period, and the logarithm of the trace's growth over one."""

    state: np.ndarray
    trace: np.ndarray
    growth: float = 0.0


class Cycle:
    def __init__(self, start: DiseaseFree, period: Period) -> None:
        if period.shortest_part < _SHORTEST_PERIOD:
            raise NoCycle(Missing(Cause.PERIOD_TOO_SHORT))
        values = start.instant.values
        self.period, self._start = period, start
        self._structure = start.instant.structure.with_events(period.events)
        self._model = linearised(
            self._structure.isolated, self._structure.roles, self._structure.model.events
        )
        definition = values.definition
        extended = replace(
            definition, parameters={**definition.parameters, **extra_parameters(definition)}
        )
        self._values = Values(extended, values.given)
        self._moving = ~start.instant.infected & ~start.instant.counters
        self._scale = start.state.max() or 1.0
        self._sets_parameters = any(
            a.target.name in definition.parameters for e in period.events for a in e.assignments
        )

    def _run(
        self, values: Values, orbit: _Orbit, times: np.ndarray, start: float, resumed: bool = True
    ) -> tuple[np.ndarray, list[tuple[float, Given]]]:
        tolerance = np.concatenate(
            [
                np.full(len(orbit.state), 1e-13 * self._scale),
                np.full(len(orbit.trace), RELATIVE_ONLY),
            ]
        )
        run = integration(self._model, values)
        try:
            return run.run(
                start, np.concatenate([orbit.state, orbit.trace]), times, _RTOL, tolerance, resumed
            ), run.phases
        except SolverError as error:
            raise NoCycle(Missing(Cause.SOLVER_FAILED, (error.args[0],))) from None

    def _in_cycle(self, given: Given) -> tuple[Values, Period]:
        """The values once the recurring events have run through a period."""
        values = self._values.changed(given)
        period = period_of(values) if given else self.period
        if period is None:
            raise NoCycle(Missing(Cause.PERIODS_DO_NOT_FIT))
        if not self._sets_parameters:
            return values, period
        idle = _Orbit(self._start.state, np.zeros(int(self._start.instant.infected.sum())))
        ends = period.begins + period.length * np.array([1.0, 2.0])
        phases = self._run(values, idle, ends, 0.0, resumed=False)[1]
        first, *later = (values.changed(given) for given, _ in by_phase(phases, ends))
        for name in later[0].given if later else ():
            if not np.allclose(first[name], later[0][name], rtol=1e-12, atol=0):
                raise NoCycle(Missing(Cause.PARAMETER_DRIFTS, (name,)))
        return first, period

    def _mapped(self, values: Values, period: Period, orbit: _Orbit) -> _Orbit:
        end = self._run(values, orbit, np.array([period.begins + period.length]), period.begins)[0][
            0
        ]
        state, trace = (
            np.maximum(end[: len(orbit.state)], 0),
            np.maximum(end[len(orbit.state) :], 0),
        )
        state = np.where(self._moving, state, orbit.state)
        if not trace.any():
            return _Orbit(state, orbit.trace, -math.inf)
        return _Orbit(state, trace / trace.sum(), math.log(trace.sum() / orbit.trace.sum()))

    def _closed(self, values: Values, period: Period, state: np.ndarray, plain: int) -> np.ndarray:
        """The periodic solution, by Anderson's acceleration after `plain` ordinary periods."""
        no_trace = np.zeros(int(self._start.instant.infected.sum()))
        images, residuals = list[np.ndarray](), list[np.ndarray]()
        for count in range(plain + 80):
            image = self._mapped(values, period, _Orbit(state, no_trace)).state
            size = np.maximum(image, state) + 1e-6 * self._scale
            if (np.abs(image - state) <= 20 * _RTOL * size).all():
                return image
            images, residuals = [*images[-15:], image], [*residuals[-15:], image - state]
            if count >= plain and len(images) > 1:
                changes = np.diff(residuals, axis=0).T / size[:, None]
                mix = np.linalg.lstsq(changes, residuals[-1] / size, rcond=1e-9)[0]
                jump = image - np.diff(images, axis=0).T @ mix
                image = np.maximum(jump, 0) if (jump >= -1e-9 * self._scale).all() else image
            state = image
        raise NoCycle(Missing(Cause.NO_CYCLE))

    @functools.cached_property
    def state(self) -> np.ndarray:
        """The disease-free state at the start of a period."""
        values, period = self._in_cycle({})
        origin = self._start.state
        # A vector that is out of season at the start may still persist over the year.
        origin = np.where((origin == 0) & ~self._start.laws.members, self._start.start, origin)
        state = self._closed(values, period, origin, plain=3)
        state[state < 1e-11 * self._scale] = 0.0
        for members in self._start.instant.isolated.populations:
            if origin[members].any() and not state[members].any():
                raise NoCycle(Missing(Cause.EMPTY_CYCLE))
        return state

    def _growth(self, values: Values, period: Period, orbit: _Orbit) -> _Orbit:
        """The dominant Floquet exponent times the period: by the power method, if that is quick."""
        for _ in range(5):
            before, orbit = orbit, self._mapped(values, period, orbit)
            if np.abs(orbit.trace - before.trace).sum() < 1e-9 or orbit.growth == -math.inf:
                return orbit
        at = np.flatnonzero(orbit.trace > 1e-30)
        shape = orbit.trace[at]

        def image(weights: np.ndarray) -> np.ndarray:
            trace = np.zeros(len(orbit.trace))
            trace[at] = shape * weights
            mapped = self._mapped(values, period, replace(orbit, trace=trace))
            return mapped.trace[at] / shape * trace.sum() * math.exp(mapped.growth - orbit.growth)

        base = image(np.ones(len(at)))

        def monodromy(weights: np.ndarray) -> np.ndarray:
            # The trace must stay positive for the relative tolerance to hold.
            lift = 1.5 * np.abs(weights).max()
            return image(np.ravel(weights) + lift) - lift * base

        if len(at) <= 12:
            radius = np.abs(np.linalg.eigvals([monodromy(unit) for unit in np.eye(len(at))])).max()
        else:
            try:
                operator = LinearOperator((len(at), len(at)), monodromy, dtype=float)
                radius = abs(
                    eigs(
                        operator,
                        1,
                        v0=base,
                        ncv=10,
                        tol=1e-8,
                        maxiter=20,
                        return_eigenvectors=False,
                    )[0]
                )
            except ArpackError:
                raise NoCycle(Missing(Cause.GROWTH_NOT_FOUND)) from None
        return replace(orbit, growth=orbit.growth + math.log(radius))

    @functools.cached_property
    def averaged(self) -> NextGeneration:
        """F and V, each averaged along the periodic solution by Gauss's rule."""
        values, period = self._in_cycle({})
        structure, infected = self._structure, self._start.instant.infected
        first, last = period.begins, period.begins + period.length
        pieces = min(200, 2 * round(period.length / period.shortest_part))
        switches = switch_times(VectorField(self._model, values, first).system, first, last)
        edges = np.unique(np.round([*np.linspace(first, last, pieces + 1), *switches], 9))
        nodes, weights = np.polynomial.legendre.leggauss(16 if structure.is_written_out else 7)
        spans = list(itertools.pairwise(edges))
        times = np.concatenate([a + (b - a) * (nodes + 1) / 2 for a, b in spans])
        shares = np.concatenate([(b - a) * weights / 2 for a, b in spans]) / period.length
        states, phases = self._run(
            values, _Orbit(self.state, np.zeros(infected.sum())), times, first
        )
        parts: list[tuple[matrices.Matrix, ...]] = []
        for given, rows in by_phase(phases, times):
            field = VectorField(structure.isolated, values.changed(given), first)
            infects = infection_rates(field, structure.roles)
            for row in rows:
                field.t = times[row]
                state = states[row, : len(infected)]
                now = next_generation(field, state, infected, infects)
                parts.append(tuple(matrices.scaled(m, shares[row]) for m in (now.F, now.V)))
                if objection := now.sign_objection(structure.model.state_names):
                    raise NoCycle(replace(objection, t=times[row]))
                is_due = row % (len(times) // _CHECKS) == 0 and matrices.is_m_matrix(now.V)
                if is_due and (doubt := doubt_about_trace(field, state, now)):
                    raise NoCycle(replace(doubt, t=times[row]))
        F, V = (matrices.total(side) for side in zip(*parts, strict=True))
        system = NextGeneration(F, V, np.flatnonzero(infected))
        if objection := system.objection(structure.model.state_names):
            raise NoCycle(objection)
        return system

    def _seed(self) -> _Orbit:
        system = self.averaged
        trace = matrices.solver(system.V)(system.F @ np.ones(len(system.at)))
        return _Orbit(self.state, np.maximum(trace, 0) / trace.sum())

    @functools.cached_property
    def _root(self) -> tuple[float, float, _Orbit]:
        """log R0, the slope of the growth in it, and the orbit there; by the secant method."""
        values, period = self._in_cycle({})

        def at(position: float, orbit: _Orbit) -> _Orbit:
            return self._growth(values.changed({DIVISOR: np.exp(position)}), period, orbit)

        position = math.log(self.averaged.radius)
        orbit = at(position, self._seed())
        step = math.copysign(0.02, orbit.growth)
        for _ in range(40):
            if not math.isfinite(orbit.growth):
                break
            moved = at(position + step, orbit)
            derivative = (moved.growth - orbit.growth) / step
            position, orbit = position + step, moved
            step = float(np.clip(-orbit.growth / derivative, -1, 1)) if derivative < 0 else math.nan
            if abs(step) < 1e-7:
                return position + step, derivative, orbit
            if math.isnan(step):
                break
        raise NoCycle(Missing(Cause.NO_BALANCE))

    @property
    def r0(self) -> float:
        return math.exp(self._root[0]) if self.averaged.radius > 1e-9 else 0.0

    @functools.cached_property
    def growth_rate(self) -> float:
        values, period = self._in_cycle({})
        damping = self.averaged.growth_rate
        if not self.r0:
            return damping
        orbit = self._growth(values.changed({DAMPING: np.array(damping)}), period, self._root[2])
        return damping + orbit.growth / period.length

    def confirm(self) -> None:
        """Raises NoCycle unless R0 and the growth rate, which are found apart, agree."""
        growth = self.growth_rate * self.period.length
        is_clear = abs(self.r0 - 1) > _CLEAR_OF_THRESHOLD and abs(growth) > _CLEAR_OF_THRESHOLD
        if is_clear and (self.r0 > 1) != (growth > 0):
            raise NoCycle(Missing(Cause.WRONG_GROWTH))

    @functools.cached_property
    def _slope(self) -> float:
        above, below = (self._excess({}, self._root[0] + step) for step in (1e-3, -1e-3))
        return (above - below) / 2e-3

    def _excess(self, given: Given, position: float) -> float:
        values, period = self._in_cycle(given)
        state = self.state
        if given:
            moved = self._start.start_at(values.initial_state) - self._start.start
            state = np.maximum(state + moved, 0)
            state = self._closed(values, period, state, plain=0) if self._feels(given) else state
        orbit = self._growth(
            values.changed({DIVISOR: np.exp(position)}), period, replace(self._root[2], state=state)
        )
        return orbit.growth / period.length

    def _feels(self, given: Given) -> bool:
        """Whether the disease-free dynamics depend on these parameters."""
        if self.period.events:
            return True
        fields = [
            VectorField(self._structure.isolated, self._values.changed(g), 0.0) for g in ({}, given)
        ]
        for t in self.period.length * (np.arange(24) * 0.618034 % 1):
            before, after = (field.system.rhs(t, self.state) for field in fields)
            if (before != after).any():
                return True
        return not np.array_equal(
            self._values.changed(given).initial_state, self._values.initial_state
        )

    def nearby_r0(self, given: Given) -> float:
        """R0 to first order after a small change of parameters."""
        try:
            return self.r0 * math.exp(-self._excess(given, self._root[0]) / self._slope)
        except NoCycle:
            return math.nan
