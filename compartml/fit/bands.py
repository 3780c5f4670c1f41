"""The fitted curve of each series, with a band for it and a range for observations.

The band at a time is the least and the greatest expected value among all estimates that the
intervals admit: its profile-likelihood interval. Each edge is a run of the model, so a count stays
positive, a proportion stays below 1, and a forecast of growth is wider above than below.

Neighbouring times have their extremes at nearly the same estimates. So the extremes are sought for
a few times only, by the iteration of Venzon and Moolgavkar, and the band is the envelope of those
runs. It is a little too narrow where the likelihood is far from quadratic.

The range is that of a mixture: the distribution of an observation, averaged over the uncertainty
of its expected value. A fit with no intervals has no band, and its range is that of the
distribution at the estimates.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from compartml.errors import ComputationError
from compartml.fit.estimation import Estimation, IntervalMethod
from compartml.fit.families import Family
from compartml.fit.likelihood import LikelihoodPoint, ObservedSeries, with_spread
from compartml.fit.observed_model import Infeasible
from compartml.fit.search import OptimumSearch, regularised

# The shares of a distribution below its two 95% limits, and a standard normal's upper limit.
_TAILS = np.array([[0.025], [0.975]])
_NORMAL_REACH = float(stats.norm.ppf(0.975))
# Two times share their extremes if their expected values are correlated by more than this. The
# band is then at most 1% too narrow.
_SHARED = 0.99
# How far from the edge of the admitted region a run may be, as a share of the way there.
_EDGE_TOLERANCE = 0.01
# The search for one extreme takes this many steps at most, each of up to this length in positions.
_MOST_STEPS, _LONGEST_STEP = 6, 2.0
# The mixture is summed over a standard normal variable from -4 to 4, at this many nodes a unit.
_FEWEST_NODES, _MOST_NODES = 2, 40
# A limit of the range is found to this share of itself, by at most this many bisections.
_LIMIT_TOLERANCE, _MOST_BISECTIONS = 1e-6, 60
# The solver's tolerance for the runs at the edges of a band.
_RTOL = 1e-8
# Each side of a band counts as at least this share of its width, so that its skew is finite.
_LEAST_SIDE = 1e-6
# A smaller skew counts as this, since the formula is 0/0 for an even band.
_LEAST_SKEW = 1e-9


@dataclass(frozen=True)
class FittedCurve:
    # The arguments of the distribution, a row for each.
    given: np.ndarray
    expected: np.ndarray
    # Rows (low, high), at 95%: for the expected value, and for an observation.
    band: np.ndarray
    range: np.ndarray


class FitBands:
    """`times` are those of the data's rows, and then those of the forecast."""

    @np.errstate(all="ignore")
    def __init__(self, fit: Estimation, times: np.ndarray) -> None:
        self._fit, self._times = fit, times
        has_band = fit.method is not IntervalMethod.NONE
        try:
            predict = fit.search.predict if has_band else fit.predictor.values_only
            predicted = predict(fit.best.x, times)
        except Infeasible as obstacle:
            message = f"the fitted model cannot run to t = {times[-1]:g}: {obstacle}"
            raise ComputationError(message, "end the forecast earlier, with --until") from None
        self.spreads = [each.best_spread(each.layers(predicted)) for each in fit.problem.series]
        # The positions whose runs make up the envelope. The ends of profiles are among them.
        self._extremes: list[np.ndarray] = []
        if fit.method is IntervalMethod.PROFILE:
            self._extremes += [end.point.x for pair in fit.ends for end in pair]
        if has_band:
            tasks = [
                functools.partial(self._extreme, series, row, sign, predicted)
                for series, row in self._distinct_rows(predicted)
                for sign in (-1, 1)
            ]
            self._extremes += itertools.chain(*fit.search.side_by_side(tasks, iter))

    @np.errstate(all="ignore")
    def curves(self, times: np.ndarray) -> list[FittedCurve]:
        """The curve of each series at these times."""
        fit = self._fit
        runs = [fit.predictor.values_only(fit.best.x, times)]
        if self._extremes:
            values = fit.predictor.values_at(np.array(self._extremes))
            batch = fit.predictor.at_values(values, times, _RTOL)
            runs += [batch.of_set(at) for at in range(len(values)) if at not in batch.obstacles]
        found = []
        for series, spread in zip(fit.problem.series, self.spreads, strict=True):
            family = series.family
            given = np.array([with_spread(series.layers(run), spread)[0] for run in runs])
            centres, rows = np.array(list(map(family.centre, given))), np.arange(len(times))
            # The solver's error can leave a size that has died out just below zero.
            if centres.min() > -_RTOL * np.abs(centres).max():
                centres = np.maximum(centres, 0)
            if fit.method is IntervalMethod.NONE:
                no_band, limits = np.full((2, len(times)), np.nan), family.distribution(given[0])
                found.append(FittedCurve(given[0], centres[0], no_band, limits.ppf(_TAILS)))
                continue
            edges = centres.argmin(axis=0), centres.argmax(axis=0)
            band = np.array([centres[edge, rows] for edge in edges])
            low, high = (given[edge, :, rows].T for edge in edges)
            nodes = _nodes(family, given[0], band)
            mixed = self._mixture(series, nodes, np.array([low, given[0], high]), band)
            found.append(FittedCurve(given[0], centres[0], band, _quantiles(family, nodes, mixed)))
        return found

    def _distinct_rows(self, predicted: list[np.ndarray]) -> Iterator[tuple[ObservedSeries, int]]:
        """Enough rows that every other has its extremes near those of one of them."""
        covariance = np.linalg.inv(regularised(self._fit.best.root))
        chosen: list[np.ndarray] = []
        for series in self._fit.problem.series:
            derivatives = _derivatives(series, predicted)
            for row in reversed(range(len(self._times))):
                along = covariance @ derivatives[:, row]
                variance = derivatives[:, row] @ along
                if variance > 0:
                    deviation = math.sqrt(variance)
                    if all(abs(other @ along) < _SHARED * deviation for other in chosen):
                        chosen.append(derivatives[:, row] / deviation)
                        yield series, row

    def _extreme(
        self,
        series: ObservedSeries,
        row: int,
        sign: int,
        predicted: list[np.ndarray],
        search: OptimumSearch,
    ) -> list[np.ndarray]:
        """The admitted position with the greatest expected value, or for -1 the least, if found."""
        fit, point = self._fit, self._fit.best
        inside = outside = None
        reached = sign * series.family.centre(series.layers(predicted)[0])[row]
        for _ in range(_MOST_STEPS):
            x = self._step(point, sign * _derivatives(series, predicted)[:, row])
            try:
                predicted, point = search.predicted_and_at(x, self._times)
            except Infeasible:
                outside = x
                break
            share = self._share(point.cost)
            value = sign * series.family.centre(series.layers(predicted)[0])[row]
            outside = x if share > 1 + _EDGE_TOLERANCE else None
            if outside is None:
                if value <= reached:
                    break
                inside, reached = x, value
            if abs(share - 1) < _EDGE_TOLERANCE:
                break
        found = [] if inside is None else [inside]
        if outside is not None:
            found.append(self._last_admitted(fit.best.x if inside is None else inside, outside))
        return found

    def _share(self, cost: float) -> float:
        """How far out a point is: 0 at the optimum, and 1 at the edge of the admitted region."""
        return math.sqrt(max(cost - self._fit.best.cost, 0) / self._fit.fall)

    def _step(self, point: LikelihoodPoint, derivative: np.ndarray) -> np.ndarray:
        """Goes as far up `derivative` as a quadratic likelihood around `point` would admit."""
        fit = self._fit
        information = regularised(point.root, 1 / _LONGEST_STEP**2)
        step, free = np.zeros(len(derivative)), np.ones(len(derivative), dtype=bool)
        while free.any():
            step[free] = 0
            inverse = np.linalg.inv(information[np.ix_(free, free)])
            step[free] = -inverse @ (point.gradient + information @ step)[free]
            cost = point.cost + point.gradient @ step + step @ information @ step / 2
            along, room = inverse @ derivative[free], max(fit.best.cost + fit.fall - cost, 0)
            variance = derivative[free] @ along
            if variance > 0:
                step[free] += along * math.sqrt(2 * room / variance)
            # Whatever passes a bound stays on it, and the others are solved for again.
            allowed = step.clip(fit.search.low - point.x, fit.search.high - point.x)
            if (allowed == step).all():
                break
            free, step = free & (allowed == step), allowed
        return point.x + step / max(1, np.abs(step).max() / _LONGEST_STEP)

    def _last_admitted(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Bisects between an admitted position and one that is not."""
        for _ in range(_MOST_STEPS):
            middle = (inside + outside) / 2
            is_inside = self._share(self._fit.search.cost(middle)) <= 1
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return inside

    def _mixture(
        self, series: ObservedSeries, nodes: np.ndarray, given: np.ndarray, band: np.ndarray
    ) -> np.ndarray:
        """The arguments at each node, from those at the low edge, the fit and the high edge."""
        problem, family = self._fit.problem, series.family
        expected = family.centre(given[1])
        centres = _shifted_lognormal(nodes, expected, band)
        if family.is_positive:
            centres = np.maximum(centres, 0)
        edge = np.where(centres < expected, 0, 2)
        width = np.where(centres < expected, band[0], band[1]) - expected
        share = np.nan_to_num((centres - expected) / width).clip(0, 1)
        mixed = np.array(
            [
                argument[1] + share * (np.take_along_axis(argument, edge, 0) - argument[1])
                for argument in given.swapaxes(0, 1)
            ]
        )
        if family.has_spread:
            if problem.has_constant_spread(series):
                mixed[1] = given[1, 1]
            if problem.estimates_spread(series):
                mixed[1] = family.widened(mixed[1], self._widening(series))
        return family.with_centre(mixed, centres)

    def _widening(self, series: ObservedSeries) -> float:
        """For an estimated spread. It makes the range exact for a straight line."""
        count = len(series.column.at)
        left = count - (self._fit.problem.size - 1) * count / self._fit.likelihood.count
        left = max(left, 1)
        return float(stats.t.ppf(0.975, left)) * math.sqrt(count / left) / _NORMAL_REACH


def _derivatives(series: ObservedSeries, predicted: list[np.ndarray]) -> np.ndarray:
    """Of the expected value, shaped (unknowns, times)."""
    layers = series.layers(predicted)
    return np.array(
        [series.family.centre_derivative(layers[0], derivatives) for derivatives in layers[1:]]
    )


def _nodes(family: Family, given: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Close enough that the distributions at neighbouring nodes overlap."""
    widths = np.nan_to_num((band[1] - band[0]) / family.distribution(given).std())
    per_unit = math.ceil(np.clip(widths.max(), _FEWEST_NODES, _MOST_NODES))
    return np.linspace(-4, 4, 8 * per_unit + 1)


def _shifted_lognormal(nodes: np.ndarray, expected: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Values at the nodes, with this median and these 95% limits. An even band gives a normal."""
    least = _LEAST_SIDE * (band[1] - band[0]) + np.finfo(float).tiny
    below, above = np.maximum(np.abs(band - expected), least)
    skew = np.log(above / below)
    skew = np.where(np.abs(skew) < _LEAST_SKEW, _LEAST_SKEW, skew)
    return expected + above * np.expm1(np.outer(nodes / _NORMAL_REACH, skew)) / np.expm1(skew)


def _quantiles(family: Family, nodes: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """The 95% limits of the mixture whose arguments are shaped (arguments, nodes, times)."""
    weights = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    # With 99.7% of the weight between them, these two nodes enclose the limits.
    outer = mixed[:, np.abs(nodes) < 3.001][:, [0, -1], None]
    limits = family.distribution(outer).ppf(np.array([[0.01], [0.99]]))
    low, high = (np.tile(x, (2, 1)) for x in (limits.min(axis=(0, 1)), limits.max(axis=(0, 1))))
    if family.counts:  # The bisection needs a count that is certainly too low.
        low = low - 1
    distribution = family.distribution(mixed[:, :, None])
    for _ in range(_MOST_BISECTIONS):
        middle = np.floor((low + high) / 2) if family.counts else (low + high) / 2
        if ((middle == low) | (high - low < _LIMIT_TOLERANCE * np.abs(high))).all():
            break
        is_enough = np.tensordot(weights, distribution.cdf(middle), 1) >= _TAILS
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high
