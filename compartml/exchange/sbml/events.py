"""SBML events as `when` blocks. Delays and values read at the trigger wait in parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from compartml.exchange.sbml.document import inexpressible
from compartml.exchange.sbml.draft import Draft, DraftEvent, Start
from compartml.exchange.sbml.mathml import as_condition, as_number
from compartml.exchange.sbml.quantities import Quantities
from compartml.expr.tree import (
    COMPARISONS,
    LOGIC,
    ONE,
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    add,
    all_of,
    div,
    is_op,
    mul,
    names_in,
    split_sum,
    sub,
)
from compartml.model.definition import CLOCK


@dataclass(eq=False)
class Timing:
    """What SBML says of an event beyond its trigger and assignments."""

    event: DraftEvent
    name: str
    delay: Expr
    priority: Expr | None
    reads_at_trigger: bool
    is_persistent: bool
    held_before_start: bool


def read_events(quantities: Quantities) -> list[Timing]:
    """Adds each event as it stands. `settle_events` finishes them once all names have values."""
    found = []
    for number, event in enumerate(quantities.model.events, 1):
        trigger, name = event.getTrigger(), event.getId() or f"event{number}"

        def read(part: Any, name: str = name) -> Expr | None:
            has_math = part is not None and part.isSetMath()
            return (
                quantities.formulas.read(part.getMath(), f"the event '{name}'")
                if has_math
                else None
            )

        if (condition := read(trigger)) is None:
            continue
        values = ((a.getVariable(), read(a)) for a in event.event_assignments)
        assignments = dict(quantities.held(id_, value) for id_, value in values if value)
        for id_, state in quantities.concentrations.items():
            # The amount stays as the volume jumps.
            if isinstance(volume := quantities.volume(id_), Ref) and volume.name in assignments:
                amount = mul(assignments.get(state, Ref(state)), volume)
                assignments[state] = div(amount, assignments[volume.name])
        drafted = DraftEvent(as_condition(condition), assignments, event.getName() or event.getId())
        quantities.draft.events.append(drafted)
        is_old = event.getLevel() < 3
        timing = Timing(
            drafted,
            name,
            as_number(read(event.getDelay()) or ZERO),
            read(event.getPriority()),
            event.getUseValuesFromTriggerTime(),
            is_old or trigger.getPersistent(),
            is_old or trigger.getInitialValue(),
        )
        found.append(timing)
    return found


def settle_events(draft: Draft, timings: list[Timing], species: Iterable[str]) -> None:
    if draft.assigned() & draft.inputs(map(Ref, species)):
        for timing in timings:
            timing.event.condition = _just_after(draft, timing.event.condition)
    order = _Order(draft, timings)
    first: list[DraftEvent] = []
    then: list[DraftEvent] = []
    timings = order.sorted()
    queued, ahead = order.queued(timings), list[Expr]()
    for timing in timings:
        event, reads_early = timing.event, order.must_read_early(timing)
        waits = timing.delay != ZERO or timing in queued
        if not (reads_early or waits) and _made_recurrent(draft, timing):
            then.append(event)
            continue
        trigger, event.condition = event.condition, _from_the_start(draft, timing)
        waiting = _held_back(draft, timing) if reads_early else {}
        if waits:
            first += _delayed(draft, timing, trigger, waiting)
        elif waiting:
            first.append(DraftEvent(event.condition, waiting, "reads first"))
        if timing in queued:
            # One fires at a time, so that each trigger is looked at again in between.
            is_ready = event.condition
            if not timing.is_persistent:
                is_ready = Op("and", (is_ready, trigger))
            event.condition = all_of([is_ready, *ahead]) or is_ready
            ahead.append(Op("not", (is_ready,)))
        then.append(event)
    draft.events = first + then


class _Order:
    """Which events can fire at one instant, and whether their order then matters."""

    def __init__(self, draft: Draft, timings: list[Timing]) -> None:
        self._draft, self._timings, self._start = draft, timings, Start(draft)
        self._changing = {*draft.compartments, *draft.assigned(), CLOCK}
        self._instants = {timing: self._fixed_times(timing) for timing in timings}
        self._triggers = {each: draft.inputs([each.event.condition]) for each in timings}

    def _is_fixed(self, expr: Expr) -> bool:
        return self._changing.isdisjoint(self._draft.inputs([expr]))

    def _fixed_times(self, timing: Timing) -> set[float] | None:
        """The only times at which it can fire, if its trigger just compares t with constants."""
        times, pending = set(), [timing.event.condition]
        while pending:
            part = pending.pop()
            if is_op(part, *LOGIC):
                pending += part.args
            elif not self._is_fixed(part):
                others = (
                    [arg for arg in part.args if arg != TIME] if is_op(part, *COMPARISONS) else []
                )
                if len(others) != 1 or not self._is_fixed(add(others[0], timing.delay)):
                    return None
                times.add(self._start(add(others[0], timing.delay)))
        return times

    def _can_meet(self, a: Timing, b: Timing) -> bool:
        own, others = self._instants[a], self._instants[b]
        if own is not None and others is not None:
            return not own.isdisjoint(others)
        # One that watches only time and one that does not watch it meet just by chance.
        states = self._draft.compartments.keys()
        kinds = [(CLOCK in self._triggers[x], bool(states & self._triggers[x])) for x in (a, b)]
        return sorted(kinds) != [(False, True), (True, False)]

    def must_read_early(self, timing: Timing) -> bool:
        read = self._draft.inputs(timing.event.assignments.values())
        if not timing.reads_at_trigger or timing.delay != ZERO:
            return timing.reads_at_trigger and not self._changing.isdisjoint(read)
        return any(
            other is not timing
            and read & other.event.assignments.keys()
            and self._can_meet(timing, other)
            for other in self._timings
        )

    def queued(self, ordered: list[Timing]) -> set[Timing]:
        """The events of any instant at which one may cancel a later one that is not persistent."""
        rivals = {
            each
            for a, b in itertools.combinations(ordered, 2)
            if not b.is_persistent
            and self._triggers[b] & a.event.assignments.keys()
            and self._can_meet(a, b)
            for each in (a, b)
        }
        if rivals:
            self._draft.note(
                "Where one event can cancel another at the same instant, and no priority decides, "
                "they fire one at a time in the order of the file."
            )
        return {
            each for each in ordered if any(self._can_meet(each, rival) for rival in rivals)
        } | rivals

    def sorted(self) -> list[Timing]:
        ranks = dict.fromkeys(self._timings, -math.inf)
        for timing in self._timings:
            if timing.priority is not None:
                if not self._is_fixed(timing.priority):
                    raise inexpressible(f"the changing priority of the event '{timing.name}'")
                ranks[timing] = self._start(timing.priority)
        ranked = [timing for timing in self._timings if timing.priority is not None]
        for a, b in itertools.permutations(ranked, 2):
            if ranks[a] < ranks[b] or not self._can_meet(a, b):
                continue
            set_off = [c for c in ranked if self._triggers[c] & a.event.assignments.keys()]
            is_overtaken = any(c not in (a, b) and ranks[c] > ranks[b] for c in set_off)
            if is_overtaken or (b in set_off and not b.is_persistent):
                raise inexpressible(
                    f"the priorities of '{a.name}' and '{b.name}', since one event can set off or "
                    "cancel another between them"
                )
        return sorted(self._timings, key=lambda timing: -ranks[timing])


def _just_after(draft: Draft, trigger: Expr) -> Expr:
    """SBML's `t > 5` has not fired in an output at t = 5, where a spec shows the state after it."""
    if is_op(trigger, "and", "or"):
        return Op(trigger.op, tuple(_just_after(draft, part) for part in trigger.args))
    if not is_op(trigger, "<", ">"):
        return trigger
    later, earlier = trigger.args[:: 1 if trigger.op == ">" else -1]
    time, read = Start(draft)(earlier), draft.inputs([later])
    is_clock = later == TIME or (
        CLOCK in read and read.isdisjoint(draft.compartments) and abs(time) >= 1
    )
    if not (is_clock and math.isfinite(time)):
        return trigger
    draft.note(
        "A trigger `t > x` waits a moment longer, so that an output at x shows the state before it."
    )
    moment = Fraction(10) ** (math.ceil(math.log10(max(abs(time), 100))) - 10)
    return Op(">", (later, add(earlier, Num(moment))))


def _from_the_start(draft: Draft, timing: Timing) -> Expr:
    """A spec looks at a condition just before t = 0, where SBML states its value."""
    trigger, holds = timing.event.condition, Start(draft)(timing.event.condition)
    if holds and not timing.held_before_start:
        return Op("and", (Op(">=", (TIME, ZERO)), trigger))
    is_timed = CLOCK in draft.inputs([trigger])
    return Op("or", (Op("<", (TIME, ZERO)), trigger)) if holds and is_timed else trigger


def _made_recurrent(draft: Draft, timing: Timing) -> bool:
    """`when t >= next { next = next + period }` is `every`, if nothing else reads `next`."""
    event = timing.event
    match event.condition:
        case Op(">=", (left, Ref(name))) if left == TIME and name in event.assignments:
            terms = split_sum(event.assignments[name])
        case _:
            return False
    period, start = add(*(term for term in terms if term != Ref(name))), Start(draft)
    readers = sum(name in names_in(expr) for expr in draft.expressions())
    writers = sum(name in other.assignments for other in draft.events)
    changing = {*draft.compartments, *draft.assigned(), CLOCK}
    is_plain = (readers, writers, terms.count(Ref(name))) == (2, 1, 1) and name in draft.parameters
    first = start(Ref(name))
    begins = first > 0 or (first == 0 and not timing.held_before_start)
    if not (
        is_plain and begins and start(period) > 0 and changing.isdisjoint(draft.inputs([period]))
    ):
        return False
    del event.assignments[name]
    event.condition, event.every = Op("==", (TIME, Ref(name))), period
    return True


def _waiting_parameter(draft: Draft, stem: str) -> str:
    name = draft.fresh(stem)
    draft.parameters[name] = ZERO
    return name


def _held_back(draft: Draft, timing: Timing) -> dict[str, Expr]:
    """Makes the event assign from parameters, and returns what to put in those."""
    waiting, assignments = {}, timing.event.assignments
    for target, value in assignments.items():
        name = _waiting_parameter(draft, f"{timing.name}_{target}")
        waiting[name], assignments[target] = value, Ref(name)
    return waiting


def _delayed(
    draft: Draft, timing: Timing, trigger: Expr, waiting: dict[str, Expr]
) -> list[DraftEvent]:
    """Makes the event wait for a time, and returns the events that set and cancel that."""
    event = timing.event
    due, pending = (_waiting_parameter(draft, f"{timing.name}_{x}") for x in ("due", "pending"))
    when = div(add(TIME, timing.delay), sub(ONE, Ref(pending)))
    about = "sets the time; to be triggered again before then divides by zero, and is an error"
    helpers = [DraftEvent(event.condition, {due: when, pending: ONE} | waiting, about)]
    is_pending = Op(">", (Ref(pending), ZERO))
    if not timing.is_persistent:
        is_cancelled = Op("and", (is_pending, Op("not", (trigger,))))
        helpers.append(DraftEvent(is_cancelled, {pending: ZERO}, "cancels"))
    elif timing.delay != ZERO:
        draft.note(
            "A delayed event waits for one time only. A run that needs a queue of them fails."
        )
    event.condition = Op("and", (is_pending, Op(">=", (TIME, Ref(due)))))
    event.assignments[pending] = ZERO
    return helpers
