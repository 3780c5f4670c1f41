"""The values that the terms of a `ScaledSystem` can have at an equilibrium.

They are the positive solutions of the balances. In an SIS model, for instance, infection equals
recovery plus death: a_0 = a_1 + a_2. The search solves the balances for some of the symbols, and
works in the others. A result such as a_0 - a_1 is then positive without looking it, and the checker
wants to see signs. So `plainly_positive` rewrites it, here as a_2.
"""

from __future__ import annotations

import functools
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import common_sign
from compartml.proof.checker.general.algebra import factors
from compartml.proof.checker.general.scaled import ScaledSystem, with_solved
from compartml.proof.simplex import nonnegative_combination
from compartml.symbolic.polynomials import Poly, coefficients
from compartml.symbolic.ratios import Ratio

# Some of the symbols, by position, each as a linear polynomial in the others.
Solved = dict[int, Poly]

# A function that fails at one sample in twenty is nearly always caught by this many.
_SAMPLES = 64
# The standard deviation of the logarithms of the terms, in the first sample and in the last.
_SPREADS = (0.3, 2.0)
# How often each balance is evened out in turn. A sample that has not settled by then is dropped.
_ROUNDS = 60
# A term this far below the largest is taken to be one that the balances force to zero.
_SMALLEST_SHARE = 1e-6


class Balances:
    def __init__(self, scaled: ScaledSystem) -> None:
        self._scaled = scaled
        self.solved = scaled.solved_balances(_order_of_solving(scaled))
        # One row for each symbol, and one column for each sample.
        self.samples = self._samples()
        self._rewritten: dict[Poly, Poly | None] = {}

    def reduced(self, poly: Poly) -> Poly:
        return with_solved(poly, self.solved)

    def _samples(self) -> NDArray[np.float64]:
        """Random values, scaled until the two sides of each balance agree (Sinkhorn's method)."""
        shape = (len(self._scaled.monomials), _SAMPLES)
        spreads = np.linspace(*_SPREADS, _SAMPLES)
        values = np.exp(np.random.default_rng(0).normal(size=shape) * spreads)
        sums = [terms for terms in self._scaled.sums if terms]
        counts = np.array([[float(terms.get(at, 0)) for at in range(shape[0])] for terms in sums])
        if not sums or not all(row.min() < 0 < row.max() for row in counts):
            return values[:, :0]
        charge(10 * _ROUNDS * len(counts))
        sides = [(np.maximum(row, 0), np.maximum(-row, 0), np.sign(row)[:, None]) for row in counts]
        for _ in range(_ROUNDS):
            for gains, losses, signs in sides:
                values *= np.sqrt((losses @ values) / (gains @ values)) ** signs
        for at, value in self.solved.items():
            values[at] = value_at_samples(value, values)
        values /= values.max(axis=0)
        kept: NDArray[np.float64] = values[:, values.min(axis=0) > _SMALLEST_SHARE]
        return kept

    def plainly_positive(self, ratio: Ratio) -> Ratio | None:
        """An equal ratio with only positive coefficients, or None if none is found."""
        found = self.with_plain_signs(ratio)
        return found if found and common_sign(found.above) == 1 else None

    def with_plain_signs(self, ratio: Ratio, only_below: bool = False) -> Ratio | None:
        """An equal ratio in which the coefficients of each factor have one sign."""
        ring = ratio.above.ring
        if only_below:
            above, parts = ratio.above, [(factor, -count) for factor, count in ratio.below.items()]
        else:
            number, parts = factors(ratio)
            above = ring(number)
        result = Ratio(above)
        for factor, count in parts:
            if factor not in self._rewritten:
                self._rewritten[factor] = self._with_one_sign(factor)
            plain = self._rewritten[factor]
            if plain is None:
                return None
            if plain == factor and count < 0:
                result *= Ratio(ring.one, Counter({factor: -count}))
            else:
                result *= Ratio(plain) ** count
        return result

    def _with_one_sign(self, poly: Poly) -> Poly | None:
        for at, value in self.solved.items():
            # mu*S* + beta*S*I* reads better as Lambda.
            if len(poly) > 1 and value and value.monic() == poly:
                return poly.ring.gens[at].quo_ground(value.LC)
        if common_sign(poly):
            return poly
        signs = set(np.sign(value_at_samples(poly, self.samples)))
        if len(signs) != 1:
            return None
        sign = int(signs.pop())
        tight = with_solved(poly * sign, self._tightest)
        found = _by_exchanges(tight, self._tightest) or _by_programme(tight, self._tightest)
        return None if found is None else found * sign

    @functools.cached_property
    def _tightest(self) -> Solved:
        """With each a = b - c solved for b instead, which can only make signs plainer."""
        solved = self.solved
        while differences := [
            (at, gains[0])
            for at, value in solved.items()
            if len(gains := _gains(value)) == 1 and common_sign(value) != 1
        ]:
            solved = _exchanged(solved, *differences[0])
        return solved


def _gains(value: Poly) -> list[int]:
    """The symbols with a positive coefficient in a linear polynomial."""
    return [monomial.index(1) for monomial, amount in value.items() if amount > 0]


def _exchanged(solved: Solved, at: int, other: int) -> Solved:
    """With the balance that gave the symbol `at` solved for `other` instead."""
    rest, slope = coefficients(solved[at], other)
    exchange = {other: (rest.ring.gens[at] - rest).quo_ground(slope.LC)}
    kept = {key: with_solved(value, exchange) for key, value in solved.items() if key != at}
    return kept | exchange


def _by_exchanges(poly: Poly, solved: Solved) -> Poly | None:
    """Solves the balances for other symbols, one at a time, while negative terms get fewer."""
    while common_sign(poly) != 1:
        options = [
            _exchanged(solved, at, other)
            for at, value in solved.items()
            for other in _gains(value)
            if common_sign(value) != 1 and poly.degree(other) > 0
        ]
        results = [(with_solved(poly, option), option) for option in options]
        best = min(results, key=lambda result: _negatives(result[0]), default=None)
        if best is None or _negatives(best[0]) >= _negatives(poly):
            return None
        poly, solved = best
    return poly


def _by_programme(poly: Poly, solved: Solved) -> Poly | None:
    """Takes away multiples of the solved symbols, until no negative term is left."""
    ring, shapes = poly.ring, {}
    for monomial in (monomial for monomial, amount in poly.items() if amount < 0):
        for at, value in solved.items():
            for single, amount in value.items():
                rest = ring.monomial_div(monomial, single)
                if amount < 0 and rest is not None:
                    shapes[ring.gens[at].mul_monom(rest)] = value.mul_monom(rest)
    amounts = nonnegative_combination(list(shapes.values()), poly)
    if amounts is None:
        return None
    pairs = list(shapes.items())
    return sum(((pairs[at][0] - pairs[at][1]) * x for at, x in amounts.items()), poly)


def _negatives(poly: Poly) -> int:
    return sum(amount < 0 for amount in poly.values())


def _order_of_solving(scaled: ScaledSystem) -> list[int]:
    """Births and exits are solved for first, since the usual weights are made of other terms."""
    gains = {at for terms in scaled.derivatives.values() for at, n in terms.items() if n > 0}

    def lateness(at: int) -> tuple[bool, int, bool]:
        powers = scaled.monomials[at]
        return any(powers), sum(map(abs, powers)), at in gains

    return sorted(range(len(scaled.monomials)), key=lateness)


def value_at_samples(poly: Poly, samples: NDArray[np.float64]) -> NDArray[np.float64]:
    charge(2 * len(poly))
    value = np.zeros(samples.shape[1])
    for monomial, amount in poly.items():
        term = np.full(samples.shape[1], float(amount))
        for at, count in enumerate(monomial):
            if count:
                term *= samples[at] ** count
        value += term
    return value
