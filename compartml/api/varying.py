"""Reads the argument `vary`, which says what a sweep, a sample or a diagram ranges over."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from compartml.api.state import ModelState
from compartml.errors import CompartmlWarning, InputError
from compartml.explore.axes import Axis, Span, bare_axis, read_axis

if TYPE_CHECKING:
    from compartml.explore.ranges import Distribution
    from compartml.explore.sampling import GivenDistribution, Sample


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
        raise InputError("nothing is varied", "for example --vary beta=0.1..0.5")
    # This reports every unknown name at once.
    state.spec.assignments(dict.fromkeys(vary, 1))
    axes = [bare_axis(state.spec, state.definition, label) for label in vary]
    return axes, read_distributions(state.spec, state.definition, axes, vary.values())


def draw_sample(
    state: ModelState, vary: Mapping[str, GivenDistribution], members: int, seed: int
) -> Sample:
    """What `Model.sample` gives."""
    from compartml.explore.sampling import Sample, cuts_among, latin_hypercube
    from compartml.report.explore_notes import cut_note

    _, distributions = axes_with_distributions(state, vary)
    drawn = Sample(zip(vary, latin_hypercube(distributions, members, seed), strict=True))
    drawn.cuts = cuts_among(distributions)
    for cut in drawn.cuts:
        warnings.warn(cut_note(cut), CompartmlWarning, stacklevel=3)
    return drawn
