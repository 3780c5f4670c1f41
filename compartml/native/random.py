"""Random numbers in native code, with a stream for each lane."""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartml.native.builder import REAL, WHOLE, Array, Value, Variable, polynomial

# Added to the bits of a number, this raises its exponent if its mantissa is above sqrt(2).
_TO_NEAREST_POWER = int((2 - math.sqrt(2)) * 2**52)
_BITS_OF_ONE = 1023 << 52


class Random:
    """Blackman and Vigna's xoshiro256++. A stream moves on only where `draws` holds."""

    def __init__(self, seeds: Sequence[Array]) -> None:
        self._seeds, code = seeds, seeds[0].code
        self._state = [Variable(code.joined([own[at] for own in seeds])) for at in range(4)]

    def uniform(self, draws: Value) -> Value:
        """Strictly between 0 and 1."""
        a, b, c, d = (part.value for part in self._state)
        bits, c, d = _rotated(a + d, 23) + a, c ^ a, d ^ b
        new = a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)
        for part, value in zip(self._state, new, strict=True):
            part.value = draws.where(value, part.value)
        return ((bits >> 12) | _BITS_OF_ONE).as_bits(REAL) - (1 - 2.0**-53)

    def exponential(self, draws: Value) -> Value:
        """-log(uniform), by the series of artanh: log would be a call for each lane."""
        bits = self.uniform(draws).as_bits(WHOLE)
        halvings = 1023 - ((bits + _TO_NEAREST_POWER) >> 52)
        near_one = (bits + (halvings << 52)).as_bits(REAL)
        x = (near_one - 1) / (near_one + 1)
        series = polynomial([x.like(2 / odd) for odd in range(1, 21, 2)], x * x)
        return halvings.converted(REAL) * math.log(2) - x * series

    def save(self) -> None:
        for at, part in enumerate(self._state):
            for lane, own in enumerate(self._seeds):
                own[at] = part.value.lane(lane)


def _rotated(bits: Value, by: int) -> Value:
    return (bits << by) | (bits >> (64 - by))
