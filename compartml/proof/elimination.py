"""Removes symbols from a formula by solving equations that are known to hold.

At an endemic equilibrium I*(beta*S - gamma) = 0. The equation is factored, and the present values
show which factor is the one that vanishes: beta*S - gamma. It is linear in S, so S is replaced by
gamma/beta. Floating-point numbers only choose the factor; the replacement is exact.

An equation is skipped unless exactly one factor vanishes, and that factor is linear in a symbol.
The symbol then stays in the formula. `paid` counts the work on a formula against the budget of
steps, and returns the formula.
"""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from compartml.analysis import evaluate
from compartml.proof.identity import factors_in, numerator_of
from compartml.symbolic.expressions import Formula, paid, size

# A sum vanishes if it is below this share of its terms, which allows for an equilibrium's error.
_VANISHES = 1e-8


def eliminated(
    formula: Formula, zeros: list[Formula], unknowns: list[Formula], numbers: dict[Formula, float]
) -> Formula:
    """`formula`, with one symbol removed for each of `zeros` that can be solved.

    Each of `zeros` is a formula that equals zero. It is solved for one of `unknowns`, or for any
    symbol if that list is empty. `numbers` are the present values of the symbols.
    """

    def vanishes(polynomial: Formula) -> bool:
        terms = [evaluate(term, numbers) for term in sympy.Add.make_args(polynomial)]
        return abs(sum(terms)) <= _VANISHES * sum(map(abs, terms))

    def solutions(zero: Formula) -> Iterator[tuple[Formula, Formula]]:
        """Each symbol in which the vanishing factor is linear, and its value."""
        _, *factors = factors_in(numerator_of(zero))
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
        """A value with fewer unknowns in it is used first, and among those the shortest."""
        _, value = solution
        return len(value.free_symbols & set(unknowns)), size(value)

    zeros = [zero for zero in zeros if zero.free_symbols <= numbers.keys()]
    while options := [option for zero in zeros for option in solutions(zero)]:
        symbol, value = min(options, key=complexity)
        formula, *zeros = (paid(f).xreplace({symbol: value}) for f in (formula, *zeros))
        zeros = [zero for zero in map(numerator_of, zeros) if zero != 0]
        if unknowns and not formula.has(*unknowns):
            break
    return formula
