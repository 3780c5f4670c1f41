"""Shows that two formulas are the same function, for all values within the parameters' ranges.

Their difference is split into one case for each side of each `max`, `min` and `abs`, and a case is
dropped if the ranges rule it out. In the others every root becomes a symbol r with r^2 known, and
the difference must cancel to zero. So sqrt(a^2*b) equals a*sqrt(b), and max(a, b) equals a if a is
in 1..2 and b in 0..1.

The formulas are compared only where both have a real value. So p/p equals 1, and nothing is said
of sqrt(a - b) where a < b. The algebra covers the inside of each range, and continuity carries the
result to its ends. A formula that may jump there, as `if p > 0` does, is checked at the ends too.

It never shows that formulas differ. It misses identities that need other rules, such as those of
the trigonometric functions. `charge` and `paid` count work against the budget of steps, and `paid`
returns the formula that it is given.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import sympy

from compartml.numerics.budget import charge
from compartml.symbolic.expressions import Formula, Generators, paid

# The lowest and highest value of a parameter, with None where it has no limit.
Range = tuple[Formula | None, Formula | None]
# Whole numbers under a root are split into primes up to this one.
_LARGEST_PRIME = 1000
# Comparisons, and the functions whose value can jump.
_JUMPS = (sympy.Rel, sympy.floor, sympy.ceiling, sympy.Mod)
_NOT_FINITE = (sympy.nan, sympy.zoo, sympy.Float("inf"), sympy.Float("-inf"))
# What sympy raises for max(1/0, a), 1/0 > a and mod(a, 0).
_NOT_COMPARABLE = (ValueError, TypeError, ZeroDivisionError)


def is_identically_zero(formula: Formula, ranges: Mapping[Formula, Range]) -> bool:
    """Whether it is shown to be zero. A symbol that has no range may be any real number."""
    return _is_zero(formula, ranges, inside=frozenset())


def _is_zero(formula: Formula, ranges: Mapping[Formula, Range], inside: frozenset[Formula]) -> bool:
    """The ends of the symbols in `inside` are dealt with by the caller."""
    with_jumps = (_symbols_in_jumps(formula) & ranges.keys()) - inside
    if not with_jumps:
        return _Identity().is_zero(formula.xreplace(_positive_symbols(ranges)))
    symbol = min(with_jumps, key=str)
    if not _is_zero(formula, ranges, inside | {symbol}):
        return False
    ends = [end for end in ranges[symbol] if end is not None]
    return all(_is_zero_at(symbol, end, formula, ranges, inside) for end in ends)


def _is_zero_at(
    symbol: Formula,
    end: Formula,
    formula: Formula,
    ranges: Mapping[Formula, Range],
    inside: frozenset[Formula],
) -> bool:
    """Whether it is zero, or has no value, with one symbol at an end of its range."""

    def at_end(part: Formula | None) -> Formula | None:
        return None if part is None else paid(part).xreplace({symbol: end})

    try:
        others = {s: (at_end(low), at_end(high)) for s, (low, high) in ranges.items()}
    except _NOT_COMPARABLE:
        return False
    del others[symbol]
    # Where one branch of an `if` has no value another may have, so that shows nothing.
    try:
        there = paid(formula).xreplace({symbol: end})
    except _NOT_COMPARABLE:
        return not formula.has(sympy.Piecewise)
    if there.has(*_NOT_FINITE):
        return not there.has(sympy.Piecewise)
    return _is_zero(there, others, inside)


def _symbols_in_jumps(formula: Formula) -> set[Formula]:
    """The symbols in which it may be discontinuous. An exponent counts, as 0^p jumps at p = 0."""
    parts = [*formula.atoms(*_JUMPS), *(power.exp for power in formula.atoms(sympy.Pow))]
    return {symbol for part in parts for symbol in part.free_symbols}


def _positive_symbols(ranges: Mapping[Formula, Range]) -> dict[Formula, Formula]:
    """Each parameter as a function of a symbol u > 0, which covers its range but for the ends.

    For example, p in 0..1 becomes u/(1 + u). Then 1 - p is 1/(1 + u), which is plainly positive.
    """
    found: dict[Formula, Formula] = {}
    for symbol, (low, high) in ranges.items():
        u = sympy.Symbol(f"within {symbol}", positive=True)
        if low is not None and high is not None:
            found[symbol] = (low + high * u) / (1 + u)
        elif low is not None:
            found[symbol] = low + u
        elif high is not None:
            found[symbol] = high - u
    # An end may be another parameter, which is then replaced too. With a in 0..b and b in a..1
    # that would never finish, so one of the two loses its range and may be any real number.
    for symbol in list(found):
        if found[symbol].has(symbol):
            del found[symbol]
        else:
            found = {s: paid(f).xreplace({symbol: found[symbol]}) for s, f in found.items()}
    return found


def factors_in(formula: Formula) -> list[Formula]:
    """A number, and then the irreducible factors, each with its power."""
    generators = Generators([formula])
    ratio = generators.ratio(formula)
    return generators.factors(ratio) if ratio else [sympy.S.Zero]


def _plain_sign(polynomial: Formula) -> int:
    """1 or -1 if all its terms have that sign, and otherwise 0."""
    terms = sympy.Add.make_args(polynomial)
    if all(term.is_positive for term in terms):
        return 1
    return -1 if all(term.is_negative for term in terms) else 0


class _Identity:
    """One test for zero, with the symbols that it has put for roots and exponentials."""

    def __init__(self) -> None:
        # The symbol for each root, by what is under it and its degree, and for each exponential.
        self._roots: dict[tuple[Formula, int], Formula] = {}
        self._exponentials: dict[Formula, Formula] = {}

    def is_zero(self, formula: Formula) -> bool:
        return all(self._cancels(case) for case in self._cases(formula, []))

    def _cases(self, formula: Formula, assumed: list[Formula]) -> Iterator[Formula]:
        """The formula in each case of its corners, which are its `max`, `min` and `abs`.

        The sides of max(a, b) are a and b. The side a is taken where its margin, a - b, is not
        negative. `assumed` are the margins of the sides taken so far.
        """
        formula = self._with_symbols(formula)
        corner = next((n for n in sympy.postorder_traversal(formula) if _sides(n)), None)
        if corner is None:
            yield formula
            return
        sign = -1 if isinstance(corner, sympy.Min) else 1
        for side in _sides(corner):
            margins = [sign * (side - other) for other in _sides(corner) if other != side]
            if not any(self._is_ruled_out(margin, assumed) for margin in margins):
                yield from self._cases(paid(formula).xreplace({corner: side}), assumed + margins)

    def _is_ruled_out(self, margin: Formula, assumed: list[Formula]) -> bool:
        """Whether a margin is negative, or has the opposite sign to one that is assumed."""
        if self._is_negative(margin):
            return True
        return any(self._is_negative(margin * other) for other in assumed)

    @staticmethod
    def _is_negative(formula: Formula) -> bool:
        """Whether the signs of its factors show it."""
        sign = 1
        for factor in factors_in(formula):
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
        number, *factors = factors_in(radicand)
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
        """A root is not negative wherever it is real, whatever the radicand is elsewhere."""
        symbol = sympy.Symbol(f"root {len(self._roots)}", positive=True)
        return self._roots.setdefault((radicand, degree), symbol)

    def _exponential(self, exponent: Formula) -> Formula:
        """One symbol for each term of the exponent, so that exp(a - 2*b) is A/B^2."""
        generators = Generators([exponent])
        ratio, result = generators.ratio(exponent), sympy.S.One
        numerator = generators.formula(ratio.above)
        denominator = generators.formula(ratio.denominator)
        for term in sympy.Add.make_args(numerator):
            times, unit = term.as_coeff_Mul()
            symbol = sympy.Symbol(f"exponential {len(self._exponentials)}", positive=True)
            # With times = p/q, the symbol stands for exp(unit/denominator/q), to be raised to p.
            result *= self._exponentials.setdefault(unit / denominator / times.q, symbol) ** times.p
        return result

    def _cancels(self, formula: Formula) -> bool:
        """Whether it is zero, once each power of a root such as r^3 is written as r^2 times r."""
        # A root may have earlier ones under it, so the latest is reduced first.
        for (radicand, degree), root in reversed(self._roots.items()):
            if formula.has(root):
                terms = []
                for term in sympy.Add.make_args(numerator_of(formula)):
                    coefficient, power = term.as_coeff_exponent(root)
                    whole, left_over = power // degree, power % degree
                    terms.append(coefficient * radicand**whole * root**left_over)
                formula = sympy.Add(*terms)
        return bool(numerator_of(formula) == 0)


def _sides(formula: Formula) -> tuple[Formula, ...]:
    """What a `max`, `min` or `abs` chooses among."""
    if isinstance(formula, sympy.Abs):
        return formula.args[0], -formula.args[0]
    return formula.args if isinstance(formula, sympy.Max | sympy.Min) else ()


def numerator_of(formula: Formula) -> Formula:
    """The numerator, once the formula is put over a common denominator."""
    generators = Generators([formula])
    return generators.formula(generators.ratio(formula).above)
