"""Write a compartmental epidemic model once; get its R0, equilibria, stability and runs.

The names in `__all__` are the public interface. Every module below this one is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from compartml.analysis.r0.groups import Group, Invasion
    from compartml.analysis.records import ConservedTotal, Equilibrium, ReproductionNumber
    from compartml.api.analysis import Analysis
    from compartml.api.bifurcation import Bifurcation, Branch, SpecialPoint
    from compartml.api.ensemble import Ensemble
    from compartml.api.estimate import Estimate
    from compartml.api.explain import explain
    from compartml.api.fit import Fit, FittedSeries
    from compartml.api.importing import import_sbml
    from compartml.api.loading import check, load, parse
    from compartml.api.model import Model
    from compartml.api.notebook import load_ipython_extension
    from compartml.api.plotting import plot_runs
    from compartml.api.proof import Proof
    from compartml.api.run import Run, Summary
    from compartml.api.sensitivity import Sensitivity
    from compartml.api.shipped import new_spec, shipped_specs
    from compartml.api.stochastic import MajorOutbreak, StochasticRuns
    from compartml.api.sweep import Sweep
    from compartml.api.verification import Verification
    from compartml.diagnostics import Diagnostic, SpecError
    from compartml.errors import CompartmlError, CompartmlWarning, ComputationError, InputError
    from compartml.proof.claims import CheckedClaim
    from compartml.proof.theorems import Theorem

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "Bifurcation",
    "Branch",
    "CheckedClaim",
    "CompartmlError",
    "CompartmlWarning",
    "ComputationError",
    "ConservedTotal",
    "Diagnostic",
    "Ensemble",
    "Equilibrium",
    "Estimate",
    "Fit",
    "FittedSeries",
    "Group",
    "InputError",
    "Invasion",
    "MajorOutbreak",
    "Model",
    "Proof",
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

# Searched in this order, cheapest first, so that `import compartml` costs nothing.
_HOMES = (
    "errors", "diagnostics", "api.shipped", "api.explain", "api.notebook", "api.importing",
    "api.loading", "api.run", "api.fit", "analysis.groups", "analysis.records", "api.analysis",
    "api.plotting", "api.bifurcation", "api.sweep", "api.proof", "api.verification",
    "api.ensemble", "api.stochastic", "api.sensitivity",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if (found := getattr(importlib.import_module(f"compartml.{home}"), name, None)) is not None:
            globals()[name] = found
            return found
    raise AttributeError(f"module 'compartml' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
