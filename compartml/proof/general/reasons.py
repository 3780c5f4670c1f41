"""Why a general theorem stays unknown. `report/general_notes.py` puts each reason into words."""

from __future__ import annotations

import enum

from compartml.numerics.budget import Stop
from compartml.proof.reasons import CheckerRefused, TooManyStates


class NotFound(enum.Enum):
    """The part of a proof that the search did not find, or what the model lacks."""

    CHANGES_IN_TIME = enum.auto()
    NO_INFECTION = enum.auto()
    CEILINGS = enum.auto()
    CONTINUUM = enum.auto()
    FREE_STATE_FORMULA = enum.auto()
    HEALTHY_SETTLE = enum.auto()
    ENDEMIC_EQUATIONS = enum.auto()
    COUNTEREXAMPLE = enum.auto()
    NO_VALUES_MEET_PREMISES = enum.auto()
    LYAPUNOV_FUNCTION = enum.auto()
    NO_ARGUMENT = enum.auto()


WhyNotGeneral = NotFound | Stop | TooManyStates | CheckerRefused


class NoProof(Exception):
    """The search found no way on."""

    def __init__(self, reason: WhyNotGeneral) -> None:
        super().__init__(reason)
        self.reason = reason
