"""Turns a model into a `Program`: a straight list of array steps, with its switches listed.

`steps.py` makes the steps. This module finds the places where the solver must stop.

Wherever a rate jumps or bends, the solver is told. If that depends on time alone, as `t < 30`
does, it is a `Switch`, whose times are found before the run. If it depends on the state, as
`I > 100` does, the difference `I - 100` becomes a gap, whose sign the solver watches as it goes.
"""

from __future__ import annotations

from dataclasses import replace

from compartml.codegen.program import (
    GapKind,
    GapSource,
    LoweredEvent,
    LoweredFlow,
    Program,
    Stage,
    Switch,
)
from compartml.codegen.steps import StepBuilder
from compartml.codegen.windows import corners, half_turns, turning_points, window_edges
from compartml.expr.functions import Continuity, function_of, written_out
from compartml.expr.tree import (
    COMPARISONS,
    ZERO,
    Expr,
    Op,
    Ref,
    Series,
    free_variables,
    is_op,
    map_children,
    mul,
    num,
    product,
    sub,
    walk,
)
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Event, Flow


def lower(definition: Definition) -> Program:
    lowering = Lowering(definition)
    driving = [flow.rate for flow in definition.flows] + [e.condition for e in definition.events]
    watched = {let.name for let in definition.lets_behind(driving)}
    for let in definition.lets.values():
        lowering.place = let.place
        lowering.define(let.name, let.variables, lowering.plain(let.value, let.name in watched))
    program = lowering.program
    program.flows = [lowering.flow(flow) for flow in definition.flows]
    program.events = [lowering.event(event) for event in definition.events]
    lowering.watch_windows()
    return program


class Lowering(StepBuilder):
    """Adds flows and events to the program, with the switches and gaps that they hold."""

    def __init__(self, definition: Definition) -> None:
        super().__init__(definition)
        self._gap_numbers: dict[tuple[Expr, GapKind], int] = {}

    def plain(self, expr: Expr, watched: bool = False) -> Expr:
        """`expr` without sums. If it is `watched`, the solver will stop at its switches."""
        return self._without_sums(self._with_switches(expr) if watched else expr)

    def _with_switches(self, expr: Expr, in_event: bool = False) -> Expr:
        """Lists the switches in `expr`, and makes those on the state read what the solver holds."""
        inside_event = in_event and is_op(expr, "and", "or", "not")
        if not isinstance(expr, Op):
            if isinstance(expr, Series) and expr not in self.program.series:
                self.program.series.append(expr)
            return map_children(expr, self._with_switches)
        args = tuple(self._with_switches(arg, inside_event) for arg in expr.args)
        if expr.op in COMPARISONS:
            return self._comparison(expr, args[0], args[1], in_event and expr.op == "==")
        call, function = Op(expr.op, args), function_of(expr)
        if function and function.breaks_at_whole:
            inside = function.breaks_at_whole(*args)
            if self.program.stage(inside) == Stage.STATE:
                return self._rounding(expr, args, inside)
            self._note(Switch("whole", inside))
        elif function and function.continuity is Continuity.JUMPS and not function.curve:
            # Written as comparisons, its jumps are ones that the solver can hold and slide along.
            return self._with_switches(written_out(expr, lambda part: part))
        elif expr.op == "^" or (function and function.levels_off):
            self._note(Switch("landmark", args[0]))
        for corner in corners(call):
            self._note(Switch("zero", corner))
        return call

    def _note(self, switch: Switch) -> None:
        """Lists a switch if it depends on time, and on nothing else that changes."""
        if self.program.stage(switch.value) == Stage.TIME:
            switch = replace(switch, value=self._hoisted(self._without_sums(switch.value)))
            if switch not in self.program.switches:
                self.program.switches.append(switch)

    def _comparison(self, written: Op, left: Expr, right: Expr, is_trigger: bool) -> Expr:
        op, difference = written.op, sub(left, right)
        stage = self.program.stage(difference)
        if stage < Stage.STATE:
            self._note(Switch("zero", difference))
            return Op("due" if is_trigger and stage == Stage.TIME else op, (left, right))
        gap, number = self._gap(difference, "sign", written)
        side = self._named("side", Op("latch", (gap, number)))
        if is_trigger:
            return Op("!=", (self._named("crossed", Op("crossed", (side, number))), ZERO))
        return Op(op, (side, ZERO))

    def _rounding(self, written: Op, args: tuple[Expr, ...], inside: Expr) -> Expr:
        """A step function of the state, which reads the cell that the solver holds it in."""
        kind: GapKind = "cycle" if written.op == "mod" else "floor"
        cell = self._named("cell", Op("cell", self._gap(inside, kind, written)))
        whole = Op("ceil" if written.op == "ceil" else "floor", (cell,))
        return sub(args[0], mul(args[1], whole)) if written.op == "mod" else whole

    def _gap(self, value: Expr, kind: GapKind, written: Expr | None = None) -> tuple[Ref, Expr]:
        """A reference to the gap, and its number."""
        value, gaps = self._without_sums(value), self.program.gaps
        if (value, kind) not in self._gap_numbers:
            self._gap_numbers[value, kind] = len(gaps)
            gaps.append(self.define(self._fresh("gap"), free_variables(value), value))
            self.program.gap_sources.append(GapSource(kind, self.place, written))
        number = self._gap_numbers[value, kind]
        return gaps[number].ref, num(number)

    def watch_windows(self) -> None:
        """Adds the gaps and switches that keep a narrow window from being stepped over."""
        program = self.program

        def watch(value: Expr, kind: GapKind) -> None:
            if program.stage(value) == Stage.STATE:
                self._gap(value, kind)
            elif kind == "cycle":
                self._note(Switch("whole", value))

        for step in program.steps_behind([flow.rate.name for flow in program.flows]):
            self.place = self._places[step.name]
            if step.stage == Stage.STATE:
                for edge in window_edges(program, step.value):
                    watch(edge, "sign")
        for step in program.steps_behind([gap.name for gap in program.gaps]):
            self.place = self._places[step.name]
            for node in walk(step.value):
                for point in turning_points(node):
                    watch(point, "sign")
                if turns := half_turns(node):
                    watch(turns, "cycle")

    def flow(self, flow: Flow) -> LoweredFlow:
        self.place = flow.place
        rate = self.plain(flow.rate, watched=True)
        # For each compartment that changes, the flow's variables that it must be summed over.
        hidden = {
            member: tuple(v for v in flow.variables if v not in free_variables(member))
            for member in flow.changes
        }
        weights, value = None, rate
        if hidden and all(hidden.values()):
            sign, factors = self._factors(rate)
            weights, rest = self._weighted(factors, Stage.CONSTANT)
            value = product([rest], sign=sign) if weights else rate
        step = self.define(self._fresh(flow.name or "flow"), flow.variables, value, (), weights)
        amounts = {
            member: self._hoisted(self._sum(over, rate)) if over else step.ref
            for member, over in hidden.items()
        }
        return LoweredFlow(flow, step, amounts)

    def event(self, event: Event) -> LoweredEvent:
        self.place = event.place
        condition = self._without_sums(self._with_switches(event.condition, in_event=True))
        return LoweredEvent(event, condition, tuple(map(self.assignment, event.assignments)))

    def assignment(self, assignment: Assignment) -> Assignment:
        condition = assignment.condition and self.plain(assignment.condition)
        return replace(assignment, value=self.plain(assignment.value), condition=condition)
