"""R0 for periodic rates (Bacaër 2007; Wang and Zhao 2008).

With seasons, the disease-free state is itself a cycle. R0 is the number by which all new infections
must be divided for a trace of infection on that cycle to neither grow nor fade over a period. It is
found by the secant method, starting from the number for the time-averaged F and V.

With one infected compartment the two agree: for beta(t)*S*I/N and recovery gamma, R0 is the mean of
beta over gamma. With a latent period or a vector they differ, and only R0 is a threshold.

It raises NoCycle if the disease-free dynamics do not settle into a cycle with the rates' period.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.timing import Period, period_of
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.lazy import lazy
from compartml.analysis.r0.checks import doubt_about_trace
from compartml.analysis.r0.linearised import DAMPING, DIVISOR, extra_parameters, linearised
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates, next_generation
from compartml.analysis.r0.period_map import NoCycle, Orbit, PeriodMap
from compartml.analysis.reasons import Cause, Missing
from compartml.model.values import Values
from compartml.numerics import matrices
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import switch_times
from compartml.solve.solution import by_phase

# The solver cannot tell stops apart that are closer than this, in the model's unit of time.
_SHORTEST_PERIOD = 1e-4
# The search for the cycle starts with this many plain periods, which pick its basin.
_PLAIN_PERIODS = 3
# On the cycle, a size below this share of the largest is zero.
_EMPTY = 1e-11
# The average takes Gauss's rule on up to this many pieces, with fewer nodes in a large model.
_MOST_PIECES, _NODES, _NODES_IF_LARGE = 200, 16, 7
# At how many instants of a period the linear model is compared with the real one.
_CHECKS = 4
# The secant method in log R0: its first and longest step, its last, and how many it may take.
_FIRST_STEP, _LONGEST_STEP, _LAST_STEP, _MOST_STEPS = 0.02, 1, 1e-7, 40
# A time-averaged number below this means that nobody is ever infected.
_NO_INFECTION = 1e-9
# Closer to the threshold than this, the two sides of it cannot be told apart.
_CLEAR_OF_THRESHOLD = 1e-5
# The step in log R0 of the difference that sensitivity indices rest on.
_DIFFERENCE_STEP = 1e-3
# Rates are compared at these shares of a period. Steps of the golden ratio fall on no pattern.
_SPREAD_INSTANTS = np.arange(24) * 0.618034 % 1


@dataclass(frozen=True)
class _Balance:
    """Where the trace neither grows nor fades."""

    log_r0: float
    orbit: Orbit


class Cycle:
    def __init__(self, start: DiseaseFree, period: Period) -> None:
        if period.shortest_part < _SHORTEST_PERIOD:
            raise NoCycle(Missing(Cause.PERIOD_TOO_SHORT))
        self.period, self._start = period, start
        self._structure = structure = start.instant.structure.with_events(period.events)
        self._model = linearised(structure.isolated, structure.roles, structure.model.events)
        definition = start.instant.values.definition
        parameters = {**definition.parameters, **extra_parameters(definition)}
        self._values = Values(
            replace(definition, parameters=parameters), start.instant.values.given
        )
        self._scale = start.state.max() or 1.0

    def _map_at(self, given: Given) -> PeriodMap:
        """The map at other values, with the parameters as the recurring events leave them."""
        values, instant = self._values.changed(given), self._start.instant
        period = period_of(values) if given else self.period
        if period is None:
            raise NoCycle(Missing(Cause.PERIODS_DO_NOT_FIT))
        moving = ~instant.infected & ~instant.counters
        period_map = PeriodMap(self._model, values, period, moving, self._scale)
        assigned = {a.target.name for event in period.events for a in event.assignments}
        if assigned.isdisjoint(values.definition.parameters):
            return period_map
        ends = period.begins + period.length * np.array([1.0, 2.0])
        orbit = period_map.without_trace(self._start.state)
        _, phases = period_map.run(orbit, 0.0, ends, resumed=False)
        at_ends = [values.changed(set_by_events) for set_by_events, _ in by_phase(phases, ends)]
        first, second = at_ends[0], at_ends[-1]
        for name in second.given:
            if not np.allclose(first[name], second[name], ROUNDING_SHARE, 0, equal_nan=True):
                raise NoCycle(Missing(Cause.PARAMETER_DRIFTS, (name,)))
        return replace(period_map, values=first)

    @lazy
    def _map(self) -> PeriodMap:
        return self._map_at({})

    @lazy
    def state(self) -> np.ndarray:
        """The disease-free state at the start of a period."""
        at_rest = self._start.state
        # A vector that is out of season at the start may still persist over the year.
        origin = np.where((at_rest == 0) & ~self._start.laws.members, self._start.start, at_rest)
        state = self._map.fixed_point(origin, _PLAIN_PERIODS)
        state[state < _EMPTY * self._scale] = 0.0
        for members in self._start.instant.isolated.populations:
            if origin[members].any() and not state[members].any():
                raise NoCycle(Missing(Cause.EMPTY_CYCLE))
        return state

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Times in one period and their weights. No piece has a switch inside it."""
        period = self.period
        first, last = period.begins, period.begins + period.length
        pieces = min(_MOST_PIECES, 2 * round(period.length / period.shortest_part))
        system = VectorField(self._model, self._map.values, first).system
        edges = [*np.linspace(first, last, pieces + 1), *switch_times(system, first, last)]
        spans = list(itertools.pairwise(np.unique(np.round(edges, 9))))
        count = _NODES if self._structure.is_written_out else _NODES_IF_LARGE
        nodes, weights = np.polynomial.legendre.leggauss(count)
        times = np.concatenate([a + (b - a) * (nodes + 1) / 2 for a, b in spans])
        return times, np.concatenate([(b - a) * weights / 2 for a, b in spans]) / period.length

    @lazy
    def averaged(self) -> NextGeneration:
        """F and V, each averaged along the periodic solution."""
        structure, infected = self._structure, self._start.instant.infected
        names = structure.model.state_names
        times, weights = self._quadrature()
        orbit = self._map.without_trace(self.state)
        states, phases = self._map.run(orbit, self.period.begins, times)
        weighted_F, weighted_V = [], []
        for given, rows in by_phase(phases, times):
            field = VectorField(structure.isolated, self._map.values.changed(given), times[0])
            is_infection = infection_rates(field, structure.roles)
            for row in rows:
                field.t, state = times[row], states[row, : len(infected)]
                now = next_generation(field, state, infected, is_infection)
                objection = now.sign_objection(names)
                is_due = row % (len(times) // _CHECKS) == 0
                if not objection and is_due and matrices.is_m_matrix(now.V):
                    objection = doubt_about_trace(field, state, now)
                if objection:
                    raise NoCycle(replace(objection, t=times[row]))
                weighted_F.append(matrices.scaled(now.F, weights[row]))
                weighted_V.append(matrices.scaled(now.V, weights[row]))
        F, V = matrices.total(weighted_F), matrices.total(weighted_V)
        system = NextGeneration(F, V, np.flatnonzero(infected))
        if objection := system.objection(names):
            raise NoCycle(objection)
        return system

    @lazy
    def _balance(self) -> _Balance:
        averaged = self.averaged
        trace = matrices.solver(averaged.V)(averaged.F @ np.ones(len(averaged.at)))
        log_r0 = math.log(averaged.radius)
        seed = Orbit(self.state, np.maximum(trace, 0) / trace.sum())
        orbit = _divided(self._map, log_r0).settled(seed)
        step = math.copysign(_FIRST_STEP, orbit.growth)
        for _ in range(_MOST_STEPS):
            if not math.isfinite(orbit.growth):
                break
            log_r0 += step
            before, orbit = orbit, _divided(self._map, log_r0).settled(orbit)
            derivative = (orbit.growth - before.growth) / step
            # Dividing by more must slow the growth.
            if not derivative < 0:
                break
            step = float(np.clip(-orbit.growth / derivative, -_LONGEST_STEP, _LONGEST_STEP))
            if abs(step) < _LAST_STEP:
                return _Balance(log_r0 + step, orbit)
        raise NoCycle(Missing(Cause.NO_BALANCE))

    @property
    def r0(self) -> float:
        return math.exp(self._balance.log_r0) if self.averaged.radius > _NO_INFECTION else 0.0

    @lazy
    def growth_rate(self) -> float:
        """The trace is damped at the averaged rate meanwhile, so that it does not overflow."""
        damping = self.averaged.growth_rate
        if not self.r0:
            return damping
        orbit = self._map.changed({DAMPING: np.array(damping)}).settled(self._balance.orbit)
        return damping + orbit.growth / self.period.length

    def confirm(self) -> None:
        """Raises NoCycle unless R0 and the growth rate, which are found apart, agree."""
        growth = self.growth_rate * self.period.length
        is_clear = abs(self.r0 - 1) > _CLEAR_OF_THRESHOLD and abs(growth) > _CLEAR_OF_THRESHOLD
        if is_clear and (self.r0 > 1) != (growth > 0):
            raise NoCycle(Missing(Cause.WRONG_GROWTH))

    def nearby_r0(self, given: Given) -> float:
        """R0 after a small change of parameters, by one step of Newton's method from this one."""
        try:
            growth = self._growth_rate_at(given, self._balance.log_r0)
            return self.r0 * math.exp(-growth / self._growth_by_log_r0)
        except NoCycle:
            return math.nan

    @lazy
    def _growth_by_log_r0(self) -> float:
        above = self._growth_rate_at({}, self._balance.log_r0 + _DIFFERENCE_STEP)
        below = self._growth_rate_at({}, self._balance.log_r0 - _DIFFERENCE_STEP)
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def _growth_rate_at(self, given: Given, log_divisor: float) -> float:
        period_map, state = self._map_at(given) if given else self._map, self.state
        if given:
            added = self._start.start_at(period_map.values.initial_state) - self._start.start
            state = np.maximum(state + added, 0)
            if self._moves_the_cycle(given):
                state = period_map.fixed_point(state, plain_periods=0)
        orbit = _divided(period_map, log_divisor).settled(replace(self._balance.orbit, state=state))
        return orbit.growth / period_map.period.length

    def _moves_the_cycle(self, given: Given) -> bool:
        """Whether the disease-free dynamics depend on these parameters."""
        changed = self._values.changed(given)
        if self.period.events or (changed.initial_state != self._values.initial_state).any():
            return True
        before = VectorField(self._structure.isolated, self._values, 0.0).system
        after = VectorField(self._structure.isolated, changed, 0.0).system
        times = self.period.length * _SPREAD_INSTANTS
        return any((before.rhs(t, self.state) != after.rhs(t, self.state)).any() for t in times)


def _divided(period_map: PeriodMap, log_divisor: float) -> PeriodMap:
    """The map with all new infections divided by exp(log_divisor)."""
    return period_map.changed({DIVISOR: np.exp(log_divisor)})
