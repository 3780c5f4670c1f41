"""Writes a model's constants, right-hand side and Jacobian as native functions.

Each step of the `Program` gets an array in one block of work space, and becomes a loop over its
indices. A step whose weights are constant, such as a sum over a contact matrix, loops only over a
list of the positions at which they are not zero. The Jacobian is never written out. Its product
with a direction is computed by the chain rule, step by step.

The keys of arrays that are not the model's own start with a space, which no name in a spec does.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace

from llvmlite import ir

from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import term_of
from compartml.expr.tree import (
    Expr,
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
from compartml.native.expressions import ExpressionWriter, Positions
from compartml.native.terms import Constants, NetChanges, net_changes, partial_derivatives

Key = str | Table | Series
# A sum over more levels is a loop, which skips the weights that are zero.
_LONGEST_WRITTEN_SUM = 20


def _tangent(name: Key) -> str:
    """The key of the array that holds the derivative of `name` along the direction."""
    return f" change in {name}"


class Memory:
    """Where each array lies in one block of work space. An entry has a number for each lane."""

    def __init__(self) -> None:
        self.size = 0
        self.places: dict[Key, tuple[int, tuple[int, ...]]] = {}

    def add(self, key: Key, *shape: int) -> int:
        """Makes room for an array, unless it has some already, and gives its first position."""
        if key not in self.places:
            self.places[key] = self.size, shape
            self.size += math.prod(shape)
        return self.places[key][0]

    def slice_of(self, key: Key) -> slice:
        first, shape = self.places[key]
        return slice(first, first + math.prod(shape))


class Equations:
    """Each public method writes one function into `module`. Its docstring names the arguments.

    The work space starts with what the caller provides: the initial state, its marks under the
    rule for troughs, atol, and then the arrays in `inputs`.
    """

    def __init__(self, program: Program, width: int, latched: bool = True) -> None:
        """If `latched`, a comparison reads a sign that the caller holds, and else the state."""
        self.program, self.width, self.size = program, width, program.definition.size
        self.module, self.memory = ir.Module(), Memory()
        self._rates = [flow.rate for flow in program.flows]
        steps = program.steps_behind([step.name for step in (*self._rates, *program.gaps)])
        rate_names = {step.name for step in self._rates}
        self.steps = [step for step in steps if step.name not in rate_names]
        for name, count in ((" start", self.size), (" marks", self.size), (" atol", 1)):
            self.memory.add(name, count)
        for step in steps:
            self._add_inputs_of(step)
        constants = Constants(program)
        self.changes = net_changes(program, constants)
        self._rates = [constants.taken_from(step) for step in self._rates]
        self.steps = [constants.taken_from(step) for step in self.steps]
        self.steps += constants.steps
        if latched:
            for number, gap in enumerate(program.gaps):
                self.memory.add(f" held {number}", *program.shape(gap.name))
        self.inputs, self.input_size = list(self.memory.places)[3:], self.memory.size
        for step in self.steps:
            self.memory.add(step.name, *(len(variable.index) for variable in step.variables))
        if not latched:
            # The gap itself has the sign that is wanted.
            for number, gap in enumerate(program.gaps):
                self.memory.places[f" held {number}"] = self.memory.places[gap.name]
        # For constant weights, a count and then the positions at which they are not zero.
        self._nonzero_lists: dict[Ref, int] = {}
        for step in steps:
            weights = step.weights
            if weights and program.stage(weights) == Stage.CONSTANT and not _is_short_sum(step):
                variables = free_variables(weights)
                most = 1 + len(variables) * math.prod(len(v.index) for v in variables)
                room = most // width + 1  # All lanes share one list.
                self._nonzero_lists[weights] = self.memory.add(f" list {weights}", room)

    def _add_inputs_of(self, step: Step) -> None:
        for node in walk(term_of(step)):
            if isinstance(node, Ref) and node.name in self.program.definition.parameters:
                self.memory.add(node.name, *self.program.shape(node.name))
            elif isinstance(node, Lookup):
                self.memory.add(node.table, *node.table.values.shape)
            elif isinstance(node, Series):
                self.memory.add(node, 2)

    def code(self, name: str, *kinds: ir.Type) -> FunctionBuilder:
        """A function whose first argument is the work space."""
        return FunctionBuilder(self.module, name, [self.array, *kinds], self.width)

    @property
    def array(self) -> ir.Type:
        return lanes_of(self.width).as_pointer()

    def setup(self) -> FunctionBuilder:
        """(work): computes the constants."""
        code = self.code("setup")
        write = self._writer(code, code.real(0), {})
        listed = set[Ref]()
        for number, step in enumerate((*self.steps, *self._rates)):
            if step.weights in self._nonzero_lists and step.weights not in listed and step.weights:
                listed.add(step.weights)
                self._list_nonzero(code, write, step.weights)
            is_rate = number >= len(self.steps)
            if step.stage == Stage.CONSTANT and not is_rate:
                self._assign(code, write, step)
        return code.finish()

    def rhs(self) -> FunctionBuilder:
        """(work, t, y, dy): the derivative of the state."""
        code = self.code("rhs", lanes_of(self.width), self.array, self.array)
        _, t, y, dy = code.arguments
        write = self.at_state(code, t, y)
        self._add_changes(code, write, self.changes, dy)
        return code.finish()

    def gaps(self) -> FunctionBuilder:
        """(work, t, y): leaves the value of each gap in the work space."""
        code = self.code("gaps", lanes_of(self.width), self.array)
        _, t, y = code.arguments
        needed = self.program.steps_behind([gap.name for gap in self.program.gaps])
        self.at_state(code, t, y, {step.name for step in needed})
        return code.finish()

    def rates(self) -> FunctionBuilder:
        """(work, t, y, rates): one for each kind of jump, in the order of `jumps`."""
        code = self.code("rates", lanes_of(self.width), self.array, self.array)
        _, t, y, rates = code.arguments
        write, count = self.at_state(code, t, y), Variable(code.whole(0))
        for step in self._rates:
            for _, rate in self._terms(code, write, step):
                rates[count.value] = rate
                count.value = count.value + 1
        return code.finish()

    def jumps(self, code: FunctionBuilder) -> Iterator[list[tuple[Value, float]]]:
        """A loop in `code` over the kinds of jump: the rows that each changes, and by how much."""
        write, slices = self._writer(code, code.real(0), {}), self.program.definition.slices
        for flow in self.program.flows:
            for at in self._positions(code, flow.rate):
                changes = []
                for member, count in flow.flow.changes.items():
                    within = write.offset(self.program.shape(member.name), member.subscripts, at)
                    changes.append((within + slices[member.name].start, float(count)))
                yield changes

    def tangent(self) -> FunctionBuilder:
        """(work, t, y, direction, product): the Jacobian times a direction, after `rhs` at y."""
        code = self.code("tangent", lanes_of(self.width), self.array, self.array, self.array)
        _, t, y, direction, product = code.arguments
        changes = {_tangent(name): place for name, place in self._compartments(direction).items()}
        write = self._writer(code, t, self._compartments(y) | changes)
        for step in self.steps:
            if step.stage == Stage.STATE:
                self.memory.add(_tangent(step.name), *self.program.shape(step.name))
                change = replace(step, name=_tangent(step.name), value=self._along(step.value))
                self._assign(code, write, change)
        along = [
            replace(each, amounts={key: self._along(value) for key, value in each.amounts.items()})
            for each in self.changes
        ]
        self._add_changes(code, write, along, product)
        return code.finish()

    def _along(self, expr: Expr) -> Expr:
        """The derivative of an expression along the direction."""
        # Kept apart from the direction, a derivative is computed once for all columns.
        terms = (
            mul(Op("held", (derivative,)), Ref(_tangent(ref.name), ref.subscripts))
            for ref, derivative in partial_derivatives(self.program, expr).items()
        )
        return add(*terms)

    def _compartments(self, state: Array) -> dict[Key, tuple[Array, tuple[int, ...]]]:
        slices = self.program.definition.slices.items()
        return {name: (state + where.start, self.program.shape(name)) for name, where in slices}

    def _writer(
        self, code: FunctionBuilder, t: Value, own: Mapping[Key, tuple[Array, tuple[int, ...]]]
    ) -> ExpressionWriter:
        """Writes expressions that read the arrays in `own`, and all others in the work space."""

        def arrays(key: Key) -> tuple[Array, tuple[int, ...]]:
            if key in own:
                return own[key]
            first, shape = self.memory.places[key]
            return code.arguments[0] + first, shape

        return ExpressionWriter(code, arrays, t)

    def at_state(
        self, code: FunctionBuilder, t: Value, y: Array, only: Container[str] | None = None
    ) -> ExpressionWriter:
        """Computes in `code` every step that depends on the time or the state, or `only` these."""
        write = self._writer(code, t, self._compartments(y))
        for step in self.steps:
            if step.stage > Stage.CONSTANT and (only is None or step.name in only):
                self._assign(code, write, step)
        return write

    def _assign(self, code: FunctionBuilder, write: ExpressionWriter, step: Step) -> None:
        if _is_short_sum(step):
            (summed,) = step.over
            for at in _every(code, step.variables, {}):
                levels = (code.whole(level) for level in range(len(summed.index)))
                first, *rest = (write(term_of(step), {**at, summed: level}) for level in levels)
                write.entry(step.name, step.variables, at)[0] = sum(rest, first)
            return
        accumulates = bool(step.over or step.weights)
        if accumulates:
            for at in _every(code, step.variables, {}):
                write.entry(step.name, step.variables, at)[0] = 0
        for at, term in self._terms(code, write, step):
            entry = write.entry(step.name, step.variables, at)
            entry[0] = entry[0] + term if accumulates else term

    def _add_changes(
        self, code: FunctionBuilder, write: ExpressionWriter, changes: list[NetChanges], dy: Array
    ) -> None:
        """Sets `dy` to the sum of these changes."""
        target, begun = self._writer(code, code.real(0), self._compartments(dy)), set[str]()

        def clear(name: str) -> None:
            rows = self.program.definition.slices[name]
            for row in code.each(rows.stop - rows.start):
                dy[row + rows.start] = 0

        for each in changes:
            # The first change of a compartment is assigned, if it reaches each entry just once.
            assigned = set[Ref]()
            names = Counter(member.name for member in each.amounts)
            for member in each.amounts:
                if member.name not in begun:
                    begun.add(member.name)
                    if names[member.name] == 1 and self._covers(each.first_rate, member):
                        assigned.add(member)
                    else:
                        clear(member.name)
            for at in self._positions(code, each.first_rate):
                for member, amount in each.amounts.items():
                    entry, value = (
                        target.entry(member.name, member.subscripts, at),
                        write(amount, at),
                    )
                    entry[0] = value if member in assigned else entry[0] + value
        for name in self.program.definition.compartments:
            if name not in begun:
                clear(name)

    def _covers(self, rate: Step, member: Ref) -> bool:
        """Whether the loop over a rate meets each entry of a compartment exactly once."""
        shape = tuple(len(variable.index) for variable in rate.variables)
        has_same_axes = member.subscripts == rate.variables
        return not rate.weights and has_same_axes and shape == self.program.shape(member.name)

    def _terms(
        self, code: FunctionBuilder, write: ExpressionWriter, step: Step
    ) -> Iterator[tuple[Positions, Value]]:
        return ((at, write(term_of(step), at)) for at in self._positions(code, step))

    def _positions(self, code: FunctionBuilder, step: Step) -> Iterator[Positions]:
        """A loop over the positions at which a step's term is not known to be zero."""
        for known in self._nonzero_positions(code, step.weights):
            rest = tuple(v for v in step.variables + step.over if v not in known)
            yield from _every(code, rest, known)

    def _nonzero_list(self, code: FunctionBuilder, weights: Ref) -> Array:
        return (code.arguments[0] + self._nonzero_lists[weights]).of(WHOLE)

    def _nonzero_positions(self, code: FunctionBuilder, weights: Ref | None) -> Iterator[Positions]:
        if weights is None or weights not in self._nonzero_lists:
            yield {}
            return
        entries, variables = self._nonzero_list(code, weights), free_variables(weights)
        for number in code.loop(entries[0]):
            yield {v: entries[number * len(variables) + 1 + k] for k, v in enumerate(variables)}

    def _list_nonzero(self, code: FunctionBuilder, write: ExpressionWriter, weights: Ref) -> None:
        entries, variables = self._nonzero_list(code, weights), free_variables(weights)
        count = Variable(code.whole(0))
        for at in _every(code, variables, {}):
            with code.when((~write(weights, at).equals(0)).any()):
                for k, variable in enumerate(variables):
                    entries[count.value * len(variables) + 1 + k] = at[variable]
                count.value = count.value + 1
        entries[0] = count.value


def _is_short_sum(step: Step) -> bool:
    """Whether a sum is written out, zeros included, so that its total stays in a register."""
    is_simple = len(step.over) == 1 and isinstance(step.value, Ref) and step.stage == Stage.STATE
    return is_simple and len(step.over[0].index) <= _LONGEST_WRITTEN_SUM


def _every(
    code: FunctionBuilder, variables: tuple[Var, ...], known: Positions
) -> Iterator[Positions]:
    """Nested loops over all levels of `variables`, with the `known` positions fixed."""
    if not variables:
        yield known
        return
    for position in code.loop(len(variables[0].index)):
        yield from _every(code, variables[1:], {**known, variables[0]: position})
