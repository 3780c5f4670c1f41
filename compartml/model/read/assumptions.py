"""Reads `assume` statements, and checks that the given values meet them."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from compartml.diagnostics import Findings
from compartml.expr.tree import Expr, Op, Var, all_of
from compartml.model.definition import CLOCK
from compartml.model.names import levels_at
from compartml.model.parts import Assumption
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope
from compartml.model.values import Values
from compartml.syntax.nodes import Node

_FORM = "write it as in `assume mu_T < mu_I`"
# Sides such as 0.1 + 0.2 and 0.3 differ by about this share of their size, through rounding.
_ROUNDING = 1e-14


def read_assumptions(scope: Scope, node: Node) -> list[Assumption]:
    """One for each comparison of the statement. `a < b < c` gives two."""
    condition_node, loop = node.node(0), node.part("loop")
    resolver, errors_before = Resolver(scope), scope.findings.error_count
    variables, filters = resolver.loop(loop)
    resolver.bounds = filters
    condition = resolver.condition(condition_node)
    resolver.require_used(loop, [condition], errors_before)
    if scope.findings.error_count > errors_before:
        return []
    return comparisons_in(scope, condition_node, condition, variables, all_of(filters))


def comparisons_in(
    scope: Scope,
    node: Node,
    condition: Expr,
    variables: tuple[Var, ...] = (),
    only_if: Expr | None = None,
    code: str = "E310",
) -> list[Assumption]:
    """The comparisons that `condition` joins with `and`, each with its larger side first."""
    rest = variables, only_if, scope.source.place(node)
    match condition:
        case Op("and", parts):
            groups = (comparisons_in(scope, node, part, variables, only_if, code) for part in parts)
            return list(itertools.chain.from_iterable(groups))
        case Op(">", (larger, smaller)) | Op("<", (smaller, larger)):
            return [Assumption(larger, ">", smaller, *rest)]
        case Op(">=", (larger, smaller)) | Op("<=", (smaller, larger)):
            return [Assumption(larger, ">=", smaller, *rest)]
        case Op("==", (left, right)):
            return [Assumption(left, "=", right, *rest)]
    hint = "compare with <, <=, >, >= or =, and join comparisons with `and`"
    raise scope.fault(code, node, "only comparisons that all hold can be assumed", hint)


def check_assumptions(values: Values, skipped: Collection[str], findings: Findings) -> None:
    """`skipped` are the names whose values are missing or already known to be wrong."""
    definition = values.definition
    for assumption in definition.assumptions:
        read = definition.inputs(assumption.larger) | definition.inputs(assumption.smaller)
        varying = sorted(read - definition.parameters.keys())
        if varying == [CLOCK]:
            findings.add("E310", assumption.place, "the assumption depends on time", _FORM)
        elif varying:
            name = next(name for name in varying if name != CLOCK)
            message = f"the assumption depends on the compartment '{name}'"
            hint = "`assume` is about parameters; to bound compartments, use `region`"
            findings.add("E310", assumption.place, message, hint)
        elif not read:
            findings.add("E310", assumption.place, "the assumption names no parameter", _FORM)
        elif read.isdisjoint(skipped):
            _check_values(values, assumption, findings)


def _check_values(values: Values, assumption: Assumption, findings: Findings) -> None:
    variables = assumption.variables
    larger, smaller = np.broadcast_arrays(
        values.of(assumption.larger, variables), values.of(assumption.smaller, variables)
    )
    margin = _ROUNDING * np.maximum(np.abs(larger), np.abs(smaller))
    holds = {
        ">": larger > smaller,
        ">=": larger >= smaller - margin,
        "=": np.abs(larger - smaller) <= margin,
    }[assumption.relation]
    if assumption.filter is not None:
        holds = holds | (values.of(assumption.filter, variables) == 0)
    if not holds.all():
        first = tuple(np.argwhere(~holds)[0])
        needed = f"{larger[first]:.6g} {assumption.relation} {smaller[first]:.6g}"
        message = (
            f"the values break this assumption{levels_at(variables, first)}: {needed} is false"
        )
        findings.add("E310", assumption.place, message, "change the values, or the assumption")
