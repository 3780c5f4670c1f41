"""A model's constants, right-hand side and Jacobian as native functions, with loops for strata."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from llvmlite import ir

from compartml.codegen.dynamics import derivatives_of
from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import term_of
from compartml.expr.tree import (
    Lookup,
    Op,
    Ref,
    Series,
    Table,
    Var,
    add,
    free_variables,
    mul,
    walk,
)
from compartml.native.builder import WHOLE, Array, FunctionBuilder, Value, Variable, lanes_of
from compartml.native.expressions import Positions, Writer

Key = str | Table | Series


def _tangent(name: Key) -> str:
    return f" change in {name}"


class Memory:
    """Where each array lies in one block of work space. An entry has a number for each lane."""

    def __init__(self) -> None:
        self.size = 0
        self.places: dict[Key, tuple[int, tuple[int, ...]]] = {}

    def add(self, key: Key, *shape: int) -> int:
        if key not in self.places:
            self.places[key] = self.size, shape
            self.size += math.prod(shape)
        return self.places[key][0]

    def slice_of(self, key: Key) -> slice:
        first, shape = self.places[key]
        return slice(first, first + math.prod(shape))


class Equations:
    """The work space starts with the inputs: the state, its marks, atol, then `inputs`."""

    def __init__(self, program: Program, width: int, latched: bool = True) -> None:
        """Unless `latched`, a comparison reads the state as it is and not a held sign."""
        self.program, self.width, self.size = program, width, program.definition.size
        self.module, self.memory = ir.Module(), Memory()
        self._rates = [flow.rate for flow in program.flows]
        steps = program.steps_behind([step.name for step in (*self._rates, *program.gaps)])
        self._steps = [step for step in steps if step not in self._rates]
        for name, count in ((" start", self.size), (" marks", self.size), (" atol", 1)):
            self.memory.add(name, count)
        for node in (node for step in steps for node in walk(term_of(step))):
            if isinstance(node, Ref) and node.name in program.definition.parameters:
                self.memory.add(node.name, *program.shape(node.name))
            elif isinstance(node, Lookup):
                self.memory.add(node.table, *node.table.values.shape)
            elif isinstance(node, Series):
                self.memory.add(node, 2)
        for number, gap in enumerate(program.gaps if latched else ()):
            self.memory.add(f" held {number}", *program.shape(gap.name))
        self.inputs, self.input_size = list(self.memory.places)[3:], self.memory.size
        for step in self._steps:
            self.memory.add(step.name, *program.shape(step.name))
        for number, gap in enumerate(() if latched else program.gaps):
            self.memory.places[f" held {number}"] = self.memory.places[gap.name]
        # For constant weights, a count and then the positions at which they are not zero.
        self._lists: dict[Ref, int] = {}
        for weights in (step.weights for step in steps if step.weights):
            if program.stage(weights) == Stage.CONSTANT:
                variables = free_variables(weights)
                most = 1 + len(variables) * math.prod(len(v.index) for v in variables)
                self._lists[weights] = self.memory.add(f" list {weights}", most // width + 1)

    def code(self, name: str, *kinds: Any) -> FunctionBuilder:
        """A function whose first argument is the work space."""
        return FunctionBuilder(self.module, name, [self.array, *kinds], self.width)

    @property
    def array(self) -> Any:
        return lanes_of(self.width).as_pointer()

    def setup(self) -> FunctionBuilder:
        """(work): computes the constants."""
        code = self.code("setup")
        write = self._writer(code, code.real(0), {})
        listed = set[Ref]()
        for step in (*self._steps, *self._rates):
            if step.weights in self._lists and step.weights not in listed and step.weights:
                listed.add(step.weights)
                self._list_support(code, write, step.weights)
            if step.stage == Stage.CONSTANT and step not in self._rates:
                self._assign(code, write, step)
        return code.finish()

    def rhs(self) -> FunctionBuilder:
        """(work, t, y, dy)"""
        code = self.code("rhs", lanes_of(self.width), self.array, self.array)
        _, t, y, dy = code.arguments
        write = self._at_state(code, t, y)
        self._add_flows(code, write, self._rates, dy)
        return code.finish()

    def steps(self) -> FunctionBuilder:
        """(work, t, y): leaves the value of each step, and so of each gap, in the work space."""
        code = self.code("steps", lanes_of(self.width), self.array)
        self._at_state(code, *code.arguments[1:])
        return code.finish()

    def rates(self) -> FunctionBuilder:
        """(work, t, y, rates): one for each kind of jump, in the order of `jumps`."""
        code = self.code("rates", lanes_of(self.width), self.array, self.array)
        _, t, y, rates = code.arguments
        write, count = self._at_state(code, t, y), Variable(code.whole(0))
        for _, rate in (term for step in self._rates for term in self._terms(code, write, step)):
            rates[count.value] = rate
            count.value = count.value + 1
        return code.finish()

    def jumps(self, code: FunctionBuilder) -> Iterator[list[tuple[Value, float]]]:
        """For each kind of jump, the rows that it changes and by how much."""
        write, slices = self._writer(code, code.real(0), {}), self.program.definition.slices
        for flow in self.program.flows:
            for at in self._positions(code, flow.rate):
                yield [
                    (
                        write.offset(self.program.shape(member.name), member.subscripts, at)
                        + slices[member.name].start,
                        float(count),
                    )
                    for member, count in flow.flow.changes.items()
                ]

    def tangent(self) -> FunctionBuilder:
        """(work, t, y, direction, product): the Jacobian times a direction, after `rhs` at y."""
        code = self.code("tangent", lanes_of(self.width), self.array, self.array, self.array)
        _, t, y, direction, product = code.arguments
        changes = {_tangent(name): place for name, place in self._compartments(direction).items()}
        write = self._writer(code, t, self._compartments(y) | changes)
        for step in (step for step in self._steps if step.stage == Stage.STATE):
            self.memory.add(_tangent(step.name), *self.program.shape(step.name))
            self._assign(code, write, self._differentiated(step))
        self._add_flows(code, write, list(map(self._differentiated, self._rates)), product)
        return code.finish()

    def _differentiated(self, step: Step) -> Step:
        derivatives = derivatives_of(self.program, replace(step, weights=None)).items()
        # Kept apart from the direction, a slope is computed once for all columns.
        terms = (
            mul(Op("held", (slope,)), Ref(_tangent(ref.name), ref.subscripts))
            for ref, slope in derivatives
        )
        return replace(step, name=_tangent(step.name), value=add(*terms))

    def _compartments(self, state: Array) -> dict[Key, tuple[Array, tuple[int, ...]]]:
        slices = self.program.definition.slices.items()
        return {name: (state + where.start, self.program.shape(name)) for name, where in slices}

    def _writer(
        self, code: FunctionBuilder, t: Value, own: Mapping[Key, tuple[Array, Any]]
    ) -> Writer:
        def arrays(key: Key) -> tuple[Array, tuple[int, ...]]:
            if key in own:
                return own[key]
            first, shape = self.memory.places[key]
            return code.arguments[0] + first, shape

        return Writer(code, arrays, t)

    def _at_state(self, code: FunctionBuilder, t: Value, y: Array) -> Writer:
        write = self._writer(code, t, self._compartments(y))
        for step in (step for step in self._steps if step.stage > Stage.CONSTANT):
            self._assign(code, write, step)
        return write

    def _assign(self, code: FunctionBuilder, write: Writer, step: Step) -> None:
        accumulates = bool(step.over or step.weights)
        for at in _every(code, step.variables, {}) if accumulates else ():
            write.entry(step.name, step.variables, at)[0] = 0
        for at, term in self._terms(code, write, step):
            entry = write.entry(step.name, step.variables, at)
            entry[0] = entry[0] + term if accumulates else term

    def _add_flows(
        self, code: FunctionBuilder, write: Writer, rates: list[Step], dy: Array
    ) -> None:
        for row in code.each(self.size):
            dy[row] = 0
        target = self._writer(code, code.real(0), self._compartments(dy))
        for flow, step in zip(self.program.flows, rates, strict=True):
            for at, rate in self._terms(code, write, step):
                for member, count in flow.flow.changes.items():
                    entry = target.entry(member.name, member.subscripts, at)
                    entry[0] = entry[0] + rate * float(count)

    def _terms(
        self, code: FunctionBuilder, write: Writer, step: Step
    ) -> Iterator[tuple[Positions, Value]]:
        return ((at, write(term_of(step), at)) for at in self._positions(code, step))

    def _positions(self, code: FunctionBuilder, step: Step) -> Iterator[Positions]:
        for known in self._support(code, step.weights):
            rest = tuple(v for v in step.variables + step.over if v not in known)
            yield from _every(code, rest, known)

    def _list(self, code: FunctionBuilder, weights: Ref) -> Array:
        return (code.arguments[0] + self._lists[weights]).of(WHOLE)

    def _support(self, code: FunctionBuilder, weights: Ref | None) -> Iterator[Positions]:
        if weights is None or weights not in self._lists:
            yield {}
            return
        entries, variables = self._list(code, weights), free_variables(weights)
        for number in code.loop(entries[0]):
            yield {v: entries[number * len(variables) + 1 + k] for k, v in enumerate(variables)}

    def _list_support(self, code: FunctionBuilder, write: Writer, weights: Ref) -> None:
        entries, variables = self._list(code, weights), free_variables(weights)
        count = Variable(code.whole(0))
        for at in _every(code, variables, {}):
            with code.when((~write(weights, at).equals(0)).any()):
                for k, variable in enumerate(variables):
                    entries[count.value * len(variables) + 1 + k] = at[variable]
                count.value = count.value + 1
        entries[0] = count.value


def _every(
    code: FunctionBuilder, variables: tuple[Var, ...], known: Positions
) -> Iterator[Positions]:
    if not variables:
        yield known
        return
    for position in code.loop(len(variables[0].index)):
        yield from _every(code, variables[1:], {**known, variables[0]: position})
