"""What there is to say about the outcomes at many points, as values.

report/explore_notes.py puts them into words. A sweep of 400 points must not end in 400 notes, so
`Tally` counts together the remarks that are of one kind.
"""

from __future__ import annotations

import enum
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from compartml.analysis import Missing
from compartml.solve.concerns import MOST_NAMED, Concern, MissedEvent, TurnsNegative


class NoOutcome(enum.Enum):
    NEGATIVE_START = enum.auto()
    NO_INDEX = enum.auto()
    # Why there is no endemic level.
    PERIODIC = enum.auto()
    SEVERAL_STABLE = enum.auto()
    NONE_STABLE = enum.auto()


@dataclass(frozen=True)
class FailedComputation:
    """The message and the hint of an error."""

    message: str
    hint: str


@dataclass(frozen=True)
class LeftOut:
    # As the user wrote it, such as "peak(I)".
    outcome: str
    reason: NoOutcome | Missing | FailedComputation


@dataclass(frozen=True)
class StillRising:
    """The time of this output's peak is the end of the run."""

    output: str


@dataclass(frozen=True)
class Bistable:
    """The disease-free state is stable, as well as the endemic one whose level is given."""


@dataclass(frozen=True)
class HeldPopulation:
    """R0 takes a population at its initial size, because it has no disease-free equilibrium."""


@dataclass(frozen=True)
class MoreNegatives:
    """How many compartments turn negative besides those that are named."""

    count: int


Remark = LeftOut | StillRising | Bistable | HeldPopulation | MoreNegatives | Concern


def remarks_on_run(concerns: list[Concern]) -> list[Remark]:
    negatives = [each for each in concerns if isinstance(each, TurnsNegative)]
    remarks: list[Remark] = [*negatives[:MOST_NAMED]]
    if len(negatives) > MOST_NAMED:
        remarks.append(MoreNegatives(len(negatives) - MOST_NAMED))
    return remarks + [each for each in concerns if not isinstance(each, TurnsNegative)]


def _kind(remark: Remark) -> Hashable:
    """The same for remarks that differ only in details, such as the time at which a run fails."""
    match remark:
        case LeftOut(outcome, Missing(cause, about, _, because)):
            return outcome, cause, about, because and because.cause
        case LeftOut(outcome, FailedComputation(_, hint)):
            # Errors with one remedy have one kind of cause.
            return outcome, hint
        case TurnsNegative(name):
            return TurnsNegative, name
        case MissedEvent(line):
            return MissedEvent, line
        case MoreNegatives():
            return MoreNegatives
    return remark


@dataclass
class CountedRemark:
    """The first remark of its kind, and the number of points that have one of that kind."""

    first: Remark
    points: int = 0
    # Whether the details are different at some of those points.
    varies: bool = False


class Tally:
    def __init__(self) -> None:
        self._by_kind: dict[Hashable, CountedRemark] = {}

    def add(self, remarks: Iterable[Remark]) -> None:
        """Counts the remarks of one point."""
        for kind, remark in {_kind(each): each for each in remarks}.items():
            counted = self._by_kind.setdefault(kind, CountedRemark(remark))
            counted.points += 1
            counted.varies |= remark != counted.first

    @property
    def counted(self) -> list[CountedRemark]:
        return list(self._by_kind.values())


@dataclass(frozen=True)
class NotOver:
    """At this many points, a longer run would give another value of `kind(output)`."""

    kind: str
    output: str
    points: int
    end: float
    # The varied values at the first such point.
    example: dict[str, float]
