"""Placeholders: made-up numbers for the parameters and sizes to which a spec gives no value.

They guide the formulas and are never reported. The algebra follows a numerical solution, which
tells it the root to take and the compartments that are empty. A spec with no values has no such
solution. So values are drawn at random, in search of a case with every population present and an
infection that can invade. If no draw gives that, the best one is used.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.model.values import Values

# _DRAWS draws are always compared. Until the best has R0 > 1 and no negative initial size, more
# follow from wider ranges, up to _MOST_DRAWS in all.
_DRAWS, _MOST_DRAWS = 12, 36
# Exponents of ten. Values start at 0.05, and at first stay below 0.8, so that each can be a share.
# Later a rate may reach 10 and a size 1,000, so that N - I0 can be positive in `S = N - I0`.
_LOWEST_POWER, _HIGHEST_FIRST, _HIGHEST_RATE, _HIGHEST_SIZE = -1.3, -0.1, 1, 3
# The size given to a closed population that has none. With 1, beta*N/gamma would equal beta/gamma,
# and a formula that lacks its N would pass the check.
_POPULATION = 0.7


def for_parameters(
    values: Values,
    missing: list[str],
    free_state: Callable[[Values], DiseaseFree],
    validity: Callable[[DiseaseFree], tuple[bool, bool]],
) -> DiseaseFree:
    """The disease-free state of the best draw. `validity` says if R0 exists and is above 1."""
    compartments = values.definition.compartments.values()
    in_sizes = {name for c in compartments for a in c.assignments for name in a.names}
    random, scored = np.random.default_rng(0), []
    for count in range(1, _MOST_DRAWS + 1):
        given = {}
        for name in missing:
            highest = _HIGHEST_SIZE if name in in_sizes else _HIGHEST_RATE
            power = random.uniform(
                _LOWEST_POWER, _HIGHEST_FIRST if count <= _DRAWS else highest, values[name].shape
            )
            # NaN leaves an entry that has a value as it is.
            given[name] = np.where(np.isnan(values[name]), np.round(10**power, 4), np.nan)
        trial = values.changed(given)
        found = free_state(trial)
        has_r0, invades = validity(found)
        is_possible = bool((trial.initial_state >= 0).all())
        occupied = np.count_nonzero(found.state > 0)
        # The earlier of these criteria counts for more.
        scored.append(((is_possible, has_r0, -len(found.unsettled), occupied, invades), found))
        (best_is_possible, *_, best_invades), best = max(scored, key=lambda pair: pair[0])
        if count >= _DRAWS and best_is_possible and best_invades:
            break
    return best


def for_sizes(found: DiseaseFree) -> dict[str, np.ndarray]:
    """Initial sizes for closed populations that have none. R0 may well not depend on them."""
    instant, at_risk = found.instant, found.instant.at_risk
    if not at_risk.any() or found.state.any() or not found.laws.members[at_risk].all():
        return {}
    sizes = np.full(len(at_risk), np.nan)
    for members in instant.isolated.populations:
        first_at_risk = members[at_risk[members]][:1]
        sizes[first_at_risk] = _POPULATION
    definition = instant.values.definition
    return {
        name: sizes[where].reshape(definition.named(name).shape)
        for name, where in definition.slices.items()
        if not np.isnan(sizes[where]).all()
    }
