"""Calls a model's compiled steppers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.numpy_source import ValueFreeDefinition
from compartml.expr.tree import Series, Table
from compartml.model.definition import Definition
from compartml.native.compiler import Function
from compartml.native.driver import NEEDS_CARE, STIFF, Driver
from compartml.native.equations import Equations
from compartml.solve.events.switches import resolution

_LANES = 8
_MOST_STATES_IN_LANES, _MOST_STIFF_STATES = 500, 120
_ALIGNMENT = 64


def work_space(equations: Equations) -> np.ndarray:
    count = equations.memory.size * equations.width
    block = np.empty(count + _ALIGNMENT // 8)
    first = -block.__array_interface__["data"][0] % _ALIGNMENT // 8
    return block[first : first + count]


def inputs_of(
    equations: Equations, parameters: Mapping[str, Any], span: tuple[float, float] = (0, 1)
) -> np.ndarray:
    """With the state, its marks and atol left at zero. A series is a straight line in `span`."""
    inputs = np.zeros(equations.input_size)
    for key in equations.inputs:
        if isinstance(key, Series):
            middle = sum(span) / 2
            slope = 0 if key.stepwise else (key.at(span[1]) - key.at(span[0])) / (span[1] - span[0])
            value: Any = [key.at(middle) - slope * middle, slope]
        else:
            value = np.ravel(key.values if isinstance(key, Table) else parameters[key])
        inputs[equations.memory.slice_of(key)] = value
    return inputs


class Task(NamedTuple):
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

    def solve(self, task: Task) -> tuple[np.ndarray, np.ndarray, Callable[[str], np.ndarray]]:
        """The results (members, times, rows), each member's status, and the last one's arrays."""
        results, status, last = self._run(False, task)
        if status.any() and (is_stiff := status == STIFF).any():
            if self.equations.size > _MOST_STIFF_STATES:
                return results, np.where(is_stiff, NEEDS_CARE, status), last
            again = task._replace(table=task.table[:, is_stiff])
            results[is_stiff], status[is_stiff], last = self._run(True, again)
        return results, status, last

    def _run(
        self, stiff: bool, task: Task
    ) -> tuple[np.ndarray, np.ndarray, Callable[[str], np.ndarray]]:
        inputs, (start, stop), times, rows, rtol, positions, table = task
        (equations, function), members = self._steppers(stiff), table.shape[1]
        work, status = work_space(equations), np.empty(members)
        results = np.empty((members, len(times), len(rows)))
        function(
            work,
            inputs,
            np.array([start, stop, start + resolution(start), stop - resolution(stop), rtol]),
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
    return _LANES if in_lanes and definition.size <= _MOST_STATES_IN_LANES else 1
