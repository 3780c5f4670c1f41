"""Linear equations and stability, for sparse matrices whose entries are on a tape.

Gaussian elimination on a tape gives the solution as a formula. For S' = b - (mu + v)*S and
V' = v*S - mu*V it records S = b/(mu + v) and V = v*S/mu. The pivots are chosen at the anchor, and
the tape's conditions keep each of them away from zero at the other points.

The pivots also decide stability. If a matrix has no negative entry off its diagonal, as the
Jacobian of flows between compartments has not, it is stable exactly if every pivot is negative.
"""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartml.analysis.batch.routine import as_matrices, eigenvalues_of
from compartml.analysis.batch.tape import Tape, TapeTerm
from compartml.expr.evaluation import Array

# The coefficient of each variable in a sum. Variables with negative numbers are never solved for.
Row = dict[int, TapeTerm]
# The variable that is 1, whose coefficient is the constant of a sum.
CONSTANT = -1

# As shares of the largest eigenvalue: a real part is zero within the first, and negative beyond
# the second.
_ROUNDING, _CLEAR = 1e-14, 1e-9


class Elimination:
    """Takes equations one at a time. Each says that the sum of a `Row` is zero."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        # Each variable that was solved for, in terms of those that were still left then.
        self._solved: dict[int, Row] = {}

    def reduced(self, row: Row) -> Row:
        """The same sum, without the variables that have been solved for."""
        terms = {variable: [coefficient] for variable, coefficient in row.items()}
        for variable, replacement in self._solved.items():
            if variable in terms:
                coefficient = self._tape.total(terms.pop(variable))
                for other, weight in replacement.items():
                    terms.setdefault(other, []).append(self._tape.times(coefficient, weight))
        totals = {variable: self._tape.total(each) for variable, each in terms.items()}
        return {variable: total for variable, total in totals.items() if not total.is_zero}

    def add(self, row: Row, variable: int) -> TapeTerm:
        """Solves the equation for this variable if it can. Gives the pivot, which is else zero."""
        row = self.reduced(row)
        pivot = self._tape.like_anchor(row.pop(variable, self._tape.zero))
        if not pivot.is_zero:
            self._solved[variable] = {
                other: self._tape.product([coefficient], [pivot], -1)
                for other, coefficient in row.items()
            }
        return pivot

    def solution(self) -> dict[int, Row]:
        """Each variable that was solved for, in terms of those that were not."""
        finished = Elimination(self._tape)
        for variable, row in reversed(self._solved.items()):
            finished._solved[variable] = finished.reduced(row)
        return finished._solved


def strong_parts(leads_to: Mapping[int, Iterable[int]]) -> list[list[int]]:
    """The sets of keys that all lead to each other. Each comes after those that it leads to."""
    keys = list(leads_to)
    number = {key: at for at, key in enumerate(keys)}
    edges = [(number[a], number[b]) for a in keys for b in leads_to[a] if b in number]
    graph = sparse.csr_array(
        (np.ones(len(edges)), np.reshape(edges, (-1, 2)).T.astype(int)), shape=(len(keys),) * 2
    )
    count, labels = connected_components(graph, connection="strong")
    needs: dict[int, set[int]] = {label: set() for label in range(count)}
    for start, end in edges:
        if labels[start] != labels[end]:
            needs[labels[start]].add(labels[end])
    order = graphlib.TopologicalSorter(needs).static_order()
    return [[keys[at] for at in np.flatnonzero(labels == label)] for label in order]


def block_of(matrix: Mapping[int, Row], part: list[int]) -> dict[int, Row]:
    members = set(part)
    return {i: {j: entry for j, entry in matrix[i].items() if j in members} for i in part}


def all_entries(tape: Tape, block: Mapping[int, Row]) -> list[TapeTerm]:
    """Row by row, with the zeros."""
    return [row.get(column, tape.zero) for row in block.values() for column in block]


def require_same_stability(tape: Tape, jacobian: Mapping[int, Row]) -> None:
    """Adds conditions under which the matrix is stable, neutral or unstable as at the anchor."""
    for part in strong_parts(jacobian):
        block = block_of(jacobian, part)
        entries = all_entries(tape, block)
        off_diagonal = [e for i, row in block.items() for j, e in row.items() if i != j]
        if len(part) == 2:
            a, b, c, d = entries
            tape.like_anchor(tape.total([a, d]))
            tape.like_anchor(tape.difference(tape.times(a, d), tape.times(b, c)))
        elif all(entry.value > 0 for entry in off_diagonal):
            for entry in off_diagonal:
                tape.like_anchor(entry)
            elimination = Elimination(tape)
            for variable, row in block.items():
                if not elimination.add(row, variable).value < 0:
                    break
        else:
            decaying = tape.apply(functools.partial(_decaying_directions, len(part)), *entries)
            tape.require(np.equal, decaying, float(decaying.value))


def _decaying_directions(size: int, *entries: Array) -> Array:
    """How many eigenvalues are clearly negative; NaN unless the others are zero."""
    eigenvalues = eigenvalues_of(as_matrices(entries, size))
    real = eigenvalues.real / np.abs(eigenvalues).max(axis=-1, keepdims=True)
    is_negative = real < -_CLEAR
    is_clear = (is_negative | (np.abs(real) <= _ROUNDING)).all(axis=-1)
    return np.where(is_clear, is_negative.sum(axis=-1), np.nan)
