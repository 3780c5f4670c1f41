"""Reads the argument `vary`, which says what a sweep, a sample or a diagram ranges over."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartml.api.state import ModelState, Time
from compartml.errors import CompartmlWarning, InputError
from compartml.explore.axes import Axis, Span, bare_axis, read_axis
from compartml.model.definition import Definition
from compartml.model.values import Values

if TYPE_CHECKING:
    from compartml.analysis import Study
    from compartml.api.members import MemberValues, Sample
    from compartml.explore.outcomes import Exploration
    from compartml.explore.progress import Progress
    from compartml.explore.ranges import Distribution
    from compartml.explore.sampling import GivenDistribution
    from compartml.explore.workers import Workers


def read_axes(state: ModelState, vary: Mapping[str, Span]) -> list[Axis]:
    return [read_axis(state.spec, state.definition, name, span) for name, span in vary.items()]


def bifurcation_axis(state: ModelState, vary: Mapping[str, Span] | None) -> Axis | None:
    """The one parameter of a bifurcation diagram, or None if the user leaves the choice to us."""
    axes = read_axes(state, vary or {})
    if len(axes) > 1:
        raise InputError("a bifurcation diagram varies one parameter", "use sweep for two")
    return axes[0] if axes else None


def axes_with_distributions(
    state: ModelState, vary: Mapping[str, GivenDistribution]
) -> tuple[list[Axis], list[Distribution]]:
    from compartml.explore.sampling import read_distributions

    if not vary:
        raise InputError("nothing is varied", "name what to vary, or leave `vary` out")
    # This reports every unknown name at once.
    state.spec.assignments(dict.fromkeys(vary, 1))
    axes = [bare_axis(state.spec, state.definition, label) for label in vary]
    return axes, read_distributions(state.spec, state.definition, axes, vary.values())


def draw_sample(
    state: ModelState, vary: Mapping[str, GivenDistribution] | None, members: int, seed: int
) -> Sample:
    """What `Model.sample` gives."""
    from compartml.api.members import Sample
    from compartml.explore.sampling import cuts_among, latin_hypercube
    from compartml.explore.spec_sampling import sample_of_priors
    from compartml.report.explore_notes import cut_note, source_notes

    if vary is None:
        arrays, sources = sample_of_priors(state.spec, state.definition, members, seed)
        drawn = Sample(arrays)
        drawn.notes = source_notes(sources)
        return drawn
    _, distributions = axes_with_distributions(state, vary)
    drawn = Sample(zip(vary, latin_hypercube(distributions, members, seed), strict=True))
    drawn.notes = list(map(cut_note, cuts_among(distributions)))
    for note in drawn.notes:
        warnings.warn(note, CompartmlWarning, stacklevel=3)
    return drawn


@functools.lru_cache(maxsize=4)
def _base_study(definition: Definition, at: float | None) -> Study:
    """It is kept, so that a second call on a model need not find its infection and compile it."""
    from compartml.analysis import Study

    return Study(Values(definition).computed(), at)


def exploration_of(
    state: ModelState, axes: Sequence[Axis], times: np.ndarray, at: Time | None
) -> Exploration:
    from compartml.explore.outcomes import Exploration

    base = _base_study(state.definition, state.optional_time(at, "the instant"))
    return Exploration(state.spec, base, axes, times)


def evaluated(
    members: MemberValues,
    outcomes: list[str],
    times: np.ndarray,
    at: Time | None,
    workers: Workers,
    progress: Progress,
) -> dict[str, np.ndarray]:
    """What `Model.evaluate` gives."""
    from compartml.report.explore_notes import outcome_notes

    state = members.state
    axes = [bare_axis(state.spec, state.definition, label) for label in members.arrays]
    rows = list(members.arrays.values())
    found = exploration_of(state, axes, times, at).outcomes_at(rows, outcomes, workers, progress)
    for note in outcome_notes(found):
        warnings.warn(note, CompartmlWarning, stacklevel=3)
    return found.values
