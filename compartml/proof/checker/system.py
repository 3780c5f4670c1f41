"""A model's equations as rational functions with exact coefficients.

The flow `S -> I at 0.3*S*I/N`, with a conserved N of 1000, adds 3*x0*x1/10000 to the derivative of
x1. An irrational constant such as exp(-mu*tau) is treated in two ways. The search needs numbers,
so it gets the constant rounded to 17 digits. The checker also keeps it as a further variable,
whose value is known to lie in a narrow interval.

It fails if a rate is not a rational function of the compartments, but for the few functions that
`damping.py` lists.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction

import numpy as np
from sympy import QQ
from sympy.polys.fields import FracField

from compartml.analysis import ModelAtInstant
from compartml.expr.tree import Expr, Ref, add, mul, num
from compartml.model.entries import entry_refs
from compartml.model.parts import Flow
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    Rejected,
    common_sign,
    constant_of,
    emptied,
    is_plainly_nonnegative,
    never_vanishes,
    number,
    polynomial_of,
    require,
)
from compartml.proof.checker.certificate import Form
from compartml.proof.checker.damping import NOT_RATIONAL, require_linear_in_each
from compartml.proof.checker.denominators import EmptyPopulation, agrees_on, where_zero
from compartml.proof.checker.intervals import Interval, poly_on
from compartml.proof.checker.ratios import fraction, total_of
from compartml.proof.checker.subspace import Subspace, rate_of
from compartml.proof.checker.translation import Constant, NeedsRoom, Translator
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in

# A conserved total is used only if its weights are fractions with at most this denominator, and
# match the numerical ones to this relative error. It is then verified exactly.
_LARGEST_DENOMINATOR = 100
_SAME_WEIGHT = 1e-12
# Each function such as exp(-m*I) doubles the number of corners.
_MOST_DAMPED = 5


class ExactSystem:
    """The equations, both with true and with rounded constants. Without such constants they agree.

    A compartment is referred to by its position in `names`, which is also that of its variable.

    Attributes:
        names: The compartments, without the counters.
        infected: The positions of the infected ones.
        ring, field: The polynomials and the rational functions in the compartments.
        constants: An interval for each irrational constant, by the position of its variable.
        exact_changes: The derivative of each compartment, with those constants as variables.
        exact: The same, restricted to the model's conserved totals.
        counters: The exact derivative of each counter, a compartment that no rate reads.
        changes, rates, start: The derivatives, the flows' rates and the initial sizes, rounded.
        counts: For each flow, by how much one event changes each compartment.
        totals, levels: The conserved totals and their rounded values. In a rate, such a total is
            replaced by its value.
        has_rational_totals: Whether no irrational constant is in those values.
        declared: The spec's `region` lines as bounds, with None for one that reads a counter.
        poles: Denominators such as 1 - I, which can vanish at positive sizes.
        empty_populations: Where a denominator such as S + I vanishes, and it matters.
        damped: The functions of the compartments, such as exp(-m*I), that have a damping factor.
            Everything above takes each factor as 1.
        corners, counter_corners: The rounded `changes` and the `counters` for every other way of
            taking each factor as 0 or 1.
        further_denominators: What those, and the arguments of the functions, divide by.
    """

    def __init__(self, instant: ModelAtInstant) -> None:
        model = instant.structure.model
        self.names = list(itertools.compress(model.state_names, ~instant.counters))
        require(self.names, "every compartment only counts")
        self.field = FracField([f"x{at}" for at in range(len(self.names))], QQ)
        self.ring = self.field.ring
        roles = instant.structure.roles
        self.infected = [at for at, name in enumerate(self.names) if name in roles.infected]
        susceptible = {name for name, _ in roles.exposures}
        # A conserved total removes R rather than S, and S rather than I, as a modeller would.
        self.elimination_order = sorted(
            range(len(self.names)),
            key=lambda at: (at in self.infected, self.names[at] in susceptible, -at),
        )
        self._flows = model.flows
        self.counts = [self._counts_of(flow) for flow in model.flows]
        constants: dict[Expr, Constant] = {}
        # Each new irrational constant needs one more variable, so the translation starts again.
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

    def _counts_of(self, flow: Flow) -> dict[int, Number]:
        return {
            self.names.index(member.name): number(count)
            for member, count in flow.changes.items()
            if member.name in self.names
        }

    def _translate(self, instant: ModelAtInstant, translator: Translator) -> None:
        """Raises NeedsRoom at each new irrational constant, and must then be called afresh."""
        self._translator, model = translator, instant.structure.model
        self._true_ring = translator.field.ring
        self._rounded = [number(constant.rounded) for constant in translator.constants.values()]
        self.constants: dict[int, Interval] = {}
        for at, constant in enumerate(translator.constants.values(), start=len(self.names)):
            low, high = map(number, constant.enclosure)
            self.constants[at] = Interval(Interval.of(low).low, Interval.of(high).high)
        refs = list(itertools.compress(entry_refs(instant.values.definition), ~instant.counters))
        exact_start = list(map(translator.constant, refs))
        self.start = list(map(self.rounded_number, exact_start))
        totals = list(self._conserved(instant, refs))
        self.totals = [self.rounded_poly(total) for total, _ in totals]
        self.levels = [self.rounded_number(level) for _, level in totals]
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
            self.exact.equate(self.exact.reduced(total - polynomial_of(level)))
        require(self.exact.is_invariant, "a total is conserved only to rounding")
        self._find_corners(instant)
        self._find_divisors()
        self.declared = [self._bound(region.excess) for region in model.regions]

    def _bound(self, excess: Expr) -> Poly | None:
        try:
            ratio = self.rounded(self._translator.rate(excess))
        except Rejected:
            return None
        return -polynomial_of(ratio)

    def _conserved(self, instant: ModelAtInstant, refs: list[Ref]) -> Iterator[tuple[Poly, Ratio]]:
        """Each conserved total whose weights are simple fractions, and its value."""
        translator = self._translator
        for row in instant.laws.weights.toarray()[:, ~instant.counters]:
            weights = [Fraction(weight).limit_denominator(_LARGEST_DENOMINATOR) for weight in row]
            if not np.allclose(list(map(float, weights)), row, rtol=_SAME_WEIGHT, atol=0):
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
        """The derivative of a compartment, if the flows have these rates."""
        terms = []
        for flow, rate in zip(self._flows, rates, strict=True):
            for member, count in flow.changes.items():
                if member.name == name:
                    terms.append(fraction(rate, rate.numer * number(count), rate.denom))
        return total_of(terms, self._translator.field.zero)

    def _find_corners(self, instant: ModelAtInstant) -> None:
        """Checks the hypotheses of `damping.py`, and translates the rates at each corner.

        1. The rates are linear in each damping factor.
        2. No argument is ever negative, and each is zero without infection.
        3. Without infection, all corners have the same equations.
        4. They all conserve the model's totals.
        """
        arguments = dict(self._translator.damped)
        self.damped = list(arguments)
        require(
            len(arguments) <= _MOST_DAMPED,
            f"exact arithmetic is limited to {_MOST_DAMPED} functions such as exp(-m*I)",
        )
        for flow in self._flows if arguments else ():
            require_linear_in_each(flow.rate, instant.structure.model)
        for argument in arguments.values():
            read = {*unknowns_in(argument.numer), *unknowns_in(argument.denom)}
            require(
                is_plainly_nonnegative(argument)
                and all(self.constants[at].sign > 0 for at in read & self.constants.keys())
                and self._needs_infection(argument),
                NOT_RATIONAL,
            )
        self._corner_translators = [
            self._translator.corner(vanishing)
            for count in range(1, len(arguments) + 1)
            for vanishing in itertools.combinations(arguments, count)
        ]
        self.corners: list[list[Ratio]] = []
        self.counter_corners: list[dict[str, Ratio]] = []
        for translator in self._corner_translators:
            rates = [translator.rate(flow.rate) for flow in self._flows]
            changes = [self._change(name, rates) for name in self.names]
            pairs = zip(changes, self.exact_changes, strict=True)
            require(all(self._needs_infection(one - other) for one, other in pairs), NOT_RATIONAL)
            drifts = (rate_of(self.widened(total), changes) for total in self.totals)
            require(not any(self.exact.reduced(drift.numer) for drift in drifts), NOT_RATIONAL)
            self.corners.append(list(map(self.rounded, changes)))
            self.counter_corners.append({name: self._change(name, rates) for name in self.counters})
        ratios = [*map(self.rounded, arguments.values()), *itertools.chain(*self.corners)]
        self.further_denominators = list(dict.fromkeys(ratio.denom for ratio in ratios))

    def _needs_infection(self, ratio: Ratio) -> bool:
        """Whether it is zero while the infected compartments are empty."""
        return not emptied(ratio.numer, self.infected)

    def _find_divisors(self) -> None:
        """Sorts what the spec divides by, whether or not it cancels, by where it can vanish."""
        written = list(self._translator.denominators)
        for poly in written:
            is_constant = min(unknowns_in(poly)) >= len(self.names)
            if is_constant:
                require(poly_on(poly, self.constants).sign, "a rate may divide by zero")
        factors = dict.fromkeys(f for p in written for f in factors_of(self.rounded_poly(p)))
        self.poles = [factor for factor in factors if not common_sign(factor)]
        sums = [f for f in factors if common_sign(f) and not never_vanishes(f)]
        self.empty_populations: list[EmptyPopulation] = []
        for members in dict.fromkeys(face for factor in sums for face in where_zero(factor)):
            if not self._can_be_empty(members):
                continue
            empty = self._empty_population(members, self._translator)
            for corner in self._corner_translators:
                require(self._empty_population(members, corner) == empty, NOT_RATIONAL)
            pairs = zip(self.changes, empty.changes, strict=True)
            # Where the fraction cancels to what a run computes, nothing is amiss.
            if self.corners or not all(agrees_on(empty, *pair) for pair in pairs):
                self.empty_populations.append(empty)

    def _can_be_empty(self, members: Collection[int]) -> bool:
        """They cannot if they make up a conserved total that is not zero."""
        pairs = zip(self.totals, self.levels, strict=True)
        return not any(level and not emptied(total, members) for total, level in pairs)

    def _empty_population(self, members: frozenset[int], translator: Translator) -> EmptyPopulation:
        rates = []
        undefined: set[str] = set()
        for flow in self._flows:
            try:
                rates.append(translator.rate(flow.rate, members))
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

    def with_rounded_constants(self) -> ExactSystem:
        """The system in which the rounded constants are taken to be the true ones."""
        other = copy.copy(self)
        other.constants, other.exact_changes, other._true_ring = {}, self.changes, self.ring
        other.exact = Subspace(list(self.changes), self.elimination_order)
        for total, level in zip(self.totals, self.levels, strict=True):
            other.exact.equate(other.exact.reduced(total - level))
        return other

    def rounded_poly(self, poly: Poly) -> Poly:
        """With each irrational constant replaced by its rounded value."""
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

    def rounded_number(self, constant: Ratio) -> Number:
        rounded = self.rounded(constant)
        return constant_of(rounded.numer) / constant_of(rounded.denom)

    def widened(self, poly: Poly) -> Poly:
        """The same polynomial, in the ring that also has a variable for each constant."""
        return poly.set_ring(self._true_ring)

    def total(self, compartments: Iterable[int]) -> Poly:
        """The sum of the compartments at these positions."""
        return sum((self.ring.gens[at] for at in compartments), self.ring.zero)

    @property
    def grand_total(self) -> Poly:
        return self.total(range(len(self.names)))

    def form(self, form: Mapping[str, str]) -> Poly:
        """Reads a form of a certificate: {"I": "-1", "1": "1"} is 1 - I."""
        generators = dict(zip(self.names, self.ring.gens, strict=True)) | {"1": self.ring.one}
        return sum((generators[name] * number(c) for name, c in form.items()), self.ring.zero)

    def written(self, poly: Poly) -> Form:
        """The inverse of `form`."""
        named = [*zip(self.names, self.ring.gens, strict=True), ("1", self.ring.one)]
        return {name: str(poly[g.LM]) for name, g in named if g.LM in poly}
