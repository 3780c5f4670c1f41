"""The disease-free equilibria besides the one at which R0 is taken.

With logistic growth of mosquitoes, for example, there is a second one with no mosquitoes at all.
They are the equilibria of the healthy compartments alone, with importation switched off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.conservation import conserved
from compartml.analysis.equilibria.listing import (
    EquilibriumList,
    is_same,
    joined,
    only_meaningful,
    search_from,
    solve_exactly,
)

# Random starting states for Newton's method, where the exact method does not apply.
_GUESSES = 12


def other_disease_free_states(free_state: DiseaseFree) -> EquilibriumList:
    instant = free_state.instant
    field, healthy = instant.isolated, ~instant.infected & ~instant.counters
    if not healthy.any():
        return EquilibriumList([], is_complete=True)
    if not instant.structure.is_written_out:
        return EquilibriumList([], is_complete=False)
    laws = conserved(field, healthy, instant.infected)
    exact, stop = solve_exactly(instant, field, healthy, laws, free_state.start)
    searched = []
    if exact is None:
        searched = search_from(field.samples(_GUESSES), field, healthy, laws, free_state.start)
        # Newton's method keeps the sizes positive, so it cannot find the state with nobody in it.
        nobody = np.zeros(len(healthy))
        if not len(laws) and not field.balance(nobody)[1].any():
            searched.append(nobody)

    def is_other(state: np.ndarray) -> bool:
        # If the population never settles, R0 is not taken at an equilibrium at all.
        return bool(free_state.unsettled) or not is_same(state, free_state.state * healthy)

    return replace(only_meaningful(joined(exact, searched, is_other), instant), stop=stop)
