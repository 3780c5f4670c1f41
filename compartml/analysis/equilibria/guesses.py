"""Starting states from which Newton's method looks for endemic equilibria.

The method keeps an empty compartment empty, so a guess decides which strains are present. Two
strains need three groups of guesses: each strain alone, and both together. Within a group the
guesses run from a high prevalence to a tiny one, since there may be several equilibria.
"""

from __future__ import annotations

import itertools

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.r0.next_generation import NextGeneration

# The size of each infected compartment in a guess, as a share of a typical compartment.
_QUICK_PREVALENCES = np.geomspace(0.2, 1e-3, 2)
_THOROUGH_PREVALENCES = np.geomspace(0.2, 1e-6, 10)
# The healthy compartments shrink by this many times the prevalence, to a fifth at the highest.
_DEPLETION = 4
# Every other thorough guess has each size scaled by 10 to a random power in this range.
_SCATTER = (-1, 0.3)
# Deaths from the disease can leave a population at these shares of its disease-free size.
_SMALLER_POPULATIONS = (0.25, 0.03)
# n strains have 2^n - 1 combinations. Beyond this, they are tried only alone and all together.
_MOST_STRAINS_TO_COMBINE = 4
# An inflow or outflow below this share of the two together is rounding error.
_NO_FLOW = 1e-13


def endemic_guesses(
    free_state: DiseaseFree, system: NextGeneration | None, is_thorough: bool
) -> list[list[np.ndarray]]:
    """A group of guesses for each combination of strains, each with the most cases first."""
    healthy = free_state.state
    occupied = OccupiedAtRest(free_state.instant.full, healthy)
    prevalences = _THOROUGH_PREVALENCES if is_thorough else _QUICK_PREVALENCES
    typical, random = occupied.typical, np.random.default_rng(0)
    groups = []
    for strains in _combinations(free_state, system):
        is_present = healthy > 0
        for strain in strains:
            is_present[strain] = True
        is_occupied = occupied.without_drained(occupied.filled_from(is_present))
        group = []
        for at, prevalence in enumerate(prevalences):
            depleted = healthy * (1 - _DEPLETION * prevalence)
            guess = np.where(healthy > 0, depleted, typical * prevalence)
            if is_thorough and at % 2 == 1:
                guess = guess * 10 ** random.uniform(*_SCATTER, len(guess))
            group.append(np.where(is_occupied, guess, 0.0))
        if is_thorough:
            group += [share * guess for share in _SMALLER_POPULATIONS for guess in group[::2]]
        groups.append(group)
    return groups


def _combinations(free_state: DiseaseFree, system: NextGeneration | None) -> list[list[np.ndarray]]:
    """The sets of strains to try. A strain is given by the positions of its compartments."""
    instant = free_state.instant
    all_infected = np.flatnonzero(instant.infected)
    strains = [system.at[part] for part in system.strains()] if system else [all_infected]
    combinations: list[list[np.ndarray]] = []
    if len(strains) > _MOST_STRAINS_TO_COMBINE:
        combinations += [[strain] for strain in strains]
        combinations.append(strains)
    else:
        for count in range(1, len(strains) + 1):
            combinations += map(list, itertools.combinations(strains, count))
    # Cases that cannot spread when they are few, as with S*I^2, belong to no strain.
    if sum(map(len, strains)) < len(all_infected) or (system and not system.radius):
        combinations.append([all_infected])
    # Imported cases can keep up an infection by themselves.
    if instant.importing_flows:
        combinations.append([])
    return combinations


def _typical_sizes(field: VectorField, healthy: np.ndarray) -> np.ndarray:
    """For each compartment the mean size in its own population, such as hosts or vectors."""
    typical = np.full(len(healthy), healthy.max() or 1.0)
    for members in field.populations:
        if mean := healthy[members].sum() / len(members):
            typical[members] = mean
    return typical


class OccupiedAtRest:
    """Which compartments can be occupied at rest. `healthy` is the disease-free state."""

    def __init__(self, field: VectorField, healthy: np.ndarray) -> None:
        self._field, random = field, np.random.default_rng(0)
        self.typical = typical = _typical_sizes(field, healthy)
        # Three random states, in case a switch turns a flow off at one of them.
        self._samples = [typical * 10 ** random.uniform(-3, 0, len(typical)) for _ in range(3)]

    def _inflow_and_outflow(self, is_occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        has_inflow, has_outflow = np.zeros_like(is_occupied), np.zeros_like(is_occupied)
        for sample in self._samples:
            # The change is inflow less outflow, and the turnover is their sum.
            change, turnover = self._field.balance(sample * is_occupied)
            has_inflow |= turnover + change > _NO_FLOW * turnover
            has_outflow |= turnover - change > _NO_FLOW * turnover
        return has_inflow, has_outflow

    def filled_from(self, is_present: np.ndarray) -> np.ndarray:
        """Those present, and all that fill from them."""
        while True:
            has_inflow, _ = self._inflow_and_outflow(is_present)
            if not (has_inflow & ~is_present).any():
                return is_present
            is_present = is_present | has_inflow

    def without_drained(self, is_present: np.ndarray) -> np.ndarray:
        """Those present, less those that drain and are not refilled."""
        while True:
            has_inflow, has_outflow = self._inflow_and_outflow(is_present)
            empties = is_present & has_outflow & ~has_inflow
            if not empties.any():
                return is_present
            is_present = is_present & ~empties
