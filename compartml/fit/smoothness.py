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

from compartml.expr.functions import BENDING_FUNCTIONS, JUMPS, knots_of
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
    children,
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
    """Of the observations at `times`, as functions of the names in `estimated`.

    Attributes:
        stepped: The estimates that a step at a known position reads.
        shares_a_step: One such step reads several of them, as floor(share*N) may.
        is_rough: There is a step that needs the run.
        moves_a_switch: The time of a jump in a rate, or of an event, depends on an estimate.
        needs_differences: The sensitivity equations cannot give the derivatives.
        has_corners: The likelihood may bend sharply somewhere.
    """

    def __init__(
        self,
        definition: Definition,
        observations: Sequence[Observation],
        estimated: Sequence[str],
        times: np.ndarray,
    ) -> None:
        self._definition = definition
        rows = Index(" row", tuple("" for _ in times))
        self._row_time = Lookup(Table(times), (Var(" row", rows),))
        self._observed = [expr for each in observations for expr in each.arguments]
        self._effects = [a for event in definition.events for a in event.assignments]
        # The names that change with the estimates, and those that events change.
        self._moved = followers(definition, set(estimated))
        self._assigned = followers(definition, {a.target.name for a in self._effects})
        self._moves_the_run = not self._moved.isdisjoint(definition.driving_inputs)

        steps = self._known_steps()
        self._steps = [(step, free_variables(step)) for step in steps.values()]
        readers = [
            {name for name in estimated if followers(definition, {name}) & definition.inputs(node)}
            for node in steps
        ]
        self.stepped = set[str]().union(*readers)
        self.shares_a_step = any(len(names) > 1 for names in readers)

        candidates = self._steps_in([*self._observed, *(a.value for a in self._effects)])
        self.is_rough = any(self._needs_the_run(node) and node not in steps for node in candidates)

        shifts_a_jump = moves_a_switch(definition, estimated)
        self.moves_a_switch = shifts_a_jump and self._moves_the_run
        nodes = list(self._nodes([*self._at_start(), *self._during_the_run()]))
        self.needs_differences = shifts_a_jump or self.is_rough or self._moves_a_spline(nodes)
        self.has_corners = self.needs_differences or any(map(self._is_corner, nodes))

    def levels(self, values: Values) -> bytes:
        """The value of every step function. While these stay the same, no step is passed."""
        parts = (values.of(step, variables) + 0.0 for step, variables in self._steps)
        return b"".join(part.tobytes() for part in parts)

    def _at_start(self) -> Iterator[Expr]:
        definition = self._definition
        for quantity in (*definition.parameters.values(), *definition.compartments.values()):
            for assignment in quantity.assignments:
                yield assignment.value
                if assignment.condition is not None:
                    yield assignment.condition

    def _during_the_run(self) -> Iterator[Expr]:
        yield from (flow.rate for flow in self._definition.flows)
        for event in self._definition.events:
            yield from event.expressions
        yield from self._observed

    def _known_steps(self) -> dict[Expr, Expr]:
        """Each step that an estimate moves and that needs no run, with what to evaluate for it."""
        definition = self._definition
        steps = {node: node for node in self._steps_in(self._at_start())}
        for node in self._steps_in(self._during_the_run()):
            if definition.is_constant(node):
                steps[node] = node
        for node in self._steps_in([*self._observed, *self._conditions_of_seen_events()]):
            has_series = any(isinstance(part, Series) for part in self._nodes([node]))
            if not definition.uses_state(node) and not has_series:
                steps[node] = self._at_rows(node)
        return {node: step for node, step in steps.items() if definition.inputs(node) & self._moved}

    def _conditions_of_seen_events(self) -> Iterator[Expr]:
        """An event that changes what is observed makes a step as its time passes that of a row."""
        definition = self._definition
        seen = frozenset[str]().union(*map(definition.inputs, self._observed))
        for event in definition.events:
            targets = {assignment.target.name for assignment in event.assignments}
            changed = targets | followers(definition, targets & definition.parameters.keys())
            if changed & seen:
                yield event.condition

    def _needs_the_run(self, step: Expr) -> bool:
        read = self._definition.inputs(step)
        if read - {CLOCK, *self._definition.parameters} or read & self._assigned:
            return self._moves_the_run
        return bool(read & self._moved) and CLOCK in read

    def _moves_a_spline(self, nodes: list[Expr]) -> bool:
        """Whether a knot of one can move. A spline has no derivative by its knots."""
        knots = [knot for node in nodes if is_op(node, "spline") for knot in knots_of(node)]
        changing = followers(self._definition, {*self._moved, *self._definition.compartments})
        return any(self._definition.inputs(knot) & (changing | self._assigned) for knot in knots)

    def _is_corner(self, node: Expr) -> bool:
        if knots := knots_of(node):
            # A curve is linear in its values, so it bends only if x or a knot can move.
            read = frozenset[str]().union(*map(self._definition.inputs, knots))
            x = children(node)[0]
            read |= self._definition.inputs(x)
            return bool(read & self._moved) or self._definition.uses_state(x)
        return is_op(node, *BENDING_FUNCTIONS)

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
