"""Everything that is known of one model with one set of values.

`Results` is what the rest of the package gets from analysis/. Each part is computed when it is
first read, so asking for R0 does no algebra and searches for no equilibrium.
"""

from __future__ import annotations

import math

import numpy as np

from compartml.analysis.batch.indices import r0_by_factors
from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.conservation import lasting
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.timing import Period, varies_in_time
from compartml.analysis.equilibria.endemic import endemic_states
from compartml.analysis.equilibria.listing import EquilibriumList
from compartml.analysis.equilibria.other_disease_free import other_disease_free_states
from compartml.analysis.equilibrium_records import EquilibriumRecords
from compartml.analysis.formulas.abbreviations import needed_by
from compartml.analysis.formulas.endemic_polynomial import EndemicPolynomial
from compartml.analysis.formulas.indexed import IndexedEntry, indexed_entry
from compartml.analysis.formulas.model_formulas import Formulas
from compartml.analysis.infection.roles import Roles
from compartml.analysis.infection.structure import Structure
from compartml.analysis.lazy import lazy
from compartml.analysis.r0 import groups
from compartml.analysis.r0.groups import Group, Invasion
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates
from compartml.analysis.r0.responses import Figures, Responses
from compartml.analysis.r0.rivals import OtherContagion, other_contagions
from compartml.analysis.r0.sensitivity import VariedParameter
from compartml.analysis.r0.study import Study
from compartml.analysis.r0_result import R0Result
from compartml.analysis.reasons import Caveat, Missing
from compartml.analysis.records import ConservedTotal, Equilibrium
from compartml.expr.tree import ZERO
from compartml.model.definition import Flow
from compartml.model.values import Values
from compartml.notation.flows import flow_text
from compartml.numerics import matrices
from compartml.symbolic.expressions import Formula, FormulaMatrix, Obstacle, Reason


class Results:
    """`at` holds the rates as they are at that time. `structure` saves finding it again."""

    def __init__(
        self, values: Values, at: float | None, structure: Structure | None = None
    ) -> None:
        self._study = Study(values, at, structure)
        self._responses = Responses(self._study, r0_by_factors)
        self._records = EquilibriumRecords(self._study, lambda: self.formulas)
        self.definition = values.definition
        self.state_names = values.definition.state_names
        # The values as the spec, the scenario and the user give them.
        self.declared = values
        self.at, self.t = at, self._study.t
        self.structure = self._study.structure
        self.r0 = R0Result(self._study, lambda: self.formulas)

    def __reduce__(self) -> tuple[type[Results], tuple[Values, float | None]]:
        """It pickles as its model, and is computed again when it is read."""
        return Results, (self.declared, self.at)

    def with_values(self, given: dict[str, np.ndarray]) -> Results:
        """The analysis at other values."""
        return Results(self.declared.changed(given), self.at, self.structure)

    # The values.

    @property
    def missing_parameters(self) -> list[str]:
        return self._study.missing

    @property
    def unsized(self) -> list[str]:
        """The compartments whose initial size is needed and not given."""
        return self._study.unsized

    @property
    def has_placeholders(self) -> bool:
        """Whether made-up numbers stand for missing ones. Only formulas may then be reported."""
        return self._study.has_placeholders

    @property
    def instant(self) -> ModelAtInstant:
        """The rates and values that were analysed."""
        return self._study.instant

    # Time.

    @property
    def varies_in_time(self) -> bool:
        return varies_in_time(self.declared)

    @property
    def set_by_events(self) -> list[str]:
        """The parameters that events have set by the instant of the analysis."""
        return list(self._study.set_by_events)

    @property
    def period(self) -> Period | None:
        """That of the rates, if R0 is the periodic one."""
        return self._study.cycle.period if self._study.cycle else None

    @property
    def no_periodic_r0(self) -> Missing | None:
        """Why periodic rates have no periodic R0."""
        return self._study.no_cycle

    @property
    def is_periodic(self) -> bool:
        return bool(self.period or self.no_periodic_r0)

    # Infection.

    @property
    def roles(self) -> Roles:
        return self.structure.roles

    @property
    def infected(self) -> list[str]:
        return [self.state_names[at] for at in np.flatnonzero(self.instant.infected)]

    @lazy
    def new_infections(self) -> list[str]:
        """The flows that count as new infections, as a spec would write them."""
        model = self.structure.model
        counted = dict.fromkeys(
            flow.origin or flow
            for flow, isolated in zip(model.flows, self.structure.isolated.flows, strict=True)
            if self.roles.is_infection(flow) and isolated.rate != ZERO
        )
        as_written = set(self.definition.flows)
        return [flow_text(f, self.definition if f in as_written else model) for f in counted]

    @property
    def importing_flows(self) -> list[Flow]:
        """The flows that bring infection in with nobody infected."""
        return [self.structure.model.flows[at] for at in self.instant.importing_flows]

    @lazy
    def other_contagions(self) -> list[OtherContagion]:
        return other_contagions(self._study)

    # R0 and what goes with it.

    @property
    def next_generation(self) -> NextGeneration | None:
        """F and V in numbers, if the next-generation method applies."""
        return self._study.system

    @property
    def no_next_generation(self) -> Missing | None:
        """Why it does not apply."""
        return self._study.no_r0

    @property
    def caveats(self) -> list[Caveat]:
        return self._study.caveats

    @property
    def growth_rate(self) -> float | None:
        return None if self.has_placeholders else self._study.growth_rate

    @property
    def doubling_time(self) -> float | None:
        rate = self.growth_rate
        return math.log(2) / rate if rate and rate > 0 else None

    @lazy
    def matrices_in_numbers(self) -> dict[str, np.ndarray]:
        """F, V and K by name, where they are small enough to be dense."""
        linear = self._study.linear
        if linear is None or self.has_placeholders or not isinstance(linear.F, np.ndarray):
            return {}
        assert isinstance(linear.V, np.ndarray)
        found = {"F": linear.F, "V": linear.V}
        if self.next_generation is not None:
            found["K"] = matrices.solver(linear.V)(linear.F.T, "T").T
        # Adding zero turns -0.0 into 0.0.
        return {name: matrix + 0.0 for name, matrix in found.items()}

    @lazy
    def groups(self) -> list[Group]:
        if self.next_generation is None or self.has_placeholders or self.period:
            return []
        return groups.groups(self.definition, self.next_generation, self._study.cycle_length)

    @lazy
    def invasion(self) -> list[Invasion]:
        if self.next_generation is None or self.has_placeholders:
            return []
        return list(groups.invasions(self.instant, self.next_generation, self.endemic_states))

    # How R0 answers to the parameters.

    @property
    def varied_parameters(self) -> dict[str, VariedParameter]:
        """By label: each parameter that the model reads, and the entries of small arrays."""
        return {parameter.label: parameter for parameter in self._responses.varied_parameters}

    @property
    def index_figures(self) -> Figures:
        """The sensitivity indices from numbers, with the parameters that have none."""
        return self._responses.sensitivities

    @property
    def threshold_figures(self) -> Figures:
        return self._responses.thresholds

    @lazy
    def sensitivity(self) -> dict[str, float]:
        """With values missing, the indices whose formulas need none of them."""
        if not self.has_placeholders:
            return dict(self.index_figures.figures)
        known = {}
        for name, formula in self.formulas.sensitivities.items():
            if (index := self.formulas.value_of(formula)) is not None:
                known[name] = index
        return dict(sorted(known.items(), key=lambda item: -abs(item[1])))

    @property
    def thresholds(self) -> dict[str, float]:
        return dict(self.threshold_figures.figures)

    # Equilibria.

    @lazy
    def conserved(self) -> list[ConservedTotal]:
        laws = self.instant.laws
        if len(laws) and self.varies_in_time:
            laws = lasting(laws, self.instant.full)
        rows, totals = laws.weights.tolil(), laws.weights @ self.declared.initial_state
        found = []
        for members, weights, total in zip(rows.rows, rows.data, totals.tolist(), strict=True):
            names = [self.state_names[at] for at in members]
            is_known = not math.isnan(total) and not self.unsized
            by_name = dict(zip(names, weights, strict=True))
            found.append(ConservedTotal(by_name, total if is_known else None))
        return found

    @property
    def free_state(self) -> DiseaseFree:
        """The disease-free state as an array, and how it was reached."""
        return self._study.free_state

    @lazy
    def disease_free(self) -> Equilibrium:
        return self._records.disease_free(self.r0.value)

    @lazy
    def other_free_search(self) -> EquilibriumList:
        """The further disease-free states as arrays, and whether they are all."""
        if self.is_periodic or self.has_placeholders or self.instant.importing_flows:
            return EquilibriumList([], False)
        return other_disease_free_states(self.free_state)

    @lazy
    def other_disease_free(self) -> list[Equilibrium]:
        return [self._records.other_disease_free(state) for state in self.other_free_search.states]

    @lazy
    def endemic_search(self) -> EquilibriumList:
        """The endemic states as arrays, and whether they are all."""
        if self.is_periodic:
            return EquilibriumList([], False)
        return endemic_states(self.free_state, self.next_generation)

    @lazy
    def endemic_states(self) -> list[np.ndarray]:
        """Those with the most kinds of infection first, and then those with the most infected."""
        infected = self.instant.infected

        def amount(state: np.ndarray) -> tuple[int, float]:
            return int((state[infected] > 0).sum()), state[infected].sum()

        return sorted(self.endemic_search.states, key=amount, reverse=True)

    @lazy
    def endemic(self) -> list[Equilibrium]:
        """With values missing, only those that have formulas."""
        found = [self._records.endemic(state) for state in self.endemic_states]
        return [each for each in found if each.formulas] if self.has_placeholders else found

    @property
    def endemic_is_complete(self) -> bool:
        search = self.endemic_search
        return search.burns_out or (search.is_complete and not self.has_placeholders)

    @lazy
    def endemic_polynomial(self) -> EndemicPolynomial | Reason:
        """The polynomial whose roots are the endemic states, or why there is none."""
        if not self.infected or self.endemic_search.burns_out:
            return Obstacle.NO_ENDEMIC
        return self.formulas.endemic_polynomial(self.endemic_states)

    def transmits_at(self, state: np.ndarray) -> bool:
        """Whether anyone is infected by contact there, and not only by importation."""
        field = self.instant.isolated
        return bool(field.rates(state)[infection_rates(field, self.roles)].any())

    # Formulas.

    @lazy
    def formulas(self) -> Formulas:
        return Formulas(self._study)

    @property
    def F(self) -> FormulaMatrix | None:
        return self.formulas.matrices.F if self.formulas.matrices else None

    @property
    def V(self) -> FormulaMatrix | None:
        return self.formulas.matrices.V if self.formulas.matrices else None

    @property
    def abbreviations(self) -> dict[Formula, Formula]:
        """What the symbols in the matrices stand for: disease-free sizes, lets, and k1, k2, ..."""
        formulas, used = self.formulas, set[Formula]()
        short = [*formulas.short_matrices.values(), *formulas.short_jacobians]
        for matrix in (self.F, self.V, formulas.free_jacobian, formulas.jacobian, *short):
            if matrix is not None:
                used |= matrix.free_symbols
        return self.meanings_of(used)

    def meanings_of(self, symbols: set[Formula]) -> dict[Formula, Formula]:
        """The formula behind each of these symbols that is an abbreviation, and behind theirs."""
        return needed_by(
            symbols,
            self.r0.abbreviations | self.formulas.sizes | self.formulas.algebra.abbreviations,
        )

    @lazy
    def indexed_formula(self) -> IndexedEntry | None:
        """For a stratified model, the next-generation matrix as one formula in its indices."""
        if self.next_generation is None or self.period:
            return None
        return indexed_entry(self._study)
