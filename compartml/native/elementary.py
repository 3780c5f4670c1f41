"""Writes elementary functions that work on all lanes at once, from the bits of a double.

The C library would be called once for each lane. A positive double is 2^e * (1 + m), and its bits,
read as an integer, are 2^52 * (1023 + e + m). So they are nearly a logarithm already.
"""

from __future__ import annotations

import math

from compartml.native.builder import REAL, WHOLE, Value, polynomial

BITS_OF_ONE = 1023 << 52
# The double 2^52. A small whole number can be put into its mantissa, and 2^52 then subtracted.
_BITS_OF_2_52 = (1023 + 52) << 52
# Twice the bits of 1, less an offset that centres the error of `rough_reciprocal`.
_RECIPROCAL_BITS = 2 * BITS_OF_ONE - int(0.101 * 2**52)
# On average, log2(1 + m) exceeds m by this.
_MEAN_LOG_EXCESS = 0.057


def rough_reciprocal(x: Value) -> Value:
    """1/x to within 5.1%, for positive x."""
    return (_RECIPROCAL_BITS - x.as_bits(WHOLE)).as_bits(REAL)


def rough_log2(x: Value) -> Value:
    """log2(x) to within 0.06, for positive x. It is -1023 for 0, and over 1000 for NaN."""
    # Few processors can turn a vector of integers into reals directly.
    leading = ((x.as_bits(WHOLE) >> 20) | _BITS_OF_2_52).as_bits(REAL)
    return leading * 2.0**-32 - (2.0**20 + 1023 - _MEAN_LOG_EXCESS)


def rough_exp2(x: Value) -> Value:
    """2^x to within 2%, for x from -2.5 to 3.5: the fourth power of a series for 2^(x/4)."""
    root = polynomial([x.like((math.log(2) / 4) ** k / math.factorial(k)) for k in range(4)], x)
    square = root * root
    return square * square
