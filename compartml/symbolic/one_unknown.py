"""Reduces n rational equations in n unknowns, with parameters, to one polynomial in one of them.

The chosen unknown, the *variable*, is treated as known. Each other unknown is solved from an
equation that is linear in it, and put into the rest. The equation that is left is the polynomial.
With the variable f, the equations

    b - m*S - f*S = 0,    f*S - k*I = 0,    f - c*I = 0

give S = b/(f + m), then I = b*f/(k*(f + m)), and last f*(k*f + k*m - b*c) = 0.

Each equation belongs to one unknown, its *owner*, as the balance of a compartment does. An unknown
is solved from its own equation where that is possible, since inflow over exit rate is positive.

The unknowns are meant to be positive. So x*(r - x) = 0 is read as r - x = 0, and the solutions with
x = 0 are lost; `nonzero` lists such unknowns. There is no result if at some point no equation is
linear in any unknown, or if the equations do not fix the unknowns.

`charge` counts work against the limit on algebra (numerics/budget.py).
"""

from __future__ import annotations

from dataclasses import dataclass

from compartml.numerics.budget import charge
from compartml.symbolic.factoring import factors_of, without_monomial
from compartml.symbolic.polynomials import Poly, coefficients, unknowns_in, weight
from compartml.symbolic.ratios import Ratio


@dataclass(frozen=True)
class Reduction:
    """Unknowns are named by their positions in the ring of the polynomials."""

    # The equations that are left, by their owners. They hold no unknown but the variables.
    left: dict[int, Ratio]
    # Each other unknown, in terms of the variables.
    solved: dict[int, Ratio]
    # For each step, the owner of the equation and the unknown that was solved from it.
    steps: list[tuple[int, int]]
    # The irreducible polynomials that were divided by, and the unknowns that were.
    divisors: list[Poly]
    nonzero: list[int]

    @property
    def polynomial(self) -> Poly:
        """With one variable, the numerator of the one equation that is left."""
        (last,) = self.left.values()
        return last.above


def reduced_to(variable: int, equations: dict[int, Ratio]) -> Reduction | None:
    """`equations` holds each expression that must be zero, by its owner."""
    found = solved_for({variable}, equations)
    return found if found is not None and found.polynomial.degree(variable) > 0 else None


def solved_for(variables: set[int], equations: dict[int, Ratio]) -> Reduction | None:
    """The same with any number of variables, and as many equations left."""
    waiting, unknowns = dict(equations), set(equations) - variables
    solved: dict[int, Ratio] = {}
    steps, divisors, nonzero = [], [], []
    while unknowns:
        if not all(waiting.values()):
            return None
        for owner, equation in waiting.items():
            waiting[owner], divided = _without_common_unknowns(equation, unknowns, variables)
            nonzero += divided
        step = _best_step(waiting, unknowns, variables)
        if step is None:
            return None
        owner, unknown = step
        constant, coefficient = coefficients(waiting.pop(owner).above, unknown)
        value = -Ratio(constant) / Ratio(coefficient)
        try:
            waiting = {at: _put(each, unknown, value) for at, each in waiting.items()}
            solved = {at: _put(each, unknown, value) for at, each in solved.items()}
        except ZeroDivisionError:
            return None
        solved[unknown] = value
        unknowns.remove(unknown)
        steps.append(step)
        divisors += factors_of(coefficient)
    return Reduction(waiting, solved, steps, list(dict.fromkeys(divisors)), sorted(set(nonzero)))


def _without_common_unknowns(
    equation: Ratio, unknowns: set[int], variables: set[int]
) -> tuple[Ratio, list[int]]:
    """The equation without the unknowns that are factors of it, and those unknowns.

    They stay if the rest cannot be zero: (f + m)*x = 0 says that x is 0.
    """
    common, rest = without_monomial(equation.above)
    factors = [at for at in sorted(unknowns) if common[at]]
    has_both_signs = len({amount > 0 for amount in rest.values()}) == 2
    holds_an_unknown = not (unknowns | variables).isdisjoint(unknowns_in(rest))
    if factors and has_both_signs and holds_an_unknown:
        return Ratio(rest, equation.below), factors
    return equation, []


def _best_step(
    waiting: dict[int, Ratio], unknowns: set[int], variables: set[int]
) -> tuple[int, int] | None:
    """The owner of an equation, and an unknown in which that equation is linear."""
    ranked = []
    for owner, equation in waiting.items():
        poly = equation.above
        charge(10 + 3 * weight(poly))
        present = [at for at in unknowns_in(poly) if at in unknowns]
        for unknown in present:
            if poly.degree(unknown) == 1:
                coefficient = coefficients(poly, unknown)[1]
                # The earlier of these counts for more, and False is better than True.
                rank = (
                    owner in variables,
                    owner != unknown,
                    not unknowns.isdisjoint(unknowns_in(coefficient)),
                    len(present),
                    len(poly),
                )
                ranked.append((rank, (owner, unknown)))
    return min(ranked)[1] if ranked else None


def _put(ratio: Ratio, unknown: int, value: Ratio) -> Ratio:
    """`ratio` with `value` in place of an unknown."""

    def by_horner(poly: Poly) -> Ratio:
        *lower, highest = coefficients(poly, unknown)
        total = Ratio(highest)
        for part in reversed(lower):
            total = total * value + Ratio(part)
        return total

    changed = {factor: n for factor, n in ratio.below.items() if factor.degree(unknown) > 0}
    if not changed and ratio.above.degree(unknown) <= 0:
        return ratio
    unchanged = ratio.below.copy()
    for factor in changed:
        del unchanged[factor]
    result = by_horner(ratio.above) * Ratio(ratio.above.ring.one, unchanged)
    for factor, count in changed.items():
        result = result * by_horner(factor) ** -count
    return result
