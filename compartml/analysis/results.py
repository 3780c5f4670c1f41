"""Everything that `analyze` reports, each part computed when it is first read."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compartml.analysis.dynamics.conservation import lasting
from compartml.analysis.dynamics.stability import NO_EIGENVALUES, Stability, judge_state
from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.equilibria.search import Found, endemic_states, other_disease_free_states
from compartml.analysis.formulas.closed_form import ClosedForm
from compartml.analysis.formulas.formulas import Formulas
from compartml.analysis.formulas.indexed import IndexedEntry, indexed_entry
from compartml.analysis.formulas.r0_formula import needed_by
from compartml.analysis.infection.structure import Structure
from compartml.analysis.lazy import lazy
from compartml.analysis.r0 import groups
from compartml.analysis.r0.groups import Group, Invasion
from compartml.analysis.r0.responses import Responses
from compartml.analysis.r0.rivals import OtherContagion, other_contagions
from compartml.analysis.r0.study import Study
from compartml.analysis.records import ConservedTotal, Equilibrium, ReproductionNumber
from compartml.expr.tree import ZERO
from compartml.model.values import Values
from compartml.notation.flows import flow_text
from compartml.numerics import matrices


class Results:
    def __init__(
        self, values: Values, at: float | None, structure: Structure | None = None
    ) -> None:
        self._study = Study(values, at, structure)
        self._responses = Responses(self._study)
        self._names = values.definition.state_names
        self.r0 = ReproductionNumber(self._study, lambda: self._formulas)

    def _changed(self, given: dict[str, np.ndarray]) -> Results:
        """The analysis at other values."""
        study = self._study
        return Results(study.declared.changed(given), study.at, study.structure)

    @lazy
    def _formulas(self) -> Formulas:
        return Formulas(self._study)

    @property
    def infected(self) -> list[str]:
        return [self._names[at] for at in np.flatnonzero(self._study.instant.infected)]

    @lazy
    def new_infections(self) -> list[str]:
        """The flows that count as new infections, as a spec would write them."""
        study = self._study
        roles, model = study.structure.roles, study.structure.model
        pairs = zip(model.flows, study.structure.isolated.flows, strict=True)
        counted = [
            flow for flow, isolated in pairs if roles.is_infection(flow) and isolated.rate != ZERO
        ]
        originals = dict.fromkeys(flow.origin or flow for flow in counted)
        written = set(study.definition.flows)
        return [flow_text(f, study.definition if f in written else model) for f in originals]

    @lazy
    def other_contagions(self) -> list[OtherContagion]:
        """What else spreads by contact and could be the disease, and each part of that."""
        return other_contagions(self._study)

    @lazy
    def conserved(self) -> list[ConservedTotal]:
        study = self._study
        laws, start = study.instant.laws, study.declared.initial_state
        if len(laws) and varies_in_time(study.declared):
            laws = lasting(laws, study.instant.full)
        rows = laws.weights.tolil()
        totals = (laws.weights @ start).tolist()
        return [
            ConservedTotal(
                {self._names[at]: w for at, w in zip(row, weights, strict=True)},
                None if math.isnan(total) or study.unsized else total,
            )
            for row, weights, total in zip(rows.rows, rows.data, totals, strict=True)
        ]

    def _sizes(
        self, state: np.ndarray, field: VectorField, form: Callable[[], ClosedForm | None]
    ) -> dict[str, float | None]:
        instant = self._study.instant
        if self._study.has_placeholders:
            formulas = found.state if (found := form()) else [None] * len(state)
            return dict(zip(self._names, map(self._formulas.value_of, formulas), strict=True))
        counting = instant.counters & (field.balance(state)[1] > 0)
        state = np.where(
            instant.counters & (state == 0) & ~counting, self._study.free_state.start, state
        )
        return {
            name: None if runs else float(f"{y:.14g}")
            for name, y, runs in zip(self._names, state, counting, strict=True)
        }

    def _equilibrium(
        self,
        state: np.ndarray,
        field: VectorField,
        form: Callable[[], ClosedForm | None],
        judged: tuple[np.ndarray, Stability] | None = None,
        is_equilibrium: bool = True,
    ) -> Equilibrium:
        study, form = self._study, functools.cache(form)

        @np.errstate(all="ignore")
        def jacobian() -> Any:
            if study.has_placeholders or study.cycle:
                return None
            matrix = field.jacobian(state)
            entries, is_exact = (
                (matrix, True) if isinstance(matrix, np.ndarray) else matrix.explicit(2e7)
            )
            return entries if is_exact else None

        @np.errstate(all="ignore")
        def formulas() -> tuple[dict[str, Any], list[Any]]:
            found, written_out = form(), self._formulas.algebra.written_out
            pairs = zip(self._names, found.state if found else (), strict=False)
            return {
                name: written_out(f) for name, f in pairs if f is not None
            }, found.conditions if found else []

        eigenvalues, stability = judged or self._judged(state, field)
        return Equilibrium(
            self._sizes(state, field, form),
            stability,
            eigenvalues,
            is_equilibrium,
            jacobian,
            formulas,
        )

    def _judged(self, state: np.ndarray, field: VectorField) -> tuple[np.ndarray, Stability]:
        instant = self._study.instant
        if self._study.has_placeholders:
            return NO_EIGENVALUES, "undecided"
        return judge_state(instant, field, state)

    @lazy
    def disease_free(self) -> Equilibrium:
        """The state at which R0 is evaluated. For periodic rates, that at the start of a period."""
        study, r0 = self._study, self.r0.value
        instant, found = study.instant, study.free_state
        is_equilibrium = not instant.importing_flows and (not found.unsettled or bool(study.cycle))
        state = study.cycle.state if study.cycle else found.state
        rests = is_equilibrium and not study.no_cycle_reason
        judged: tuple[np.ndarray, Stability] = (NO_EIGENVALUES, "undecided")
        if rests and (study.linear is None or study.growth_rate is not None):
            if found.is_on_a_switch and not study.cycle:
                pass  # The rates have no derivative there, so only R0 > 1 decides anything.
            elif not study.cycle and study.definition.size <= matrices.MOST_DENSE:
                judged = self._judged(state, instant.isolated)
            elif r0 is not None and r0 < 1 - 1e-7 and not found.is_one_of_many:
                judged = (
                    NO_EIGENVALUES,
                    "stable" if study.cycle else found.stability_without_disease,
                )
            if r0 is not None and r0 > 1 + 1e-7:
                judged = (judged[0], "unstable")
        return self._equilibrium(
            state, found.field, lambda: self._formulas.free_state, judged, rests
        )

    @property
    def _is_periodic(self) -> bool:
        return bool(self._study.cycle or self._study.no_cycle_reason)

    @lazy
    def _others(self) -> Found:
        study = self._study
        if self._is_periodic or study.has_placeholders or study.instant.importing_flows:
            return Found([], False)
        return other_disease_free_states(study.free_state)

    @lazy
    def other_disease_free(self) -> list[Equilibrium]:
        return [
            self._equilibrium(y, self._study.instant.isolated, lambda: None)
            for y in self._others.states
        ]

    @lazy
    def _endemic(self) -> Found:
        study = self._study
        return (
            Found([], False)
            if self._is_periodic
            else endemic_states(study.free_state, study.system)
        )

    @lazy
    def _endemic_states(self) -> list[np.ndarray]:
        infected = self._study.instant.infected
        return sorted(
            self._endemic.states, key=lambda y: (-(y[infected] > 0).sum(), -y[infected].sum())
        )

    @lazy
    def endemic(self) -> list[Equilibrium]:
        """From the most infection to the least. With values missing, those that have formulas."""
        field = self._study.instant.full
        found = [
            self._equilibrium(y, field, functools.partial(self._formulas.endemic, y))
            for y in self._endemic_states
        ]
        return [each for each in found if each.formulas] if self._study.has_placeholders else found

    @property
    def endemic_is_complete(self) -> bool:
        """Whether there is surely no other endemic equilibrium."""
        return self._endemic.burns_out or (
            self._endemic.is_complete and not self._study.has_placeholders
        )

    @lazy
    def sensitivity(self) -> dict[str, float]:
        """(p/R0) dR0/dp, the largest first. For an array, all its entries change together."""
        if not self._study.has_placeholders:
            return dict(self._responses.sensitivities.figures)
        numbers = {
            name: self._formulas.value_of(f) for name, f in self.sensitivity_formulas.items()
        }
        known = {name: number for name, number in numbers.items() if number is not None}
        return dict(sorted(known.items(), key=lambda item: -abs(item[1])))

    @property
    def sensitivity_formulas(self) -> dict[str, Any]:
        return self._formulas.sensitivities

    @property
    def thresholds(self) -> dict[str, float]:
        """The value of each parameter at which R0 = 1; for an array, the factor on all entries."""
        return dict(self._responses.thresholds.figures)

    @property
    def threshold_formulas(self) -> dict[str, Any]:
        return self._formulas.thresholds

    @property
    def growth_rate(self) -> float | None:
        """The exponential rate at which a few cases grow or, if negative, fade."""
        return None if self._study.has_placeholders else self._study.growth_rate

    @property
    def doubling_time(self) -> float | None:
        rate = self.growth_rate
        return math.log(2) / rate if rate and rate > 0 else None

    @lazy
    def groups(self) -> list[Group]:
        study = self._study
        if study.system is None or study.has_placeholders or study.cycle:
            return []
        return groups.groups(study.definition, study.system, study.cycle_length)

    @lazy
    def invasion(self) -> list[Invasion]:
        study = self._study
        if study.system is None or study.has_placeholders:
            return []
        return list(groups.invasions(study.instant, study.system, self._endemic_states))

    @property
    def F(self) -> Any:
        """A sympy matrix over `infected`; None for a large or periodic model. See `sizes`."""
        return self._formulas.matrices.F if self._formulas.matrices else None

    @property
    def V(self) -> Any:
        return self._formulas.matrices.V if self._formulas.matrices else None

    @property
    def next_generation_matrix(self) -> Any:
        return self._formulas.next_generation

    @property
    def jacobian(self) -> Any:
        """The Jacobian at any state, as a sympy matrix; None for a large model."""
        return self._formulas.jacobian

    @property
    def disease_free_jacobian(self) -> Any:
        return self._formulas.free_jacobian

    @property
    def abbreviations(self) -> dict[Any, Any]:
        """What the symbols in the matrices stand for: disease-free sizes, such as S_0, and lets."""
        formulas = self._formulas
        used = {
            s
            for m in (self.F, self.V, self.disease_free_jacobian, self.jacobian)
            if m is not None
            for s in m.free_symbols
        }
        return needed_by(used, formulas.sizes | formulas.algebra.abbreviations)

    @lazy
    def _numbers(self) -> dict[str, np.ndarray]:
        """F, V and K in numbers, where they are small enough to be dense."""
        study, linear = self._study, self._study.linear
        if linear is None or study.has_placeholders or not isinstance(linear.F, np.ndarray):
            return {}
        assert isinstance(linear.V, np.ndarray)
        found = {"F": linear.F + 0.0, "V": linear.V + 0.0}
        if study.system is not None:
            found["K"] = matrices.solver(linear.V)(linear.F.T, "T").T + 0.0
        return found

    @lazy
    def _indexed(self) -> IndexedEntry | None:
        study = self._study
        return None if study.system is None or study.cycle else indexed_entry(study)
