"""Finds where an expression of the state turns back, so that the solver can look there.

`abs(R - 300) < 1` is false at both ends of a solver step that takes R from 290 to 310. But
`R - 300` changes sign in that step, and where it does the condition is true. So the solver also
watches the inside of each `abs`, `min`, `max`, square, sine and cosine within a comparison.

A rate with a single corner, such as `min(v, k*S)`, needs no watching: it stays changed once the
corner is passed, and the solver's error control sees that. Only corners that can make a window,
as in `max(0, 1 - abs(R - 300))`, are watched. A curve can make one between any of its knots.

A quotient can make a narrow pulse in time, where its denominator comes close to zero. So the parts
of a denominator that depend on time alone are found here too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from compartml.codegen.program import Program, Stage
from compartml.expr.functions import CURVES, function_of
from compartml.expr.tree import (
    Expr,
    Num,
    Op,
    Ref,
    Series,
    add,
    children,
    is_op,
    names_in,
    split_product,
    split_sum,
    walk,
)


def corners(node: Expr) -> list[Expr]:
    """What is zero where the node has a corner."""
    function = function_of(node)
    if function is None or function.breaks_at_zero is None:
        return []
    return function.breaks_at_zero(*children(node))


def turning_points(node: Expr) -> list[Expr]:
    """What is zero where the node can turn back."""
    match node:
        case Op("^", (base, Num(power))) if power > 0 and power % 2 == 0:
            return [base]
    return corners(node)


def half_turns(node: Expr) -> Expr | None:
    """What is a whole number where a sine or cosine turns back."""
    function = function_of(node)
    if function is None or function.turns_at_whole is None:
        return None
    return function.turns_at_whole(*children(node))


def timed_denominators(program: Program, denominator: Expr) -> Iterator[Expr]:
    """The functions of time alone whose zeros and turning points can make a denominator small.

    With u = (t - 50)/0.01, both `N*(1 + u*u)` and `1 + u*u + I/N` give 1 + u*u.
    """
    stage = program.stage(denominator)
    if stage == Stage.CONSTANT or isinstance(denominator, Series):
        return  # A series turns only at its points, and the solver stops at those anyway.
    if isinstance(denominator, Ref):
        step = program.steps.get(denominator.name)
        parts = [step.value] if step else []
    elif is_op(denominator, "*", "/", "neg"):
        parts = split_product(denominator)[1]
    elif stage == Stage.TIME:
        yield denominator
        parts = []
    elif is_op(denominator, "+"):
        terms = split_sum(denominator)
        parts = [term for term in terms if program.stage(term) == Stage.STATE]
        parts.append(add(*(term for term in terms if program.stage(term) < Stage.STATE)))
    else:
        parts = [*children(denominator)]
    for part in parts:
        yield from timed_denominators(program, part)


def window_edges(program: Program, value: Expr) -> Iterator[Expr]:
    """The corners in the value of a step that can open or close a window on the state."""
    kinked = [node for node in walk(value) if corners(node) and _state_read(program, node)]
    for node in kinked:
        steps = program.steps_behind(names_in(node))
        inside = [*list(walk(node))[1:], *(part for step in steps for part in walk(step.value))]
        has_partner = any(
            _state_read(program, other) == _state_read(program, node)
            and other not in walk(node)
            and node not in walk(other)
            for other in kinked
        )
        if (
            has_partner
            or is_op(node, *CURVES)
            or any(_turns_back(program, part) for part in inside)
        ):
            yield from corners(node)


def _turns_back(program: Program, node: Expr) -> bool:
    """Whether the node can rise and then fall while what it reads only rises."""
    if is_op(node, "^"):
        is_square_of_sum = turning_points(node) and is_op(node.args[0], "+")
        return bool(is_square_of_sum and _state_read(program, node))
    if is_op(node, "abs", *CURVES) or half_turns(node):
        return bool(_state_read(program, node))
    # Two sums of the same states, as in (R - 299)*(301 - R), may run in opposite directions.
    parts = node.args if is_op(node, "min", "max") else split_product(node)[1]
    read = [_state_read(program, part) for part in parts if is_op(part, "+")]
    return any(first and first == second for first, second in itertools.combinations(read, 2))


def _state_read(program: Program, expr: Expr) -> set[Ref]:
    return {n for n in walk(expr) if isinstance(n, Ref) and program.stage(n) == Stage.STATE}
