"""The arrows of a flow diagram: one for each pair of compartments, with parallel flows added up."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from compartml.expr.tree import Expr, add, product, split_guard, split_product
from compartml.model.definition import Definition
from compartml.model.parts import Flow


@dataclass(frozen=True)
class Arrow:
    """An end that is None lies outside the model."""

    source: str | None
    target: str | None
    rate: Expr


def arrows(definition: Definition) -> list[Arrow]:
    rates: dict[tuple[str | None, str | None], list[Expr]] = {}
    for flow in definition.flows:
        for source, target in itertools.product(_ends(flow.losers), _ends(flow.gainers)):
            rates.setdefault((source, target), []).append(_label(flow, source))
    return [Arrow(source, target, add(*parts)) for (source, target), parts in rates.items()]


def _ends(names: Sequence[str]) -> Sequence[str | None]:
    return names or [None]


def _label(flow: Flow, source: str | None) -> Expr:
    """As in papers, the rate per individual of the source, if the source is a factor of it."""
    condition, rate = split_guard(flow.rate)
    is_filter = condition is not None and bool(flow.variables)
    sign, above, below = split_product(rate if is_filter else flow.rate)
    for _, member in flow.sources:
        if member.name == source and member in above:
            above.remove(member)
            break
    return product(above, below, sign)
