"""Scrambled Sobol' points, any range of which can be generated without the points before it.

Owen's nested scramble flips each binary digit of a coordinate at random, depending on the digits
before it. Here a hash does that, which is the idea of Laine and Karras (2011). The digits are held
in reverse order, because in integer products and sums each bit depends only on the lower bits.
With 2ᵐ points only the first m digits form the net, and the remaining digits are random.

Study files store seeds and not points, so these numbers must never change.
"""

import functools

import numpy as np
from numba import prange

from gas._kernels.intrinsics import reverse_bits
from gas._kernels.jit import BY_ROW, Driver, glue, kernel
from gas._kernels.normal import ndtri

# The increment and the two multipliers of SplitMix64.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_A = np.uint64(0xBF58476D1CE4E5B9)
_MIX_B = np.uint64(0x94D049BB133111EB)

_ONE = np.uint64(1)
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)  # the float 1.0
_CHUNK = 2**14  # uniform numbers that are turned into normal ones at a time


@kernel(inline=True)
def mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * _MIX_A
    state = (state ^ (state >> np.uint64(27))) * _MIX_B
    return state ^ (state >> np.uint64(31))


@kernel()
def _digits(directions: np.ndarray, start: int, digits: np.ndarray) -> None:
    """Fill `digits` (n,) with the reversed digits of unscrambled points `start`, `start` + 1, ...

    Point i is the exclusive or of the `directions` at the bits that are set in i.
    """
    n = len(digits)
    bits = len(directions)
    done = 0
    while done < n:
        # An aligned run of 2^k points is its first point plus every subset of k directions.
        index = start + done
        first = np.uint64(0)
        for bit in range(bits):
            if index >> bit & 1:
                first ^= directions[bit]
        digits[done] = first
        size = 1
        bit = 0
        while not index & size and size < n - done:
            direction = directions[bit] if bit < bits else np.uint64(0)
            for i in range(size if 2 * size < n - done else n - done - size):
                digits[np.uint64(done + size + i)] = digits[np.uint64(done + i)] ^ direction
            size = 2 * size
            bit = bit + 1
        done += size


@kernel()
def _scramble(bits: int, seed: np.uint64, start: int, digits: np.ndarray) -> None:
    """Scramble the reversed `digits` (n,), and replace them by the bits of floats in (0, 1)."""
    key_a = mix(seed + GOLDEN)
    key_b = mix(seed ^ _MIX_A)
    key_c = mix(key_a)
    key_d = mix(key_b)
    net = (_ONE << np.uint64(bits)) - _ONE  # a mask of the digits that form the net
    for i in range(len(digits)):
        x = digits[i]
        x ^= x * (key_c << _ONE)
        x = (x + key_a) * (key_b | _ONE)
        x ^= x * (_MIX_A << _ONE)
        x += key_d
        x ^= x * (key_a >> np.uint64(31) << _ONE)
        noise = mix(seed + GOLDEN * np.uint64(start + i + 2))
        fraction = reverse_bits((x & net) | (noise & ~net)) >> np.uint64(12)
        # Make a float in (1, 2) from the 52 digits. Setting the last keeps the result above 0.
        value = np.uint64(fraction | _BITS_OF_ONE | _ONE).view(np.float64) - 1.0
        digits[i] = np.float64(value).view(np.uint64)


@glue()
def scrambled_column(directions: np.ndarray, seed: np.uint64, start: int, out: np.ndarray) -> None:
    """Fill `out` (n,) with one coordinate of points `start`, `start` + 1, ..., inside (0, 1).

    `directions` (bits,) holds that coordinate's direction numbers, first digit in the lowest
    bit. With no directions at all, the numbers are independent.
    """
    _digits(directions, start, out.view(np.uint64))
    _scramble(len(directions), seed, start, out.view(np.uint64))


@glue(allocates=True)
def _standard_column(
    directions: np.ndarray, seed: np.uint64, start: int, normal: bool, out: np.ndarray
) -> None:
    """Fill `out` (n,) as `scrambled_column` does, or with the `normal` quantiles of its numbers."""
    if not normal:
        scrambled_column(directions, seed, start, out)
        return
    quantiles = np.empty(min(_CHUNK, len(out)))
    for at in range(0, len(out), _CHUNK):
        part = out[at : at + _CHUNK]
        scrambled_column(directions, seed, start + at, quantiles[: len(part)])
        ndtri(quantiles[: len(part)], part)


@functools.partial(Driver, small=BY_ROW)
def standard_points(
    directions: np.ndarray, seeds: np.ndarray, start: int, normal: bool, out: np.ndarray
) -> None:
    """Fill `out` (d, n) with uniform or normal points; `directions` is (d, bits), `seeds` (d,)."""
    for column in prange(len(out)):
        _standard_column(directions[column], seeds[column], start, normal, out[column])
