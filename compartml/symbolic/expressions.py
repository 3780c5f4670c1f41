"""Operations on sympy expressions that are charged to the budget, and why a formula may be missing.

sympy's own `factor`, `cancel` and `det` can run for hours on a short expression, and cannot be
stopped. Here an expression is read as a quotient of polynomials in its symbols, and in any other
parts, such as exp(-mu*tau), which are treated as further symbols. So a/b + a/c is factored as
a*(b + c)/(b*c), but exp(2*a) - 1 is not seen to factor.

Where a call of sympy is quick enough, it is used as it is, and `paid` charges for it beforehand.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

import sympy
from sympy.polys.rings import PolyRing

from compartml.numerics.budget import Stop, charge, within
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Poly, determinant, whole
from compartml.symbolic.ratios import Ratio

T = TypeVar("T")
# An expression such as beta/(gamma + mu), or a condition such as S <= K.
Formula: TypeAlias = sympy.Expr
FormulaMatrix: TypeAlias = sympy.Matrix

# What it costs sympy to rebuild an expression, for each name or number in it.
_STEPS_TO_REBUILD = 12
# To rebuild a minimum, sympy compares its arguments in pairs, each as slow as this many names.
_COMPARISON = 10
# A longer sum is of no use to a reader, and slow to build.
_MOST_TERMS_EXPANDED = 300


class Obstacle(enum.Enum):
    """Why a model has no useful formula. Each value is a clause for a message."""

    NO_R0 = "there is no R0"
    PERIODIC = "with periodic rates R0 is defined by a differential equation"
    TOO_MANY_STATES = "the model is too large"
    TOO_LONG = "it would be too long to read"
    HIGH_DEGREE = "it is a root of a polynomial of degree three or more"
    LONG_LOOP = "too many infected compartments lead back to each other"
    VARYING_WEIGHTS = "a conserved total has weights that depend on the parameters"
    REPEATED_ZERO = "zero is not a simple eigenvalue"
    UNDEFINED = "it divides by zero at this state"
    NO_ENDEMIC = "there is no endemic equilibrium"
    SEVERAL_STRAINS = "there are several strains, each with a threshold of its own"
    NO_THRESHOLD = "R0 = 1 is not a linear equation in a suitable parameter"
    NO_STATE_FORMULA = "the disease-free state has no formula"
    NOT_CONFIRMED = "at the values that were tried, the numbers gave no direction to check it by"
    NOT_RATIONAL = "a rate is not a quotient of polynomials in the compartments"
    NOT_REDUCIBLE = "the equations do not reduce to one by solving for one unknown after another"
    CONSERVED_BY_CHANCE = "a total is conserved only at these values of the parameters"
    OTHER_NUMBERS = "the formulas did not agree with the result in numbers"
    FAILED_CHECK = "no closed form held for nearby values too"
    UNSUPPORTED = "the rates are not of a form that the algebra can handle"


Reason = Stop | Obstacle


class NoFormula(Exception):
    """Ends the work of the innermost `attempt`, which returns the reason."""

    def __init__(self, reason: Obstacle) -> None:
        super().__init__(reason)
        self.reason = reason


def attempt(steps: float, work: Callable[[], T]) -> T | Reason:
    """The result of `work` within a budget, or the reason why there is none."""
    try:
        return within(steps, work)
    except NoFormula as failure:
        return failure.reason
    except Exception:  # sympy fails in many ways, and the numbers stand without a formula.
        return Obstacle.UNSUPPORTED


def size(formula: Formula) -> int:
    """The number of names and numbers that a reader has to take in."""
    return _count(formula, 0)


def paid(formula: Formula, times: float = 1) -> Formula:
    """`formula`, after charging for a call that rebuilds it so many times, such as `xreplace`."""
    charge(1 + _count(formula, _COMPARISON) * _STEPS_TO_REBUILD * times)
    return formula


def _count(formula: Formula, comparison: int) -> int:
    """The size, with `comparison` more for each pair of arguments of a minimum or maximum."""
    # A part that is shared is counted each time, but visited once.
    known: dict[int, int] = {}

    def count(part: Formula) -> int:
        if part.is_Atom:
            # sympy stores a minus sign as a factor of -1, which a reader does not see.
            return 0 if part is sympy.S.NegativeOne else 1
        if id(part) not in known:
            total = sum(map(count, part.args))
            if type(part) in (sympy.Min, sympy.Max):
                total += comparison * len(part.args) ** 2
            known[id(part)] = total
        return known[id(part)]

    return count(formula)


def together(formula: Formula) -> Formula:
    """Over one denominator. sympy's time for this doubles with each fraction within a fraction."""

    def depth(part: Formula) -> int:
        inner = max(map(depth, part.args), default=0)
        is_denominator = part.is_Pow and part.exp.is_negative
        return inner + 1 if is_denominator else inner

    # The cap only keeps the power finite.
    charge(30 * 2.5 ** min(depth(paid(formula, 10)), 100))
    return sympy.together(formula)


def expanded(formula: Formula) -> Formula:
    """Multiplied out, unless that would give very many terms."""

    def terms(part: Formula) -> int:
        """An upper bound on its number of terms once it is multiplied out."""
        counts = [terms(arg) for arg in part.args]
        if part.is_Add:
            count = sum(counts)
        elif part.is_Pow and (number := part.exp.as_coeff_Add()[0]).is_Rational:
            # A sum of k terms to the power n has comb(n + k - 1, k - 1) terms.
            k, n = counts[0], math.ceil(abs(number))
            count = max(math.comb(n + k - 1, k - 1), *counts)
        else:
            count = math.prod(counts)
        return min(count, _MOST_TERMS_EXPANDED + 1)

    count = terms(paid(formula))
    return formula if count > _MOST_TERMS_EXPANDED else sympy.expand(paid(formula, 3 + count))


@functools.lru_cache(maxsize=64)
def _ring(count: int) -> PolyRing:
    return PolyRing([f"x{at}" for at in range(count)], sympy.QQ)


def _is_arithmetic(formula: Formula) -> bool:
    return bool(formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer))


def _leaves(formula: Formula) -> Iterator[Formula]:
    """Its symbols, and its parts that are neither arithmetic nor rational numbers."""
    if _is_arithmetic(formula):
        for part in formula.args:
            yield from _leaves(part)
    elif not formula.is_Rational:
        yield formula


class Generators:
    """Converts between some formulas and quotients of polynomials.

    Each of the formulas' `leaves`, such as beta or exp(-mu*tau), is one unknown of the polynomials.
    """

    def __init__(self, formulas: Iterable[Formula]) -> None:
        leaves = {leaf for formula in formulas for leaf in _leaves(paid(formula, 0.3))}
        charge(100 + 30 * len(leaves) + len(leaves) ** 2 / 10)
        symbols = {leaf for leaf in leaves if leaf.is_Symbol}
        # The order decides which of a - b and b - a is written, and is the one that sympy uses.
        ordered = sympy.Poly(sympy.Mul(*symbols), expand=False).gens if symbols else ()
        self.leaves = [*ordered, *sorted(leaves - symbols, key=sympy.default_sort_key)]
        self.ring = _ring(max(len(self.leaves), 1))
        self._known = {
            leaf: Ratio(generator)
            for leaf, generator in zip(self.leaves, self.ring.gens, strict=False)
        }

    def ratio(self, formula: Formula) -> Ratio:
        if formula not in self._known:
            self._known[formula] = self._converted(formula)
        return self._known[formula]

    def _converted(self, formula: Formula) -> Ratio:
        charge(10 * len(formula.args))
        if formula.is_Rational:
            return Ratio(self.ring(sympy.QQ(formula.p, formula.q)))
        if formula.is_Pow:
            return self.ratio(formula.base) ** int(formula.exp)
        first, *others = [self.ratio(part) for part in formula.args]
        return sum(others, first) if formula.is_Add else math.prod(others, start=first)

    def formula(self, poly: Poly) -> Formula:
        charge(sum(20 + 15 * sum(map(bool, monomial)) for monomial in poly))
        terms = []
        for monomial, amount in poly.items():
            powers = [leaf**n for leaf, n in zip(self.leaves, monomial, strict=False) if n]
            terms.append(sympy.Mul(sympy.Rational(amount.numerator, amount.denominator), *powers))
        return sympy.Add(*terms)

    def factors(self, ratio: Ratio) -> list[Formula]:
        """A number, and powers of irreducible polynomials with whole coefficients."""
        number, above = factor_list(ratio.above)
        below = [(factor, -count) for factor, count in ratio.below.items()]
        found = []
        for factor, count in above + below:
            scaled = whole(factor)
            number /= scaled.LC**count
            found.append(self.formula(scaled) ** count)
        return [sympy.Rational(number.numerator, number.denominator), *found]


def factored(formula: Formula) -> Formula:
    """As one fraction in lowest terms, with both sides factored."""
    generators = Generators([formula])
    factors = []
    for part in sympy.Mul.make_args(formula):
        base, count = part.args if part.is_Pow and part.exp.is_Integer else (part, 1)
        factors += [factor**count for factor in generators.factors(generators.ratio(base))]
    number = sympy.Mul(*(factor for factor in factors if factor.is_Rational))
    result = sympy.Mul(*(factor for factor in factors if not factor.is_Rational))
    # sympy would multiply a number into a lone sum.
    if result.is_Add and number not in (0, 1, -1):
        return sympy.Mul(number, result, evaluate=False)
    return number * result


def characteristic_polynomial(matrix: FormulaMatrix, x: Formula) -> Formula:
    """det(x - matrix) as a sum of products of its entries, which are not multiplied out."""
    rows = (x * sympy.eye(matrix.rows) - matrix).tolist()
    entries = list(dict.fromkeys(entry for row in rows for entry in row if entry != 0))
    names = [sympy.Symbol(f"entry {at}") for at in range(len(entries))]
    generators = Generators(names)
    polys = {e: generators.ratio(name).above for e, name in zip(entries, names, strict=True)}
    found = determinant([[polys.get(e, generators.ring.zero) for e in row] for row in rows])
    return paid(generators.formula(found)).xreplace(dict(zip(names, entries, strict=True)))


def null_space(matrix: FormulaMatrix) -> list[list[Formula]]:
    """A basis of the vectors that `matrix` takes to zero, by Gauss-Jordan elimination."""
    generators = Generators(matrix)
    waiting = [list(map(generators.ratio, row)) for row in matrix.tolist()]
    # For each column that has a pivot, its row. Every other column gives one vector of the basis.
    solved: dict[int, list[Ratio]] = {}
    for column in range(matrix.cols):
        candidates = [row for row in waiting if row[column]]
        if not candidates:
            continue
        chosen = min(candidates, key=lambda row: sum(len(entry.above) for entry in row))
        waiting = [row for row in waiting if row is not chosen]
        inverse = chosen[column] ** -1
        pivot = [entry * inverse for entry in chosen]
        for row in (*waiting, *solved.values()):
            if scale := row[column]:
                row[:] = [entry - scale * above for entry, above in zip(row, pivot, strict=True)]
        solved[column] = pivot

    def entry(at: int, free: int) -> Formula:
        if at not in solved:
            return sympy.S.One if at == free else sympy.S.Zero
        return sympy.Mul(*generators.factors(-solved[at][free]))

    columns = range(matrix.cols)
    return [[entry(at, free) for at in columns] for free in columns if free not in solved]
