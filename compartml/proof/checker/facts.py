"""What a proof has established so far about the limit set of a solution.

The limit set is the set of states that the solution tends to. A global proof begins by knowing
only that no size is negative there. Each step adds an inequality, such as S <= 1000, or an
equation, such as I = 0. An equation removes a compartment, and the proof is complete when none is
left.

A form is an affine function of the compartments. The inequality S <= 1000 is kept as the form
1000 - S, which is called a bound. `require` raises `Rejected` if its condition is false.
"""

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
    """Every function here is in terms of the compartments that stay free, with constants rounded.

    Attributes:
        bounds: Forms that are not negative on the limit set.
        positive: Forms that are positive there.
        strict: Bounds that are positive along the solution itself from some time on, if it starts
            at positive sizes. They may still tend to zero.
        holds_for_solution: Whether everything known so far holds of the solution itself from some
            time on, and not only of its limit set.
        has_infection: Whether every state of the limit set has infection.
        minima: Forms that vanish where a Lyapunov function is least. The proof must end there.
        is_settled_inside: Whether the limit set is known to be the one equilibrium inside.
        given: Premises, as sets of compartments that must not all be empty at the start.
        rests_on_rounding: Whether some step was shown for the rounded constants only.
    """

    def __init__(self, system: ExactSystem) -> None:
        super().__init__(list(system.changes), system.elimination_order)
        self.system = system
        self.bounds: list[Poly] = []
        self.positive: list[Poly] = []
        self.strict: list[Poly] = []
        self.holds_for_solution = True
        self.has_infection = False
        self.minima: list[Poly] = []
        self.is_settled_inside = False
        self.given: list[list[str]] = []
        errors = rounding.errors_of(system)
        self.rests_on_rounding = errors is None
        self._errors = errors or []
        # The terms that rounding has left out of `zeros`.
        self._errors_of_zeros: list[Poly] = []
        for total, level in zip(system.totals, system.levels, strict=True):
            self.equate(self.reduced(total - level))
        require(self.is_invariant, "a total is conserved only to rounding")
        self.zeros, self._errors_of_zeros = [], []

    def form(self, form: Mapping[str, str]) -> Poly:
        """Reads a form of a certificate, and reduces it."""
        return self.reduced(self.system.form(form))

    def ratio(self, poly: Poly) -> Ratio:
        return self.system.field(poly)

    def _errors_in(self, form: Poly) -> list[Ratio]:
        """What each error of rounding adds to the derivative of a form, per unit of its size."""
        return [self.reduced_ratio(rate_of(form, error.changes)) for error in self._errors]

    def require_push(self, bound: Poly, least: Poly, proof: Inequality, what: str) -> None:
        """Checks that bound' >= least on the face where the bound is zero."""
        self.require_rise(bound, least, [*self.bounds, -bound], proof, what)

    def require_rise(
        self, form: Poly, least: Poly, bounds: Sequence[Poly], proof: Inequality, what: str
    ) -> None:
        """Checks that form' >= least wherever the bounds hold, and notes if rounding matters."""
        surplus = self.derivative(form) - self.ratio(least)
        terms = require_nonnegative(surplus, bounds, proof, what)
        sizes = [error.size for error in self._errors]
        errors = list(zip(sizes, self._errors_in(form), strict=True))
        is_on_own_face = {direction(form), direction(-form)} <= set(map(direction, bounds))
        if form and is_on_own_face:
            # An error that is a multiple of the form vanishes there, and does no harm.
            errors = [(size, error) for size, error in errors if error.numer.rem(form)]
        self.rests_on_rounding |= not rounding.has_room(terms, surplus.denom, errors)

    def use_equations_of(self, forms: Iterable[Poly]) -> None:
        """For a step that needs these forms' exact derivatives: notes if rounding changed them."""
        self.rests_on_rounding |= any(any(self._errors_in(form)) for form in forms)

    def add_bound(self, poly: Poly) -> None:
        require(not poly.is_ground or constant_of(poly) >= 0, "the region is empty")
        if not poly.is_ground and direction(poly) not in self.bounds:
            self.bounds.append(direction(poly))

    def equate(self, poly: Poly) -> None:
        """Records that a reduced form vanishes, and rewrites all that is known to match."""
        self._errors_of_zeros += [error.numer for error in self._errors_in(poly)]
        super().equate(poly)
        bounds, self.bounds = self.bounds, []
        for bound in bounds:
            self.add_bound(self.reduced(bound))
        self.positive = [direction(self.reduced(known)) for known in self.positive]

    def propagate(self) -> None:
        """Draws what equations it can from `zeros`. If I*(S - 2) = 0 and I > 0, then S = 2."""
        while (equation := self._implied_equation()) is not None:
            self.rests_on_rounding |= any(map(self.reduced, self._errors_of_zeros))
            self.equate(equation)

    def _implied_equation(self) -> Poly | None:
        """An affine factor of one of `zeros`, whose other factors are known not to vanish."""
        self.zeros = [zero for zero in map(self.reduced, self.zeros) if zero]
        for zero in self.zeros:
            may_vanish = [
                f for f in factors_of(zero) if not (self.is_positive(f) or self.is_positive(-f))
            ]
            if len(may_vanish) == 1 and is_affine(may_vanish[0]):
                return may_vanish[0]
        return None

    def is_positive(self, poly: Poly) -> bool:
        """Whether it is known to be, or has no negative term and one that is surely positive."""
        if direction(poly) in self.positive:
            return True
        if min(poly.values()) <= 0:
            return False
        gens = poly.ring.gens
        for monomial in poly:
            if all(gens[at] in self.positive for at, power in enumerate(monomial) if power):
                return True
        return False

    def is_bounded(self, compartment: int) -> bool:
        """Whether the bounds limit a free compartment. From N <= 100 and I <= N, both are."""
        gens = self.system.ring.gens
        rows = [{i: bound.get(gens[i].LM, 0) for i in self.free} for bound in self.bounds]
        # A bound limits the compartments that it subtracts, once all that it adds are limited.
        # Each round finds at least one more, or else none will be found.
        bounded: set[int] = set()
        for _ in self.free:
            for row in rows:
                if all(amount <= 0 or i in bounded for i, amount in row.items()):
                    bounded |= {i for i, amount in row.items() if amount < 0}
        return compartment in bounded
