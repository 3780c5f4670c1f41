"""The spectral radius of F V^-1 as the formula that a paper would print.

The matrix is split into irreducible blocks, and the radius is the largest of theirs. The shape and
rank of a block are read from its numbers at arbitrary values of the parameters, which needs no
algebra. Rank one gives the trace, rank two the root of a quadratic, and a cycle the geometric mean
of its entries: sqrt(a*b) for a host and a vector. Any other block has no formula.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import CHOICES, evaluate, tidy
from compartml.numerics import matrices
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    expanded,
    paid,
)

_MOST_IN_A_LOOP = 5


def _pattern(matrix: FormulaMatrix) -> np.ndarray:
    return np.array([[float(entry != 0) for entry in row] for row in matrix.tolist()]).reshape(
        matrix.shape
    )


def next_generation_matrix(F: FormulaMatrix, V: FormulaMatrix, columns: list[int]) -> FormulaMatrix:
    """These columns of F V^-1. V is inverted loop by loop, and nothing is multiplied out."""
    pattern, transitions, infections = _pattern(V), V.tolist(), F.tolist()
    loops = [tuple(map(int, part)) for part in matrices.strong_components(pattern)]
    loop_of = {at: loop for loop in loops for at in loop}
    charge(V.rows**2)

    @functools.cache
    def minor(rows: tuple[int, ...], kept: tuple[int, ...]) -> Formula:
        terms = (
            (-1) ** at * transitions[rows[0]][column] * minor(rows[1:], _without(kept, at))
            for at, column in enumerate(kept)
            if pattern[rows[0], column]
        )
        return paid(sympy.Add(*terms)) if rows else sympy.S.One

    @functools.cache
    def determinant(loop: tuple[int, ...]) -> Formula:
        return tidy(expanded(minor(loop, loop)))

    @functools.cache
    def inverse(row: int, column: int) -> Formula:
        loop = loop_of[row]
        if len(loop) > _MOST_IN_A_LOOP:
            raise NoFormula(Obstacle.LONG_LOOP)
        if len(loop) == 1:
            return 1 / transitions[row][row]
        i, j = loop.index(column), loop.index(row)
        cofactor = (-1) ** (i + j) * minor(_without(loop, i), _without(loop, j))
        return tidy(cofactor) / determinant(loop)

    @functools.cache
    def time_in(row: int, column: int) -> Formula:
        loop, terms = loop_of[row], []
        for entry in loop:
            feeders = [k for k in np.flatnonzero(pattern[entry]).tolist() if k not in loop]
            charge(20 + 30 * len(feeders))
            arrivals = sympy.Add(
                int(entry == column),
                *(-transitions[entry][k] * time_in(k, column) for k in feeders),
            )
            if arrivals != 0:
                terms.append(inverse(row, entry) * paid(arrivals, 0.2))
        return sympy.Add(*terms)

    def entry(row: int, at: int) -> Formula:
        rates = enumerate(infections[row])
        terms = [rate * time_in(k, columns[at]) for k, rate in rates if rate is not sympy.S.Zero]
        charge(3 + F.cols / 30 + 10 * len(terms))
        return paid(sympy.Add(*terms), 0.2)

    return sympy.Matrix(F.rows, len(columns), lambda row, at: entry(int(row), int(at)))


def _without(items: tuple[int, ...], at: int) -> tuple[int, ...]:
    return items[:at] + items[at + 1 :]


def has_short_radius(K: np.ndarray) -> bool:
    """A quick test on numbers: every block must be a cycle or have at most two eigenvalues."""
    blocks = (K[np.ix_(part, part)] for part in matrices.strong_components(K))
    return all(
        _is_cycle(block) or _rank(block) <= 2 or _two_sides(block) is not None for block in blocks
    )


def _rank(block: np.ndarray) -> int:
    scaled = block / (np.abs(block).max(axis=1, keepdims=True) + 1e-300)
    return int(np.linalg.matrix_rank(scaled / (np.abs(scaled).max(axis=0) + 1e-300), tol=1e-10))


def _is_cycle(block: np.ndarray) -> bool:
    return bool(((block != 0).sum(axis=1) == 1).all())


def _two_sides(block: np.ndarray) -> tuple[list[int], list[int]] | None:
    """The smaller and the larger side, if all infection passes from one to the other."""
    side = np.arange(len(block)) == 0
    for _ in range(len(block)):
        side = side | ((block != 0) @ ((block != 0) @ side))
    if side.all():
        return None
    first, second = sorted((np.flatnonzero(side).tolist(), np.flatnonzero(~side).tolist()), key=len)
    return None if block[np.ix_(first, first)].any() else (first, second)


def root(radicand: Formula, degree: int) -> Formula:
    """One root over the whole radicand; sympy alone would pull numbers out."""
    if degree == 1:
        return radicand
    return sympy.Pow(radicand, sympy.Rational(1, degree), evaluate=bool(radicand.is_number))


def spectral_radius(K: FormulaMatrix, finish: Callable[[Formula], Formula]) -> Formula:
    """`finish` tidies each rational part of the result."""
    random = np.random.default_rng(0)
    # A choice counts as a parameter of its own, so that the formula holds on every branch.
    choices = sorted(K.atoms(*CHOICES), key=sympy.default_sort_key)
    general = K.xreplace({each: sympy.Symbol(f"choice {at}") for at, each in enumerate(choices)})
    generic = {s: random.uniform(0.2, 0.45) for s in sorted(general.free_symbols, key=str)}
    numbers = np.array([[evaluate(entry, generic) for entry in row] for row in general.tolist()])
    # An entry such as sqrt(a - b) may be undefined at arbitrary values.
    numbers = np.where(np.isfinite(numbers), numbers, random.uniform(0.2, 0.45, numbers.shape))
    radii = []
    for part in matrices.strong_components(_pattern(K)):
        at = [int(position) for position in part]
        if numbers[np.ix_(at, at)].any():
            radii.append(root(*_block_radius(K.extract(at, at), numbers[np.ix_(at, at)], finish)))
    radii = list(dict.fromkeys(radii))
    return (
        sympy.Max(*radii, evaluate=False) if len(radii) > 1 else radii[0] if radii else sympy.S.Zero
    )


def _block_radius(
    K: FormulaMatrix, numbers: np.ndarray, finish: Callable[[Formula], Formula]
) -> tuple[Formula, int]:
    """The radius of an irreducible block, as a radicand and the degree of its root."""
    if _is_cycle(numbers):
        return finish(sympy.Mul(*(entry for entry in K if entry != 0))), K.rows
    if sides := _two_sides(numbers):
        few, many = sides
        charge(30 * len(few) ** 2 * len(many))
        squared = K.extract(few, many) * K.extract(many, few)
        radicand, degree = _block_radius(
            squared, numbers[np.ix_(few, many)] @ numbers[np.ix_(many, few)], finish
        )
        return radicand, 2 * degree
    rank = _rank(numbers)
    if rank == 1:
        return finish(K.trace()), 1
    if rank > 2:
        raise NoFormula(Obstacle.HIGH_DEGREE)
    if K.rows == 2:
        spread = finish(K[0, 0] - K[1, 1] if K[0, 0] != 0 else K[1, 1]) ** 2 + 4 * finish(
            K[0, 1] * K[1, 0]
        )
    else:
        charge(100 * K.rows**2)
        pairs = [
            (i, j)
            for i in range(K.rows)
            for j in range(i)
            if _rank(numbers[np.ix_([i, j], [i, j])]) == 2
        ]
        minors = sympy.Add(*(K[i, j] * K[j, i] - K[i, i] * K[j, j] for i, j in pairs))
        spread = finish(K.trace()) ** 2 + 4 * finish(minors)
    return sympy.Mul(sympy.S.Half, finish(K.trace()) + root(spread, 2), evaluate=False), 1
