"""The equations in the variables u = g/g*, and the terms of a Goh-Volterra function in them.

Each g is a compartment, another affine form, or a factor of a denominator, and its *level* g* is
its value at the equilibrium. The levels are kept as symbols, since they may be irrational. So
beta*S*I becomes (beta S* I*) u_S u_I. A compartment that is empty at the equilibrium is *absent*.
Its u is its size, and tends to 0 where every other u tends to 1.

With m for the monomial `times`, and u or w for the monomial `of`, a term is one of these:

    log         g - g* - g* log u     a part of V
    linear      u, if it is absent    a part of V
    quadratic   m (u - 1)^2/2         a part of V
    square      m (w - 1)^2           a part of -V'
    relation    r (m - 1)             zero, since r is a sum such as N - S - I. If m has an absent
                                      variable it is r m.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import TypeVar

from compartml.numerics.budget import charge
from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    constant_of,
    direction,
    is_affine,
    number,
    require,
)
from compartml.proof.checker.certificate import VolterraTerm
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import ONE, ZERO, Interval
from compartml.symbolic.factoring import factor_list

Key = TypeVar("Key")
# A monomial, as the power of each variable. Powers may be negative.
Powers = tuple[int, ...]
# A sum of terms. Each key is a monomial in the u and a monomial in the levels.
Expansion = dict[tuple[Powers, Powers], Number]
# No search comes near this, and far higher powers would take too long to check.
_HIGHEST_POWER = 50


def times(one: Powers, other: Powers) -> Powers:
    """The product of two monomials."""
    return tuple(map(operator.add, one, other))


def total(parts: Iterable[dict[Key, Number]]) -> dict[Key, Number]:
    """The sum of mappings that leave out their zeros."""
    found: dict[Key, Number] = {}
    for part in parts:
        for key, amount in part.items():
            found[key] = found.get(key, 0) + amount
    return {key: amount for key, amount in found.items() if amount}


def product(first: Expansion, *others: Expansion) -> Expansion:
    for other in others:
        charge(5 + 10 * len(first) * len(other))
        pairs = itertools.product(first.items(), other.items())
        first = total({(times(m, n), times(k, j)): a * b} for ((m, k), a), ((n, j), b) in pairs)
    return first


class ScaledVariables:
    """The variables, by their positions: compartments, then `forms`, then factors of denominators.

    Attributes:
        originals: Each g as it was first written, such as R.
        forms: Each g in the free compartments, such as 1 - S - I.
        levels: An interval for each g*, which is 1 for an absent compartment.
        absent: The variables that are zero at the equilibrium.
        denominators: The variables that a rate divides by. They are positive on the limit set.
        derivatives: The derivative of each g that is affine.
        relations: For each g that is not a free compartment, g less its definition.
    """

    def __init__(self, facts: Facts, point: EnclosedState, forms: Sequence[Poly]) -> None:
        self._facts = facts
        gens = facts.system.ring.gens
        self.originals: list[Poly] = []
        self.forms: list[Poly] = []
        below = [factor * (point.sign_of(factor) or 1) for factor in divisors(facts)]
        for original in [*(gens[at] for at in facts.free), *gens, *forms, *below]:
            form = facts.reduced(original)
            if not form.is_ground and direction(form) not in map(direction, self.forms):
                self.originals.append(original)
                self.forms.append(form)
        self.one: Powers = (0,) * len(self.forms)
        self.denominators = {
            at for at, form in enumerate(self.forms) if direction(form) in map(direction, below)
        }

        signs = list(map(point.sign_of, self.originals))
        self.absent = {at for at, sign in enumerate(signs) if sign == 0}
        require(
            set(signs) <= {0, 1} and all(self.originals[at] in gens for at in self.absent),
            "a form is not positive at the equilibrium",
        )
        self.levels = [
            ONE if at in self.absent else point.enclose(g) for at, g in enumerate(self.originals)
        ]
        self._values: dict[Powers, Interval] = {}

        self._sizes = [self._multiple(value) for value in facts.values]
        self._rates = [self._rate(rate) for rate in facts.system.rates]
        self.derivatives = {
            at: self._derivative(g) for at, g in enumerate(self.originals) if is_affine(g)
        }
        self.relations = {}
        for at in range(len(facts.free), len(self.forms)):
            is_compartment = self.originals[at] in gens
            definition = self._expanded(-(self.forms if is_compartment else self.originals)[at])
            self.relations[at] = total([self._power(at, 1), definition])

    # Writing the equations in the u

    def unit(self, variable: int, power: int = 1) -> Powers:
        """The monomial that is a power of one variable."""
        return tuple(power if at == variable else 0 for at in range(len(self.one)))

    def monomial(self, powers: Powers, amount: Number | int = 1) -> Expansion:
        return {(powers, self.one): number(1) * amount} if amount else {}

    def less_one(self, powers: Powers) -> Expansion:
        return total([self.monomial(powers), self.monomial(self.one, -1)])

    def _power(self, variable: int, power: int) -> Expansion:
        """A power of g, which is g* u."""
        powers = self.unit(variable, power)
        return {(powers, self.one if variable in self.absent else powers): number(1)}

    def _variable_of(self, form: Poly) -> int | None:
        """The variable of which a reduced polynomial is a multiple, if there is one."""
        monic = form.monic()
        return next((at for at, own in enumerate(self.forms) if own.monic() == monic), None)

    def _multiple(self, form: Poly, power: int = 1) -> Expansion:
        """A power of a reduced polynomial that is a number, or a multiple of a variable."""
        if form.is_ground:
            return self.monomial(self.one, constant_of(form) ** power)
        at = self._variable_of(form)
        is_finite = power > 0 or at in self.denominators or self._facts.is_positive(form)
        require(at is not None and is_finite, "a rate may be infinite")
        assert at is not None
        scale = self.monomial(self.one, (form.LC / self.forms[at].LC) ** power)
        return product(scale, self._power(at, power))

    def _expanded(self, poly: Poly) -> Expansion:
        terms = []
        for monomial, amount in poly.items():
            sizes = [size for size, n in zip(self._sizes, monomial, strict=True) for _ in range(n)]
            terms.append(product(self.monomial(self.one, amount), *sizes))
        return total(terms)

    def _rate(self, rate: Ratio) -> Expansion:
        """A factor that is one of the variables, such as N or 1 - I, is not multiplied out."""
        below = self._facts.reduced(rate.denom)
        require(below, "a rate divides by zero")
        if not rate:
            return {}
        (leading, factors), (divisor, denominators) = factor_list(rate.numer), factor_list(below)
        parts = [self._multiple(factor, -power) for factor, power in denominators]
        for factor, power in factors:
            form = self._facts.reduced(factor)
            is_kept = form.is_ground or self._variable_of(form) is not None
            parts += [self._multiple(form) if is_kept else self._expanded(factor)] * power
        return product(self.monomial(self.one, leading / divisor), *parts)

    def _derivative(self, form: Poly) -> Expansion:
        """The sum, over the flows, of the rate times what one event adds to the form."""
        terms = []
        for rate, counts in zip(self._rates, self._facts.system.counts, strict=True):
            if effect := sum(form.diff(at).LC * count for at, count in counts.items()):
                terms.append(product(rate, self.monomial(self.one, effect)))
        return total(terms)

    # The terms

    def has_absent(self, powers: Powers) -> bool:
        """Whether the monomial is 0 at the equilibrium. Any other is 1 there."""
        return any(powers[at] for at in self.absent)

    def powers_of(self, written: Sequence[int]) -> Powers:
        """Reads a monomial of a certificate."""
        require(
            len(written) == len(self.one) and max(map(abs, written)) <= _HIGHEST_POWER,
            "a monomial does not fit the variables",
        )
        return tuple(written)

    def growth_of(self, powers: Powers) -> Expansion:
        """The derivative of the logarithm of a monomial."""
        return total(
            product(self.derivatives[at], self._power(at, -1), self.monomial(self.one, power))
            for at, power in enumerate(powers)
            if power
        )

    def adds(self, term: VolterraTerm) -> Expansion:
        """What one unit of a term adds to the sum of V', the squares and the relations.

        With the absent variables at zero, it is a sum of products of two factors that both vanish
        at the equilibrium. So its value and its gradient are zero there.
        """
        kind, of, m = term["kind"], self.powers_of(term["of"]), self.powers_of(term["times"])
        if kind == "square":
            require(not self.has_absent(of), "a square does not vanish at the equilibrium")
            return product(self.monomial(m), self.less_one(of), self.less_one(of))
        at = of.index(1)
        require(of == self.unit(at), "a term is not that of one variable")
        if kind == "relation":
            multiplier = self.monomial(m) if self.has_absent(m) else self.less_one(m)
            return product(self.relations[at], multiplier)
        require(
            (at in self.absent) == (kind == "linear") and not self.has_absent(m),
            "a term of V is not least at the equilibrium",
        )
        if kind == "linear":
            is_fed = not all(self.has_absent(powers) for powers, _ in self.derivatives[at])
            require(not is_fed, "an absent compartment is fed by the others")
            return self.derivatives[at]
        if kind == "log":
            return product(
                self.derivatives[at], self.less_one(of), self.monomial(self.unit(at, -1))
            )
        # The derivative of m (u - 1)^2/2 is m (u - 1) (u (log u)' + (u - 1) (log m)'/2).
        half = self.monomial(self.one, number("1/2"))
        own = product(self.monomial(of), self.growth_of(of))
        shared = product(half, self.less_one(of), self.growth_of(m))
        return product(self.monomial(m), self.less_one(of), total([own, shared]))

    def coefficients(self, expansion: Expansion) -> dict[Powers, Interval]:
        """For each monomial in the u, an interval that holds its coefficient."""
        charge(10 * len(expansion))
        found: dict[Powers, Interval] = {}
        for (powers, of_levels), amount in expansion.items():
            found[powers] = found.get(powers, ZERO) + Interval.of(amount) * self._value(of_levels)
        return found

    def _value(self, of_levels: Powers) -> Interval:
        if of_levels not in self._values:
            value = ONE
            for level, power in zip(self.levels, of_levels, strict=True):
                for _ in range(abs(power)):
                    value = value * level if power > 0 else value / level
            self._values[of_levels] = value
        return self._values[of_levels]
