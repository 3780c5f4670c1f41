"""Writes tau-leaping as native code, by the rules of solve/stochastic/jumps.py.

A leap makes a Poisson number of jumps of each kind, with the rates at its middle. It is short
enough that no size should change by more than a few percent. For example, 100,000 cases that
recover at the rate 0.1 leap 0.3 days, in which about 3,000 recover.

A leap is dropped if it would make a size negative, or if the rates at its middle differ too much
from those at its start. The next is then half as long. chain.py makes exact steps in the lanes
where a leap would hold only a few jumps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from compartml.native.builder import Array, FunctionBuilder, Value, Variable
from compartml.native.equations import Equations
from compartml.native.poisson import poisson
from compartml.native.random import Random
from compartml.solve.stochastic.jumps import FEWEST_JUMPS_PER_LEAP, LEAP_SHARE, LONGER

# Takes a time and a state, and fills in an array with the rate of each kind of jump.
RatesAt = Callable[[Value, Array, Array], object]


class Leaps:
    """For one group of runs. `y` is their state, and `rates` are those at that state."""

    def __init__(
        self, equations: Equations, code: FunctionBuilder, y: Array, rates: Array, rates_at: RatesAt
    ) -> None:
        self._equations, self._code, self._size = equations, code, equations.size
        self._y, self._rates, self._rates_at = y, rates, rates_at

        def room(name: str, count: int) -> Array:
            return code.arguments[0] + equations.memory.add(f" {name}", count)

        self._drift, self._variance, self._middle, self._change = (
            room(name, self._size) for name in ("drift", "variance", "middle", "leapt")
        )
        # The rate of each kind at the middle of the leap, and then its number of jumps.
        self._counts = room("counts", equations.memory.count(" rates"))
        # The share of the usual length that the next leap may have.
        self._factor = Variable(code.real(1))

    def attempt(
        self, t: Variable, total: Value, limit: Value, moves: Value, random: Random, kinds: Value
    ) -> tuple[Value, Value]:
        """Moves the time on, at most to `limit`. Tells which lanes tried a leap, and which made it.

        `total` is the sum of the rates, and `kinds` their number. `land` changes the state.
        """
        code, now = self._code, t.value
        step = (self._factor.value / self._inverse_length()).at_most(limit - now)
        tries = moves & (step * total >= FEWEST_JUMPS_PER_LEAP)
        is_taken = Variable(code.false())
        with code.when(tries.any()):
            is_steady = tries & self._are_steady(now, tries.where(step, 0), total, kinds)
            for kind in code.loop(kinds):
                self._counts[kind] = poisson(random, self._counts[kind] * step, is_steady)
            self._add_up(self._counts, self._change)
            is_taken.value = is_steady
            for row in code.each(self._size):
                is_taken.value &= self._y[row] + self._change[row] >= 0
            t.value = is_taken.value.where((step >= limit - now).where(limit, now + step), now)
        longer = (self._factor.value * LONGER).at_most(1)
        self._factor.value = (tries & ~is_taken.value).where(self._factor.value * 0.5, longer)
        return tries, is_taken.value

    def land(self, is_taken: Value) -> None:
        with self._code.when(is_taken.any()):
            for row in self._code.each(self._size):
                self._y[row] = is_taken.where(self._y[row] + self._change[row], self._y[row])

    def _inverse_length(self) -> Value:
        """In a leap, neither the mean change of a size nor its deviation may exceed its room."""
        self._add_up(self._rates, self._drift)
        self._add_up(self._rates, self._variance, power=2)
        fastest = Variable(self._code.real(0))
        for row in self._code.each(self._size):
            per_room = 1 / (self._y[row] * LEAP_SHARE).at_least(1)
            speed = abs(self._drift[row]).at_least(self._variance[row] * per_room) * per_room
            fastest.value = speed.at_least(fastest.value)
        return fastest.value

    def _are_steady(self, t: Value, step: Value, total: Value, kinds: Value) -> Value:
        """Computes the rates at the middle, and tells whether they are close to those at t."""
        code, half = self._code, step * 0.5
        for row in code.each(self._size):
            self._middle[row] = (self._y[row] + self._drift[row] * half).at_least(0)
        self._rates_at(t + half, self._middle, self._counts)
        change = Variable(code.real(0))
        for kind in code.loop(kinds):
            change.value += abs(self._counts[kind] - self._rates[kind])
        # The rates may change by twice the share that a size may, as a product S*I would.
        return change.value <= total * (2 * LEAP_SHARE)

    def _add_up(self, amounts: Array, totals: Array, power: int = 1) -> None:
        """For each compartment, the sum over kinds of the amount times a power of its change."""
        for row in self._code.each(self._size):
            totals[row] = 0
        for kind, row, change in self._changes():
            totals[row] = totals[row] + amounts[kind] * change**power

    def _changes(self) -> Iterator[tuple[Value, Value, float]]:
        kind = Variable(self._code.whole(0))
        for changes in self._equations.jumps(self._code):
            for row, change in changes:
                yield kind.value, row, change
            kind.value += 1
