"""Writes the sections for stops and events. They follow the rules of solve/events/schedule.py.

Switches in time. Most are straight lines between the stops of other switches, as `t - 30` and
`mod(t, 7) - 5` are, so a section computes when the next one is due. Each lane then has stops of
its own, and they may move with the estimates. A curved switch, as in `sin(t) > 0.5`, is found
beforehand by solve/events/switches.py, and so it must not move.

Conditions on the state. The solver closes in on the time at which a gap changes sign (layout.py
explains the word). A floor of the state is not written, nor a window such as `abs(R - 300) < 1`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from compartml.codegen.program import Program
from compartml.codegen.runtime import HUGE
from compartml.expr.tree import ONE, Op, Ref, Series, free_variables
from compartml.native.tape.derivatives import Changes
from compartml.native.tape.entries import AtStart, DuringRun, NamedEntry, target_of
from compartml.native.tape.formulas import Levels, every_level
from compartml.native.tape.graph import DoesNotFitOnTape, Scalar, Varies, nodes_behind
from compartml.native.tape.layout import Register
from compartml.solve.events.switches import resolution

# What a section does: it gives each of these registers the value of a node, all at once.
Assignments = dict[Scalar, Scalar]

# Conditions are read one instant after a stop, and a stop can be an instant away from a switch.
_INSTANTS_SINCE_A_SWITCH = 3


class Switching:
    """`known` has the registers of the compartments, and the nodes of the series.

    Attributes:
        stepping: Writes expressions with the signs that the solver holds.
        at_rest: Writes them with the signs that the state itself has.
        memory: The registers that are zero when a run starts.
        has_curved_switch: Whether some stops must be found beforehand.
    """

    def __init__(
        self,
        program: Program,
        start: AtStart,
        fixed: Sequence[Scalar],
        known: Mapping[NamedEntry | Series, Scalar],
    ) -> None:
        if any(gap.kind != "sign" or gap.expr is None for gap in program.gap_sources):
            raise DoesNotFitOnTape("a fit whose rates round the state, or have a window on it")
        self._program, self._start, self._fixed, self._known = program, start, fixed, known
        graph = self._graph = start.graph
        self._time, self._arrives = fixed[Register.TIME], fixed[Register.ARRIVES]
        self._by_time = Changes({self._time: graph.one})
        self._last_stop = graph.register()
        self.stepping = DuringRun(program, start, self._time, known, self._while_stepping)
        self.at_rest = DuringRun(program, start, self._time, known, self._at_rest)
        self._at_stop = DuringRun(program, start, self._time, known, self._on_arrival)
        # The register that holds the sign of each entry of each gap.
        self._signs: dict[Scalar, Scalar] = {}
        self._gaps: dict[Scalar, Scalar] = {}
        gaps = [(gap.ref, at) for gap in program.gaps for at in every_level(gap.variables)]
        for ref, at in gaps:
            sign = self._signs.setdefault(self.at_rest(ref, at), graph.register())
            self._gaps[sign] = self.stepping(ref, at)
        self.gap_count = len(self._gaps)
        self.due = [graph.register() for _ in program.events]
        self.memory = [is_set for is_set, _ in start.set_by_events.values()]
        self.has_curved_switch = False

    def _while_stepping(self, write: DuringRun, call: Op, at: Levels) -> Scalar:
        if call.op == "latch":
            return self._signs[self.at_rest(call.args[0], at)]
        return self._at_rest(write, call, at)

    def _at_rest(self, write: DuringRun, call: Op, at: Levels) -> Scalar:
        first = write(call.args[0], at)
        if call.op == "latch":
            return first.sign()
        return first.equals(write(call.args[1], at) if call.op == "due" else 0)

    def _on_arrival(self, write: DuringRun, call: Op, at: Levels) -> Scalar:
        """An equality also holds at the stop that was made for it."""
        holds = self._at_rest(write, call, at)
        if call.op == "crossed":
            side = call.args[0]
            assert isinstance(side, Ref)
            return holds | (self.stepping(side, at) * write(side, at) < 0)
        if call.op == "due":
            difference = write(call.args[0], at) - write(call.args[1], at)
            since = difference / self._by_time([difference])[0]
            instant = self._graph.apply("max", abs(self._time), 1) * resolution(0.0)
            is_recent = (since >= 0) & (since < instant * _INSTANTS_SINCE_A_SWITCH)
            return holds | (is_recent & (since < self._time - self._last_stop))
        return holds

    def next_stop(self) -> Assignments:
        """The first time after TIME at which a straight switch is due, or else infinity."""
        graph = self._graph
        first = graph.number(math.inf)
        for value, stops_at_wholes in dict.fromkeys(self._straight_switches()):
            (slope,) = self._by_time([value])
            level = graph.zero
            if stops_at_wholes:
                rising, falling = graph.apply("floor", value), graph.apply("ceil", value)
                level = (slope > 0).where(rising + 1, falling - 1)
            wait = (level - value) / slope
            first = graph.apply("min", first, (wait > 0).where(self._time + wait, math.inf))
        return {self._fixed[Register.NEXT_STOP]: first}

    def _is_straight(self, value: Scalar) -> bool:
        return self._by_time(self._by_time([value]))[0].value == 0

    def _straight_switches(self) -> Iterator[tuple[Scalar, bool]]:
        """Each with whether it is due at every whole number, or only at zero."""
        for switch in self._program.switches:
            for at in every_level(free_variables(switch.value)):
                value = self.stepping(switch.value, at)
                if self._is_straight(value):
                    yield value, switch.kind == "whole"
                    continue
                behind = nodes_behind([value], lambda node: node.varies == Varies.NEVER)
                if not any(node.varies == Varies.WITH_PARAMETERS for node in behind):
                    self.has_curved_switch = True
                elif switch.kind != "landmark":
                    raise DoesNotFitOnTape("a fit that moves a switch which is not linear in time")
                else:
                    # A smooth pulse that moves needs a stop at its centre. exp(-(t - T)^2) has
                    # the straight landmark t - T, and cos(t - T)^100 gets one at each quarter turn.
                    angles = (node.args[0] for node in behind if node.op in ("sin", "cos"))
                    yield from ((x * (2 / math.pi), True) for x in angles if self._is_straight(x))

    def events(self) -> tuple[Assignments, Assignments, list[Assignments]]:
        """The sections FIND_DUE and HOLD, and that of each event."""
        graph, arrives = self._graph, self._arrives
        find_due: Assignments = {}
        hold = {sign: arrives.where(gap.sign(), sign) for gap, sign in self._signs.items()}
        hold[self._last_stop] = arrives.where(self._time, self._last_stop)
        effects = []
        for event, any_due in zip(self._program.events, self.due, strict=True):
            variables, due_here = event.event.variables, {}
            for at in every_level(variables):
                holds = self._at_stop(event.condition, at)
                if holds.value is None:
                    held, is_due = graph.register(), graph.register()
                    find_due[is_due] = arrives & holds & ~held
                    find_due[held] = arrives.where(holds, held)
                    hold[held] = arrives.where(self.at_rest(event.condition, at), held)
                    due_here[tuple(at.values())] = is_due
            find_due[any_due] = graph.any(find_due[is_due] for is_due in due_here.values())
            effect: Assignments = {}
            for assignment in event.assignments:
                inner = [v for v in assignment.variables if v not in variables]
                for positions, is_due in due_here.items():
                    for at in every_level(inner, dict(zip(variables, positions, strict=True))):
                        applies = is_due & self.at_rest(assignment.condition or ONE, at)
                        if applies.value != 0:
                            target = target_of(assignment, at, self.at_rest)
                            value = self.at_rest(assignment.value, at)
                            self._assign(effect, target, applies, value)
            effects.append(effect)
        find_due[self._fixed[Register.ANY_DUE]] = graph.any(find_due[due] for due in self.due)
        return find_due, hold, effects

    def _assign(
        self, effect: Assignments, target: NamedEntry, applies: Scalar, value: Scalar
    ) -> None:
        if target in self._start.set_by_events:
            is_set, register = self._start.set_by_events[target]
            effect[is_set] = effect.get(is_set, is_set) | applies
        else:
            register = self._known[target]
        effect[register] = applies.where(value, effect.get(register, register))
        trouble = self._fixed[Register.TROUBLE]
        effect[trouble] = effect.get(trouble, trouble) | (applies & ~(abs(value) < HUGE))

    def watch_gaps(self, rates: Mapping[Scalar, Scalar]) -> tuple[Assignments, Assignments]:
        """The sections BEFORE_STEP and AFTER_STEP. `rates` has the register of each state's rate.

        I may pass 100 and fall back within one step. That is suspected if the gap was closing
        before the step, and its tangent after the step leads back to zero within it.
        """
        graph, step = self._graph, self._fixed[Register.STEP]
        speeds = Changes({self._time: graph.one, **rates})(list(self._gaps.values()))
        before: Assignments = {}
        crossed, dipped = [], []
        for (sign, gap), speed in zip(self._gaps.items(), speeds, strict=True):
            was_closing = graph.register()
            before[was_closing] = sign * speed < 0
            crossed.append(~gap.sign().equals(sign))
            dipped.append(was_closing & (sign * (gap - step * speed) < 0))
        after = {
            self._fixed[Register.CROSSED]: graph.any(crossed),
            self._fixed[Register.MAY_HAVE_DIPPED]: graph.any(dipped),
        }
        return before, after
