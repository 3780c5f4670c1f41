"""Evaluates recorded terms on arrays, with one entry for each point."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from compartml.analysis.batch.tape import TapeTerm
from compartml.expr.evaluation import Array
from compartml.graph import reachable

# Arrays for this many points stay in the processor's cache, and outweigh the cost of a numpy call.
_MOST_POINTS_AT_ONCE, _FEWEST_POINTS_AT_ONCE = 8192, 64
# A long routine takes fewer points, so that it holds at most this many numbers (32 MB).
_MOST_NUMBERS_HELD = 4_000_000


def terms_behind(outputs: Iterable[TapeTerm], inputs: Collection[TapeTerm] = ()) -> list[TapeTerm]:
    """The outputs and all that they are computed from, back to the inputs, in the tape's order."""
    ends = set(inputs)
    found = reachable(outputs, lambda term: () if term in ends else term.arguments)
    return sorted(found, key=lambda term: term.number)


class Routine:
    """Computes `outputs` from `inputs`, and nothing else that is on the tape."""

    def __init__(self, inputs: Sequence[TapeTerm], outputs: Sequence[TapeTerm]) -> None:
        given = set(inputs)
        terms = [term for term in terms_behind(outputs, given) if term not in given]
        slot = {term: at for at, term in enumerate([*inputs, *terms])}
        self._constants = [None if term.operation else term.value for term in terms]
        self._outputs = [slot[term] for term in outputs]
        computed = [term for term in terms if term.operation]
        last_reader = {argument: term for term in computed for argument in term.arguments}
        for output in outputs:
            last_reader.pop(output, None)
        # Each step has an operation, the slots of its result and arguments, and slots to empty.
        self._steps = []
        held = most_held = 1
        for term in computed:
            assert term.operation
            spent = {a for a in term.arguments if a.operation and last_reader.get(a) is term}
            arguments = [slot[argument] for argument in term.arguments]
            self._steps.append((term.operation, slot[term], arguments, [slot[a] for a in spent]))
            held += 1 - len(spent)
            most_held = max(most_held, held)
        fitting = _MOST_NUMBERS_HELD // most_held
        self.points_at_once = min(max(fitting, _FEWEST_POINTS_AT_ONCE), _MOST_POINTS_AT_ONCE)

    def __call__(self, inputs: Iterable[Array]) -> list[Array]:
        """An output that is the same at every point comes as one number."""
        slots = [*inputs, *self._constants]
        for operation, result, arguments, spent in self._steps:
            slots[result] = operation(*[slots[at] for at in arguments])
            for at in spent:
                slots[at] = None
        return [slots[at] for at in self._outputs]


def as_rows(values: Sequence[Array], count: int) -> np.ndarray:
    """Numbers and arrays as one array, with a row for each and a column for each point."""
    rows = np.empty((len(values), count))
    for row, value in zip(rows, values, strict=True):
        row[:] = value
    return rows


def as_matrices(entries: Sequence[Array], size: int) -> np.ndarray:
    """From the entries of a square matrix, row by row, an array shaped (points..., size, size)."""
    stacked = np.stack(np.broadcast_arrays(*entries), axis=-1)
    return stacked.reshape(*stacked.shape[:-1], size, size)


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """They are NaN for a matrix that is not finite, on which numpy would raise."""
    is_finite = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
    found = np.linalg.eigvals(np.where(is_finite[..., None], matrices, 0.0))
    return np.where(is_finite, found, np.nan)
