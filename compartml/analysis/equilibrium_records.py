"""Turns states of rest into the records that users get: sizes, stability and formulas."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from compartml.analysis.dynamics.stability import NO_EIGENVALUES, Stability, judge_state
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.formulas.closed_form import ClosedForm
from compartml.analysis.formulas.model_formulas import Formulas
from compartml.analysis.r0.study import Study, without_noise
from compartml.analysis.records import Equilibrium, NumericJacobian, SizeFormulas
from compartml.numerics import matrices

# Closer to 1 than this, R0 does not decide stability.
_AT_THRESHOLD = 1e-7
# A Jacobian with more entries than this is not multiplied out.
_MOST_JACOBIAN_ENTRIES = 2e7

Judgement = tuple[np.ndarray, Stability]
_UNDECIDED: Judgement = (NO_EIGENVALUES, "undecided")


class EquilibriumRecords:
    def __init__(self, study: Study, formulas: Callable[[], Formulas]) -> None:
        self._study, self._formulas = study, formulas
        self._names = study.definition.state_names

    def disease_free(self, r0: float | None) -> Equilibrium:
        """The state at which R0 is evaluated. For periodic rates, that at the start of a period."""
        study = self._study
        found = study.free_state
        has_rest = not found.unsettled or study.cycle is not None
        is_equilibrium = has_rest and not study.instant.importing_flows and not study.no_cycle
        state = study.cycle.state if study.cycle else found.state
        judgement = self._judge_disease_free(state, r0) if is_equilibrium else _UNDECIDED
        return self._record(
            state, found.field, lambda: self._formulas().free_state, judgement, is_equilibrium
        )

    def other_disease_free(self, state: np.ndarray) -> Equilibrium:
        field = self._study.instant.isolated
        return self._record(state, field, lambda: None, self._judge(state, field))

    def endemic(self, state: np.ndarray) -> Equilibrium:
        field = self._study.instant.full
        return self._record(
            state, field, lambda: self._formulas().endemic(state), self._judge(state, field)
        )

    def _judge(self, state: np.ndarray, field: VectorField) -> Judgement:
        if self._study.has_placeholders:
            return _UNDECIDED
        return judge_state(self._study.instant, field, state)

    def _judge_disease_free(self, state: np.ndarray, r0: float | None) -> Judgement:
        """By the eigenvalues where there are any, and otherwise by R0."""
        study = self._study
        found = study.free_state
        cannot_be_linearised = study.linear is not None and study.growth_rate is None
        if cannot_be_linearised:
            return _UNDECIDED
        eigenvalues, stability = _UNDECIDED
        fades = r0 is not None and r0 < 1 - _AT_THRESHOLD and not found.is_one_of_many
        if study.cycle:
            stability = "stable" if fades else "undecided"
        elif study.definition.size <= matrices.MOST_DENSE and not found.is_on_a_switch:
            eigenvalues, stability = self._judge(state, study.instant.isolated)
        elif fades:
            stability = found.stability_without_disease
        if r0 is not None and r0 > 1 + _AT_THRESHOLD:
            stability = "unstable"
        return eigenvalues, stability

    def _record(
        self,
        state: np.ndarray,
        field: VectorField,
        closed_form: Callable[[], ClosedForm | None],
        judgement: Judgement,
        is_equilibrium: bool = True,
    ) -> Equilibrium:
        closed_form = functools.cache(closed_form)
        if self._study.has_placeholders:
            sizes = self._sizes_from(closed_form())
        else:
            sizes = self._sizes(state, field)
        eigenvalues, stability = judgement
        return Equilibrium(
            sizes,
            stability,
            eigenvalues,
            is_equilibrium,
            lambda: self._jacobian(state, field),
            lambda: self._size_formulas(closed_form()),
        )

    def _sizes(self, state: np.ndarray, field: VectorField) -> dict[str, float | None]:
        """A counter that keeps growing has no size. One that stands keeps its initial size."""
        counters = self._study.instant.counters
        is_growing = counters & (field.balance(state)[1] > 0)
        is_untouched = counters & (state == 0) & ~is_growing
        state = np.where(is_untouched, self._study.free_state.start, state)
        return {
            name: None if grows else without_noise(size)
            for name, size, grows in zip(self._names, state, is_growing, strict=True)
        }

    def _sizes_from(self, form: ClosedForm | None) -> dict[str, float | None]:
        """With values missing, a size has a number only if its formula needs none of them."""
        if form is None:
            return dict.fromkeys(self._names)
        return dict(zip(self._names, map(self._formulas().value_of, form.state), strict=True))

    def _jacobian(self, state: np.ndarray, field: VectorField) -> NumericJacobian:
        if self._study.has_placeholders or self._study.cycle:
            return None
        matrix = field.jacobian(state)
        if isinstance(matrix, np.ndarray):
            return matrix
        entries, is_exact = matrix.explicit(_MOST_JACOBIAN_ENTRIES)
        return entries if is_exact else None

    def _size_formulas(self, form: ClosedForm | None) -> SizeFormulas:
        if form is None:
            return {}, []
        written_out = self._formulas().algebra.written_out
        pairs = zip(self._names, form.state, strict=True)
        sizes = {name: written_out(formula) for name, formula in pairs if formula is not None}
        return sizes, form.conditions
