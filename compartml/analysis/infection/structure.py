"""What holds of a model for all values: who is infected, and what is importation."""

from __future__ import annotations

from dataclasses import dataclass, replace

from compartml import limits
from compartml.analysis.infection.contagions import Contagion
from compartml.analysis.infection.declared import names_levels
from compartml.analysis.infection.importation import without_importation
from compartml.analysis.infection.roles import Roles, find_roles
from compartml.errors import InputError
from compartml.model.definition import Definition
from compartml.model.parts import Event
from compartml.model.transforms.expand import expand, is_small, written_size
from compartml.model.values import Values

# Past this size, writing a model out to look between its levels would take minutes.
_MOST_STATES_BY_LEVEL = 1000


@dataclass(frozen=True, eq=False)
class Structure:
    """A small model is written out, entry by entry, and gets formulas.

    A larger one keeps its arrays, unless infection moves between the levels of a compartment.
    """

    original: Definition
    model: Definition
    roles: Roles
    # `model` without importation. The flows of the two correspond one to one.
    isolated: Definition
    is_written_out: bool

    @property
    def may_hide_infection(self) -> bool:
        """Whether a compartment that was taken as a whole may hold both healthy and infected."""
        caught = {target for _, target in self.roles.exposures}
        suspects = set(self.roles.infected or self.model.compartments) - caught
        return any(
            source.name == target.name
            and source.subscripts != target.subscripts
            and source.name in suspects
            and not self.roles.is_linear(flow)
            for flow in self.model.flows
            for _, source in flow.sources
            for _, target in flow.targets
        )

    def if_disease_were(self, contagion: Contagion) -> Structure:
        return _with_roles(
            self.original, self.roles.if_disease_were(contagion), self.is_written_out
        )

    def with_events(self, events: tuple[Event, ...]) -> Structure:
        """The same, with these events of the original model. Otherwise there are none."""
        lets = self.model.lets
        if self.model.compartments is not self.original.compartments:
            expanded = expand(self.original, events)
            events, lets = expanded.events, expanded.lets
        model = replace(self.model, events=events, lets=lets)
        if self.isolated is self.model:
            return replace(self, model=model, isolated=model)
        return replace(self, model=model, isolated=replace(self.isolated, events=events, lets=lets))


def structure_of(values: Values) -> Structure:
    definition = values.definition
    if is_small(definition):
        return _structure(expand(definition), values, True)
    can_expand = (
        definition.size <= _MOST_STATES_BY_LEVEL
        and written_size(definition) <= limits.WRITTEN_OUT_TERMS
    )
    if not (can_expand and names_levels(definition)):
        whole = _structure(replace(definition, events=()), values, False)
        if not whole.may_hide_infection or not (can_expand or whole.roles.infected):
            return whole
        if not can_expand:
            raise InputError(
                "this model is too large to tell which levels are infected",
                "keep the healthy and the infected in separate compartments, not in levels of one",
            )
    return _structure(expand(definition), values, False)


def _structure(model: Definition, values: Values, is_written_out: bool) -> Structure:
    return _with_roles(values.definition, find_roles(model, values), is_written_out)


def _with_roles(original: Definition, roles: Roles, is_written_out: bool) -> Structure:
    return Structure(original, roles.model, roles, without_importation(roles), is_written_out)
