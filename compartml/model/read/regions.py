"""Reads `region` statements, and checks that each is linear and holds the initial state."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from compartml.diagnostics import Findings
from compartml.expr.tree import (
    Expr,
    Op,
    guarded,
    sub,
)
from compartml.model.names import levels_at
from compartml.model.parts import Region
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope
from compartml.model.values import Values
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.syntax.nodes import Node

_FORM = "write it as in `region s + e + i <= 1`"


def read_regions(scope: Scope, node: Node) -> list[Region]:
    """One region for each inequality of the statement. An equality gives two."""
    condition_node, loop = node.node(0), node.part("loop")
    resolver, errors_before = Resolver(scope), scope.findings.error_count
    variables, filters = resolver.loop(loop)
    resolver.bounds = filters
    condition = resolver.condition(condition_node)
    resolver.require_used(loop, [condition], errors_before)

    def excesses(part: Expr) -> list[Expr]:
        """The expressions that are at most zero where `part` holds."""
        match part:
            case Op("and", parts):
                return [excess for each in parts for excess in excesses(each)]
            case Op("<=", (left, right)) | Op(">=", (right, left)):
                return [sub(left, right)]
            case Op("==", (left, right)):
                return [sub(left, right), sub(right, left)]
            case Op("<" | ">" as op):
                message = "a region includes its boundary"
                raise scope.fault("E307", condition_node, message, f"write {op}= for {op}")
        message = "a region is made of inequalities that all hold"
        raise scope.fault("E307", condition_node, message, _FORM)

    place = scope.source.place(condition_node)
    found = [Region(guarded(filters, excess), variables, place) for excess in excesses(condition)]
    return found if scope.findings.error_count == errors_before else []


def check_regions(values: Values, skipped: Collection[str], findings: Findings) -> None:
    """`skipped` are the names whose values are missing or already known to be wrong."""
    definition = values.definition
    for region in definition.regions:
        excess = region.excess
        if not definition.uses_state(excess):
            hint = "to bound a parameter, give it a range: `parameter p = 0.3 in 0..1`"
            findings.add("E307", region.place, "the region bounds no compartment", hint)
        elif definition.uses_time(excess):
            findings.add("E307", region.place, "the region depends on time", _FORM)
        elif not definition.is_linear(excess, definition.compartments):
            hint = "use sums of compartments times constants: for I/N <= 0.1 write I <= 0.1*N"
            findings.add("E307", region.place, "the region is not linear in the compartments", hint)
        elif definition.inputs(excess).isdisjoint(skipped):
            _check_start(values, region, findings)


def _check_start(values: Values, region: Region, findings: Findings) -> None:
    excess = values.of(region.excess, region.variables)
    size = sum(np.abs(values.of(side, region.variables)) for side in region.sides)
    # Sizes that add up to the bound may pass it through rounding. NaN counts as outside.
    outside = ~(excess <= ROUNDING_SHARE * size) | np.isinf(excess)
    if outside.any():
        first = tuple(np.argwhere(outside)[0])
        message = f"the initial state is outside the region{levels_at(region.variables, first)}"
        if np.isfinite(excess[first]):
            message += f", by {excess[first]:.6g}"
            hint = "change the initial sizes, or the region"
        else:
            message, hint = "the region's bound is not a finite number", "look for a division by 0"
        findings.add("E307", region.place, message, hint)
