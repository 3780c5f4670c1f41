"""Integrates a model from stop to stop, firing its events. An exported model carries a copy.

A *stop* is a time at which the solver halts and restarts, because a rate or a condition switches.
Stops in time, as for `if t < 30`, are known beforehand. A comparison on the state, such as
`H < beds`, is not. At each stop a `Regime` chooses a side for every such comparison, or a slide
along its threshold. The sides are held while the solver steps, so the rates are smooth. After each
step the interpolant is searched for the instant at which the regime ends, which is the next stop.
A model with no such comparison has no regime. sliding/ explains the words gap, side and surface.

A `SolverError` is raised if a rate is not finite, if the solver fails, or if a condition or an
event switches without end.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping

import numpy as np
from scipy.integrate import DenseOutput

from compartml.codegen.runtime import HUGE, System
from compartml.solve.events.schedule import EventSchedule, Given, Sides
from compartml.solve.events.stops import (
    count_before,
    is_one_instant,
    just_inside,
    rows_at,
    run_through_stops,
)
from compartml.solve.events.switches import SolverError, limit_switches, resolution
from compartml.solve.events.timetable import Timetable
from compartml.solve.policy import Tolerance
from compartml.solve.single.chattering import CrossingTimes
from compartml.solve.single.crossings import end_of_regime
from compartml.solve.single.stepper import Stepper
from compartml.solve.sliding.gaps import Gaps
from compartml.solve.sliding.regime import Regime

# Once a floor has passed this many whole numbers, the solver no longer stops at each.
MOST_STOPS_AT_A_FLOOR = 200
# The sides are then chosen afresh after this many steps, in case the state has come to slide.
_STEPS_ON_A_LOOSE_FLOOR = 300
# A rate above HUGE means a division by zero, unless the state itself has grown beyond this.
_VAST_SIZE = 1e50

# Gives the interpolant of the latest step, which is built only if it is asked for.
Interpolant = Callable[[], DenseOutput]
# Sees the time and the state after each step, and after each event, which has no interpolant.
Watcher = Callable[[float, np.ndarray, Interpolant | None], None]


class Integration(EventSchedule):
    """One run of the differential equations."""

    def __init__(
        self,
        rebind: Callable[[Given], System],
        slices: Mapping[str, slice],
        watch: Watcher | None = None,
    ) -> None:
        super().__init__(rebind, slices)
        self._watch = watch
        # The spans of time in which the state alone does not tell the side of every comparison.
        self.slides: list[tuple[float, float]] = []
        self._regime: Regime | None = None
        # The latest stop is either a switch in time, or comes from the gap that has `_crossed`.
        self._is_at_switch = False
        self._crossed: int | None = None
        # The derivative of the state as it came to that stop, and the regime's `slack` there.
        self._approach: float | np.ndarray = 0.0
        self._slack: float | np.ndarray = 0.0
        # The crossings of each threshold. A floor has one threshold for each whole number.
        self._crossings: dict[tuple[int, float], CrossingTimes] = {}
        self._crossing_count = 0
        # For each gap, how often it has stopped the run, and whether it has been put at zero.
        self._stops_by_gap = np.zeros((), dtype=int)
        self._put_at_zero = np.zeros((), dtype=bool)
        self._last_fired: list[int] = []

    @np.errstate(all="ignore")
    def run(
        self,
        start: float,
        y: np.ndarray,
        times: np.ndarray,
        rtol: float,
        atol: Tolerance,
        resumed: bool = False,
    ) -> np.ndarray:
        """The state at each of `times`. If `resumed`, the events at `start` have already fired."""
        end, y = float(times[-1]), np.array(y, dtype=float)
        self._times, self._duration = times, end - start
        # The rows of the result, and how many of them are filled in.
        self._states, self._filled = np.empty((len(times), len(y))), 0
        self._stepper = Stepper(rtol, atol, start, end)
        self.timetable: Timetable = Timetable(self.system, start, end)
        y = self._leave_stop(start, self.begin(start, y, resumed))
        run_through_stops(start, y, end, self._next_stop, self._advance, self._pass_stop)
        return self._states

    def fire(self, number: int, t: float, y: np.ndarray, strata: np.ndarray) -> np.ndarray:
        y = super().fire(number, t, y, strata)
        if self._watch:
            self._watch(t, y, None)
        return y

    def _next_stop(self, t: float) -> float:
        return self.timetable.next_stop(self.system, t)

    def _advance(self, t: float, y: np.ndarray, stop: float) -> tuple[float, np.ndarray]:
        """Runs to `stop`, or to an earlier end of the regime."""
        self._is_at_switch, self._crossed = True, None
        if is_one_instant(t, stop):
            return stop, y
        regime, (first, last) = self._regime, just_inside(t, stop)
        is_loose = self._loosen_busy_floors(first, y)
        system = regime.equations(len(y)) if regime else self.system
        _require_finite(system, first, y)
        if not regime and not self._watch:
            due = max(self._filled, count_before(self._times, stop))
            wanted = np.append(self._times[self._filled : due], stop)
            states = self._stepper.in_one_call(system, t, y, wanted)
            if states is not None:
                self._states[self._filled : due], self._filled = states[:-1], due
                return stop, states[-1]
        # A first step of full size could miss a narrow pulse, or drift off a slide's surface.
        starts_small = self.timetable.may_hold_pulse(t, stop) or bool(regime and regime.slides)
        with contextlib.closing(self._stepper.steps(system, t, y, stop, starts_small)) as steps:
            for count, solver in enumerate(steps):
                t, y, interpolant, ending = solver.t, solver.y, solver.dense_output, None
                if regime:
                    interpolant = functools.cache(interpolant)
                    ending = end_of_regime(regime, interpolant(), first, last)
                if ending:
                    t, self._crossed = ending
                    y = interpolant()(t)
                self._record_step(t, interpolant, first, last)
                if self._watch:
                    self._watch(t, y, interpolant)
                if ending or (is_loose and count == _STEPS_ON_A_LOOSE_FLOOR):
                    break
        self._is_at_switch = t >= last
        return t, y

    def _loosen_busy_floors(self, t: float, y: np.ndarray) -> bool:
        """Stops watching the floors that have stopped the run too often; False if there is none."""
        if not self._regime:
            return False
        is_busy = self._regime.gaps.is_floor & (self._stops_by_gap > MOST_STOPS_AT_A_FLOOR)
        if not is_busy.any():
            return False
        self._regime.loosen(t, y, is_busy)
        return True

    def _record_step(self, t: float, interpolant: Interpolant, first: float, last: float) -> None:
        """Fills in the output times that the step to t has passed."""
        # An output time on the stop itself is filled in after the events there.
        if self._filled == len(self._times) or self._times[self._filled] > min(t, last):
            return
        rows = range(self._filled, int(self._times.searchsorted(t, side="right")))
        self._states[rows.start : rows.stop] = interpolant()(self._times[rows.start : rows.stop]).T
        self._filled = rows.stop
        if self._regime and self._regime.slides:
            for row in rows:
                inside = min(max(self._times[row], first), last)
                self._states[row] = self._regime.projected(inside, self._states[row])

    def _pass_stop(self, t: float, y: np.ndarray) -> np.ndarray:
        """Ends the old regime, fires the events, and starts the new one."""
        if self.system.gaps or self.system.events:
            y = self.arrive(t, self._close_regime(t, y))
        if self._crossed is not None:
            y = self._after_crossing(t, y, self._crossed)
        return self._leave_stop(t, y)

    def _close_regime(self, t: float, y: np.ndarray) -> np.ndarray:
        """Removes any drift off a sliding surface, and notes how the state came to the stop."""
        regime = self._regime
        if not regime:
            return y
        if self.slides and self.slides[-1][1] == np.inf:
            self.slides[-1] = (self.slides[-1][0], t)
        inside = t - resolution(t) if self._is_at_switch else t
        y = regime.projected(inside, y)
        self._approach = regime.equations(len(y)).rhs(inside, y)
        self._slack = regime.slack(inside, y, self._approach)
        return y

    def _sides_in_turn(self, t: float, y: np.ndarray, fired: list[int]) -> list[Sides]:
        """Chooses the new regime, and gives its sides.

        If an event sets I to exactly 100 and I then rises, `I == 100` holds for an instant before
        `I > 100` does. The sides of that instant then come first.
        """
        if not self.system.gaps:
            return [[]]
        before = self._regime
        if before and before.gaps.system is self.system:
            gaps = before.gaps
        else:
            gaps = Gaps(self.system, t, y)
        try:
            regime = self._regime = Regime(gaps, t, y, before, self._slack)
        except OverflowError:
            raise _not_finite(t) from None
        has_moved = regime.values != before.values if before else True
        if fired and fired == self._last_fired:
            # An event that fires again puts the gap at zero again, though its value is the same.
            has_moved |= self._put_at_zero
        self._put_at_zero = has_moved & (regime.values == gaps.levels(regime.values))
        self._last_fired = fired
        is_moving_off = self._put_at_zero & (regime.sides != regime.values)
        if not is_moving_off.any():
            return [gaps.split(regime.sides)]
        instant = np.where(is_moving_off, regime.values, regime.sides)
        instant = gaps.completed(t, y, instant, regime.is_on_surface)
        return [gaps.split(instant), gaps.split(regime.sides)]

    def _after_crossing(self, t: float, y: np.ndarray, entry: int) -> np.ndarray:
        """Ends a swing about a threshold that has all but died out, and refuses an endless one."""
        assert self._regime
        gaps = self._regime.gaps
        self._crossing_count += 1
        limit_switches(self._crossing_count)
        self._stops_by_gap = self._stops_by_gap + (np.arange(len(gaps.numbers)) == entry)
        cell = float(self._regime.sides[entry]) if gaps.is_whole[entry] else 0.0
        crossings = self._crossings.setdefault((entry, cell), CrossingTimes(self._duration))
        crossings.add(t)
        if swing := crossings.shrinking_swing(self.firings):
            centre = self._regime.centre_of_swing(t + resolution(t), y, entry, *swing)
            if centre is not None:
                y = self.arrive(t, centre)
        if crossings.are_crowded():
            raise crossings.refusal(self.firings, int(gaps.numbers[entry]))
        return y

    def _leave_stop(self, t: float, y: np.ndarray) -> np.ndarray:
        """Puts the state exactly on the surfaces that it will follow, and records it."""
        regime, after = self._regime, t + resolution(t)
        if regime and (regime.slides or regime.is_resting.any()):
            system = regime.equations(len(y))
            _require_finite(system, after, y)
            has_just_emptied = np.abs(y) < 2 * resolution(t) * np.abs(self._approach)
            y = np.where(has_just_emptied & (system.rhs(after, y) == 0), 0.0, y)
            self._note_emptied(t, y)
            y = regime.projected(after, y, exactly=True)
            by_value = regime.gaps.sides(regime.gaps.values(after, y, []))
            if regime.slides or (regime.is_resting & (by_value != regime.sides)).any():
                self.slides.append((t, np.inf))
        rows = rows_at(self._times, t)
        self._states[min(rows.start, self._filled) : rows.stop] = y
        self._filled = max(self._filled, rows.stop)
        return y

    def _note_emptied(self, t: float, y: np.ndarray) -> None:
        """A compartment that has been emptied is exactly zero, so it is not in a trough."""
        if self._watch:
            self._watch(t, y, None)


def _require_finite(system: System, t: float, y: np.ndarray) -> None:
    try:
        fastest = np.abs(system.rhs(t, y)).max()
        is_finite = fastest < HUGE or fastest < HUGE * (np.abs(y).max() / _VAST_SIZE)
    except OverflowError:
        is_finite = False
    if not is_finite:
        raise _not_finite(t)


def _not_finite(t: float) -> SolverError:
    hint = "look for a division by zero, or the root or logarithm of a negative number"
    return SolverError(f"a rate is not a finite number at t = {round(t, 9):.6g}", hint)
