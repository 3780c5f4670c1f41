"""Searches for a Goh-Volterra function. Its weights solve a linear programme.

In the variables u = x/x*, V' is a sum of monomials. If none but the constant has a positive
coefficient, V' <= 0 by the inequality of the arithmetic and geometric means. For the usual
models this gives the graph weights of Shuai and van den Driessche (2013). The programme also
finds them where quadratic terms are needed, as with waning immunity.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator

from compartml.numerics.budget import charge
from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import Number, Poly, Ratio, direction, is_affine, number
from compartml.proof.checker.certificate import VolterraStep, Weighted
from compartml.proof.checker.facts import Facts
from compartml.proof.simplex import Key, nonnegative_combination
from compartml.symbolic.factoring import factors_of

# A sum of monomials in the u, by their powers, which may be negative.
Laurent = dict[tuple[int, ...], Number]


def _times(left: Laurent, right: Laurent) -> Laurent:
    charge(5 + 10 * len(left) * len(right))
    return _total(
        {tuple(map(sum, zip(p, q, strict=True))): a * b}
        for p, a in left.items()
        for q, b in right.items()
    )


def _total(parts: Iterable[dict[Key, Number]]) -> dict[Key, Number]:
    total: dict[Key, Number] = {}
    for part in parts:
        for powers, amount in part.items():
            total[powers] = total.get(powers, 0) + amount
    return {powers: amount for powers, amount in total.items() if amount}


def volterra_step(
    facts: Facts, state: list[Number], populations: list[Poly], capacities: list[Poly]
) -> VolterraStep | None:
    search = _WeightSearch(facts, state, populations, capacities)
    if any(facts.system.ring.gens[at] not in search.forms[: search.logged] for at in facts.free):
        return None
    try:
        return search.step(with_extras=False) or search.step(with_extras=True)
    except _NoMonomial:
        return None


class _NoMonomial(Exception):
    """A rate divides by something that is not one of the forms."""


class _WeightSearch:
    def __init__(
        self, facts: Facts, state: list[Number], populations: list[Poly], capacities: list[Poly]
    ) -> None:
        self.facts = facts
        # Each form, and the combination of compartments whose flows give its derivative.
        origins: dict[Poly, Poly] = {}

        def include(candidates: Iterable[Poly], is_allowed: Callable[[Poly], bool]) -> None:
            for origin in candidates:
                form = facts.reduced(origin)
                if (
                    not form.is_ground
                    and is_affine(form)
                    and form(*state) > 0
                    and is_allowed(direction(form))
                ):
                    origins.setdefault(direction(form), origin.quo_ground(abs(form.LC)))

        gens = facts.system.ring.gens
        include(
            [*(gens[at] for at in facts.free), *gens, *capacities],
            facts.strict.__contains__ if facts.holds_for_solution else facts.is_positive,
        )
        self.logged = len(origins)
        include([*divisors(facts), *populations], lambda form: min(form.values()) > 0)
        self.forms, self._origins = list(origins), list(origins.values())
        self.levels = [form(*state) for form in self.forms]

    def _u(self, at: int, power: int = 1, amount: Number | int = 1) -> Laurent:
        return {
            tuple(power * (other == at) for other in range(len(self.forms))): number(1) * amount
        }

    def _constant(self, amount: Number | int) -> Laurent:
        return self._u(0, 0, amount)

    def _in_free(self, poly: Poly) -> Laurent:
        terms = []
        for monomial, amount in poly.items():
            term = self._constant(amount)
            for at in (at for at, power in enumerate(monomial) if power):
                place = self.forms.index(poly.ring.gens[at])
                term = _times(
                    term, self._u(place, monomial[at], self.levels[place] ** monomial[at])
                )
            terms.append(term)
        return _total(terms)

    def _rate(self, rate: Ratio) -> Laurent:
        """A factor that is one of the forms stays that form."""
        result, rests = self._constant(1), []
        for poly, sign in ((rate.numer, 1), (rate.denom, -1)):
            factors = factors_of(poly)
            for at in (at for at, form in enumerate(self.forms) if form.monic() in factors):
                while not poly.rem(self.forms[at]):
                    poly = poly.quo(self.forms[at])
                    result = _times(result, self._u(at, sign, self.levels[at] ** sign))
            rests.append(poly)
        if not rests[1].is_ground:
            raise _NoMonomial
        return _times(result, self._in_free(rests[0].quo_ground(rests[1].LC)))

    def _derivatives(self) -> list[Laurent]:
        system = self.facts.system
        rates = [self._rate(self.facts.reduced_ratio(rate)) for rate in system.rates]
        return [
            _total(
                _times(
                    rate,
                    self._constant(sum(origin.diff(at).LC * count for at, count in counts.items())),
                )
                for rate, counts in zip(rates, system.counts, strict=True)
            )
            for origin in self._origins
        ]

    def _columns(self, with_extras: bool) -> Iterator[tuple[str, int, Laurent]]:
        """What each unknown of the programme adds to V'."""
        derivatives = self._derivatives()
        for at in range(self.logged):
            yield (
                "logs",
                at,
                _times(derivatives[at], _total([self._constant(1), self._u(at, -1, -1)])),
            )
        for at, form in enumerate(self.forms if with_extras else ()):
            gap = _total([self._u(at, 1, self.levels[at]), self._constant(-self.levels[at])])
            yield "quadratics", at, _times(derivatives[at], gap)
            yield "squares", at, _times(gap, gap)
            # The forms are not independent, and any multiple of a relation among them is zero.
            relation = _total([self._u(at, 1, -self.levels[at]), self._in_free(form)])
            for other, power, sign in (
                itertools.product(range(len(self.forms)), (1, -1), (1, -1)) if relation else ()
            ):
                yield (
                    "relation",
                    at,
                    _times(relation, _total([self._u(other, power, sign), self._constant(-sign)])),
                )

    def step(self, with_extras: bool) -> VolterraStep | None:
        facts, columns = self.facts, list(self._columns(with_extras))
        gens, one = facts.system.ring.gens, next(iter(self._constant(1)))
        varying = [
            {powers: a for powers, a in column.items() if powers != one} for *_, column in columns
        ]
        required = {self.forms.index(gens[at]) for at in facts.system.infected if at in facts.free}
        while required:
            target = _times(_total(varying[at] for at in required), self._constant(-1))
            extra = nonnegative_combination(varying, target, has_slack=True)
            if extra is None:
                return None
            amounts = _total([extra, dict.fromkeys(required, number(1))])
            means = _total(
                _times(varying[at], self._constant(-amount)) for at, amount in amounts.items()
            )
            # Without persistence, V itself must keep each form in the monomials away from zero.
            needed = {at for powers in means for at in range(self.logged) if powers[at]}
            if not facts.holds_for_solution or needed <= amounts.keys():
                return self._written(columns, amounts, means)
            required |= needed
        return None

    def _written(
        self, columns: list[tuple[str, int, Laurent]], amounts: dict[int, Number], means: Laurent
    ) -> VolterraStep:
        def chosen(kind: str) -> list[Weighted]:
            pairs = sorted(amounts.items())
            return [(str(a), columns[at][1]) for at, a in pairs if columns[at][0] == kind]

        return {
            "rule": "volterra",
            "forms": list(map(self.facts.system.written, self._origins)),
            "levels": list(map(str, self.levels)),
            "means": [(str(amount), list(powers)) for powers, amount in means.items()],
            "logs": chosen("logs"),
            "quadratics": chosen("quadratics"),
            "squares": chosen("squares"),
        }
