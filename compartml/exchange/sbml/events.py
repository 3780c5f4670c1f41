"""SBML events as `when` blocks.

A `when` block fires at once, reads its values as it fires, and takes its turn in the order of the
spec. An SBML event can do more, and each extra is built from helper parameters and events.

- A delay. One event stores the due time in a parameter, and a second fires at that time.
- Values that are read at the trigger. An earlier event stores them in parameters.
- An event that is not persistent, and so is cancelled if its trigger turns false before it fires.
  A further event clears its due time.
- A priority. It gives the order in the spec; see event_order.py.

A delayed event can wait for only one time, so a run that triggers it again meanwhile fails.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

import libsbml

from compartml.exchange.sbml.draft import Draft, DraftEvent, Start
from compartml.exchange.sbml.event_order import EventOrder, Timing
from compartml.exchange.sbml.mathml import as_condition, as_number
from compartml.exchange.sbml.quantities import Quantities
from compartml.expr.tree import (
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

# A trigger `t > x` is put off by the power of ten that is this many digits below x, or below
# _SHORTEST_SCALE if x is smaller. The solver tells that from x, and an output hardly shows it.
_DIGITS_TO_A_MOMENT = 10
_SHORTEST_SCALE = 100


def read_events(quantities: Quantities) -> list[Timing]:
    """Adds each event as it stands. `settle_events` finishes them once all names have values."""
    found = []
    for number, event in enumerate(quantities.model.events, 1):
        timing = _read_event(quantities, event, event.getId() or f"event{number}")
        if timing is not None:
            quantities.draft.events.append(timing.event)
            found.append(timing)
    return found


def _read_event(quantities: Quantities, event: libsbml.Event, name: str) -> Timing | None:
    """None for an event with no trigger, which never fires."""

    def read(part: libsbml.SBase | None) -> Expr | None:
        if part is None or not part.isSetMath():
            return None
        return quantities.formulas.read(part.getMath(), f"the event '{name}'")

    trigger = event.getTrigger()
    condition = read(trigger)
    if condition is None:
        return None
    assignments = {}
    for assignment in event.event_assignments:
        if value := read(assignment):
            target, held = quantities.held(assignment.getVariable(), value)
            assignments[target] = held
    for id_, state in quantities.concentrations.items():
        # The amount stays as the volume jumps.
        volume = quantities.volume(id_)
        if isinstance(volume, Ref) and volume.name in assignments:
            amount = mul(assignments.get(state, Ref(state)), volume)
            assignments[state] = div(amount, assignments[volume.name])
    # Before Level 3, the last two were always true.
    is_old = event.getLevel() < 3
    return Timing(
        DraftEvent(as_condition(condition), assignments, event.getName() or event.getId()),
        name,
        delay=as_number(read(event.getDelay()) or ZERO),
        priority=read(event.getPriority()),
        reads_at_trigger=event.getUseValuesFromTriggerTime(),
        is_persistent=is_old or trigger.getPersistent(),
        held_before_start=is_old or trigger.getInitialValue(),
    )


def settle_events(draft: Draft, timings: list[Timing], species: Iterable[str]) -> None:
    """Rewrites the draft's events, so that as `when` blocks they do what SBML means."""
    # The instant of a jump matters to an output only if some species jumps.
    if draft.assigned() & draft.inputs(map(Ref, species)):
        for timing in timings:
            timing.event.condition = _just_after(draft, timing.event.condition)
    order = EventOrder(draft, timings)
    timings = order.by_priority()
    queued = order.queued(timings)
    helpers: list[DraftEvent] = []
    # The conditions that each queued event so far is not waiting to fire.
    earlier_are_done: list[Expr] = []
    for timing in timings:
        event, reads_early = timing.event, order.must_read_early(timing)
        waits = timing.delay != ZERO or timing in queued
        if not (reads_early or waits) and _made_recurrent(draft, timing):
            continue
        trigger = event.condition
        event.condition = _from_the_start(draft, timing)
        stored = _held_back(draft, timing) if reads_early else {}
        if waits:
            helpers += _delayed(draft, timing, trigger, stored)
        elif stored:
            helpers.append(DraftEvent(event.condition, stored, "reads first"))
        if timing in queued:
            # One fires at a time, so that each trigger is looked at again in between.
            is_ready = event.condition
            if not timing.is_persistent:
                is_ready = Op("and", (is_ready, trigger))
            event.condition = all_of([is_ready, *earlier_are_done]) or is_ready
            earlier_are_done.append(Op("not", (is_ready,)))
    draft.events = helpers + [timing.event for timing in timings]


def _just_after(draft: Draft, trigger: Expr) -> Expr:
    """SBML's `t > 5` has not fired in an output at t = 5, where a spec shows the state after it."""
    if is_op(trigger, "and", "or"):
        return Op(trigger.op, tuple(_just_after(draft, part) for part in trigger.args))
    if not is_op(trigger, "<", ">"):
        return trigger
    later, earlier = trigger.args if trigger.op == ">" else reversed(trigger.args)
    time, read = Start(draft)(earlier), draft.inputs([later])
    is_clock = later == TIME or (
        CLOCK in read and read.isdisjoint(draft.compartments) and abs(time) >= 1
    )
    if not (is_clock and math.isfinite(time)):
        return trigger
    draft.note(
        "A trigger `t > x` waits a moment longer, so that an output at x shows the state before it."
    )
    digits = math.ceil(math.log10(max(abs(time), _SHORTEST_SCALE)))
    moment = Fraction(10) ** (digits - _DIGITS_TO_A_MOMENT)
    return Op(">", (later, add(earlier, Num(moment))))


def _from_the_start(draft: Draft, timing: Timing) -> Expr:
    """The trigger, changed so that it fires at t = 0 exactly when SBML says it does.

    A spec evaluates a condition just before t = 0. SBML states whether it held then.
    """
    trigger, holds = timing.event.condition, Start(draft)(timing.event.condition)
    if holds and not timing.held_before_start:
        return Op("and", (Op(">=", (TIME, ZERO)), trigger))
    is_timed = CLOCK in draft.inputs([trigger])
    return Op("or", (Op("<", (TIME, ZERO)), trigger)) if holds and is_timed else trigger


def _made_recurrent(draft: Draft, timing: Timing) -> bool:
    """Rewrites `when t >= next { next = next + period }` with `every`, and says whether it did.

    That is possible if nothing else reads or sets `next`, and the period is a positive constant.
    """
    event = timing.event
    match event.condition:
        case Op(">=", (left, Ref(name))) if left == TIME and name in event.assignments:
            terms = split_sum(event.assignments[name])
        case _:
            return False
    period, start = add(*(term for term in terms if term != Ref(name))), Start(draft)
    readers = sum(name in names_in(expr) for expr in draft.expressions())
    writers = sum(name in other.assignments for other in draft.events)
    # Its two readers are this trigger and this assignment.
    is_private = name in draft.parameters and readers == 2 and writers == 1
    is_step = terms.count(Ref(name)) == 1 and draft.changing().isdisjoint(draft.inputs([period]))
    first = start(Ref(name))
    begins = first > 0 or (first == 0 and not timing.held_before_start)
    if not (is_private and is_step and begins and start(period) > 0):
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
    due = _waiting_parameter(draft, f"{timing.name}_due")
    pending = _waiting_parameter(draft, f"{timing.name}_pending")
    # While a firing is pending this divides by zero, so that a second one fails and is not lost.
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
