"""The numerical analysis of one model. Each result is computed when it is first asked for."""

from __future__ import annotations

import functools

import numpy as np

from compartml.analysis.disease_free import placeholder_values
from compartml.analysis.disease_free.state import DiseaseFree, Fate, find_disease_free
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.timing import period_of, varies_in_time
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.structure import APART, Structure, structure_of
from compartml.analysis.lazy import lazy
from compartml.analysis.r0.checks import doubt_about
from compartml.analysis.r0.effective import effective_system, per_case_model
from compartml.analysis.r0.next_generation import (
    NextGeneration,
    next_generation,
)
from compartml.analysis.r0.periodic import Cycle, NoCycle
from compartml.codegen.runtime import HUGE
from compartml.errors import ComputationError
from compartml.model.values import Values, missing_parameters
from compartml.numerics import matrices
from compartml.solve.solution import require_values, solve


class Study:
    """With parameters that have no value, it works on stand-ins, to guide the formulas."""

    def __init__(
        self, values: Values, at: float | None, structure: Structure | None = None
    ) -> None:
        self.declared, self.at = values, at
        self.definition = values.definition
        self.t = at or 0.0
        self.missing = missing_parameters(values)
        self.structure = structure or structure_of(values)
        if self.t and self.definition.events:
            require_values(values)

    @lazy
    def set_by_events(self) -> dict[str, np.ndarray]:
        """The parameters that events have set by the chosen instant."""
        if not self.definition.events or self.missing:
            return {}
        return solve(self.declared, np.array([self.t])).phases[-1][1]

    @lazy
    def free_state(self) -> DiseaseFree:
        values = self.declared.changed(self.set_by_events)
        if self.missing:
            found = placeholder_values.for_parameters(
                values, self.missing, self._free_state, self._merit
            )
        else:
            found = self._free_state(values)
        sizes = placeholder_values.for_sizes(found)
        return self._free_state(found.instant.values.changed(sizes)) if sizes else found

    def _merit(self, found: DiseaseFree) -> tuple[bool, bool]:
        """Whether R0 exists at this state, and whether it is above 1."""
        if not found.instant.infected.any():
            return True, True
        system = self.system_at(found.field, found.state)
        is_valid = system.objection(self.structure.model.state_names) is None
        return is_valid, is_valid and system.radius > 1.05

    def _free_state(self, values: Values) -> DiseaseFree:
        instant = ModelAtInstant(self.structure, values, self.t)
        rates = instant.full.rates(values.initial_state)
        if not (np.abs(rates) < HUGE).all() and not self.missing:
            place = self.structure.model.flows[
                instant.full.owners[np.argmin(np.abs(rates) < HUGE)]
            ].place
            hint = "look for a division by zero, or the root or logarithm of a negative number"
            raise ComputationError(
                f"the rate on line {place.line} is not a finite number at the start", hint
            )
        return find_disease_free(instant)

    @property
    def instant(self) -> ModelAtInstant:
        return self.free_state.instant

    @property
    def unsized(self) -> list[str]:
        """The compartments that needed a stand-in for their initial size."""
        used, declared = self.instant.values.given, self.declared.given
        return [
            name
            for name in self.definition.compartments
            if used.get(name) is not declared.get(name)
        ]

    @property
    def has_placeholders(self) -> bool:
        return bool(self.missing or self.unsized)

    def varied(self, given: dict[str, np.ndarray]) -> Study:
        """A whole new analysis, with these values in force at the instant of this one."""
        other = Study(self.free_state.first_instant.values.changed(given), self.at, self.structure)
        other.set_by_events = {}
        return other

    def system_at(self, field: VectorField, state: np.ndarray) -> NextGeneration:
        infected = field.mask(self.structure.roles.infected)
        if self._has_corners:
            # With min, max or if, the slope that counts is the one just inside positive cases.
            state = state + 1e-60 * infected
        return next_generation(field, state, infected, self._infecting[field.owners])

    @functools.cached_property
    def _infecting(self) -> np.ndarray:
        return np.array(
            [self.structure.roles.is_infection(flow) for flow in self.structure.model.flows],
            dtype=bool,
        )

    @functools.cached_property
    def _has_corners(self) -> bool:
        model = self.structure.isolated
        return any(model.switches_on_state(flow.rate) for flow in model.flows)

    @lazy
    def _cycle_or_reason(self) -> Cycle | str | None:
        if (
            self.at is not None
            or not varies_in_time(self.declared)
            or not self.structure.roles.infected
        ):
            return None
        period = period_of(self.instant.values)
        if period is None:
            return None
        if self.has_placeholders:
            return "it needs a value for every parameter and population"
        try:
            cycle = Cycle(self.free_state, period)
            cycle.confirm()
        except NoCycle as failure:
            return str(failure)
        return cycle

    @property
    def cycle(self) -> Cycle | None:
        return self._cycle_or_reason if isinstance(self._cycle_or_reason, Cycle) else None

    @property
    def no_cycle_reason(self) -> str | None:
        """Why a periodic model has no periodic R0."""
        return self._cycle_or_reason if isinstance(self._cycle_or_reason, str) else None

    @lazy
    def linear(self) -> NextGeneration | None:
        """F and V at the disease-free state, valid or not; for periodic rates, their averages."""
        if not self.structure.roles.infected:
            return None
        return (
            self.cycle.averaged
            if self.cycle
            else self.system_at(self.free_state.field, self.free_state.state)
        )

    @lazy
    def no_r0_reason(self) -> str | None:
        if self.linear is None and self.structure.may_hide_infection:
            return f"this model is too large to look for infection between levels; {APART}"
        if self.linear is None:
            return "no flow in this model is an infection that leads to further infections"
        if self.cycle:
            return None
        if self.no_cycle_reason and not self.has_placeholders:
            return (
                "the rates are periodic, but the periodic R0 does not apply: "
                f"{self.no_cycle_reason}. "
                "--at T gives the number with the rates held as they are at time T"
            )
        if objection := self.linear.objection(self.structure.model.state_names):
            return objection
        found = self.free_state
        if found.stability_without_disease == "unstable" or any(
            fate is Fate.RESTLESS for _, fate in found.unsettled
        ):
            return (
                "even without infection the model does not come to rest, so no disease-free "
                "equilibrium is stable"
            )
        doubt = doubt_about(found, self.linear)
        return doubt.value if doubt else None

    @property
    def system(self) -> NextGeneration | None:
        return None if self.no_r0_reason else self.linear

    @lazy
    def r0(self) -> float | None:
        if self.system is None:
            return None
        return self.cycle.r0 if self.cycle else float(f"{self.system.radius:.14g}")

    @property
    def _never_empties(self) -> bool:
        """Whether R0 is infinite, which still leaves a growth rate."""
        linear, names = self.linear, self.structure.model.state_names
        if linear is None or (self.no_cycle_reason and not self.has_placeholders):
            return False
        return linear.sign_objection(names) is None and not matrices.is_m_matrix(linear.V)

    @lazy
    def growth_rate(self) -> float | None:
        if self.cycle:
            return self.cycle.growth_rate
        linear = self.linear
        if linear is None or (self.system is None and not self._never_empties):
            return None
        noise = 1e-13 * np.abs(matrices.diagonal(linear.V)).max()
        return linear.growth_rate if abs(linear.growth_rate) > noise else 0.0

    @lazy
    def cycle_length(self) -> int:
        return self.system.cycle_length(self.instant.isolated) if self.system else 1

    @lazy
    def at_start(self) -> float | None:
        """The reproduction number in the initial state, immune people and all."""
        if self.system is None or self.has_placeholders:
            return None
        field = VectorField(per_case_model(self.structure), self.instant.values, self.t)
        system = effective_system(self.structure, field, self.instant.values.initial_state)
        return None if system.objection(field.definition.state_names) else system.radius
