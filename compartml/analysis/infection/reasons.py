"""Why each compartment counts as infected or not."""

from __future__ import annotations

import enum

from compartml.analysis.infection.roles import Roles
from compartml.graph import reachable


class Standing(enum.Enum):
    # The infected.
    TRANSMITS = enum.auto()
    LEADS_TO_TRANSMISSION = enum.auto()
    ARRIVES_INFECTED = enum.auto()
    ONLY_DECLARED = enum.auto()
    # The rest.
    SUSCEPTIBLE = enum.auto()
    OTHER_CONTAGION = enum.auto()
    DOWNSTREAM = enum.auto()
    PRESENT_WITHOUT_INFECTION = enum.auto()


def standings(roles: Roles) -> dict[str, Standing]:
    network, infected = roles.network, frozenset(roles.infected)
    routes = [route for contagion in roles.disease for route in contagion.routes]
    by_contact = [route for route in routes if roles.is_infection(route.gain.flow)]
    transmitting = {name for route in by_contact or routes for name in route.gain.drivers(infected)}

    def causes(name: str) -> list[str]:
        return [cause for gain in network.gains_of[name] for cause in gain.drivers(infected)]

    def effects(name: str) -> list[str]:
        return [gain.target for gain in network.needed_by[name] if gain.target in infected]

    leading, following = reachable(transmitting, causes), reachable(transmitting, effects)
    at_risk = {name for name, _ in roles.exposures}
    rivals = {name for contagion in roles.rivals for name in contagion.members}

    def standing(name: str) -> Standing:
        if name in transmitting:
            return Standing.TRANSMITS
        if name in leading:
            is_on_cycle = name in following
            return Standing.LEADS_TO_TRANSMISSION if is_on_cycle else Standing.ARRIVES_INFECTED
        if name in infected:
            return Standing.ONLY_DECLARED if roles.is_declared else Standing.LEADS_TO_TRANSMISSION
        if name in rivals:
            return Standing.OTHER_CONTAGION
        if name in roles.downstream:
            return Standing.DOWNSTREAM
        return Standing.SUSCEPTIBLE if name in at_risk else Standing.PRESENT_WITHOUT_INFECTION

    return {name: standing(name) for name in network.names}
