"""Differentiates a graph along a direction, by the chain rule (forward-mode differentiation).

The caller says how fast some registers change. If S changes by dS and I by dI, then `S*I` changes
by `dS*I + S*dI`, which is again a graph. A jump is ignored, as in expr/derivative.py: a condition
has the derivative 0, and a choice has that of the branch in force.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from compartml.expr.derivative import partial
from compartml.expr.tree import Expr, Op, Ref
from compartml.native.tape.formulas import FormulaWriter
from compartml.native.tape.graph import Scalar, nodes_behind


class Changes:
    """The derivatives of nodes, given those of some registers. Other registers stay fixed."""

    def __init__(self, of_registers: Mapping[Scalar, Scalar]) -> None:
        self._known = dict(of_registers)

    def __call__(self, results: Sequence[Scalar]) -> list[Scalar]:
        known = self._known
        for node in nodes_behind(results, known.__contains__):
            changes = [known[arg] for arg in node.args]
            is_fixed = all(change.value == 0 for change in changes)
            known[node] = node.graph.zero if is_fixed else _chain_rule(node, changes)
        return [known[result] for result in results]


def _chain_rule(node: Scalar, changes: list[Scalar]) -> Scalar:
    """`changes` are the derivatives of the node's arguments."""
    first, last = node.args[0], node.args[-1]
    match node.op:
        case "+":
            return changes[0] + changes[1]
        case "*":
            return changes[0] * last + first * changes[1]
        case "/":
            return (changes[0] - node * changes[1]) / last
        case "<" | "<=" | "==":
            return node.graph.zero
        case "if":
            return first.where(changes[1], changes[2])
        case "min":
            return (first <= last).where(*changes)
        case "max":
            return (first >= last).where(*changes)
        case "^":
            by_base = last * node.graph.apply("^", first, last - 1)
            # 0^p is 0 for every p above 0, although log(0) is not finite.
            by_power = node.equals(0).where(0, node * node.graph.apply("log", first))
            return _scaled(by_base, changes[0]) + _scaled(by_power, changes[1])
    writer = FormulaWriter(node.graph, node.graph.zero, {"x": first})
    return _scaled(writer(_derivative_of(node.op), {}), changes[0])


def _scaled(derivative: Scalar, change: Scalar) -> Scalar:
    """Their product. It is 0 if nothing changes, even where sqrt(x) is infinitely steep."""
    return change.equals(0).where(0, derivative * change)


@functools.cache
def _derivative_of(function: str) -> Expr:
    """That of function(x) by x, from the table of functions."""
    return partial(Op(function, (Ref("x"),)), Ref("x"))
