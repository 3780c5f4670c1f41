"""The fitted curve of each series, with a band for it and a band for observations."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from compartml.errors import ComputationError
from compartml.fit.estimation import Estimation
from compartml.fit.likelihood import with_spread
from compartml.fit.predictor import Infeasible
from compartml.fit.search import regularised


@dataclass(frozen=True)
class Curve:
    # The arguments of the distribution, a row for each.
    given: np.ndarray
    expected: np.ndarray
    # Rows (low, high), at 95%: for the expected value, and for an observation.
    band: np.ndarray
    range: np.ndarray


@np.errstate(all="ignore")
def curves(fit: Estimation, times: np.ndarray, spreads: list[float | None]) -> list[Curve]:
    """The band is linear in the unknowns, and widened to hold the curve at each profile's end."""
    try:
        predicted = fit.predictor(fit.best.x, times)
    except Infeasible as obstacle:
        message = f"the fitted model cannot run to t = {times[-1]:g}: {obstacle}"
        raise ComputationError(message, "end the forecast earlier, with --until") from None
    at_ends = []
    for end in (end for pair in fit.ends for end in pair):
        with contextlib.suppress(Infeasible):
            at_ends.append(fit.predictor.values_only(end.point.x, times, 1e-7))
    # Directions that the data leave free, or a bound holds, are left to the profiles' ends.
    is_free = fit.search.held(fit.best) == 0
    covariance = np.linalg.inv(regularised(fit.best.root[:, is_free]))
    found = []
    for series, spread in zip(fit.problem.series, spreads, strict=True):
        family, layers = series.family, with_spread(series.layers(predicted), spread)
        expected = family.centre(layers[0])
        slopes = (
            np.array([family.centre(layers[0] + 1e-6 * s) - expected for s in layers[1:]]) * 1e6
        )
        variance = np.einsum("it,ij,jt->t", slopes[is_free], covariance, slopes[is_free])
        reach = fit.deviations * np.sqrt(np.maximum(variance, 0))
        low, high = expected - reach, expected + reach
        others = [family.centre(series.layers(each)[0]) for each in at_ends]
        band = np.array([np.min([low, *others], axis=0), np.max([high, *others], axis=0)])
        if (expected >= -1e-9 * np.abs(expected).max()).all():
            band[0] = np.maximum(band[0], 0)
        tails = family.law(layers[0]).ppf([[0.025], [0.975]])
        # The two kinds of error are independent, so their squares add.
        both = expected + np.array([[-1], [1]]) * np.hypot(tails - expected, band - expected)
        both[0] = np.maximum(both[0], family.law(layers[0]).support()[0])
        found.append(Curve(layers[0], expected, band, both.round() if family.counts else both))
    return found
