"""The spectral radius of a next-generation matrix K, as the formula that a paper would print.

routes.py splits K into irreducible blocks, such as one for each strain. Its radius is the largest
of theirs. A block has a formula in four cases:

- A cycle, in which each type infects just one other: the geometric mean of its entries. For a host
  and a vector that is sqrt(a*b).
- Two sides that infect only each other, such as several hosts and their vectors: the square root
  of the radius for two generations, which is that of a smaller matrix.
- Rank one, as with proportionate mixing: the trace.
- Rank two: the larger root of a quadratic.

Any other block gets no formula, since in general it needs a cubic or worse. The case is recognised
from the numbers of K at random values of the parameters, which needs no algebra.

`charge` counts work against the limit on algebra (numerics/budget.py).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import CHOICES
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.tidying import has_root
from compartml.numerics import matrices
from compartml.numerics.budget import charge
from compartml.numerics.tolerances import DIVISION_GUARD
from compartml.symbolic.expressions import Formula, FormulaMatrix, NoFormula, Obstacle

# Once rows and columns are scaled to 1, a singular value below this is rounding error.
_RANK_TOLERANCE = 1e-10
# The range of the random values. It keeps both 1 - p and 1 - p - q positive.
_GENERIC = (0.2, 0.45)


def has_short_radius(K: np.ndarray) -> bool:
    """Whether each block of a matrix of numbers is a cycle, has two sides, or has rank 1 or 2."""
    blocks = (K[np.ix_(part, part)] for part in matrices.strong_components(K))
    return all(
        _is_cycle(block) or rank(block) <= 2 or _two_sides(block) is not None for block in blocks
    )


def rank(block: np.ndarray) -> int:
    """Rows and columns are scaled first, since hosts and vectors may differ greatly in number."""
    scaled = block / (np.abs(block).max(axis=1, keepdims=True) + DIVISION_GUARD)
    scaled = scaled / (np.abs(scaled).max(axis=0) + DIVISION_GUARD)
    return int(np.linalg.matrix_rank(scaled, tol=_RANK_TOLERANCE))


def _is_cycle(block: np.ndarray) -> bool:
    return bool(((block != 0).sum(axis=1) == 1).all())


def _two_sides(block: np.ndarray) -> tuple[list[int], list[int]] | None:
    """The smaller and the larger side, if all infection passes from one to the other."""
    infects = block != 0
    # One side is the first type, with all that are an even number of generations from it.
    side = np.arange(len(block)) == 0
    for _ in range(len(block)):
        side = side | (infects @ (infects @ side))
    if side.all():
        return None
    few, many = sorted((np.flatnonzero(side).tolist(), np.flatnonzero(~side).tolist()), key=len)
    return None if block[np.ix_(few, few)].any() else (few, many)


def root(radicand: Formula, degree: int) -> Formula:
    """One root over the whole radicand; sympy alone would pull numbers out."""
    if degree == 1:
        return radicand
    return sympy.Pow(radicand, sympy.Rational(1, degree), evaluate=bool(radicand.is_number))


def block_radius(K: FormulaMatrix, numbers: np.ndarray) -> Formula:
    """The spectral radius of an irreducible block, whose case is read from `numbers`."""
    return root(*_radicand(K, numbers))


def inside_roots(r0: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """Applies `change` inside the maxima and roots of a radius.

    Applied to all of `r0`, it would let sympy rearrange them.
    """
    if isinstance(r0, sympy.Max):
        return sympy.Max(*(inside_roots(arg, change) for arg in r0.args), evaluate=False)
    if r0.is_Pow and r0.exp.is_Rational and r0.exp.p == 1:
        return root(inside_roots(r0.base, change), r0.exp.q)
    is_half_of_something = r0.is_Mul and len(r0.args) == 2 and r0.args[0] == sympy.S.Half
    if is_half_of_something and has_root(r0):
        # The root of a quadratic, (trace + sqrt(discriminant))/2.
        terms = [inside_roots(term, change) for term in sympy.Add.make_args(r0.args[1])]
        return sympy.Mul(sympy.S.Half, sympy.Add(*terms), evaluate=False)
    return change(r0)


def at_random_values(K: FormulaMatrix) -> np.ndarray:
    """The numbers of K at values where no two parameters are equal by coincidence."""
    random = np.random.default_rng(0)
    # A `min`, `max` or `if` counts as a parameter, so that the formula holds on both its sides.
    choices = sorted(K.atoms(*CHOICES), key=sympy.default_sort_key)
    general = K.xreplace({each: sympy.Symbol(f"choice {at}") for at, each in enumerate(choices)})
    values = {symbol: random.uniform(*_GENERIC) for symbol in sorted(general.free_symbols, key=str)}
    numbers = np.array([[evaluate(entry, values) for entry in row] for row in general.tolist()])
    # An entry such as sqrt(a - b) may be undefined at these values.
    return np.where(np.isfinite(numbers), numbers, random.uniform(*_GENERIC, numbers.shape))


def _radicand(K: FormulaMatrix, numbers: np.ndarray) -> tuple[Formula, int]:
    """The radius of an irreducible block, as a radicand and the degree of its root."""
    if _is_cycle(numbers):
        return sympy.Mul(*(entry for entry in K if entry != 0)), K.rows
    if sides := _two_sides(numbers):
        few, many = sides
        charge(30 * len(few) ** 2 * len(many))
        round_trip = K.extract(few, many) * K.extract(many, few)
        its_numbers = numbers[np.ix_(few, many)] @ numbers[np.ix_(many, few)]
        radicand, degree = _radicand(round_trip, its_numbers)
        return radicand, 2 * degree
    if rank(numbers) == 1:
        return K.trace(), 1
    if rank(numbers) > 2:
        raise NoFormula(Obstacle.HIGH_DEGREE)
    discriminant = _discriminant(K, numbers)
    return sympy.Mul(sympy.S.Half, K.trace() + root(discriminant, 2), evaluate=False), 1


def _discriminant(K: FormulaMatrix, numbers: np.ndarray) -> Formula:
    """For rank two, whose eigenvalues solve x^2 - trace*x + (the sum of 2 by 2 minors) = 0."""
    if K.rows == 2:
        # For K = [[a, b], [c, d]] it is written (a - d)^2 + 4*b*c, which is plainly not negative.
        difference = K[0, 0] - K[1, 1] if K[0, 0] != 0 else K[1, 1]
        return difference**2 + 4 * K[0, 1] * K[1, 0]
    charge(100 * K.rows**2)
    negated_minors = []
    for i in range(K.rows):
        for j in range(i):
            # The numbers show which minors cancel to zero.
            if rank(numbers[np.ix_([i, j], [i, j])]) == 2:
                negated_minors.append(K[i, j] * K[j, i] - K[i, i] * K[j, j])
    return K.trace() ** 2 + 4 * sympy.Add(*negated_minors)
