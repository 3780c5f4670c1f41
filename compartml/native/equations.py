"""Writes a model's constants, right-hand side and Jacobian as native functions.

Each step of the `Program` gets an array in the work space, and becomes a loop over its indices.
The Jacobian is not written out here. Its product with a direction is computed by the chain rule,
step by step.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from llvmlite import ir

from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import term_of
from compartml.expr.tree import Expr, Lookup, Op, Ref, Series, add, mul, walk
from compartml.native.builder import Array, FunctionBuilder, Value, Variable, lanes_of
from compartml.native.expressions import SIDES_BEFORE, STOPPED, ExpressionWriter, Positions
from compartml.native.loops import StepLoops, every, is_short_sum
from compartml.native.memory import Key, Memory
from compartml.native.terms import Constants, NetChanges, net_changes, partial_derivatives

# The keys of all gaps, end to end, and of the signs that are held for them.
GAPS, HELD = " gaps", " held"


def _tangent(name: Key) -> str:
    """The key of the array that holds the derivative of `name` along the direction."""
    return f" change in {name}"


class Equations:
    """Writes functions into `module`. The docstring of each method names their arguments.

    The work space starts with what the caller provides: the initial state, its marks under the
    rule for troughs, atol, the parameters and data in `inputs`, and the HELD signs.
    """

    def __init__(
        self, program: Program, width: int, latched: bool = True, extra: Sequence[Step] = ()
    ) -> None:
        """If `latched`, a comparison reads a sign that the caller holds, and else the state.

        `extra` are steps of the program that are wanted besides the rates and the gaps.
        """
        self.program, self.width, self.size = program, width, program.definition.size
        self.module, self.memory = ir.Module(), Memory()
        rates = [flow.rate for flow in program.flows]
        steps = program.steps_behind([step.name for step in (*rates, *program.gaps, *extra)])
        for name, count in ((" start", self.size), (" marks", self.size), (" atol", 1)):
            self.memory.add(name, count)
        for step in steps:
            self._add_inputs_of(step)
        self.inputs = list(self.memory.places)[3:]
        constants, rate_names = Constants(program), {step.name for step in rates}
        self.changes = net_changes(program, constants)
        self._rates, self._behind_rates = list(map(constants.taken_from, rates)), self.behind(rates)
        self.steps = [constants.taken_from(step) for step in steps if step.name not in rate_names]
        self.steps += constants.steps
        self._lay_out_gaps(latched)
        for step in self.steps:
            self.memory.add(step.name, *(len(variable.index) for variable in step.variables))
        self._loops = StepLoops(program, steps, self.memory, width)

    def _lay_out_gaps(self, latched: bool) -> None:
        """The held signs are the last of the inputs."""
        memory, gaps = self.memory, self.program.gaps
        shapes = [self.program.shape(gap.name) for gap in gaps]

        def add_sides(key: str) -> None:
            memory.add_joined(key, {f"{key} {at}": shape for at, shape in enumerate(shapes)})

        if latched:
            add_sides(HELD)
        self.input_size = memory.size
        memory.add_joined(GAPS, {gap.name: shape for gap, shape in zip(gaps, shapes, strict=True)})
        if latched:
            add_sides(SIDES_BEFORE)
            memory.add(STOPPED, 1)
        else:
            # The gap itself has the sign that is wanted.
            memory.places |= {f"{HELD} {at}": memory.places[g.name] for at, g in enumerate(gaps)}

    def behind(self, steps: Iterable[Step]) -> set[str]:
        """The names of the steps that these need, themselves included."""
        return {step.name for step in self.program.steps_behind([step.name for step in steps])}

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
            if step.weights and step.weights not in listed:
                listed.add(step.weights)
                self._loops.list_nonzero(code, write, step.weights)
            is_rate = number >= len(self.steps)
            if step.stage == Stage.CONSTANT and not is_rate:
                self._assign(code, write, step)
        return code.finish()

    def rhs(self) -> FunctionBuilder:
        """(work, t, y, dy): the derivative of the state."""
        code = self.code("rhs", lanes_of(self.width), self.array, self.array)
        _, t, y, dy = code.arguments
        write = self.at_state(code, t, y, self._behind_rates)
        self._add_changes(code, write, self.changes, dy)
        return code.finish()

    def gaps(self) -> FunctionBuilder:
        """(work, t, y): leaves the value of each gap in the work space."""
        code = self.code("gaps", lanes_of(self.width), self.array)
        _, t, y = code.arguments
        self.at_state(code, t, y, self.behind(self.program.gaps))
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
            for at in self._loops.positions(code, flow.rate):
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
            if step.stage == Stage.STATE and step.name in self._behind_rates:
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
        if is_short_sum(step):
            (summed,) = step.over
            for at in every(code, step.variables, {}):
                levels = (code.whole(level) for level in range(len(summed.index)))
                first, *rest = (write(term_of(step), {**at, summed: level}) for level in levels)
                write.entry(step.name, step.variables, at)[0] = sum(rest, first)
            return
        accumulates = bool(step.over or step.weights)
        if accumulates:
            for at in every(code, step.variables, {}):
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
            for at in self._loops.positions(code, each.first_rate):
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
        return ((at, write(term_of(step), at)) for at in self._loops.positions(code, step))
