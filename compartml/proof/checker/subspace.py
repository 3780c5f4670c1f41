"""A system of equations on an affine subspace, such as that of its conserved totals."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Self

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio, charge_for, cost, require, total_of
from compartml.symbolic.polynomials import unknowns_in


def partial_derivative(ratio: Ratio, at: int) -> Ratio:
    """The partial derivative by one compartment."""
    charge_for(ratio)
    charge(cost(ratio.numer) * len(ratio.denom) ** 2)
    return _partial_derivative(ratio, at)


@functools.lru_cache(maxsize=4096)
def _partial_derivative(ratio: Ratio, at: int) -> Ratio:
    """Each theorem, and each check of one, asks for the same Jacobian."""
    return ratio.diff(ratio.field.gens[at])


def rate_of(poly: Poly, changes: Sequence[Ratio]) -> Ratio:
    """The derivative of a function of the compartments, if they change at these rates."""
    terms = (changes[at] * poly.diff(at) for at in unknowns_in(poly) if at < len(changes))
    return total_of(terms, changes[0].field.zero)


class Subspace:
    """Each equation removes a compartment: `values` and `changes` are in those that stay `free`.

    `spare_first` is the order in which compartments are given up.
    """

    def __init__(self, changes: list[Ratio], elimination_order: list[int]) -> None:
        self.changes, self._elimination_order = changes, elimination_order
        self.values: list[Poly] = list(changes[0].field.ring.gens[: len(changes)])
        self.free = list(range(len(changes)))
        # The derivatives of the equations. The subspace is invariant if they all vanish on it.
        self.zeros: list[Poly] = []

    def copy(self) -> Self:
        other = copy.copy(self)
        lists = {name: list(part) for name, part in vars(self).items() if isinstance(part, list)}
        vars(other).update(lists)
        return other

    def reduced(self, poly: Poly) -> Poly:
        gens, degrees = poly.ring.gens, poly.degrees()
        gone = [at for at in range(len(self.values)) if at not in self.free and degrees[at] > 0]
        if not gone:
            return poly
        longest = max(len(self.values[at]) for at in gone)
        charge(cost(poly) * (4 + longest ** max(sum(m[at] for at in gone) for m in poly)))
        return poly.compose([(gens[at], self.values[at]) for at in gone])

    def reduced_ratio(self, ratio: Ratio) -> Ratio:
        above, below = self.reduced(ratio.numer), self.reduced(ratio.denom)
        require(below, "a rate divides by zero")
        if above is ratio.numer and below is ratio.denom:
            return ratio
        charge_for(ratio.raw_new(above, below))
        return ratio.field.new(above, below)

    def derivative(self, poly: Poly) -> Ratio:
        """Along solutions."""
        return rate_of(poly, self.changes)

    def equate(self, poly: Poly) -> None:
        """Records that a reduced affine form vanishes, and so does its derivative."""
        at = next((at for at in self._elimination_order if poly.degree(at) > 0), None)
        if at is None:
            require(not poly, "the equations contradict each other")
            return
        self.zeros.append(self.derivative(poly).numer)
        generator = poly.ring.gens[at]
        solved = generator - poly.quo_ground(poly[generator.LM])
        self.free.remove(at)
        self.values = [value.compose(generator, solved) for value in self.values]
        self.changes = list(map(self.reduced_ratio, self.changes))

    @property
    def is_invariant(self) -> bool:
        return not any(map(self.reduced, self.zeros))

    @property
    def jacobian(self) -> list[list[Ratio]]:
        return [
            [partial_derivative(self.changes[row], column) for column in self.free]
            for row in self.free
        ]
