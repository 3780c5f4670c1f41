"""Refuses a model that is short to write but would be endless to work with.

Thirty lets of the form `let b = a + a`, each built on the one before, have a billion terms once
written out. With `a*a` they have such an exponent. Both are counted here without writing
anything out.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from compartml import limits
from compartml.diagnostics import Findings, Place
from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import Choice, Expr, Ref, Var, children, free_variables, is_op, walk
from compartml.model.definition import Definition
from compartml.model.parts import Quantity


class _Size(NamedTuple):
    """The number of terms and the highest power, with every name written out."""

    terms: int
    degree: float


class _Sizes:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._known = findings, dict[str, _Size]()

    def add(self, name: str, expr: Expr, place: Place) -> None:
        """Reports `expr` if it is too large, and otherwise keeps its size under `name`."""
        size = self._of(expr)
        if size.terms > limits.WRITTEN_OUT_TERMS:
            message = (
                f"with its names written out, this has over {limits.WRITTEN_OUT_TERMS:,} terms"
            )
            self._findings.add("E104", place, message, "write 2*x for x + x, and use indices")
        elif size.degree > limits.DEGREE:
            message = f"its powers and products reach an exponent above {limits.DEGREE:,}"
            self._findings.add("E104", place, message, "write x^n as exp(n*log(x))")
        else:
            self._known[name] = max(size, self._known.get(name, size))

    def _of(self, expr: Expr) -> _Size:
        if isinstance(expr, Ref):
            return self._known.get(expr.name, _Size(1, 1))
        parts = list(map(self._of, children(expr)))
        if isinstance(expr, Choice):  # One entry of an array is read at a time.
            return max(parts)
        terms, degrees = 1 + sum(part.terms for part in parts), [part.degree for part in parts]
        if is_op(expr, "^"):
            return _Size(terms, max(degrees[0] * _exponent(expr.args[1]), degrees[1]))
        return _Size(terms, sum(degrees) if is_op(expr, "*", "/") else max(degrees, default=1))


def _exponent(expr: Expr) -> float:
    """Its size if it is written in plain numbers, and else 1."""
    if not any(isinstance(node, Ref | Var) for node in walk(expr)):
        value = abs(float(evaluate_over(expr, free_variables(expr), lambda _: math.nan)))
        return 1 if math.isnan(value) else max(value, 1)
    return 1


def check_sizes(definition: Definition, order: Iterable[str], findings: Findings) -> None:
    """`order` has each name after those it is written from. A compartment counts as its start."""
    sizes = _Sizes(findings)
    for named in map(definition.named, order):
        if isinstance(named, Quantity):
            for assignment in named.assignments:
                sizes.add(named.name, assignment.value, assignment.place)
        else:
            sizes.add(named.name, definition.lets[named.name].value, named.place)
    for flow in definition.flows:
        sizes.add("", flow.rate, flow.place)
    for event in definition.events:
        for expr in event.expressions:
            sizes.add("", expr, event.place)
