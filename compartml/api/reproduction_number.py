"""The public ReproductionNumber."""

from __future__ import annotations

from compartml.analysis import R0Part, Results
from compartml.notation.formulas import formula_latex, formula_text
from compartml.report.analysis_notes import no_formula_text, no_r0_text
from compartml.symbolic.expressions import Formula


class ReproductionNumber:
    """The basic reproduction number R0, as a number and as a formula.

    Where `value` or `formula` is None, `reason` or `formula_reason` says why.

    Example:
        ```python
        r0 = compartml.load("sir").analyze().r0
        r0.value  # 3.0
        r0.formula  # beta/gamma
        ```
    """

    def __init__(self, results: Results) -> None:
        self._results = results

    @property
    def value(self) -> float | None:
        """The mean number of cases that one case causes when nobody else has been infected."""
        return self._results.r0.value

    @property
    def reason(self) -> str | None:
        """Why there is no value."""
        return no_r0_text(self._results)

    @property
    def formula(self) -> Formula | None:
        """A sympy expression in the spec's parameters alone."""
        return self._results.r0.published_formula

    @property
    def formula_reason(self) -> str | None:
        """Why there is no formula."""
        return no_formula_text(self._results)

    @property
    def short_formula(self) -> Formula | None:
        """The formula as a paper would print it, in terms of `abbreviations`."""
        return self._results.r0.short_formula

    @property
    def parts(self) -> list[R0Part]:
        """The terms that a paper would name: one for each route, link of a cycle, or strain."""
        return self._results.r0.parts

    @property
    def formula_in_parts(self) -> Formula | None:
        """R0 in terms of the names of its `parts`, such as R0_A + R0_I or sqrt(R0_hv*R0_vh)."""
        return self._results.r0.formula_in_parts

    @property
    def abbreviations(self) -> dict[Formula, Formula]:
        """What each symbol of the short formula stands for, such as k1 = gamma + mu."""
        return self._results.r0.abbreviations

    @property
    def latex(self) -> str | None:
        """The formula in LaTeX."""
        return None if self.formula is None else formula_latex(self.formula)

    @property
    def generations_per_cycle(self) -> int:
        """How many infections lead from a host to the next of its kind: 2 with a vector."""
        return self._results.r0.generations_per_cycle

    @property
    def full_cycle(self) -> float | None:
        """The number over a whole cycle, such as from human to mosquito to human."""
        return self._results.r0.full_cycle

    @property
    def period(self) -> float | None:
        """The period of the rates, if R0 is the periodic one."""
        return self._results.r0.period

    @property
    def time_averaged(self) -> float | None:
        """For periodic rates, the number from F and V averaged in time. It is no threshold."""
        return self._results.r0.time_averaged

    @property
    def time_averaged_full_cycle(self) -> float | None:
        """The time-averaged number over a whole cycle of hosts."""
        return self._results.r0.time_averaged_full_cycle

    @property
    def at_start(self) -> float | None:
        """The effective number in the initial state, where some may be ill or immune."""
        return self._results.r0.at_start

    def __repr__(self) -> str:
        sides = ["R0"]
        if self.value is not None:
            sides.append(f"{self.value:.6g}")
        if self.formula is not None:
            sides.append(formula_text(self.formula))
        return " = ".join(sides) if len(sides) > 1 else f"no R0: {self.reason}"
