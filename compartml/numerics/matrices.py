"""Matrix operations that serve dense arrays and, for large models, Factored matrices.

A small model has plain numpy arrays. A large one keeps its Jacobian in sparse factors, because a
total that all groups share would make it dense. These functions take either, so that each method
of the analysis is written once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, overload

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from compartml.numerics.factored import Factored

Matrix: TypeAlias = np.ndarray | Factored
# A matrix whose entries are at hand.
Explicit: TypeAlias = np.ndarray | sparse.sparray
# One factor for all rows or columns, or a factor for each.
Factors: TypeAlias = float | np.ndarray
Singular = np.linalg.LinAlgError

# Up to this many rows, dense methods are the quicker ones.
MOST_DENSE = 300
# A sum of Factored matrices multiplies each out first, unless it has more entries than this.
_MOST_ENTRIES = 3e6
# A matrix whose condition number is beyond this is singular, as far as doubles can tell.
_WORST_CONDITION = 1e14
# Noda's iteration: the most steps, and as shares of the largest entry, how far above the
# eigenvalue the shift stays and the step at which it has converged.
_MOST_STEPS, _SHIFT_MARGIN, _CONVERGED = 200, 1e-11, 1e-13
# Entries of its vector below the first share of the largest are noise. None may fall to zero.
_VECTOR_NOISE, _LEAST_ENTRY = 1e-9, 1e-200


def times(weights: Explicit, matrix: Matrix) -> Matrix:
    """weights @ matrix. The result is dense if it is small."""
    if isinstance(matrix, np.ndarray):
        return weights @ matrix
    product = matrix.after(sparse.csr_array(weights))
    return product.toarray() if max(product.shape) <= MOST_DENSE else product


def block(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The rows and columns at these positions."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows][:, columns]
    row_count, column_count = matrix.shape
    picks_rows = sparse.eye_array(row_count, format="csr")[rows]
    picks_columns = sparse.eye_array(column_count, format="csr")[:, columns]
    return matrix.after(picks_rows).before(picks_columns).pruned()


@overload
def scaled(matrix: Explicit, rows: Factors = ..., columns: Factors = ...) -> Explicit: ...
@overload
def scaled(matrix: Factored, rows: Factors = ..., columns: Factors = ...) -> Factored: ...
def scaled(
    matrix: Matrix | Explicit, rows: Factors = 1.0, columns: Factors = 1.0
) -> Matrix | Explicit:
    """Each row and each column multiplied by its factor."""
    if isinstance(matrix, np.ndarray):
        return np.reshape(rows, (-1, 1)) * matrix * columns
    left, right = _diagonal_of(rows, matrix.shape[0]), _diagonal_of(columns, matrix.shape[1])
    if isinstance(matrix, Factored):
        return matrix.after(left).before(right)
    return left @ matrix @ right


def _diagonal_of(entries: float | np.ndarray, size: int) -> sparse.csr_array:
    return sparse.diags_array(np.broadcast_to(entries, size).astype(float), format="csr")


def plus(matrix: Matrix, other: Matrix | Explicit) -> Matrix:
    """The sum, of the same kind as `matrix`."""
    if isinstance(matrix, Factored):
        return matrix.plus(sparse.csr_array(other) if isinstance(other, np.ndarray) else other)
    return matrix + (other if isinstance(other, np.ndarray) else other.toarray())


def total(parts: Sequence[Matrix]) -> Matrix:
    """The sum of many matrices."""
    flat = (p if isinstance(p, np.ndarray) else p.flattened(_MOST_ENTRIES) for p in parts)
    return functools.reduce(plus, flat)


def shifted(matrix: Matrix, shift: float | np.ndarray) -> Matrix:
    """With `shift` added to the diagonal."""
    entries = np.broadcast_to(shift, matrix.shape[0]).astype(float)
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(entries)
    return plus(matrix, sparse.diags_array(entries))


def identity_like(matrix: Matrix) -> Matrix:
    return shifted(scaled(matrix, 0.0), 1.0)


def diagonal(matrix: Matrix) -> np.ndarray:
    """The diagonal; of a Factored matrix, the part that passes through no total."""
    return (matrix if isinstance(matrix, np.ndarray) else matrix.direct).diagonal()


def solver(matrix: Matrix) -> Callable[..., np.ndarray]:
    """Factors a matrix. The result solves for a right-hand side, transposed with trans="T"."""
    if isinstance(matrix, Factored):
        try:
            return matrix.solver()
        except RuntimeError:
            raise Singular from None
    factors, pivots, failure = lapack.dgetrf(matrix)
    if failure or not np.isfinite(factors).all():
        raise Singular

    def solve(right_side: np.ndarray, trans: str = "N") -> np.ndarray:
        solution, _ = lapack.dgetrs(factors, pivots, right_side, trans=int(trans == "T"))
        return solution

    return solve


def is_m_matrix(matrix: Matrix) -> bool:
    """For a matrix with no positive entry off the diagonal: whether its inverse is non-negative.

    That is so exactly if it maps some positive vector to a positive one. For V it means that a
    case spends a finite time in the infected compartments.
    """
    try:
        time_spent = solver(matrix)(np.ones(matrix.shape[0]))
    except Singular:
        return False
    condition = time_spent.max() * np.abs(diagonal(matrix)).max()
    return bool((time_spent > 0).all() and condition < _WORST_CONDITION)


def strong_components(matrix: Matrix) -> list[np.ndarray]:
    """The sets of positions that all lead to each other through non-zero entries."""
    graph = matrix.bordered() if isinstance(matrix, Factored) else sparse.csr_array(matrix)
    _, labels = connected_components(graph != 0, connection="strong")
    return sorted(groups_of(labels[: matrix.shape[0]]), key=lambda group: group[0])


def groups_of(labels: np.ndarray) -> list[np.ndarray]:
    """The positions of each label, such as [[0, 2], [1]] for the labels 0, 1, 0."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def dominant(gain: Matrix, cost: Matrix) -> tuple[float, np.ndarray]:
    """The rightmost eigenvalue r of gain x = r cost x, with its non-negative vector.

    cost^-1 gain must have no negative entry off its diagonal, so that r is real. With F and V for
    gain and cost, r is R0.
    """
    if not isinstance(gain, np.ndarray):
        return _by_noda_iteration(gain, cost)
    eigenvalues, vectors = np.linalg.eig(solver(cost)(gain))
    best = eigenvalues.real.argmax()
    return float(eigenvalues[best].real), np.abs(vectors[:, best])


def _by_noda_iteration(gain: Factored, cost: Matrix) -> tuple[float, np.ndarray]:
    """Inverse iteration whose shift is an upper bound on r, and falls to it (Noda 1971)."""
    vector = np.ones(gain.shape[0])
    image = solver(cost)(gain @ vector)
    bound, scale = image.max(), np.abs(image).max()
    if not scale:
        return float(bound), vector
    for _ in range(_MOST_STEPS):
        shift = bound + _SHIFT_MARGIN * scale
        grown = solver(plus(scaled(cost, shift), scaled(gain, -1.0)))(cost @ vector)
        if grown.sum() < 0:
            # Rounding has carried the shift just past r.
            return float(bound), np.abs(grown) / np.abs(grown).max()
        counts = grown > _VECTOR_NOISE * grown.max()
        before, bound = bound, shift - (vector[counts] / grown[counts]).min()
        vector = np.maximum(grown / grown.max(), _LEAST_ENTRY)
        if before - bound < _CONVERGED * scale:
            break
    return float(bound), vector
