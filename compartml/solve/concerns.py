"""What a reader of a run should know about it. report/run_warnings.py puts these into words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from compartml.model.definition import Definition
from compartml.model.firing import missed_events
from compartml.model.values import Values
from compartml.solve.events.schedule import EventSchedule
from compartml.solve.single.monitor import Monitor

# A message names this many compartments at most.
MOST_NAMED = 5


@dataclass(frozen=True)
class TurnsNegative:
    name: str
    t: float


@dataclass(frozen=True)
class UnreliableTrough:
    """These compartments sank below the absolute tolerance, and then grew again or could have."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class MissedEvent:
    """An event that never fires. `diagnostic` is what the check of the spec says about it."""

    line: int
    diagnostic: str


@dataclass(frozen=True)
class TrueFromStart:
    """An event whose condition already holds at the start, so that it does not fire there."""

    line: int


Concern = TurnsNegative | UnreliableTrough | MissedEvent | TrueFromStart


def negative_sizes(monitor: Monitor, definition: Definition) -> list[TurnsNegative]:
    """The earliest comes first."""
    found = [
        TurnsNegative(definition.state_names[entry], t) for entry, t in monitor.negative.items()
    ]
    return sorted(found, key=lambda each: each.t)


def size_concerns(monitor: Monitor, definition: Definition) -> list[Concern]:
    concerns: list[Concern] = [*negative_sizes(monitor, definition)]
    regrown = [at for at in monitor.regrown.nonzero()[0] if at not in monitor.negative]
    if regrown:
        concerns.append(UnreliableTrough(tuple(definition.state_names[at] for at in regrown)))
    return concerns


def event_concerns(schedule: EventSchedule, values: Values) -> list[Concern]:
    """The events that a run passes over, wholly or at its start."""
    missed = {found.place: found for found in missed_events(values)}
    true_from_start = [values.definition.events[at].place for at in schedule.true_from_start]
    concerns: list[Concern] = []
    for place, found in missed.items():
        if place not in true_from_start:
            concerns.append(MissedEvent(place.line, found.message))
    concerns.extend(TrueFromStart(place.line) for place in true_from_start)
    return concerns


def describe_negatives(negatives: Sequence[TurnsNegative], with_times: bool = True) -> list[str]:
    """Clauses for the error of a failed run, which they often explain. Warnings use them too."""
    lines = []
    for each in negatives[:MOST_NAMED]:
        when = f" at t = {each.t:.6g}" if with_times else ""
        lines.append(f"{each.name} turns negative{when}")
    if len(negatives) > MOST_NAMED:
        lines.append(f"{len(negatives) - MOST_NAMED} more compartments turn negative")
    return lines
