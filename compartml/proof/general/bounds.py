"""Finds ceilings that bound every solution, such as S + I + R <= Lambda/mu.

The sums come from `weighted_sums`. For a sum L, the first level to be tried is its value without
disease. The last comes from its derivative. If L' <= b - m*L, where b counts the compartments that
are bounded already at their ceilings, the level is b/m.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import sympy
from sympy.polys.rings import PolyRing

from compartml.proof.checker.basics import Rejected, common_sign
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.ceilings import (
    Ceiling,
    ceiling_ring,
    check_ceiling,
)
from compartml.proof.checker.general.region import KeptRegion, level_of
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.weighted_sums import sums_to_bound
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import Monomial
from compartml.symbolic.ratios import Ratio


def by_compartments(system: GeneralSystem, ratio: Ratio) -> dict[Monomial, Ratio]:
    """The coefficient of each product of compartments. The denominator must read none."""
    size, groups = len(system.names), dict[Monomial, Ratio]()
    for monomial, amount in ratio.above.items():
        rest = Ratio(ratio.above.new({(0,) * size + monomial[size:]: amount}))
        groups[monomial[:size]] = groups.get(monomial[:size], system.zero) + rest
    below = Ratio(system.ring.one, ratio.below)
    return {powers: coefficient * below for powers, coefficient in groups.items()}


def remainders(system: GeneralSystem) -> list[Ratio]:
    """The factors of the rates that read as "what is left", such as 1 - x or N - I - R."""
    found = []
    for factor in dict.fromkeys(
        f for own in system.terms for rate in own for f in factors_of(rate.above)
    ):
        members = system.compartments_in(Ratio(factor))
        slopes = [factor.diff(at) for at in members]
        if (
            not members
            or common_sign(factor)
            or any(system.compartments_in(Ratio(s)) for s in slopes)
        ):
            continue
        if len(signs := {common_sign(slope) for slope in slopes}) == 1 and 0 not in signs:
            found.append(-Ratio(factor) / Ratio(slopes[0]))
    return found


class CeilingSearch:
    """`free_state` only suggests levels, and may be None."""

    def __init__(self, region: KeptRegion, free_state: Sequence[Ratio] | None) -> None:
        self.states, self.system, self.free_state = region.closure, region.states.system, free_state
        self.found: list[Ceiling] = []
        # The most that each bounded compartment can hold.
        self.most: dict[int, Ratio] = {}
        # A sign that a premise could settle, in case nothing else works.
        self.needed_sign: SignNotShown | None = None
        for total in self.system.totals:
            self._note(total.form, total.level)
        for bound in region.bounds:
            if (level := level_of(self.system, bound)) is not None:
                self._note(level - bound, level)

    def _note(self, form: Ratio, level: Ratio) -> None:
        for at in self.system.compartments_in(form):
            weight = algebra.ratio_in(algebra.derivative(form, at), level.above.ring)
            self.most.setdefault(at, level / weight)

    def ceilings(self) -> list[Ceiling]:
        while len(self.most) < len(self.system.names):
            forms = sums_to_bound(self.system, list(self.most), self.free_state)
            if not any(self._holds(ceiling) for form in forms for ceiling in self._guesses(form)):
                raise self.needed_sign or NoProof(NotFound.CEILINGS)
        return self.found

    def _holds(self, ceiling: Ceiling) -> bool:
        try:
            check_ceiling(self.states, self.found, ceiling)
        except Rejected:
            return False
        self.found.append(ceiling)
        self._note(ceiling.form, ceiling.level)
        return True

    def _guesses(self, form: Ratio) -> Iterator[Ceiling]:
        system = self.system
        if self.free_state is not None:
            level = algebra.substituted(form, dict(enumerate(self.free_state)))
            if level:
                yield Ceiling(form, level)
        for remainder in remainders(system):
            if not system.compartments_in(remainder + form):
                yield Ceiling(form, remainder + form)
        yield from self._from_crowding(form)
        yield from self._from_derivative(form)

    def _from_crowding(self, form: Ratio) -> Iterator[Ceiling]:
        """A compartment with x' <= b + r*x - c*x^2 falls above r/c + b/r."""
        system, change = self.system, self.states.derivative(form)
        if form not in system.sizes or any(system.compartments_in(Ratio(f)) for f in change.below):
            return
        at, terms = system.sizes.index(form), self._linear_bound(change)
        square = tuple(2 * (other == at) for other in range(len(system.names)))
        crowding = -by_compartments(system, change).get(square, system.zero)
        if (
            terms is None
            or not crowding
            or not (growth := _gains_of(terms[1].get(at, system.zero)))
        ):
            return
        ring = ceiling_ring(self.states, [ceiling.symbol for ceiling in self.found])
        inflows = [algebra.ratio_in(terms[0], ring)]
        inflows += [
            self._at_ceiling(_gains_of(s), i, ring) for i, s in terms[1].items() if i in self.most
        ]
        capacity, growth = algebra.ratio_in(growth / crowding, ring), algebra.ratio_in(growth, ring)
        yield Ceiling(form, capacity + algebra.total(inflows, ring) / growth)

    def _at_ceiling(self, coefficient: Ratio, at: int, ring: PolyRing) -> Ratio:
        return algebra.ratio_in(coefficient, ring) * algebra.ratio_in(self.most[at], ring)

    def _from_derivative(self, form: Ratio) -> Iterator[Ceiling]:
        system, domain = self.system, self.system.domain
        terms = self._linear_bound(self.states.derivative(form))
        if terms is None:
            return
        inflow, slopes = terms
        weights = {at: algebra.derivative(form, at) for at in system.compartments_in(form)}
        decays = {at: -slopes.get(at, system.zero) / weight for at, weight in weights.items()}
        decaying = [at for at in weights if domain.is_positive(decays[at])]
        feeding = {at: s for at, s in slopes.items() if not domain.is_nonnegative(-s)}
        if not inflow and not feeding:
            start = self._unused("M")
            yield Ceiling(form, algebra.variable(algebra.ring_of((start,)), start), start)
            return
        if lacking := [at for at in (*weights, *feeding) if at not in (*decaying, *self.most)]:
            # Its decay, such as mu - theta, may be positive for some values and not for others.
            signs = (
                domain.samples.signs(decays[lacking[0]].above) if lacking[0] in weights else None
            )
            if signs == {1, -1}:
                failure = "a total may grow without bound"
                self.needed_sign = self.needed_sign or SignNotShown(
                    failure, domain, decays[lacking[0]], ">"
                )
            return
        smallest = self._smallest([decays[at] for at in decaying])
        symbol = self._unused("m") if len(smallest) > 1 else None
        ring = ceiling_ring(self.states, [*(ceiling.symbol for ceiling in self.found), symbol])
        rate = algebra.variable(ring, symbol) if symbol else algebra.ratio_in(smallest[0], ring)
        gains = [algebra.ratio_in(inflow, ring)]
        gains += [self._at_ceiling(_gains_of(slope), at, ring) for at, slope in feeding.items()]
        # A member that does not decay counts at its own ceiling, as if it did.
        gains += [
            rate * self._at_ceiling(w, at, ring) for at, w in weights.items() if at not in decaying
        ]
        yield Ceiling(form, algebra.total(gains, ring) / rate, symbol, smallest if symbol else ())

    def _linear_bound(self, change: Ratio) -> tuple[Ratio, dict[int, Ratio]] | None:
        """b and the a_i of b + sum(a_i*x_i), which is at least `change`. None if none is found."""
        system = self.system
        varying = [factor for factor in change.below if system.compartments_in(Ratio(factor))]
        if varying:
            return self._tangent_at_zero(change)
        inflow, slopes = system.zero, {}
        for powers, coefficient in by_compartments(system, change).items():
            if sum(powers) == 0:
                inflow = _gains_of(coefficient)
            elif sum(powers) == 1:
                slopes[powers.index(1)] = coefficient
            elif not system.domain.is_nonnegative(-coefficient):
                return None
        return inflow, slopes

    def _tangent_at_zero(self, change: Ratio) -> tuple[Ratio, dict[int, Ratio]] | None:
        """With a saturating term: the tangent at zero, which lies above a concave function."""
        system = self.system
        origin = dict.fromkeys(range(len(system.names)), system.zero)
        try:
            slopes = {
                at: algebra.substituted(algebra.derivative(change, at), origin)
                for at in system.compartments_in(change)
            }
            return algebra.substituted(change, origin), {at: s for at, s in slopes.items() if s}
        except Rejected:
            return None

    def _smallest(self, rates: list[Ratio]) -> list[Ratio]:
        """Those of the rates that no other is known to be below."""
        kept: list[Ratio] = []
        for rate in rates:
            if not any(self.system.domain.is_nonnegative(rate - other) for other in kept):
                kept = [k for k in kept if not self.system.domain.is_nonnegative(k - rate)] + [rate]
        return kept or [self.system.one]

    def _unused(self, name: str) -> Formula:
        taken = self.system.taken_symbols | {ceiling.symbol for ceiling in self.found}
        names = itertools.chain([name], (f"{name}_{count}" for count in itertools.count(1)))
        return next(symbol for symbol in map(sympy.Symbol, names) if symbol not in taken)


def _gains_of(ratio: Ratio) -> Ratio:
    """Without the terms that are subtracted: r - mu gives r."""
    direction = -1 if common_sign(ratio.denominator) < 0 else 1
    kept = {monomial: c for monomial, c in ratio.above.items() if c * direction > 0}
    return Ratio(ratio.above.new(kept)) * Ratio(ratio.above.ring.one, ratio.below)
