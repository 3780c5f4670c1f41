"""Finds a feasible point of a linear programme, in exact arithmetic.

The question is whether some combination of given columns, with amounts that are not negative, is
at most a target vector in every entry. From the columns (-1, 1) and (0, -1), the amounts 2 and 1
meet the target (-2, 1). From the first column alone, no amount does.

This is the first phase of the simplex method. There is one equation for each entry of the target.
An equation is unmet until some column has been chosen to satisfy it, and each pivot reduces the
sum of what is unmet. Bland's rule, which always takes the lowest number, keeps it from cycling.
Floats would not do, because the checker needs sums that add up exactly.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

from sympy import QQ

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number

Key = TypeVar("Key", bound=Hashable)
# An equation: the coefficients that are not zero, by the number of their column.
_Row = dict[int, Number]
# The column that holds the right-hand side.
_TARGET = -1
# The basis of an equation that is still unmet. Being the lowest, it wins a tie to leave.
_UNMET = -1


def nonnegative_combination(
    columns: Sequence[Mapping[Key, Number]], target: Mapping[Key, Number]
) -> dict[int, Number] | None:
    """Amounts x >= 0 with sum x*column <= target in every entry, or None if there are none.

    Vectors are mappings that leave out their zeros, as polynomials do. So is the result.
    """
    charge(sum(map(len, columns)) + len(target))
    tableau = _Tableau(_equations(columns, target), len(columns))
    while tableau.unmet.get(_TARGET):
        entering = tableau.entering_column()
        if entering is None:
            return None
        tableau.pivot(tableau.leaving_row(entering), entering)
    amounts = {}
    for column, row in zip(tableau.basis, tableau.rows, strict=True):
        if 0 <= column < len(columns) and _TARGET in row:
            amounts[column] = row[_TARGET]
    return amounts


def _equations(columns: Sequence[Mapping[Key, Number]], target: Mapping[Key, Number]) -> list[_Row]:
    rows: dict[Key, _Row] = {key: {} for column in (target, *columns) for key in column}
    for at, column in (*enumerate(columns), (_TARGET, target)):
        for key, amount in column.items():
            if amount:
                rows[key][at] = amount
    return list(rows.values())


class _Tableau:
    def __init__(self, rows: list[_Row], column_count: int) -> None:
        self.rows = rows
        # For each equation, the column that satisfies it.
        self.basis: list[int] = []
        # The sum of the unmet equations.
        self.unmet: _Row = {}
        for at, row in enumerate(rows):
            # A slack column of its own turns each inequality into an equation.
            slack = column_count + at
            row[slack] = QQ.one
            if row.get(_TARGET, 0) >= 0:
                self.basis.append(slack)
            else:
                row.update({column: -amount for column, amount in row.items()})
                self.basis.append(_UNMET)
                _subtract(self.unmet, row, -QQ.one)

    def entering_column(self) -> int | None:
        """The first column that would reduce what is unmet."""
        helpful = (c for c, amount in self.unmet.items() if c != _TARGET and amount > 0)
        return min(helpful, default=None)

    def leaving_row(self, entering: int) -> int:
        """The equation whose amount is the first to reach zero as that column is added."""
        limits = []
        for at, row in enumerate(self.rows):
            if row.get(entering, 0) > 0:
                limits.append((row.get(_TARGET, QQ.zero) / row[entering], self.basis[at], at))
        _, _, leaving = min(limits)
        return leaving

    def pivot(self, leaving: int, entering: int) -> None:
        """Solves one equation for the entering column, and removes that from all the others."""
        scale = self.rows[leaving][entering]
        solved = {column: amount / scale for column, amount in self.rows[leaving].items()}
        self.rows[leaving] = solved
        self.basis[leaving] = entering
        # Fractions grow as the programme goes on, and each entry then costs more.
        bits = max(amount.denominator.bit_length() for amount in solved.values())
        touched = sum(entering in row for row in self.rows)
        charge(len(self.rows) + len(self.unmet) / 4 + len(solved) * (touched + 1) * (4 + bits / 50))
        for row in (*self.rows, self.unmet):
            if row is not solved and entering in row:
                _subtract(row, solved, row[entering])


def _subtract(row: _Row, other: _Row, times: Number) -> None:
    for column, amount in other.items():
        if result := row.get(column, 0) - times * amount:
            row[column] = result
        else:
            del row[column]
