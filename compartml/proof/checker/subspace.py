"""Differential equations restricted to an affine subspace, such as that of the conserved totals.

Each linear equation removes one compartment. From S + I + R = 1, for example, R is replaced by
1 - S - I everywhere, and S and I stay free. A function that has been rewritten in the free
compartments is called reduced.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio, cost, require
from compartml.proof.checker.ratios import fraction, partial_derivative, total_of
from compartml.symbolic.polynomials import unknowns_in


def rate_of(poly: Poly, changes: Sequence[Ratio]) -> Ratio:
    """The derivative of a function of the compartments, if they change at these rates."""
    terms = (_times(changes[at], poly.diff(at)) for at in unknowns_in(poly) if at < len(changes))
    return total_of(terms, changes[0].field.zero)


def _times(ratio: Ratio, factor: Poly) -> Ratio:
    """Most factors are 1 or -1, and then there are no common factors to cancel."""
    if factor == 1:
        return ratio
    return -ratio if factor == -1 else fraction(ratio, ratio.numer * factor, ratio.denom)


class Subspace:
    """It starts as the whole space, and each call of `equate` narrows it.

    Attributes:
        free: The positions of the compartments that no equation has removed.
        values: Every compartment, as a function of the free ones.
        changes: The derivative of every compartment, as a function of the free ones.
        zeros: Polynomials that vanish along any solution that stays in the subspace. They are the
            derivatives of its equations.
    """

    def __init__(self, changes: list[Ratio], elimination_order: list[int]) -> None:
        """An equation removes the first compartment in `elimination_order` that it contains."""
        self.changes = changes
        self._elimination_order = elimination_order
        self.values: list[Poly] = list(changes[0].field.ring.gens[: len(changes)])
        self.free = list(range(len(changes)))
        self.zeros: list[Poly] = []

    def copy(self) -> Self:
        """A copy with lists of its own, which can be narrowed without changing this one."""
        other = copy.copy(self)
        lists = {name: list(part) for name, part in vars(self).items() if isinstance(part, list)}
        vars(other).update(lists)
        return other

    def reduced(self, poly: Poly) -> Poly:
        """The polynomial in terms of the free compartments."""
        degrees = poly.degrees()
        removed = [i for i in range(len(self.values)) if i not in self.free and degrees[i] > 0]
        if not removed:
            return poly
        longest_value = max(len(self.values[i]) for i in removed)
        highest_power = max(sum(monomial[i] for i in removed) for monomial in poly)
        charge(cost(poly) * (4 + longest_value**highest_power))
        return poly.compose([(poly.ring.gens[i], self.values[i]) for i in removed])

    def reduced_ratio(self, ratio: Ratio) -> Ratio:
        above, below = self.reduced(ratio.numer), self.reduced(ratio.denom)
        require(below, "a rate divides by zero")
        if above is ratio.numer and below is ratio.denom:
            return ratio
        return fraction(ratio, above, below)

    def derivative(self, poly: Poly) -> Ratio:
        """The derivative in time of a reduced function, along solutions."""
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
        """Whether every solution that starts in the subspace stays in it."""
        return not any(map(self.reduced, self.zeros))

    @property
    def jacobian(self) -> list[list[Ratio]]:
        """Of the free compartments."""
        return [
            [partial_derivative(self.changes[row], column) for column in self.free]
            for row in self.free
        ]
