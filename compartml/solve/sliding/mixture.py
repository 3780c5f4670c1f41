"""The average of a function of several switches. An exported model carries a copy.

Each switch is up for its own share of the time, independently of the others. A corner is the set
of switches that are up, and with two switches the average is

    (1 - a)(1 - b) f({}) + a (1 - b) f({0}) + (1 - a) b f({1}) + a b f({0, 1}).

With k switches there are 2^k corners, but few are needed. The effects of separate wards add up,
and in a priority order one switch makes all later ones irrelevant. Both are found by trying the
function at some corners. If many switches all act on each other, no short sum exists.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

Corner = frozenset[int]
# A coefficient, the switches that are up, and those that are down.
Term = tuple[float, Corner, Corner]

# Up to this many switches, every corner is used.
FEW_SWITCHES = 3
_MOST_TERMS_PER_SWITCH = 32
# Effects that differ by less than this share of the function's value are the same.
_SAME_EFFECT = 1e-11


class TooEntangled(Exception):
    """The average needs too many corners."""


class Mixture:
    """`function` gives a flat array for a corner of `count` switches."""

    def __init__(self, function: Callable[[Corner], np.ndarray], count: int) -> None:
        terms = _mixture_terms(functools.cache(function), count)
        places = {up: at for at, up in enumerate(dict.fromkeys(up for _, up, _ in terms))}
        self.corners, self._count = list(places), count
        self._coefficients = np.array([coefficient for coefficient, _, _ in terms])
        self._owners = np.array([places[up] for _, up, _ in terms])
        # Each term's factors, as positions in: the shares, one minus the shares, and 1.
        width = max(len(up) + len(down) for _, up, down in terms)
        self._factors = np.full((len(terms), width), 2 * count)
        for row, (_, up, down) in zip(self._factors, terms, strict=True):
            row[: len(up) + len(down)] = [*up, *(count + switch for switch in down)]

    def weights(self, shares: np.ndarray) -> np.ndarray:
        """One for each corner. They add up to 1."""
        factors = np.concatenate([shares, 1 - shares, [1.0]])[self._factors]
        return np.bincount(self._owners, self._coefficients * factors.prod(axis=1))

    def derivatives(self, shares: np.ndarray) -> np.ndarray:
        """The derivative of each weight by each share."""
        factors = np.concatenate([shares, 1 - shares, [1.0]])[self._factors]
        others = np.ones_like(factors) * self._coefficients[:, None]
        others[:, 1:] *= factors[:, :-1].cumprod(axis=1)
        others[:, :-1] *= factors[:, :0:-1].cumprod(axis=1)[:, ::-1]
        derivatives = np.zeros((len(self.corners), 2 * self._count + 1))
        np.add.at(derivatives, (self._owners[:, None], self._factors), others)
        return derivatives[:, : self._count] - derivatives[:, self._count : -1]


def trial_corners(switches: list[int]) -> list[Corner]:
    """None up, all up, and two fixed mixtures."""
    return [
        frozenset(),
        frozenset(switches),
        *(frozenset(s for s in switches if (s + 1) * step % 1 < 0.5) for step in (0.618, 0.2929)),
    ]


def _mixture_terms(function: Callable[[Corner], np.ndarray], count: int) -> list[Term]:
    every = frozenset(range(count))
    if count <= FEW_SWITCHES:
        ups = (itertools.combinations(range(count), size) for size in range(count + 1))
        return [(1.0, frozenset(up), every - set(up)) for up in itertools.chain(*ups)]
    most = _MOST_TERMS_PER_SWITCH * count
    for by_pairs in (False, True):
        found = _Expansion(function, by_pairs).terms(frozenset(), frozenset(), list(range(count)))
        if len(terms := list(itertools.islice(found, most + 1))) <= most:
            return terms
    raise TooEntangled


class _Expansion:
    """Splits the switches into groups whose effects add up, and each group on one switch.

    Two switches are taken to interact if other switches alter their effect on the same entry of
    the function. `by_pairs` tests each pair instead, which is slower but finds smaller groups.
    """

    def __init__(self, function: Callable[[Corner], np.ndarray], by_pairs: bool) -> None:
        self._function, self._by_pairs = function, by_pairs

    def terms(self, up: Corner, down: Corner, open_: list[int]) -> Iterator[Term]:
        """The average over the switches that are still open."""
        trials = [up | trial for trial in trial_corners(open_)]
        values = np.array([self._function(trial) for trial in trials])
        noise = _SAME_EFFECT * np.abs(values).max(axis=0)
        if not (np.ptp(values, axis=0) > noise).any() and len(open_) > FEW_SWITCHES:
            yield 1.0, up, down
            return
        effects = {switch: self._effects(switch, trials) for switch in open_}
        # In how many of the trials each switch makes a difference.
        felt = {s: int((np.abs(e) > noise).any(axis=1).sum()) for s, e in effects.items()}
        altered = {s: np.ptp(effects[s], axis=0) > noise for s in open_ if felt[s]}
        groups = self._groups(altered, trials, noise)
        if len(groups) > 1 and not self._adds_up(groups, trials, noise):
            groups = [[s] for s, where in altered.items() if not where.any()]
            groups += filter(None, [[s for s, where in altered.items() if where.any()]])
        if len(groups) != 1:
            yield 1.0 - len(groups), up, down
        for group in groups:
            first = max(group, key=felt.__getitem__)
            rest = [s for s in open_ if s != first and (s in group or not felt[s])]
            yield from self.terms(up | {first}, down, rest)
            yield from self.terms(up, down | {first}, rest)

    def _adds_up(self, groups: list[list[int]], trials: list[Corner], noise: np.ndarray) -> bool:
        function, base = self._function, trials[0]
        for trial in trials[1:]:
            parts = [
                function(base | trial.intersection(group)) - function(base) for group in groups
            ]
            if (np.abs(function(base) + sum(parts) - function(trial)) > noise).any():
                return False
        return True

    def _effects(self, switch: int, trials: list[Corner]) -> np.ndarray:
        function = self._function
        return np.array([function(each | {switch}) - function(each - {switch}) for each in trials])

    def _groups(
        self, altered: dict[int, np.ndarray], trials: list[Corner], noise: np.ndarray
    ) -> list[list[int]]:
        def interact(first: int, second: int) -> bool:
            if not self._by_pairs:
                return bool((altered[first] & altered[second]).any())
            with_it = self._effects(first, [each | {second} for each in trials[:2]])
            without = self._effects(first, [each - {second} for each in trials[:2]])
            return bool((np.abs(with_it - without) > noise).any())

        groups = [[switch] for switch, where in altered.items() if not where.any()]
        left = [switch for switch, where in altered.items() if where.any()]
        while left:
            group = [left.pop(0)]
            for member in group:
                group += [other for other in left if interact(member, other)]
                left = [other for other in left if other not in group]
            groups.append(group)
        return groups
