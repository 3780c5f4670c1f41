"""The work space of native code: one block, in which each array of a model has a fixed place.

The keys of arrays that are not the model's own start with a space, which no name in a spec does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from compartml.expr.tree import Series, Table
from compartml.native.builder import REAL, Array, FunctionBuilder, Value

Key = str | Table | Series
# Gives the number of the member that is in a lane.
MemberInLane = Callable[[int | Value], Value]


class Memory:
    """Where each array lies in the work space. An entry has a number for each lane."""

    def __init__(self) -> None:
        self.size = 0
        self.places: dict[Key, tuple[int, tuple[int, ...]]] = {}

    def add(self, key: Key, *shape: int) -> int:
        """Makes room for an array, unless it has some already, and gives its first position."""
        if key not in self.places:
            self.places[key] = self.size, shape
            self.size += math.prod(shape)
        return self.places[key][0]

    def add_joined(self, key: Key, parts: Mapping[str, tuple[int, ...]]) -> None:
        """Lays arrays of these shapes end to end, so that `key` stands for them all."""
        first = self.size
        for part, shape in parts.items():
            self.add(part, *shape)
        self.places[key] = first, (self.size - first,)

    def slice_of(self, key: Key) -> slice:
        first, shape = self.places[key]
        return slice(first, first + math.prod(shape))

    def count(self, key: Key) -> int:
        return math.prod(self.places[key][1])


class MemberTable(NamedTuple):
    """The arguments of a native function that say which members to run, and with which inputs."""

    # How many members, chosen members and varied inputs there are.
    counts: Array
    # The numbers of the members to run.
    chosen: Array
    # Where in the work space each varied input lies, and its values, shaped (varied, members).
    positions: Array
    values: Array

    def groups(self, code: FunctionBuilder) -> Iterator[MemberInLane]:
        """A loop that puts the chosen members into the lanes, as many at a time as there are."""
        work, members = code.arguments[0], self.counts[0]
        for position in code.in_groups(self.counts[1]):

            def member_in(lane: int | Value, position: MemberInLane = position) -> Value:
                return self.chosen[position(lane)]

            for lane in code.loop(code.width):
                column = self.values + member_in(lane)
                for at in code.loop(self.counts[2]):
                    (work + self.positions[at]).of(REAL)[lane] = column[at * members]
            yield member_in


def store_by_member(
    member_in: MemberInLane, parts: list[tuple[Array, int]], destination: Array
) -> None:
    """Copies arrays of these lengths out of the lanes, end to end into a row for each member."""
    code = destination.code
    for lane in code.loop(code.width):
        row = destination + member_in(lane) * sum(count for _, count in parts)
        for array, count in parts:
            for at in code.loop(count) if count > 1 else range(count):
                row[at] = (array + at).of(REAL)[lane]
            row += count
