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
    StopSource,
    Switch,
)
from compartml.codegen.steps import StepBuilder
from compartml.codegen.windows import (
    corners,
    half_turns,
    timed_denominators,
    turning_points,
    window_edges,
)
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
from compartml.model.parts import Assignment, Event, Flow, Let


def lower(definition: Definition) -> Program:
    lowering = Lowering(definition)
    driving = [flow.rate for flow in definition.flows] + [e.condition for e in definition.events]
    watched = {let.name for let in definition.lets_behind(driving)}
    for let in definition.lets.values():
        lowering.let(let, is_watched=let.name in watched)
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
        self._source_numbers: dict[Switch | Series, int] = {}
        # The number of each stop source, every time that it is met. So those inside an expression
        # are the ones that were added while it was lowered.
        self._met: list[int] = []
        self._sources_of_let: dict[str, tuple[int, ...]] = {}

    def plain(self, expr: Expr, watched: bool = False) -> Expr:
        """`expr` without sums. If it is `watched`, the solver will stop at its switches."""
        return self._without_sums(self._with_switches(expr) if watched else expr)

    def _with_switches(self, expr: Expr, in_event: bool = False) -> Expr:
        """Lists the switches in `expr`, and makes those on the state read what the solver holds."""
        if not isinstance(expr, Op):
            if isinstance(expr, Series):
                self._add_source(expr, ())
            elif isinstance(expr, Ref):
                self._met += self._sources_of_let.get(expr.name, ())
            return map_children(expr, self._with_switches)
        inside_event, met_before = in_event and is_op(expr, "and", "or", "not"), len(self._met)
        args = tuple(self._with_switches(arg, inside_event) for arg in expr.args)
        inner = self._met_since(met_before)
        if expr.op in COMPARISONS:
            return self._comparison(expr, args, inner, in_event and expr.op == "==")
        call, function = Op(expr.op, args), function_of(expr)
        if function and function.breaks_at_whole:
            inside = function.breaks_at_whole(*args)
            if self.program.stage(inside) == Stage.STATE:
                return self._rounding(expr, args, inside)
            self._note(Switch("whole", inside), inner)
        elif function and function.continuity is Continuity.JUMPS and not function.curve:
            # Written as comparisons, its jumps are ones that the solver can hold and slide along.
            return self._with_switches(written_out(expr, lambda part: part))
        elif expr.op == "^" or (function and function.levels_off):
            self._note(Switch("landmark", args[0]), inner)
        elif expr.op == "/" and self.program.definition.uses_time(expr.args[1]):
            for part in timed_denominators(self.program, args[1]):
                self._note(Switch("landmark", part), inner)
        for corner in corners(call):
            self._note(Switch("zero", corner), inner)
        return call

    def _met_since(self, count: int) -> tuple[int, ...]:
        return tuple(sorted(set(self._met[count:])))

    def _note(self, switch: Switch, inner: tuple[int, ...]) -> None:
        """Lists a switch if it depends on time, and on nothing else that changes."""
        if self.program.stage(switch.value) == Stage.TIME:
            value = self._hoisted(self._without_sums(switch.value))
            self._add_source(replace(switch, value=value), inner)

    def _add_source(self, origin: Switch | Series, inner: tuple[int, ...]) -> None:
        program = self.program
        number = self._source_numbers.setdefault(origin, len(program.stop_sources))
        if number == len(program.stop_sources):
            program.stop_sources.append(StopSource(origin, inner))
            if isinstance(origin, Series):
                program.series.append(origin)
            else:
                program.switches.append(origin)
        self._met.append(number)

    def _comparison(
        self, written: Op, sides: tuple[Expr, ...], inner: tuple[int, ...], is_trigger: bool
    ) -> Expr:
        op, difference = written.op, sub(*sides)
        stage = self.program.stage(difference)
        if stage < Stage.STATE:
            self._note(Switch("zero", difference), inner)
            return Op("due" if is_trigger and stage == Stage.TIME else op, sides)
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
                self._note(Switch("whole", value), tuple(range(len(program.stop_sources))))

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

    def let(self, let: Let, is_watched: bool) -> None:
        self.place, met_before = let.place, len(self._met)
        self.define(let.name, let.variables, self.plain(let.value, is_watched))
        self._sources_of_let[let.name] = self._met_since(met_before)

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
        self.place, met_before = event.place, len(self._met)
        condition = self._without_sums(self._with_switches(event.condition, in_event=True))
        assignments = tuple(map(self.assignment, event.assignments))
        return LoweredEvent(event, condition, assignments, self._met_since(met_before))

    def assignment(self, assignment: Assignment) -> Assignment:
        condition = assignment.condition and self.plain(assignment.condition)
        return replace(assignment, value=self.plain(assignment.value), condition=condition)
