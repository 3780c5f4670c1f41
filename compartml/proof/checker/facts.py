"""What a proof has established about the set in which a solution ends up."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from compartml.analysis.elimination import factors_of, unknowns_in
from compartml.proof.checker.system import (
    ExactSystem,
    Form,
    Poly,
    Ratio,
    constant_of,
    is_affine,
    number,
    require,
)

Data = Mapping[str, Any]


@functools.lru_cache(maxsize=4096)
def _slope(ratio: Ratio, generator: Ratio) -> Ratio:
    """Each theorem, and each check of one, asks for the same Jacobian."""
    return ratio.diff(generator)


def direction(poly: Poly) -> Poly:
    """The same for all positive multiples of a polynomial."""
    return poly.quo_ground(abs(poly.LC)) if poly else poly


def require_nonnegative(ratio: Ratio, bounds: Sequence[Poly], proof: Data, what: str) -> None:
    """Numerator and denominator must each be a positive combination of products of bounds."""
    sign = int(proof["sign"])
    require(sign in (1, -1), f"{what}: the sign is not 1 or -1")
    for poly, terms in ((ratio.numer, proof["above"]), (ratio.denom, proof["below"])):
        require(
            all(number(amount) > 0 for amount, _ in terms), f"{what}: a coefficient is negative"
        )
        products = (
            math.prod((bounds[at] for at in factors), start=poly.ring(number(amount)))
            for amount, factors in terms
        )
        require(sum(products, poly.ring.zero) == sign * poly, f"{what}: the terms do not add up")


class Facts:
    """Equations remove compartments, so everything here is in terms of those that remain."""

    def __init__(self, system: ExactSystem) -> None:
        self.system = system
        self.values = list(system.ring.gens)
        self.changes = list(system.changes)
        self.free = list(range(len(self.values)))
        # Affine forms that are not negative, forms that are positive, and polynomials that vanish.
        self.bounds: list[Poly] = []
        self.positive: list[Poly] = []
        self.zeros: list[Poly] = []
        # Whether all this holds of the solution itself from some time on, not only of its limit.
        self.is_firm = True
        self.has_infection = False
        # Forms that vanish where a Lyapunov function is least; the proof must end there.
        self.minima: list[Poly] = []
        # Whether the limit set is known to be the one equilibrium inside the region.
        self.is_settled_inside = False
        for total in system.totals:
            self.equate(self.reduced(total - total(*system.start)))
        require(not any(map(self.reduced, self.zeros)), "a total is conserved only to rounding")
        self.zeros = []

    def copy(self) -> Facts:
        other = copy.copy(self)
        for name in ("values", "changes", "free", "bounds", "positive", "zeros", "minima"):
            setattr(other, name, list(getattr(self, name)))
        return other

    def reduced(self, poly: Poly) -> Poly:
        pairs = zip(poly.ring.gens, self.values, strict=True)
        replaced = [(generator, value) for generator, value in pairs if generator != value]
        return poly.compose(replaced) if replaced else poly

    def reduced_ratio(self, ratio: Ratio) -> Ratio:
        above, below = self.reduced(ratio.numer), self.reduced(ratio.denom)
        require(below, "a rate divides by zero")
        return ratio.field.new(above, below)

    def form(self, form: Form) -> Poly:
        return self.reduced(self.system.form(form))

    def ratio(self, poly: Poly) -> Ratio:
        return self.system.field(poly)

    def derivative(self, poly: Poly) -> Ratio:
        """Along solutions."""
        terms = (self.changes[at] * poly.diff(at) for at in unknowns_in(poly))
        return sum(terms, self.system.field.zero)

    def add_bound(self, poly: Poly) -> None:
        require(not poly.is_ground or constant_of(poly) >= 0, "the region is empty")
        if not poly.is_ground and direction(poly) not in self.bounds:
            self.bounds.append(direction(poly))

    def equate(self, poly: Poly) -> None:
        """Records that an affine form vanishes, and so does its derivative."""
        if poly.is_ground:
            require(not poly, "the equations contradict each other")
            return
        self.zeros.append(self.derivative(poly).numer)
        at = next(at for at in self.system.spare_first if poly.degree(at) > 0)
        generator = poly.ring.gens[at]
        solved = generator - poly.quo_ground(poly[generator.LM])
        self.free.remove(at)
        self.values = [value.compose(generator, solved) for value in self.values]
        self.changes = [self.reduced_ratio(change) for change in self.changes]
        bounds, self.bounds = self.bounds, []
        for bound in bounds:
            self.add_bound(self.reduced(bound))
        self.positive = [direction(self.reduced(known)) for known in self.positive]

    def propagate(self) -> None:
        """Uses each zero that has just one factor able to vanish, if that factor is affine."""
        while True:
            self.zeros = [zero for zero in map(self.reduced, self.zeros) if zero]
            for zero in self.zeros:
                candidates = [
                    f for f in factors_of(zero) if not (self.is_positive(f) or self.is_positive(-f))
                ]
                if len(candidates) == 1 and is_affine(candidates[0]):
                    self.equate(candidates[0])
                    break
            else:
                return

    def is_positive(self, poly: Poly) -> bool:
        gens = poly.ring.gens
        is_sure = (all(gens[at] in self.positive for at, p in enumerate(m) if p) for m in poly)
        return direction(poly) in self.positive or (min(poly.values()) > 0 and any(is_sure))

    def is_bounded(self, at: int) -> bool:
        """By a bound in which no compartment has a positive coefficient."""
        gens = self.system.ring.gens
        slopes = ([bound.get(gens[other].LM, 0) for other in self.free] for bound in self.bounds)
        return any(max(row) <= 0 and row[self.free.index(at)] < 0 for row in slopes)

    @property
    def jacobian(self) -> list[list[Ratio]]:
        gens = self.system.field.gens
        return [
            [_slope(self.changes[row], gens[column]) for column in self.free] for row in self.free
        ]
