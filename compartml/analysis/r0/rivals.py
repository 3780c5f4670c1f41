"""The number of each contagion that could be the disease.

It is the R0 that the line `infected ...` for that contagion would give: the others are then part
of the background, and are at their own equilibrium. For awareness that spreads beside a disease,
that is the number which a paper means. For two strains a paper means the number of each with the
other absent, so that is given too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartml.analysis.r0.study import Study
from compartml.errors import ComputationError

# Each number is a whole analysis. Past this many, the contagions are named without one.
_MOST_NUMBERS = 12


@dataclass(frozen=True)
class OtherContagion:
    """Something that spreads by contact and could be the disease.

    Attributes:
        infected: Its compartments, as an `infected` line would list them.
        r0: The R0 that this line would give, with any other contagion established.
        r0_alone: If it is one of several that were taken to be the disease together, its R0 with
            the others absent. Otherwise None.
    """

    infected: tuple[str, ...]
    r0: float | None
    r0_alone: float | None


def other_contagions(study: Study) -> list[OtherContagion]:
    roles = study.structure.roles
    found: list[OtherContagion] = []
    rivals = sorted(roles.rivals, key=lambda c: min(map(roles.network.names.index, c.members)))
    for position, contagion in enumerate(rivals):
        structure = study.structure.if_disease_were(contagion)
        members = study.instant.isolated.mask(structure.roles.infected)
        names = tuple(study.definition.state_names[at] for at in np.flatnonzero(members))
        if any(names == other.infected for other in found):
            continue
        r0 = alone = None
        if position < _MOST_NUMBERS and not study.has_placeholders:
            try:
                r0 = Study(study.declared, study.at, structure).r0
            except ComputationError:
                r0 = None
            if contagion in roles.disease and study.system and not study.cycle:
                alone = float(
                    f"{study.system.part(np.flatnonzero(members[study.system.at])).radius:.14g}"
                )
        found.append(OtherContagion(names, r0, alone))
    return found
