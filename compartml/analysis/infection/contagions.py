"""Finds everything in a model that stays absent until it is introduced, and then reproduces.

Take a gain, such as E' = beta*S*I, and suppose that one of its factors, I, is what spreads. Grow
the set {E, I} backwards, adding only what must be empty for it to stay empty, and never S. If that
gives a siphon in which E leads back to I, the supposition holds, and the cycle is a contagion.

Importation breaks a siphon. So where the supposition fails, the same cycle is sought with every
supply from elsewhere switched off. That also finds a strain that arises from another by mutation.

Hosts, predators, immune cells and behaviours are contagions in this sense too. Each therefore
comes with the evidence that it passes by contact, from which choice.py picks the disease.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from compartml.analysis.infection.hosts import (
    Sizes,
    dying_out_without,
    spillover_into,
    susceptible_classes,
)
from compartml.analysis.infection.network import Gain, Link, Network
from compartml.graph import reachable


class Evidence(enum.IntEnum):
    """How a contagion reproduces, from the least like a disease to the most."""

    # By births alone: tau*b*I.
    INHERITED = 1
    # By growth that saturates: r*X*(1 - X/K).
    CROWDED = 2
    # By meeting another compartment, which loses nothing or something unrelated.
    MEETING = 3
    # By consuming another compartment, with a yield.
    CONSUMPTION = 4
    # By drawing on what is left of a total: beta*(1 - i - r)*i.
    REMAINDER = 5
    # By turning the members of another compartment into its own.
    TRANSFER = 6


_EVIDENCE_OF_LINK = {
    Link.UNRELATED: Evidence.MEETING,
    Link.PROPORTIONAL: Evidence.CONSUMPTION,
    Link.TRANSFER: Evidence.TRANSFER,
}


@dataclass(frozen=True)
class Route:
    """One gain by which a contagion reproduces."""

    gain: Gain
    evidence: Evidence
    # The compartments outside the contagion that it spreads among: S, in beta*S*I.
    at_risk: frozenset[str]


@dataclass(frozen=True, eq=False)
class Contagion:
    members: frozenset[str]
    routes: tuple[Route, ...]
    # What fills it even when it is empty: importation, or another contagion.
    supplies: tuple[Gain, ...]

    @functools.cached_property
    def evidence(self) -> Evidence:
        return max(route.evidence for route in self.routes)

    @functools.cached_property
    def at_risk(self) -> frozenset[str]:
        return frozenset().union(*(route.at_risk for route in self.routes))

    @property
    def is_marked(self) -> bool:
        return any(route.gain.flow.role == "infection" for route in self.routes)

    def has(self, evidence: Evidence) -> bool:
        return any(route.evidence == evidence for route in self.routes)


def routes_of(network: Network, members: frozenset[str]) -> tuple[Route, ...]:
    """The gains by which a set of compartments makes more of itself."""
    dependent = functools.cache(lambda: dying_out_without(network, members))
    # What fills the set anyway is a parent of its members, and nobody that they meet.
    parents = {name for gain in network.supplies_of(members) for name in gain.needs}
    found = []
    for name in network.ordered(members):
        for gain in network.gains_of[name]:
            if gain.needs.isdisjoint(members) or gain.flow.role == "transition":
                continue
            at_risk = gain.losers - members
            partners = gain.needs - members
            if gain.losers & members:
                # A virus that is used up as it enters a cell still infects the cell.
                if at_risk and not at_risk <= dependent():
                    found.append(Route(gain, _EVIDENCE_OF_LINK[gain.link], at_risk))
                elif gain.flow.role == "infection":
                    found.append(Route(gain, Evidence.INHERITED, frozenset()))
            elif at_risk:
                found.append(Route(gain, _EVIDENCE_OF_LINK[gain.link], at_risk))
            elif gain.process.draws_on_a_remainder:
                found.append(Route(gain, Evidence.REMAINDER, partners))
            elif partners - parents and not partners <= dependent():
                found.append(Route(gain, Evidence.MEETING, partners))
            elif gain.process.crowding or not gain.process.term.is_linear:
                found.append(Route(gain, Evidence.CROWDED, frozenset()))
            else:
                found.append(Route(gain, Evidence.INHERITED, frozenset()))
    return tuple(found)


def _is_like_contact(gain: Gain) -> bool:
    """Plain births into a population that also has arrivals are no sign of a contagion."""
    if gain.losers or gain.process.crowding or gain.flow.role == "infection":
        return True
    return not gain.process.term.is_linear and not gain.only_rescales


class ContagionSearch:
    """The search. A `driver` is the factor of a gain that is supposed to spread: I in beta*S*I."""

    def __init__(self, network: Network, sizes: Sizes) -> None:
        self._network = network
        self._after = functools.cache(self._reached_from)
        self._siphon_without = functools.cache(self._largest_siphon)
        # Each gain that needs two compartments and empties one of them, with that one.
        contacts = [
            (max(network.ordered(gain.losers & gain.needs), key=sizes.__getitem__), gain)
            for gain in network.gains
            if len(gain.needs) > 1 and gain.losers & gain.needs
        ]
        # It is an infection only if its target leads back to the other compartment.
        cyclic = [
            (at_risk, gain)
            for at_risk, gain in contacts
            if (gain.needs - {at_risk}) & self._after(gain.target)
        ]
        self.susceptible = susceptible_classes(network, cyclic, sizes)
        caught = {gain.target for _, gain in cyclic}
        self.spillover = spillover_into(network, caught, self.susceptible)

    def contagions(self) -> list[Contagion]:
        """Those that pass by contact come first."""
        found: dict[frozenset[str], Contagion] = {}
        # For each compartment, the contagions found so far that hold it.
        within: dict[str, list[frozenset[str]]] = {name: [] for name in self._network.names}

        def add(members: frozenset[str]) -> None:
            if members not in found and (routes := routes_of(self._network, members)):
                supplies = tuple(self._network.supplies_of(members))
                found[members] = Contagion(members, routes, supplies)
                for name in members:
                    within[name].append(members)

        failed = []
        for gain, driver in self._suppositions():
            partners = gain.needs - {driver, gain.target}
            if any(driver in known and not partners & known for known in within[gain.target]):
                continue
            if members := self._cycle_in_a_siphon(gain, driver):
                add(members)
            else:
                failed.append((gain, driver))
        # A contact that spreads one siphon needs no second explanation through another factor.
        contacts = (r for c in found.values() for r in c.routes if r.evidence >= Evidence.REMAINDER)
        explained = {route.gain for route in contacts}
        for gain, driver in failed:
            # A cycle that holds the susceptible too is the population, and explains no contact.
            at_risk = (gain.needs - {driver}) & self.susceptible
            is_explained = any(driver in k and not at_risk & k for k in within[gain.target])
            if gain in explained or is_explained or not _is_like_contact(gain):
                continue
            if members := self._cycle_without_supplies(gain, driver):
                add(members)
        return list(found.values())

    def _suppositions(self) -> Iterator[tuple[Gain, str]]:
        """Each gain that could be reproduction, with each factor that could be what spreads."""

        def promise(gain: Gain) -> tuple[int, bool]:
            """Transfers are tried first, and among them those that need the susceptible."""
            return -gain.link, gain.needs.isdisjoint(self.susceptible)

        for gain in sorted(self._network.gains, key=promise):
            if gain.flow.role == "transition":
                continue
            causes = [gain.target] if gain.target in gain.needs else sorted(gain.needs)
            for driver in causes:
                is_move = gain.losers == {driver} and gain.flow.role is None
                if not is_move and driver in self._after(gain.target):
                    yield gain, driver

    def _reached_from(self, name: str) -> set[str]:
        return reachable([name], lambda at: (gain.target for gain in self._network.needed_by[at]))

    def _largest_siphon(self, occupied: frozenset[str]) -> set[str]:
        return set(self._network.names) - self._network.filled_from(occupied)

    def _occupied(self, gain: Gain, driver: str) -> frozenset[str]:
        """What a contagion with this gain and driver cannot include."""
        own = {driver, gain.target}
        # The susceptible are kept out, unless this is their own reproduction, as in births b*S.
        hosts = frozenset() if own & self.susceptible else self.susceptible
        return (gain.needs - own) | hosts

    def _cycle_in_a_siphon(self, gain: Gain, driver: str) -> frozenset[str] | None:
        """The contagion of this gain, if a siphon holds both its driver and its target.

        The siphon grows from those two. Whatever still fills it from outside must be stopped by
        adding one of the compartments that it needs.
        """
        allowed = self._siphon_without(self._occupied(gain, driver))
        if not {driver, gain.target} <= allowed:
            return None
        siphon, downstream = {driver, gain.target}, self._after(gain.target)
        while supplies := self._network.supplies_of(siphon):
            options = [supply.needs & allowed for supply in supplies]
            forced = {name for names in options if len(names) == 1 for name in names}
            if not forced:
                # With a choice, take one that the contagion leads to, and that does not lose.
                losers = supplies[0].losers
                choices = self._network.ordered(options[0])
                forced = {max(choices, key=lambda name: (name in downstream, name not in losers))}
            siphon |= forced
        return self._cycle(gain.target, driver, siphon)

    def _cycle_without_supplies(self, gain: Gain, driver: str) -> frozenset[str] | None:
        occupied = (self._occupied(gain, driver) | self.susceptible) - {driver, gain.target}
        return self._cycle(gain.target, driver, set(self._network.names) - occupied)

    def _cycle(self, target: str, driver: str, among: Collection[str]) -> frozenset[str] | None:
        """The compartments of `among` on a chain of causes from `target` round to `driver`."""
        network = self._network

        def effects(name: str) -> list[str]:
            gains = (gain for gain in network.needed_by[name] if gain not in self.spillover)
            return [g.target for g in gains if g.target in among and name in g.drivers(among)]

        def causes(name: str) -> list[str]:
            gains = (gain for gain in network.gains_of[name] if gain not in self.spillover)
            return [cause for gain in gains for cause in gain.drivers(among)]

        after = reachable([target], effects)
        return frozenset(after & reachable([driver], causes)) if driver in after else None
