"""Turns sections into a tape: numbers the registers, and lists the instructions.

An instruction is five whole numbers: the operation, the register of its result, and those of up to
three arguments. Most are `a*b + c`, which also serves for a sum, a product or a copy. Whatever
depends on the parameters alone moves to the section CONSTANTS. Other intermediate results share
registers, so that a large model still fits in the processor's cache.
"""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from compartml.expr.functions import FUNCTIONS
from compartml.native.tape.graph import ARITHMETIC, Scalar, Varies, nodes_behind
from compartml.native.tape.layout import Section, TapeSizes
from compartml.native.tape.model import Sections
from compartml.native.tape.switching import Assignments

MULTIPLY_ADD = "a*b + c"
# The number of an operation is its position here.
OPERATIONS = (
    MULTIPLY_ADD,
    *(op for op in ARITHMETIC if op not in ("+", "*")),
    *(name for name, function in FUNCTIONS.items() if function.c),
)
INSTRUCTION_LENGTH = 5


@dataclass(frozen=True)
class Listing:
    instructions: np.ndarray
    # The number of the first instruction of each section, and then their count.
    starts: np.ndarray
    # What each register holds at first. That matters only for those that hold a number.
    contents: np.ndarray
    sizes: TapeSizes[int]


def assemble(sections: Sections) -> Listing:
    blocks = [sections.fixed, sections.state, sections.rates, sections.inputs]
    blocks += [sections.outputs, sections.lines, sections.due]
    assembler = _Assembler([register for block in blocks for register in block])
    listings = list(map(assembler.section, sections.assignments))
    listings[Section.CONSTANTS] = assembler.constants()
    contents = np.zeros(assembler.register_count)
    for node, register in assembler.registers.items():
        contents[register] = node.value or 0
    counted = [sections.state, sections.inputs, sections.outputs, sections.lines, sections.due]
    counts = [sections.compartment_count, *map(len, counted), sections.gap_count]
    # Each block starts where the one before it ends.
    firsts = list(itertools.accumulate(map(len, blocks)))[:-1]
    return Listing(
        np.array([each for listing in listings for each in listing], dtype=np.int64),
        np.cumsum([0, *map(len, listings)], dtype=np.int64),
        contents,
        TapeSizes._make([*counts, *firsts, len(contents)]),
    )


class _Assembler:
    def __init__(self, first: list[Scalar]) -> None:
        # The nodes that keep their register for good: registers, numbers and constants.
        self.registers = {node: at for at, node in enumerate(first)}
        self.register_count = len(first)
        self._graph = first[0].graph
        self._free: list[int] = []

    def _fresh(self) -> int:
        self.register_count += 1
        return self.register_count - 1

    def _lasting(self, node: Scalar) -> int:
        if node not in self.registers:
            self.registers[node] = self._fresh()
        return self.registers[node]

    def constants(self) -> list[list[int]]:
        """Computes the constants that the sections so far have read."""
        listing = []
        for node in nodes_behind(list(self.registers), lambda node: not node.args):
            op, args = self._as_operation(node, None)
            listing.append(_instruction(op, self._lasting(node), list(map(self._lasting, args))))
        return listing

    def section(self, assignments: Assignments) -> list[list[int]]:
        def is_lasting(node: Scalar) -> bool:
            return not node.args or node.varies < Varies.DURING_A_RUN

        nodes = nodes_behind(assignments.values(), is_lasting)
        uses = Counter([*(arg for node in nodes for arg in node.args), *assignments.values()])
        # A product that only one sum reads is computed as a part of that sum.
        products = {node for node in nodes if node.op == "*" and uses[node] == 1}
        fused = {
            node: next((arg for arg in node.args if arg in products), None)
            for node in nodes
            if node.op == "+"
        }
        # A result goes straight to its register, unless this section also reads that.
        direct = {node: target for target, node in assignments.items() if not uses[target]}
        places: dict[Scalar, int] = {}
        listing, skipped = [], set(fused.values())
        for node in (node for node in nodes if node not in skipped):
            op, args = self._as_operation(node, fused.get(node))
            sources = [places[arg] if arg in places else self._lasting(arg) for arg in args]
            for arg in args:
                uses[arg] -= 1
                if not uses[arg] and arg in places:
                    self._free.append(places.pop(arg))
            places[node] = self._lasting(direct[node]) if node in direct else self._spare()
            listing.append(_instruction(op, places[node], sources))
        # A register that is both a result and a target is saved before any target is written.
        for node in assignments.values():
            if node in assignments and node not in places:
                places[node] = self._spare()
                listing.append(self._copy(places[node], self._lasting(node)))
        for target, node in assignments.items():
            source = places[node] if node in places else self._lasting(node)
            if source != self._lasting(target):
                listing.append(self._copy(self._lasting(target), source))
        targets = set(map(self._lasting, assignments))
        self._free += [register for register in places.values() if register not in targets]
        return listing

    def _spare(self) -> int:
        return self._free.pop() if self._free else self._fresh()

    def _as_operation(self, node: Scalar, product: Scalar | None) -> tuple[str, tuple[Scalar, ...]]:
        """`product` is the argument of a sum, if any, that is computed along with it."""
        first, last = node.args[0], node.args[-1]
        if product is not None:
            return MULTIPLY_ADD, (*product.args, last if product is first else first)
        if node.op == "+":
            return MULTIPLY_ADD, (first, self._graph.one, last)
        if node.op == "*":
            return MULTIPLY_ADD, (first, last, self._graph.zero)
        return node.op, node.args

    def _copy(self, target: int, source: int) -> list[int]:
        one, zero = self._lasting(self._graph.one), self._lasting(self._graph.zero)
        return _instruction(MULTIPLY_ADD, target, [source, one, zero])


def _instruction(op: str, result: int, sources: list[int]) -> list[int]:
    return [OPERATIONS.index(op), result, *sources, 0, 0][:INSTRUCTION_LENGTH]
