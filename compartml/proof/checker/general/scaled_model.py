"""Checks that a `ScaledSystem` is the model's, and that its forms are positive during infection.

The words form, term and relation are those of `scaled`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.scaled import ScaledSystem, TermSum
from compartml.proof.checker.general.states import StateSet, require_nonnegative, require_positive
from compartml.proof.checker.general.totals import Total
from compartml.symbolic.ratios import Ratio


class ScaledModel(NamedTuple):
    """A `ScaledSystem` with the meaning of its forms and terms, on the set `states`."""

    states: StateSet
    forms: list[Ratio]
    # Of each term, in the parameters.
    coefficients: list[Ratio]
    scaled: ScaledSystem

    def term(self, at: int) -> Ratio:
        pairs = zip(self.forms, self.scaled.monomials[at], strict=True)
        parts = [self.coefficients[at], *(form**power for form, power in pairs if power)]
        return algebra.product_of(parts, self.states.system.ring)

    def value(self, terms: TermSum) -> Ratio:
        ring = self.states.system.ring
        parts = (algebra.constant(ring, count) * self.term(at) for at, count in terms.items())
        return algebra.total(parts, ring)

    def form_of(self, compartment: int) -> int:
        size = self.states.system.sizes[compartment]
        require(size in self.forms, "an infected compartment is left out")
        return self.forms.index(size)


def check_terms(model: ScaledModel, may_be_zero: bool = False) -> None:
    """On `model.states`:

    1. No form is negative, and one that a term divides by is positive. A form that is given a
       derivative is affine.
    2. Each coefficient is a positive constant or, if `may_be_zero`, one that is not negative.
    3. Each derivative is the given sum of terms, and each relation is zero.
    """
    states, scaled, system = model.states, model.scaled, model.states.system
    for at, form in enumerate(model.forms):
        slopes = [algebra.derivative(form, size) for size in system.compartments_in(form)]
        is_affine = not any(map(system.compartments_in, slopes))
        require(is_affine or at not in scaled.derivatives, "a form is not affine")
        is_divisor = any(powers[at] < 0 for powers in scaled.monomials)
        require_sign = require_positive if is_divisor else require_nonnegative
        require_sign(states.domain, states.reduced(form), "a form may be negative")
    for coefficient in model.coefficients:
        require(not system.compartments_in(coefficient), "a coefficient is not a constant")
        require_sign = require_nonnegative if may_be_zero else require_positive
        require_sign(system.domain, coefficient, "a coefficient may not be positive")
    replaced = eliminations(states, states.totals)
    for at, terms in scaled.derivatives.items():
        difference = states.derivative(model.forms[at]) - model.value(terms)
        require(not algebra.substituted(difference, replaced), "a derivative is not the model's")
    for terms in scaled.relations:
        require(not algebra.substituted(model.value(terms), replaced), "a relation does not hold")


def eliminations(states: StateSet, totals: Iterable[Total]) -> dict[int, Ratio]:
    """Each compartment with one value, and one member of each total, in terms of the others."""
    system, replaced = states.system, dict(states.values)
    for total in totals:
        zero = algebra.substituted(total.form - total.level, replaced)
        for head in system.compartments_in(zero):
            if system.domain.is_nonzero(slope := algebra.derivative(zero, head)):
                value = {head: system.sizes[head] - zero / slope}
                replaced = {at: algebra.substituted(v, value) for at, v in replaced.items()} | value
                break
    return replaced


def positive_with(model: ScaledModel, given: Iterable[int]) -> set[int]:
    """The forms that are positive wherever the `given` ones are, but at the start of a solution.

    A form is never negative, so where it is zero its derivative is zero too, as every relation is.
    If the terms that are then left all have one sign, each of them is zero. In SEIR, E = 0 leaves
    E' = beta*S*I, so I is zero if S is positive. A form is positive if such steps lead from its
    being zero to a term that is both zero and positive.
    """
    scaled, states = model.scaled, model.states
    forms = range(scaled.form_count)
    factors = [{form for form in forms if powers[form]} for powers in scaled.monomials]
    positive = {at for at in forms if states.domain.is_positive(states.reduced(model.forms[at]))}
    positive |= set(given)
    is_sure = list(map(states.domain.is_positive, model.coefficients))

    def cannot_be_zero(form: int) -> bool:
        zero, known = {form}, 0
        while known < len(zero):
            known = len(zero)
            for terms in (*(scaled.derivatives.get(at, {}) for at in zero), *scaled.relations):
                charge(len(terms))
                left = [at for at, count in terms.items() if count and not factors[at] & zero]
                if len({terms[at] > 0 for at in left}) == 1:
                    may_vanish = [factors[at] - positive for at in left if is_sure[at]]
                    if not all(may_vanish):
                        return True
                    zero = zero.union(*(each for each in may_vanish if len(each) == 1))
        return False

    while shown := [form for form in forms if form not in positive and cannot_be_zero(form)]:
        positive.update(shown)
    return positive
