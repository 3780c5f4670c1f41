"""What a reader of a run should know about it, as values."""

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
    """These compartments sank below the absolute tolerance, and then grew again."""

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
    """The error of a failed run holds these clauses too, since they are often its cause."""
    lines = []
    for each in negatives[:MOST_NAMED]:
        when = f" at t = {each.t:.6g}" if with_times else ""
        lines.append(f"{each.name} turns negative{when}")
    if len(negatives) > MOST_NAMED:
        lines.append(f"{len(negatives) - MOST_NAMED} more compartments turn negative")
    return lines


def describe_concerns(concerns: Sequence[Concern], with_times: bool = True) -> list[str]:
    """The warnings of a run. Without times, those of many runs can be counted together."""
    negatives = [each for each in concerns if isinstance(each, TurnsNegative)]
    lines = describe_negatives(negatives, with_times)
    for concern in concerns:
        match concern:
            case UnreliableTrough(names):
                listed = ", ".join(names[:MOST_NAMED])
                if len(names) > MOST_NAMED:
                    listed += ", ..."
                lines.append(
                    f"{listed} fell below the solver's absolute tolerance and grew again; if that "
                    "is a new outbreak from the remnant, its timing is not reliable"
                )
            case MissedEvent(line, diagnostic):
                lines.append(f"line {line}: {diagnostic}")
            case TrueFromStart(line):
                lines.append(
                    f"the condition on line {line} holds from the start, so its event fires only "
                    "if it turns false and then true"
                )
    return lines
