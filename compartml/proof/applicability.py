"""Whether theorems can be sought at all: the model must have values, be constant and be small."""

from __future__ import annotations

import numpy as np

from compartml.analysis import ModelAtInstant, Results
from compartml.expr.tree import Expr, Ref, split_product, split_sum, walk
from compartml.proof.reasons import (
    TooManyDenominators,
    TooManyStates,
    Unproved,
    ValuesMissing,
    WhyUnknown,
)

# Beyond these, exact arithmetic would only use up its budget.
_MOST_STATES = 24
_MOST_DIVISORS = 3


def why_not_applicable(results: Results) -> WhyUnknown | None:
    if results.has_placeholders:
        return ValuesMissing([*results.missing_parameters, *results.unsized])
    if results.at is None and results.varies_in_time:
        return Unproved.CHANGES_IN_TIME
    if results.definition.size > _MOST_STATES:
        return TooManyStates(_MOST_STATES, is_global=False)
    if len(_varying_denominators(results.instant)) > _MOST_DIVISORS:
        return TooManyDenominators(_MOST_DIVISORS)
    return None


def _varying_denominators(instant: ModelAtInstant) -> set[Expr]:
    """What the spec divides by, if that reads a compartment and is not a conserved total."""
    model, conserved = instant.structure.model, _conserved_sums(instant)
    written = [flow.rate for flow in model.flows] + [let.value for let in model.lets.values()]
    denominators: set[Expr] = set()
    for expr in written:
        for node in walk(expr):
            _, _, below = split_product(node)
            denominators.update(below)
    # A name such as N counts as the sum that it stands for.
    expanded = (
        model.body(d) if isinstance(d, Ref) and d.name in model.lets else d for d in denominators
    )
    return {d for d in expanded if model.uses_state(d) and frozenset(split_sum(d)) not in conserved}


def _conserved_sums(instant: ModelAtInstant) -> list[frozenset[Expr]]:
    """The totals of plain compartments that appear to be conserved."""
    names, laws = instant.structure.model.state_names, instant.laws.weights.toarray()
    plain = (row for row in laws if set(row) <= {0, 1})
    return [frozenset(Ref(names[at]) for at in np.flatnonzero(row)) for row in plain]
