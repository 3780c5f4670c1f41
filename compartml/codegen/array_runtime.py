"""What the generated code of a stratified model calls. An exported model carries a copy."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from compartml.codegen.runtime import without_empty_groups
from compartml.numerics.factored import Factored

# A sparse product is the quicker one for a matrix with more entries than this, if at most one in
# so many is not zero.
_LARGEST_DENSE_WEIGHTS = 10_000
_ENTRIES_PER_NONZERO = 15


def flat_positions(shape: tuple[int, ...], *subscripts: Any) -> np.ndarray:
    """Positions in a flattened array. One that falls off an end is clipped; a mask hides it."""
    whole = tuple(np.asarray(subscript).astype(np.intp) for subscript in subscripts)
    return np.asarray(np.ravel_multi_index(whole, shape, mode="clip"))


def support(weights: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The positions, one array for each axis, at which the weights are not zero."""
    return np.nonzero(np.broadcast_to(weights != 0, shape))


def option(position: Any, *options: Any) -> np.ndarray:
    if set(map(type, options)) == {float}:
        return np.array(options)[np.asarray(position, dtype=np.intp)]
    at, *values = np.broadcast_arrays(position, *options)
    return np.take_along_axis(np.array(values, dtype=float), at.astype(np.intp)[None], axis=0)[0]


def along(weights: np.ndarray, axis: int) -> Callable[[np.ndarray], np.ndarray]:
    """The function that multiplies an array by a matrix along one of its axes."""
    weights = np.ascontiguousarray(weights, dtype=float)
    is_mostly_zero = np.count_nonzero(weights) < weights.size / _ENTRIES_PER_NONZERO
    if weights.size > _LARGEST_DENSE_WEIGHTS and is_mostly_zero:
        matrix = sparse.csr_array(weights)

        def apply(values: np.ndarray) -> np.ndarray:
            turned = values.swapaxes(0, axis)
            flat = matrix @ turned.reshape(len(turned), -1)
            return flat.reshape(-1, *turned.shape[1:]).swapaxes(0, axis)

        return apply
    transposed = np.ascontiguousarray(weights.T)

    def multiply(values: np.ndarray) -> np.ndarray:
        if axis == values.ndim - 2:
            return weights @ values
        return (values.swapaxes(axis, -1) @ transposed).swapaxes(axis, -1)

    return multiply


def gathered(positions: np.ndarray, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array in which each value is added at its flat position."""
    positions, values = np.broadcast_arrays(positions, values)
    return np.bincount(positions.ravel(), values.ravel(), math.prod(shape)).reshape(shape)


class Layout:
    """Numbers the entries of the state, then of the intermediate arrays, then of the rates."""

    def __init__(self, states: int) -> None:
        self.states = states
        self.size = 0
        self._rate_shapes: list[tuple[int, ...]] = []

    def add(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def add_rates(self, shape: tuple[int, ...]) -> np.ndarray:
        self._rate_shapes.append(shape)
        return self.add(shape)

    @functools.cached_property
    def first_rate(self) -> int:
        return self.size - sum(map(math.prod, self._rate_shapes))

    def owners(self) -> np.ndarray:
        sizes = [math.prod(shape) for shape in self._rate_shapes]
        return np.repeat(np.arange(len(sizes)), sizes)

    def rates(self, arrays: Iterable[Any]) -> np.ndarray:
        pairs = zip(arrays, self._rate_shapes, strict=True)
        full = (a if np.shape(a) == shape else np.broadcast_to(a, shape) for a, shape in pairs)
        return np.concatenate([[], *full], axis=None)

    def stoichiometry(self, links: Iterable[tuple[Any, Any, Any]]) -> Any:
        return self._matrix(links)[: self.states, self.first_rate :]

    def rate_jacobian(self, links: Iterable[tuple[Any, Any, Any]]) -> Factored:
        """The chain rule, given the derivative of each step by the values it reads."""
        matrix, states, rates = self._matrix(links), self.states, self.first_rate
        inner, outer = matrix[states:rates], matrix[rates:]
        return Factored(
            outer[:, :states], outer[:, states:rates], inner[:, states:rates], inner[:, :states]
        )

    def _matrix(self, links: Iterable[tuple[Any, Any, Any]]) -> Any:
        parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        for link in links:
            row, column, value = np.broadcast_arrays(*link)
            kept = value != 0
            parts.append((row[kept], column[kept], value[kept]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        entries = (without_empty_groups(values), (rows, columns))
        matrix = sparse.csr_array(entries, shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix
