"""Solves rational equations as one would by hand, for the one solution whose numbers are known.

Each equation is cleared of its denominator. Then one unknown after another is removed:

1. Take an equation that is linear in an unknown, with a coefficient made of parameters alone.
   Solve it, and put the result into the other equations.
2. If there is none, replace each equation by that factor of it which is zero at the known numbers,
   and try again. At an endemic state, I*(beta*S - gamma - mu) becomes beta*S - gamma - mu.
3. Failing that, take any equation that is linear in an unknown, or last a quadratic in one unknown.

An equation that is left with no unknown, such as births - deaths, is a condition on the parameters.

The method stops, and returns what it has solved so far, at a cubic or when the equations grow long.
It solves nothing if an unknown stands inside a function, as in exp(-a*I). To list every solution
in numbers instead, see symbolic/elimination.py.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.tidying import tidy
from compartml.numerics.budget import charge, if_affordable
from compartml.symbolic.expressions import Formula, Generators, paid, size, together
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import (
    Poly,
    coefficients,
    substituted,
    unknowns_in,
    value_and_size,
    weight,
    whole,
)

# An equation with more terms would not give a formula that is worth reading.
_MOST_TERMS = 30
# A solution with more names and numbers than this is not worth tidying.
_LONGEST_TO_TIDY = 100
# An equation that costs more to factor is left whole.
_STEPS_TO_FACTOR = 60_000
# A polynomial counts as zero below this share of its terms, as the numbers come from a search.
_ZERO_SHARE = 1e-8


class _Pivot(NamedTuple):
    """An equation, and the position of the unknown that it is solved for."""

    equation: Poly
    unknown: int


class _Solved(NamedTuple):
    """An unknown, and the coefficients of its powers in its equation, constant term first."""

    unknown: Formula
    coefficients: list[Formula]


def solve_near(
    equations: list[Formula], unknowns: list[Formula], numbers: dict[Formula, float]
) -> tuple[dict[Formula, Formula], list[Formula]]:
    """Formulas for the unknowns that make `equations` zero, and conditions on the parameters.

    `numbers` holds the value of every symbol at the solution. If the method stopped early, some
    unknowns are missing, and the formulas of others may still hold them.
    """
    if not equations:
        return {}, []
    generators = Generators(equations)
    if any(not leaf.is_Symbol and leaf.has(*unknowns) for leaf in generators.leaves):
        return {}, []
    system = _PolynomialEquations(generators, unknowns, numbers)
    # Each equation becomes its numerator (`above`), scaled to integer coefficients (`whole`).
    pivots, leftovers = system.eliminate([whole(generators.ratio(e).above) for e in equations])

    conditions = set()
    for leftover in leftovers:
        conditions |= {generators.formula(f) for f in factors_of(leftover) if system.is_zero(f)}
    steps = [
        _Solved(generators.leaves[unknown], [generators.formula(part) for part in parts])
        for unknown, parts in pivots
    ]
    on_parameters = [condition for condition in conditions if not condition.has(*unknowns)]
    return _back_substituted(steps, numbers), sorted(on_parameters, key=str)


class _PolynomialEquations:
    """Works on polynomials in both parameters and unknowns. Each is named by its position."""

    def __init__(
        self, generators: Generators, unknowns: list[Formula], numbers: dict[Formula, float]
    ) -> None:
        leaves = generators.leaves
        self._values = {at: evaluate(leaf, numbers) for at, leaf in enumerate(leaves)}
        self._unsolved = {at for at, leaf in enumerate(leaves) if leaf in unknowns}
        self._linear_coefficients: dict[_Pivot, Poly | None] = {}

    def is_zero(self, poly: Poly) -> bool:
        """Whether it is zero at the known numbers."""
        value, scale = value_and_size(poly, self._values, float)
        return abs(value) <= _ZERO_SHARE * scale

    def eliminate(self, polys: list[Poly]) -> tuple[list[tuple[int, list[Poly]]], list[Poly]]:
        """Each unknown removed, with its equation's coefficients; and the equations with none."""
        steps: list[tuple[int, list[Poly]]] = []
        leftovers: list[Poly] = []
        is_factored = False
        while any(polys):
            leftovers += [poly for poly in polys if poly and not self._unsolved_in(poly)]
            polys = [poly for poly in polys if poly and poly not in leftovers]
            if any(len(poly) > _MOST_TERMS for poly in polys):
                break
            linear = self._linear_pivots(polys)
            simple = [pivot for pivot, factor in linear.items() if not self._unsolved_in(factor)]
            if not simple and not is_factored:
                polys = [self._vanishing_factor(poly) for poly in polys]
                is_factored = True
                continue
            quadratic = self._quadratic_pivots(polys)
            candidates = simple or list(linear) or quadratic
            if not candidates:
                break
            equation, unknown = min(candidates, key=lambda pivot: len(pivot.equation))
            parts = coefficients(equation, unknown)
            steps.append((unknown, parts))
            self._unsolved.discard(unknown)
            polys = [poly for poly in polys if poly is not equation]
            is_factored = False
            # The root of a quadratic is not put in. It counts as a parameter from here on.
            if len(parts) == 2:
                polys = [substituted(p, unknown, *parts) if p.degree(unknown) else p for p in polys]
        return steps, leftovers

    def _unsolved_in(self, poly: Poly) -> list[int]:
        charge(2 + weight(poly))
        return [at for at in unknowns_in(poly) if at in self._unsolved]

    def _linear_pivots(self, polys: list[Poly]) -> dict[_Pivot, Poly]:
        """Each way to solve a linear equation, with the coefficient that it would divide by."""
        found = {}
        for poly in polys:
            for unknown in self._unsolved_in(poly):
                pivot = _Pivot(poly, unknown)
                if coefficient := self._linear_coefficient(pivot):
                    found[pivot] = coefficient
        return found

    def _linear_coefficient(self, pivot: _Pivot) -> Poly | None:
        """None if the equation is not linear in the unknown, or the coefficient is zero here."""
        if pivot not in self._linear_coefficients:
            parts = coefficients(pivot.equation, pivot.unknown)
            can_divide = len(parts) == 2 and not self.is_zero(parts[1])
            self._linear_coefficients[pivot] = parts[1] if can_divide else None
        return self._linear_coefficients[pivot]

    def _quadratic_pivots(self, polys: list[Poly]) -> list[_Pivot]:
        """The equations that are quadratic in their only unknown."""
        found = []
        for poly in polys:
            unknowns = self._unsolved_in(poly)
            if len(unknowns) == 1 and poly.degree(unknowns[0]) == 2:
                found.append(_Pivot(poly, unknowns[0]))
        return found

    def _vanishing_factor(self, poly: Poly) -> Poly:
        """A factor that holds an unknown and is zero at the known numbers, or else `poly`."""
        for factor in if_affordable(_STEPS_TO_FACTOR, lambda: factors_of(poly)) or []:
            if self.is_zero(factor) and self._unsolved_in(factor):
                return factor
        return poly


def _back_substituted(
    steps: list[_Solved], numbers: dict[Formula, float]
) -> dict[Formula, Formula]:
    """Solves each step's equation, the last first, with the later solutions put in."""
    solved: dict[Formula, Formula] = {}
    for unknown, parts in reversed(steps):
        if len(parts) == 2:
            formula = paid((-parts[0] / parts[1]).xreplace(solved), 0.3)
            if size(formula) <= _LONGEST_TO_TIDY:
                formula = tidy(together(formula))
        else:
            # Written with a > 0, as a paper would.
            sign = 1 if evaluate(parts[2], numbers) > 0 else -1
            c, b, a = [tidy(sign * part.xreplace(solved)) for part in parts]
            roots = [(-b + side * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for side in (1, -1)]
            formula = min(roots, key=lambda root: abs(evaluate(root, numbers) - numbers[unknown]))
        solved[unknown] = formula
    # The root of a quadratic is still a symbol in the steps that came after it.
    return {unknown: paid(formula, 0.3).xreplace(solved) for unknown, formula in solved.items()}
