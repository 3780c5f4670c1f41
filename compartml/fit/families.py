"""The distributions that an observation can have, such as `poisson(I)`.

Throughout, `y` holds the observed values, one for each time. `given` holds the distribution's
arguments, with a row for each argument and a column for each time. For `normal(I, 5)`, `given[0]`
is I and `given[1]` is 5 everywhere. For many sets of values at once, each argument has a row for
each set.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import special, stats

# A mean that the solver's error has left at or below zero counts as this.
_LEAST = 1e-12
# The same for a median, which may be in any unit.
_LEAST_MEDIAN = 1e-100
# The same for scipy's negative binomial, whose probability k/(k + mean) must not round to 1.
_LEAST_NEGATIVE_BINOMIAL_MEAN = 1e-9
# A predicted value may be off by this share of its size through the solver's error alone.
_SOLVER_ERROR = 1e-6

# One row of a square root of Fisher's information, with an entry for each argument.
Weights = list[np.ndarray | float]


class FrozenDistribution(Protocol):
    """What the fit uses of a distribution from scipy.stats."""

    def std(self) -> np.ndarray: ...

    def cdf(self, values: np.ndarray, /) -> np.ndarray: ...

    def ppf(self, shares: np.ndarray, /) -> np.ndarray: ...


class Family:
    """A kind of distribution, with what the search and the bands need to know of it."""

    # Whether its values are whole numbers.
    counts = False
    # Whether the expected value cannot be below zero.
    is_positive = True
    # Whether the second argument measures spread.
    has_spread = False

    def log_likelihood(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def score(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        """The derivative of the log-likelihood by each argument."""
        raise NotImplementedError

    def information_root(self, given: np.ndarray) -> list[Weights]:
        """A matrix W at each time, such that W'W is Fisher's information on the arguments."""
        raise NotImplementedError

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        """As a distribution of scipy.stats."""
        raise NotImplementedError

    def centre(self, given: np.ndarray) -> np.ndarray:
        """The expected value or, for a lognormal, the median."""
        return given[0]

    def centre_derivative(self, given: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """The derivative of the centre, from those of the arguments."""
        return derivatives[0]

    def with_centre(self, given: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The arguments that give another centre."""
        return np.array([centre, *given[1:]])

    def widened(self, spread: np.ndarray, factor: float) -> np.ndarray:
        """The second argument, for a deviation that is `factor` times as large."""
        return spread * factor

    def is_impossible(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Where `y` has a likelihood only because a mean of zero counts as slightly more."""
        return (y > 0) & (given[0] <= _LEAST)

    def residuals(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        return (y - self.centre(given)) / self.distribution(given).std()

    def objection(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values the family cannot have, and what it takes."""
        is_bad = (y < 0) | (y != y.round()) if self.counts else np.zeros(len(y), dtype=bool)
        return is_bad, "whole numbers from 0 up"


class Normal(Family):
    has_spread, is_positive = True, False

    def is_impossible(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        return self.is_positive & (given[0] <= _LEAST_MEDIAN)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """On the scale where errors are normal."""
        return values

    def _scale_derivative(self, centre: np.ndarray) -> np.ndarray | float:
        """The derivative of `scaled`."""
        return 1.0

    def best_spread(self, y: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The most likely one, but no less than the solver's error."""
        least = _SOLVER_ERROR * (np.abs(y * self._scale_derivative(y)).max() or 1)
        squares = (self.scaled(y) - self.scaled(centre)) ** 2
        return np.maximum(np.sqrt(squares.mean(axis=-1, keepdims=True)), least)

    def residuals(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        return (self.scaled(y) - self.scaled(given[0])) / given[1]

    def log_likelihood(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        density = self._scale_derivative(y) / (given[1] * np.sqrt(2 * np.pi))
        return np.log(density) - self.residuals(y, given) ** 2 / 2

    def score(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        z = self.residuals(y, given)
        return [z * self._scale_derivative(given[0]) / given[1], (z * z - 1) / given[1]]

    def information_root(self, given: np.ndarray) -> list[Weights]:
        return [[self._scale_derivative(given[0]) / given[1], 0], [0, np.sqrt(2) / given[1]]]

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        return stats.norm(*given)


class Lognormal(Normal):
    is_positive = True

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, _LEAST_MEDIAN))

    def _scale_derivative(self, centre: np.ndarray) -> np.ndarray | float:
        return 1 / np.maximum(centre, _LEAST_MEDIAN)

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        return stats.lognorm(given[1], scale=np.maximum(given[0], _LEAST_MEDIAN))

    def objection(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y <= 0, "numbers above 0"


def _positive(mean: np.ndarray) -> np.ndarray:
    """NaN where it is clearly negative."""
    is_negative = mean < -_SOLVER_ERROR * (1 + np.abs(mean).max(axis=-1, keepdims=True))
    return np.where(is_negative, np.nan, np.maximum(mean, _LEAST))


class Poisson(Family):
    counts = True

    def log_likelihood(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        mean = _positive(given[0])
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def score(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        return [y / _positive(given[0]) - 1]

    def information_root(self, given: np.ndarray) -> list[Weights]:
        return [[_positive(given[0]) ** -0.5]]

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        return stats.poisson(np.maximum(given[0], _LEAST))


class NegativeBinomial(Family):
    """The variance is mean + mean^2/k."""

    counts = has_spread = True

    def widened(self, spread: np.ndarray, factor: float) -> np.ndarray:
        return spread / factor**2

    def log_likelihood(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        mean, k = _positive(given[0]), given[1]
        ways = -special.betaln(y + 1, k) - np.log(y + k)
        return ways - k * np.log1p(mean / k) - y * np.log1p(k / mean)

    def score(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        mean, k = _positive(given[0]), given[1]
        by_k = special.psi(y + k) - special.psi(k) - np.log1p(mean / k) + (mean - y) / (mean + k)
        return [(y / mean - 1) * k / (mean + k), by_k]

    def information_root(self, given: np.ndarray) -> list[Weights]:
        """The information on k has no closed form, so a normal of equal variance stands in."""
        mean, k = _positive(given[0]), given[1]
        return [[np.sqrt(k / (mean * (mean + k))), 0], [0, mean / (k * (mean + k) * np.sqrt(2))]]

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        mean, k = np.maximum(given[0], _LEAST_NEGATIVE_BINOMIAL_MEAN), given[1]
        return stats.nbinom(k, k / (k + mean))


class Binomial(Family):
    counts = True

    def centre(self, given: np.ndarray) -> np.ndarray:
        return given[0] * given[1]

    def centre_derivative(self, given: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        return derivatives[0] * given[1] + given[0] * derivatives[1]

    def with_centre(self, given: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.array([given[0], centre / np.maximum(given[0], _LEAST)])

    def is_impossible(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        n, p = given
        return ((y > 0) & (p <= _LEAST)) | ((y <= n - 1) & (p >= 1 - _LEAST))

    def log_likelihood(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        n, p, q = given[0], _positive(given[1]), _positive(1 - given[1])
        ways = -special.betaln(y + 1, n - y + 1) - np.log(n + 1)
        return np.where(y <= n + _SOLVER_ERROR, ways + y * np.log(p) + (n - y) * np.log(q), np.nan)

    def score(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        n, p, q = given[0], _positive(given[1]), _positive(1 - given[1])
        return [special.psi(n + 1) - special.psi(n - y + 1) + np.log(q), y / p - (n - y) / q]

    def information_root(self, given: np.ndarray) -> list[Weights]:
        n, p, q = given[0], _positive(given[1]), _positive(1 - given[1])
        deviation = np.sqrt(np.maximum(n, _LEAST) * p * q)
        return [[p / deviation, n / deviation]]

    def distribution(self, given: np.ndarray) -> FrozenDistribution:
        return stats.binom(np.maximum(given[0], 0).round(), given[1].clip(_LEAST, 1 - _LEAST))


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
