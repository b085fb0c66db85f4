"""The normal distribution function Φ and its inverse, in loops that vectorise.

A call to the C library's ``log``, ``exp`` or ``erfc`` would keep a loop scalar, so the main pass
uses polynomials alone, and a second pass mends the rare far tails. The two long polynomials are
Chebyshev interpolants of the functions named beside them, computed to 50 digits.
"""

import math

import numpy as np

from gas._kernels.intrinsics import bits_to_float, float_to_bits, polynomial
from gas._kernels.jit import FUSE, kernel

# fmt: off
# Φ⁻¹(p) / (2p − 1) in powers of w − 3, where w = −log(4p(1 − p)) lies in [0, 6].
_quantile = polynomial([
    -1.3485555694052369e-20, -2.3611267541476746e-19, 2.839314959184629e-18,
    1.105007807969905e-17, -2.2886192635431333e-16, 4.7948847846672745e-16,
    8.952390541084394e-15, -7.559512173560418e-14, 8.847903098302591e-15,
    3.820810799241419e-12, -2.4506704212159386e-11, -4.4455877372289474e-11,
    1.5709061813179087e-09, -7.731728914248283e-09, -3.350092067998774e-08,
    6.363754512915423e-07, -2.4720482691269095e-06, -1.7983737330271173e-05,
    0.00027585837047855335, -0.0011825396095249017, -0.008114948652276967,
    0.34171699465347455, 2.2960351246249897,
])
# Φ(−a)·exp(a²/2) / t in powers of t − 21/32, where t = 4 / (4 + a) lies in [5/16, 1].
_tail = polynomial([
    -0.002563664180191853, 0.0018300416081199321, 0.0038677891175577877,
    -0.0057115018430908574, -0.002609435251885956, 0.011358303604682141,
    -0.0016039200784191171, -0.020230091705830015, 0.009491825627980587,
    0.03972817602531589, -0.018962371500426532, -0.09822431830738422,
    -0.01471094508286517, 0.2620448108997578, 0.533505239644962,
    0.5990973425510718, 0.45608120413664416, 0.24733654364228513,
])
# fmt: on
_atanh_series = polynomial([2.0 / power for power in range(19, 0, -2)])
_exp_series = polynomial([1.0 / math.factorial(power) for power in range(12, -1, -1)])
_CENTRAL_P = 0.000621  # w < 6 for p in (_CENTRAL_P, 1 − _CENTRAL_P)
_CENTRAL_Z = 8.75
_LN2 = math.log(2.0)
_SQRT_HALF = math.sqrt(0.5)
_SQRT_HALF_BITS = int(np.float64(_SQRT_HALF).view(np.int64))
_SQRT_2PI = math.sqrt(2.0 * math.pi)


@kernel(FUSE, inline=True)
def _log(x: float) -> float:
    bits = float_to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = bits_to_float(bits - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(exponent) * _LN2 + ratio * _atanh_series(ratio * ratio)


@kernel(FUSE, inline=True)
def _exp(x: float) -> float:
    exponent = np.rint(x * (1.0 / _LN2))
    power = bits_to_float((np.int64(np.int32(exponent)) + 1023) << 52)
    return power * _exp_series(x - exponent * _LN2)


@kernel()
def _far_quantile(p: float) -> float:
    """Φ⁻¹(p) for small p, by Halley's method from its asymptotic form."""
    if not p > 0.0:
        return -np.inf if p == 0.0 else np.nan
    square = -2.0 * math.log(p * _SQRT_2PI)
    z = -math.sqrt(square - math.log(square))
    for _ in range(3):
        step = (0.5 * math.erfc(-z * _SQRT_HALF) - p) * _SQRT_2PI / math.exp(-0.5 * z * z)
        z -= step / (1.0 + 0.5 * z * step)
    return z


@kernel(FUSE)
def ndtr(z: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with Φ(z) for `z` (n,). The two must not overlap."""
    far = 0
    for i in range(len(z)):
        far += abs(z[i]) > _CENTRAL_Z
        a = _CENTRAL_Z if abs(z[i]) > _CENTRAL_Z else abs(z[i])
        t = 4.0 / (4.0 + a)
        tail = _exp(-0.5 * a * a) * t * _tail(t - 21.0 / 32.0)
        out[i] = 1.0 - tail if z[i] > 0.0 else tail
    if far:
        for i in range(len(z)):
            if abs(z[i]) > _CENTRAL_Z:
                out[i] = 0.5 * math.erfc(-z[i] * _SQRT_HALF)


@kernel(FUSE)
def ndtri(p: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with Φ⁻¹(p) for `p` (n,). The two must not overlap."""
    far = 0
    for i in range(len(p)):
        far += not abs(p[i] - 0.5) < 0.5 - _CENTRAL_P
        w = -_log(4.0 * p[i] * (1.0 - p[i]))
        out[i] = (2.0 * p[i] - 1.0) * _quantile(w - 3.0)
    if far:
        for i in range(len(p)):
            if not abs(p[i] - 0.5) < 0.5 - _CENTRAL_P:
                out[i] = _far_quantile(p[i]) if p[i] < 0.5 else -_far_quantile(1.0 - p[i])
