"""The general condition that stands beside a theorem, such as R0 < 1.

A certificate is for one set of values, so none shows a condition. Still, a stored theorem must not
carry a condition that belongs to another kind of theorem.
"""

from __future__ import annotations

import enum
import re

from compartml.proof.checker.basics import require


class GeneralCondition(enum.Enum):
    """Each value is the wording that theorems are stored with."""

    ROUTH_HURWITZ = "the Routh-Hurwitz conditions at that state"
    LOCAL_THRESHOLD = "R0 < 1, if the state is stable without disease"
    BELOW_THRESHOLD = (
        "R0 < 1, with the inequalities of the proof, which are checked at these values"
    )
    ABOVE_THRESHOLD = (
        "R0 > 1, with the inequalities of the proof, which are checked at these values"
    )
    NECESSARY = "R0 <= 1 is needed"


# How the first release worded GeneralCondition.NECESSARY.
_EARLIER_NECESSARY = "R0 < 1 is needed, but is not enough by itself"
# The start of "R0 = beta/gamma < 1". The formula is not checked.
_R0_WITH_FORMULA = re.compile(r"^R0 = [^<>]*(?= [<>])")


def condition_of(about: str, scope: str, verdict: str) -> GeneralCondition | None:
    """What this kind of theorem needs in general, if anything can be said."""
    if scope in ("positive", "bounded"):
        return None
    is_endemic = about == "endemic"
    if scope == "local":
        return GeneralCondition.ROUTH_HURWITZ if is_endemic else GeneralCondition.LOCAL_THRESHOLD
    if verdict == "proved":
        return GeneralCondition.ABOVE_THRESHOLD if is_endemic else GeneralCondition.BELOW_THRESHOLD
    return GeneralCondition.NECESSARY if about == "disease_free" else None


def require_condition(stated: object, expected: GeneralCondition | None) -> None:
    if stated is None:
        return
    # A model that has no R0 falls back on the Routh-Hurwitz conditions.
    wordings = [GeneralCondition.ROUTH_HURWITZ.value]
    if expected is not None:
        wordings.append(expected.value)
    if expected is GeneralCondition.NECESSARY:
        wordings.append(_EARLIER_NECESSARY)
    without_formula = _R0_WITH_FORMULA.sub("R0", str(stated))
    require(without_formula in wordings, "the theorem names another condition")
