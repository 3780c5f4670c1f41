"""A model's equations relative to an equilibrium whose value is not known.

A "form" is a function g of the compartments that is positive at the equilibrium, such as
S, 1 - I or 1 + alpha*I. Each has a variable u = g/g*. A "term" is a positive coefficient times a
product of powers of forms. Its value at the equilibrium is a positive symbol a, so that the term is
a times a monomial in the u. With a_0 = Lambda, a_1 = beta*S*I* and a_2 = mu*S*,

    S' = Lambda - beta*S*I - mu*S   becomes   S' = a_0 - a_1*u_S*u_I - a_2*u_S.

A "relation" is a sum of terms that is zero, such as N - S - I. Every derivative and every relation
is zero at the equilibrium, where each u is 1. That gives linear "balances" between the symbols,
here a_0 = a_1 + a_2. Whatever follows from the balances holds at every such equilibrium, whatever
the parameters are.

This module has only the algebra. `endemic_attraction` checks that the sums are the model's.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import sympy
from sympy import QQ
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyRing

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, common_sign
from compartml.proof.checker.general.algebra import ring_of
from compartml.proof.checker.general.signs import Domain
from compartml.symbolic.polynomials import Poly, composed, unknowns_in
from compartml.symbolic.ratios import Ratio

# A monomial in the u: the power of each form, which may be negative.
Powers: TypeAlias = tuple[int, ...]
# A sum of terms: how many times each is counted, by its position.
TermSum: TypeAlias = dict[int, Number]
# A sum of monomials in the u, each with a coefficient that is a polynomial in the symbols a.
Laurent: TypeAlias = dict[Powers, Poly]

Amount = TypeVar("Amount", Poly, Ratio)


def times(first: Powers, second: Powers) -> Powers:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def over(first: Powers, second: Powers) -> Powers:
    return tuple(a - b for a, b in zip(first, second, strict=True))


def collected(parts: Iterable[tuple[Powers, Amount]]) -> dict[Powers, Amount]:
    """Adds the coefficients of equal monomials, and leaves out those that cancel."""
    found: dict[Powers, Amount] = {}
    for powers, amount in parts:
        charge(3)
        found[powers] = found[powers] + amount if powers in found else amount
    return {powers: amount for powers, amount in found.items() if amount}


def echelon(rows: Sequence[Sequence[Number | int]]) -> dict[int, list[Number]]:
    """The rows of the reduced row echelon form, by the column of their leading 1."""
    if not rows:
        return {}
    charge(len(rows) * len(rows[0]))
    reduced, pivots = DomainMatrix.from_list(rows, QQ).rref()
    return dict(zip(pivots, reduced.to_list(), strict=False))


@dataclass(frozen=True)
class ScaledSystem:
    # The monomial of each term.
    monomials: list[Powers]
    # By the position of a form. A form that only appears in rates need have none.
    derivatives: dict[int, TermSum]
    relations: list[TermSum]

    @functools.cached_property
    def ring(self) -> PolyRing:
        """Its unknowns are the values of the terms at the equilibrium."""
        return ring_of(tuple(sympy.Symbol(f"a{at}") for at in range(len(self.monomials))))

    @property
    def form_count(self) -> int:
        return len(self.monomials[0])

    @property
    def one(self) -> Powers:
        return (0,) * self.form_count

    @property
    def sums(self) -> list[TermSum]:
        return [*self.derivatives.values(), *self.relations]

    def u(self, form: int, power: int = 1) -> Powers:
        return tuple(power if at == form else 0 for at in range(self.form_count))

    def expanded(self, terms: TermSum) -> Laurent:
        gens = self.ring.gens
        return collected((self.monomials[at], gens[at] * count) for at, count in terms.items())

    def _times_difference(self, terms: TermSum, first: Powers, second: Powers) -> Laurent:
        parts = self.expanded(terms).items()
        added = [(times(powers, first), amount) for powers, amount in parts]
        return collected(added + [(times(powers, second), -amount) for powers, amount in parts])

    def of_logarithm(self, form: int) -> Laurent:
        """The derivative of g - g* - g* log(g/g*), which is (1 - 1/u) g'."""
        return self._times_difference(self.derivatives[form], self.one, self.u(form, -1))

    def of_quadratic(self, form: int) -> Laurent:
        """The derivative of (g - g*)^2/(2 g*), which is (u - 1) g'."""
        return self._times_difference(self.derivatives[form], self.u(form), self.one)

    def multiple(self, relation: int, powers: Powers) -> Laurent:
        """A relation times m - 1, for the monomial m. It is zero, but does not look it."""
        return self._times_difference(self.relations[relation], powers, self.one)

    def square(self, form: int, powers: Powers) -> Laurent:
        """m (u - 1)^2, for the monomial m."""
        one = self.ring.one
        amounts = {0: one, 1: -2 * one, 2: one}
        return {times(powers, self.u(form, power)): amount for power, amount in amounts.items()}

    def solved_balances(self, order: Sequence[int]) -> dict[int, Poly]:
        """Some of the symbols in terms of the others. Those early in `order` are solved for."""
        gens, zero = self.ring.gens, self.ring.zero
        rows = echelon([[terms.get(at, 0) for at in order] for terms in self.sums])
        solved = {}
        for pivot, row in rows.items():
            others = [(at, count) for at, count in zip(order, row, strict=True) if count]
            solved[order[pivot]] = -sum((gens[at] * count for at, count in others[1:]), zero)
        return solved

    @functools.cached_property
    def _balances(self) -> dict[int, Poly]:
        return self.solved_balances(range(len(self.monomials)))

    @functools.cached_property
    def _values(self) -> Domain:
        domain = Domain()
        for terms in self.sums:
            domain = domain.assuming(Ratio(sum(self.expanded(terms).values(), self.ring.zero)), "=")
        return domain

    def is_never_zero(self, poly: Poly) -> bool:
        """Whether it keeps one sign wherever the balances hold. False means "not shown"."""
        return bool(common_sign(poly)) or self._values.is_nonzero(Ratio(poly))

    def is_zero(self, poly: Poly) -> bool:
        """Whether the balances make it zero."""
        return not with_solved(poly, self._balances)


def with_solved(poly: Poly, solved: dict[int, Poly]) -> Poly:
    """With each symbol of `solved` replaced by its value."""
    used = [(poly.ring.gens[at], solved[at]) for at in unknowns_in(poly) if at in solved]
    return composed(poly, used) if used else poly
