"""Finds where the predictions fail to be smooth functions of the estimates.

The search follows derivatives, and a step function has none that is of use: in
`I = floor(share*10000)` the derivative by `share` is 0 almost everywhere. There are three cases.

- A step whose position is known without a run, as above, or `t < T` in an observation.
  These are the `steps`, which `staircase.py` walks over.
- A step that needs the run, such as `poisson(floor(I))`. The likelihood is then rough in every
  estimate, and derivatives are differences over a wide span.
- A switch or an event whose time moves. The solution moves smoothly with it, but the sensitivity
  equations leave that out, so derivatives are differences.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from compartml.expr.functions import BENDING_FUNCTIONS, JUMPS
from compartml.expr.tree import (
    TIME,
    Expr,
    Index,
    Lookup,
    Op,
    Ref,
    Series,
    Table,
    Var,
    div,
    free_variables,
    is_op,
    map_children,
    walk,
)
from compartml.model.definition import CLOCK, Definition
from compartml.model.observations import Observation
from compartml.model.transforms.tangents import moves_a_switch
from compartml.model.values import Values, followers


class Smoothness:
    """Of the observations at `times`, as functions of the names in `estimated`."""

    def __init__(
        self,
        definition: Definition,
        observations: Sequence[Observation],
        estimated: Sequence[str],
        times: np.ndarray,
    ) -> None:
        self._definition = definition
        self._row_time = Lookup(Table(times), (Var(" row", Index(" row", ("",) * len(times))),))
        moved = followers(definition, set(estimated))
        moves_the_run = not moved.isdisjoint(definition.driving_inputs)
        self.needs_differences = moves_a_switch(definition, estimated)
        self.moves_a_switch = self.needs_differences and moves_the_run

        events, fixed = definition.events, definition.parameters.keys()
        effects = [a for event in events for a in event.assignments]
        assigned = followers(definition, {a.target.name for a in effects})
        observed = [expr for each in observations for expr in each.arguments]
        rates = [flow.rate for flow in definition.flows]
        during = [*rates, *(expr for event in events for expr in event.expressions), *observed]
        at_start = [
            expr
            for quantity in (*definition.parameters.values(), *definition.compartments.values())
            for a in quantity.assignments
            for expr in (a.value, a.condition)
            if expr is not None
        ]
        # An event that changes what is observed makes a step as its time passes that of a row.
        seen = frozenset[str]().union(*map(definition.inputs, observed))
        abrupt = [
            event.condition
            for event in events
            if followers(definition, {a.target.name for a in event.assignments} & fixed) & seen
            or any(a.target.name in seen for a in event.assignments)
        ]

        def is_constant(node: Expr) -> bool:
            return definition.inputs(node) <= fixed

        def is_known_at_rows(node: Expr) -> bool:
            has_series = any(isinstance(part, Series) for part in self._nodes([node]))
            return definition.inputs(node) <= {CLOCK, *fixed} and not has_series

        def needs_the_run(node: Expr) -> bool:
            read = definition.inputs(node)
            reads_the_run = bool(read - {CLOCK, *fixed} or read & assigned)
            return moves_the_run if reads_the_run else bool(read & moved and CLOCK in read)

        found = [*self._steps_in(at_start), *filter(is_constant, self._steps_in(during))]
        at_rows = list(filter(is_known_at_rows, self._steps_in([*observed, *abrupt])))
        steps = {node: node for node in found} | {node: self._at_rows(node) for node in at_rows}
        steps = {node: step for node, step in steps.items() if definition.inputs(node) & moved}
        self._steps = [(step, free_variables(step)) for step in steps.values()]
        read = frozenset[str]().union(*map(definition.inputs, steps))
        self.stepped = {name for name in estimated if followers(definition, {name}) & read}

        # Whether one step function reads several of the names, as floor(share*N) may.
        reach = [followers(definition, {name}) for name in self.stepped]
        self.shares_a_step = any(
            sum(not definition.inputs(node).isdisjoint(names) for names in reach) > 1
            for node in steps
        )

        unknown = self._steps_in([*observed, *(a.value for a in effects)])
        self.is_rough = any(needs_the_run(node) and node not in steps for node in unknown)
        self.needs_differences |= self.is_rough
        self.has_corners = self.needs_differences or any(
            is_op(node, *BENDING_FUNCTIONS) for node in self._nodes([*at_start, *during])
        )

    def levels(self, values: Values) -> bytes:
        """The value of every step function. While these stay the same, no step is passed."""
        parts = (values.of(step, variables) + 0.0 for step, variables in self._steps)
        return b"".join(part.tobytes() for part in parts)

    def _nodes(self, exprs: list[Expr]) -> Iterator[Expr]:
        lets = [let.value for let in self._definition.lets_behind(exprs)]
        return (node for expr in (*exprs, *lets) for node in walk(expr))

    def _steps_in(self, exprs: Iterable[Expr]) -> Iterator[Expr]:
        for node in self._nodes(list(exprs)):
            if is_op(node, *JUMPS):
                yield Op("floor", (div(*node.args),)) if node.op == "mod" else node

    def _at_rows(self, expr: Expr) -> Expr:
        """With the times of the rows in place of t, as one more index."""
        if expr == TIME:
            return self._row_time
        if isinstance(expr, Ref) and self._definition.uses_time(expr):
            return self._at_rows(self._definition.body(expr))
        return map_children(expr, self._at_rows)
