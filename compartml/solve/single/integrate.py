"""Integrates a model from stop to stop, firing its events. An exported model carries a copy."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.events.schedule import EventSchedule, Given, endless
from compartml.solve.events.switches import (
    SolverError,
    limit_switches,
    next_stop,
    resolution,
    switch_times,
)
from compartml.solve.single.crossings import CrossingSearch
from compartml.solve.single.stepper import Stepper
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.regime import Regime

# A comparison that changes sides this often within a thousandth of the run never settles.
_MOST_CROSSINGS = 100
# A shrinking swing about a threshold is ended when it covers this share of the threshold.
_SMALL_SWING = 1e-6
# The same, for a swing so frequent that the run would otherwise be refused.
_SMALL_SWING_AT_THE_LIMIT = 1e-4
# Once a floor has passed this many whole numbers, the solver no longer stops at each.
_MOST_STOPS_AT_A_FLOOR = 200
# The sides are then chosen afresh after this many steps, in case the state has come to slide.
_STEPS_ON_A_LOOSE_FLOOR = 300


class Integration(EventSchedule):
    """One run of the differential equations.

    `watch(t, y, path)` sees the state after each step and each event; `path()` gives the
    interpolant of the step, and is None at an event.
    """

    def __init__(
        self,
        rebind: Callable[[Given], System],
        slices: Mapping[str, slice],
        watch: Callable[[float, np.ndarray, Any], None] | None = None,
    ) -> None:
        super().__init__(rebind, slices)
        self._watch = watch
        # The spans of time in which the state alone does not tell the side of every comparison.
        self.slides: list[tuple[float, float]] = []
        self._crossings: dict[tuple[int, float], deque[float]] = {}
        self._crossing_count = 0
        self._regime: Regime | None = None
        # How the run came to its latest stop: the derivative, and the regime's `slack`.
        self._is_at_switch = False
        self._crossed: int | None = None
        self._approach: Any = 0.0
        self._slack: Any = 0.0
        # For each gap, how often it has stopped the run, and whether an event has put it at zero.
        self._stops: Any = 0
        self._put_at_zero: Any = False
        self._last_fired: list[int] = []

    @np.errstate(all="ignore")
    def run(
        self,
        start: float,
        y: np.ndarray,
        times: np.ndarray,
        rtol: float,
        atol: Any,
        resumed: bool = False,
    ) -> np.ndarray:
        """The state at each of `times`. If `resumed`, the events at `start` have already fired."""
        t, end, y = start, float(times[-1]), np.array(y, dtype=float)
        self._times, self._states, self._filled = times, np.empty((len(times), len(y))), 0
        y = self._set_off(t, self.begin(t, y, resumed))
        stepper, stops, scheduled_for = Stepper(rtol, atol, t, end), np.array([end]), None
        while t < end:
            if scheduled_for is not self.system:
                stops, scheduled_for = switch_times(self.system, t, end), self.system
            t, y = self._advance(stepper, t, y, next_stop(stops, t))
            y = self.arrive(t, self._come_to_stop(t, y))
            if self._crossed is not None:
                y = self._after_crossing(t, y, self._crossed, end - start)
            y = self._set_off(t, y)
        return self._states

    def _sides(self, t: float, y: np.ndarray, fired: list[int]) -> list[list[Any]]:
        """A gap that has been put exactly at zero is zero for an instant, before it moves off."""
        if not self.system.gaps:
            return [[]]
        before = self._regime
        is_same = before is not None and before.gaps.system is self.system
        gaps = before.gaps if before and is_same else Gaps(self.system, t, y)
        try:
            regime = self._regime = Regime(gaps, t, y, before, self._slack)
        except OverflowError:
            raise _not_finite(t) from None
        is_new = regime.values != before.values if before else True
        if fired and fired == self._last_fired:
            is_new |= self._put_at_zero
        self._put_at_zero = is_new & (regime.values == gaps.levels(regime.values))
        self._last_fired = fired
        is_passing = self._put_at_zero & (regime.sides != regime.values)
        if not is_passing.any():
            return [gaps.split(regime.sides)]
        instant = np.where(is_passing, regime.values, regime.sides)
        instant = gaps.completed(t, y, instant, regime.is_on_surface)
        return [gaps.split(instant), gaps.split(regime.sides)]

    def _come_to_stop(self, t: float, y: np.ndarray) -> np.ndarray:
        if not (regime := self._regime):
            return y
        if self.slides and self.slides[-1][1] == np.inf:
            self.slides[-1] = (self.slides[-1][0], t)
        inside = t - resolution(t) * self._is_at_switch
        y = regime.projected(inside, y)
        self._approach = regime.equations(len(y)).rhs(inside, y)
        self._slack = regime.slack(inside, y, self._approach)
        return y

    def _set_off(self, t: float, y: np.ndarray) -> np.ndarray:
        """Puts the state exactly on the surfaces that it will follow, and records it."""
        regime, after = self._regime, t + resolution(t)
        if regime and (regime.slides or regime.is_resting.any()):
            _require_finite(system := regime.equations(len(y)), after, y)
            has_just_emptied = np.abs(y) < 2 * resolution(t) * np.abs(self._approach)
            y = np.where(has_just_emptied & (system.rhs(after, y) == 0), 0.0, y)
            self._note_emptied(t, y)
            y = regime.projected(after, y, exactly=True)
            by_value = regime.gaps.sides(regime.gaps.values(after, y, []))
            if regime.slides or (regime.is_resting & (by_value != regime.sides)).any():
                self.slides.append((t, np.inf))
        first, later = self._times.searchsorted([t - resolution(t), after])
        self._states[min(first, self._filled) : later] = y
        self._filled = max(self._filled, int(later))
        return y

    def _note_emptied(self, t: float, y: np.ndarray) -> None:
        """A size that has been emptied is exactly zero, unlike one that has decayed."""
        if self._watch:
            self._watch(t, y, None)

    def _advance(
        self, stepper: Stepper, t: float, y: np.ndarray, stop: float
    ) -> tuple[float, np.ndarray]:
        """Runs to `stop`, or to an earlier end of the regime."""
        self._is_at_switch, self._crossed = True, None
        if stop - t <= 2 * resolution(stop):
            return stop, y
        regime, first, last = self._regime, t + resolution(t), stop - resolution(stop)
        is_loose = False
        if (
            regime
            and (loose := regime.gaps.is_floor & (self._stops > _MOST_STOPS_AT_A_FLOOR)).any()
        ):
            regime.loosen(first, y, loose)
            is_loose = True
        system = regime.equations(len(y)) if regime else self.system
        _require_finite(system, first, y)
        if not regime and not self._watch:
            due = max(self._filled, int(self._times.searchsorted(last)))
            states = stepper.leap(system, t, y, np.append(self._times[self._filled : due], stop))
            if states is not None:
                self._states[self._filled : due], self._filled = states[:-1], due
                return stop, states[-1]
        with stepper.steps(system, t, y, stop) as steps:
            for count, solver in enumerate(steps):
                t, y, ending = solver.t, solver.y, None
                interpolant = (
                    functools.cache(solver.dense_output) if regime else solver.dense_output
                )
                if regime:
                    path = interpolant()
                    ending = _end_of_regime(regime, path, first, last)
                    t, y = (ending[0], path(ending[0])) if ending else (t, y)
                self._record_step(t, interpolant, first, last)
                if self._watch:
                    self._watch(t, y, interpolant)
                self._crossed = ending[1] if ending else None
                if ending or (is_loose and count == _STEPS_ON_A_LOOSE_FLOOR):
                    break
        self._is_at_switch = t >= last
        return t, y

    def _record_step(self, t: float, interpolant: Any, first: float, last: float) -> None:
        rows = range(self._filled, int(self._times.searchsorted(t, side="right")))
        if not rows:
            return
        self._states[rows.start : rows.stop] = interpolant()(self._times[rows.start : rows.stop]).T
        self._filled = rows.stop
        if self._regime and self._regime.slides:
            for row in rows:
                inside = min(max(self._times[row], first), last)
                self._states[row] = self._regime.projected(inside, self._states[row])

    def fire(self, number: int, t: float, y: np.ndarray, fired: Any) -> np.ndarray:
        y = super().fire(number, t, y, fired)
        if self._watch:
            self._watch(t, y, None)
        return y

    def _after_crossing(self, t: float, y: np.ndarray, entry: int, span: float) -> np.ndarray:
        """Ends a swing about a threshold that has all but died out, and refuses an endless one."""
        assert self._regime
        gaps = self._regime.gaps
        self._crossing_count += 1
        limit_switches(self._crossing_count)
        self._stops = self._stops + (np.arange(len(gaps.numbers)) == entry)
        cell = float(self._regime.sides[entry]) if gaps.is_whole[entry] else 0.0
        recent = self._crossings.setdefault((entry, cell), deque(maxlen=_MOST_CROSSINGS))
        recent.append(t)
        is_endless = len(recent) == _MOST_CROSSINGS and t - recent[0] <= 1e-3 * span
        if len(recent) > 4 and not (self.firings and self.firings[-1][0] >= recent[-3]):
            swings = np.diff(list(recent)[-5:]).reshape(2, 2)
            least = _SMALL_SWING_AT_THE_LIMIT if is_endless else _SMALL_SWING
            if swings[1].sum() < swings[0].sum():
                settled = self._regime.settled(t + resolution(t), y, entry, swings[1].max() / least)
                if settled is not None:
                    y = self.arrive(t, settled)
        if not is_endless:
            return y
        if self.firings and self.firings[-1][0] >= recent[0]:
            raise endless(recent[0], self.firings[-1][1])
        raise SolverError(
            f"from t = {recent[0]:.6g} a condition switches back and forth without end",
            "use two `when` events with different thresholds, or a steep ramp in place of the `if`",
            condition=int(gaps.numbers[entry]),
        )


def _end_of_regime(
    regime: Regime, path: Any, first: float, last: float
) -> tuple[float, int | None] | None:
    """When in a step the regime ends, and the gap that ends it. Time is clamped as for rates."""
    search = CrossingSearch(
        lambda t, y: regime.distances(min(max(t, first), last), y), path, regime.noise
    )
    if found := search.first():
        return found[0], None if found[1] is None else regime.owners[found[1]]
    if regime.slides and not regime.motion.still_fits(min(path.t, last), path(path.t)):
        return path.t, regime.slides[0].surface.lead
    return None


def _require_finite(system: System, t: float, y: np.ndarray) -> None:
    try:
        finite = (np.abs(system.rhs(t, y)) < HUGE * max(1.0, np.abs(y).max() / 1e50)).all()
    except OverflowError:
        finite = False
    if not finite:
        raise _not_finite(t)


def _not_finite(t: float) -> SolverError:
    hint = "look for a division by zero, or the root or logarithm of a negative number"
    return SolverError(f"a rate is not a finite number at t = {round(t, 9):.6g}", hint)
