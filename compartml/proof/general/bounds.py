"""Finds ceilings that bound every solution, such as S + I + R <= Lambda/mu.

Each population's total is tried first. Failing that, a compartment gets company until every flow
into it from something unbounded cancels: immune cells Z that grow at c*I*Z and kill at p*I*Z are
bounded through I + (p/c)*Z.

The level of a sum L comes from its derivative. If L' <= b - m*L, where b may count compartments
that are bounded already at their ceilings, the level is b/m.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import sympy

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
from compartml.proof.general.populations import life_stages, losers, populations
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import Monomial
from compartml.symbolic.ratios import Ratio

# For one compartment, this many ways of giving it company are tried.
_MOST_COMPANIES = 4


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
        self.wish: SignNotShown | None = None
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
            forms = self._forms()
            if not any(self._holds(ceiling) for form in forms for ceiling in self._guesses(form)):
                raise self.wish or NoProof(NotFound.CEILINGS)
        return self.found

    def _holds(self, ceiling: Ceiling) -> bool:
        try:
            check_ceiling(self.states, self.found, ceiling)
        except Rejected:
            return False
        self.found.append(ceiling)
        self._note(ceiling.form, ceiling.level)
        return True

    def _forms(self) -> Iterator[Ratio]:
        system, seen = self.system, list[Ratio]()
        empty = [at for at, size in enumerate(self.free_state or ()) if not size]
        unbounded = [at for at in range(len(system.names)) if at not in self.most]
        groups = [*populations(system), *life_stages(system, empty), *([at] for at in unbounded)]
        sums = (system.total(group) for group in groups if not self.most.keys() >= set(group))
        in_company = (
            form
            for at in unbounded
            for form in itertools.islice(self._with_company({at: system.one}), _MOST_COMPANIES)
        )
        for form in itertools.chain(sums, in_company):
            if form not in seen:
                seen.append(form)
                yield form

    def _with_company(self, weights: dict[int, Ratio]) -> Iterator[Ratio]:
        """Adds compartments that lose what these gain from anything unbounded."""
        system = self.system
        form = algebra.total((w * system.sizes[at] for at, w in weights.items()), system.ring)
        for counts, rate in zip(system.counts, system.rates, strict=True):
            net = algebra.total(
                (w * counts[at] for at, w in weights.items() if at in counts), system.ring
            )
            read = system.compartments_in(rate)
            is_linear = len(read) == 1 and not system.compartments_in(rate / system.sizes[read[0]])
            is_harmless = not read or (is_linear and read[0] in self.most)
            if is_harmless or not system.domain.is_positive(net):
                continue
            payers = list(self._payers(net * rate, weights, losers(counts)))
            for at, weight in payers:
                yield from self._with_company(weights | {at: weight})
            if payers:
                return
        yield form * Ratio(form.denominator)

    def _payers(
        self, gain: Ratio, taken: dict[int, Ratio], sources: list[int]
    ) -> Iterator[tuple[int, Ratio]]:
        """Each compartment that loses in proportion to `gain`, with the weight that cancels it."""
        system, found = self.system, dict[int, Ratio]()
        for counts, rate in zip(system.counts, system.rates, strict=True):
            for at in losers(counts):
                is_alike = system.compartments_in(rate) == system.compartments_in(gain)
                if at not in taken and is_alike and (at in sources or not sources):
                    weight = -gain / (counts[at] * rate)
                    if not system.compartments_in(weight):
                        found.setdefault(at, weight)
        return iter(found.items())

    def _guesses(self, form: Ratio) -> Iterator[Ceiling]:
        system = self.system
        if self.free_state is not None:
            level = algebra.substituted(form, dict(enumerate(self.free_state)))
            if level:
                yield Ceiling(form, level)
        for remainder in remainders(system):
            if not system.compartments_in(remainder + form):
                yield Ceiling(form, remainder + form)
        yield from self._from_derivative(form)

    def _from_derivative(self, form: Ratio) -> Iterator[Ceiling]:
        system, domain = self.system, self.system.domain
        terms = self._linear_bound(self.states.derivative(form))
        if terms is None:
            return
        inflow, slopes = terms
        weights = {at: algebra.derivative(form, at) for at in system.compartments_in(form)}
        decays = {at: -slopes.get(at, system.zero) / weight for at, weight in weights.items()}
        decaying = [at for at in weights if domain.is_positive(decays[at])]
        # A member that does not decay counts at its own ceiling, as if it did.
        feeding = {at: s for at, s in slopes.items() if not domain.is_nonnegative(-s)}
        if not inflow and not feeding:
            start = self._unused("M")
            yield Ceiling(form, algebra.variable(algebra.ring_of((start,)), start), start)
            return
        if lacking := [at for at in (*weights, *feeding) if at not in (*decaying, *self.most)]:
            if lacking[0] in weights and len(domain.samples.signs(decays[lacking[0]].above)) == 2:
                failure = "a total may grow without bound"
                self.wish = self.wish or SignNotShown(failure, domain, decays[lacking[0]], ">")
            return
        smallest = self._smallest([decays[at] for at in decaying])
        symbol = self._unused("m") if len(smallest) > 1 else None
        ring = ceiling_ring(self.states, [*(ceiling.symbol for ceiling in self.found), symbol])
        rate = algebra.variable(ring, symbol) if symbol else algebra.ratio_in(smallest[0], ring)

        def at_ceiling(coefficient: Ratio, at: int) -> Ratio:
            return algebra.ratio_in(coefficient, ring) * algebra.ratio_in(self.most[at], ring)

        gains = [algebra.ratio_in(inflow, ring)]
        gains += [at_ceiling(_gains_of(slope), at) for at, slope in feeding.items()]
        gains += [rate * at_ceiling(w, at) for at, w in weights.items() if at not in decaying]
        yield Ceiling(form, algebra.total(gains, ring) / rate, symbol, smallest if symbol else ())

    def _linear_bound(self, change: Ratio) -> tuple[Ratio, dict[int, Ratio]] | None:
        """b and the a_i of b + sum(a_i*x_i), which is at least `change`. None if none is found."""
        system = self.system
        varying = [factor for factor in change.below if system.compartments_in(Ratio(factor))]
        if varying:
            return self._linear_bound_by_flows(change)
        inflow, slopes = system.zero, {}
        for powers, coefficient in by_compartments(system, change).items():
            if sum(powers) == 0:
                inflow = _gains_of(coefficient)
            elif sum(powers) == 1:
                slopes[powers.index(1)] = coefficient
            elif not system.domain.is_nonnegative(-coefficient):
                return None
        return inflow, slopes

    def _linear_bound_by_flows(self, change: Ratio) -> tuple[Ratio, dict[int, Ratio]] | None:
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
