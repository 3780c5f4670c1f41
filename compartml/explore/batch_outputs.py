"""Reads the outputs of a whole batch of members at once, from the states that they need.

`I`, `sum(I)`, a let, `incidence(infect)` and any expression can be read so. `Rt` cannot: it needs a
single run for each member.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartml.expr.tree import Expr, Ref, Var
from compartml.model.definition import CLOCK
from compartml.model.spec import Spec
from compartml.model.transforms.members import Members
from compartml.model.values import Values, followers
from compartml.solve.outputs import Output, counted, expression_output, read_request, with_counter
from compartml.solve.reader import Reader
from compartml.solve.solution import Solution
from compartml.syntax.tokens import canonical_name

# A *stop* is a time at which a switch or an event changes a run. This holds some members, the time
# of a stop of each, and the states that are read, just before it and just after.
StopStates = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class StopValues(NamedTuple):
    """An output at the stops of each member, in arrays shaped (members, stops).

    A member with fewer stops than others has NaN times. The values are NaN if the states do not
    settle them: if the output has a switch, or reads time or a parameter that an event sets.
    """

    t: np.ndarray
    before: np.ndarray
    after: np.ndarray


class BatchOutputs:
    """The outputs that are asked of a model with these `values`."""

    def __init__(self, spec: Spec, values: Values, texts: Sequence[str]) -> None:
        # The model with a counter for each flow whose incidence or total is an output.
        self.counting = values
        # For each output that a whole batch can give at once, its expression and free indices.
        self._sources: dict[str, tuple[Expr, tuple[Var, ...]]] = {}
        blank = Solution(values, np.zeros(1), values.initial_state[None])
        # Each output at one time, for its name and its levels. Reading it also checks it.
        self.shapes = {text: Reader(spec, blank, lambda _: np.ones(1))(text) for text in texts}
        for text in self.shapes:
            self._find_source(spec, text)
        self.are_read_at_once = len(self._sources) == len(self.shapes)
        self.expressions = [expr for expr, _ in self._sources.values()]
        self.are_compartments = all(self._is_compartment(*x) for x in self._sources.values())

    def _find_source(self, spec: Spec, text: str) -> None:
        request = read_request(canonical_name(text))
        if request is None:
            self._sources[text] = spec.expression(text, "<output>"), ()
            return
        name = f"cumulative({request.name})" if request.measure else request.name
        if request.measure and name not in self.counting.definition.compartments:
            self.counting, _ = with_counter(self.counting, request.name)
        definition = self.counting.definition
        if name in (*definition.compartments, *definition.lets, *definition.parameters):
            indices = definition.named(name).indices
            variables = tuple(Var(f"i{at}", index) for at, index in enumerate(indices))
            self._sources[text] = Ref(name, variables), variables

    def _is_compartment(self, expr: Expr, variables: tuple[Var, ...]) -> bool:
        names = self.counting.definition.compartments
        return isinstance(expr, Ref) and expr.name in names and expr.subscripts == variables

    @functools.cached_property
    def is_read(self) -> np.ndarray:
        """Which states the outputs need."""
        definition = self.counting.definition
        needed = {name for expr in self.expressions for name in definition.inputs(expr)}
        sizes = [compartment.size for compartment in definition.compartments.values()]
        return np.repeat([name in needed for name in definition.compartments], sizes)

    @functools.cached_property
    def _set_by_events(self) -> set[str]:
        """The parameters that events set, and those that are written from them."""
        definition = self.counting.definition
        assigned = {a.target.name for event in definition.events for a in event.assignments}
        parameters = definition.parameters.keys()
        return followers(definition, assigned & parameters) & parameters

    @property
    def read_what_events_set(self) -> bool:
        definition = self.counting.definition
        return any(self._set_by_events & definition.inputs(expr) for expr in self.expressions)

    def read(self, members: Members, batch: Solution, text: str) -> np.ndarray:
        """Shaped (members, times, levels...). `batch.states` are (times, states, members)."""
        definition, (expr, variables) = self.counting.definition, self._sources[text]
        indices = tuple(variable.index for variable in variables)
        is_read, states = self.is_read, batch.states
        if isinstance(expr, Ref) and self._is_compartment(expr, variables):
            where = definition.slices[expr.name]
            first = int(is_read[: where.start].sum())
            part = states[:, first : first + where.stop - where.start]
            whole = part.reshape(len(states), *map(len, indices), members.count)
        else:
            full = np.zeros((len(states), len(is_read), members.count))
            full[:, is_read] = states
            rows = members.with_time(batch.t[:, None], full).reshape(len(states), -1)
            solution, every = replace(batch, states=rows), (*variables, members.variable)
            whole = expression_output(solution, text, members.widened(expr), every).values
        output = Output(text, indices, whole)
        if request := read_request(canonical_name(text)):
            output = request.narrowed(counted(output, request) if request.measure else output, text)
        return np.moveaxis(output.values, -1, 0)

    def at_stops(
        self, members: Members, values: Values, stops: Sequence[StopStates], end: float
    ) -> dict[str, StopValues]:
        """The start is no stop, and the end is one only if an event changes the states there."""
        t = np.full((members.count, len(stops)), np.nan)
        sides = np.zeros((2, len(stops), int(self.is_read.sum()), members.count))
        for number, (stopped, times, before, after) in enumerate(stops):
            is_stop = (times > 0) & ((times < end) | (before != after).any(axis=0))
            t[stopped, number] = np.where(is_stop, times, np.nan)
            sides[:, number][..., stopped] = before, after
        definition, found = self.counting.definition, {}
        for text, (expr, _) in self._sources.items():
            before = after = np.full(t.shape, np.nan)
            can_jump = definition.inputs(expr) & {CLOCK, *self._set_by_events}
            if not can_jump and not definition.switches_on_state(expr):
                before, after = (
                    self.read(members, Solution(values, np.zeros(len(stops)), side), text)
                    for side in sides
                )
            found[text] = StopValues(t, before, after)
        return found
