"""Writes the equations of a small batch with no strata as a constant matrix times a few terms.

In an SIR model with beta varied, dy/dt is a constant matrix times (S, I, R, beta*S*I/N). Only the
last term needs generated code, and a matrix product does the rest in one numpy call.

Most of the matrix is zeros, since a compartment exchanges with few others. In a model of hosts and
vectors, the hosts' rows hardly read the vectors' terms. So the rows are cut in two, and each part
multiplies only the columns that it needs. To make those lie together, the columns are laid out as:
the terms of the first part, all the compartments, the terms of the second part.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compartml.expr.tree import Expr, Ref, names_in, product, split_product
from compartml.model.transforms.members import Members
from compartml.model.values import Values

# With fewer rows or members, a second product costs more than it saves.
_FEWEST_ROWS_TO_CUT, _FEWEST_MEMBERS_TO_CUT = 6, 1000
# To fill in a term costs about as much as this many entries of a matrix.
_ENTRIES_PER_COLUMN = 8


class Block(NamedTuple):
    """The derivative of the compartments `rows` is `matrix` times the `columns` of the layout."""

    rows: slice
    columns: slice
    matrix: np.ndarray


class TermMatrix:
    """`terms` has each term by its column, and `states` are the columns of the compartments."""

    def __init__(self, members: Members, names: Sequence[str], shared: Values) -> None:
        by_term = _columns(members, names, shared)
        size, exprs = len(names), list(by_term)
        matrix = np.array(list(by_term.values())).T
        is_worth_cutting = size >= _FEWEST_ROWS_TO_CUT and members.count >= _FEWEST_MEMBERS_TO_CUT
        cuts = range(1, size + 1) if is_worth_cutting else [size]
        order, self.blocks = min((_cut(matrix, at) for at in cuts), key=_entries)
        self.width = len(order)
        self.states = slice(order.index(0), order.index(0) + size)
        self.terms = {column: exprs[at] for column, at in enumerate(order) if at >= size}


def _columns(members: Members, names: Sequence[str], shared: Values) -> dict[Expr, np.ndarray]:
    """The column of each compartment, then of each term. It holds the factors that all share."""
    columns: dict[Expr, np.ndarray] = {
        Ref(name, (members.variable,)): np.zeros(len(names)) for name in names
    }
    for flow in members.definition.flows:
        sign, above, below = split_product(flow.rate)
        own_above, common_above = _own_and_common(members, above)
        own_below, common_below = _own_and_common(members, below)
        factor = float(shared.of(product(common_above, common_below, sign)))
        term = product(own_above, own_below)
        if not np.isfinite(factor):  # Only with the other factors is 0/0 known to be 0.
            factor, term = 1.0, flow.rate
        column = columns.setdefault(term, np.zeros(len(names)))
        for member, count in flow.changes.items():
            column[names.index(member.name)] += factor * float(count)
    return columns


def _own_and_common(members: Members, factors: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The factors that differ from member to member, and those that do not."""
    compartments = members.definition.compartments
    own, common = [], []
    for factor in factors:
        if any(members.is_wide(name) or name in compartments for name in names_in(factor)):
            own.append(factor)
        else:
            common.append(factor)
    return own, common


def _cut(matrix: np.ndarray, at: int) -> tuple[list[int], list[Block]]:
    """The layout of the columns, and the blocks, if the second part begins at this row."""
    size = len(matrix)
    first, second = (
        (size + np.flatnonzero(part[:, size:].any(axis=0))).tolist()
        for part in (matrix[:at], matrix[at:])
    )
    order = [*first, *range(size), *second]
    # A term that both parts read has two columns, and each part reads only its own.
    laid_out = matrix[:, order]
    laid_out[:at, len(first) + size :], laid_out[at:, : len(first)] = 0.0, 0.0
    blocks = []
    for rows in [slice(0, at), slice(at, size)] if at < size else [slice(0, size)]:
        read = np.flatnonzero(laid_out[rows].any(axis=0))
        columns = slice(read[0], read[-1] + 1) if len(read) else slice(0, 1)
        blocks.append(Block(rows, columns, laid_out[rows, columns].copy()))
    return order, blocks


def _entries(layout: tuple[list[int], list[Block]]) -> int:
    """A measure of the work of a layout: its matrices' entries, and more for each column."""
    order, blocks = layout
    return sum(block.matrix.size for block in blocks) + _ENTRIES_PER_COLUMN * len(order)
