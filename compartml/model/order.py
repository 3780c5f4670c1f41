"""Puts definitions in an order in which each can be computed from those before it."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping

from compartml import limits
from compartml.diagnostics import Place, fault


def in_order(needs: Mapping[str, Iterable[str]], places: Mapping[str, Place]) -> list[str]:
    """The names, each after those it needs and otherwise in their given order."""
    graph = {name: [n for n in needed if n in needs] for name, needed in needs.items()}
    _refuse_cycles_and_long_chains(graph, places)
    ordered: dict[str, None] = {}

    def visit(name: str) -> None:
        if name not in ordered:
            for needed in graph[name]:
                visit(needed)
            ordered[name] = None

    for name in graph:
        visit(name)
    return list(ordered)


def _refuse_cycles_and_long_chains(
    graph: dict[str, list[str]], places: Mapping[str, Place]
) -> None:
    depth: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(graph).static_order():
            depth[name] = 1 + max((depth[needed] for needed in graph[name]), default=0)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"'{cycle[0]}' is defined through itself: {' needs '.join(cycle)}"
        raise fault("E204", places[cycle[0]], message, "give one of them a plain value") from None
    deepest = max(depth, key=depth.__getitem__, default=None)
    if deepest is not None and depth[deepest] > limits.DEFINITION_DEPTH:
        message = f"'{deepest}' rests on a chain of over {limits.DEFINITION_DEPTH} definitions"
        raise fault("E104", places[deepest], message, "use an index for a long chain")
