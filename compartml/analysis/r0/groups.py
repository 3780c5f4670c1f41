"""Who drives transmission: shares by group, type reproduction numbers, invasion numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates, next_generation
from compartml.expr.tree import Index
from compartml.model.definition import Definition
from compartml.numerics import matrices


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
        return None if number is None else max(0.0, 1 - 1 / number) if number else 0.0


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
    if not system.radius:
        return []
    sizes = [compartment.size for compartment in definition.compartments.values()]
    family = np.repeat(np.arange(len(sizes)), sizes)[system.at]
    stay = matrices.solver(system.V)
    cases = system.F @ system.prevalence
    caused = cases * stay(system.F.T @ np.ones(len(cases)), "T")
    found = []
    for index in definition.indices.values():
        levels = _levels(definition, index)[system.at]
        counted = system.receives & (levels >= 0)
        if len(set(levels[counted])) < 2:
            continue
        if cycle_length > 1:  # Hosts and vectors cannot be added up.
            counted &= family == family[counted][0]
        for at, level in enumerate(index.levels):
            own = counted & (levels == at)
            infected, transmitted = (
                float(x[own].sum() / (x[counted].sum() or 1.0)) for x in (cases, caused)
            )
            found.append(
                Group(
                    index.name,
                    level,
                    infected,
                    transmitted,
                    _type_number(system, levels == at, stay),
                )
            )
    receivers = np.unique(family[system.receives])
    if len(receivers) > 1 and len(system.strains()) == 1:
        names = list(definition.compartments)
        found += [
            Group(None, names[at], None, None, _type_number(system, family == at, stay))
            for at in receivers
        ]
    return found


def _type_number(
    system: NextGeneration, members: np.ndarray, stay: Callable[..., np.ndarray]
) -> float | None:
    # A set of other cases that at least replaces itself settles the matter without a new solve.
    others = (system.F @ system.prevalence) * ~members
    for _ in range(4 if system.radius > 1 else 0):
        replaced = system.F @ stay(others) >= others
        if others.any() and replaced.all():
            return None
        others = others * replaced
    rest = matrices.plus(system.V, matrices.scaled(system.F, -1.0 * ~members))
    if not matrices.is_m_matrix(rest):
        return None
    return max(matrices.dominant(matrices.scaled(system.F, members), rest)[0], 0.0)


def invasions(
    instant: ModelAtInstant, system: NextGeneration, endemic: list[np.ndarray]
) -> Iterator[Invasion]:
    """For each strain that is absent from an endemic state, whether it can spread there."""
    field, definition = instant.isolated, instant.isolated.definition
    strains = [system.at[part] for part in system.strains()]

    def names(positions: np.ndarray) -> tuple[str, ...]:
        return tuple(definition.state_names[at] for at in np.sort(positions))

    for number, state in enumerate(endemic):
        absent = instant.infected & (state == 0)
        residents = [strain for strain in strains if state[strain].any()]
        if len(residents) in (0, len(strains)):
            continue
        whole = frozenset(name for name, where in definition.slices.items() if absent[where].any())
        infects = infection_rates(field, instant.structure.roles, whole)
        invading = next_generation(field, state, absent, infects)
        if invading.objection(definition.state_names):
            continue
        links = matrices.plus(invading.F, matrices.scaled(invading.V, -1.0))
        parts = matrices.strong_components(links)
        for strain in (strain for strain in strains if not state[strain].any()):
            own = np.concatenate(
                [part for part in parts if np.isin(invading.at[part], strain).any()]
            )
            yield Invasion(
                names(strain), names(np.concatenate(residents)), invading.part(own).radius, number
            )
