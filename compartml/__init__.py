"""Write a compartmental epidemic model once; get its R0, equilibria, stability and runs.

The names in `__all__` are the public interface. Every module below this one is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from compartml.analysis import (
        BifurcationFormulas,
        ConservedTotal,
        EndemicPolynomial,
        Equilibrium,
        Group,
        Invasion,
        OtherContagion,
        R0Part,
    )
    from compartml.api.analysis import Analysis
    from compartml.api.bifurcation import Bifurcation, Branch, SpecialPoint
    from compartml.api.ensemble import Ensemble
    from compartml.api.explain import explain
    from compartml.api.fit import Fit, FittedSeries
    from compartml.api.importing import import_sbml
    from compartml.api.loading import check, load, parse
    from compartml.api.model import Model
    from compartml.api.notebook import load_ipython_extension
    from compartml.api.proof import Proof
    from compartml.api.reproduction_number import ReproductionNumber
    from compartml.api.run import Run, Summary, plot_runs
    from compartml.api.sensitivity import Sensitivity
    from compartml.api.shipped import new_spec, shipped_specs
    from compartml.api.stochastic import MajorOutbreak, StochasticRuns
    from compartml.api.sweep import Sweep
    from compartml.api.theorem import GeneralTheorem, Theorem
    from compartml.api.verification import CheckedClaim, Verification
    from compartml.diagnostics import Diagnostic, SpecError
    from compartml.errors import CompartmlError, CompartmlWarning, ComputationError, InputError
    from compartml.explore.estimate import Estimate

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "Bifurcation",
    "BifurcationFormulas",
    "Branch",
    "CheckedClaim",
    "CompartmlError",
    "CompartmlWarning",
    "ComputationError",
    "ConservedTotal",
    "Diagnostic",
    "EndemicPolynomial",
    "Ensemble",
    "Equilibrium",
    "Estimate",
    "Fit",
    "FittedSeries",
    "GeneralTheorem",
    "Group",
    "InputError",
    "Invasion",
    "MajorOutbreak",
    "Model",
    "OtherContagion",
    "Proof",
    "R0Part",
    "ReproductionNumber",
    "Run",
    "Sensitivity",
    "SpecError",
    "SpecialPoint",
    "StochasticRuns",
    "Summary",
    "Sweep",
    "Theorem",
    "Verification",
    "check",
    "explain",
    "import_sbml",
    "load",
    "load_ipython_extension",
    "new_spec",
    "parse",
    "plot_runs",
    "shipped_specs",
]  # fmt: skip

# The module of each public name. It is imported when the name is first used, so that
# `import compartml` costs nothing.
_HOMES = {
    "analysis": (
        "BifurcationFormulas",
        "ConservedTotal",
        "EndemicPolynomial",
        "Equilibrium",
        "Group",
        "Invasion",
        "OtherContagion",
        "R0Part",
    ),
    "api.analysis": ("Analysis",),
    "api.bifurcation": ("Bifurcation", "Branch", "SpecialPoint"),
    "api.ensemble": ("Ensemble",),
    "api.explain": ("explain",),
    "api.fit": ("Fit", "FittedSeries"),
    "api.importing": ("import_sbml",),
    "api.loading": ("check", "load", "parse"),
    "api.model": ("Model",),
    "api.notebook": ("load_ipython_extension",),
    "api.proof": ("Proof",),
    "api.theorem": ("GeneralTheorem", "Theorem"),
    "api.reproduction_number": ("ReproductionNumber",),
    "api.run": ("Run", "Summary", "plot_runs"),
    "api.sensitivity": ("Sensitivity",),
    "api.shipped": ("new_spec", "shipped_specs"),
    "api.stochastic": ("MajorOutbreak", "StochasticRuns"),
    "api.sweep": ("Sweep",),
    "api.verification": ("CheckedClaim", "Verification"),
    "diagnostics": ("Diagnostic", "SpecError"),
    "errors": ("CompartmlError", "CompartmlWarning", "ComputationError", "InputError"),
    "explore.estimate": ("Estimate",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"compartml.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'compartml' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
