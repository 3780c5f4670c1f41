"""The symbolic results of a study. Each has a budget, and each is checked against the numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import Algebra, derivative_of, evaluate, rational
from compartml.analysis.formulas.closed_form import (
    ClosedForm,
    branches,
    closed_form,
    initial_sizes,
    law_equations,
    local,
    staying_empty,
)
from compartml.analysis.formulas.r0_formula import (
    LONGEST_SIZE,
    R0Formula,
    r0_formula,
    sensitivity_formulas,
    threshold_formulas,
)
from compartml.analysis.formulas.radius import has_short_radius, next_generation_matrix
from compartml.analysis.lazy import Turns, lazy
from compartml.analysis.r0.responses import Responses
from compartml.analysis.r0.study import Study
from compartml.expr.tree import Ref
from compartml.model.entries import position_of
from compartml.numerics import matrices
from compartml.numerics.budget import Stop, charge
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    Obstacle,
    Reason,
    attempt,
    paid,
    size,
)

T = TypeVar("T")
# A few seconds' work for each result. An endemic state gets less, as there may be many.
_STEPS, _ENDEMIC_STEPS = 2_000_000, 500_000
MOST_STATES, _MOST_FOR_ENDEMIC = 100, 8
# Names and numbers in all entries of K. A longer matrix is slow even to print.
_LONGEST_MATRIX = 100_000


@dataclass(frozen=True)
class Matrices:
    F: FormulaMatrix
    V: FormulaMatrix
    # The side of each `min`, `max` or `if` on the compartments that the two assume.
    branches: list[Formula]


def _or_none(result: T | Reason) -> T | None:
    return None if isinstance(result, Reason) else result


class Formulas:
    """Each step may add names to `algebra`, so each first asks for the steps before it.

    The results, and the work charged for them, are then the same in whatever order they are read.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.applies = study.structure.is_written_out and study.cycle is None
        self.algebra = Algebra(study.instant.isolated)
        # The symbol of each compartment's size at the disease-free state.
        self.free_sizes = {
            state: self.algebra.fresh(
                state.name.replace("[", "_0[", 1) if "[" in state.name else f"{state}_0"
            )
            for state in (self.algebra.states if self.applies else ())
        }
        # The parameters that only importation reads, found with the endemic states.
        self._later_parameters: dict[Formula, Ref] = {}
        self._outcomes: dict[Hashable, Any] = {}
        self._turns = Turns()

    def _once(self, key: Hashable, work: Callable[[], T], steps: int = _STEPS) -> T | Reason:
        """Threads take turns, since `work` may add names to `algebra`."""
        with self._turns, np.errstate(all="ignore"):
            if key not in self._outcomes:
                self._outcomes[key] = attempt(steps, work)
            return self._outcomes[key]

    def _hindrance(self, count: int) -> Reason | None:
        """Why there can be no formula that involves so many states."""
        if self.study.cycle:
            return Obstacle.PERIODIC
        if not self.applies or count > MOST_STATES:
            return Obstacle.TOO_MANY_STATES
        changes = self._once("changes", lambda: self.algebra.changes)
        return changes if isinstance(changes, Reason) else None

    def outcomes(self) -> dict[str, object]:
        """Each result besides R0 and the endemic states, or why it is missing, by its title."""
        found: dict[str, object] = {
            "the disease-free state": self._free_state,
            "F and V": self._matrices,
            "the next-generation matrix": self._next_generation,
            "the Jacobian": self._jacobian,
            "the disease-free Jacobian": self._free_jacobian,
        }
        for title, derive in (
            ("the sensitivity indices", sensitivity_formulas),
            ("the thresholds", threshold_formulas),
        ):
            # These are slow, and are printed only in place of missing numbers.
            if self.study.has_placeholders or self._outcomes.get(derive) is Stop.OUT_OF_TIME:
                found[title] = self._from_r0(derive)
        return found

    @property
    def free_state(self) -> ClosedForm | None:
        return _or_none(self._free_state)

    @property
    def _free_state(self) -> ClosedForm | Reason:
        found = self.study.free_state

        def work() -> ClosedForm:
            sizes = initial_sizes(self.algebra)
            start = [
                sympy.Add(*(sizes[j] for j in np.flatnonzero(found.counted_in == at)))
                for at in range(len(sizes))
            ]
            fixed = {int(at): start[at] for at in np.flatnonzero(~found.free)}
            laws = law_equations(self.algebra, found.laws, start)
            form = closed_form(self.algebra, found.state, found.free, fixed, laws)
            return self._checked(self.algebra, form, found.state)

        return self._hindrance(len(found.state)) or self._once("free state", work)

    @staticmethod
    def _checked(algebra: Algebra, form: ClosedForm, state: np.ndarray) -> ClosedForm:
        numbers = algebra.numbers()
        agree = (
            f is not None
            and math.isclose(evaluate(f, numbers), y, rel_tol=1e-6, abs_tol=1e-12 * state.max())
            for f, y in zip(form.state, state, strict=True)
        )
        pairs = zip(form.state, agree, strict=True)
        return replace(form, state=[f if holds else None for f, holds in pairs])

    def endemic(self, state: np.ndarray) -> ClosedForm | None:
        return _or_none(self.endemic_outcome(state))

    def endemic_outcome(self, state: np.ndarray) -> ClosedForm | Reason:
        instant = self.study.instant
        if not self.applies or (~instant.counters).sum() > _MOST_FOR_ENDEMIC:
            return Obstacle.TOO_MANY_STATES

        def work() -> ClosedForm:
            algebra = Algebra(instant.full)
            algebra.changes  # noqa: B018  (Registers the parameters before their numbers are read.)
            laws = law_equations(algebra, instant.laws, initial_sizes(algebra))
            form = self._checked(
                algebra, closed_form(algebra, state, ~instant.counters, {}, laws), state
            )
            self._later_parameters = self._later_parameters | algebra.parameters
            whole = [
                f if f is None or size(f) > LONGEST_SIZE else algebra.written_out(f)
                for f in form.state
            ]
            pairs = zip(whole, instant.counters, strict=True)
            return replace(
                form,
                state=[
                    None if counter or f is None or size(f) > LONGEST_SIZE else f
                    for f, counter in pairs
                ],
            )

        return self._once(state.tobytes(), work, _ENDEMIC_STEPS)

    @property
    def without_infection(self) -> dict[Formula, Formula]:
        infected = np.flatnonzero(self.study.instant.infected)
        return {self.algebra.states[at]: sympy.S.Zero for at in infected}

    @lazy
    def at_free_state(self) -> dict[Formula, Formula]:
        """Each compartment as zero, or as the symbol of its disease-free size."""
        algebra, form, found = self.algebra, self.free_state, self.study.free_state
        infected, empty = self.study.instant.infected, self.without_infection

        def work() -> dict[Formula, Formula]:
            changes = [local(change, algebra, found.state) for change in algebra.changes]
            return staying_empty(algebra, changes, (found.state == 0) & ~infected, empty)

        if form is None:
            return self.free_sizes | empty | (_or_none(self._once("empty", work)) or {})
        pairs = zip(algebra.states, form.state, strict=True)
        return self.free_sizes | empty | {symbol: sympy.S.Zero for symbol, f in pairs if f == 0}

    @lazy
    def sizes(self) -> dict[Formula, Formula]:
        """The formula behind each symbol of a disease-free size, where there is one."""
        pairs = zip(
            self.free_sizes.values(), self.free_state.state if self.free_state else (), strict=False
        )
        return {
            symbol: formula for symbol, formula in pairs if formula is not None and formula != 0
        }

    @property
    def matrices(self) -> Matrices | None:
        return _or_none(self._matrices)

    @property
    def _matrices(self) -> Matrices | Reason:
        linear = self.study.linear
        if linear is None:
            return Obstacle.NO_R0
        return self._hindrance(len(linear.at)) or self._once("matrices", self._linearised)

    def _linearised(self) -> Matrices:
        study, algebra, at_state = self.study, self.algebra, self.at_free_state
        names, state = list(study.structure.roles.infected), study.free_state.state
        F, V = sympy.zeros(len(names)), sympy.zeros(len(names))
        columns = {sympy.Symbol(name): at for at, name in enumerate(names)}
        taken = []
        for flow, rate in zip(study.structure.model.flows, algebra.rates, strict=True):
            rows = {
                names.index(m.name): rational(c) for m, c in flow.changes.items() if m.name in names
            }
            if not rows:
                continue
            taken += branches(rate, algebra, state)
            rate = local(rate, algebra, state)
            for symbol in sorted(rate.free_symbols & columns.keys(), key=columns.__getitem__):
                terms = sympy.Add.make_args(paid(derivative_of(rate, symbol), 0.5))
                terms = tuple(term.xreplace(at_state) for term in terms)
                derivative = sympy.Add(
                    *(term for term in terms if not term.has(sympy.nan, sympy.zoo))
                )
                for row, count in rows.items():
                    charge(50)
                    is_new = count > 0 and study.structure.roles.is_infection(flow)
                    (F if is_new else V)[row, columns[symbol]] += count * (
                        derivative if is_new else -derivative
                    )
        return Matrices(F, V, taken)

    @property
    def next_generation(self) -> FormulaMatrix | None:
        return _or_none(self._next_generation)

    @property
    def _next_generation(self) -> FormulaMatrix | Reason:
        if self.study.system is None:
            return Obstacle.NO_R0
        if isinstance(pair := self._matrices, Reason):
            return pair

        def work() -> FormulaMatrix | Reason:
            K = next_generation_matrix(pair.F, pair.V, list(range(pair.V.cols)))
            return K if sum(map(size, K.values())) <= _LONGEST_MATRIX else Obstacle.TOO_LONG

        return self._once("next generation", work)

    @lazy
    def r0_outcome(self) -> R0Formula | Reason:
        system = self.study.system
        if system is None:
            return Obstacle.NO_R0
        if self.study.cycle or not self.applies or len(system.at) > MOST_STATES:
            return Obstacle.PERIODIC if self.study.cycle else Obstacle.TOO_MANY_STATES
        assert isinstance(system.F, np.ndarray)
        K = matrices.solver(system.V)(system.F.T, "T").T
        if not has_short_radius(K[np.ix_(system.receives, system.receives)]):
            return Obstacle.HIGH_DEGREE
        if isinstance(pair := self._matrices, Reason):
            return pair
        sizes = {symbol: self.sizes.get(symbol) for symbol in self.free_sizes.values()}
        found = self._once("r0", lambda: r0_formula(pair.F, pair.V, self.algebra, sizes))
        return found if isinstance(found, Reason) or self._agrees(found) else Obstacle.FAILED_CHECK

    def _agrees(self, found: R0Formula) -> bool:
        """Compares with the spectral radius, here and at other values that keep the conditions."""
        study, algebra = self.study, self.algebra
        if found.whole is None:
            numbers = algebra.numbers() | dict(
                zip(self.free_sizes.values(), study.free_state.state.tolist(), strict=True)
            )
            numbers |= {s: evaluate(f, numbers) for s, f in found.where.items() if s not in numbers}
            return math.isclose(evaluate(found.short, numbers), study.r0 or 0.0, rel_tol=1e-7)
        tied = {s for condition in self.conditions for s in condition.free_symbols}
        values, random = study.instant.values, np.random.default_rng(0)
        given: dict[str, np.ndarray] = {}
        for symbol, ref in sorted(algebra.parameters.items(), key=lambda item: item[0].name):
            if symbol not in tied:
                array = given.setdefault(ref.name, np.full(values[ref.name].shape, np.nan))
                array[position_of(ref)] = values[ref.name][position_of(ref)] * random.uniform(
                    0.99, 0.999
                )
        points = (
            (values, study.r0),
            (values.changed(given), Responses(study).r0_at(given, is_checked=False)),
        )
        return all(
            math.isclose(
                evaluate(found.whole, algebra.numbers(v)), r0 or 0.0, rel_tol=1e-7, abs_tol=1e-13
            )
            for v, r0 in points
        )

    @property
    def conditions(self) -> list[Formula]:
        return self.free_state.conditions if self.free_state else []

    @property
    def branches(self) -> list[Formula]:
        """The side of each `min`, `max` or `if` that is assumed at the disease-free state."""
        return [b for part in (self.matrices, self.free_state) if part for b in part.branches]

    @lazy
    def rests_on_initial_sizes(self) -> bool:
        """Whether R0's formula shows a number that is really a total of literal initial sizes."""
        found, pair, free = self.r0_outcome, self.matrices, self.study.free_state
        if not isinstance(found, R0Formula) or found.whole is None or pair is None:
            return False
        if found.whole.is_number:
            return False
        # The sizes of these compartments come from the initial ones.
        held = set(itertools.compress(self.free_sizes.values(), free.laws.members | ~free.free))
        used = (pair.F.free_symbols | pair.V.free_symbols) & self.sizes.keys() & held
        sizes = [self.algebra.written_out(self.sizes[symbol]) for symbol in used]
        return _has_count(found.whole) and any(map(_has_count, sizes))

    def value_of(self, formula: Formula | None) -> float | None:
        """The number of a formula, if it does not rest on a stand-in."""
        if formula is None:
            return None
        with self._turns:
            whole, refs = self.algebra.written_out(formula), self.algebra.parameters
            refs = refs | self._later_parameters
        unknown, values = {*self.study.missing, *self.study.unsized}, self.study.instant.values
        used = {symbol: refs[symbol] for symbol in whole.free_symbols}
        if any(ref.name in unknown for ref in used.values()):
            return None
        return evaluate(
            whole, {s: float(values[ref.name][position_of(ref)]) for s, ref in used.items()}
        )

    def _from_r0(
        self, derive: Callable[[Formula], dict[str, Formula]]
    ) -> dict[str, Formula] | Reason:
        found = self.r0_outcome
        whole = found.whole if isinstance(found, R0Formula) else None
        if whole is None or whole == 0 or whole.has(sympy.Max):
            return {}
        return self._once(derive, lambda: derive(whole))

    @property
    def sensitivities(self) -> dict[str, Formula]:
        return _or_none(self._from_r0(sensitivity_formulas)) or {}

    @property
    def thresholds(self) -> dict[str, Formula]:
        return _or_none(self._from_r0(threshold_formulas)) or {}

    @property
    def jacobian(self) -> FormulaMatrix | None:
        """In general, with t left as a symbol."""
        return _or_none(self._jacobian)

    @property
    def _jacobian(self) -> FormulaMatrix | Reason:
        study = self.study
        if not study.structure.is_written_out or study.definition.size > MOST_STATES:
            return Obstacle.TOO_MANY_STATES
        self._free_jacobian  # noqa: B018  (The last step that reads the abbreviations.)

        def work() -> FormulaMatrix:
            algebra = Algebra(study.instant.full, frozen=False)
            found = _jacobian(algebra, algebra.rates)
            self.algebra.parameters = self.algebra.parameters | algebra.parameters
            self.algebra.abbreviations = self.algebra.abbreviations | algebra.abbreviations
            return found

        return self._once("jacobian", work)

    @property
    def free_jacobian(self) -> FormulaMatrix | None:
        """At the disease-free state, in the symbols of its sizes."""
        return _or_none(self._free_jacobian)

    @property
    def _free_jacobian(self) -> FormulaMatrix | Reason:
        algebra, state = self.algebra, self.study.free_state.state
        self.r0_outcome  # noqa: B018

        def work() -> FormulaMatrix | Reason:
            at_state = self.at_free_state
            rates = [local(rate, algebra, state) for rate in algebra.rates]
            found = _jacobian(algebra, rates, at_state)
            return Obstacle.UNDEFINED if found.has(sympy.nan, sympy.zoo) else found

        return self._hindrance(len(state)) or self._once("free jacobian", work)


def _has_count(formula: Formula) -> bool:
    """Whether it has a number besides exponents and the 2 and 4 of a quadratic's root."""
    if formula.is_Number:
        return abs(formula) not in (0, 1, 2, 4, sympy.S.Half)
    return any(map(_has_count, formula.args[:1] if formula.is_Pow else formula.args))


def _jacobian(
    algebra: Algebra, rates: list[Formula], at_state: dict[Formula, Formula] | None = None
) -> FormulaMatrix:
    column = {state: at for at, state in enumerate(algebra.states)}
    terms: dict[tuple[int, int], list[Formula]] = {}
    for flow, rate in zip(algebra.definition.flows, rates, strict=True):
        for state in sorted(rate.free_symbols & column.keys(), key=column.__getitem__):
            derivative = paid(derivative_of(rate, state), 0.2)
            for member, count in flow.changes.items():
                charge(30)
                place = column[sympy.Symbol(member.name)], column[state]
                terms.setdefault(place, []).append(rational(count) * derivative)
    matrix = sympy.zeros(len(column))
    for place, parts in terms.items():
        entry = sympy.Add(*parts)
        matrix[place] = paid(entry, 0.3).xreplace(at_state) if at_state else entry
    return matrix
