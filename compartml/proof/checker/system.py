"""A model's equations as rational functions with exact coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from sympy import QQ
from sympy.polys.fields import FracField

from compartml.analysis import ModelAtInstant
from compartml.expr.tree import Expr, Ref, add, mul, num
from compartml.model.entries import entry_refs
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    Rejected,
    common_sign,
    constant_of,
    emptied,
    never_vanishes,
    number,
    require,
    total_of,
)
from compartml.proof.checker.certificate import Form
from compartml.proof.checker.intervals import Interval, poly_on
from compartml.proof.checker.subspace import Subspace
from compartml.proof.checker.translation import Constant, NeedsRoom, Translator
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in


class EmptyPopulation(NamedTuple):
    """A set of states at which a rate is 0/0, because these compartments are empty."""

    members: frozenset[int]
    # The equations as a run has them there; None for one that divides by zero.
    changes: list[Ratio | None]


def conserved_sums(instant: ModelAtInstant) -> list[frozenset[Expr]]:
    """The totals of plain compartments that appear to be conserved."""
    names, laws = instant.structure.model.state_names, instant.laws.weights.toarray()
    plain = (row for row in laws if set(row) <= {0, 1})
    return [frozenset(Ref(names[at]) for at in np.flatnonzero(row)) for row in plain]


class ExactSystem:
    """The equations twice over. Raises Rejected if they are not rational.

    `exact` has each irrational constant as a variable, whose enclosure is in `constants`.
    `changes` has them rounded. Without such constants the two agree.

    Compartments that only count are kept apart, in `counters`. A conserved total in a rate is
    replaced by its value, and verified to be conserved.
    """

    def __init__(self, instant: ModelAtInstant) -> None:
        model = instant.structure.model
        self.names = list(itertools.compress(model.state_names, ~instant.counters))
        require(self.names, "every compartment only counts")
        self.field = FracField([f"x{at}" for at in range(len(self.names))], QQ)
        self.ring = self.field.ring
        roles = instant.structure.roles
        self.infected = [at for at, name in enumerate(self.names) if name in roles.infected]
        exposed = {name for name, _ in roles.exposures}
        # The order in which compartments are given up for an equation that they appear in.
        self.elimination_order = sorted(
            range(len(self.names)),
            key=lambda at: (at in self.infected, self.names[at] in exposed, -at),
        )
        self._flows = model.flows
        self.counts = [
            {
                self.names.index(member.name): number(count)
                for member, count in flow.changes.items()
                if member.name in self.names
            }
            for flow in model.flows
        ]
        constants: dict[Expr, Constant] = {}
        while True:
            try:
                self._translate(instant, Translator(instant, self.names, constants))
                return
            except NeedsRoom:
                continue
            except ZeroDivisionError:
                raise Rejected("a rate divides by zero") from None
            except (OverflowError, ValueError):
                raise Rejected("a constant is too large for exact arithmetic") from None

    def _translate(self, instant: ModelAtInstant, translator: Translator) -> None:
        self._translator, model = translator, instant.structure.model
        self._rounded = [number(constant.rounded) for constant in translator.constants.values()]
        ends = (map(number, constant.enclosure) for constant in translator.constants.values())
        self.constants = {
            len(self.names) + at: Interval(Interval.of(low).low, Interval.of(high).high)
            for at, (low, high) in enumerate(ends)
        }
        refs = list(itertools.compress(entry_refs(instant.values.definition), ~instant.counters))
        self.exact_start = list(map(translator.constant, refs))
        self.start = [self._number(size) for size in self.exact_start]
        totals = list(self._conserved(instant, refs))
        self.totals = [self.rounded_poly(total) for total, _ in totals]
        self.levels = [self._number(level) for _, level in totals]
        self.has_rational_totals = all(level.numer.is_ground for _, level in totals)

        rates = [translator.rate(flow.rate) for flow in self._flows]
        self.exact_changes = [self._change(name, rates) for name in self.names]
        self.counters = {
            name: self._change(name, rates) for name in model.state_names if name not in self.names
        }
        self.rates = list(map(self.rounded, rates))
        self.changes = list(map(self.rounded, self.exact_changes))
        self.exact = Subspace(self.exact_changes, self.elimination_order)
        for total, level in totals:
            self.exact.equate(self.exact.reduced(total - level.numer.quo_ground(level.denom.LC)))
        require(self.exact.is_invariant, "a total is conserved only to rounding")
        self._find_divisors()
        # The spec's `region` lines, as bounds; None for one that reads a counter.
        self.declared = [self._bound(region.excess) for region in model.regions]

    def _bound(self, excess: Expr) -> Poly | None:
        try:
            ratio = self.rounded(self._translator.rate(excess))
        except Rejected:
            return None
        return -ratio.numer.quo_ground(ratio.denom.LC)

    def _conserved(self, instant: ModelAtInstant, refs: list[Ref]) -> Iterator[tuple[Poly, Ratio]]:
        """Each total and its value. Weights that are not simple fractions are only approximate."""
        translator = self._translator
        for row in instant.laws.weights.toarray()[:, ~instant.counters]:
            weights = [Fraction(weight).limit_denominator(100) for weight in row]
            if not np.allclose(list(map(float, weights)), row, 1e-12, 0):
                continue
            written = add(*(mul(num(w), ref) for w, ref in zip(weights, refs, strict=True) if w))
            level = translator.constant(written)
            if not (level.numer.is_ground and level.denom.is_ground):
                level = translator.enclosed(written)
            if set(weights) <= {0, 1}:
                members = frozenset(map(Ref, itertools.compress(self.names, weights)))
                translator.totals[members] = level
            gens = translator.field.ring.gens
            terms = (gens[at] * number(weight) for at, weight in enumerate(weights))
            yield sum(terms, translator.field.ring.zero), level

    def _change(self, name: str, rates: list[Ratio]) -> Ratio:
        terms = (
            rate * number(count)
            for flow, rate in zip(self._flows, rates, strict=True)
            for member, count in flow.changes.items()
            if member.name == name
        )
        return total_of(terms, self._translator.field.zero)

    def _find_divisors(self) -> None:
        """Sorts what the spec divides by, whether or not it cancels, by where it can vanish."""
        written = list(self._translator.denominators)
        for poly in (p for p in written if min(unknowns_in(p)) >= len(self.names)):
            require(poly_on(poly, self.constants).sign, "a rate may divide by zero")
        factors = dict.fromkeys(f for p in written for f in factors_of(self.rounded_poly(p)))
        # Divisors such as 1 - I, which can vanish at positive sizes.
        self.poles = [factor for factor in factors if not common_sign(factor)]
        sums = [f for f in factors if common_sign(f) and not never_vanishes(f)]
        faces = dict.fromkeys(face for factor in sums for face in _where_zero(factor))
        found = (self._empty_population(face) for face in faces if self._can_be_empty(face))
        # Where the fraction cancels to what a run computes, nothing is amiss.
        self.empty_populations = [
            empty
            for empty in found
            if not all(
                agrees_on(empty, change, own)
                for change, own in zip(self.changes, empty.changes, strict=True)
            )
        ]

    def _can_be_empty(self, members: Collection[int]) -> bool:
        pairs = zip(self.totals, self.levels, strict=True)
        return not any(level and not emptied(total, members) for total, level in pairs)

    def _empty_population(self, members: frozenset[int]) -> EmptyPopulation:
        rates, undefined = [], set[str]()
        for flow in self._flows:
            try:
                rates.append(self._translator.rate(flow.rate, members))
            except ZeroDivisionError:
                rates.append(self._translator.field.zero)
                undefined |= {member.name for member in flow.changes}
        changes = [
            None if name in undefined else self.rounded(self._change(name, rates))
            for name in self.names
        ]
        return EmptyPopulation(members, changes)

    @property
    def always_empty(self) -> list[int]:
        """The members of conserved totals that are zero."""
        pairs = zip(self.totals, self.levels, strict=True)
        zero = (total for total, level in pairs if not level and common_sign(total))
        return sorted({at for total in zero for at in unknowns_in(total)})

    def rounded_poly(self, poly: Poly) -> Poly:
        if not self.constants:
            return poly
        charge(4 * len(poly))
        terms: dict[tuple[int, ...], Number] = {}
        for monomial, amount in poly.items():
            own, powers = monomial[: len(self.names)], monomial[len(self.names) :]
            for value, power in zip(self._rounded, powers, strict=True):
                amount *= value**power
            terms[own] = terms.get(own, QQ.zero) + amount
        return self.ring.from_dict(terms)

    def rounded(self, ratio: Ratio) -> Ratio:
        if not self.constants:
            return ratio
        return self.field(self.rounded_poly(ratio.numer)) / self.rounded_poly(ratio.denom)

    def _number(self, constant: Ratio) -> Number:
        rounded = self.rounded(constant)
        return constant_of(rounded.numer) / constant_of(rounded.denom)

    def widened(self, poly: Poly) -> Poly:
        """The same polynomial, among those of `exact`."""
        return poly.set_ring(self._translator.field.ring)

    def form(self, form: Mapping[str, str]) -> Poly:
        generators = dict(zip(self.names, self.ring.gens, strict=True)) | {"1": self.ring.one}
        return sum((generators[name] * number(c) for name, c in form.items()), self.ring.zero)

    def written(self, poly: Poly) -> Form:
        """The inverse of `form`."""
        named = [*zip(self.names, self.ring.gens, strict=True), ("1", self.ring.one)]
        return {name: str(poly[g.LM]) for name, g in named if g.LM in poly}


def agrees_on(empty: EmptyPopulation, ratio: Ratio, in_a_run: Ratio | None) -> bool:
    """Whether a rational function has a value there, and the one that a run computes."""
    above, below = (emptied(poly, empty.members) for poly in (ratio.numer, ratio.denom))
    if in_a_run is None or not below:
        return False
    return above * in_a_run.denom == below * in_a_run.numer


def _where_zero(poly: Poly) -> list[frozenset[int]]:
    """The least sets of compartments that, if empty, make every term vanish."""
    faces = [frozenset[int]()]
    for monomial in poly:
        own = {at for at, power in enumerate(monomial) if power}
        grown = [face | {at} for face in faces if not face & own for at in sorted(own)]
        faces = list(dict.fromkeys([face for face in faces if face & own] + grown))
        charge(len(faces) ** 2)
    return [face for face in faces if not any(other < face for other in faces)]
