"""Searches for invariant regions, and for bounds that every solution comes to obey."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.proof.checker import absorption, region
from compartml.proof.checker.basics import Number, Poly, constant_of, direction, is_affine, number
from compartml.proof.checker.certificate import (
    AbsorbingBound,
    Absorption,
    Certificate,
    Divisor,
    Growth,
    Inequality,
    InvariantRegion,
)
from compartml.proof.checker.facts import Facts
from compartml.proof.handelman import nonnegative
from compartml.proof.points import rounded
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in


class Stuck(Exception):
    """The search found no way on; the argument says where."""


class Regions:
    """`populations` are totals of compartments, and `healthy` a state that suggests their sizes."""

    def __init__(self, facts: Facts, populations: list[Poly], healthy: list[Number]) -> None:
        self.facts, self.populations, self.healthy = facts, populations, healthy
        factors = (f for rate in facts.system.rates if rate for f in factors_of(rate.numer))
        signed = (
            f if constant_of(f) > 0 else -f for f in factors if is_affine(f) and constant_of(f)
        )
        # Such as 1 - I in an incidence, or the room left for larvae.
        self.capacities = list(
            dict.fromkeys(
                direction(f) for f in signed if all(f.diff(at).LC < 0 for at in unknowns_in(f))
            )
        )

    def _with(self, bounds: list[Poly]) -> Facts:
        facts = self.facts.copy()
        for bound in [*facts.values, *map(facts.reduced, bounds)]:
            facts.add_bound(bound)
        return facts

    def _faces(self, bounds: list[Poly]) -> dict[Poly, Inequality | None]:
        facts = self._with(bounds)
        return {b: nonnegative(facts.derivative(b), [*facts.bounds, -b]) for b in facts.bounds}

    def invariant(self, bounds: list[Poly]) -> tuple[list[Poly], InvariantRegion] | None:
        """The most of these bounds that hold together, if the orthant's own faces then do."""
        while True:
            faces = self._faces(bounds)
            kept = [b for b in bounds if faces.get(direction(self.facts.reduced(b)))]
            if kept == bounds:
                forms = list(map(self.facts.system.written, bounds))
                return (
                    (bounds, {"bounds": forms, "faces": list(filter(None, faces.values()))})
                    if all(faces.values())
                    else None
                )
            bounds = kept

    @property
    def natural_bounds(self) -> list[Poly]:
        """The capacities, and that no population exceeds its size without disease."""
        return [
            *self.capacities,
            *(total(*self.healthy) - total for total in self.populations if total(*self.healthy)),
        ]

    def with_counters(self, domain: InvariantRegion) -> Certificate:
        """A certificate of positivity, which must also show that no counter falls."""
        system, proofs = self.facts.system, dict[str, Inequality]()
        facts = self.facts.copy()
        region.enter_region(facts, domain)
        for name, change in system.counters.items():
            if not region.never_falls(system, change):
                proof = nonnegative(facts.reduced_ratio(system.rounded(change)), facts.bounds)
                proofs |= {name: proof} if proof else {}
        return {"region": {**domain, "counters": proofs} if proofs else domain}

    def _open_totals(self, facts: Facts) -> Iterator[Poly]:
        """For each population the total of those with no bound yet, and then its parts."""
        gens = facts.system.ring.gens
        groups = [
            [at for at in unknowns_in(p) if at in facts.free and not facts.is_bounded(at)]
            for p in self.populations
        ]
        yield from (
            sum((gens[at] for at in group), facts.system.ring.zero) for group in groups if group
        )
        for group in (group for group in groups if len(group) > 1):
            yield from (sum(gens[at] for at in group) - gens[apart] for apart in group)
            yield from (gens[at] for at in group if len(group) > 2)

    def _limits(self, total: Poly) -> list[Number]:
        own, largest = total(*self.healthy), max(self.healthy) or number(1)
        return [own] * bool(own) + [
            rounded(float(own or largest) * k, 2) for k in (1.2, 2, 10, 1e3, 1e6)
        ]

    def bounded(self, known: list[Poly]) -> Certificate:
        """`known` are bounds of the meaningful region."""
        found = self.invariant(self.natural_bounds)
        found = found or self.invariant(list(dict.fromkeys(known + self.natural_bounds)))
        while found is not None:
            bounds, facts = found[0], self._with(found[0])
            if all(map(facts.is_bounded, facts.free)):
                return {"region": found[1]}
            options = (
                limit - total for total in self._open_totals(facts) for limit in self._limits(total)
            )
            extra = next(
                (b for b in options if nonnegative(facts.derivative(b), [*facts.bounds, b, -b])),
                None,
            )
            found = None if extra is None else self.invariant([*bounds, extra])
        raise Stuck("no bound on the population totals was shown to be invariant")

    def absorption(self, start: Facts) -> Absorption:
        """`start` has entered the domain."""
        facts, steps = start.copy(), list[AbsorbingBound]()

        def absorbs(bound: Poly) -> bool:
            rise, bounds = facts.derivative(bound), [*facts.bounds, -bound]
            for speed in (number("1e-6"), number("1e-30")):
                if not bound.is_ground and (
                    proof := nonnegative(rise - facts.ratio(bound.ring(speed)), bounds)
                ):
                    steps.append(
                        {"form": facts.system.written(bound), "speed": str(speed), "proof": proof}
                    )
                    facts.add_bound(bound)
                    return True
            return False

        divided = {
            at
            for divisor in absorption.divisors(facts)
            if not constant_of(divisor)
            for at in unknowns_in(divisor)
        }
        for total in (facts.reduced(p) for p in self.populations if divided & set(unknowns_in(p))):
            absorbs(total - rounded(total(*self.healthy) / 10**6, 1))
        for capacity in map(facts.reduced, self.capacities):
            if direction(capacity) not in facts.bounds:
                absorbs(capacity)
        while not all(map(facts.is_bounded, facts.free)):
            if not any(
                absorbs(2 * limit - total)
                for total in self._open_totals(facts)
                for limit in self._limits(total)
            ):
                raise Stuck("solutions were not shown to stay bounded")
        return {
            "growth": self._growth(start) if steps else None,
            "bounds": steps,
            "divisors": _divisors(facts),
        }

    def _growth(self, facts: Facts) -> Growth:
        for rate in ("1e4", "1e30"):
            total, most = absorption.growth_limit(facts, rate)
            if proof := nonnegative(facts.ratio(most) - facts.derivative(total), facts.bounds):
                return {"rate": rate, "proof": proof}
        raise Stuck("solutions were not shown to exist for all time")


def _divisors(facts: Facts) -> list[Divisor]:
    def shown(divisor: Poly) -> Divisor:
        for least in ("1e-30", "-1e-30"):
            surplus = facts.ratio(divisor.quo_ground(number(least)) - 1)
            if proof := nonnegative(surplus, facts.bounds):
                return {"least": least, "proof": proof}
        raise Stuck("a population in a denominator was not shown to stay above zero")

    return list(map(shown, absorption.divisors(facts)))
