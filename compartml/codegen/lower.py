"""Lowers a model to a Program: sums become contractions, and switches are listed."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import replace

from compartml import limits
from compartml.codegen.program import LoweredEvent, LoweredFlow, Program, Stage, Step, Switch
from compartml.model.definition import Assignment, Definition, Event, Flow
from compartml.model.expr import (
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
    div,
    free_variables,
    guarded,
    is_condition,
    is_op,
    map_children,
    num,
    product,
    split_guard,
    split_product,
    split_sum,
    sub,
)
from compartml.model.values import require_room

# A factor of a product, and whether it stands below the line. A condition is a mask.
Factor = tuple[Expr, bool]


def lower(definition: Definition) -> Program:
    lowering = Lowering(definition)
    driving = [flow.rate for flow in definition.flows] + [e.condition for e in definition.events]
    watched = {let.name for let in definition.lets_behind(driving)}
    for let in definition.lets.values():
        lowering.define(let.name, let.variables, lowering.plain(let.value, let.name in watched))
    program = lowering.program
    program.flows = [lowering.flow(flow) for flow in definition.flows]
    program.events = [lowering.event(event) for event in definition.events]
    return program


class Lowering:
    def __init__(self, definition: Definition) -> None:
        self.program = Program(definition)
        self._shared: dict[object, Ref] = {}
        self._counts: Counter[str] = Counter()

    def define(
        self,
        name: str,
        variables: tuple[Var, ...],
        value: Expr,
        over: tuple[Var, ...] = (),
        weights: Ref | None = None,
    ) -> Step:
        # Where weights are zero, only a flag is held for each entry.
        require_room(variables + over, limits.ARRAY_ENTRIES * (20 if weights else 1))
        stage = max(self.program.stage(value), self.program.stage(weights or ONE))
        value = self._hoisted(value) if stage > Stage.CONSTANT else value
        step = Step(name, variables, value, stage, over, weights)
        self.program.steps[name] = step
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
        inside_event = in_event and is_op(expr, "and", "or", "not")
        if not isinstance(expr, Op):
            if isinstance(expr, Series) and expr not in self.program.series:
                self.program.series.append(expr)
            return map_children(expr, self._with_switches)
        args = tuple(self._with_switches(arg, inside_event) for arg in expr.args)
        if expr.op in COMPARISONS:
            return self._comparison(expr.op, args[0], args[1], in_event and expr.op == "==")
        if expr.op in ("min", "max"):
            for pair in itertools.combinations(args, 2):
                self._note(Switch("zero", sub(*pair)))
        elif expr.op == "abs":
            self._note(Switch("zero", args[0]))
        elif expr.op in ("floor", "ceil", "mod"):
            self._note(Switch("whole", div(*args) if expr.op == "mod" else args[0]))
        elif expr.op in ("exp", "atan", "tanh", "^"):
            self._note(Switch("landmark", args[0]))
        return Op(expr.op, args)

    def _note(self, switch: Switch) -> None:
        if self.program.stage(switch.value) == Stage.TIME:
            switch = replace(switch, value=self._without_sums(switch.value))
            self.program.switches += [] if switch in self.program.switches else [switch]

    def _comparison(self, op: str, left: Expr, right: Expr, is_trigger: bool) -> Expr:
        difference = sub(left, right)
        stage = self.program.stage(difference)
        if stage < Stage.STATE:
            self._note(Switch("zero", difference))
            return Op("due" if is_trigger and stage == Stage.TIME else op, (left, right))
        difference = self._without_sums(difference)
        gap = self.define(self._fresh("gap"), free_variables(difference), difference)
        number = num(len(self.program.gaps))
        self.program.gaps.append(gap)
        if is_trigger:
            crossed = self.define(
                self._fresh("crossed"), gap.variables, Op("crossed", (gap.ref, number))
            )
            return Op("!=", (crossed.ref, ZERO))
        side = self.define(self._fresh("side"), gap.variables, Op("latch", (gap.ref, number)))
        return Op(op, (side.ref, ZERO))

    def _factors(self, term: Expr) -> tuple[int, list[Factor]]:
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
                    kept = tuple(
                        n for v in free_variables(value) for n in (new if v == variable else [v])
                    )
            kept = tuple(v for v in kept if v != variable)
            self._shared[key] = self.define(
                self._fresh("total"), kept, value, (variable,), weights
            ).ref
        return self._shared[key]

    def flow(self, flow: Flow) -> LoweredFlow:
        rate = self.plain(flow.rate, watched=True)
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
