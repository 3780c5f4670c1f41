"""Writes Poisson random numbers in native code, with another mean in each lane.

A mean below 10 is drawn by inversion: the probabilities of 0, 1, 2, ... are added up until they
pass a uniform number. A larger one is drawn by transformed rejection (the method PTRS of Hormann
1993), which takes little more than one try whatever the mean. Both are exact.
"""

from __future__ import annotations

import math

from compartml.native.builder import REAL, Value, Variable, polynomial
from compartml.native.elementary import exp, log
from compartml.native.random import Random

# Rejection needs at least this mean.
_LEAST_MEAN_BY_REJECTION = 10
# With a mean below 10, the chance of a larger count is under 1e-25.
_MOST_BY_INVERSION = 60
# Stirling's series: log(k!) - log(sqrt(2*pi*k) * (k/e)^k), in the powers 1/k, 1/k^3, ...
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# If (k - mean)/(k + mean) is smaller than this, a series avoids the loss of digits in a difference.
_CLOSE_TO_THE_MEAN = 0.01


def poisson(random: Random, mean: Value, draws: Value) -> Value:
    """A count in each lane that `draws` marks, and 0 in the others."""
    code, count = mean.code, Variable(mean.code.real(0))
    is_large = draws & (mean >= _LEAST_MEAN_BY_REJECTION)
    is_small = draws & (mean > 0) & ~is_large
    with code.when(is_small.any()):
        count.value = _by_inversion(random, mean, is_small)
    is_open = Variable(is_large)
    with code.while_(lambda: is_open.value.any()):
        tried, is_accepted = _try_rejection(random, mean, is_open.value)
        count.value = is_open.value.where(tried, count.value)
        is_open.value &= ~is_accepted
    return count.value


def _by_inversion(random: Random, mean: Value, draws: Value) -> Value:
    code, chance = mean.code, Variable(exp(-mean))
    left = Variable(draws.where(random.uniform(draws) - chance.value, -1))
    count, k = Variable(code.real(0)), Variable(code.whole(0))
    with code.while_(lambda: (left.value > 0).any() & (k.value < _MOST_BY_INVERSION)):
        count.value += (left.value > 0).where(1, 0)
        k.value += 1
        chance.value *= mean * code.real(1 / k.value.converted(REAL))
        left.value = (left.value > 0).where(left.value - chance.value, -1)
    return count.value


def _try_rejection(random: Random, mean: Value, draws: Value) -> tuple[Value, Value]:
    """A count, and whether it is accepted. The letters and the numbers are Hormann's."""
    code = mean.code
    b = 0.931 + 2.53 * code.function("sqrt", mean)
    a = 0.02483 * b - 0.059
    u, v = random.uniform(draws) - 0.5, random.uniform(draws)
    us = 0.5 - abs(u)
    k = code.function("floor", (2 * a / us + b) * u + mean + 0.43)
    # Most tries pass this quick test, and need no logarithm.
    is_accepted = Variable((us >= 0.07) & ((0.9277 - v) * (b - 2) >= 3.6224))
    with code.when((draws & ~is_accepted.value).any()):
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (us * us) + b)
        is_accepted.value |= (k >= 0) & _is_below_chance(height, k, mean)
    return k, is_accepted.value


def _is_below_chance(height: Value, k: Value, mean: Value) -> Value:
    """Whether `height` is at most the chance of k, which by Stirling's formula is

    exp(-deviance - correction)/sqrt(2*pi*k), with deviance = k*log(k/mean) - (k - mean).
    """
    x = (k - mean) / (k + mean)
    odd_powers = x * x * x * polynomial([x.like(1 / odd) for odd in (3, 5, 7, 9)], x * x)
    is_close = abs(x) < _CLOSE_TO_THE_MEAN
    deviance = is_close.where((k - mean) * x + 2 * k * odd_powers, k * log(k / mean) - (k - mean))
    inverse = 1 / k
    correction = inverse * polynomial([k.like(term) for term in _STIRLING], inverse * inverse)
    for small in (1, 2):  # The series is too rough for these.
        stirling = math.sqrt(2 * math.pi * small) * (small / math.e) ** small
        correction = k.equals(small).where(math.log(math.factorial(small) / stirling), correction)
    scale = (k > 0).where(k.code.function("sqrt", k * (2 * math.pi)), 1)
    return log(height * scale) <= (k > 0).where(-(deviance + correction), -mean)
