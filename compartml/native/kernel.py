"""Calls a model's compiled ODE solver, whose arguments driver.py describes."""

from __future__ import annotations

import functools
import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import ValueFreeDefinition
from compartml.expr.tree import Series, Table
from compartml.model.definition import Definition
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.native.compiler import Function, address_of
from compartml.native.driver import NEEDS_CARE, STIFF, Driver
from compartml.native.equations import Equations
from compartml.native.recording import blank_results, padded_times, whole_of

# Eight doubles fill the widest vectors of today's processors, which are this many bytes long.
_LANES = 8
_ALIGNMENT = 64
# With more states, eight runs at once no longer fit in the processor's cache.
_MOST_STATES_IN_LANES = 500
# The stiff method factors a dense matrix, which suits few states only.
_MOST_STIFF_STATES = 120


def work_space(equations: Equations) -> np.ndarray:
    """Uninitialised memory for native code, starting where a vector can be loaded quickly."""
    count = equations.memory.size * equations.width
    block = np.empty(count + _ALIGNMENT // 8)
    first = -address_of(block) % _ALIGNMENT // 8
    return block[first : first + count]


def inputs_of(
    equations: Equations,
    parameters: Mapping[str, float | np.ndarray],
    span: tuple[float, float] = (0, 1),
) -> np.ndarray:
    """The parameters and data as one array. The other inputs are left at zero.

    `span` lies between two data points, so a series is given as a straight line.
    """
    inputs = np.zeros(equations.input_size)
    value: float | np.ndarray
    for key in equations.inputs:
        if isinstance(key, Series):
            value = _as_line(key, *span)
        else:
            value = key.values if isinstance(key, Table) else parameters[key]
        first, shape = equations.memory.places[key]
        if shape:
            inputs[equations.memory.slice_of(key)] = np.ravel(value)
        else:
            inputs[first] = value
    return inputs


def member_inputs(
    equations: Equations,
    members: Members,
    values: Values,
    own: Mapping[str, np.ndarray],
    span: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs that a batch shares, and the positions and the table of the others.

    `values` are those of the model with an index for the members. `own` has further arrays by their
    key in the work space, whose last axis is the member.
    """
    names = [key for key in equations.inputs if isinstance(key, str)]
    varied = {**own, **{name: values[name] for name in names if members.is_wide(name)}}
    shared = {name: 0.0 if name in varied else values[name] for name in names}
    places = map(equations.memory.slice_of, varied)
    positions = np.concatenate([np.arange(at.start, at.stop, dtype=np.int64) for at in places])
    table = np.concatenate([part.reshape(-1, members.count) for part in varied.values()])
    return inputs_of(equations, shared, span), positions, np.ascontiguousarray(table, dtype=float)


def _as_line(series: Series, start: float, stop: float) -> np.ndarray:
    """The value at t = 0 and the derivative of the line that a series follows between two times."""
    middle, derivative = (start + stop) / 2, 0.0
    if not series.stepwise:
        derivative = (series.at(stop) - series.at(start)) / (stop - start)
    return np.array([series.at(middle) - derivative * middle, derivative])


class Task(NamedTuple):
    """What to solve: the compartments in `rows` at `times`, within a `span` that has no stop."""

    inputs: np.ndarray
    span: tuple[float, float]
    times: np.ndarray
    rows: np.ndarray
    rtol: float
    # The table has a row for each of these positions in the inputs, and a column for each member.
    positions: np.ndarray = np.zeros(0, dtype=np.int64)
    table: np.ndarray = np.zeros((0, 1))


class Ends:
    """Where the run of each member ended. Each array has a row for each member."""

    def __init__(self, members: int, size: int) -> None:
        self.block = block = np.zeros((members, 2 + 2 * size))
        self.status, self.t = block[:, 0], block[:, 1]
        self.y, self.marks = block[:, 2 : 2 + size], block[:, 2 + size :]


class Kernel:
    """The explicit stepper for a model, and the stiff one once a member needs it."""

    def __init__(self, definition: Definition, width: int) -> None:
        self._program, self._width = lower(definition), width
        self._steppers = functools.cache(self._compiled)
        self.explicit = self._steppers(False)
        self.equations = self.explicit[0]

    def _compiled(self, stiff: bool) -> tuple[Equations, Function]:
        equations = Equations(self._program, self._width)
        Driver(equations, stiff)
        return equations, Function(equations.module)

    def solve(self, task: Task) -> tuple[np.ndarray, np.ndarray, Ends]:
        """The results (members, times, rows), each member's status, and where each ended."""
        members = task.table.shape[1]
        results = blank_results(self._width, members, len(task.times), len(task.rows))
        ends = self.advance(task, np.arange(members, dtype=np.int64), results)
        return results, ends.status, ends

    def advance(self, task: Task, chosen: np.ndarray, results: np.ndarray) -> Ends:
        """Runs the `chosen` members only. `results` must come from `blank_results`."""
        ends = Ends(len(results), self.equations.size)
        self._run(False, task, chosen, results, ends)
        if np.count_nonzero(ends.status) and (is_stiff := ends.status == STIFF).any():
            if self.equations.size > _MOST_STIFF_STATES:
                ends.status[is_stiff] = NEEDS_CARE
            else:
                self._run(True, task, np.flatnonzero(is_stiff), results, ends)
        return ends

    def _run(
        self, stiff: bool, task: Task, chosen: np.ndarray, results: np.ndarray, ends: Ends
    ) -> None:
        inputs, (start, stop), times, rows, rtol, positions, table = task
        equations, function = self._steppers(stiff)
        counts = len(results), len(chosen), len(positions), len(times), len(rows)
        function(
            work_space(equations),
            inputs,
            np.array([start, stop, 0.0, rtol]),
            np.array(counts, dtype=np.int64),
            np.ascontiguousarray(chosen, dtype=np.int64),
            np.ascontiguousarray(positions, dtype=np.int64),
            np.ascontiguousarray(table, dtype=float),
            padded_times(times),
            np.ascontiguousarray(rows, dtype=np.int64),
            whole_of(results),
            ends.block,
        )


class WholeRun:
    """Solves a smooth model with fixed inputs by the explicit stepper, for any output times.

    A small model takes some tens of microseconds, which is about what `Kernel.solve` spends on its
    arguments. So those that never change are made once here.
    """

    def __init__(self, kernel: Kernel, inputs: np.ndarray, rtol: float) -> None:
        self.kernel, self.inputs, self._rtol = kernel, inputs, rtol
        self._equations, self._function = kernel.explicit
        # The first of the rows, 0, also serves as the list of chosen members.
        self.rows = np.arange(self._equations.size, dtype=np.int64)
        self._inputs_at, self._rows_at = address_of(inputs), address_of(self.rows)

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, float]:
        """The states, with a row for each time, and the status."""
        size, rows, count = len(self.rows), self._rows_at, len(times)
        work, padded = work_space(self._equations), padded_times(times)
        results, ends = blank_results(1, 1, count, size), np.empty(2 + 2 * size)
        limits = struct.pack("4d", 0, times[-1], 0, self._rtol)
        counts = struct.pack("5q", 1, 1, 0, count, size)
        self._function.at_addresses(
            *(address_of(work), self._inputs_at, limits),
            *(counts, rows, None, None),  # One member, and no table.
            *(address_of(padded), rows, address_of(whole_of(results)), address_of(ends)),
        )
        return results[0], ends[0]


@functools.lru_cache(maxsize=32)
def _kernel(structure: ValueFreeDefinition, width: int) -> Kernel:
    return Kernel(structure.definition, width)


@functools.lru_cache(maxsize=32)
def kernel_for(definition: Definition, in_lanes: bool) -> Kernel:
    return _kernel(ValueFreeDefinition(definition), width_for(definition, in_lanes))


def width_for(definition: Definition, in_lanes: bool) -> int:
    """How many runs the code advances at once."""
    return _LANES if in_lanes and definition.size <= _MOST_STATES_IN_LANES else 1
