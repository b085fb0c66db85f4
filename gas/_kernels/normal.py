"""The normal distribution function Φ and its inverse, in loops that vectorise.

A call to the C library's ``log``, ``exp`` or ``erfc`` would keep a loop scalar. So the main pass
uses arithmetic alone, and a second pass recomputes the rare values in the far tails. The
coefficients interpolate the functions named beside them, computed to 50 digits: the rational
function at Zolotarev's points, and the polynomial at Chebyshev's.
"""

import math

import numpy as np

from gas._kernels.intrinsics import polynomial
from gas._kernels.jit import FUSE, kernel

# fmt: off
# Φ⁻¹(p) / (2p − 1) as a ratio of polynomials in s = √(4p(1 − p)), for s in [0.04, 1].
_numerator = polynomial([
    587834.9270689494, 170566585.41030884, 1535189001.333184, 3571042266.832224,
    2947647077.9692492, 1019585192.607105, 156649535.10005134, 10599001.064094564,
    293048.0312372602, 2751.1297943736504, 5.349860631976352,
])
_denominator = polynomial([
    54732535.21166513, 654378838.7652324, 2110558779.3146083, 2680827873.439781,
    1536637962.8771298, 416182904.8425482, 53315245.786104694, 3109058.812731715,
    75167.60096684139, 615.0938501864086, 1.0,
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
_exp_series = polynomial([1.0 / math.factorial(power) for power in range(12, -1, -1)])
_expm1_series = polynomial([1.0 / math.factorial(power) for power in range(13, 0, -1)])
_CENTRAL_P = 0.000401  # s > 0.04 for p in (_CENTRAL_P, 1 − _CENTRAL_P)
_CENTRAL_Z = 8.75  # t > 5/16 for |z| below this
_CHUNK = np.uint64(128)  # numbers that share one second pass
_LN2 = math.log(2.0)
_SQRT_HALF = math.sqrt(0.5)
_SQRT_2PI = math.sqrt(2.0 * math.pi)


@kernel(FUSE, inline=True)
def exp(x: float) -> float:
    """Return eˣ as 2ᵏ times a Taylor series, for |x| < 708. Overflow is not checked."""
    exponent = np.rint(x * (1.0 / _LN2))
    power = np.int64((np.int64(np.int32(exponent)) + 1023) << 52).view(np.float64)
    return power * _exp_series(x - exponent * _LN2)


@kernel(FUSE, inline=True)
def expm1(x: float) -> float:
    """Return eˣ − 1, without cancellation near 0, for |x| < 708."""
    return x * _expm1_series(x) if abs(x) < _LN2 / 2 else exp(x) - 1.0


@kernel(FUSE)
def ndtr(z: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with Φ(z) for `z` (n,). The two must not overlap."""
    far = 0
    for i in range(len(z)):
        far += abs(z[i]) > _CENTRAL_Z
        a = _CENTRAL_Z if abs(z[i]) > _CENTRAL_Z else abs(z[i])
        t = 4.0 / (4.0 + a)
        tail = exp(-0.5 * a * a) * t * _tail(t - 21.0 / 32.0)
        out[i] = 1.0 - tail if z[i] > 0.0 else tail
    if far:
        for i in range(len(z)):
            if abs(z[i]) > _CENTRAL_Z:
                out[i] = 0.5 * math.erfc(-z[i] * _SQRT_HALF)


@kernel(inline=True)
def is_far(p: float) -> bool:
    """Whether p is beyond the range of `central_quantile`."""
    return not abs(p - 0.5) < 0.5 - _CENTRAL_P


@kernel(FUSE, inline=True)
def central_quantile(p: float) -> float:
    """Return Φ⁻¹(p), unless p `is_far`."""
    s = math.sqrt(4.0 * p * (1.0 - p))
    return (2.0 * p - 1.0) * _numerator(s) / _denominator(s)


@kernel()
def far_quantile(level: float) -> float:
    """Return Φ⁻¹ of a `level` near 0 or 1, by Halley's method from its asymptotic form."""
    p, sign = (level, 1.0) if level < 0.5 else (1.0 - level, -1.0)
    if not p > 0.0:
        return -sign * np.inf if p == 0.0 else np.nan
    square = -2.0 * math.log(p * _SQRT_2PI)
    z = -math.sqrt(square - math.log(square))
    for _ in range(3):
        step = (0.5 * math.erfc(-z * _SQRT_HALF) - p) * _SQRT_2PI / math.exp(-0.5 * z * z)
        z -= step / (1.0 + 0.5 * z * step)
    return sign * z


@kernel()
def ndtri(p: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with Φ⁻¹(p) for `p` (n,). The two must not overlap."""
    n = np.uint64(len(p))
    for start in range(np.uint64(0), n, _CHUNK):
        stop = start + _CHUNK if start + _CHUNK < n else n
        far = False
        for i in range(start, stop):
            out[i] = central_quantile(p[i])
            far |= is_far(p[i])
        for i in range(start, stop if far else start):
            if is_far(p[i]):
                out[i] = far_quantile(p[i])
