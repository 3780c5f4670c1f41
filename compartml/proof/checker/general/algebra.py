"""Calculus and linear algebra on ratios of polynomials in the compartments and the parameters.

An unknown is given by its position in the ring. All the work is charged to the budget of steps.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import sympy
from sympy import QQ
from sympy.polys.rings import PolyRing

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Rejected, require
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Poly, unknowns_in, weight
from compartml.symbolic.ratios import Ratio

RatioMatrix: TypeAlias = list[list[Ratio]]

NOT_RATIONAL = "a rate is not a ratio of polynomials in the compartments"
# A higher power makes every later step too slow.
HIGHEST_POWER = 40


@functools.lru_cache(maxsize=256)
def ring_of(symbols: tuple[Formula, ...]) -> PolyRing:
    return PolyRing(symbols, QQ)


def constant(ring: PolyRing, value: Number | int) -> Ratio:
    return Ratio(ring(value))


def variable(ring: PolyRing, symbol: Formula) -> Ratio:
    return Ratio(ring.gens[ring.symbols.index(symbol)])


def positions_in(ratio: Ratio) -> set[int]:
    """The positions of the unknowns that it depends on."""
    return {at for poly in (ratio.above, *ratio.below) for at in unknowns_in(poly)}


def symbols_in(ratio: Ratio) -> list[Formula]:
    return [ratio.above.ring.symbols[at] for at in sorted(positions_in(ratio))]


def poly_in(poly: Poly, ring: PolyRing) -> Poly:
    """The same polynomial in another ring, which must have every symbol that it uses."""
    if poly.ring.symbols == ring.symbols:
        return poly
    charge(2 + len(poly))
    moves = [(at, ring.symbols.index(poly.ring.symbols[at])) for at in unknowns_in(poly)]
    terms = {}
    for monomial, amount in poly.items():
        powers = [0] * ring.ngens
        for old, new in moves:
            powers[new] = monomial[old]
        terms[tuple(powers)] = amount
    return ring.zero.new(terms)


def ratio_in(ratio: Ratio, ring: PolyRing) -> Ratio:
    """The same ratio in another ring, such as one with more symbols."""
    above = poly_in(ratio.above, ring)
    below: Counter[Poly] = Counter()
    for factor, count in ratio.below.items():
        moved = poly_in(factor, ring)
        # Which term leads depends on the order of the symbols.
        above = above.quo_ground(moved.LC**count)
        below[moved.monic()] = count
    return Ratio(above, below)


def ratio_of(formula: Formula, ring: PolyRing) -> Ratio:
    """A sympy formula made of the ring's symbols, fractions, sums, products and whole powers."""
    charge(5)
    if formula.is_Rational:
        return constant(ring, QQ(formula.p, formula.q))
    if formula.is_Symbol:
        require(formula in ring.symbols, f"{formula} is not a name in the model")
        return variable(ring, formula)
    if formula.is_Add:
        return total((ratio_of(term, ring) for term in formula.args), ring)
    if formula.is_Mul:
        return product_of((ratio_of(factor, ring) for factor in formula.args), ring)
    if formula.is_Pow and formula.exp.is_Integer and abs(formula.exp.p) <= HIGHEST_POWER:
        base = ratio_of(formula.base, ring)
        require(base or formula.exp.p > 0, "a formula divides by zero")
        return base**formula.exp.p
    raise Rejected(NOT_RATIONAL)


def total(ratios: Iterable[Ratio], ring: PolyRing) -> Ratio:
    return functools.reduce(Ratio.__add__, ratios, constant(ring, 0))


def product_of(ratios: Iterable[Ratio], ring: PolyRing) -> Ratio:
    return functools.reduce(Ratio.__mul__, ratios, constant(ring, 1))


def dot(first: Sequence[Ratio], second: Sequence[Ratio]) -> Ratio:
    pairs = zip(first, second, strict=True)
    return total((a * b for a, b in pairs if a and b), first[0].above.ring)


def factors(ratio: Ratio) -> tuple[Number, list[tuple[Poly, int]]]:
    """A number and irreducible factors, with negative powers for those of the denominator."""
    number, above = factor_list(ratio.above)
    return number, above + [(factor, -count) for factor, count in ratio.below.items()]


def derivative(ratio: Ratio, unknown: int) -> Ratio:
    charge(2 + len(ratio.above))
    ring = ratio.above.ring
    result = Ratio(ratio.above.diff(unknown)) * Ratio(ring.one, ratio.below)
    for factor, count in ratio.below.items():
        if factor.degree(unknown) > 0:
            result -= ratio * Ratio(factor.diff(unknown) * count, Counter({factor: 1}))
    return result


def substituted(ratio: Ratio, values: Mapping[int, Ratio]) -> Ratio:
    """With these unknowns replaced, all at once. It is rejected if that divides by zero."""
    if positions_in(ratio).isdisjoint(values):
        return ratio
    result = _poly_at(ratio.above, values)
    for factor, count in ratio.below.items():
        divisor = _poly_at(factor, values)
        require(divisor, "a rate divides by zero")
        result *= divisor**-count
    return result


def _poly_at(poly: Poly, values: Mapping[int, Ratio]) -> Ratio:
    ring, replaced = poly.ring, [at for at in unknowns_in(poly) if at in values]
    charge(3 + weight(poly))
    # Terms with the same powers of the replaced unknowns share one product.
    groups: dict[tuple[int, ...], dict[tuple[int, ...], Number]] = {}
    for monomial, amount in poly.items():
        rest = list(monomial)
        for at in replaced:
            rest[at] = 0
        groups.setdefault(tuple(monomial[at] for at in replaced), {})[tuple(rest)] = amount
    terms = []
    for powers, rest_terms in groups.items():
        parts = [values[at] ** power for at, power in zip(replaced, powers, strict=True) if power]
        if all(parts):
            terms.append(product_of([*parts, Ratio(poly.new(rest_terms))], ring))
    return total(terms, ring)


def pivots(matrix: RatioMatrix) -> list[Ratio]:
    """The pivots of Gaussian elimination with no exchange of rows, up to the first that is zero.

    The product of the first k is the leading principal minor of order k.
    """
    found, rest = [], matrix
    while rest:
        (pivot, *top), *others = rest
        found.append(pivot)
        if not pivot:
            break
        rest = [_less_multiple(row, first, pivot, top) for first, *row in others]
    return found


def _less_multiple(row: list[Ratio], first: Ratio, pivot: Ratio, top: list[Ratio]) -> list[Ratio]:
    """`row`, less `top` times first/pivot."""
    if not first or not any(top):
        return row
    multiple = first / pivot
    pairs = zip(row, top, strict=True)
    return [entry - multiple * above if above else entry for entry, above in pairs]


def solved(matrix: RatioMatrix, right: Sequence[Ratio]) -> list[Ratio] | None:
    """The x with matrix*x = right, or None if the matrix is singular for all values."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for column in range(len(rows)):
        usable = [at for at in range(column, len(rows)) if rows[at][column]]
        if not usable:
            return None
        chosen = min(usable, key=lambda at: len(rows[at][column].above))
        rows[column], rows[chosen] = rows[chosen], rows[column]
        top = rows[column]
        for at, row in enumerate(rows):
            if at != column:
                rows[at] = _less_multiple(row, row[column], top[column], top)
    return [row[-1] / row[at] for at, row in enumerate(rows)]


def determinant(matrix: RatioMatrix) -> Ratio:
    """By expansion along the rows, with each minor worked out once. It never divides."""
    ring = matrix[0][0].above.ring

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Ratio:
        if not columns:
            return constant(ring, 1)
        charge(len(columns))
        row, terms = matrix[len(matrix) - len(columns)], []
        for place, column in enumerate(columns):
            if row[column]:
                term = row[column] * minor(columns[:place] + columns[place + 1 :])
                terms.append(-term if place % 2 else term)
        return total(terms, ring)

    return minor(tuple(range(len(matrix))))


def submatrix(matrix: RatioMatrix, positions: Sequence[int]) -> RatioMatrix:
    return [[matrix[row][column] for column in positions] for row in positions]


def symbol_named(name: str, taken: Iterable[Formula]) -> Formula:
    """A symbol for use inside a proof. Its name is made longer until none of `taken` has it."""
    names = {symbol.name for symbol in taken}
    while name in names:
        name += "_"
    return sympy.Symbol(name)
