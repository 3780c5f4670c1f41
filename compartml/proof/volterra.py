"""Searches for a Goh-Volterra function. Its weights solve a linear programme.

The function is V = sum of c (x - x* log x) over the compartments x, whose equilibrium is x*. In
the variables u = x/x*, V' is a sum of monomials. If none but the constant has a positive
coefficient, V' <= 0 by the inequality of the arithmetic and geometric means. Each coefficient is
linear in the weights c, which makes this a linear programme.

For an SIR model with births, equal weights for S and I give V' = a (2 - u_S - 1/u_S). For the
usual models the programme finds the graph weights of Shuai and van den Driessche (2013). If it
fails, it is solved again with quadratic terms, which waning immunity needs.

The equilibrium must be rational, and each denominator must be a product of affine forms, such
as S + I or 1 - I. The "level" of a form is its value at the equilibrium. "Reduced" means rewritten
in the free compartments, which are those that no conserved total or other equation removes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from sympy import QQ

from compartml.numerics.budget import charge
from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import Number, Poly, Ratio, direction, evaluated, is_affine
from compartml.proof.checker.certificate import VolterraStep, Weighted
from compartml.proof.checker.facts import Facts
from compartml.proof.simplex import Key, nonnegative_combination
from compartml.symbolic.factoring import factors_of

# A Laurent polynomial in the u: a coefficient for each tuple of powers, which may be negative.
Laurent = dict[tuple[int, ...], Number]


class _UnknownWeight(NamedTuple):
    """One unknown weight of the programme."""

    # For a form g at the level g*, "logs" weighs g - g* log g in V, "quadratics" weighs
    # (g - g*)^2/2 in V, and "squares" weighs (g - g*)^2 in -V'. A "relation" is a sum that is
    # zero, such as S + I + R - N, and is left out of the certificate.
    kind: Literal["logs", "quadratics", "squares", "relation"]
    form: int
    # What a weight of 1 adds to V' or, for a square, to the sum of V' and the squares.
    adds: Laurent


class _NoMonomial(Exception):
    """A rate divides by something that is not one of the forms."""


def volterra_step(
    facts: Facts, state: list[Number], populations: list[Poly], capacities: list[Poly]
) -> VolterraStep | None:
    """`state` is the equilibrium. Populations and capacities may enter V beside compartments."""
    search = _WeightSearch(facts, state, populations, capacities)
    with_logarithm = search.forms[: search.logarithm_count]
    if any(facts.system.ring.gens[at] not in with_logarithm for at in facts.free):
        return None
    try:
        return search.step(with_quadratics=False) or search.step(with_quadratics=True)
    except _NoMonomial:
        return None


def _times(left: Laurent, right: Laurent) -> Laurent:
    charge(5 + 10 * len(left) * len(right))
    terms = []
    for (left_powers, a), (right_powers, b) in itertools.product(left.items(), right.items()):
        powers = tuple(p + q for p, q in zip(left_powers, right_powers, strict=True))
        terms.append({powers: a * b})
    return _total(terms)


def _total(parts: Iterable[dict[Key, Number]]) -> dict[Key, Number]:
    total: dict[Key, Number] = {}
    for part in parts:
        for powers, amount in part.items():
            total[powers] = total.get(powers, 0) + amount
    return {powers: amount for powers, amount in total.items() if amount}


class _WeightSearch:
    """Each of `forms` has a variable u, which is the form divided by its level at equilibrium.

    The first `logarithm_count` of them stay positive, and so may stand under a logarithm.
    """

    def __init__(
        self, facts: Facts, state: list[Number], populations: list[Poly], capacities: list[Poly]
    ) -> None:
        self._facts = facts
        # Each reduced form, such as 1 - S - I, and how it was first written, such as R. Its
        # derivative is taken from the flows in and out of R.
        originals: dict[Poly, Poly] = {}

        def include(candidates: Iterable[Poly], is_allowed: Callable[[Poly], bool]) -> None:
            for original in candidates:
                form = facts.reduced(original)
                is_usable = not form.is_ground and is_affine(form) and evaluated(form, state) > 0
                if is_usable and is_allowed(direction(form)):
                    originals.setdefault(direction(form), original.quo_ground(abs(form.LC)))

        def stays_positive(form: Poly) -> bool:
            return form in facts.strict if facts.holds_for_solution else facts.is_positive(form)

        def has_only_positive_terms(form: Poly) -> bool:
            return min(form.values()) > 0

        gens = facts.system.ring.gens
        include([*(gens[at] for at in facts.free), *gens, *capacities], stays_positive)
        self.logarithm_count = len(originals)
        include([*divisors(facts), *populations], has_only_positive_terms)
        self.forms = list(originals)
        self._originals = list(originals.values())
        self._levels = [evaluated(form, state) for form in self.forms]

    def _monomial(self, amount: Number | int, form: int, power: int) -> Laurent:
        """amount * u^power, for the u of one form."""
        powers = [0] * len(self.forms)
        powers[form] = power
        return {tuple(powers): QQ.one * amount}

    def _constant(self, amount: Number | int) -> Laurent:
        return self._monomial(amount, 0, 0)

    def _power_of_form(self, form: int, power: int) -> Laurent:
        return self._monomial(self._levels[form] ** power, form, power)

    def _expanded(self, poly: Poly) -> Laurent:
        """A polynomial in the u of the free compartments."""
        terms = []
        for monomial, amount in poly.items():
            term = self._constant(amount)
            for size, power in zip(poly.ring.gens, monomial, strict=True):
                if power:
                    term = _times(term, self._power_of_form(self.forms.index(size), power))
            terms.append(term)
        return _total(terms)

    def _rate(self, rate: Ratio) -> Laurent:
        """A rate in the u. A factor that is one of the forms, such as N, is kept as its own u."""
        product, above = self._take_out_forms(self._constant(1), rate.numer, power=1)
        product, below = self._take_out_forms(product, rate.denom, power=-1)
        if not below.is_ground:
            raise _NoMonomial
        return _times(product, self._expanded(above.quo_ground(below.LC)))

    def _take_out_forms(self, product: Laurent, poly: Poly, power: int) -> tuple[Laurent, Poly]:
        """Moves each factor that is a form from `poly` into `product`, and returns both."""
        factors = factors_of(poly)
        for at, form in enumerate(self.forms):
            while form.monic() in factors and not poly.rem(form):
                poly = poly.quo(form)
                product = _times(product, self._power_of_form(at, power))
        return product, poly

    def _derivatives(self) -> list[Laurent]:
        """Of each form, as the sum over the flows of the rate times the effect of one event."""
        system = self._facts.system
        rates = [self._rate(self._facts.reduced_ratio(rate)) for rate in system.rates]
        derivatives = []
        for original in self._originals:
            terms = []
            for rate, counts in zip(rates, system.counts, strict=True):
                effect = sum(original.diff(at).LC * count for at, count in counts.items())
                terms.append(_times(rate, self._constant(effect)))
            derivatives.append(_total(terms))
        return derivatives

    def _unknowns(self, with_quadratics: bool) -> list[_UnknownWeight]:
        """The logarithms come first, so each has the same position as its form."""
        derivatives = self._derivatives()
        unknowns = []
        for at in range(self.logarithm_count):
            # The derivative of g - g* log g is g' (1 - 1/u).
            factor = _total([self._constant(1), self._monomial(-1, at, -1)])
            unknowns.append(_UnknownWeight("logs", at, _times(derivatives[at], factor)))
        if with_quadratics:
            for at, level in enumerate(self._levels):
                offset = _total([self._power_of_form(at, 1), self._constant(-level)])
                unknowns.append(_UnknownWeight("quadratics", at, _times(derivatives[at], offset)))
                unknowns.append(_UnknownWeight("squares", at, _times(offset, offset)))
                unknowns += self._relations(at)
        return unknowns

    def _relations(self, form: int) -> list[_UnknownWeight]:
        """Sums that are zero because the forms are not independent, as with N = S + I + R.

        Adding a multiple of one to V' changes nothing, but may remove a positive coefficient.
        """
        minus_itself = self._monomial(-self._levels[form], form, 1)
        relation = _total([minus_itself, self._expanded(self.forms[form])])
        if not relation:
            return []
        found = []
        for other, power, sign in itertools.product(range(len(self.forms)), (1, -1), (1, -1)):
            multiple = _total([self._monomial(sign, other, power), self._constant(-sign)])
            found.append(_UnknownWeight("relation", form, _times(relation, multiple)))
        return found

    def step(self, with_quadratics: bool) -> VolterraStep | None:
        facts = self._facts
        unknowns = self._unknowns(with_quadratics)
        constant = (0,) * len(self.forms)
        columns = [
            {powers: amount for powers, amount in unknown.adds.items() if powers != constant}
            for unknown in unknowns
        ]
        # V = 0 would solve the programme, so the infected must have weights of at least 1.
        gens = facts.system.ring.gens
        required = {self.forms.index(gens[at]) for at in facts.system.infected if at in facts.free}
        while required:
            target = _times(_total(columns[at] for at in required), self._constant(-1))
            further = nonnegative_combination(columns, target)
            if further is None:
                return None
            weights = _total([further, dict.fromkeys(required, QQ.one)])
            # The monomials of -V', to which the inequality of the means is applied.
            means = _total(
                _times(columns[at], self._constant(-weight)) for at, weight in weights.items()
            )
            # Without persistence, V itself must keep each form in the monomials away from zero.
            needed = {at for powers in means for at in range(self.logarithm_count) if powers[at]}
            if not facts.holds_for_solution or needed <= weights.keys():
                return self._written(unknowns, weights, means)
            required |= needed
        return None

    def _written(
        self, unknowns: list[_UnknownWeight], weights: dict[int, Number], means: Laurent
    ) -> VolterraStep:
        def chosen(kind: str) -> list[Weighted]:
            pairs = sorted(weights.items())
            return [(str(w), unknowns[at].form) for at, w in pairs if unknowns[at].kind == kind]

        return {
            "rule": "volterra",
            "forms": list(map(self._facts.system.written, self._originals)),
            "levels": list(map(str, self._levels)),
            "means": [(str(amount), list(powers)) for powers, amount in means.items()],
            "logs": chosen("logs"),
            "quadratics": chosen("quadratics"),
            "squares": chosen("squares"),
        }
