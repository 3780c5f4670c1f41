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
    def sizes_as_parameters(self) -> dict[Formula, Formula]:
        """Each size from the initial state that is the value of just one parameter of the formula.

        With S = 990, I = 10 and the rate beta*S*I/N, a parameter N = 1000 is meant as that size.
        """
        if self._found is None or self.formula is None or self._study.has_placeholders:
            return {}
        formulas, found = self._formulas(), {}
        values = {s: formulas.value_of(s) for s in sorted(self.formula.free_symbols, key=str)}
        for symbol, size in self._found.where.items():
            equal = [s for s, value in values.items() if size.is_number and value == float(size)]
            if len(equal) == 1:
                short = self._found.short.xreplace({symbol: equal[0]})
                # Unless it cancels, the equal values may be a coincidence.
                if equal[0] not in written_out(short, self._found.where).free_symbols:
                    found[symbol] = equal[0]
        return found

    @property
    def published_formula(self) -> Formula | None:
        """`formula`, but beta/gamma for 1000*beta/(N*gamma). It then holds for this N only."""
        if self._found is None or not self.sizes_as_parameters:
            return self.formula
        return written_out(self._found.short.xreplace(self.sizes_as_parameters), self._found.where)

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
