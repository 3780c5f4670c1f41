"""Recorded rates as functions of the state, for the methods that iterate on many points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from compartml.analysis.batch.expressions import Dual
from compartml.analysis.batch.routine import Routine, as_rows, terms_behind
from compartml.analysis.batch.tape import TapeTerm


def coefficients_in(outputs: Sequence[TapeTerm], unknowns: Sequence[TapeTerm]) -> list[TapeTerm]:
    """The terms that the outputs need which vary with the point, but not with the state."""
    reading = [term for term in terms_behind(outputs, unknowns) if term.unknowns]
    needed = [a for term in reading if term not in unknowns for a in term.arguments]
    return list(dict.fromkeys(t for t in [*needed, *outputs] if t.varies and not t.unknowns))


class StateFunction:
    """Some values and their derivatives by the `unknowns`, which are keyed by state.

    Its methods take two arrays with a column for each point: the unknowns, and the values of the
    terms in `coefficients`.
    """

    def __init__(self, values: Sequence[Dual], unknowns: Mapping[int, TapeTerm]) -> None:
        column_of = {state: column for column, state in enumerate(unknowns)}
        entries = {
            (row, column_of[state]): derivative
            for row, value in enumerate(values)
            for state, derivative in value.derivatives.items()
        }
        terms, variables = [value.value for value in values], list(unknowns.values())
        self.coefficients = coefficients_in([*terms, *entries.values()], variables)
        inputs = [*variables, *self.coefficients]
        self._values = Routine(inputs, terms)
        self._derivatives = Routine(inputs, list(entries.values()))
        self._places, self._shape = list(entries), (len(values), len(unknowns))

    def values(self, y: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Shaped (values, points)."""
        return as_rows(self._values([*y, *coefficients]), y.shape[1])

    def derivatives(self, y: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Shaped (points, values, unknowns)."""
        matrices = np.zeros((y.shape[1], *self._shape))
        found = self._derivatives([*y, *coefficients])
        for (row, column), derivative in zip(self._places, found, strict=True):
            matrices[:, row, column] = derivative
        return matrices


def solved(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """As `np.linalg.solve` for a stack of matrices, but a singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(matrices).sign == 0)[:, None, None]
        regular = np.where(is_singular, np.eye(matrices.shape[1]), matrices)
        return np.where(is_singular, np.nan, np.linalg.solve(regular, right_sides))
