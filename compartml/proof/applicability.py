"""Whether theorems can be sought at all: the model must have values, be constant and be small."""

from __future__ import annotations

from compartml.analysis import Results
from compartml.proof.reasons import TooManyStates, Unproved, ValuesMissing, WhyUnknown

# Beyond this, exact arithmetic would only use up its budget.
_MOST_STATES = 40


def why_not_applicable(results: Results) -> WhyUnknown | None:
    if results.has_placeholders:
        return ValuesMissing([*results.missing_parameters, *results.unsized])
    if results.at is None and results.varies_in_time:
        return Unproved.CHANGES_IN_TIME
    if results.definition.size > _MOST_STATES:
        return TooManyStates(_MOST_STATES)
    return None
