"""Matrix operations that serve dense arrays and, for large models, Factored matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from compartml.numerics.factored import Factored

Matrix = np.ndarray | Factored
MOST_DENSE = 300
Singular = np.linalg.LinAlgError


def times(weights: Any, derivatives: Matrix) -> Matrix:
    """weights @ slopes: dense if the result is small."""
    if isinstance(derivatives, np.ndarray):
        return weights @ derivatives
    product = derivatives.after(sparse.csr_array(weights))
    return product.toarray() if max(product.shape) <= MOST_DENSE else product


def block(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The rows and columns at these positions."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows][:, columns]
    pick_rows, pick_columns = (sparse.eye_array(size, format="csr") for size in matrix.shape)
    return matrix.after(pick_rows[rows]).before(pick_columns[:, columns]).pruned()


def scaled(matrix: Any, rows: Any = 1.0, columns: Any = 1.0) -> Any:
    """Each row and each column multiplied by its factor."""
    if isinstance(matrix, np.ndarray):
        return np.reshape(rows, (-1, 1)) * matrix * columns
    left, right = (
        sparse.diags_array(np.broadcast_to(factors, size).astype(float), format="csr")
        for factors, size in zip((rows, columns), matrix.shape, strict=True)
    )
    return (
        matrix.after(left).before(right) if isinstance(matrix, Factored) else left @ matrix @ right
    )


def plus(matrix: Matrix, other: Any) -> Matrix:
    if isinstance(matrix, Factored):
        return matrix.plus(sparse.csr_array(other) if isinstance(other, np.ndarray) else other)
    return matrix + (other if isinstance(other, np.ndarray) else other.toarray())


def total(parts: Sequence[Matrix]) -> Matrix:
    """The sum of many matrices. Factored ones are multiplied out first, unless that is dense."""
    return functools.reduce(
        plus, (p if isinstance(p, np.ndarray) else p.flattened(3e6) for p in parts)
    )


def shifted(matrix: Matrix, diagonal: Any) -> Matrix:
    full = np.broadcast_to(diagonal, matrix.shape[0]).astype(float)
    return plus(
        matrix, np.diag(full) if isinstance(matrix, np.ndarray) else sparse.diags_array(full)
    )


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
    return lambda b, trans="N": lapack.dgetrs(factors, pivots, b, trans=int(trans == "T"))[0]


def is_m_matrix(matrix: Matrix) -> bool:
    """For a matrix with no positive entry off the diagonal: whether its inverse is non-negative."""
    try:
        stay = solver(matrix)(np.ones(matrix.shape[0]))
    except Singular:
        return False
    return bool((stay > 0).all() and stay.max() * np.abs(diagonal(matrix)).max() < 1e14)


def strong_components(matrix: Matrix) -> list[np.ndarray]:
    """The sets of positions that all lead to each other through non-zero entries."""
    graph = matrix.bordered() if isinstance(matrix, Factored) else sparse.csr_array(matrix)
    _, labels = connected_components(graph != 0, connection="strong")
    return sorted(groups_of(labels[: matrix.shape[0]]), key=lambda group: group[0])


def groups_of(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def dominant(gain: Matrix, cost: Matrix) -> tuple[float, np.ndarray]:
    """The rightmost eigenvalue r of gain x = r cost x, with its non-negative vector.

    cost^-1 gain must have no negative entry off its diagonal. Large problems use Noda's
    iteration, which descends to r from above.
    """
    ratio = solver(cost)
    if isinstance(gain, np.ndarray):
        eigenvalues, vectors = np.linalg.eig(ratio(gain))
        best = eigenvalues.real.argmax()
        return float(eigenvalues[best].real), np.abs(vectors[:, best])
    vector = np.ones(gain.shape[0])
    image = ratio(gain @ vector)
    bound, size = image.max(), np.abs(image).max()
    for _ in range(200 if size else 0):
        shift = bound + 1e-11 * size
        grown = solver(plus(scaled(cost, shift), scaled(gain, -1.0)))(cost @ vector)
        if grown.sum() < 0:  # Rounding has carried the shift just past r.
            return float(bound), np.abs(grown) / np.abs(grown).max()
        counts = grown > 1e-9 * grown.max()
        before, bound = bound, shift - (vector[counts] / grown[counts]).min()
        vector = np.maximum(grown / grown.max(), 1e-200)
        if before - bound < 1e-13 * size:
            break
    return float(bound), vector


def identity_like(matrix: Matrix) -> Matrix:
    return shifted(scaled(matrix, 0.0), 1.0)
