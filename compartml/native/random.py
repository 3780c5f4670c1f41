"""Writes random numbers in native code, with a stream for each lane.

Each run has its own stream, so its result does not depend on which runs share its vector.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial

# Added to the bits of a number, this raises its exponent if its mantissa is above sqrt(2).
_TO_NEAREST_POWER = int((2 - math.sqrt(2)) * 2**52)
# The bits of the double 1.0: an exponent of 1023 above 52 bits of mantissa.
_BITS_OF_ONE = 1023 << 52


class Random:
    """Blackman and Vigna's xoshiro256++. A stream moves on only where `draws` holds."""

    def __init__(self, seeds: Sequence[Array]) -> None:
        self._seeds, code = seeds, seeds[0].code
        self._state = [Variable(code.joined([own[at] for own in seeds])) for at in range(4)]

    def uniform(self, draws: Value) -> Value:
        """Strictly between 0 and 1."""
        a, b, c, d = [part.value for part in self._state]
        bits, c, d = _rotated(a + d, 23) + a, c ^ a, d ^ b
        new = a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)
        for part, value in zip(self._state, new, strict=True):
            part.value = draws.where(value, part.value)
        # With 52 random bits as its mantissa, a double lies in [1, 2).
        return ((bits >> 12) | _BITS_OF_ONE).as_bits(REAL) - (1 - 2.0**-53)

    def exponential(self, draws: Value) -> Value:
        """-log(uniform), without a call of log for each lane.

        The number is doubled until it is near 1, where log(u) = 2*artanh((u - 1)/(u + 1)) has a
        series that converges fast.
        """
        bits = self.uniform(draws).as_bits(WHOLE)
        doublings = 1023 - ((bits + _TO_NEAREST_POWER) >> 52)
        near_one = (bits + (doublings << 52)).as_bits(REAL)
        x = (near_one - 1) / (near_one + 1)
        series = polynomial([x.like(2 / odd) for odd in range(1, 21, 2)], x * x)
        return doublings.converted(REAL) * math.log(2) - x * series

    def save(self) -> None:
        """Writes each stream back to its seed, so that the next call goes on from there."""
        for at, part in enumerate(self._state):
            for lane, own in enumerate(self._seeds):
                own[at] = part.value.lane(lane)


def _rotated(bits: Value, by: int) -> Value:
    return (bits << by) | (bits >> (64 - by))
