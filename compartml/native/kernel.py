"""Calls a model's compiled ODE solver, whose arguments driver.py describes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import ValueFreeDefinition
from compartml.expr.tree import Series, Table
from compartml.model.definition import Definition
from compartml.native.compiler import Function
from compartml.native.driver import NEEDS_CARE, STIFF, Driver
from compartml.native.equations import Equations
from compartml.solve.events.stops import just_inside

# Eight doubles fill the widest vectors of today's processors, which are this many bytes long.
_LANES = 8
_ALIGNMENT = 64
# With more states, eight runs at once no longer fit in the processor's cache.
_MOST_STATES_IN_LANES = 500
# The stiff method factors a dense matrix, which suits few states only.
_MOST_STIFF_STATES = 120

# Gives a named array of the work space, as the last member left it.
LastMember = Callable[[str], np.ndarray]


def work_space(equations: Equations) -> np.ndarray:
    """Uninitialised memory for native code, starting where a vector can be loaded quickly."""
    count = equations.memory.size * equations.width
    block = np.empty(count + _ALIGNMENT // 8)
    first = -block.__array_interface__["data"][0] % _ALIGNMENT // 8
    return block[first : first + count]


def inputs_of(
    equations: Equations,
    parameters: Mapping[str, float | np.ndarray],
    span: tuple[float, float] = (0, 1),
) -> np.ndarray:
    """The parameters and data as one array. The state, its marks and atol are left at zero.

    `span` lies between two data points, so a series is given as a straight line.
    """
    inputs = np.zeros(equations.input_size)
    for key in equations.inputs:
        if isinstance(key, Series):
            value = _as_line(key, *span)
        elif isinstance(key, Table):
            value = np.ravel(key.values)
        else:
            value = np.ravel(parameters[key])
        inputs[equations.memory.slice_of(key)] = value
    return inputs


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


class Kernel:
    """The explicit stepper for a model, and the stiff one once a member needs it."""

    def __init__(self, definition: Definition, width: int) -> None:
        self._program, self._width = lower(definition), width
        self._steppers = functools.cache(self._compiled)
        self.equations = self._steppers(False)[0]

    def _compiled(self, stiff: bool) -> tuple[Equations, Function]:
        equations = Equations(self._program, self._width)
        Driver(equations, stiff)
        return equations, Function(equations.module)

    def solve(self, task: Task) -> tuple[np.ndarray, np.ndarray, LastMember]:
        """The results (members, times, rows), each member's status, and the last one's arrays."""
        results, status, last = self._run(False, task)
        if status.any() and (is_stiff := status == STIFF).any():
            if self.equations.size > _MOST_STIFF_STATES:
                return results, np.where(is_stiff, NEEDS_CARE, status), last
            again = task._replace(table=task.table[:, is_stiff])
            results[is_stiff], status[is_stiff], last = self._run(True, again)
        return results, status, last

    def _run(self, stiff: bool, task: Task) -> tuple[np.ndarray, np.ndarray, LastMember]:
        inputs, (start, stop), times, rows, rtol, positions, table = task
        (equations, function), members = self._steppers(stiff), table.shape[1]
        work, status = work_space(equations), np.empty(members)
        results = np.empty((members, len(times), len(rows)))
        function(
            work,
            inputs,
            np.array([start, stop, *just_inside(start, stop), rtol]),
            np.array([members, len(positions), len(times), len(rows)], dtype=np.int64),
            np.ascontiguousarray(positions, dtype=np.int64),
            np.ascontiguousarray(table, dtype=float),
            np.concatenate([times, [np.inf]]),
            np.ascontiguousarray(rows, dtype=np.int64),
            results,
            status,
        )
        lane = work[equations.width - 1 :: equations.width]
        return results, status, lambda name: lane[equations.memory.slice_of(name)]


@functools.lru_cache(maxsize=32)
def _kernel(structure: ValueFreeDefinition, width: int) -> Kernel:
    return Kernel(structure.definition, width)


@functools.lru_cache(maxsize=32)
def kernel_for(definition: Definition, in_lanes: bool) -> Kernel:
    return _kernel(ValueFreeDefinition(definition), width_for(definition, in_lanes))


def width_for(definition: Definition, in_lanes: bool) -> int:
    """How many runs the code advances at once."""
    return _LANES if in_lanes and definition.size <= _MOST_STATES_IN_LANES else 1
