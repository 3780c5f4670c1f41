"""All the formulas of one analysis, each derived when it is first asked for.

Each result has an *outcome*: the formula, or the `Reason` why there is none. A property such as
`matrices` gives the formula or None. Each result also has its own budget of algebra (see
numerics/budget.py), so that one that is too costly does not take the others with it.

The steps share one table of names, `algebra`, and a step may add to it. They therefore always run
in the same order, whichever is asked for first:

    disease-free state, F and V, R0, Jacobian at the disease-free state, general Jacobian

This keeps both the formulas and the steps that they use up the same from run to run.

In names, "free" is short for disease-free. A model `is_written_out` if each stratum has been made a
compartment of its own. *Placeholders* are made-up numbers for values that the spec does not give.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np
import sympy

from compartml.analysis.formulas import equilibrium_formulas, linearisation, r0_checks
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.closed_form import ClosedForm
from compartml.analysis.formulas.endemic_elimination import agrees, eliminated
from compartml.analysis.formulas.endemic_polynomial import EndemicPolynomial, as_printed
from compartml.analysis.formulas.from_r0 import sensitivity_formulas, threshold_formulas
from compartml.analysis.formulas.linearisation import InfectionMatrices
from compartml.analysis.formulas.next_generation import whole_matrix
from compartml.analysis.formulas.paper_form import PaperForm
from compartml.analysis.formulas.r0_formula import R0Formula, r0_formula
from compartml.analysis.formulas.shorthand import r0_symbol
from compartml.analysis.lazy import Turns, lazy
from compartml.analysis.r0.study import Study
from compartml.expr.tree import Ref
from compartml.model.entries import position_of
from compartml.numerics.budget import Stop
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    Reason,
    attempt,
)

T = TypeVar("T")
_FromR0 = Callable[[Formula], dict[str, Formula]]

# The budget of each result, which is a few seconds' work.
_STEPS = 2_000_000
# An endemic state gets less, as a model may have many.
_ENDEMIC_STEPS = 500_000
# So does their polynomial if the spec has values, since the numbers are then the main answer.
_POLYNOMIAL_STEPS = 1_000_000
# An elimination that needs more than this share of it gives a result that is too long to read.
_SHARE_FOR_ELIMINATION = 0.05
# Beyond this many compartments, a matrix of formulas is too slow to build and too large to read.
MOST_STATES = 100
# The equations of an endemic state are not linear, and seldom have a short solution beyond this.
_MOST_FOR_ENDEMIC = 8
# With a symbol for the force of infection they are linear, so their polynomial reaches further.
_MOST_FOR_POLYNOMIAL = 16


def _or_none(outcome: T | Reason) -> T | None:
    return None if isinstance(outcome, Reason) else outcome


class Formulas:
    """The formulas that go with the numbers of `study`. Threads may share one."""

    def __init__(self, study: Study) -> None:
        self.study = study
        # Formulas need each stratum as a compartment of its own, and rates that are not periodic.
        self.applies = study.structure.is_written_out and study.cycle is None
        self.algebra = Algebra(study.instant.isolated)
        # For each compartment, the symbol of its disease-free size: S_0 for S.
        self.free_sizes = equilibrium_formulas.size_symbols(self.algebra) if self.applies else {}
        self.r0_symbol = r0_symbol(self.algebra)
        # `algebra` has importation switched off, so it lacks a parameter that only importation
        # uses. Such parameters are collected here as the endemic states are derived.
        self._endemic_parameters: dict[Formula, Ref] = {}
        self._outcomes: dict[Hashable, object] = {}
        self._turns = Turns()

    def _once(self, key: Hashable, work: Callable[[], T]) -> T:
        """The result of `work`, remembered. Threads take turns, since it may add to `algebra`."""
        with self._turns, np.errstate(all="ignore"):
            if key not in self._outcomes:
                self._outcomes[key] = work()
            return cast(T, self._outcomes[key])

    def _attempt(self, key: Hashable, work: Callable[[], T], steps: int = _STEPS) -> T | Reason:
        """Like `_once`, but gives a `Reason` if `work` finds no formula within `steps` steps."""
        return self._once(key, lambda: attempt(steps, work))

    def _obstacle(self, state_count: int) -> Reason | None:
        """Why there can be no formula that involves so many compartments, if there cannot."""
        if self.study.cycle:
            return Obstacle.PERIODIC
        if not self.applies or state_count > MOST_STATES:
            return Obstacle.TOO_MANY_STATES
        changes = self._attempt("changes", lambda: self.algebra.changes)
        return changes if isinstance(changes, Reason) else None

    def outcomes(self) -> dict[str, object]:
        """The outcome of each result besides R0 and the endemic states, by its title."""
        found: dict[str, object] = {
            "the disease-free state": self._free_state(),
            "F and V": self._matrices(),
            "the next-generation matrix": self._next_generation(),
            "the Jacobian": self._jacobian(),
            "the disease-free Jacobian": self._free_jacobian(),
        }
        for title, derive in (
            ("the sensitivity indices", sensitivity_formulas),
            ("the thresholds", threshold_formulas),
        ):
            # These are slow, and are printed only in place of missing numbers.
            if self.study.has_placeholders or self._outcomes.get(derive) is Stop.OUT_OF_TIME:
                found[title] = self._from_r0(derive)
        return found

    # Equilibria.

    @property
    def free_state(self) -> ClosedForm | None:
        return _or_none(self._free_state())

    def _free_state(self) -> ClosedForm | Reason:
        found = self.study.free_state
        if obstacle := self._obstacle(len(found.state)):
            return obstacle
        return self._attempt(
            "free state", lambda: equilibrium_formulas.disease_free(self.algebra, found)
        )

    @property
    def conditions(self) -> list[Formula]:
        """What must be zero for the disease-free formulas to hold, such as births less deaths."""
        return self.free_state.conditions if self.free_state else []

    @property
    def without_infection(self) -> dict[Formula, Formula]:
        """Zero for each infected compartment."""
        infected = np.flatnonzero(self.study.instant.infected)
        return {self.algebra.states[at]: sympy.S.Zero for at in infected}

    @lazy
    def at_free_state(self) -> dict[Formula, Formula]:
        """What to put for each compartment at the disease-free state: zero, or its size symbol."""
        form, known = self.free_state, self.without_infection
        if form is not None:
            return self.free_sizes | known | form.empty(self.algebra.states)
        found = self.study.free_state
        empty = self._attempt(
            "empty", lambda: equilibrium_formulas.empty_without_disease(self.algebra, found, known)
        )
        return self.free_sizes | known | (_or_none(empty) or {})

    @lazy
    def sizes(self) -> dict[Formula, Formula]:
        """The formula that each size symbol stands for, where there is one and it is not zero."""
        if self.free_state is None:
            return {}
        pairs = zip(self.free_sizes.values(), self.free_state.state, strict=True)
        return {symbol: size for symbol, size in pairs if size is not None and size != 0}

    def endemic(self, state: np.ndarray) -> ClosedForm | None:
        return _or_none(self.endemic_outcome(state))

    def endemic_outcome(self, state: np.ndarray) -> ClosedForm | Reason:
        """The formulas of the endemic equilibrium whose numbers are `state`."""
        instant = self.study.instant
        if not self.applies or (~instant.counters).sum() > _MOST_FOR_ENDEMIC:
            return Obstacle.TOO_MANY_STATES

        def work() -> ClosedForm:
            algebra = Algebra(instant.full)
            form = equilibrium_formulas.endemic(algebra, instant, state)
            self._endemic_parameters = self._endemic_parameters | algebra.parameters
            return form

        return self._attempt(state.tobytes(), work, _ENDEMIC_STEPS)

    def endemic_polynomial(self, states: list[np.ndarray]) -> EndemicPolynomial | Reason:
        """It is checked against `states`, the endemic equilibria in numbers."""
        study, instant = self.study, self.study.instant
        if study.cycle or study.no_cycle:
            return Obstacle.PERIODIC
        if not self.applies or (~instant.counters).sum() > _MOST_FOR_POLYNOMIAL:
            return Obstacle.TOO_MANY_STATES

        if study.system is not None and len(study.system.strains()) > 1:
            return Obstacle.SEVERAL_STRAINS
        # With importation, R0 = 1 is no threshold for the endemic states.
        r0 = None if instant.importing_flows else study.r0
        formula = None if r0 is None else _or_none(self._r0())

        steps = _STEPS if study.has_placeholders else _POLYNOMIAL_STEPS

        def work() -> EndemicPolynomial:
            algebra = Algebra(instant.full if instant.importing_flows else instant.isolated)
            found = eliminated(algebra, instant, r0, steps * _SHARE_FOR_ELIMINATION)
            if not agrees(found, algebra, states):
                raise NoFormula(Obstacle.OTHER_NUMBERS)
            return as_printed(found, algebra, formula)

        return self._attempt("endemic polynomial", work, steps)

    # The next-generation matrix and R0.

    @property
    def matrices(self) -> InfectionMatrices | None:
        return _or_none(self._matrices())

    def _matrices(self) -> InfectionMatrices | Reason:
        study = self.study
        if study.linear is None:
            return Obstacle.NO_R0
        if obstacle := self._obstacle(len(study.linear.at)):
            return obstacle
        linear = study.linear

        def work() -> InfectionMatrices:
            pair = linearisation.infection_matrices(study, self.algebra, self.at_free_state)
            if not r0_checks.matrices_agree(pair.F, pair.V, linear, self.free_numbers()):
                raise NoFormula(Obstacle.OTHER_NUMBERS)
            return pair

        return self._attempt("matrices", work)

    def free_numbers(self) -> dict[Formula, float]:
        """The value of each parameter, let and disease-free size."""
        sizes = zip(self.free_sizes.values(), self.study.free_state.state.tolist(), strict=True)
        return self.algebra.numbers() | dict(sizes)

    def paper_form(self) -> PaperForm:
        return PaperForm(self.algebra, self.free_numbers())

    @property
    def branches(self) -> list[Formula]:
        """The side of each `min`, `max` or `if` that is assumed at the disease-free state."""
        found = []
        for result in (self.matrices, self.free_state):
            if result is not None:
                found += result.branches
        return found

    @property
    def next_generation(self) -> FormulaMatrix | None:
        return _or_none(self._next_generation())

    def _next_generation(self) -> FormulaMatrix | Reason:
        if self.study.system is None:
            return Obstacle.NO_R0
        pair = self._matrices()
        if isinstance(pair, Reason):
            return pair
        return self._attempt(
            "next generation", lambda: whole_matrix(pair.F, pair.V, self.paper_form().best)
        )

    @property
    def short_matrices(self) -> dict[str, FormulaMatrix]:
        """Those of F, V and K = F V^-1 that have formulas, with the abbreviations of R0."""
        found, pair, K = self._r0(), self.matrices, self.next_generation
        if pair is None:
            return {}
        F, V = pair.F, pair.V
        if isinstance(found, R0Formula):
            F, V, form = found.F, found.V, PaperForm(self.algebra, found.numbers)
            K = _or_none(self._attempt("short K", lambda: whole_matrix(F, V, form.best)))
        return {"F": F, "V": V} | ({} if K is None else {"K": K})

    @property
    def r0_outcome(self) -> R0Formula | Reason:
        return self._r0()

    def _r0(self) -> R0Formula | Reason:
        return self._once("checked r0", self._checked_r0)

    def _checked_r0(self) -> R0Formula | Reason:
        system = self.study.system
        if system is None:
            return Obstacle.NO_R0
        if self.study.cycle:
            return Obstacle.PERIODIC
        if not self.applies or len(system.at) > MOST_STATES:
            return Obstacle.TOO_MANY_STATES
        if not r0_checks.may_have_formula(system):
            return Obstacle.HIGH_DEGREE
        pair = self._matrices()
        if isinstance(pair, Reason):
            return pair
        sizes, instant = self.sizes, self.study.instant
        populations = {
            self.algebra.states[at].name: number
            for number, members in enumerate(instant.isolated.populations)
            for at in members
        }
        infected = {name: populations[name] for name in self.study.structure.roles.infected}

        def work() -> R0Formula:
            form, literal = self.paper_form(), self.literal_sizes()
            return r0_formula(pair.F, pair.V, infected, self.algebra, form, sizes, literal)

        found = self._attempt("r0", work)
        if isinstance(found, Reason):
            return found
        if r0_checks.agrees(found, self.study, self.algebra, self.conditions):
            return found
        return Obstacle.FAILED_CHECK

    @property
    def has_fixed_sizes(self) -> bool:
        """Whether R0 reads a size, such as S_0, that holds a number from the initial state."""
        found = self._r0()
        return isinstance(found, R0Formula) and not self.literal_sizes().isdisjoint(found.where)

    def literal_sizes(self) -> set[Formula]:
        """The symbols of the sizes that hold a number from the initial state."""
        free = self.study.free_state
        return equilibrium_formulas.literal_sizes(self.algebra, free, self.sizes, self.free_sizes)

    @property
    def sensitivities(self) -> dict[str, Formula]:
        return _or_none(self._from_r0(sensitivity_formulas)) or {}

    @property
    def thresholds(self) -> dict[str, Formula]:
        return _or_none(self._from_r0(threshold_formulas)) or {}

    def _from_r0(self, derive: _FromR0) -> dict[str, Formula] | Reason:
        found = self.r0_outcome
        r0 = found.whole if isinstance(found, R0Formula) else None
        if r0 is None or r0 == 0 or r0.has(sympy.Max):
            return {}
        return self._attempt(derive, lambda: derive(r0))

    def value_of(self, formula: Formula | None) -> float | None:
        """The number of a formula; None if it reads a parameter or size that has no real value."""
        if formula is None:
            return None
        with self._turns:
            whole = self.algebra.written_out(formula)
            parameters = self.algebra.parameters | self._endemic_parameters
        if not whole.free_symbols <= parameters.keys():
            return None
        used = {symbol: parameters[symbol] for symbol in whole.free_symbols}
        placeholders = {*self.study.missing, *self.study.unsized}
        if any(ref.name in placeholders for ref in used.values()):
            return None
        values = self.study.instant.values
        numbers = {s: float(values[ref.name][position_of(ref)]) for s, ref in used.items()}
        return evaluate(whole, numbers)

    # Jacobians.

    @property
    def free_jacobian(self) -> FormulaMatrix | None:
        """At the disease-free state, in the symbols of its sizes."""
        return _or_none(self._free_jacobian())

    def _free_jacobian(self) -> FormulaMatrix | Reason:
        self._r0()  # The step before this one.
        state = self.study.free_state.state
        if obstacle := self._obstacle(len(state)):
            return obstacle
        return self._attempt(
            "free jacobian",
            lambda: linearisation.jacobian_at(self.algebra, state, self.at_free_state),
        )

    @property
    def short_jacobians(self) -> tuple[FormulaMatrix | None, FormulaMatrix | None]:
        """At any state and at the disease-free one, with R0's abbreviations and named totals."""
        general, free, found = self.jacobian, self.free_jacobian, self._r0()
        meanings = found.where if isinstance(found, R0Formula) else {}

        def work() -> tuple[FormulaMatrix | None, FormulaMatrix | None]:
            # A let such as N stands for the total here, and for its initial value in R0.
            totals = {s: f for s, f in self.algebra.named_totals().items() if s not in meanings}
            return (
                None if general is None else linearisation.abbreviated(general, meanings | totals),
                None if free is None else linearisation.abbreviated(free, meanings),
            )

        return _or_none(self._attempt("short jacobians", work)) or (general, free)

    @property
    def jacobian(self) -> FormulaMatrix | None:
        """At any state, with importation on and with t left as a symbol."""
        return _or_none(self._jacobian())

    def _jacobian(self) -> FormulaMatrix | Reason:
        study = self.study
        if not study.structure.is_written_out or study.definition.size > MOST_STATES:
            return Obstacle.TOO_MANY_STATES
        self._free_jacobian()  # The step before this one.

        def work() -> FormulaMatrix:
            general = Algebra(study.instant.full, frozen=False)
            found = linearisation.jacobian(general, general.rates)
            self.algebra.parameters = self.algebra.parameters | general.parameters
            self.algebra.abbreviations = self.algebra.abbreviations | general.abbreviations
            return found

        return self._attempt("jacobian", work)
