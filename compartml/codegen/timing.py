"""Writes the code of switches and events, apart from that of the rates.

An event that sets a parameter makes the run bind the model again. If that defined the functions of
every event, 300 events would take 300 times 300 definitions. So each function has a *binder* of its
own, which is called only when the function is needed. For `when t = 30 { beta = beta/2 }`, the
effect is

    def bind_effect(p, held):
        beta = p['beta']
        def bound(t, y, fired):
            return [('beta', 0, beta / 2.0, fired)]
        return bound

Each switch and event also lists what it reads, so that the solver can tell when to look at it
(see solve/events/timetable.py).
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from compartml.codegen.printer import LoopDomain, Printer
from compartml.codegen.program import LoweredEvent, Program, Stage, StopSource
from compartml.codegen.statements import (
    body,
    change,
    filled,
    function_lines,
    indented,
    set_up_constants,
)
from compartml.expr.tree import Expr, Series, free_variables, is_op, names_in
from compartml.graph import reachable


class TimingWriter:
    """`changing` are the parameters that an event can change."""

    def __init__(self, printer: Printer, changing: Collection[str]) -> None:
        self._main, self._program, self._changing = printer, printer.program, changing
        self._gap_numbers = {gap.name: at for at, gap in enumerate(self._program.gaps)}
        self._binders: list[str] = []
        self._moving: set[int] = set()

    def lines(self) -> list[str]:
        """The binders, and the function `timing` that lists the switches and the events."""
        switches = [f"{self._switch(*each)}," for each in enumerate(self._program.stop_sources)]
        events = [f"{self._event(event)}," for event in self._program.events]
        if not switches and not events:
            return []
        lists = ["switches = [", *indented(switches), "]", "events = [", *indented(events), "]"]
        about = "The switches in time, and the events."
        timing = function_lines("timing()", [*lists, "return switches, events"], about)
        return [*self._binders, "", "@functools.cache", *timing]

    def _switch(self, number: int, source: StopSource) -> str:
        origin = source.origin
        if isinstance(origin, Series):
            times = self._main.stored(origin.times)
            binder = self._add("points", self._printer([]), "", [f"return {times}"])
            return f'CompiledSwitch("points", {binder}, (), False)'
        printer = self._printer([origin.value])
        value = printer(origin.value, LoopDomain(free_variables(origin.value)))
        lines = [*body(printer, [origin.value], Stage.TIME), f"return {value}"]
        moves = self._moves(_read_outside_gaps(self._program, origin.value), source.inner)
        if moves:
            self._moving.add(number)
        binder = self._add("switch", printer, "t", lines)
        return f'CompiledSwitch("{origin.kind}", {binder}, {source.inner}, {moves})'

    def _event(self, event: LoweredEvent) -> str:
        printer = self._printer([event.condition])
        holds = filled(printer, event.condition, LoopDomain(event.event.variables))
        lines = [*body(printer, [event.condition]), f"return {holds}"]
        condition = self._add("condition", printer, "t, y, stopped", lines)
        read = _read_outside_gaps(self._program, event.condition)
        gaps = tuple(sorted(self._gap_numbers[name] for name in read if name in self._gap_numbers))
        reads = f"{event.stop_sources}, {gaps}, {self._moves(read, event.stop_sources)}"
        return f"CompiledEvent({condition}, {self._effect(event)}, {reads})"

    def _effect(self, event: LoweredEvent) -> str:
        """Its function lists the assignments. `EventSchedule.fire` carries them out."""
        variables = event.event.variables
        read = [expr for a in event.assignments for expr in (a.value, a.condition) if expr]
        printer = self._printer(
            [*read, *(s for a in event.assignments for s in a.target.subscripts)]
        )
        changes = []
        for assignment in event.assignments:
            domain = LoopDomain(assignment.variables)
            fired = printer.entries("fired", LoopDomain(variables).shape, variables, domain)
            arguments = change(printer, assignment, [fired])
            changes.append(f"    ({assignment.target.name!a}, {arguments}),")
        lines = [*body(printer, read), "return [", *changes, "]"]
        return self._add("effect", printer, "t, y, fired", lines)

    def _moves(self, read: Iterable[str], switches: Iterable[int]) -> bool:
        return any(name in self._changing for name in read) or not self._moving.isdisjoint(switches)

    def _printer(self, exprs: Sequence[Expr]) -> Printer:
        """A printer for one binder, whose setup has the constants that these expressions read."""
        printer = Printer(self._program, self._main.names, data=self._main.data)
        set_up_constants(printer, exprs)
        return printer

    def _add(self, stem: str, printer: Printer, arguments: str, lines: list[str]) -> str:
        name = printer.names.fresh(f"bind_{stem}")
        bound = function_lines(f"bound({arguments})", lines)
        whole = [*printer.setup, *bound, "return bound"]
        self._binders += ["", *function_lines(f"{name}(p, held)", whole)]
        return name


def _read_outside_gaps(program: Program, expr: Expr) -> set[str]:
    """The names that `expr` reads. Of a comparison on the state, only its gap is counted."""

    def needs(name: str) -> list[str]:
        step = program.steps.get(name)
        return step.needs if step and not is_op(step.value, "latch", "cell") else []

    read = reachable(names_in(expr), needs)
    steps = [program.steps[name] for name in read if name in program.steps]
    return read.union(*(step.needs for step in steps))
