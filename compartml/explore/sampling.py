"""The distributions that values are drawn from, and Latin hypercube sampling.

For n members, each distribution is cut into n equally likely slices, and one value is drawn from
each. The values of different parameters are then paired at random. For example, 4 members from the
range 0..1 have one value in each quarter of it. The parameters are taken to be independent.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from compartml.errors import InputError, suggest
from compartml.explore.axes import Axis, read_number
from compartml.explore.ranges import Cut, Distribution, cut_to, fixed_range
from compartml.model.definition import Definition
from compartml.model.priors import DISTRIBUTIONS
from compartml.model.spec import Spec

# As the user gives one: (0.1, 0.5), "0.1..0.5", "normal(0.3, 0.05)", or one from scipy.stats.
GivenDistribution = tuple[float | str, float | str] | str | Distribution

# Each distribution of model/priors.py, from its arguments. These may be arrays.
SCIPY_DISTRIBUTIONS: dict[str, Callable[..., rv_frozen]] = {
    "uniform": lambda a, b: stats.uniform(a, b - a),
    "loguniform": stats.loguniform,
    "triangular": lambda a, mode, b: stats.triang((mode - a) / (b - a), a, b - a),
    "normal": stats.norm,
    "lognormal": lambda median, sd: stats.lognorm(sd, scale=median),
    "gamma": lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
    "beta": stats.beta,
    "exponential": lambda mean: stats.expon(scale=mean),
}
# The values of this many members take 160 MB for each parameter.
_MOST_MEMBERS = 20_000_000


def read_distributions(
    spec: Spec, definition: Definition, axes: Sequence[Axis], given: Iterable[GivenDistribution]
) -> list[Distribution]:
    """One for each axis, cut to the range that the spec states for it."""
    found = []
    for axis, each in zip(axes, given, strict=True):
        whole = read_distribution(spec, definition, axis.label, each)
        is_range = isinstance(each, tuple) or (isinstance(each, str) and ".." in each)
        found.append(cut_to(whole, axis.label, *fixed_range(definition, axis, axes), is_range))
    return found


def cuts_among(distributions: Sequence[Distribution]) -> list[Cut]:
    return [each for each in distributions if isinstance(each, Cut)]


def read_distribution(
    spec: Spec, definition: Definition, label: str, given: GivenDistribution
) -> Distribution:
    """From "0.1..0.5", (0.1, 0.5), "normal(0.3, 0.05)", or one of scipy.stats."""
    if not isinstance(given, str | tuple) and hasattr(given, "ppf"):
        return given
    hint = f'give a range, as in {label}=0.1..0.5, or a distribution: "{label}=gamma(0.3, 0.05)"'
    family = "uniform"
    parts: Sequence[float | str] = given if isinstance(given, tuple) else ()
    if isinstance(given, str):
        call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", given)
        if call and ".." not in given:
            family, parts = call[1], call[2].split(",")
        else:
            parts = given.split("..")
    if family not in DISTRIBUTIONS:
        listed = f"the distributions are {', '.join(DISTRIBUTIONS)}"
        raise InputError(f"unknown distribution '{family}'", suggest(family, DISTRIBUTIONS, listed))
    form = DISTRIBUTIONS[family]
    if family != "uniform":
        hint = f"write {family}({', '.join(form.arguments)}), with values that it can take"
    if len(parts) == len(form.arguments):
        numbers = [read_number(spec, definition, part, hint) for part in parts]
        if form.is_valid(*numbers):
            return SCIPY_DISTRIBUTIONS[family](*numbers)
    raise InputError(f"cannot draw {label} from {given}", hint)


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed cannot be {seed}", "give a whole number from 0 up")
    return np.random.default_rng(seed)


def latin_hypercube(distributions: Sequence[Distribution], members: int, seed: int) -> np.ndarray:
    """A row for each distribution, with one value from each of its equally likely slices."""
    return values_at_shares(distributions, latin_shares(len(distributions), members, seed))


def values_at_shares(distributions: Sequence[Distribution], shares: np.ndarray) -> np.ndarray:
    """The quantiles of each distribution at its own row of `shares`."""
    return np.array([each.ppf(row) for each, row in zip(distributions, shares, strict=True)])


def latin_shares(rows: int, members: int, seed: int) -> np.ndarray:
    """A Latin hypercube of numbers from 0 to 1, with a column for each member."""
    if not isinstance(members, int | np.integer) or not 1 <= members <= _MOST_MEMBERS:
        raise InputError(
            f"the number of samples cannot be {members}", f"give from 1 to {_MOST_MEMBERS:,}"
        )
    return stats.qmc.LatinHypercube(rows, seed=generator(seed)).random(members).T
