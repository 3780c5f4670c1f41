"""Checks an `infected` line against what the next-generation method assumes.

The line is the user's decision, so it is refused only for a reason that makes R0 meaningless: the
set holds the susceptible, leaves out a stage that leads back into it, causes no new infection, or
has a member that nobody ever leaves.
"""

from __future__ import annotations

from collections.abc import Collection

from compartml.analysis.infection.contagions import Contagion, Evidence, routes_of
from compartml.analysis.infection.hosts import spillover_into
from compartml.analysis.infection.network import Network
from compartml.diagnostics import SpecError, fault
from compartml.expr.tree import Num
from compartml.graph import reachable, successors
from compartml.model.definition import Definition

_MOST_NAMED = 8


def names_levels(definition: Definition) -> bool:
    """Whether the statement `infected` picks single levels of a compartment."""
    return any(isinstance(at, Num) for ref in definition.infected or () for at in ref.subscripts)


def check_declared(
    network: Network,
    declared: frozenset[str],
    contagions: list[Contagion],
    susceptible: frozenset[str],
    dependent: frozenset[str],
) -> None:
    """`susceptible` is that of all the contagions, and `dependent` what needs the declared."""

    def wrong(message: str, hint: str) -> SpecError:
        place = network.definition.infected_place
        assert place is not None
        return fault("E501", place, message, f"{hint}, or remove the statement")

    def listed(names: Collection[str]) -> str:
        return ", ".join(network.ordered(names)[:_MOST_NAMED])

    if names_levels(network.definition):
        raise wrong(
            "a model this large cannot have single levels infected", "list whole compartments"
        )
    if healthy := _healthy(declared, contagions, susceptible):
        message = "is exposed to infection, so is not empty at the disease-free state"
        raise wrong(f"{listed(healthy)} {message}", f"take {listed(healthy)} out")
    if omitted := _omitted(network, declared, susceptible, dependent):
        message = f"{listed(omitted)} passes infection on to the infected set, but is not in it"
        raise wrong(message, f"add {listed(omitted)}")
    is_marked = any(flow.role == "infection" for flow in network.definition.flows)
    if not routes_of(network, declared) and not is_marked:
        raise wrong(f"{listed(declared)} causes no new infection", "list those that transmit")
    if trapped := _trapped(network, declared):
        message = f"no one ever leaves {listed(trapped)}, so the matrix V has no inverse"
        raise wrong(message, f"take {listed(trapped)} out")


def _healthy(
    declared: frozenset[str], contagions: list[Contagion], susceptible: frozenset[str]
) -> frozenset[str]:
    """The declared classes that a declared contagion takes its victims from."""
    inside = [contagion for contagion in contagions if contagion.members <= declared]
    spreading = frozenset().union(*(c.members for c in inside if c.evidence >= Evidence.REMAINDER))
    victims = frozenset().union(*(c.at_risk for c in inside if c.evidence == Evidence.TRANSFER))
    return (declared & victims & susceptible) - spreading


def _omitted(
    network: Network,
    declared: frozenset[str],
    susceptible: frozenset[str],
    dependent: frozenset[str],
) -> set[str]:
    """The classes that only infection fills, and that fill the declared set in turn."""
    spillover = spillover_into(network, declared, susceptible)
    omitted: set[str] = set()
    while True:
        supplies = set(network.supplies_of(declared | omitted)) - spillover
        fresh = {name for gain in supplies for name in gain.drivers(dependent)}
        if not fresh:
            return omitted
        omitted |= fresh


def _trapped(network: Network, declared: frozenset[str]) -> set[str]:
    """The members from which no chain of moves leads to any other loss."""
    leaking = {loss.source for loss in network.exits_of(declared)}
    # In equations, part of a loss may be passed on and the rest not.
    leaking |= {
        name
        for name in declared
        if any(loss.process.main.flow.from_equation for loss in network.losses_of[name])
    }
    backwards = successors((end, start) for start, end in network.moves)
    trapped = declared - reachable(leaking, backwards)
    return set(trapped - {start for start, _ in network.moves} or trapped)
