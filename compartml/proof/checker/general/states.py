"""A set of states, such as an invariant region or the limit set of a solution, by what holds on it.

A *form* is a sum of compartments whose weights may depend on the parameters, perhaps with a
constant. A *bound* is a form that is not negative, and its *face* is where it is zero.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.rewriting import Relation
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.totals import Total
from compartml.symbolic.ratios import Ratio


class SignNotShown(Rejected):
    """`ratio` > 0, or >= 0, was needed on `domain`. The search may turn that into a premise."""

    def __init__(self, failure: str, domain: Domain, ratio: Ratio, relation: Relation) -> None:
        super().__init__(failure)
        self.domain, self.ratio, self.relation = domain, ratio, relation
        # Other signs that would help, which the search may add.
        self.alternatives: list[SignNotShown] = []


def require_positive(domain: Domain, ratio: Ratio, failure: str) -> None:
    if not domain.is_positive(ratio):
        raise SignNotShown(failure, domain, ratio, ">")


def require_nonnegative(domain: Domain, ratio: Ratio, failure: str) -> None:
    if not domain.is_nonnegative(ratio):
        raise SignNotShown(failure, domain, ratio, ">=")


@dataclass(frozen=True, eq=False)
class StateSet:
    """The states with no negative size at which all of the following hold. It never changes.

    Attributes:
        values: The size of each compartment that has just one, by its position.
        totals: The totals of several compartments that have just one value.
        conditions: Ratios that are > 0, >= 0 or = 0. They may be in a ring with further symbols.
        given: The forms that a solution must start with positive, for it to come to this set.
    """

    system: GeneralSystem
    values: Mapping[int, Ratio] = field(default_factory=dict)
    totals: tuple[Total, ...] = ()
    conditions: tuple[tuple[Ratio, Relation], ...] = ()
    given: tuple[Ratio, ...] = ()

    def assuming(self, ratio: Ratio, relation: Relation = ">=") -> StateSet:
        return replace(self, conditions=(*self.conditions, (ratio, relation)))

    def with_values(self, values: Mapping[int, Ratio]) -> StateSet:
        """Where also these compartments have these sizes, which must read no compartment."""
        found = replace(self, values={**self.values, **values}, totals=())
        for total in self.totals:
            found = found.with_total(total.form, total.level)
        return found

    def with_total(self, form: Ratio, level: Ratio) -> StateSet:
        """Where also form = level. The weights of the form must be known to be positive."""
        rest = algebra.substituted(form, self.values)
        members = tuple(self.system.compartments_in(rest))
        settled = algebra.substituted(rest, dict.fromkeys(members, self.system.zero))
        rest, level = rest - settled, level - settled
        if not members:
            return self.assuming(level, "=")
        if not level:
            return self.with_values(dict.fromkeys(members, level))
        if len(members) == 1:
            size = level / algebra.derivative(rest, members[0])
            return self.with_values({members[0]: size}).assuming(size)
        return replace(self, totals=(*self.totals, Total(rest, members, level)))

    @property
    def free(self) -> list[int]:
        """The positions of the compartments that have no one value."""
        return [at for at in range(len(self.system.names)) if at not in self.values]

    def reduced(self, ratio: Ratio) -> Ratio:
        """With the known sizes put in, and the level of each total that a factor reads whole."""
        ring = ratio.above.ring
        values = {at: algebra.ratio_in(value, ring) for at, value in self.values.items()}
        ratio = algebra.substituted(ratio, values)
        if ring.symbols == self.system.ring.symbols:
            for total in self.totals:
                ratio = total.put_into(ratio)
        return ratio

    @functools.cached_property
    def rates(self) -> list[Ratio]:
        """The rate of each flow, reduced."""
        return list(map(self._rate, range(len(self.system.rates))))

    def _rate(self, flow: int) -> Ratio:
        if flow not in self._known_rates:
            terms = map(self.reduced, self.system.terms[flow])
            self._known_rates[flow] = algebra.total(terms, self.system.ring)
        return self._known_rates[flow]

    @functools.cached_property
    def _known_rates(self) -> dict[int, Ratio]:
        return {}

    @functools.cached_property
    def changes(self) -> list[Ratio]:
        """The derivative of each compartment, from the reduced rates."""
        return [self.system.change_of(at, self.rates) for at in range(len(self.system.names))]

    def derivative(self, form: Ratio) -> Ratio:
        """Of a form, along the solutions. Flows that cancel in it are never looked at."""
        return algebra.total(self.derivative_terms(form), self.system.ring)

    def derivative_terms(self, form: Ratio) -> list[Ratio]:
        """What each flow adds to the derivative of a form."""
        system = self.system
        weights = {at: algebra.derivative(form, at) for at in system.compartments_in(form)}
        terms = []
        for flow, counts in enumerate(system.counts):
            shares = (weight * counts[at] for at, weight in weights.items() if at in counts)
            if net := algebra.total(shares, system.ring):
                terms.append(net * self._rate(flow))
        return terms

    @functools.cached_property
    def domain(self) -> Domain:
        """For the signs of ratios that have been reduced."""
        domain = self.system.domain.allowing_zero(self.system.symbols)
        for total in self.totals:
            domain = domain.assuming(total.level - total.form, "=")
        for ratio, relation in self.conditions:
            domain = domain.assuming(self.reduced(ratio), relation)
        return domain

    def weights_of(self, form: Ratio) -> dict[int, Ratio]:
        """By position. It is rejected unless it is a sum of compartments with positive weights."""
        system = self.system
        weights = {at: algebra.derivative(form, at) for at in system.compartments_in(form)}
        terms = (weight * system.sizes[at] for at, weight in weights.items())
        is_sum = weights and algebra.total(terms, system.ring) == form
        require(is_sum, "a form is not a sum of compartments")
        for weight in weights.values():
            require(not system.compartments_in(weight), "a form is not a sum of compartments")
            require_positive(system.domain, weight, "a weight may not be positive")
        return weights
