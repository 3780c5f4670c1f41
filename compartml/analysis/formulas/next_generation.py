"""The next-generation matrix K = F V^-1 as formulas that keep their meaning.

Entry (i, j) of V^-1 is the mean time that a case who starts in compartment j spends in compartment
i. A general inverse would multiply everything out. Here the time is followed along the flows
instead: it is the arrivals in i times the length of a stay. For SEIR, a case who starts in E
spends sigma/(sigma + mu) * 1/(gamma + mu) in I.

Compartments that lead back to each other, as with relapse, form a *loop*. The block of V for a loop
is inverted by Cramer's rule. There is no formula if a loop has more than five compartments.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import sympy

from compartml.numerics import matrices
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    paid,
    size,
)

# The determinant of a loop of n compartments has up to n! terms.
_MOST_IN_A_LOOP = 5
# Names and numbers in all entries of K. A longer matrix is slow even to print.
_LONGEST_MATRIX = 100_000

_Positions = tuple[int, ...]
_Rewrite = Callable[[Formula], Formula]


def nonzero_pattern(matrix: FormulaMatrix) -> np.ndarray:
    """1 where an entry is not zero, and 0 elsewhere."""
    rows = [[float(entry != 0) for entry in row] for row in matrix.tolist()]
    return np.array(rows).reshape(matrix.shape)


def whole_matrix(F: FormulaMatrix, V: FormulaMatrix, finish: _Rewrite) -> FormulaMatrix:
    """F V^-1, unless it is too long to print."""
    times, infections = MeanTimes(V, finish), F.tolist()

    def entry(row: int, start: int) -> Formula:
        terms = [
            rate * times.time_in(infectious, start)
            for infectious, rate in enumerate(infections[row])
            if rate is not sympy.S.Zero
        ]
        charge(3 + F.cols / 30 + 10 * len(terms))
        return paid(sympy.Add(*terms), 0.2)

    K = sympy.Matrix(F.rows, V.cols, lambda row, start: entry(int(row), int(start)))
    if sum(size(each) for each in K.values()) > _LONGEST_MATRIX:
        raise NoFormula(Obstacle.TOO_LONG)
    return K


class MeanTimes:
    """The entries of V^-1, each worked out once, when it is needed.

    `finish` rewrites the determinants and cofactors of loops.
    """

    def __init__(self, V: FormulaMatrix, finish: _Rewrite) -> None:
        charge(V.rows**2)
        self._V, self._pattern, self._finish = V.tolist(), nonzero_pattern(V), finish
        loops = [tuple(map(int, part)) for part in matrices.strong_components(self._pattern)]
        # A compartment that no case returns to is a loop of one.
        self._loop_of = {at: loop for loop in loops for at in loop}
        self.time_in = functools.cache(self._time_in)
        self._time_within_loop = functools.cache(self._by_cramers_rule)
        self._minor = functools.cache(self._expanded_along_first_row)

    def _time_in(self, compartment: int, start: int) -> Formula:
        """The mean time in `compartment` of a case who starts in `start`."""
        loop, terms = self._loop_of[compartment], []
        for entrance in loop:
            feeders = [k for k in np.flatnonzero(self._pattern[entrance]).tolist() if k not in loop]
            charge(20 + 30 * len(feeders))
            # Off the diagonal, -V[i][k] is the rate of moving from k to i.
            from_outside = [-self._V[entrance][k] * self.time_in(k, start) for k in feeders]
            arrivals = sympy.Add(1 if entrance == start else 0, *from_outside)
            if arrivals != 0:
                terms.append(self._time_within_loop(compartment, entrance) * paid(arrivals, 0.2))
        return sympy.Add(*terms)

    def _by_cramers_rule(self, compartment: int, entrance: int) -> Formula:
        """The mean time in `compartment` for each arrival at `entrance`, in the same loop."""
        loop = self._loop_of[compartment]
        if len(loop) > _MOST_IN_A_LOOP:
            raise NoFormula(Obstacle.LONG_LOOP)
        if len(loop) == 1:
            return 1 / self._V[compartment][compartment]
        i, j = loop.index(entrance), loop.index(compartment)
        cofactor = (-1) ** (i + j) * self._minor(_without(loop, i), _without(loop, j))
        return self._finish(cofactor) / self._finish(self._minor(loop, loop))

    def _expanded_along_first_row(self, rows: _Positions, columns: _Positions) -> Formula:
        """The determinant of these rows and columns of V."""
        if not rows:
            return sympy.S.One
        terms = []
        for at, column in enumerate(columns):
            if self._pattern[rows[0], column]:
                rest = self._minor(rows[1:], _without(columns, at))
                terms.append((-1) ** at * self._V[rows[0]][column] * rest)
        return paid(sympy.Add(*terms))


def _without(items: _Positions, at: int) -> _Positions:
    return items[:at] + items[at + 1 :]
