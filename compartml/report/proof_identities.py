"""Tells why a derivative has its sign: it is a sum of products of factors that are not negative.

A certificate shows that I' <= 0 on S <= 1000 by such a sum. A reader gets it as an identity that
can be multiplied out, such as -I' = 0.01*I + 0.0002*I*(1000 - S). If the derivative has a
denominator, both sides are multiplied by it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartml.proof.checker.basics import Number, Poly, Ratio, direction, number
from compartml.proof.checker.certificate import Inequality, Term
from compartml.proof.checker.facts import Facts
from compartml.report.proof_formulas import Spelt
from compartml.report.proof_writing import (
    ProofWriter,
    bracketed,
    equation,
    is_sum,
    primed,
    product,
    spelt,
)
from compartml.symbolic.factoring import factor_list

# A longer identity would fill a page, and is left to the certificate.
_MOST_TERMS = 40
# The amount of each product of bounds, by the numbers of those bounds.
_Products = dict[tuple[int, ...], Number]


def form_of(writer: ProofWriter, facts: Facts, form: Poly) -> Spelt:
    """A reduced form, by its name if it is a compartment that an equation has removed."""
    if form in facts.values and not form.is_ground and not form.is_generator:
        return writer.sizes[facts.values.index(form)]
    return writer.poly(form)


def derivative_of(writer: ProofWriter, facts: Facts, form: Poly) -> Spelt:
    """Without its constant, so that (1000 - S)' is written as -S'."""
    if form in facts.values:
        return primed(form_of(writer, facts, form))
    varying = form - form.coeff(1)
    if varying.LC < 0:
        return spelt("-{}", primed(writer.poly(-varying)))
    return primed(writer.poly(varying))


def derivatives_written_out(writer: ProofWriter, facts: Facts, form: Poly) -> list[Spelt]:
    """The equation for a form, less its constant and with its first coefficient 1, by corner."""
    varying = (form - form.coeff(1)).monic()
    left = derivative_of(writer, facts, varying)
    rates = [facts.derivative(varying), *facts.other_derivatives(varying)]
    return [written_out(writer, left, rate) for rate in rates]


def written_out(writer: ProofWriter, left: Spelt, ratio: Ratio) -> Spelt:
    """left = ratio, with both sides multiplied by its denominator."""
    scale, factors = factor_list(ratio.denom)
    below = [bracketed(writer.poly(factor)) for factor, count in factors for _ in range(count)]
    return equation(product([*below, left]), writer.terms(ratio.numer.quo_ground(scale)))


class Identities:
    """For proofs that number these bounds. `variables` rename the compartments, if given."""

    def __init__(
        self,
        writer: ProofWriter,
        facts: Facts,
        bounds: Sequence[Poly],
        variables: Sequence[Spelt] = (),
    ) -> None:
        self._writer, self._facts, self._bounds = writer, facts, list(bounds)
        self._variables = variables

    def of(self, left: Spelt, proof: Inequality) -> list[Spelt]:
        """The identity for the function that is called `left`, once for each corner."""
        return [
            self._identity(left, _collected(part["above"]), self._value(part["below"]))
            for part in [proof, *proof.get("corners", [])]
        ]

    def on_face(self, at: int, proof: Inequality) -> list[Spelt]:
        """The derivative of a bound where it is zero. Its negative is the last of the bounds."""
        left = derivative_of(self._writer, self._facts, self._bounds[at])
        vanishing = {at, len(self._bounds) - 1}
        found = []
        for part in [proof, *proof.get("corners", [])]:
            terms = [term for term in part["above"] if vanishing.isdisjoint(term[1])]
            below = self._value(part["below"]) if terms else self._bounds[at].ring.one
            found.append(self._identity(left, _collected(terms), below))
        return list(dict.fromkeys(found))

    def _product(self, key: Sequence[int]) -> Poly:
        return math.prod((self._bounds[at] for at in key), start=self._facts.system.ring.one)

    def _value(self, terms: list[Term]) -> Poly:
        parts = (self._product(key) * amount for key, amount in _collected(terms).items())
        return sum(parts, self._facts.system.ring.zero)

    def _factor(self, poly: Poly) -> Spelt:
        if self._variables:
            return bracketed(self._writer.poly(poly, self._variables))
        return bracketed(form_of(self._writer, self._facts, poly))

    def _identity(self, left: Spelt, products: _Products, below: Poly) -> Spelt:
        if len(products) > _MOST_TERMS:
            words = f"(a sum of {len(products)} such terms, which the certificate lists)"
            return spelt("{} = {}", left, Spelt(words, rf"\text{{{words}}}"))
        scale, factors = factor_list(below)
        multipliers = []
        for factor, count in factors:
            # A factor such as S - 1000 is written as the bound 1000 - S.
            sign = -1 if direction(-factor) in self._bounds and factor not in self._bounds else 1
            multipliers += [self._factor(factor * sign)] * count
            scale *= sign**count
        if scale < 0:
            multipliers.insert(0, spelt("(-1)"))
        if multipliers:
            left = product([*multipliers, spelt("({})", left) if is_sum(left) else left])
        terms = []
        for key in sorted(products, key=lambda key: (len(key), key)):
            shortest_first = sorted((self._bounds[at] for at in key), key=len)
            amount = products[key] / abs(scale)
            terms.append(self._writer.term(amount, map(self._factor, shortest_first)))
        return equation(left, terms)


def _collected(terms: list[Term]) -> _Products:
    products: _Products = {}
    for amount, bounds in terms:
        key = tuple(sorted(bounds))
        products[key] = products.get(key, 0) + number(amount)
    return products
