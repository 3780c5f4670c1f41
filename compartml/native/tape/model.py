"""Writes a whole model as sections: from the estimates, through a run, to the outputs.

With derivatives, each lane follows one direction. Its inputs are the estimates and then how fast
each of them changes. Its state is the compartments and then their derivatives, which obey the
derivative of the model's equations (the forward sensitivity method). Those leave out how the time
of a jump moves, so a caller whose estimates move one must take differences of plain runs instead.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.codegen.lower import lower
from compartml.codegen.runtime import HUGE
from compartml.expr.tree import Series, walk
from compartml.model.values import Values
from compartml.native.tape.derivatives import Changes
from compartml.native.tape.entries import AtStart, DuringRun, NamedEntry
from compartml.native.tape.formulas import every_level
from compartml.native.tape.graph import Graph, Scalar, Varies
from compartml.native.tape.layout import Register, Section
from compartml.native.tape.switching import Assignments, Switching
from compartml.solve.policy import LEAST_COUNTED_SIZE


@dataclass(frozen=True)
class TapeJob:
    """What to write.

    `outputs` are lets, which are read at each output time. `increments` are compartments that no
    flow changes. Each stands for the growth of another one since the output time before.
    """

    values: Values
    estimates: Sequence[NamedEntry]
    outputs: Sequence[str]
    increments: Mapping[str, str]


@dataclass(frozen=True)
class Sections:
    """The sections in the order of `Section`, and the blocks of registers in `TapeSizes`."""

    assignments: list[Assignments]
    fixed: list[Scalar]
    state: list[Scalar]
    rates: list[Scalar]
    inputs: list[Scalar]
    outputs: list[Scalar]
    lines: list[Scalar]
    due: list[Scalar]
    compartment_count: int
    gap_count: int


class ModelGraph:
    """Raises `DoesNotFitOnTape` if the model cannot be written."""

    def __init__(self, job: TapeJob) -> None:
        self._job, self._program = job, lower(job.values.definition)
        graph = self._graph = Graph()
        self._fixed = [graph.register() for _ in Register]
        self._estimates = {key: graph.register(Varies.WITH_PARAMETERS) for key in job.estimates}
        self._start = AtStart(graph, job.values, self._estimates)
        compartments = job.values.definition.compartments
        self._state = {
            key: graph.register()
            for key in self._entries([n for n in compartments if n not in job.increments])
        }
        known: dict[NamedEntry | Series, Scalar] = dict(self._state.items())
        # The register for the size at the output time before, and that for the size now.
        self._earlier: Assignments = {}
        for name, entry in self._entries(list(job.increments)):
            before, now = graph.register(), self._state[job.increments[name], entry]
            self._earlier[before], known[name, entry] = now, now - before
        self.series = self._series()
        self._lines = [graph.register() for _ in range(2 * len(self.series))]
        elapsed = self._fixed[Register.TIME] - self._fixed[Register.LINE_START]
        for at, series in enumerate(self.series):
            known[series] = self._lines[2 * at] + self._lines[2 * at + 1] * elapsed
        self._switching = Switching(self._program, self._start, self._fixed, known)
        self.plain = self._plain()
        self.has_curved_switch = self._switching.has_curved_switch

    def _entries(self, names: Sequence[str]) -> list[NamedEntry]:
        return [(name, entry) for name in names for entry in np.ndindex(self._program.shape(name))]

    def _series(self) -> list[Series]:
        program = self._program
        exprs = [step.value for step in program.steps.values()]
        exprs += [expr for event in program.definition.events for expr in event.expressions]
        nodes = (node for expr in exprs for node in walk(expr))
        return list(dict.fromkeys(node for node in nodes if isinstance(node, Series)))

    def _plain(self) -> Sections:
        graph, switching, state = self._graph, self._switching, list(self._state.values())
        trouble = self._fixed[Register.TROUBLE]
        rates = {graph.register(): rate for rate in self._rates(switching.stepping)}
        outputs = {
            graph.register(): switching.at_rest.entry(*key)
            for key in self._entries(self._job.outputs)
        }
        find_due, hold, effects = switching.events()
        before_step, after_step = switching.watch_gaps(dict(zip(state, rates, strict=True)))
        written = {
            Section.RESET: dict.fromkeys([trouble, *switching.memory], graph.zero),
            Section.CHECK_RANGES: {trouble: trouble | self._start.is_out_of_range()},
            Section.INITIAL_STATE: self._initial_state(),
            Section.RATES: rates,
            Section.OUTPUTS: outputs | self._earlier,
            Section.NEXT_STOP: switching.next_stop(),
            Section.FIND_DUE: find_due,
            Section.HOLD: hold,
            Section.BEFORE_STEP: before_step,
            Section.AFTER_STEP: after_step,
        }
        return Sections(
            [*(written.get(section, {}) for section in Section), *effects],
            self._fixed,
            state,
            list(rates),
            list(self._estimates.values()),
            list(outputs),
            self._lines,
            switching.due,
            len(state),
            switching.gap_count,
        )

    def _rates(self, write: DuringRun) -> list[Scalar]:
        """The rate of change of each compartment."""
        totals = dict.fromkeys(self._state.values(), self._graph.zero)
        for flow in self._program.flows:
            for at in every_level(flow.rate.variables):
                rate = write(flow.rate.ref, at)
                for member, count in flow.flow.changes.items():
                    totals[write(member, at)] += rate * float(count)
        return list(totals.values())

    def _initial_state(self) -> Assignments:
        """A size below zero is left to the single solver, which knows if rounding explains it."""
        graph, trouble = self._graph, self._fixed[Register.TROUBLE]
        sizes = {register: self._start.entry(*key) for key, register in self._state.items()}
        smallest = graph.one
        for size in sizes.values():
            smallest = graph.apply("min", smallest, (size > 0).where(size, 1))
        is_wrong = graph.any(~((size >= 0) & (size < HUGE)) for size in sizes.values())
        return {
            **sizes,
            **{before: sizes[now] for before, now in self._earlier.items()},
            self._fixed[Register.SMALLEST_SIZE]: graph.apply("max", smallest, LEAST_COUNTED_SIZE),
            trouble: trouble | is_wrong,
        }

    @functools.cached_property
    def with_derivatives(self) -> Sections:
        """Each register that can depend on an estimate gets a companion for its derivative."""
        plain = self.plain
        set_values = [value for _, value in self._start.set_by_events.values()]
        moving = [*plain.state, *plain.rates, *plain.inputs, *plain.outputs]
        moving += [*self._earlier, *set_values]
        companion = {register: self._graph.register(register.varies) for register in moving}
        changes = Changes(companion)

        def extended(section: Assignments) -> Assignments:
            targets = [register for register in section if register in companion]
            derivatives = changes([section[register] for register in targets])
            return section | dict(
                zip(map(companion.__getitem__, targets), derivatives, strict=True)
            )

        def doubled(registers: list[Scalar]) -> list[Scalar]:
            return [*registers, *map(companion.__getitem__, registers)]

        return Sections(
            list(map(extended, plain.assignments)),
            plain.fixed,
            doubled(plain.state),
            doubled(plain.rates),
            doubled(plain.inputs),
            doubled(plain.outputs),
            plain.lines,
            plain.due,
            plain.compartment_count,
            plain.gap_count,
        )
