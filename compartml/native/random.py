"""Writes random numbers in native code, with a stream for each lane.

Each run has its own stream, so its result does not depend on which runs share its vector.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.native.builder import REAL, Array, Value, Variable
from compartml.native.elementary import BITS_OF_ONE, log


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
        return ((bits >> 12) | BITS_OF_ONE).as_bits(REAL) - (1 - 2.0**-53)

    def exponential(self, draws: Value) -> Value:
        return -log(self.uniform(draws))

    def save(self) -> None:
        """Writes each stream back to its seed, so that the next call goes on from there."""
        for at, part in enumerate(self._state):
            for lane, own in enumerate(self._seeds):
                own[at] = part.value.lane(lane)


def _rotated(bits: Value, by: int) -> Value:
    return (bits << by) | (bits >> (64 - by))
