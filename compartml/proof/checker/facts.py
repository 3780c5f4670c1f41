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
    Number,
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
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.ratios import less
from compartml.proof.checker.subspace import Subspace, rate_of
from compartml.proof.checker.system import ExactSystem
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in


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
        occupied: Groups of compartments that are not all empty at any state of the limit set.
        equations: For readers, the forms that have been shown to vanish there, in order.
        minima: Forms that vanish where a Lyapunov function is least. The proof must end there.
        is_settled_inside: Whether the limit set is known to be the one equilibrium inside.
        is_at_equilibrium: Whether it is known to be `equilibrium`.
        equilibrium: The theorem's equilibrium, once it is known to be the limit of some solution
            that meets the premises. All that is shown of every limit set then holds of it.
        has_positive_start: Whether the theorem assumes that every size starts positive.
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
        self.occupied: list[list[int]] = []
        self.equations: list[Poly] = []
        self.minima: list[Poly] = []
        self.is_settled_inside = False
        self.is_at_equilibrium = False
        self.equilibrium: EnclosedState | None = None
        self.has_positive_start = False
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

    def positive_weights(self, names: Sequence[str], weights: Sequence[str]) -> dict[int, Number]:
        """Reads the weights of a certificate, by the positions of their compartments."""
        found = dict(zip(map(self.system.names.index, names), map(number, weights), strict=True))
        require(0 < len(found) == len(names), "the compartments are not distinct")
        require(all(weight > 0 for weight in found.values()), "a weight is not positive")
        return found

    def assume_occupied(self, group: Iterable[int]) -> None:
        """Adds the premise that these are not all empty at the start, unless it is implied."""
        names = [self.system.names[at] for at in group]
        if not self.has_positive_start and not any(set(g) <= set(names) for g in self.given):
            self.given.append(names)

    def corner_derivatives(self, form: Poly) -> list[Ratio]:
        """The derivative of a form at each corner of the damping factors, if there are any."""
        return [self.reduced_ratio(rate_of(form, changes)) for changes in self.system.corners]

    def other_derivatives(self, form: Poly) -> list[Ratio]:
        """Those of `corner_derivatives` that differ from `derivative`, and from each other."""
        if not self.system.corners:
            return []
        return list(dict.fromkeys([self.derivative(form), *self.corner_derivatives(form)]))[1:]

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
        surplus = less(self.derivative(form), least)
        terms = require_nonnegative(surplus, bounds, proof, what)
        others, proofs = self.other_derivatives(form), proof.get("corners", [])
        require(len(others) == len(proofs), f"{what}: it is not shown for every damping factor")
        for other, own_proof in zip(others, proofs, strict=True):
            require_nonnegative(less(other, least), bounds, own_proof, what)
        self.rests_on_rounding |= bool(self.system.corners and self.system.constants)
        sizes = [error.size for error in self._errors]
        errors = list(zip(sizes, self._errors_in(form), strict=True))
        is_on_own_face = {direction(form), direction(-form)} <= set(map(direction, bounds))
        if form and is_on_own_face:
            # An error that is a multiple of the form vanishes there, and does no harm.
            errors = [(size, error) for size, error in errors if error.numer.rem(form)]
        self.rests_on_rounding |= not rounding.has_room(terms, surplus.denom, errors)

    def use_equations_of(self, forms: Iterable[Poly]) -> None:
        """For a step that needs these forms' exact derivatives: notes if rounding changed them."""
        for form in forms:
            require(not self.other_derivatives(form), "the step needs rational equations")
            self.rests_on_rounding |= any(self._errors_in(form))

    def add_bound(self, poly: Poly) -> None:
        require(not poly.is_ground or constant_of(poly) >= 0, "the region is empty")
        if not poly.is_ground and direction(poly) not in self.bounds:
            self.bounds.append(direction(poly))

    def tighten(self, bound: Poly) -> None:
        """Adds a bound, and drops those that are the same but for a larger constant."""
        slacks = ((known, known - direction(bound)) for known in self.bounds)
        self.bounds = [
            known
            for known, slack in slacks
            if known.is_generator or not (slack.is_ground and constant_of(slack) > 0)
        ]
        self.add_bound(bound)

    def clear(self, compartments: Iterable[int]) -> None:
        """Records that each of these compartments is zero."""
        for at in compartments:
            self.equate(self.values[at])

    def equate(self, poly: Poly) -> None:
        """Records that a reduced form vanishes, and rewrites all that is known to match."""
        self._errors_of_zeros += [error.numer for error in self._errors_in(poly)]
        zeros = list(self.zeros)
        is_damped = bool(self.other_derivatives(poly))
        super().equate(poly)
        if is_damped:  # Its true derivative vanishes, but that is not a known polynomial.
            self.zeros = zeros
        self.equations += [poly] if poly else []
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
        if min(poly.values(), default=0) <= 0:
            return False
        gens = poly.ring.gens
        for monomial in poly:
            if all(gens[at] in self.positive for at, power in enumerate(monomial) if power):
                return True
        return False

    def is_bounded(self, compartment: int) -> bool:
        """Whether the bounds limit a free compartment. From N <= 100 and I <= N, both are."""
        gens = self.system.ring.gens
        rows = [{i: bound[gens[i].LM] for i in unknowns_in(bound)} for bound in self.bounds]
        # A bound limits the compartments that it subtracts, once all that it adds are limited.
        # Each round finds at least one more, or else none will be found.
        bounded: set[int] = set()
        for _ in self.free:
            for row in rows:
                if all(amount <= 0 or i in bounded for i, amount in row.items()):
                    bounded |= {i for i, amount in row.items() if amount < 0}
        return compartment in bounded
