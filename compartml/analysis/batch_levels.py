"""Where the infection settles at each of many points, for the outcome `endemic(X)`.

batch/equilibria.py finds the states. Here they are shared out by regimes, and checked against the
ordinary analysis: at the anchor, and at the highest and the lowest R0 of each kind of answer. Those
are the points next to a fold or to R0 = 1, where a search is likeliest to have missed a state.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartml.analysis.batch.equilibria import (
    BURNS_OUT,
    ENDEMIC,
    FREE_IS_STABLE,
    STABLE,
    STATE,
    RecordedEquilibria,
)
from compartml.analysis.batch.regimes import (
    AGREEMENT,
    Points,
    RegimeAnswers,
    by_regimes,
    has_plain_r0,
)
from compartml.analysis.batch.tape import NotRecordable
from compartml.analysis.results import Results


@dataclass(frozen=True)
class StatesOfRest:
    """Each array has a last axis for the points. At a point in doubt, all are false or NaN."""

    # The numbers of endemic equilibria, and of stable ones.
    endemic: np.ndarray
    stable: np.ndarray
    free_is_stable: np.ndarray
    # Whether every epidemic must end, leaving a state that depends on the run.
    burns_out: np.ndarray
    # The stable endemic state if there is just one, and the disease-free state if there is none.
    state: np.ndarray
    # Masks of the states: the infected, and those that only count and so have no level.
    infected: np.ndarray
    counters: np.ndarray


def equilibria_in_batches(points: Points) -> StatesOfRest:
    infected, counters = np.zeros((2, points.values.definition.size), dtype=bool)

    def confirms(point: int, answer: np.ndarray) -> bool:
        return _agrees(Results(points.values_at(point), points.at, points.structure), answer)

    def regime_of(anchor: int, left: np.ndarray) -> RegimeAnswers:
        study = points.study(anchor)
        if not has_plain_r0(study):
            raise NotRecordable
        answers, r0 = RecordedEquilibria(study, points.inputs(anchor))(
            np.array(points.rows_at(left))
        )
        infected[study.instant.infected] = True
        counters[study.instant.counters] = True
        inside = np.flatnonzero(~np.isnan(answers[0]))
        _, kinds = np.unique(answers[:STATE, inside], axis=1, return_inverse=True)
        checked = []
        for kind in np.unique(kinds):
            alike = inside[kinds.ravel() == kind]
            checked += [alike[r0[alike].argmin()], alike[r0[alike].argmax()]]
        return RegimeAnswers(answers, checked, confirms, ~np.isnan(r0))

    found = by_regimes(len(points), STATE + len(counters), regime_of)
    flags = found[FREE_IS_STABLE] == 1, found[BURNS_OUT] == 1
    return StatesOfRest(found[ENDEMIC], found[STABLE], *flags, found[STATE:], infected, counters)


def _agrees(results: Results, answer: np.ndarray) -> bool:
    """Unstable states are not counted: to miss one changes no level."""
    if results.r0.value is None or results.endemic_search.has_continuum:
        return False
    if results.endemic_search.burns_out:
        return not answer[ENDEMIC] and answer[BURNS_OUT] == results.disease_free.is_equilibrium
    pairs = zip(results.endemic_states, results.endemic, strict=True)
    stable = [state for state, record in pairs if record.stability == "stable"]
    ordinary = bool(results.endemic), len(stable), results.disease_free.stability == "stable", False
    if ordinary != (bool(answer[ENDEMIC]), *answer[[STABLE, FREE_IS_STABLE, BURNS_OUT]]):
        return False
    state = stable[0] if stable else results.free_state.state
    return len(stable) > 1 or np.allclose(answer[STATE:], state, AGREEMENT, 0)
