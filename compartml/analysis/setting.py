"""A model made ready for analysis: one set of values, at one instant."""

from __future__ import annotations

import functools

import numpy as np

from compartml.analysis.conservation import Laws, conserved, tallies
from compartml.analysis.field import Field
from compartml.analysis.structure import Structure
from compartml.model.values import Values


class Setting:
    def __init__(self, structure: Structure, values: Values, t: float) -> None:
        self.structure, self.values, self.t = structure, values, t
        self.isolated = Field(structure.isolated, values, t)
        self.infected = self.isolated.mask(structure.roles.infected)

    def changed(self, given: dict[str, np.ndarray]) -> Setting:
        return Setting(self.structure, self.values.changed(given), self.t)

    @functools.cached_property
    def full(self) -> Field:
        same = self.structure.model is self.structure.isolated
        return self.isolated if same else Field(self.structure.model, self.values, self.t)

    @functools.cached_property
    def exposed(self) -> np.ndarray:
        """The uninfected compartments that infection acts on."""
        return self.isolated.mask(name for name, _ in self.structure.roles.exposures)

    @functools.cached_property
    def tallies(self) -> np.ndarray:
        return tallies(self.full) & ~self.infected

    @functools.cached_property
    def laws(self) -> Laws:
        return conserved(self.full, ~self.tallies)

    @functools.cached_property
    def empty(self) -> np.ndarray:
        """The members of totals that are zero, and so stay zero."""
        weights = self.laws.positive.weights
        return Laws(weights[np.flatnonzero(weights @ self.values.initial_state == 0)]).members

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
