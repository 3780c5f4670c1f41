"""A model made ready for analysis: one set of values, with time held at one instant."""

from __future__ import annotations

import numpy as np

from compartml.analysis.dynamics.conservation import ConservationLaws, conserved, counters
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.structure import Structure
from compartml.analysis.lazy import lazy
from compartml.model.values import Values


class ModelAtInstant:
    """The masks, such as `infected`, have one entry for each state."""

    def __init__(self, structure: Structure, values: Values, t: float) -> None:
        self.structure, self.values, self.t = structure, values, t
        # The rates without importation. R0 belongs to these.
        self.isolated = VectorField(structure.isolated, values, t)
        self.infected = self.isolated.mask(structure.roles.infected)

    def changed(self, given: dict[str, np.ndarray]) -> ModelAtInstant:
        return ModelAtInstant(self.structure, self.values.changed(given), self.t)

    @lazy
    def full(self) -> VectorField:
        """The rates with importation. The endemic equilibria belong to these."""
        if self.structure.model is self.structure.isolated:
            return self.isolated
        return VectorField(self.structure.model, self.values, self.t)

    @lazy
    def at_risk(self) -> np.ndarray:
        """The uninfected states that infection acts on."""
        return self.isolated.mask(name for name, _ in self.structure.roles.exposures)

    @lazy
    def counters(self) -> np.ndarray:
        """The states that only count, such as deaths in an open population."""
        return counters(self.full) & ~self.infected

    @lazy
    def laws(self) -> ConservationLaws:
        return conserved(self.full, ~self.counters)

    @lazy
    def empty(self) -> np.ndarray:
        """The members of totals that are zero, and so stay zero."""
        totals = self.laws.positive
        return totals.where(totals.weights @ self.values.initial_state == 0).members

    @lazy
    def importing_flows(self) -> list[int]:
        """The positions of the flows that bring infection in at these values."""
        if self.full is self.isolated:
            return []
        structure, roles = self.structure, self.structure.roles
        nobody_infected = self.full.samples(1)[0] * ~self.infected
        running = set(self.full.owners[self.full.rates(nobody_infected) != 0])
        caught = {*roles.infected, *(target for _, target in roles.exposures)}
        return [
            at
            for at, flow in enumerate(structure.model.flows)
            if at in running
            and flow is not structure.isolated.flows[at]
            and not caught.isdisjoint(flow.gainers)
        ]
