"""Feasibility of a linear programme in exact arithmetic."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, number

Key = TypeVar("Key", bound=Hashable)
_TARGET = -1


def nonnegative_combination(
    columns: Sequence[Mapping[Key, Number]], target: Mapping[Key, Number], has_slack: bool
) -> dict[int, Number] | None:
    """Amounts x >= 0 with sum x*column = target or, with slack, <= target; None if there are none.

    The first phase of the simplex method, with Bland's rule.
    """
    keys = list(dict.fromkeys(key for column in (target, *columns) for key in column))
    charge(sum(map(len, columns)) + len(target))
    rows: dict[Key, dict[int, Number]] = {key: {} for key in keys}
    for at, column in (*enumerate(columns), (_TARGET, target)):
        for key, amount in column.items():
            if amount:
                rows[key][at] = amount
    table, basis, unmet = list(rows.values()), list[int | None](), dict[int, Number]()
    for at, row in enumerate(table):
        is_negative = row.get(_TARGET, 0) < 0
        if has_slack:
            row[len(columns) + at] = number(1)
        if is_negative:
            row.update({column: -amount for column, amount in row.items()})
        basis.append(len(columns) + at if has_slack and not is_negative else None)
        if basis[-1] is None:
            _subtract(unmet, row, number(-1))
    while unmet.get(_TARGET):
        entering = min(
            (c for c, amount in unmet.items() if c != _TARGET and amount > 0), default=None
        )
        if entering is None:
            return None
        limits = (
            (row.get(_TARGET, 0) / row[entering], -1 if basis[at] is None else basis[at], at)
            for at, row in enumerate(table)
            if row.get(entering, 0) > 0
        )
        leaving = min(limits)[-1]
        pivot = table[leaving] = {
            c: amount / table[leaving][entering] for c, amount in table[leaving].items()
        }
        basis[leaving] = entering
        # Fractions grow as the programme goes on, and each entry then costs more.
        bits = max(amount.denominator.bit_length() for amount in pivot.values())
        touched = sum(entering in row for row in table)
        charge(len(table) + len(unmet) / 4 + len(pivot) * (touched + 1) * (4 + bits / 50))
        for row in (*table, unmet):
            if row is not pivot and entering in row:
                _subtract(row, pivot, row[entering])
    pairs = zip(basis, table, strict=True)
    return {
        c: row[_TARGET] for c, row in pairs if c is not None and c < len(columns) and _TARGET in row
    }


def _subtract(row: dict[int, Number], other: dict[int, Number], times: Number) -> None:
    for column, amount in other.items():
        if result := row.get(column, 0) - times * amount:
            row[column] = result
        else:
            del row[column]
