"""Chooses the disease among the contagions of a model, and names its rivals.

A contagion is any set of compartments that stays empty until it is introduced, and then reproduces.
Its `at_risk` are the compartments that it spreads among, and its `supplies` are whatever fills it
even when it is empty, such as importation. It is "marked" if the spec calls one of its flows an
infection. Its `evidence` says how it reproduces, from the least like a disease to the most:

    INHERITED     by births alone                     b*X
    CROWDED       by growth that saturates            r*X*(1 - X/K)
    MEETING       by meeting another compartment      a*X*Y, where Y loses nothing
    CONSUMPTION   by using another up, with a yield   e*a*X*Y, where Y loses a*X*Y
    REMAINDER     out of what is left of a total      beta*(1 - i - r)*i
    TRANSFER      by converting another's members     S -> I at beta*S*I

The last four are "by contact". The choice takes four steps:

1. Leave out what only grows, and could not be a disease.
2. Set aside each host population, which is a contagion that another one spreads in.
3. Keep the best of the rest, in the order of `_rank`, and any that are marked.
4. Leave out those that live on another, as immune cells live on the infected.

Take hosts S and I with logistic births, and S -> I at beta*S*I. There are two contagions: {S, I},
which is CROWDED, and {I}, a TRANSFER with S at risk. The first is the host of the second, so the
disease is {I}. Where several are left, as two strains are, all of them count as infected, and R0 is
the largest of their numbers.

Equations alone cannot tell a second strain from a rumour, or from a predator that turns its prey
into predators one for one. So whenever the choice could have fallen otherwise, each contagion that
could be the disease is returned as a rival, and the output gives the number of each.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from compartml.analysis.infection.contagions import Contagion, Evidence
from compartml.analysis.infection.hosts import Sizes, downstream_of, dying_out_without
from compartml.analysis.infection.network import Network


@dataclass(frozen=True)
class ChosenDisease:
    disease: tuple[Contagion, ...] = ()
    # What else could be the disease. If it has several parts, each of those too.
    rivals: tuple[Contagion, ...] = ()


def choose_disease(
    network: Network, contagions: list[Contagion], susceptible: frozenset[str], sizes: Sizes
) -> ChosenDisease:
    return _Chooser(network, susceptible, sizes).choose(contagions)


class _Chooser:
    def __init__(self, network: Network, susceptible: frozenset[str], sizes: Sizes) -> None:
        self._network, self._susceptible, self._sizes = network, susceptible, sizes

    def choose(self, contagions: list[Contagion]) -> ChosenDisease:
        possible = [contagion for contagion in contagions if self._is_possible(contagion)]
        hosts = [c for c in possible if any(self._is_host(c, guest) for guest in possible)]
        others = [contagion for contagion in possible if contagion not in hosts] or hosts
        best = max(map(self._rank, others), default=None)
        leaders = [c for c in others if self._rank(c) == best or c.is_marked]
        # Immune cells and hyperparasites live on the disease, and cannot come before it.
        disease = [c for c in leaders if not any(self._lives_on(c, d) for d in leaders)] or leaders
        if disease and not any(c.evidence >= Evidence.MEETING or c.is_marked for c in disease):
            disease = self._among_competitors(disease)
        rivals = [
            c for c in possible if c not in disease and self._is_rival(c, disease, c in hosts)
        ]
        if not self._are_surely_diseases(disease):
            rivals = disease + rivals
        return ChosenDisease(tuple(disease), tuple(rivals))

    def _initial_size(self, contagion: Contagion) -> float:
        return sum(self._sizes[name] for name in contagion.members)

    def _among_competitors(self, types: list[Contagion]) -> list[Contagion]:
        """Of types that only breed, the invader is the one that starts rarest.

        Types that crowd each other's gains, as in beta*I*(1 - (I + J)/N), may be strains.
        """
        if all(any(route.gain.process.crowding for route in c.routes) for c in types):
            return types
        return [min(types, key=self._initial_size)]

    def _is_possible(self, contagion: Contagion) -> bool:
        """Growth alone is a disease only if it can be lost, or has a healthy type beside it."""
        if contagion.is_marked or contagion.at_risk:
            return True
        if contagion.evidence > Evidence.INHERITED and self._has_plain_exit(contagion):
            return True
        return not contagion.supplies and self._has_healthy_type(contagion)

    def _has_plain_exit(self, contagion: Contagion) -> bool:
        """Whether members leave at a constant rate per head, as by recovery at gamma*I."""
        exits = self._network.exits_of(contagion.members)
        return any(loss.needs == {loss.source} and loss.process.term.is_linear for loss in exits)

    def _has_healthy_type(self, contagion: Contagion) -> bool:
        """Whether others keep themselves up, and compete with it or are born to it."""
        network, members = self._network, contagion.members
        gone = dying_out_without(network, members) | members
        # Those who raise its losses, those born to its members, and those in its rates of gain.
        others = {name for loss in network.exits_of(members) for name in loss.needs}
        others |= {g.target for name in members for g in network.needed_by[name] if not g.losers}
        for route in contagion.routes:
            others |= network.definition.inputs(route.gain.flow.rate) & set(network.names)
        return any(
            gain.needs.isdisjoint(gone) for name in others - gone for gain in network.gains_of[name]
        )

    def _is_host(self, host: Contagion, guest: Contagion) -> bool:
        """Whether `host` is the population that `guest` spreads in."""
        if host is guest or host.is_marked or host.members.isdisjoint(guest.at_risk):
            return False
        if host.at_risk and host.at_risk <= guest.members and guest.at_risk <= host.members:
            # Each converts the other, as when contact with the healthy cures.
            return self._initial_size(host) > self._initial_size(guest)
        if any(gain.needs & host.members for gain in guest.supplies):
            # The host fills the guest, as I fills R. The guest is then a disease in it only if it
            # also uses members up, and if the host itself looks less like a disease.
            return host.evidence < Evidence.REMAINDER and guest.evidence >= Evidence.CONSUMPTION
        if host.evidence == Evidence.REMAINDER:
            # Births at r*S*(1 - S - I) read like a disease in proportions. They are hosts if
            # something that is not at risk from them uses them up.
            return guest.evidence >= Evidence.CONSUMPTION and guest.members.isdisjoint(host.at_risk)
        if host.evidence <= Evidence.CROWDED:
            # A population that only breeds is the host of whatever spreads in it by contact.
            return guest.evidence > Evidence.CROWDED
        # Both spread by contact, as predators and a disease of predators do.
        return host.evidence < guest.evidence and not host.members.isdisjoint(guest.members)

    def _rank(self, contagion: Contagion) -> tuple[bool, bool, Evidence, bool]:
        """Higher is more like a disease. Each entry counts only where those before it tie."""
        by_contact = contagion.evidence >= Evidence.MEETING
        has_exit = bool(self._network.exits_of(contagion.members))
        # Writing N - I - R for S turns a TRANSFER into a REMAINDER, so the two must rank alike.
        # So do the two kinds of breeding, INHERITED and CROWDED.
        evidence = min(max(contagion.evidence, Evidence.CROWDED), Evidence.REMAINDER)
        # A flow such as S -> X at a*S, with no contact, suggests a habit such as wearing masks.
        # Diseases are imported and seeded too, so constant or timed arrivals do not count.
        is_spontaneous = any(
            gain.process.term.factors
            and gain.needs <= self._susceptible
            and not self._network.definition.uses_time(gain.flow.rate)
            for gain in contagion.supplies
        )
        is_supplied = is_spontaneous if by_contact else bool(contagion.supplies)
        return by_contact, has_exit, evidence, not is_supplied

    def _lives_on(self, contagion: Contagion, other: Contagion) -> bool:
        """Whether all that `contagion` spreads among is `other`, or what `other` leaves behind."""
        spreads_alone = any(
            route.evidence == Evidence.REMAINDER and not route.at_risk for route in contagion.routes
        )
        if contagion is other or not contagion.at_risk or spreads_alone:
            return False
        if other.supplies and other.at_risk and other.at_risk <= contagion.members:
            return False
        downstream = downstream_of(self._network, other.members, self._susceptible)
        return contagion.at_risk <= other.members | downstream

    def _is_rival(self, contagion: Contagion, disease: list[Contagion], is_host: bool) -> bool:
        """Whether a modeller could have meant this contagion, which was not chosen."""
        strongest = max(part.evidence for part in disease)
        # A weaker set that shares compartments with the disease is its population.
        overlaps = any(contagion.members & part.members for part in disease)
        if overlaps and (contagion.evidence < Evidence.REMAINDER or is_host):
            return False
        if not is_host and any(self._lives_on(contagion, part) for part in disease):
            # A superinfection takes members from the disease. Immune cells do not.
            takes_members = any(route.gain.losers for route in contagion.routes)
            is_as_strong = contagion.evidence >= strongest or strongest < Evidence.TRANSFER
            return takes_members and is_as_strong and not contagion.supplies
        if is_host:
            # Step 2 may have been wrong in two ways. Of two strains in proportions, one may have
            # passed for logistic hosts. Or the guest is immune cells, which only meet the infected.
            is_strain = contagion.has(Evidence.REMAINDER) and any(
                part.has(Evidence.REMAINDER) for part in disease
            )
            return self._has_plain_exit(contagion) and (is_strain or strongest == Evidence.MEETING)
        if contagion.evidence >= Evidence.MEETING:
            return True
        if strongest < Evidence.MEETING:
            # Neither spreads by contact, so any other type that keeps itself up would do as well.
            return not contagion.supplies
        # Logistic growth with a loss, r*X*(1 - X/K) - d*X, is also the equation of SIS.
        is_like_sis = contagion.evidence == Evidence.CROWDED and self._has_plain_exit(contagion)
        return is_like_sis and not self._is_read_by(contagion, disease)

    def _is_read_by(self, contagion: Contagion, disease: list[Contagion]) -> bool:
        """Whether it stands in a rate of infection, as the total N does in beta*S*I/N."""
        rates = (route.gain.flow.rate for part in disease for route in part.routes)
        return any(contagion.members & self._network.definition.inputs(rate) for rate in rates)

    def _are_surely_diseases(self, parts: list[Contagion]) -> bool:
        """Whether nobody could take one of several contagions for anything but a disease."""
        if len(parts) < 2 or all(part.is_marked for part in parts):
            return True
        # What one stratified statement infects are strains or places.
        statements = [{route.gain.flow.origin for route in part.routes} for part in parts]
        if any(flow and flow.variables for flow in set.intersection(*statements)):
            return True
        # Co-infections: a class belongs to both, and each kills.
        pairs = itertools.combinations(parts, 2)
        return all(a.members & b.members for a, b in pairs) and all(
            self._kills(part, parts) for part in parts
        )

    def _kills(self, contagion: Contagion, parts: list[Contagion]) -> bool:
        """Whether those who have only this contagion die at a rate that the healthy do not."""

        def deaths(names: frozenset[str]) -> set[frozenset[object]]:
            losses = (loss for name in names for loss in self._network.losses_of[name])
            # A death rate is known by the factors in its numerator, such as {alpha}.
            return {frozenset(loss.process.term.above) for loss in losses if not loss.gainers}

        shared = frozenset().union(*(part.members for part in parts if part is not contagion))
        return bool(deaths(contagion.members - shared) - deaths(contagion.at_risk - shared))
