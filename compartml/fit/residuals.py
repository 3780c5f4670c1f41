"""Looks in the residuals for signs that the intervals are too narrow.

The likelihood takes the errors to be independent, with the variance that their distribution
allows. Running totals break the first assumption, and so does a model that misses a feature of the
data, since its residuals then keep one sign for a while. Overdispersed counts break the second.
Both tests are at a level of 0.1%, so a short series can hide either fault.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from compartml.fit.likelihood import ObservedSeries
from compartml.fit.observed_model import measured_flows
from compartml.fit.problem import Problem
from compartml.model.definition import CLOCK, Definition

# A running total may fall in this share of its rows, where reports were corrected.
_CORRECTIONS = 0.2
# The level of both tests, and the quantile of the standard normal that belongs to it.
_LEVEL, _CRITICAL_Z = 1e-3, 3.1
# Less excess variance than this factor is not worth a note, however long the series.
_NOTICEABLE_EXCESS = 2
# Residuals with a smaller mean square come from an exact fit, which has no errors to test.
_LEAST_MEAN_SQUARE = 0.1


@dataclass(frozen=True)
class RunningTotal:
    """The series only rises, and is fitted to a compartment that nothing leaves."""

    label: str


@dataclass(frozen=True)
class CorrelatedResiduals:
    label: str


@dataclass(frozen=True)
class Overdispersed:
    label: str
    family: str
    # The variance of the residuals, over the variance that the distribution allows.
    ratio: float


@dataclass(frozen=True)
class CumulativeCounts:
    """These series are observed through `cumulative(flow)`."""

    labels: list[str]


ResidualDoubt = RunningTotal | CorrelatedResiduals | Overdispersed | CumulativeCounts


def residual_doubts(problem: Problem, residuals: Mapping[str, np.ndarray]) -> list[ResidualDoubt]:
    """`residuals` has those of each series by its label, in standard deviations."""
    doubts: list[ResidualDoubt] = []
    cumulative = []
    for series in problem.series:
        z = residuals[series.label]
        if measured_flows([series.observation], "cumulative") and _is_count(series):
            cumulative.append(series.label)
        elif _is_counter(series, problem.values.definition) and _only_rises(series):
            doubts.append(RunningTotal(series.label))
        elif _are_correlated(z):
            doubts.append(CorrelatedResiduals(series.label))
        freedom = len(z) - problem.size
        if _vary_too_much(z, freedom) and not problem.estimates_spread(series):
            doubts.append(Overdispersed(series.label, series.observation.family, z @ z / freedom))
    if cumulative:
        doubts.append(CumulativeCounts(cumulative))
    return doubts


def _is_counter(series: ObservedSeries, definition: Definition) -> bool:
    """Whether it reads only compartments that nothing leaves."""
    read = definition.inputs(series.observation.arguments[0]) - {CLOCK, *definition.parameters}
    with_exits = {name for flow in definition.flows for name in flow.losers}
    return bool(read) and read <= definition.compartments.keys() - with_exits and _is_count(series)


def _is_count(series: ObservedSeries) -> bool:
    """A binomial is a fresh sample in each row, such as a survey of antibodies."""
    return series.observation.family != "binomial"


def _only_rises(series: ObservedSeries) -> bool:
    changes = np.diff(series.column.values)
    return bool(len(changes) and (changes < 0).mean() <= _CORRECTIONS)


def _are_correlated(z: np.ndarray) -> bool:
    """By the correlation of neighbours, whose standard error is about 1/sqrt(rows)."""
    if not z @ z > _LEAST_MEAN_SQUARE * len(z):
        return False
    return bool(z[1:] @ z[:-1] / (z @ z) > _CRITICAL_Z / np.sqrt(len(z)))


def _vary_too_much(z: np.ndarray, freedom: int) -> bool:
    """By Pearson's chi-squared test, with these degrees of freedom."""
    if freedom <= 0:
        return False
    return bool(stats.chi2.sf(z @ z, freedom) < _LEVEL and z @ z > _NOTICEABLE_EXCESS * freedom)
