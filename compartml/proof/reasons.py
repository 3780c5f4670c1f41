"""Why a theorem stays unknown. `report/proof_notes.py` puts each reason into words."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import TypeAlias

from compartml.numerics.budget import Stop
from compartml.proof.checker.certificate import Form


class Unproved(enum.Enum):
    """The part of a proof that the search did not find, or the premise that the model lacks."""

    CHANGES_IN_TIME = enum.auto()
    NOT_ENCLOSED = enum.auto()
    NOT_RATIONAL = enum.auto()
    ZERO_EIGENVALUE = enum.auto()
    UNSTABLE_OUTSIDE_REGION = enum.auto()
    POSITIVITY = enum.auto()
    INVARIANT_REGION = enum.auto()
    INVARIANT_TOTALS = enum.auto()
    BOUNDED_SOLUTIONS = enum.auto()
    EXISTENCE = enum.auto()
    POSITIVE_DENOMINATOR = enum.auto()
    R0_NOT_BELOW_ONE = enum.auto()
    LINEAR_LYAPUNOV_FUNCTION = enum.auto()
    HEALTHY_SETTLE = enum.auto()
    VOLTERRA_FUNCTION = enum.auto()
    PERSISTENCE = enum.auto()
    ONE_EQUILIBRIUM_INSIDE = enum.auto()
    DULAC_FUNCTION = enum.auto()
    COMPOUND_SIGNS = enum.auto()
    LOZINSKII_MEASURE = enum.auto()


@dataclass(frozen=True)
class ValuesMissing:
    """Parameters or initial sizes that have no value."""

    names: list[str]


@dataclass(frozen=True)
class TooManyStates:
    limit: int


@dataclass(frozen=True)
class TooManyDimensions:
    """More are left than the three that the criterion of Li and Muldowney handles."""

    count: int


@dataclass(frozen=True)
class StartOutsideRegion:
    """An invariant region was found, but the spec's start breaks these of its bounds."""

    bounds: list[Form]


@dataclass(frozen=True)
class CheckerRefused:
    """The message with which the checker rejected the equations or a certificate."""

    message: str


@dataclass(frozen=True)
class BothRoutesFailed:
    """Neither a Goh-Volterra function nor the route through persistence gave a proof."""

    first: WhyUnknown
    second: WhyUnknown


WhyUnknown: TypeAlias = (
    Unproved
    | Stop
    | ValuesMissing
    | TooManyStates
    | TooManyDimensions
    | StartOutsideRegion
    | CheckerRefused
    | BothRoutesFailed
)


class Stuck(Exception):
    """The search found no way on."""

    def __init__(self, reason: WhyUnknown) -> None:
        super().__init__(reason)
        self.reason = reason
