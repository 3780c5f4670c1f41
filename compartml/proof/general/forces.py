"""Finds a model's forces of infection, and writes its derivatives with them.

A force is the rate at which one individual at risk is infected. The flows beta*S*I/N and
sigma*beta*V*I/N become lambda*S and sigma*lambda*V, with the one force lambda = beta*I/N. Those at
risk may also be a remainder, as in beta*(1 - I)*I, even if the spec's equations multiply that out.

Any way of writing the derivatives is valid, and the checker confirms it. A poor one only leaves
equations that are not linear, and so loses the proof.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.occupancy import Occupancy
from compartml.proof.checker.general.steady_states import ring_with_forces
from compartml.symbolic.ratios import Ratio


class _Share(NamedTuple):
    """A part of a derivative that is `at_risk` times the force with this number."""

    force: int
    at_risk: Ratio


class Forces:
    """`definitions` holds each force, and `changes` each derivative that has one, by position."""

    def __init__(self, found: Occupancy) -> None:
        self._states, self._system = found.states, found.states.system
        system = self._system
        self._domain = found.states.domain.with_positive(
            system.symbols[at] for at in found.occupied
        )
        self._nobody = dict.fromkeys(system.infected, system.zero)
        # The flows that need somebody infected. Only those that are not linear can hold a force.
        self._flows = [
            (rate, counts)
            for rate, counts in zip(system.rates, system.counts, strict=True)
            if self._needs_infection(rate)
        ]
        self._contacts = [flow for flow in self._flows if not self._is_affine(flow[0])]
        self.definitions: list[Ratio] = []
        self.susceptible = [at for at in system.healthy if self._is_infected_from(at)]
        losses = [-self._part(at, self._terms(at)) / system.sizes[at] for at in self.susceptible]
        # Of beta*I and sigma*beta*I, the simpler is the force.
        for candidate in sorted(losses, key=lambda each: len(algebra.positions_in(each))):
            if self._is_force(candidate) and not self._share_of(candidate * system.sizes[0]):
                self.definitions.append(candidate)
        self.definitions.sort(key=losses.index)
        shares = {at: list(self._shares(at)) for at in (*system.infected, *system.healthy)}
        self.ring = ring_with_forces(system, len(self.definitions), 0)
        self.changes = {at: self._written(at, each) for at, each in shares.items() if each}

    def _needs_infection(self, rate: Ratio) -> bool:
        return not algebra.substituted(Ratio(rate.above), self._nobody)

    def _is_affine(self, ratio: Ratio) -> bool:
        count = len(self._system.names)
        if any(self._system.compartments_in(Ratio(factor)) for factor in ratio.below):
            return False
        return all(sum(monomial[:count]) <= 1 for monomial in ratio.above)

    def _has_factor(self, ratio: Ratio, at: int) -> bool:
        return all(monomial[at] for monomial in ratio.above)

    def _is_infected_from(self, at: int) -> bool:
        return any(
            self._has_factor(rate, at) and not self._nobody.keys().isdisjoint(counts)
            for rate, counts in self._contacts
        )

    def _terms(self, at: int) -> list[Ratio]:
        """What each contact adds to the derivative of a compartment."""
        return [counts[at] * rate for rate, counts in self._contacts if at in counts]

    def _part(self, subject: int, terms: list[Ratio]) -> Ratio:
        """The sum of the terms that have that compartment as a factor."""
        return algebra.total((t for t in terms if self._has_factor(t, subject)), self._system.ring)

    def _is_force(self, ratio: Ratio) -> bool:
        return self._needs_infection(ratio) and self._domain.is_positive(
            self._states.reduced(ratio)
        )

    def _share_of(self, part: Ratio) -> _Share | None:
        """As a known force times something linear in the compartments."""
        read = set(self._system.compartments_in(part))
        for number, force in enumerate(self.definitions):
            if set(self._system.compartments_in(force)) <= read:
                at_risk = part / force
                if self._is_affine(at_risk) and self._system.compartments_in(at_risk):
                    return _Share(number, at_risk)
        return None

    def _shares(self, at: int) -> Iterator[_Share]:
        system, terms = self._system, self._terms(at)
        is_infected = at in system.infected
        # Where the susceptible are a remainder, R is a factor of a loss, and no class at risk.
        for subject in self.susceptible:
            part = self._part(subject, terms)
            if part and (not is_infected or self._domain.is_positive(self._states.reduced(part))):
                share = self._share_of(part)
                if share is None and is_infected:
                    share = self._new_share(part, system.sizes[subject])
                if share is not None:
                    yield share
                    terms = [term for term in terms if not self._has_factor(term, subject)]
        if terms and (share := self._share_of_rest(at, algebra.total(terms, system.ring))):
            yield share

    def _share_of_rest(self, at: int, rest: Ratio) -> _Share | None:
        """Tries it with the linear inflows too, such as the beta*I of beta*I - beta*I^2."""
        system = self._system
        if at not in system.infected:
            return self._share_of(rest)
        inflows = [
            counts[at] * rate
            for rate, counts in self._flows
            if counts.keys() == {at} and counts[at].above.LC > 0 and self._is_affine(rate)
        ]
        for extra in (system.zero, algebra.total(inflows, system.ring), *inflows):
            whole = rest + extra
            for factor, count in algebra.factors(whole)[1] if whole else ():
                at_risk = Ratio(factor)
                members = system.compartments_in(at_risk)
                is_pool = count == 1 and members and not self._needs_infection(at_risk)
                if is_pool and self._is_affine(at_risk):
                    # Scaled so that it reads N - I, and not I - N or beta*(N - I).
                    at_risk /= -algebra.derivative(at_risk, members[0])
                    if share := self._share_of(whole) or self._new_share(whole, at_risk):
                        return share
        return self._share_of(rest)

    def _new_share(self, part: Ratio, at_risk: Ratio) -> _Share | None:
        if not self._is_force(part / at_risk):
            return None
        self.definitions.append(part / at_risk)
        return _Share(len(self.definitions) - 1, at_risk)

    def _written(self, at: int, shares: list[_Share]) -> Ratio:
        system, ring = self._system, self.ring
        replaced = (share.at_risk * self.definitions[share.force] for share in shares)
        change = algebra.ratio_in(system.changes[at] - algebra.total(replaced, system.ring), ring)
        for force, at_risk in shares:
            symbol = Ratio(ring.gens[system.ring.ngens + force])
            change += symbol * algebra.ratio_in(at_risk, ring)
        return change

    def acts_on_a_denominator(self, force: int) -> bool:
        """Whether the force at this position changes a total that some force is divided by.

        Its own equation is then not linear in it, so it has to be the variable.
        """
        factors = (Ratio(factor) for each in self.definitions for factor in each.below)
        members = {at for factor in factors for at in self._system.compartments_in(factor)}
        changed = (
            at for at, change in self.changes.items() if force in algebra.positions_in(change)
        )
        return not members.isdisjoint(changed)

    def terms_of(self, force: Ratio) -> list[Ratio]:
        """One for each infectious class, such as b1*I1/N1 and b2*I2/N2, if it is a sum of those."""
        system, terms = self._system, []
        for at in system.infected:
            others = {other: system.zero for other in system.infected if other != at}
            if not algebra.substituted(Ratio(force.above), others):
                continue
            # With the other classes empty, the denominators of their terms cancel.
            term = algebra.substituted(force, others)
            for factor, count in force.below.items():
                emptied = algebra.substituted(Ratio(factor), others)
                if emptied.above.monic() in term.below:
                    term *= (emptied / Ratio(factor)) ** count
            terms.append(term)
        is_sum = algebra.total(terms, system.ring) == force and all(map(self._is_force, terms))
        return terms if is_sum else [force]
