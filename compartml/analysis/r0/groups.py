"""Who drives transmission: shares by group, type reproduction numbers, and invasion numbers.

While an outbreak grows, new cases settle into the proportions of the next-generation matrix's
dominant eigenvector, and the shares are read from that. A group's type reproduction number T is R0
with only that group's infections counted as new, and all others as transitions (Roberts and
Heesterbeek 2003). Preventing a share 1 - 1/T of its infections brings R0 to 1. An invasion number
is R0 for an absent strain, at the equilibrium of those that are present.

A kind of host has a type reproduction number but no shares, since people and mosquitoes cannot be
added up. An equilibrium at which the next-generation method does not apply gets no invasion number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates, next_generation
from compartml.expr.tree import Index
from compartml.model.definition import Definition
from compartml.numerics import matrices

# The rounds of the quick test in `_others_sustain_it`.
_QUICK_TRIES = 4


@dataclass(frozen=True)
class Group:
    """The part that one group plays while an outbreak grows.

    Attributes:
        index: The index, such as "age". None if the group is a compartment that infections enter.
        name: The level of that index, or the compartment.
        share_of_infections: The group's share of the new cases.
        share_of_transmission: The share of the next generation that its cases cause.
        type_reproduction_number: The cases in the group that one case in it leads to, directly or
            through other groups (Roberts and Heesterbeek 2003). None if the others keep the
            infection going alone.
    """

    index: str | None
    name: str
    share_of_infections: float | None
    share_of_transmission: float | None
    type_reproduction_number: float | None

    @property
    def control_effort(self) -> float | None:
        """The share of this group's infections to prevent, for that alone to bring R0 to 1."""
        number = self.type_reproduction_number
        if number is None:
            return None
        return 1 - 1 / number if number > 1 else 0.0


@dataclass(frozen=True)
class Invasion:
    """The reproduction number of one strain at an equilibrium of others.

    Attributes:
        invader: The compartments of the strain that is absent.
        resident: Those of the strains that are present.
        value: The invader can spread if this is above 1.
        equilibrium: The position of that equilibrium in `Analysis.endemic`.
    """

    invader: tuple[str, ...]
    resident: tuple[str, ...]
    value: float
    equilibrium: int


def _levels(definition: Definition, index: Index) -> np.ndarray:
    """Each state's level of the index; -1 where it has none."""
    parts = []
    for compartment in definition.compartments.values():
        axes = [axis for axis, own in enumerate(compartment.indices) if own is index]
        levels = np.indices(compartment.shape)[axes[0]] if axes else np.full(compartment.shape, -1)
        parts.append(levels.ravel())
    return np.concatenate(parts)


def groups(definition: Definition, system: NextGeneration, cycle_length: int) -> list[Group]:
    """One for each level of each index, and one for each kind of host if there are several.

    A kind of host is a compartment that new infections enter. `cycle_length` is the number of
    generations from a host back to its own kind: 2 with a vector, and otherwise 1.
    """
    if not system.radius:
        return []
    sizes = [compartment.size for compartment in definition.compartments.values()]
    # `system.at` holds the positions of the infected states among all states.
    compartment_of = np.repeat(np.arange(len(sizes)), sizes)[system.at]
    time_spent = matrices.solver(system.V)
    cases = system.F @ system.prevalence
    # The column sums of F V^-1. "T" asks the solver for the transpose of V.
    offspring_per_case = time_spent(system.F.T @ np.ones(len(cases)), "T")
    found = []
    for index in definition.indices.values():
        levels = _levels(definition, index)[system.at]
        counted = system.receives & (levels >= 0)
        if len(set(levels[counted])) < 2:
            continue
        if cycle_length > 1:
            # Hosts and vectors cannot be added up, so the first of them is taken.
            counted &= compartment_of == compartment_of[counted][0]
        for position, level in enumerate(index.levels):
            own = levels == position
            infected = _share(cases, own & counted, counted)
            transmitted = _share(cases * offspring_per_case, own & counted, counted)
            number = _type_number(system, own, time_spent)
            found.append(Group(index.name, level, infected, transmitted, number))
    hosts = np.unique(compartment_of[system.receives])
    if len(hosts) > 1 and len(system.strains()) == 1:
        names = list(definition.compartments)
        for host in hosts:
            number = _type_number(system, compartment_of == host, time_spent)
            found.append(Group(None, names[host], None, None, number))
    return found


def _share(amounts: np.ndarray, part: np.ndarray, whole: np.ndarray) -> float:
    return float(amounts[part].sum() / (amounts[whole].sum() or 1.0))


def _others_sustain_it(
    system: NextGeneration, members: np.ndarray, time_spent: Callable[..., np.ndarray]
) -> bool:
    """A quick test, with no new eigenvalue. False means only that it found no proof.

    If some cases x in the other groups at least replace themselves, K x >= x, then those groups
    alone have a reproduction number of at least 1. Each round drops the cases that fall short.
    """
    cases = np.where(members, 0.0, system.F @ system.prevalence)
    for _ in range(_QUICK_TRIES):
        is_replaced = system.F @ time_spent(cases) >= cases
        if cases.any() and is_replaced.all():
            return True
        cases = np.where(is_replaced, cases, 0.0)
    return False


def _type_number(
    system: NextGeneration, members: np.ndarray, time_spent: Callable[..., np.ndarray]
) -> float | None:
    """None if the other groups keep the infection going by themselves."""
    if system.radius > 1 and _others_sustain_it(system, members, time_spent):
        return None
    # The infections of the other groups move from F to V.
    transitions = matrices.plus(system.V, matrices.scaled(system.F, np.where(members, 0.0, -1.0)))
    if not matrices.is_m_matrix(transitions):
        return None
    number, _ = matrices.dominant(matrices.scaled(system.F, members), transitions)
    return max(number, 0.0)


def invasions(
    instant: ModelAtInstant, system: NextGeneration, endemic: list[np.ndarray]
) -> Iterator[Invasion]:
    """For each strain that is absent from an endemic state, whether it can spread there."""
    # The isolated model is the one with importation switched off.
    field, definition = instant.isolated, instant.isolated.definition
    strains = [system.at[part] for part in system.strains()]

    def names(positions: np.ndarray) -> tuple[str, ...]:
        return tuple(definition.state_names[at] for at in np.sort(positions))

    for number, state in enumerate(endemic):
        absent = instant.infected & (state == 0)
        residents = [strain for strain in strains if state[strain].any()]
        if len(residents) in (0, len(strains)):
            continue
        invaded = frozenset(
            name for name, where in definition.slices.items() if absent[where].any()
        )
        infects = infection_rates(field, instant.structure.roles, invaded)
        invading = next_generation(field, state, absent, infects)
        if invading.objection(definition.state_names):
            continue
        parts = matrices.strong_components(invading.jacobian)
        for strain in (strain for strain in strains if not state[strain].any()):
            own = np.concatenate(
                [part for part in parts if np.isin(invading.at[part], strain).any()]
            )
            yield Invasion(
                names(strain), names(np.concatenate(residents)), invading.part(own).radius, number
            )
