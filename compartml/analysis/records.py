"""The parts of an analysis, as users receive them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.stability import Stability
from compartml.analysis.formulas.formulas import Formulas
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.r0.study import Study
from compartml.model.values import Values
from compartml.notation.formulas import formula_latex, formula_text
from compartml.symbolic.pickling import as_written


@dataclass(frozen=True)
class Equilibrium:
    """A state at rest. A size is None if it has no number: it keeps counting, or lacks values."""

    state: dict[str, float | None]
    stability: Stability
    # Rightmost first, without the zero of each conserved total.
    eigenvalues: np.ndarray
    # False for a state at which R0 is evaluated although the model does not rest there.
    is_equilibrium: bool
    _jacobian: Callable[[], Any] = field(repr=False)
    _formulas: Callable[[], tuple[dict[str, Any], list[Any]]] = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """What is computed when first read is computed now, since a closure does not pickle."""
        computed = {"jacobian": self.jacobian, "_closed_form": self._closed_form}
        return as_written(vars(self) | computed | {"_jacobian": None, "_formulas": None})

    @functools.cached_property
    def jacobian(self) -> np.ndarray | sparse.csr_array | None:
        """In numbers; sparse for a large model, and None if there are no numbers."""
        return self._jacobian()

    @functools.cached_property
    def _closed_form(self) -> tuple[dict[str, Any], list[Any]]:
        return self._formulas()

    @property
    def formulas(self) -> dict[str, Any]:
        """A sympy expression in the parameters for each size that has a short one."""
        return self._closed_form[0]

    @property
    def conditions(self) -> list[Any]:
        """Expressions that are zero at these values, and must be for the formulas to hold."""
        return self._closed_form[1]


@dataclass(frozen=True)
class ConservedTotal:
    weights: dict[str, float]
    total: float | None


class ReproductionNumber:
    """R0. Where `value` or `formula` is None, `reason` or `formula_reason` says why."""

    def __init__(self, study: Study, formulas: Callable[[], Formulas]) -> None:
        self._study, self._formulas = study, formulas

    @property
    def _found(self) -> R0Formula | None:
        found = self._formulas().r0_outcome
        return found if isinstance(found, R0Formula) else None

    @property
    def value(self) -> float | None:
        if self._study.has_placeholders:
            return self._formulas().value_of(self.formula)
        return self._study.r0

    @property
    def reason(self) -> str | None:
        study = self._study
        if self.value is not None or study.no_r0_reason:
            return study.no_r0_reason
        lacking = [*study.missing, *(f"the initial size of {name}" for name in study.unsized)]
        return f"there is no value for {', '.join(lacking)}"

    @property
    def formula(self) -> Any:
        """A sympy expression in the spec's parameters alone."""
        return self._found.whole if self._found else None

    @property
    def formula_reason(self) -> str | None:
        found = self._formulas().r0_outcome
        if not isinstance(found, R0Formula):
            return found.value
        return "it needs a disease-free size that has no formula" if found.whole is None else None

    @property
    def short_formula(self) -> Any:
        """The formula as a paper would print it, in terms of `abbreviations`."""
        return self._found.short if self._found else None

    @property
    def abbreviations(self) -> dict[Any, Any]:
        return dict(self._found.where) if self._found else {}

    @property
    def latex(self) -> str | None:
        return None if self.formula is None else formula_latex(self.formula)

    @property
    def generations_per_cycle(self) -> int:
        """How many infections lead from a host to the next of its kind: 2 with a vector."""
        return self._study.cycle_length

    @property
    def full_cycle(self) -> float | None:
        """The number over a whole cycle, such as from human to mosquito to human."""
        return None if self.value is None else self.value**self.generations_per_cycle

    @property
    def period(self) -> float | None:
        return self._study.cycle.period.length if self._study.cycle else None

    @property
    def time_averaged(self) -> float | None:
        """For periodic rates, the number from F and V averaged over a period."""
        return self._study.cycle.averaged.radius if self._study.cycle else None

    @property
    def time_averaged_full_cycle(self) -> float | None:
        averaged = self.time_averaged
        return None if averaged is None else averaged**self.generations_per_cycle

    @property
    def at_start(self) -> float | None:
        """The effective number in the initial state, where some may be ill or immune."""
        return self._study.at_start

    def __reduce__(self) -> tuple[Any, ...]:
        return _reproduction_number, (self._study.declared, self._study.at)

    def __repr__(self) -> str:
        shown = [f"{self.value:.6g}"] if self.value is not None else []
        shown += [formula_text(self.formula)] if self.formula is not None else []
        return " = ".join(["R0", *shown]) if shown else f"no R0: {self.reason}"


def _reproduction_number(values: Values, at: float | None) -> ReproductionNumber:
    """Makes one again after pickling."""
    study = Study(values, at)
    return ReproductionNumber(study, functools.cache(lambda: Formulas(study)))
