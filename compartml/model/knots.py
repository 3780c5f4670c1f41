"""Checks the knots of each `interpolate` and `spline`: they are constant, and they increase."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from compartml.diagnostics import Findings, Place
from compartml.expr.functions import knots_of
from compartml.expr.tree import Expr, free_variables, walk
from compartml.model.definition import Definition
from compartml.model.values import Values

SORT_THE_KNOTS = "sort the knots, and give each only once"


def check_knots(values: Values, findings: Findings) -> None:
    for place, knots in _placed_knots(values.definition):
        if not all(map(values.definition.is_constant, knots)):
            hint = "write the knots from numbers and parameters, and move x instead"
            findings.add("E404", place, "a knot depends on time or on a compartment", hint)
        elif message := _disorder_at(values, knots):
            findings.add("E404", place, message, SORT_THE_KNOTS)


def inputs_of_knots(definition: Definition) -> set[str]:
    """The parameters that some knot reads."""
    return {
        name
        for _, knots in _placed_knots(definition)
        for k in knots
        for name in definition.inputs(k)
    }


def first_disorder(values: Values) -> str | None:
    """What is wrong with the first curve whose knots do not increase at these values, if any."""
    messages = (_disorder_at(values, knots) for _, knots in _placed_knots(values.definition))
    return next(filter(None, messages), None)


def _disorder_at(values: Values, knots: tuple[Expr, ...]) -> str | None:
    variables = free_variables(*knots)
    return disorder([values.of(knot, variables) for knot in knots])


def disorder(knots: Sequence[np.ndarray]) -> str | None:
    """Names the first knot that is not above the one before. One with no value is passed over."""
    positions = map(np.ravel, knots)
    for number, (before, after) in enumerate(itertools.pairwise(positions), 2):
        wrong = after <= before
        if wrong.any():
            return (
                f"the knots must increase, but knot {number} is {after[wrong][0]:g} "
                f"and the one before it is {before[wrong][0]:g}"
            )
    return None


@functools.lru_cache(maxsize=16)
def _placed_knots(definition: Definition) -> list[tuple[Place, tuple[Expr, ...]]]:
    """The knots of each curve, with the place of its statement."""
    return [
        (place, knots)
        for place, expr in _placed_expressions(definition)
        for knots in map(knots_of, walk(expr))
        if knots
    ]


def _placed_expressions(definition: Definition) -> Iterator[tuple[Place, Expr]]:
    for quantity in (*definition.parameters.values(), *definition.compartments.values()):
        for assignment in quantity.assignments:
            yield assignment.place, assignment.value
    for let in definition.lets.values():
        yield let.place, let.value
    for flow in definition.flows:
        yield flow.place, flow.rate
    for event in definition.events:
        for expr in event.expressions:
            yield event.place, expr
