"""The part that each compartment plays in infection.

The infected compartments are the members of the disease's cycle, with whatever else leads into it:
a stage between two strains, or a class of infected arrivals. They do not depend on how large the
parameters are.
"""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from compartml.analysis.infection.choice import choose_disease
from compartml.analysis.infection.contagions import Contagion, ContagionSearch, routes_of
from compartml.analysis.infection.declared import check_declared
from compartml.analysis.infection.hosts import (
    Sizes,
    breeds,
    dependent_on,
    downstream_of,
    spillover_into,
    susceptible_classes,
)
from compartml.analysis.infection.network import Gain, Network
from compartml.analysis.infection.new_infections import is_infection, with_new_infections_apart
from compartml.graph import reachable, successors
from compartml.model.definition import Definition
from compartml.model.parts import Flow
from compartml.model.values import Values


@dataclass(frozen=True, eq=False)
class Roles:
    network: Network
    sizes: Sizes
    infected: tuple[str, ...]
    # The contagions that make up the disease.
    disease: tuple[Contagion, ...]
    # What else could be the disease. If that has several parts, each of them too.
    rivals: tuple[Contagion, ...] = ()
    is_declared: bool = False

    @functools.cached_property
    def _inside(self) -> frozenset[str]:
        return frozenset(self.infected)

    @functools.cached_property
    def model(self) -> Definition:
        """The model in flows of which each is wholly a new infection or wholly not."""
        return with_new_infections_apart(self.network, self._inside, self.disease)

    @functools.cached_property
    def transfers(self) -> tuple[tuple[str, str], ...]:
        """Whom contact with the infected takes from an uninfected class, and where to."""
        contacts = _contacts(self.network, self._inside)
        return tuple(dict.fromkeys((name, gain.target) for name, gain in contacts))

    @functools.cached_property
    def exposures(self) -> tuple[tuple[str, str], ...]:
        """The same, with the classes that infection needs and does not deplete, such as a total."""
        undepleted = (
            (name, route.gain.target)
            for contagion in self.disease
            for route in contagion.routes
            for name in self.network.ordered(route.at_risk - self._inside)
        )
        return tuple(dict.fromkeys([*self.transfers, *undepleted]))

    @functools.cached_property
    def susceptible(self) -> frozenset[str]:
        return _susceptible(self.network, self._inside, self.sizes)

    @functools.cached_property
    def downstream(self) -> frozenset[str]:
        """The uninfected compartments that only infection leads to, such as the recovered."""
        return downstream_of(self.network, self._inside, self.susceptible)

    def is_infection(self, flow: Flow, infected: frozenset[str] | None = None) -> bool:
        """Whether a flow counts as new infection, for the infected set or a part of it."""
        inside = self._inside if infected is None else infected
        return is_infection(flow, inside, self.network.expander)

    def is_linear(self, flow: Flow) -> bool:
        return self.network.expander.is_linear(flow.rate)

    def if_disease_were(self, contagion: Contagion) -> Roles:
        infected = _with_feeders(self.network, contagion.members, self.sizes)
        return Roles(self.network, self.sizes, self.network.ordered(infected), (contagion,))


def find_roles(definition: Definition, values: Values) -> Roles:
    """`definition` is that of `values`, or the same written out."""
    start = np.nan_to_num(values.initial_state, nan=1.0)
    sizes = {name: float(start[where].sum()) for name, where in definition.slices.items()}
    network = Network(definition, values)
    search = ContagionSearch(network, sizes)
    contagions = search.contagions()
    if definition.infected is None:
        choice = choose_disease(network, contagions, search.susceptible, sizes)
        members = frozenset().union(*(contagion.members for contagion in choice.disease))
        infected = network.ordered(_with_feeders(network, members, sizes))
        return Roles(network, sizes, infected, choice.disease, choice.rivals)
    declared = frozenset(ref.name for ref in definition.infected)
    dependent = dependent_on(
        network, declared, search.susceptible | _susceptible(network, declared, sizes)
    )
    check_declared(network, declared, contagions, search.susceptible, dependent)
    disease = [contagion for contagion in contagions if contagion.members <= declared]
    if not disease and (routes := routes_of(network, declared)):
        disease = [Contagion(declared, routes, tuple(network.supplies_of(declared)))]
    return Roles(network, sizes, network.ordered(declared), tuple(disease), is_declared=True)


def _contacts(network: Network, infected: Collection[str]) -> list[tuple[str, Gain]]:
    """Pairs of an uninfected class and a gain that the infected cause at its cost."""
    # Infected grazers turn algae into young as the healthy do, and that is no infection.
    is_bred = functools.cache(lambda name: breeds(network, name, infected))
    return [
        (name, gain)
        for gain in network.gains
        if not gain.needs.isdisjoint(infected)
        for name in sorted(gain.losers)
        if name not in infected
        if gain.target in infected
        or (not (gain.needs & gain.losers).intersection(infected) and not is_bred(gain.target))
    ]


def _susceptible(network: Network, infected: Collection[str], sizes: Sizes) -> frozenset[str]:
    return susceptible_classes(network, _contacts(network, infected), sizes)


def _with_feeders(network: Network, members: frozenset[str], sizes: Sizes) -> frozenset[str]:
    """The members, and the classes that lead into them and hold only the infected."""
    infected = members
    while infected and (
        fresh := _feeders(network, infected, _susceptible(network, infected, sizes))
    ):
        infected |= fresh
    return infected


def _feeders(network: Network, infected: frozenset[str], susceptible: frozenset[str]) -> set[str]:
    downstream = downstream_of(network, infected, susceptible)
    dependent = dependent_on(network, infected, susceptible)
    spillover = spillover_into(network, infected, susceptible)
    # Whoever can still become susceptible is healthy, and infection from there is spillover.
    backwards = successors((end, start) for start, end in network.moves)
    healthy = reachable(susceptible, backwards, avoiding=infected)
    found: set[str] = set()
    for gain in {gain for name in infected for gain in network.gains_of[name]} - spillover:
        if gain.needs.isdisjoint(infected):
            found |= gain.drivers(dependent)
            if len(gain.needs) == 1 and gain.needs == gain.losers and not gain.needs & healthy:
                # Infected arrivals wait here, unless it is a population of its own.
                found |= {name for name in gain.needs if not breeds(network, name, infected)}
        elif gain.target not in gain.needs:
            # Eggs need worms of both sexes, although the females alone make a siphon.
            mates = (gain.needs & downstream) - gain.losers
            others = [other.needs for other in network.gains_of[gain.target]]
            for name in mates:
                is_needed = not any(needs <= gain.needs - {name} for needs in others)
                if is_needed and network.losses_of[name]:
                    found.add(name)
    return found
