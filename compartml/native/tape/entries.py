"""Each entry of a model's parameters, lets and rates, as a node of a graph.

`AtStart` gives the parameters and the initial sizes, as `Values` does, but in terms of the
registers that hold the estimates. With `S = N - I`, N = 763 and I estimated, S is `763 - r0`.
`DuringRun` gives the steps of a `Program`, in terms of the registers for the time and the state.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from compartml.codegen.program import Program
from compartml.codegen.statements import term_of
from compartml.expr.tree import ONE, Expr, Op, Ref, Series
from compartml.model.parts import Assignment, Quantity
from compartml.model.values import Values, followers
from compartml.native.tape.formulas import Entry, FormulaWriter, Levels, every_level
from compartml.native.tape.graph import Graph, Scalar, Varies

# One entry of a named array, such as ("S", (0,)).
NamedEntry = tuple[str, Entry]


def target_of(assignment: Assignment, at: Levels, write: FormulaWriter) -> NamedEntry:
    """The entry to which an assignment gives a value."""
    target = assignment.target
    return target.name, write.position(write.shape(target.name), target.subscripts, at)


class AtStart(FormulaWriter):
    """The values at t = 0, with the entries in `estimates` read from those registers.

    An event may set a parameter, and those that are written from it then follow. So each entry
    that an event can set has two registers in `set_by_events`: whether it has, and to what.
    """

    def __init__(
        self, graph: Graph, values: Values, estimates: Mapping[NamedEntry, Scalar]
    ) -> None:
        super().__init__(graph, graph.zero)
        self._values, self._estimates = values, estimates
        definition = self._definition = values.definition
        assigned = {a.target.name for event in definition.events for a in event.assignments}
        assigned &= definition.parameters.keys()
        self.set_by_events = {
            (name, entry): tuple(graph.register(Varies.WITH_PARAMETERS) for _ in range(2))
            for name in sorted(assigned)
            for entry in np.ndindex(self.shape(name))
        }
        self.changing = followers(definition, {name for name, _ in estimates} | assigned)
        self._arrays: dict[str, dict[Entry, Scalar]] = {}

    def shape(self, name: str) -> tuple[int, ...]:
        return self._definition.named(name).shape

    def series(self, series: Series) -> Scalar:
        return self.graph.number(series.at(0.0))

    def entry(self, name: str, entry: Entry) -> Scalar:
        if name not in self.changing:
            return self.graph.number(self._values[name][entry])
        if let := self._definition.lets.get(name):
            known = self._arrays.setdefault(name, {})
            if entry not in known:
                known[entry] = self(let.value, dict(zip(let.variables, entry, strict=True)))
            return known[entry]
        if name not in self._arrays:
            definition = self._definition
            self._write(definition.compartments.get(name) or definition.parameters[name])
        return self._arrays[name][entry]

    def _write(self, quantity: Quantity) -> None:
        """In each of its assignments, a quantity's own name means its value so far."""
        name = quantity.name
        unset = self.graph.number(0 if name in self._definition.compartments else math.nan)
        entries = self._arrays[name] = dict.fromkeys(np.ndindex(quantity.shape), unset)
        for assignment in quantity.assignments:
            after = dict(entries)
            for at in every_level(assignment.variables):
                holds = self(assignment.condition or ONE, at)
                if holds.value != 0:
                    _, entry = target_of(assignment, at, self)
                    after[entry] = holds.where(self(assignment.value, at), after[entry])
            entries.update(after)
        given = np.broadcast_to(self._values.given.get(name, math.nan), quantity.shape)
        for entry, value in entries.items():
            if not math.isnan(given[entry]):
                value = self.graph.number(given[entry])
            value = self._estimates.get((name, entry), value)
            if (name, entry) in self.set_by_events:
                is_set, new = self.set_by_events[name, entry]
                value = is_set.where(new, value)
            entries[entry] = value

    def is_out_of_range(self) -> Scalar:
        """Whether a parameter has left its range. The fit itself keeps the estimates in theirs."""
        breaches = []
        for name, parameter in self._definition.parameters.items():
            read = {name}.union(*map(self._definition.inputs, parameter.ends))
            if not parameter.ends or read.isdisjoint(self.changing):
                continue
            for at in every_level(parameter.variables):
                value = self(Ref(name, parameter.variables), at)
                if parameter.low is not None:
                    breaches.append(value < self(parameter.low, at))
                if parameter.high is not None:
                    breaches.append(value > self(parameter.high, at))
        return self.graph.any(breaches)


class DuringRun(FormulaWriter):
    """The values at the time in the register `time`.

    `known` has the nodes of the compartments and the series. `solver_operation` writes the
    operators that program.py adds for the solver, which are latch, crossed and due.
    """

    def __init__(
        self,
        program: Program,
        start: AtStart,
        time: Scalar,
        known: Mapping[NamedEntry | Series, Scalar],
        solver_operation: Callable[[DuringRun, Op, Levels], Scalar],
    ) -> None:
        super().__init__(start.graph, time)
        self._program, self._start, self._known = program, start, dict(known)
        self._solver_operation = solver_operation
        self._shapes = functools.cache(program.shape)
        self._terms: dict[str, Expr] = {}

    def shape(self, name: str) -> tuple[int, ...]:
        return self._shapes(name)

    def series(self, series: Series) -> Scalar:
        return self._known[series]

    def entry(self, name: str, entry: Entry) -> Scalar:
        if (name, entry) not in self._known:
            self._known[name, entry] = self._written(name, entry)
        return self._known[name, entry]

    def _written(self, name: str, entry: Entry) -> Scalar:
        step = self._program.steps.get(name)
        if step is None:
            return self._start.entry(name, entry)
        if name not in self._terms:
            self._terms[name] = term_of(step)
        at = dict(zip(step.variables, entry, strict=True))
        terms = (self(self._terms[name], inner) for inner in every_level(step.over, at))
        return sum(terms, self.graph.zero)

    def operation(self, call: Op, at: Levels) -> Scalar:
        if call.op in ("latch", "crossed", "due"):
            return self._solver_operation(self, call, at)
        return super().operation(call, at)
