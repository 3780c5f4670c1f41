"""R0 as a number and as a formula, with the figures that go with it."""

from __future__ import annotations

from collections.abc import Callable

from compartml.analysis.formulas.abbreviations import written_out
from compartml.analysis.formulas.model_formulas import Formulas
from compartml.analysis.formulas.r0_formula import NamedPart, R0Formula
from compartml.analysis.r0.study import Study, without_noise
from compartml.analysis.reasons import Cause, Missing
from compartml.analysis.records import R0Part
from compartml.numerics.budget import Stop
from compartml.symbolic.expressions import Formula, Obstacle


class R0Result:
    """`formulas` is called only when a formula is needed, since the algebra is slow."""

    def __init__(self, study: Study, formulas: Callable[[], Formulas]) -> None:
        self._study, self._formulas = study, formulas

    @property
    def _found(self) -> R0Formula | None:
        outcome = self._formulas().r0_outcome
        return outcome if isinstance(outcome, R0Formula) else None

    @property
    def value(self) -> float | None:
        if self._study.has_placeholders:
            # The formula gives a number if it needs none of the missing values.
            return self._formulas().value_of(self.formula)
        return self._study.r0

    @property
    def missing(self) -> Missing | None:
        """Why there is no value."""
        study = self._study
        if self.value is not None or study.no_r0:
            return study.no_r0
        sizes = [f"the initial size of {name}" for name in study.unsized]
        return Missing(Cause.NO_VALUES, (*study.missing, *sizes))

    @property
    def formula(self) -> Formula | None:
        """In the spec's parameters alone."""
        return self._found.whole if self._found else None

    @property
    def short_formula(self) -> Formula | None:
        """In terms of `abbreviations`. It may exist where `formula` does not."""
        return self._found.short if self._found else None

    @property
    def formula_in_parts(self) -> Formula | None:
        """In terms of the names of `parts`."""
        return self._found.outline if self._found else None

    @property
    def parts(self) -> list[R0Part]:
        found, names = self._found, self._study.structure.roles.infected
        if found is None:
            return []
        return [
            R0Part(
                name=part.symbol.name,
                formula=part.full,
                value=self._value_of(part, found),
                short_formula=part.short,
                infectious=[names[at] for at in part.origin.route.infectious],
                receiving=[names[at] for at in part.origin.route.caused],
            )
            for part in found.parts
        ]

    def _value_of(self, part: NamedPart, found: R0Formula) -> float | None:
        if self._study.has_placeholders:
            return self._formulas().value_of(written_out(part.full, found.where))
        return without_noise(found.numbers[part.symbol])

    @property
    def obstacle(self) -> Stop | Obstacle | None:
        """Why there is not even a short formula."""
        outcome = self._formulas().r0_outcome
        return None if isinstance(outcome, R0Formula) else outcome

    @property
    def abbreviations(self) -> dict[Formula, Formula]:
        return dict(self._found.where) if self._found else {}

    @property
    def generations_per_cycle(self) -> int:
        return self._study.cycle_length

    @property
    def full_cycle(self) -> float | None:
        return None if self.value is None else self.value**self.generations_per_cycle

    @property
    def period(self) -> float | None:
        return self._study.cycle.period.length if self._study.cycle else None

    @property
    def time_averaged(self) -> float | None:
        return self._study.cycle.averaged.radius if self._study.cycle else None

    @property
    def time_averaged_full_cycle(self) -> float | None:
        averaged = self.time_averaged
        return None if averaged is None else averaged**self.generations_per_cycle

    @property
    def at_start(self) -> float | None:
        return self._study.at_start
