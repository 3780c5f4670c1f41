"""R0 in numbers, for one model with one set of values.

It takes the steps of van den Driessche and Watmough (2002) in order: find the disease-free state,
linearise the infected compartments there into F and V, and take the spectral radius of F V^-1.
For SIR with S -> I at beta*S*I/N and I -> R at gamma*I, F = beta, V = gamma and R0 = beta/gamma.
Periodic rates go to periodic.py instead.

Each step is computed when it is first asked for. Where one does not apply, `no_r0` says why.
Parameters with no value get placeholders, whose numbers only guide the formulas.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.disease_free import placeholder_values
from compartml.analysis.disease_free.state import DiseaseFree, find_disease_free
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.timing import period_of, varies_in_time
from compartml.analysis.dynamics.vector_field import TRACE, VectorField
from compartml.analysis.infection.structure import Structure, structure_of
from compartml.analysis.lazy import lazy
from compartml.analysis.r0.checks import doubt_about
from compartml.analysis.r0.effective import effective_system, per_case_model
from compartml.analysis.r0.next_generation import NextGeneration, next_generation
from compartml.analysis.r0.period_map import NoCycle
from compartml.analysis.r0.periodic import Cycle
from compartml.analysis.reasons import Cause, Caveat, Fate, Missing, Qualification
from compartml.codegen.runtime import HUGE
from compartml.errors import ComputationError
from compartml.model.values import Values, missing_parameters
from compartml.numerics import matrices
from compartml.solve.solution import require_values, solve

# Placeholder values are best where R0 is above this, so that there is an endemic state to follow.
_CLEARLY_INVADING = 1.05
# A growth rate below this share of the fastest exit rate is zero but for rounding.
_GROWTH_NOISE = 1e-13


def without_noise(number: float) -> float:
    """Rounded to 14 digits, so that 2.9999999999999996 is reported as 3."""
    return float(f"{number:.14g}")


class Study:
    """`at` holds the rates as they are at that time. `structure` saves finding it again."""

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

    def varied(self, given: dict[str, np.ndarray]) -> Study:
        """A whole new analysis, with these values in force at the instant of this one."""
        other = Study(self.free_state.first_instant.values.changed(given), self.at, self.structure)
        # Those values are already as the events have left them.
        other.set_by_events = {}
        return other

    @lazy
    def set_by_events(self) -> dict[str, np.ndarray]:
        """The parameters that events have set by the chosen instant."""
        if not self.definition.events or self.missing:
            return {}
        _, given = solve(self.declared, np.array([self.t])).phases[-1]
        return given

    @lazy
    def free_state(self) -> DiseaseFree:
        values = self.declared.changed(self.set_by_events)
        if self.missing:
            found = placeholder_values.for_parameters(
                values, self.missing, self._free_state_at, self._validity
            )
        else:
            found = self._free_state_at(values)
        if sizes := placeholder_values.for_sizes(found):
            return self._free_state_at(found.instant.values.changed(sizes))
        return found

    def _free_state_at(self, values: Values) -> DiseaseFree:
        instant = ModelAtInstant(self.structure, values, self.t)
        is_finite = np.abs(instant.full.rates(values.initial_state)) < HUGE
        if not is_finite.all() and not self.missing:
            flow = self.structure.model.flows[instant.full.owners[np.argmin(is_finite)]]
            raise ComputationError(
                f"the rate on line {flow.place.line} is not a finite number at the start",
                "look for a division by zero, or the root or logarithm of a negative number",
            )
        return find_disease_free(instant)

    def _validity(self, found: DiseaseFree) -> tuple[bool, bool]:
        """Whether R0 exists at this state, and whether it is clearly above 1."""
        if not found.instant.infected.any():
            return True, True
        system = self.system_at(found.field, found.state)
        if system.objection(self.structure.model.state_names):
            return False, False
        return True, system.radius > _CLEARLY_INVADING

    @property
    def instant(self) -> ModelAtInstant:
        return self.free_state.instant

    @property
    def unsized(self) -> list[str]:
        """The compartments that needed a placeholder for their initial size."""
        used, declared = self.instant.values.given, self.declared.given
        names = self.definition.compartments
        return [name for name in names if used.get(name) is not declared.get(name)]

    @property
    def has_placeholders(self) -> bool:
        return bool(self.missing or self.unsized)

    def system_at(self, field: VectorField, state: np.ndarray) -> NextGeneration:
        """F and V at a state with nobody infected."""
        infected = field.mask(self.structure.roles.infected)
        if self._has_corners:
            # With min, max or if, the derivative that counts is the one just inside positive cases.
            state = state + TRACE * infected
        return next_generation(field, state, infected, self._is_infection[field.owners])

    @lazy
    def _is_infection(self) -> np.ndarray:
        roles = self.structure.roles
        return np.array([roles.is_infection(f) for f in self.structure.model.flows], dtype=bool)

    @lazy
    def _has_corners(self) -> bool:
        model = self.structure.isolated
        return any(model.switches_on_state(flow.rate) for flow in model.flows)

    @lazy
    def _periodic_outcome(self) -> Cycle | Missing | None:
        """None if the rates are not periodic, or are held at one instant."""
        if self.at is not None or not self.structure.roles.infected:
            return None
        period = period_of(self.instant.values) if varies_in_time(self.declared) else None
        if period is None:
            return None
        if self.has_placeholders:
            return Missing(Cause.CYCLE_NEEDS_VALUES)
        try:
            cycle = Cycle(self.free_state, period)
            cycle.confirm()
        except NoCycle as failure:
            return failure.missing
        return cycle

    @property
    def cycle(self) -> Cycle | None:
        """The periodic disease-free solution, if R0 is the periodic one."""
        return self._periodic_outcome if isinstance(self._periodic_outcome, Cycle) else None

    @property
    def no_cycle(self) -> Missing | None:
        """Why a periodic model has no periodic R0."""
        return self._periodic_outcome if isinstance(self._periodic_outcome, Missing) else None

    @lazy
    def linear(self) -> NextGeneration | None:
        """F and V at the disease-free state, valid or not; for periodic rates, their averages."""
        if not self.structure.roles.infected:
            return None
        if self.cycle:
            return self.cycle.averaged
        return self.system_at(self.free_state.field, self.free_state.state)

    @lazy
    def no_r0(self) -> Missing | None:
        """Why the next-generation method does not apply, if it does not."""
        if self.linear is None:
            is_hidden = self.structure.may_hide_infection
            return Missing(Cause.HIDDEN_IN_LEVELS if is_hidden else Cause.NO_INFECTION)
        if self.cycle:
            return None
        if self.no_cycle and not self.has_placeholders:
            return Missing(Cause.NO_PERIODIC_R0, because=self.no_cycle)
        if objection := self.linear.objection(self.structure.model.state_names):
            return objection
        found = self.free_state
        is_restless = any(fate is Fate.RESTLESS for _, fate in found.unsettled)
        if is_restless or found.stability_without_disease == "unstable":
            return Missing(Cause.NO_STABLE_REST)
        return doubt_about(found, self.linear)

    @property
    def system(self) -> NextGeneration | None:
        """F and V, if they give a reproduction number."""
        return None if self.no_r0 else self.linear

    @lazy
    def r0(self) -> float | None:
        if self.system is None:
            return None
        return self.cycle.r0 if self.cycle else without_noise(self.system.radius)

    @lazy
    def growth_rate(self) -> float | None:
        """It exists also where R0 is infinite because cases never end."""
        if self.cycle:
            return self.cycle.growth_rate
        endless = (Cause.NEVER_EMPTIES, Cause.DEAD_END_WITHOUT_EXIT)
        if self.linear is None or (self.no_r0 and self.no_r0.cause not in endless):
            return None
        noise = _GROWTH_NOISE * np.abs(matrices.diagonal(self.linear.V)).max()
        return self.linear.growth_rate if abs(self.linear.growth_rate) > noise else 0.0

    @lazy
    def cycle_length(self) -> int:
        """In how many generations infection returns to its kind of host: 2 with a vector."""
        return self.system.cycle_length(self.instant.isolated) if self.system else 1

    @lazy
    def at_start(self) -> float | None:
        """The reproduction number in the initial state, immune people and all."""
        if self.system is None or self.has_placeholders:
            return None
        values = self.free_state.first_instant.values
        field = VectorField(per_case_model(self.structure), values, self.t)
        system = effective_system(self.structure, field, values.initial_state)
        return None if system.objection(field.definition.state_names) else system.radius

    @property
    def caveats(self) -> list[Caveat]:
        applies = {
            Qualification.PERIODIC: self.cycle is not None,
            Qualification.RATES_HELD: self.cycle is None and varies_in_time(self.declared),
            Qualification.SEVERAL_CONTAGIONS: bool(self.structure.roles.rivals),
            Qualification.WITHOUT_IMPORTATION: bool(self.instant.importing_flows),
            Qualification.AT_INITIAL_SIZE: self.cycle is None and bool(self.free_state.unsettled),
        }
        return [Caveat(kind, self.t) for kind, holds in applies.items() if holds]
