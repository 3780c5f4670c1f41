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
# A coefficient, the switches that are up, and those that are down. It stands for the coefficient,
# times the share of each that is up, times 1 - share for each that is down, times f(up).
Term = tuple[float, Corner, Corner]

# Up to this many switches, every corner is used.
FEW_SWITCHES = 3
# Each term costs an evaluation of the rates, so a longer sum would make a run too slow.
_MOST_TERMS_PER_SWITCH = 32
# Effects that differ by less than this share of the function's value are the same.
_SAME_EFFECT = 1e-11
# The multiples of these, modulo 1, pick two unrelated halves of the switches.
_SCATTERING_STEPS = (0.618, 0.2929)


class TooEntangled(Exception):
    """The average needs too many corners."""


class Mixture:
    """`function` gives a flat array for a corner of `count` switches."""

    def __init__(self, function: Callable[[Corner], np.ndarray], count: int) -> None:
        terms = _mixture_terms(functools.cache(function), count)
        places = {up: at for at, up in enumerate(dict.fromkeys(up for _, up, _ in terms))}
        self.corners, self._count = list(places), count
        self._coefficients = np.array([coefficient for coefficient, _, _ in terms])
        self._corner_of_term = np.array([places[up] for _, up, _ in terms])
        # Each term's factors, as positions in: the shares, one minus the shares, and 1.
        width = max(len(up) + len(down) for _, up, down in terms)
        self._factors = np.full((len(terms), width), 2 * count)
        for row, (_, up, down) in zip(self._factors, terms, strict=True):
            row[: len(up) + len(down)] = [*up, *(count + switch for switch in down)]

    def weights(self, shares: np.ndarray) -> np.ndarray:
        """One for each corner. They add up to 1."""
        factors = np.concatenate([shares, 1 - shares, [1.0]])[self._factors]
        return np.bincount(self._corner_of_term, self._coefficients * factors.prod(axis=1))

    def derivatives(self, shares: np.ndarray) -> np.ndarray:
        """The derivative of each weight by each share."""
        factors = np.concatenate([shares, 1 - shares, [1.0]])[self._factors]
        # By the product rule, each factor is replaced by the product of those before and after it.
        others = np.ones_like(factors) * self._coefficients[:, None]
        others[:, 1:] *= factors[:, :-1].cumprod(axis=1)
        others[:, :-1] *= factors[:, :0:-1].cumprod(axis=1)[:, ::-1]
        derivatives = np.zeros((len(self.corners), 2 * self._count + 1))
        np.add.at(derivatives, (self._corner_of_term[:, None], self._factors), others)
        return derivatives[:, : self._count] - derivatives[:, self._count : -1]


def trial_corners(switches: list[int]) -> list[Corner]:
    """The corners at which a function is tried: none up, all up, and two scattered halves."""
    corners = [frozenset[int](), frozenset(switches)]
    for step in _SCATTERING_STEPS:
        corners.append(frozenset(s for s in switches if (s + 1) * step % 1 < 0.5))
    return corners


def _mixture_terms(function: Callable[[Corner], np.ndarray], count: int) -> list[Term]:
    if count <= FEW_SWITCHES:
        every, terms = frozenset(range(count)), []
        for size in range(count + 1):
            for up in itertools.combinations(range(count), size):
                terms.append((1.0, frozenset(up), every - set(up)))
        return terms
    most = _MOST_TERMS_PER_SWITCH * count
    for by_pairs in (False, True):
        found = _Expansion(function, by_pairs).terms(frozenset(), frozenset(), list(range(count)))
        terms = list(itertools.islice(found, most + 1))
        if len(terms) <= most:
            return terms
    raise TooEntangled


class _Expansion:
    """Writes the average as a short sum, by two rules that are applied in turn.

    - If the effects of n groups of switches add up, the average is the sum of the averages over
      each group alone, less n - 1 times the value with all of them down.
    - Within a group, the average is a*(average with one switch up) + (1 - a)*(with it down). The
      switch is the one that matters most often, since that tends to make others irrelevant.

    Two switches are taken to interact if other switches alter their effect on the same entry of
    the function. `by_pairs` tests each pair instead, which is slower but finds smaller groups.
    """

    def __init__(self, function: Callable[[Corner], np.ndarray], by_pairs: bool) -> None:
        self._function, self._by_pairs = function, by_pairs

    def terms(self, up: Corner, down: Corner, undecided: list[int]) -> Iterator[Term]:
        """The average over the `undecided` switches, with those in `up` and `down` fixed."""
        trials = [up | trial for trial in trial_corners(undecided)]
        values = np.array([self._function(trial) for trial in trials])
        noise = _SAME_EFFECT * np.abs(values).max(axis=0)
        if not (np.ptp(values, axis=0) > noise).any() and len(undecided) > FEW_SWITCHES:
            yield 1.0, up, down
            return
        effects = {switch: self._effects(switch, trials) for switch in undecided}
        # In how many of the trials each switch makes a difference.
        felt = {s: int((np.abs(e) > noise).any(axis=1).sum()) for s, e in effects.items()}
        # For each switch that does, the entries in which its effect depends on the others.
        altered = {s: np.ptp(effects[s], axis=0) > noise for s in undecided if felt[s]}
        groups = self._groups(altered, trials, noise)
        if len(groups) > 1 and not self._adds_up(groups, trials, noise):
            # The grouping was too fine, so all switches that interact at all form one group.
            groups = [[s] for s, where in altered.items() if not where.any()]
            if interacting := [s for s, where in altered.items() if where.any()]:
                groups.append(interacting)
        if len(groups) != 1:
            yield 1.0 - len(groups), up, down
        for group in groups:
            first = max(group, key=felt.__getitem__)
            # A switch that has shown no effect yet may have one once `first` is fixed.
            rest = [s for s in undecided if s != first and (s in group or not felt[s])]
            yield from self.terms(up | {first}, down, rest)
            yield from self.terms(up, down | {first}, rest)

    def _adds_up(self, groups: list[list[int]], trials: list[Corner], noise: np.ndarray) -> bool:
        """Whether, in each trial, the effects of the groups add up to the effect of them all."""
        function, base = self._function, trials[0]
        for trial in trials[1:]:
            parts = [
                function(base | trial.intersection(group)) - function(base) for group in groups
            ]
            if (np.abs(function(base) + sum(parts) - function(trial)) > noise).any():
                return False
        return True

    def _effects(self, switch: int, trials: list[Corner]) -> np.ndarray:
        """For each trial, what it changes in the function to put this switch up."""
        function = self._function
        return np.array([function(each | {switch}) - function(each - {switch}) for each in trials])

    def _groups(
        self, altered: dict[int, np.ndarray], trials: list[Corner], noise: np.ndarray
    ) -> list[list[int]]:
        """The sets of switches that are linked by a chain of interactions."""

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
