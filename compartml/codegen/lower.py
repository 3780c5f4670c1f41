"""Turns a model into a `Program`: a straight list of array steps, with its switches listed.

Sums become steps of their own, taken one index at a time. In `sum(c[a, b]*I[b]/N[b] for b in age)`
the quotient `I[b]/N[b]` is one step, and its product with the constant matrix `c` is the next.

Wherever a rate jumps or bends, the solver is told. If that depends on time alone, as `t < 30`
does, it is a `Switch`, whose times are found before the run. If it depends on the state, as
`I > 100` does, the difference `I - 100` becomes a gap, whose sign the solver watches as it goes.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from compartml import limits
from compartml.codegen.program import (
    GapKind,
    GapSource,
    LoweredEvent,
    LoweredFlow,
    Program,
    Stage,
    Step,
    Switch,
)
from compartml.codegen.windows import corners, half_turns, turning_points, window_edges
from compartml.diagnostics import Place
from compartml.expr.evaluation import require_room
from compartml.expr.functions import Continuity, function_of, written_out
from compartml.expr.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    Op,
    Ref,
    Series,
    Sum,
    Var,
    add,
    children,
    choose,
    free_variables,
    guarded,
    is_condition,
    is_op,
    map_children,
    mul,
    num,
    product,
    split_guard,
    split_product,
    split_sum,
    sub,
    walk,
)
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Event, Flow

# A factor of a product, and whether it stands below the line. A condition is a mask.
Factor = tuple[Expr, bool]
# Where weights are zero only a flag is held, so a weighted step may be this many times as large.
_ROOM_FOR_WEIGHTS = 20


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


class Lowering:
    def __init__(self, definition: Definition) -> None:
        self.program = Program(definition)
        self._shared: dict[object, Ref] = {}
        self._counts: Counter[str] = Counter()
        # The statement that is being lowered, and the one behind each step.
        self.place = next(iter(definition.compartments.values())).place
        self._places: dict[str, Place] = {}
        self._gap_numbers: dict[tuple[Expr, GapKind], int] = {}

    def define(
        self,
        name: str,
        variables: tuple[Var, ...],
        value: Expr,
        over: tuple[Var, ...] = (),
        weights: Ref | None = None,
    ) -> Step:
        require_room(variables + over, limits.ARRAY_ENTRIES * (_ROOM_FOR_WEIGHTS if weights else 1))
        stage = max(self.program.stage(value), self.program.stage(weights or ONE))
        value = self._hoisted(value) if stage > Stage.CONSTANT else value
        step = Step(name, variables, value, stage, over, weights)
        self.program.steps[name], self._places[name] = step, self.place
        return step

    def forget(self) -> None:
        """Stops sharing the steps made so far."""
        self._shared.clear()

    def _fresh(self, stem: str) -> str:
        # No name in a spec holds a space.
        self._counts[stem] += 1
        return f"{stem} {self._counts[stem]}"

    def _named(self, stem: str, value: Expr) -> Ref:
        """A reference to `value` whose subscripts are just its free variables."""
        variables = free_variables(value)
        if isinstance(value, Ref) and value.subscripts == variables:
            return value
        if value not in self._shared:
            self._shared[value] = self.define(self._fresh(stem), variables, value).ref
        return self._shared[value]

    def _hoisted(self, expr: Expr) -> Expr:
        """Moves constant arrays out, so that they are computed once."""
        if isinstance(expr, Ref) or not children(expr) or not free_variables(expr):
            return expr
        if self.program.stage(expr) == Stage.CONSTANT:
            return self._named("mask" if is_condition(expr) else "constant", expr)
        return map_children(expr, self._hoisted)

    def plain(self, expr: Expr, watched: bool = False) -> Expr:
        """`expr` without sums. If it is `watched`, the solver will stop at its switches."""
        return self._without_sums(self._with_switches(expr) if watched else expr)

    def _without_sums(self, expr: Expr) -> Expr:
        expr = map_children(expr, self._without_sums)
        return self._sum(expr.variables, expr.body) if isinstance(expr, Sum) else expr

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

    def _factors(self, term: Expr) -> tuple[int, list[Factor]]:
        """The sign and the factors of a term. A constant guard, `if c then x`, gives a mask."""
        sign, above, below = split_product(term)
        factors: list[Factor] = [(factor, True) for factor in below]
        for factor in above:
            condition, value = split_guard(factor)
            if condition is None or self.program.stage(condition) > Stage.CONSTANT:
                factors.append((factor, False))
                continue
            inner_sign, inner = self._factors(value)
            masks = condition.args if is_op(condition, "and") else (condition,)
            sign, factors = sign * inner_sign, factors + inner + [(mask, False) for mask in masks]
        return sign, factors

    def _sum(self, variables: tuple[Var, ...], body: Expr) -> Expr:
        condition, value = split_guard(body)
        terms = split_sum(value)
        if condition is not None:
            terms = [choose(condition, term) for term in terms]
        return add(*(self._summed_term(variables, term) for term in terms))

    def _summed_term(self, variables: tuple[Var, ...], term: Expr) -> Expr:
        """Sums one variable at a time, cheapest first, so that no large array is formed."""
        sign, factors = self._factors(term)

        def holding(variable: Var) -> list[Factor]:
            return [factor for factor in factors if variable in free_variables(factor[0])]

        remaining = list(variables)
        while remaining:
            variable = min(remaining, key=lambda v: _size(free_variables(_joined(holding(v)))))
            remaining.remove(variable)
            group = holding(variable)
            total = self._contraction(variable, group) if group else num(len(variable.index))
            factors = [factor for factor in factors if factor not in group] + [(total, False)]
        return product([_joined(factors)], sign=sign)

    def _weighted(self, factors: list[Factor], most: Stage) -> tuple[Ref | None, Expr]:
        """Splits a product into weights with several indices, and the rest."""
        for stage in range(most + 1):
            wide = [f for f in factors if self.program.stage(f[0]) <= stage]
            axes = free_variables(*(f for f, _ in wide if len(free_variables(f)) > 1))
            if axes:
                wide = [f for f in wide if set() < set(free_variables(f[0])) <= set(axes)]
                rest = _joined([factor for factor in factors if factor not in wide])
                return self._named("weights", _joined(wide)), rest
        return None, _joined(factors)

    def _contraction(self, variable: Var, factors: list[Factor]) -> Ref:
        """A step that sums a product over one variable."""
        key = (variable, tuple(factors))
        if key not in self._shared:
            weights, value = None, _joined(factors)
            if self.program.stage(value) > Stage.CONSTANT:
                weights, value = self._weighted(factors, Stage.TIME)
            kept = free_variables(value, weights or ONE)
            if weights and variable in free_variables(value):
                new = [v for v in free_variables(weights) if v not in free_variables(value)]
                if new or self.program.stage(weights) == Stage.TIME:
                    value = self._named("term", value)
                    # The new axes take the place of the summed one, as in a matrix product.
                    axes = free_variables(value)
                    at = axes.index(variable)
                    kept = (*axes[:at], *new, *axes[at + 1 :])
            kept = tuple(v for v in kept if v != variable)
            self._shared[key] = self.define(
                self._fresh("total"), kept, value, (variable,), weights
            ).ref
        return self._shared[key]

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


def _joined(factors: list[Factor]) -> Expr:
    masks = [factor for factor, _ in factors if is_condition(factor)]
    above = [factor for factor, below in factors if not below and not is_condition(factor)]
    return guarded(masks, product(above, [factor for factor, below in factors if below]))


def _size(variables: tuple[Var, ...]) -> int:
    return math.prod(len(variable.index) for variable in variables)
