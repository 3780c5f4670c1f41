"""The public Analysis."""

from __future__ import annotations

from typing import Any

from compartml.analysis import (
    ConservedTotal,
    EndemicPolynomial,
    Equilibrium,
    Group,
    Invasion,
    OtherContagion,
    Results,
)
from compartml.api.reproduction_number import ReproductionNumber
from compartml.api.shown import Shown
from compartml.model.values import Values
from compartml.report.analysis_blocks import analysis_document
from compartml.report.analysis_json import analysis_data
from compartml.report.analysis_notes import notes
from compartml.report.analysis_text import analysis_text
from compartml.report.documents import SCHEMA
from compartml.report.to_latex import latex_document
from compartml.report.why import why
from compartml.symbolic.expressions import Formula, FormulaMatrix


class Analysis(Shown):
    """The result of `Model.analyze`: R0, equilibria, stability and sensitivity.

    Each part is computed when it is first read. Read `notes` before you quote a result.

    Attributes:
        r0: The basic reproduction number, as a number and as a formula.

    Example:
        ```python
        analysis = compartml.load("seir").analyze()
        analysis.r0.value
        analysis.endemic[0].state["I"]
        analysis.sensitivity["beta"]
        ```
    """

    def __init__(self, values: Values, at: float | None, heading: str) -> None:
        self._results = Results(values, at)
        self._heading = heading
        self.r0 = ReproductionNumber(self._results)

    @property
    def infected(self) -> list[str]:
        """The compartments that count as infected. They are the rows and columns of F and V."""
        return self._results.infected

    @property
    def new_infections(self) -> list[str]:
        """The flows that count as new infections, as a spec would write them."""
        return self._results.new_infections

    @property
    def other_contagions(self) -> list[OtherContagion]:
        """Whatever else spreads by contact and could be the disease, each with its own R0.

        If several things were taken to be the disease together, each of them is listed too.
        """
        return self._results.other_contagions

    @property
    def conserved(self) -> list[ConservedTotal]:
        """The sums of compartments that never change."""
        return self._results.conserved

    @property
    def disease_free(self) -> Equilibrium:
        """The state at which R0 is evaluated. For periodic rates, that at the start of a period."""
        return self._results.disease_free

    @property
    def other_disease_free(self) -> list[Equilibrium]:
        """Any further equilibria without infection, such as the one with no mosquitoes."""
        return self._results.other_disease_free

    @property
    def endemic(self) -> list[Equilibrium]:
        """The equilibria with infection, from the most to the least.

        If the spec lacks values, only those that have formulas are listed.
        """
        return self._results.endemic

    @property
    def endemic_is_complete(self) -> bool:
        """Whether there is surely no other endemic equilibrium."""
        return self._results.endemic_is_complete

    @property
    def endemic_polynomial(self) -> EndemicPolynomial | None:
        """The polynomial whose roots are the endemic equilibria, if there is a short one."""
        found = self._results.endemic_polynomial
        return found if isinstance(found, EndemicPolynomial) else None

    @property
    def sensitivity(self) -> dict[str, float]:
        """The index (p/R0) dR0/dp of each parameter p, the largest first.

        An index of 0.5 means that 1% more of p gives 0.5% more of R0. For an array, all its
        entries change together.
        """
        return self._results.sensitivity

    @property
    def sensitivity_formulas(self) -> dict[str, Formula]:
        """Each index as a sympy expression, where it has a short one."""
        return self._results.formulas.sensitivities

    @property
    def thresholds(self) -> dict[str, float]:
        """The value of each parameter at which R0 = 1; for an array, the factor on all entries."""
        return self._results.thresholds

    @property
    def threshold_formulas(self) -> dict[str, Formula]:
        """Each threshold as a sympy expression, where it has a short one."""
        return self._results.formulas.thresholds

    @property
    def growth_rate(self) -> float | None:
        """The exponential rate at which a few cases grow or, if it is negative, fade."""
        return self._results.growth_rate

    @property
    def doubling_time(self) -> float | None:
        """The time in which a few cases double. None if they do not grow."""
        return self._results.doubling_time

    @property
    def groups(self) -> list[Group]:
        """The part that each age group, patch or kind of host plays in transmission."""
        return self._results.groups

    @property
    def invasion(self) -> list[Invasion]:
        """The reproduction number of each strain at each equilibrium that lacks it."""
        return self._results.invasion

    @property
    def F(self) -> FormulaMatrix | None:
        """The rates of new infections, as a sympy matrix; None for a large or periodic model."""
        return self._results.F

    @property
    def V(self) -> FormulaMatrix | None:
        """The rates of all other gains and losses of the infected, as a sympy matrix."""
        return self._results.V

    @property
    def next_generation_matrix(self) -> FormulaMatrix | None:
        """F times the inverse of V, as a sympy matrix. R0 is its largest eigenvalue."""
        return self._results.formulas.next_generation

    @property
    def jacobian(self) -> FormulaMatrix | None:
        """The Jacobian at any state, as a sympy matrix; None for a large model."""
        return self._results.formulas.jacobian

    @property
    def disease_free_jacobian(self) -> FormulaMatrix | None:
        """The Jacobian at the disease-free state, as a sympy matrix."""
        return self._results.formulas.free_jacobian

    @property
    def abbreviations(self) -> dict[Formula, Formula]:
        """What the symbols in the matrices stand for: disease-free sizes, such as S_0, and lets."""
        return self._results.abbreviations

    @property
    def notes(self) -> list[str]:
        """What to know before quoting the results."""
        return notes(self._results)

    @property
    def why(self) -> list[str]:
        """Why each compartment counts as infected or not, and how the disease-free state arose."""
        return why(self._results)

    def to_text(self, full: bool = False, *, why: bool = False) -> str:
        """What `analyze` prints.

        Args:
            full: Adds the equations, the matrices and all eigenvalues.
            why: Adds the reasons for the infected set and the disease-free state.
        """
        return analysis_text(self._results, self._heading, full, why)

    def to_dict(self) -> dict[str, Any]:
        """What `analyze --json` prints."""
        return {"schema": SCHEMA, "model": self._heading, **analysis_data(self._results)}

    def to_latex(self, *, why: bool = False) -> str:
        """A document that pdflatex compiles.

        Args:
            why: Adds the reasons for the infected set and the disease-free state.
        """
        return latex_document(self._heading, analysis_document(self._results, why))

    def __repr__(self) -> str:
        return self.to_text()


def results_of(analysis: Analysis) -> Results:
    """What the rest of the package works with. It is not for users."""
    return analysis._results


def heading_of(analysis: Analysis) -> str:
    return analysis._heading
