"""Which SBML events can fire at one instant, and what their order then changes.

A spec fires such events in the order of their lines, so events are sorted by priority. That is
the whole of SBML's rule only if priorities are constant, and no event sets off or cancels another
out of turn. Other models are refused.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Literal

from compartml.exchange.sbml.document import inexpressible
from compartml.exchange.sbml.draft import Draft, DraftEvent, Start
from compartml.expr.tree import (
    COMPARISONS,
    LOGIC,
    TIME,
    ZERO,
    Expr,
    add,
    is_op,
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


class EventOrder:
    """Which events can fire at one instant, and whether their order then matters."""

    def __init__(self, draft: Draft, timings: list[Timing]) -> None:
        self._draft, self._timings, self._start = draft, timings, Start(draft)
        self._changing = draft.changing()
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
                if not is_op(part, *COMPARISONS):
                    return None
                others = [arg for arg in part.args if arg != TIME]
                if len(others) != 1 or not self._is_fixed(add(others[0], timing.delay)):
                    return None
                times.add(self._start(add(others[0], timing.delay)))
        return times

    def _can_meet(self, a: Timing, b: Timing) -> bool:
        """Whether two events can fire at the same instant."""
        own, others = self._instants[a], self._instants[b]
        if own is not None and others is not None:
            return not own.isdisjoint(others)
        # One that watches only time and one that watches only states meet just by chance.
        return {self._watches(a), self._watches(b)} != {"time", "states"}

    def _watches(self, timing: Timing) -> Literal["time", "states", "both", "neither"]:
        read = self._triggers[timing]
        reads_states = not read.isdisjoint(self._draft.compartments)
        if CLOCK in read:
            return "both" if reads_states else "time"
        return "states" if reads_states else "neither"

    def must_read_early(self, timing: Timing) -> bool:
        """Whether what an event reads can change between its trigger and its firing."""
        if not timing.reads_at_trigger:
            return False
        read = self._draft.inputs(timing.event.assignments.values())
        if timing.delay != ZERO:
            return not self._changing.isdisjoint(read)
        return any(
            other is not timing
            and read & other.event.assignments.keys()
            and self._can_meet(timing, other)
            for other in self._timings
        )

    def queued(self, ordered: list[Timing]) -> set[Timing]:
        """The events of any instant at which one may cancel a later one that is not persistent."""
        rivals: set[Timing] = set()
        for earlier, later in itertools.combinations(ordered, 2):
            may_cancel = not later.is_persistent and self._sets_trigger(earlier, later)
            if may_cancel and self._can_meet(earlier, later):
                rivals |= {earlier, later}
        if rivals:
            self._draft.note(
                "Where one event can cancel another at the same instant, and no priority decides, "
                "they fire one at a time in the order of the file."
            )
        beside = {each for each in ordered if any(self._can_meet(each, r) for r in rivals)}
        return rivals | beside

    def _sets_trigger(self, a: Timing, b: Timing) -> bool:
        """Whether `a` sets something that the trigger of `b` reads."""
        return not self._triggers[b].isdisjoint(a.event.assignments)

    def by_priority(self) -> list[Timing]:
        """The highest priority first. Events with none come last, in the order of the file."""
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
            set_off = [c for c in ranked if self._sets_trigger(a, c)]
            is_overtaken = any(c not in (a, b) and ranks[c] > ranks[b] for c in set_off)
            if is_overtaken or (b in set_off and not b.is_persistent):
                raise inexpressible(
                    f"the priorities of '{a.name}' and '{b.name}', since one event can set off or "
                    "cancel another between them"
                )
        return sorted(self._timings, key=lambda timing: -ranks[timing])
