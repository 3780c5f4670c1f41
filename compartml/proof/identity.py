"""Shows that two formulas are the same function, for all values within the parameters' ranges.

Their difference is split into one case for each side of each `max`, `min` and `abs`, and a case is
dropped if the ranges rule it out. In the others every root becomes a symbol r with r^2 known, and
the difference must cancel to zero. So sqrt(a^2*b) equals a*sqrt(b), and max(a, b) equals a if a is
in 1..2 and b in 0..1.

It never shows that formulas differ. It misses identities that need other rules, such as those of
the trigonometric functions.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import sympy

from compartml.analysis import evaluate
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import Formula, Generators, paid, size

# The ends of a range, of which either may be open.
Range = tuple[Formula | None, Formula | None]
# Whole numbers under a root are split into primes up to this one.
_LARGEST_PRIME = 1000
# A sum vanishes if it is below this share of its terms.
_VANISHES = 1e-8


def is_identically_zero(formula: Formula, ranges: Mapping[Formula, Range]) -> bool:
    """A symbol that has no range may be any real number."""
    return _Identity().is_zero(formula.xreplace(_positive_symbols(ranges)))


def eliminated(
    formula: Formula, zeros: list[Formula], unknowns: list[Formula], numbers: dict[Formula, float]
) -> Formula:
    """Solves each of `zeros` for an unknown, or any symbol if none is named, within `formula`.

    Of I*(beta*S - gamma) = 0 it takes the factor that vanishes at `numbers`.
    """

    def vanishes(polynomial: Formula) -> bool:
        terms = [evaluate(term, numbers) for term in sympy.Add.make_args(polynomial)]
        return abs(sum(terms)) <= _VANISHES * sum(map(abs, terms))

    def solutions(zero: Formula) -> Iterator[tuple[Formula, Formula]]:
        """Each symbol in which the vanishing factor is linear, and its value."""
        _, *factors = _factors(_numerator(zero))
        bases = [factor.as_base_exp()[0] for factor in factors]
        vanishing = list(filter(vanishes, bases))
        if len(vanishing) != 1:
            return
        factor = vanishing[0]
        if unknowns:
            symbols = [symbol for symbol in unknowns if factor.has(symbol)]
        else:
            symbols = sorted(factor.free_symbols, key=str)
        for symbol in symbols:
            coefficient = paid(factor).diff(symbol)
            if not coefficient.has(symbol) and not vanishes(coefficient):
                yield symbol, -factor.xreplace({symbol: 0}) / coefficient

    def complexity(solution: tuple[Formula, Formula]) -> tuple[int, float]:
        _, value = solution
        return len(value.free_symbols & set(unknowns)), size(value)

    zeros = [zero for zero in zeros if zero.free_symbols <= numbers.keys()]
    while options := [option for zero in zeros for option in solutions(zero)]:
        symbol, value = min(options, key=complexity)
        formula, *zeros = (paid(f).xreplace({symbol: value}) for f in (formula, *zeros))
        zeros = [zero for zero in map(_numerator, zeros) if zero != 0]
        if unknowns and not formula.has(*unknowns):
            break
    return formula


def _positive_symbols(ranges: Mapping[Formula, Range]) -> dict[Formula, Formula]:
    """Each parameter as a function of a positive symbol, which then covers its range."""
    found: dict[Formula, Formula] = {}
    for symbol, (low, high) in ranges.items():
        u = sympy.Symbol(f"within {symbol}", positive=True)
        if low is not None and high is not None:
            found[symbol] = (low + high * u) / (1 + u)
        elif low is not None:
            found[symbol] = low + u
        elif high is not None:
            found[symbol] = high - u
    # An end may be another parameter. One in a circle of such ends stays unbounded.
    for symbol in list(found):
        if found[symbol].has(symbol):
            del found[symbol]
        else:
            found = {s: paid(f).xreplace({symbol: found[symbol]}) for s, f in found.items()}
    return found


def _factors(formula: Formula) -> list[Formula]:
    """A number, and then the irreducible factors, each with its power."""
    generators = Generators([formula])
    ratio = generators.ratio(formula)
    return generators.factors(ratio) if ratio.above else [sympy.S.Zero]


def _plain_sign(polynomial: Formula) -> int:
    """1 or -1 if all its terms have that sign, and otherwise 0."""
    terms = sympy.Add.make_args(polynomial)
    if all(term.is_positive for term in terms):
        return 1
    return -1 if all(term.is_negative for term in terms) else 0


class _Identity:
    def __init__(self) -> None:
        # The symbol for each root, by what is under it and its degree, and for each exponential.
        self._roots: dict[tuple[Formula, int], Formula] = {}
        self._exponentials: dict[Formula, Formula] = {}

    def is_zero(self, formula: Formula) -> bool:
        return all(self._cancels(case) for case in self._cases(formula, []))

    def _cases(self, formula: Formula, assumed: list[Formula]) -> Iterator[Formula]:
        """The formula in each case of its corners, which are its `max`, `min` and `abs`.

        `assumed` are the margins by which the sides chosen so far win. A side is impossible if its
        own margin is negative, or has the opposite sign to one of those.
        """
        formula = self._with_symbols(formula)
        corner = next((n for n in sympy.postorder_traversal(formula) if _sides(n)), None)
        if corner is None:
            yield formula
            return
        sign = -1 if isinstance(corner, sympy.Min) else 1
        for side in _sides(corner):
            margins = [sign * (side - other) for other in _sides(corner) if other != side]
            pairs = itertools.product(margins, [sympy.S.One, *assumed])
            if not any(self._is_negative(margin * other) for margin, other in pairs):
                yield from self._cases(paid(formula).xreplace({corner: side}), assumed + margins)

    @staticmethod
    def _is_negative(formula: Formula) -> bool:
        """Whether the signs of its factors show it."""
        sign = 1
        for factor in _factors(formula):
            base, power = (factor, 1) if factor.is_Rational else factor.as_base_exp()
            if power % 2:
                sign *= _plain_sign(base)
        return sign < 0

    def _with_symbols(self, formula: Formula) -> Formula:
        """Roots and exponentials become symbols, once no corner is left inside them."""
        charge(20)
        if formula.is_Atom or isinstance(formula, sympy.Piecewise):
            return formula
        parts = list(map(self._with_symbols, formula.args))
        if _sides(formula):
            return formula.func(*parts, evaluate=False)
        if not any(part.has(sympy.Max, sympy.Min, sympy.Abs) for part in parts):
            if formula.is_Pow and parts[1].is_Rational and not parts[1].is_Integer:
                return self._root(parts[0], parts[1].q) ** parts[1].p
            if isinstance(formula, sympy.exp):
                return self._exponential(parts[0])
        return formula.func(*parts)

    def _root(self, radicand: Formula, degree: int) -> Formula:
        """The root as a product of the roots of its factors, where their signs allow that."""
        number, *factors = _factors(radicand)
        if not number:
            return number
        primes = sympy.factorrat(abs(number), limit=_LARGEST_PRIME).items()
        powers = [*((sympy.Integer(p), k) for p, k in primes), *(f.as_base_exp() for f in factors)]
        result, rest = sympy.S.One, sympy.sign(number)
        for base, power in powers:
            if sign := _plain_sign(base):
                result *= self._root_symbol(sign * base, degree) ** power
                rest *= sympy.Integer(sign) ** power
            elif degree % 2 == 0 and power % degree == 0:
                result *= sympy.Abs(base, evaluate=False) ** (power // degree)
            else:
                rest *= base**power
        return result if rest == 1 else result * self._root_symbol(rest, degree)

    def _root_symbol(self, radicand: Formula, degree: int) -> Formula:
        symbol = sympy.Symbol(f"root {len(self._roots)}", positive=True)
        return self._roots.setdefault((radicand, degree), symbol)

    def _exponential(self, exponent: Formula) -> Formula:
        """One symbol for each term of the exponent, so that exp(a - 2*b) is A/B^2."""
        generators = Generators([exponent])
        ratio, result = generators.ratio(exponent), sympy.S.One
        below = generators.formula(ratio.denominator)
        for term in sympy.Add.make_args(generators.formula(ratio.above)):
            times, unit = term.as_coeff_Mul()
            symbol = sympy.Symbol(f"exponential {len(self._exponentials)}", positive=True)
            result *= self._exponentials.setdefault(unit / below / times.q, symbol) ** times.p
        return result

    def _cancels(self, formula: Formula) -> bool:
        """Whether it is zero, once each power of a root such as r^3 is written as r^2 times r."""
        # A root may have earlier ones under it, so the latest is reduced first.
        for (radicand, degree), root in reversed(self._roots.items()):
            if formula.has(root):
                parts = (
                    t.as_coeff_exponent(root) for t in sympy.Add.make_args(_numerator(formula))
                )
                formula = sympy.Add(
                    *(c * radicand ** (k // degree) * root ** (k % degree) for c, k in parts)
                )
        return bool(_numerator(formula) == 0)


def _sides(formula: Formula) -> tuple[Formula, ...]:
    """What a `max`, `min` or `abs` chooses among."""
    if isinstance(formula, sympy.Abs):
        return formula.args[0], -formula.args[0]
    return formula.args if isinstance(formula, sympy.Max | sympy.Min) else ()


def _numerator(formula: Formula) -> Formula:
    generators = Generators([formula])
    return generators.formula(generators.ratio(formula).above)
