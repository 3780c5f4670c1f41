"""The warnings that a run gives to its reader."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from compartml.solve.concerns import (
    MOST_NAMED,
    Concern,
    MissedEvent,
    TrueFromStart,
    TurnsNegative,
    UnreliableTrough,
    describe_negatives,
)

if TYPE_CHECKING:
    from compartml.solve.stochastic.effort import LongWait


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
                    f"{listed} fell below the solver's absolute tolerance and grew again, or could "
                    "have; if that is a new outbreak from the remnant, its timing is not reliable"
                )
            case MissedEvent(line, diagnostic):
                lines.append(f"line {line}: {diagnostic}")
            case TrueFromStart(line):
                lines.append(
                    f"the condition on line {line} holds from the start, so its event fires only "
                    "if it turns false and then true"
                )
    return lines


def describe_wait(wait: LongWait) -> str:
    outcome = f"this takes roughly {_in_words(wait.seconds)}"
    if wait.jumps > wait.most_jumps:
        outcome += f", and fails at the limit of {wait.most_jumps:,} jumps"
    return (
        f"An exact run of this model makes about {wait.jumps:.2g} jumps, unless it dies out early, "
        f"so {outcome}. --leap (leap=True in Python) is far faster"
    )


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "a minute"
