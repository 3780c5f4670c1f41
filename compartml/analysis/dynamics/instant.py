"""A model made ready for analysis: one set of values, at one instant."""

from __future__ import annotations

import functools

import numpy as np

from compartml.analysis.dynamics.conservation import ConservationLaws, conserved, counters
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.structure import Structure
from compartml.model.values import Values


class ModelAtInstant:
    def __init__(self, structure: Structure, values: Values, t: float) -> None:
        self.structure, self.values, self.t = structure, values, t
        self.isolated = VectorField(structure.isolated, values, t)
        self.infected = self.isolated.mask(structure.roles.infected)

    def changed(self, given: dict[str, np.ndarray]) -> ModelAtInstant:
        return ModelAtInstant(self.structure, self.values.changed(given), self.t)

    @functools.cached_property
    def full(self) -> VectorField:
        same = self.structure.model is self.structure.isolated
        return self.isolated if same else VectorField(self.structure.model, self.values, self.t)

    @functools.cached_property
    def exposed(self) -> np.ndarray:
        """The uninfected compartments that infection acts on."""
        return self.isolated.mask(name for name, _ in self.structure.roles.exposures)

    @functools.cached_property
    def counters(self) -> np.ndarray:
        return counters(self.full) & ~self.infected

    @functools.cached_property
    def laws(self) -> ConservationLaws:
        return conserved(self.full, ~self.counters)

    @functools.cached_property
    def empty(self) -> np.ndarray:
        """The members of totals that are zero, and so stay zero."""
        weights = self.laws.positive.weights
        return ConservationLaws(
            weights[np.flatnonzero(weights @ self.values.initial_state == 0)]
        ).members

    @functools.cached_property
    def importing_flows(self) -> list[int]:
        """The positions of the flows that bring infection in at these values."""
        if self.full is self.isolated:
            return []
        healthy = self.full.samples(1)[0] * ~self.infected
        pairs = enumerate(
            zip(self.structure.model.flows, self.structure.isolated.flows, strict=True)
        )
        running = set(self.full.owners[self.full.rates(healthy) != 0])
        roles = self.structure.roles
        caught = {*roles.infected, *(target for _, target in roles.exposures)}
        changed = (
            at
            for at, (flow, isolated) in pairs
            if flow is not isolated and caught & set(flow.gainers)
        )
        return [at for at in changed if at in running]
