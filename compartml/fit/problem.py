"""What a fit is given: the model, the data, and the values to estimate."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.files.observed import Observed
from compartml.fit.likelihood import ObservedSeries
from compartml.fit.unknowns import Unknown
from compartml.model.observations import Observation
from compartml.model.values import Values, followers


@dataclass(frozen=True)
class Problem:
    """What is to be fitted to what."""

    values: Values
    observations: Sequence[Observation]
    unknowns: Sequence[Unknown]
    data: Observed
    series: Sequence[ObservedSeries]

    @property
    def times(self) -> np.ndarray:
        """Of the rows. Those before the start hold no values, and only keep their positions."""
        return np.maximum(self.data.times, 0.0)

    def is_estimated(self, names: Iterable[str]) -> bool:
        """Whether any of these is estimated, or is written in terms of an estimate."""
        seeds = {unknown.axis.name for unknown in self.unknowns}
        return not followers(self.values.definition, seeds).isdisjoint(names)

    def estimates_spread(self, series: ObservedSeries) -> bool:
        """Whether the standard deviation of this series, or its k, comes from the fit."""
        arguments = series.observation.arguments
        return series.has_own_spread or (
            series.family.has_spread
            and self.is_estimated(self.values.definition.inputs(arguments[1]))
        )

    def has_constant_spread(self, series: ObservedSeries) -> bool:
        return all(map(self.values.definition.is_constant, series.observation.arguments[1:]))

    @property
    def size(self) -> int:
        """How many values are estimated, the series' own deviations included."""
        return len(self.unknowns) + sum(series.has_own_spread for series in self.series)
