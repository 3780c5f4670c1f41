"""Writes elementary functions that work on all lanes at once, from the bits of a double.

The C library would be called once for each lane. A positive double is 2^e * (1 + m), and its bits,
read as an integer, are 2^52 * (1023 + e + m). So they are nearly a logarithm already.

The `rough` functions serve the control of steps. The others are right to a few units of rounding.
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
# Added to the bits of a number, this raises its exponent if its mantissa is above sqrt(2).
_TO_NEAREST_POWER = int((2 - math.sqrt(2)) * 2**52)
# A sum with this has no room for a fraction. So it is rounded, and its last bits are that number.
_ROUNDER = 1.5 * 2**52
# Beyond this, exp is infinite or zero.
_LARGEST_EXPONENT = 750
# Each as a leading part, whose multiples are exact, and the rest.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201013012384e-10)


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


def log(x: Value) -> Value:
    """For positive x that is neither infinite nor below 1e-300.

    The number is doubled or halved until it is near 1, where log(u) = 2*artanh((u - 1)/(u + 1))
    has a series that converges fast.
    """
    bits = x.as_bits(WHOLE)
    exponent = (bits + _TO_NEAREST_POWER) >> 52
    near_one = (bits - ((exponent - 1023) << 52)).as_bits(REAL)
    halvings = (exponent | _BITS_OF_2_52).as_bits(REAL) - (2.0**52 + 1023)
    ratio = (near_one - 1) / (near_one + 1)
    series = _series([2 / odd for odd in range(1, 21, 2)], ratio * ratio)
    return halvings * math.log(2) + ratio * series


def exp(x: Value) -> Value:
    """2^n * exp(r), where n is whole and r = x - n*log(2) is small."""
    inside = x.at_least(-_LARGEST_EXPONENT).at_most(_LARGEST_EXPONENT)
    n = (inside * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    rest = inside - n * _LOG_2[0] - n * _LOG_2[1]
    # In two factors, 2^n can overflow or fade away as the result should.
    half = (n * 0.5 + _ROUNDER) - _ROUNDER
    result = _series([1 / math.factorial(k) for k in range(14)], rest)
    return x.equals(x).where(result * _power_of_two(half) * _power_of_two(n - half), x)


def sin(x: Value) -> Value:
    return _wave(x, 0.0)


def cos(x: Value) -> Value:
    return _wave(x, 0.5)


def _wave(x: Value, shift: float) -> Value:
    """sin(x + shift*pi), as plus or minus the sine of an angle within pi/2 of zero.

    The error is about that which the rounding of x itself has caused.
    """
    rounded = (x * (1 / math.pi) + shift) + _ROUNDER
    half_turns = (rounded - _ROUNDER) - shift
    rest = x - half_turns * _PI[0] - half_turns * _PI[1]
    series = _series([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], rest * rest)
    # The last bit of `rounded` says whether the number of half turns is odd.
    signed = ((rest * series).as_bits(WHOLE) ^ (rounded.as_bits(WHOLE) << 63)).as_bits(REAL)
    # Rounding must not make 1 + cos(t) negative.
    return (abs(signed) > 1).where(signed.sign(), signed)


def _power_of_two(n: Value) -> Value:
    return ((n + (_ROUNDER + 1023)).as_bits(WHOLE) << 52).as_bits(REAL)


def _series(coefficients: list[float], x: Value) -> Value:
    """A polynomial, as its even and its odd terms, which the processor works on side by side."""
    even, odd = ([x.like(each) for each in coefficients[first::2]] for first in (0, 1))
    square = x * x
    return polynomial(even, square) + x * polynomial(odd, square)


# By their names in the C library.
IN_ALL_LANES = {"exp": exp, "sin": sin, "cos": cos}
