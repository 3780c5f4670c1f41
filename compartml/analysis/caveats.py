"""What to know of an R0 that is quoted without the rest of its analysis."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.r0.study import Study

SEVERAL_CONTAGIONS = (
    "More than one thing spreads by contact and could be the disease. `compartml analyze` names "
    "them; say which you mean with `infected ...`."
)


def r0_caveats(study: Study) -> Iterator[str]:
    if varies_in_time(study.declared):
        yield (
            "R0 is the periodic one."
            if study.cycle
            else f"The analysis is for the rates held as they are at t = {study.t:g}."
        )
    if study.structure.roles.rivals:
        yield SEVERAL_CONTAGIONS
    if study.instant.importing_flows:
        yield "R0 is computed without importation."
    if study.free_state.unsettled and not study.cycle:
        yield (
            "A population has no disease-free equilibrium, so R0 is evaluated at its initial size."
        )
