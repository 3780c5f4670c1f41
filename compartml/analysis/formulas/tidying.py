"""Rewrites a formula in the form that a paper would print.

sympy's `simplify` is slow and unpredictable, so a few forms are tried and the shortest is kept:
common factors taken out, one fraction, signs moved inside. `-(a - b)/c` becomes `(b - a)/c`.
Every form equals the original. A sum that is too large, or holds a root, is not factored.

`paid(formula)` returns the formula, and counts work on it against the limit on algebra.
"""

from __future__ import annotations

from collections import Counter

import sympy

from compartml.numerics.budget import if_affordable
from compartml.symbolic.expressions import Formula, expanded, factored, paid, size

# A sum that costs more to factor is left as it is.
_STEPS_TO_FACTOR = 200_000
# So is a sum with more than _LARGEST_FACTORED names and numbers. Once a common symbol is taken out,
# as in a*(b + c) + d, a part is factored again only if it has at most _MOST_TERMS_REFACTORED terms.
_LARGEST_FACTORED, _MOST_TERMS_REFACTORED = 120, 12


def tidy(formula: Formula, most: int = _LARGEST_FACTORED) -> Formula:
    """The shortest of a few equal forms. A product is tidied factor by factor."""
    if formula.is_Atom:
        return formula
    if formula.is_Mul:
        return _unsigned(sympy.Mul(*(tidy(arg, most) for arg in formula.args)))
    if formula.is_Pow:
        return tidy(formula.base, most) ** formula.exp if formula.exp.is_Integer else formula
    if not formula.is_Add:
        return formula
    nested = sympy.factor_terms(paid(formula, 5))
    if size(formula) > most or has_root(formula):
        return nested
    single = if_affordable(_STEPS_TO_FACTOR, lambda: _factored(formula))
    # One fraction reads better than fractions within fractions, even if a little longer.
    return single if single is not None and size(single) <= size(nested) + 2 else nested


def _factored(formula: Formula) -> Formula:
    return sympy.Mul(*map(_collected, sympy.Mul.make_args(_unsigned(factored(formula)))))


def has_root(formula: Formula) -> bool:
    return any(not power.exp.is_Integer for power in formula.atoms(sympy.Pow))


def _sign_apart(factor: Formula) -> tuple[Formula, ...]:
    """-a - b as -1 and a + b, also under an integer power."""
    base, power = factor.as_base_exp()
    if base.is_Add and power.is_Integer and all(map(has_minus, base.args)):
        return sympy.S.NegativeOne**power, (-base) ** power
    return (factor,)


def _unsigned(formula: Formula) -> Formula:
    """-(a - b)/c as (b - a)/c."""
    parts = sympy.Mul.make_args(paid(formula, 0.5))
    factors = [factor for part in parts for factor in _sign_apart(part)]
    formula = sympy.Mul(*factors)
    factors = list(sympy.Mul.make_args(formula))
    if not factors[0].is_negative:
        return formula
    for at, factor in enumerate(factors):
        opposite = _opposite(factor)
        if opposite is not None:
            return sympy.Mul(-factors[0], *factors[1:at], opposite, *factors[at + 1 :])
    return formula


def _opposite(factor: Formula) -> Formula | None:
    """Minus a sum, if that can be written with a positive term and is no longer."""
    if not factor.is_Add:
        return None
    if any(part.is_Add for term in factor.args for part in term.args):
        opposite = _collected(expanded(-factor))
        if size(opposite) <= size(factor) and not all(map(has_minus, opposite.args)):
            return opposite
    return -factor if any(map(has_minus, factor.args)) else None


def has_minus(term: Formula) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _collected(factor: Formula) -> Formula:
    """With its most frequent symbol taken out, as a*(b + c) + d, where that is shorter."""
    if factor.is_Pow:
        return _collected(factor.base) ** factor.exp
    if not factor.is_Add or len(factor.args) < 3:
        return factor
    paid(factor, 4)
    counts = Counter(
        symbol
        for term in factor.args
        for symbol in sorted(term.free_symbols, key=str)
        if symbol in term.as_powers_dict()
    )
    if not counts or counts.most_common(1)[0][1] < 2:
        return factor
    common = counts.most_common(1)[0][0]
    inner = sympy.Add(*(term / common for term in factor.args if common in term.as_powers_dict()))
    rest = sympy.Add(*(term for term in factor.args if common not in term.as_powers_dict()))
    parts = [
        _factored(part) if len(part.args) <= _MOST_TERMS_REFACTORED else part
        for part in (common * inner, rest)
    ]
    return min([factor, sympy.Add(*parts)], key=size)
