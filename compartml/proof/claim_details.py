"""The outcome of a claim, and the reasons for it. `report/claim_text.py` puts them into words."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import TypeAlias

from compartml.analysis import Missing
from compartml.numerics.budget import Stop
from compartml.proof.checker.general.certificate import StoredPremise
from compartml.proof.checker.statements import Premises
from compartml.proof.general.prover import GeneralFinding
from compartml.proof.meaningful import RegionFault
from compartml.proof.prover import Finding
from compartml.symbolic.expressions import Formula


class ClaimRemark(enum.Enum):
    """The details that need no figures."""

    VALUE_MISSING = enum.auto()
    NOT_COMPUTED = enum.auto()
    NO_THRESHOLD = enum.auto()
    NO_ENDEMIC_STATE = enum.auto()
    NO_ENDEMIC_STATE_FOUND = enum.auto()
    LIST_MAY_BE_INCOMPLETE = enum.auto()
    ANY_NUMBER_IMMUNE = enum.auto()
    SAME_FUNCTION = enum.auto()
    TOO_FEW_TRIALS = enum.auto()
    # Why two formulas that agree in numbers were not shown to be the same.
    RESULT_HAS_NO_FORMULA = enum.auto()
    RATE_SWITCHES = enum.auto()
    IDENTITY_NOT_SHOWN = enum.auto()


@dataclass(frozen=True)
class BifurcationParameter:
    """The parameter that was varied to bring R0 to 1."""

    label: str


@dataclass(frozen=True)
class StabilityEvidence:
    """The theorem that decides a claim of stability, and the `region` lines that it did not use."""

    theorem: Finding
    faults: list[RegionFault]


@dataclass(frozen=True)
class DiffersHere:
    """The value of a claimed formula that is wrong even at the present values."""

    claimed: float


@dataclass(frozen=True)
class DiffersNearby:
    """By how much two formulas differ near the present values, as a share of their size."""

    share: float


@dataclass(frozen=True)
class DiffersElsewhere:
    """The two sides of a claim, at other values of the parameters."""

    claimed: float
    computed: float


@dataclass(frozen=True)
class WithinTolerance:
    trials: int


@dataclass(frozen=True)
class AgreesInNumbersOnly:
    trials: int
    why: ClaimRemark | Stop


@dataclass(frozen=True)
class GeneralEvidence:
    """`further` are the premises that the theorem has and the claim lacks."""

    theorem: GeneralFinding
    further: list[StoredPremise]


ClaimDetail: TypeAlias = (
    ClaimRemark
    | Missing
    | BifurcationParameter
    | StabilityEvidence
    | GeneralEvidence
    | DiffersHere
    | DiffersNearby
    | DiffersElsewhere
    | WithinTolerance
    | AgreesInNumbersOnly
)


@dataclass(frozen=True)
class EquilibriumCount:
    # None for a continuum.
    count: int | None


@dataclass(frozen=True)
class ClaimOutcome:
    """`holds` is None if the claim is undecided. The last three fields are its premises."""

    holds: bool | None
    detail: ClaimDetail | None = None
    # A number, the direction of a bifurcation, a count, or a theorem with its verdict.
    computed: float | str | EquilibriumCount | Finding | None = None
    premises: Premises | None = None
    is_within_region: bool = False
    # Formulas that must be zero, as births less deaths is in a constant population.
    zeros: tuple[Formula, ...] = ()
