"""The mathematics of a model: R0, equilibria, stability, sensitivity and bifurcations.

Other packages import only the names listed here, and mostly need `Results` alone. The folders build
on each other in this order:

    infection/      who is infected, and which flows are new infections
    dynamics/       the rates at one instant, conserved totals, states of rest, stability
    disease_free/   the state at which R0 is evaluated
    r0/             R0 in numbers, its checks, and what follows from it
    formulas/       the same results as formulas
    equilibria/     the endemic equilibria
    batch/          R0 and the equilibria for many sets of values at once
    results.py      all of these for one set of values
    batch_levels.py the batch of equilibria, checked against results.py
    bifurcation/    how the results change with a parameter

A name is imported when it is first used, so that `check` and `simulate` need not load sympy.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from compartml.analysis.batch.indices import indices_in_batches as indices_in_batches
    from compartml.analysis.batch.recorded import Input as Input
    from compartml.analysis.batch.regimes import Points as Points
    from compartml.analysis.batch.regimes import r0_in_batches as r0_in_batches
    from compartml.analysis.batch.regimes import r0_near as r0_near
    from compartml.analysis.batch_levels import equilibria_in_batches as equilibria_in_batches
    from compartml.analysis.bifurcation.condition import BifurcationFormulas as BifurcationFormulas
    from compartml.analysis.bifurcation.confirmation import (
        formulas_for_all_values as formulas_for_all_values,
    )
    from compartml.analysis.bifurcation.continuation import BranchPoint as BranchPoint
    from compartml.analysis.bifurcation.diagram import Diagram as Diagram
    from compartml.analysis.bifurcation.diagram import bifurcation_diagram as bifurcation_diagram
    from compartml.analysis.bifurcation.diagram import require_equilibria as require_equilibria
    from compartml.analysis.bifurcation.diagram import stretches as stretches
    from compartml.analysis.bifurcation.direction import CentreManifold as CentreManifold
    from compartml.analysis.bifurcation.direction import backward_parameter as backward_parameter
    from compartml.analysis.bifurcation.direction import main_direction as main_direction
    from compartml.analysis.bifurcation.direction import main_threshold as main_threshold
    from compartml.analysis.dynamics.fixed_time import at_instant as at_instant
    from compartml.analysis.dynamics.instant import ModelAtInstant as ModelAtInstant
    from compartml.analysis.equilibria.meaningful import Bound as Bound
    from compartml.analysis.formulas.abbreviations import needed_by as needed_by
    from compartml.analysis.formulas.algebra import Algebra as Algebra
    from compartml.analysis.formulas.calculus import evaluate as evaluate
    from compartml.analysis.formulas.closed_form import ClosedForm as ClosedForm
    from compartml.analysis.formulas.conserved_totals import initial_sizes as initial_sizes
    from compartml.analysis.formulas.conserved_totals import law_equations as law_equations
    from compartml.analysis.formulas.endemic_polynomial import (
        EndemicPolynomial as EndemicPolynomial,
    )
    from compartml.analysis.formulas.r0_formula import R0Formula as R0Formula
    from compartml.analysis.formulas.tidying import tidy as tidy
    from compartml.analysis.infection.contagions import Evidence as Evidence
    from compartml.analysis.infection.reasons import Standing as Standing
    from compartml.analysis.infection.reasons import standings as standings
    from compartml.analysis.infection.structure import structure_of as structure_of
    from compartml.analysis.r0.branching import Branching as Branching
    from compartml.analysis.r0.branching import branching as branching
    from compartml.analysis.r0.effective import effective_numbers as effective_numbers
    from compartml.analysis.r0.groups import Group as Group
    from compartml.analysis.r0.groups import Invasion as Invasion
    from compartml.analysis.r0.rivals import OtherContagion as OtherContagion
    from compartml.analysis.r0.sensitivity import varied_parameters as varied_parameters
    from compartml.analysis.r0.study import Study as Study
    from compartml.analysis.reasons import Cause as Cause
    from compartml.analysis.reasons import Caveat as Caveat
    from compartml.analysis.reasons import Fate as Fate
    from compartml.analysis.reasons import Missing as Missing
    from compartml.analysis.reasons import Qualification as Qualification
    from compartml.analysis.records import ConservedTotal as ConservedTotal
    from compartml.analysis.records import Equilibrium as Equilibrium
    from compartml.analysis.records import R0Part as R0Part
    from compartml.analysis.results import Results as Results

_NAMES_IN = {
    "batch.indices": ["indices_in_batches"],
    "batch.recorded": ["Input"],
    "batch.regimes": ["Points", "r0_in_batches", "r0_near"],
    "batch_levels": ["equilibria_in_batches"],
    "bifurcation.condition": ["BifurcationFormulas"],
    "bifurcation.confirmation": ["formulas_for_all_values"],
    "bifurcation.continuation": ["BranchPoint"],
    "bifurcation.diagram": ["Diagram", "bifurcation_diagram", "require_equilibria", "stretches"],
    "bifurcation.direction": [
        "CentreManifold",
        "backward_parameter",
        "main_direction",
        "main_threshold",
    ],
    "dynamics.instant": ["ModelAtInstant"],
    "dynamics.fixed_time": ["at_instant"],
    "equilibria.meaningful": ["Bound"],
    "formulas.abbreviations": ["needed_by"],
    "formulas.algebra": ["Algebra"],
    "formulas.calculus": ["evaluate"],
    "formulas.tidying": ["tidy"],
    "formulas.closed_form": ["ClosedForm"],
    "formulas.conserved_totals": ["initial_sizes", "law_equations"],
    "formulas.endemic_polynomial": ["EndemicPolynomial"],
    "formulas.r0_formula": ["R0Formula"],
    "infection.contagions": ["Evidence"],
    "infection.reasons": ["Standing", "standings"],
    "infection.structure": ["structure_of"],
    "r0.branching": ["Branching", "branching"],
    "r0.effective": ["effective_numbers"],
    "r0.groups": ["Group", "Invasion"],
    "r0.rivals": ["OtherContagion"],
    "r0.sensitivity": ["varied_parameters"],
    "r0.study": ["Study"],
    "reasons": ["Cause", "Caveat", "Fate", "Missing", "Qualification"],
    "records": ["ConservedTotal", "Equilibrium", "R0Part"],
    "results": ["Results"],
}
_MODULE_OF = {name: module for module, names in _NAMES_IN.items() for name in names}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'compartml.analysis' has no attribute '{name}'")
        return getattr(importlib.import_module(f"compartml.analysis.{_MODULE_OF[name]}"), name)
