"""Tells the compartments that hold people without any infection from those that never would.

The susceptible are the classes that infection takes people from, and that hold people before it
arrives. The recovered may be at risk of infection too, but nobody is born recovered. Where the
equations leave it open, as in a closed SIRS model with reinfection, the class that starts
largest is the susceptible one.

A gain is one way in which a compartment grows. Its `needs` must all be occupied for it to happen,
and its `losers` shrink by it. In S -> I at beta*S*I, the gain of I needs S and I, and S loses.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from compartml.analysis.infection.network import Gain, Network
from compartml.graph import reachable, successors

# The initial size of each compartment. Sizes only ever break ties.
Sizes = Mapping[str, float]


def susceptible_classes(
    network: Network, contacts: Iterable[tuple[str, Gain]], sizes: Sizes
) -> frozenset[str]:
    """`contacts` are pairs of a class at risk and the gain that takes people from it."""
    contacts = list(contacts)
    caught = {gain.target for _, gain in contacts}
    at_risk = {name for name, _ in contacts} - caught
    ill = caught.union(*(gain.needs - gain.losers - at_risk for _, gain in contacts))
    onwards = successors(network.moves)
    born = {
        gain.target
        for gain in network.gains
        if not gain.losers and (not gain.needs or (gain.needs & at_risk and not gain.needs & ill))
    }
    # The susceptible are born so, or lie on no path from infection, or are reached from such a
    # class without falling ill.
    roots = born | (at_risk - reachable(caught, onwards))
    found = reachable(roots, onwards, avoiding=ill) & at_risk
    # In a population that has none so far, the class at risk that starts largest is taken.
    either_way = successors(network.moves + [(end, start) for start, end in network.moves])
    placed = reachable(found, either_way)
    for name in sorted(network.ordered(at_risk), key=lambda name: -sizes[name]):
        if name not in placed:
            placed |= reachable([name], either_way)
            found |= reachable([name], onwards, avoiding=ill) & at_risk
    return frozenset(found)


def spillover_into(
    network: Network, caught: Collection[str], susceptible: Collection[str]
) -> frozenset[Gain]:
    """The gains that repeat, for another class, an infection of the susceptible from outside.

    With S -> I at eps*S, the flow R -> I at eps*R is the same spillover, and not a relapse.
    `caught` are the compartments that infection leads to.
    """
    # Each of these needs one compartment, so `min` only takes it out of its set.
    plain = [gain for name in caught for gain in network.gains_of[name] if len(gain.needs) == 1]
    from_outside = [gain for gain in plain if min(gain.needs) in susceptible]

    def repeats(gain: Gain, original: Gain) -> bool:
        """Whether its coefficient holds every factor of the original's, as s*eps holds eps."""
        own, rate = set(gain.process.term.above), set(original.process.term.above)
        return bool(rate and rate <= own) or (gain.flow is original.flow and rate == own)

    return frozenset(
        gain
        for gain in plain
        if min(gain.needs) not in caught and any(repeats(gain, other) for other in from_outside)
    )


def downstream_of(
    network: Network, infected: Collection[str], susceptible: Collection[str]
) -> frozenset[str]:
    """The other compartments that only infection fills, such as the recovered and the dead."""

    def fed_by(name: str) -> list[str]:
        return [
            gain.target
            for gain in network.needed_by[name]
            if gain.target not in gain.needs and name in _causes(gain, infected)
        ]

    reached = reachable(infected, fed_by, avoiding=susceptible)
    entered = reachable(infected, successors(network.moves), avoiding=susceptible)
    # Uninfected mosquitoes are born to infected ones, but also to their own kind.
    breeding = {name for name in reached - entered if breeds(network, name, infected)}
    without_infection = [name for name in network.names if name not in reached or name in breeding]
    return frozenset(reached - network.filled_from(without_infection, infected) - set(infected))


def _causes(gain: Gain, infected: Collection[str]) -> frozenset[str]:
    """The infected among its needs, as I in beta*S*I. If there are none, all of its needs."""
    return frozenset(name for name in gain.needs if name in infected) or gain.needs


def breeds(network: Network, name: str, infected: Collection[str]) -> bool:
    """Whether the compartment has gains that it causes itself, with nobody infected."""

    def fed_by(parent: str) -> list[str]:
        return [g.target for g in network.needed_by[parent] if g.needs.isdisjoint(infected)]

    gains = (gain for gain in network.gains_of[name] if gain.needs.isdisjoint(infected))
    parents = {parent for gain in gains for parent in gain.needs - gain.losers}
    return bool(parents) and not parents.isdisjoint(reachable([name], fed_by, avoiding=infected))


def dying_out_without(network: Network, absent: Collection[str]) -> set[str]:
    """The compartments that drain, and that nothing refills while these are empty."""
    gone = set(absent)
    pending = [gain.target for name in absent for gain in network.needed_by[name]]
    while pending:
        name = pending.pop()
        if name in gone:
            continue
        gains = (gain for gain in network.gains_of[name] if not gain.only_rescales)
        drains = any(loss.needs <= {name} for loss in network.losses_of[name])
        if drains and all(not gain.needs.isdisjoint(gone) for gain in gains):
            gone.add(name)
            pending += [gain.target for gain in network.needed_by[name]]
    return gone - set(absent)


def dependent_on(
    network: Network, infected: Collection[str], susceptible: Collection[str]
) -> frozenset[str]:
    """Those downstream, and whatever else needs the infected, as a satellite virus does."""
    lasting_on_it = dying_out_without(network, infected).difference(susceptible)
    return downstream_of(network, infected, susceptible) | lasting_on_it
