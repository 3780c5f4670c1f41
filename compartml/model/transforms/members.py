"""Many copies of a model as one, by one more index. Array code then runs them side by side.

To vary beta over 1,000 members, `S -> I at beta*S*I` becomes `S[m] -> I[m] at beta[m]*S[m]*I[m]`.
A parameter that is the same for every member does not get the index.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from compartml.diagnostics import Place
from compartml.expr.tree import TIME, Expr, Index, Ref, Series, Var, map_children, walk
from compartml.model.definition import CLOCK, Definition
from compartml.model.parts import Assignment, Event, Flow, Let, Quantity
from compartml.model.values import followers


class Members:
    """The member is the last index, so a state vector reshapes to (states, members).

    Members keep their own time. So time and each series are rows after the compartments,
    which `with_time` fills in.
    """

    def __init__(
        self, original: Definition, varied: Iterable[str], count: int, reads: Iterable[Expr] = ()
    ) -> None:
        """`reads` are further expressions that will be passed to `widened`."""
        varied = {*varied, *(a.target.name for e in original.events for a in e.assignments)}
        self.count = count
        self.variable = Var(" member", Index(" member", tuple(map(str, range(count)))))
        exprs = [
            *reads,
            *(flow.rate for flow in original.flows),
            *(let.value for let in original.lets.values()),
            *(expr for event in original.events for expr in event.expressions),
        ]
        timed = [
            node for e in exprs for node in walk(e) if isinstance(node, Series) or node == TIME
        ]
        self._rows: dict[Expr, str] = {
            node: f" time {at}" for at, node in enumerate(dict.fromkeys(timed))
        }
        lets = [name for name in original.lets if CLOCK in original.inputs(Ref(name))]
        self._wide = followers(original, {*varied, *original.compartments, *lets})
        place = next(iter(original.compartments.values())).place
        rows = {
            name: Quantity(name, (self.variable.index,), place, "", (self._start(node, place),))
            for node, name in self._rows.items()
        }
        self.definition = replace(
            original,
            compartments={n: self._quantity(q) for n, q in original.compartments.items()} | rows,
            parameters={n: self._quantity(q) for n, q in original.parameters.items()},
            lets={name: self._let(let) for name, let in original.lets.items()},
            flows=tuple(map(self._flow, original.flows)),
            events=tuple(map(self._event, original.events)),
            infected=None,
            regions=(),
            assumptions=(),
        )

    @property
    def is_timed(self) -> bool:
        return bool(self._rows)

    def is_wide(self, name: str) -> bool:
        """Whether it has the index of members."""
        return name in self._wide

    def widened(self, expr: Expr) -> Expr:
        if isinstance(expr, Series) or expr == TIME:
            return Ref(self._rows[expr], (self.variable,)) if expr in self._rows else expr
        return self._ref(expr) if isinstance(expr, Ref) else map_children(expr, self.widened)

    def with_time(self, t: np.ndarray, states: np.ndarray) -> np.ndarray:
        """States of shape (..., states, members), with the rows that follow from the times."""
        if not self._rows:
            return states
        t = np.broadcast_to(t, states[..., 0, :].shape)
        rows = [_series_at(node, t) if isinstance(node, Series) else t for node in self._rows]
        return np.concatenate([states, np.stack(rows, axis=-2)], axis=-2)

    def _start(self, node: Expr, place: Place) -> Assignment:
        return Assignment(Ref(self._rows[node], (self.variable,)), node, place)

    def _ref(self, ref: Ref) -> Ref:
        return Ref(ref.name, (*ref.subscripts, self.variable)) if ref.name in self._wide else ref

    def _assignment(self, assignment: Assignment) -> Assignment:
        condition = assignment.condition and self.widened(assignment.condition)
        value = self.widened(assignment.value)
        return Assignment(self._ref(assignment.target), value, assignment.place, condition)

    def _event(self, event: Event) -> Event:
        assignments = tuple(map(self._assignment, event.assignments))
        variables = (*event.variables, self.variable)
        return Event(self.widened(event.condition), variables, assignments, event.place)

    def _quantity(self, quantity: Quantity) -> Quantity:
        # Ranges are checked on the original, one member at a time.
        quantity = replace(quantity, low=None, high=None, prior=None)
        if quantity.name not in self._wide:
            return quantity
        assignments = tuple(map(self._assignment, quantity.assignments))
        indices = (*quantity.indices, self.variable.index)
        return replace(quantity, indices=indices, assignments=assignments)

    def _let(self, let: Let) -> Let:
        if let.name not in self._wide:
            return let
        return replace(
            let,
            indices=(*let.indices, self.variable.index),
            variables=(*let.variables, self.variable),
            value=self.widened(let.value),
        )

    def _flow(self, flow: Flow) -> Flow:
        sources, targets = (
            tuple((count, self._ref(ref)) for count, ref in side)
            for side in (flow.sources, flow.targets)
        )
        return replace(
            flow,
            sources=sources,
            targets=targets,
            rate=self.widened(flow.rate),
            variables=(*flow.variables, self.variable),
        )


def _series_at(series: Series, t: np.ndarray) -> np.ndarray:
    if series.stepwise:
        return series.values[np.maximum(series.times.searchsorted(t, side="right") - 1, 0)]
    return np.interp(t, series.times, series.values)
