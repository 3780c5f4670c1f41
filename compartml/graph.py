"""Reachability in the small graphs that describe a model's structure."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def successors(edges: Iterable[tuple[Node, Node]]) -> Callable[[Node], list[Node]]:
    """A function that gives the nodes to which the edges from a node lead."""
    table: dict[Node, list[Node]] = {}
    for start, end in edges:
        table.setdefault(start, []).append(end)
    return lambda node: table.get(node, [])


def reachable(
    starts: Iterable[Node], after: Callable[[Node], Iterable[Node]], avoiding: Collection[Node] = ()
) -> set[Node]:
    """The starts and all that follows them, by paths that stay out of `avoiding`."""
    found = {node for node in starts if node not in avoiding}
    pending = list(found)
    while pending:
        fresh = {
            node for node in after(pending.pop()) if node not in found and node not in avoiding
        }
        found |= fresh
        pending += fresh
    return found
