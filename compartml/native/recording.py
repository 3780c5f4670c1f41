"""Writes the code that fills in output times, from the interpolant of a native step.

A step passes a different number of output times in each lane, often none to three. To test for each
would cost more than to compute it, so results are computed and stored `CHUNK` at a time. Those that
are not yet due are wrong, and a later step writes over them. So the results need room for a chunk
beyond their end, which `blank_results` provides.

With several lanes, a chunk holds successive times of one compartment. With one lane it holds
successive compartments at one time, which suits a large model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from llvmlite import ir

from compartml.native.builder import REAL, WHOLE, Array, Place, Value, Variable, polynomial
from compartml.native.memory import MemberInLane
from compartml.native.steppers import INTERPOLANT_TERMS, AnyStepper

CHUNK = 4
_CHUNK_TYPE = ir.VectorType(REAL, CHUNK)
_NEVER = np.full(CHUNK, np.inf)


def blank_results(width: int, members: int, times: int, rows: int) -> np.ndarray:
    """A view shaped (members, times, rows), of memory that is laid out for a kernel this wide."""
    if width > 1:
        return np.empty((members, rows, times + CHUNK))[..., :times].transpose(0, 2, 1)
    return np.empty((members, times * rows + CHUNK))[:, :-CHUNK].reshape(members, times, rows)


def whole_of(results: np.ndarray) -> np.ndarray:
    """The memory behind `blank_results`, which is what the kernel takes."""
    assert isinstance(results.base, np.ndarray)
    return results.base


def padded_times(times: np.ndarray) -> np.ndarray:
    """The output times, and then a chunk of times that no step reaches."""
    return np.concatenate([times, _NEVER])


class OutputArrays(NamedTuple):
    """The arguments of the kernel that say what to record, and where."""

    times: Array
    time_count: Value
    rows: Array
    row_count: Value
    results: Array


class NativeRecorder:
    def __init__(self, method: AnyStepper, wanted: OutputArrays) -> None:
        self._method, self._code, self._wanted = method, method.code, wanted

        def room(name: str, count: int = 1) -> Array:
            return self._code.arguments[0] + method.equations.memory.add(f" {name}", count)

        # The coefficients of each power, for the compartments that are recorded.
        first = room("recorded", INTERPOLANT_TERMS * (method.size + CHUNK))
        self._powers = [first + k * (method.size + CHUNK) for k in range(INTERPOLANT_TERMS)]
        # For each lane: where its results start, how many output times it has recorded, and the
        # next of them.
        self._firsts, self._filled = room("firsts").of(WHOLE), room("filled").of(WHOLE)
        self._upcoming, self._step = room("upcoming"), room("step", 3)

    def begin(self, member_in_lane: MemberInLane, filled: Value) -> None:
        code, (_, time_count, _, row_count, _) = self._code, self._wanted
        spare = row_count * CHUNK if code.width > 1 else CHUNK
        for lane in code.loop(code.width):
            self._firsts[lane] = member_in_lane(lane) * (time_count * row_count + spare)
            self._move_on(lane, filled.lane(lane).converted(WHOLE))
        for at in code.loop(row_count + CHUNK, row_count):
            for power in self._powers:
                power[at] = 0

    def record(self, t: Value, h: Value, reached: Value) -> None:
        """Fills in the output times up to `reached`, from the step of size h that starts at t."""
        code = self._code
        with code.when((self._upcoming[0] <= reached).any()):
            if code.width == 1:
                self._record_one_lane(t, 1 / h, reached)
            else:
                self._record_lanes(t, 1 / h, reached)

    def _keep_coefficients(self, at: Place, row: Place) -> None:
        for power, value in zip(self._powers, self._method.interpolant(row), strict=True):
            power[at] = value

    def _move_on(self, lane: int | Value, filled: Value) -> None:
        self._filled[lane] = filled
        self._upcoming.of(REAL)[lane] = self._wanted.times[filled]

    def _record_lanes(self, t: Value, inverse: Value, reached: Value) -> None:
        """Each round stores a chunk in every lane, so no branch depends on a single lane."""
        code, (times, time_count, rows, row_count, results) = self._code, self._wanted
        self._step[0], self._step[1], self._step[2] = t, inverse, reached

        def own(array: Array, lane: Value) -> Value:
            return array.of(REAL)[lane].repeated(CHUNK)

        def coming(lane: Value) -> Value:
            return (times + self._filled[lane]).of(_CHUNK_TYPE)[0]

        for at in code.loop(row_count):
            self._keep_coefficients(at, rows[at])
        with code.repeat_while(lambda: (self._upcoming[0] <= reached).any()):
            for at in code.loop(row_count):
                of_row = results + at * (time_count + CHUNK)
                for lane in code.loop(code.width):
                    shares = (coming(lane) - own(self._step, lane)) * own(self._step + 1, lane)
                    coefficients = [own(power + at, lane) for power in self._powers]
                    chunk = (of_row + (self._firsts[lane] + self._filled[lane])).of(_CHUNK_TYPE)
                    chunk[0] = polynomial(coefficients, shares).at_least(0)
            for lane in code.loop(code.width):
                passed = (coming(lane) <= own(self._step + 2, lane)).count()
                self._move_on(lane, self._filled[lane] + passed)

    def _record_one_lane(self, t: Value, inverse: Value, reached: Value) -> None:
        code, (times, _, rows, row_count, results) = self._code, self._wanted
        # The compiler can do the first loop several rows at a time, but not the second.
        is_whole = row_count.equals(self._method.size)
        with code.when(is_whole):
            for row in self._method.rows():
                self._keep_coefficients(row, row)
        with code.when(~is_whole):
            for at in code.loop(row_count):
                self._keep_coefficients(at, rows[at])
        filled = Variable(self._filled[0])
        with code.repeat_while(lambda: times[filled.value] <= reached):
            share = ((times[filled.value] - t) * inverse).repeated(CHUNK)
            chunks = (results + (self._firsts[0] + filled.value * row_count)).of(_CHUNK_TYPE)
            for at in code.loop((row_count + (CHUNK - 1)) / CHUNK):
                coefficients = [power.of(_CHUNK_TYPE)[at] for power in self._powers]
                chunks[at] = polynomial(coefficients, share).at_least(0)
            filled.value = filled.value + 1
        self._move_on(0, filled.value)
