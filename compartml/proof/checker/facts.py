"""What a proof has established about the limit set of a solution: the set that it tends to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from compartml.numerics.budget import charge
from compartml.proof.checker import rounding
from compartml.proof.checker.basics import (
    Poly,
    Ratio,
    constant_of,
    cost,
    direction,
    is_affine,
    number,
    require,
)
from compartml.proof.checker.certificate import Inequality, Term
from compartml.proof.checker.subspace import Subspace, rate_of
from compartml.proof.checker.system import ExactSystem
from compartml.symbolic.factoring import factors_of


def require_nonnegative(
    ratio: Ratio, bounds: Sequence[Poly], proof: Inequality, what: str
) -> list[Poly]:
    """Numerator and denominator must each be a positive combination of products of bounds.

    Then the ratio is not negative wherever the bounds hold and it is defined. Returns the terms of
    the numerator.
    """
    require(proof["sign"] in (1, -1), f"{what}: the sign is not 1 or -1")

    def term(written: Term) -> Poly:
        product = ratio.field.ring(number(written[0]))
        require(constant_of(product) > 0, f"{what}: a coefficient is negative")
        for at in written[1]:
            require(0 <= at < len(bounds), f"{what}: there is no bound {at}")
            charge(cost(product) * len(bounds[at]))
            product *= bounds[at]
        return product

    above, below = list(map(term, proof["above"])), list(map(term, proof["below"]))
    for poly, terms in ((ratio.numer, above), (ratio.denom, below)):
        charge(len(terms) * len(poly) / 10)
        total = sum(terms, poly.ring.zero)
        require(total == proof["sign"] * poly, f"{what}: the terms do not add up")
    return above


class Facts(Subspace):
    """Everything here is in terms of the compartments that stay free, with constants rounded."""

    def __init__(self, system: ExactSystem) -> None:
        super().__init__(list(system.changes), system.elimination_order)
        self.system = system
        # Affine forms that are not negative, and forms that are positive.
        self.bounds: list[Poly] = []
        self.positive: list[Poly] = []
        # Bounds that the solution itself is off, from some time on, if it starts at positive sizes.
        self.strict: list[Poly] = []
        # Whether all this holds of the solution itself from some time on, not only of its limit.
        self.holds_for_solution = True
        self.has_infection = False
        # Forms that vanish where a Lyapunov function is least; the proof must end there.
        self.minima: list[Poly] = []
        # Whether the limit set is known to be the one equilibrium inside the region.
        self.is_settled_inside = False
        # Premises: sets of compartments that are not all empty at the start, and that the
        # constants have their rounded values.
        self.given: list[list[str]] = []
        errors = rounding.errors_of(system)
        self.rests_on_rounding = errors is None
        self._errors = errors or []
        # What rounding has left out of `zeros`.
        self._errors_of_zeros: list[Poly] = []
        for total, level in zip(system.totals, system.levels, strict=True):
            self.equate(self.reduced(total - level))
        require(self.is_invariant, "a total is conserved only to rounding")
        self.zeros, self._errors_of_zeros = [], []

    def form(self, form: Mapping[str, str]) -> Poly:
        return self.reduced(self.system.form(form))

    def ratio(self, poly: Poly) -> Ratio:
        return self.system.field(poly)

    def _errors_in(self, form: Poly) -> list[Ratio]:
        return [self.reduced_ratio(rate_of(form, error.changes)) for error in self._errors]

    def require_push(self, bound: Poly, least: Poly, proof: Inequality, what: str) -> None:
        """bound' >= least on the face where the bound is zero."""
        self.require_rise(bound, least, [*self.bounds, -bound], proof, what)

    def require_rise(
        self, form: Poly, least: Poly, bounds: Sequence[Poly], proof: Inequality, what: str
    ) -> None:
        """form' >= least wherever the bounds hold."""
        surplus = self.derivative(form) - self.ratio(least)
        terms = require_nonnegative(surplus, bounds, proof, what)
        errors = [(e.size, own) for e, own in zip(self._errors, self._errors_in(form), strict=True)]
        if form and {direction(form), direction(-form)} <= set(map(direction, bounds)):
            # On a face, an error that vanishes there does no harm.
            errors = [(size, error) for size, error in errors if error.numer.rem(form)]
        self.rests_on_rounding |= not rounding.has_room(terms, surplus.denom, errors)

    def use_equations_of(self, forms: Iterable[Poly]) -> None:
        """Notes that a step needs the derivatives of these forms to the last digit."""
        self.rests_on_rounding |= any(any(self._errors_in(form)) for form in forms)

    def add_bound(self, poly: Poly) -> None:
        require(not poly.is_ground or constant_of(poly) >= 0, "the region is empty")
        if not poly.is_ground and direction(poly) not in self.bounds:
            self.bounds.append(direction(poly))

    def equate(self, poly: Poly) -> None:
        self._errors_of_zeros += [error.numer for error in self._errors_in(poly)]
        super().equate(poly)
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
                    self.rests_on_rounding |= any(map(self.reduced, self._errors_of_zeros))
                    self.equate(candidates[0])
                    break
            else:
                return

    def is_positive(self, poly: Poly) -> bool:
        gens = poly.ring.gens
        is_sure = (all(gens[at] in self.positive for at, p in enumerate(m) if p) for m in poly)
        return direction(poly) in self.positive or (min(poly.values()) > 0 and any(is_sure))

    def is_bounded(self, at: int) -> bool:
        """By a bound in which only compartments that are bounded have a positive coefficient."""
        gens, bounded = self.system.ring.gens, set[int]()
        rows = [{i: bound.get(gens[i].LM, 0) for i in self.free} for bound in self.bounds]
        for _ in self.free:
            for row in rows:
                if all(amount <= 0 or i in bounded for i, amount in row.items()):
                    bounded |= {i for i, amount in row.items() if amount < 0}
        return at in bounded
