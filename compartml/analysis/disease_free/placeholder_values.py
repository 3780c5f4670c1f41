"""Numbers for what a spec leaves open. They guide the formulas and are never reported."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.model.values import Values

_DRAWS = 12


def for_parameters(
    values: Values,
    missing: list[str],
    free_state: Callable[[Values], DiseaseFree],
    merit: Callable[[DiseaseFree], tuple[bool, bool]],
) -> DiseaseFree:
    """Of several draws, one with a well-populated state that infection can invade."""
    compartments = values.definition.compartments.values()
    sizes = {
        name for c in compartments for assignment in c.assignments for name in assignment.names
    }
    random, scored = np.random.default_rng(0), []
    for attempt in range(3 * _DRAWS):
        given = {}
        for name in missing:
            # Later draws spread wider. A total must be able to exceed the cases taken from it.
            highest = -0.1 if attempt < _DRAWS else 3 if name in sizes else 1
            draw = np.round(10 ** random.uniform(-1.3, highest, values[name].shape), 4)
            given[name] = np.where(np.isnan(values[name]), draw, np.nan)
        trial = values.changed(given)
        found = free_state(trial)
        is_valid, invades = merit(found)
        is_possible = bool((trial.initial_state >= 0).all())
        score = (
            is_possible,
            is_valid,
            -len(found.unsettled),
            int((found.state > 0).sum()),
            invades,
        )
        scored.append((score, found))
        best, chosen = max(scored, key=lambda pair: pair[0])
        if attempt + 1 >= _DRAWS and best[0] and best[-1]:
            break
    return chosen


def for_sizes(found: DiseaseFree) -> dict[str, np.ndarray]:
    """Initial sizes for a closed population that has none; R0 may well not depend on them."""
    instant = found.instant
    exposed = instant.exposed
    if not exposed.any() or found.state.any() or not found.laws.members[exposed].all():
        return {}
    sizes = np.full(len(exposed), np.nan)
    for members in instant.isolated.populations:
        sizes[members[exposed[members]][:1]] = 0.7
    definition = instant.values.definition
    return {
        name: sizes[where].reshape(definition.named(name).shape)
        for name, where in definition.slices.items()
        if not np.isnan(sizes[where]).all()
    }
