"""The correlation of a Gaussian process, as a function of squared distance."""

import math

import numpy as np

from gas._kernels.jit import FUSE, kernel
from gas._kernels.normal import exp

SMOOTH, TWICE = 0, 1  # the squared exponential, and Matérn 5/2
_FARTHEST = 1e4  # a squared distance at which both are zero, and exp cannot underflow


@kernel(FUSE, inline=True)
def _correlation(square: float, smoothness: int) -> tuple[float, float]:
    """The correlation, and its derivative by the squared distance."""
    square = min(max(square, 0.0), _FARTHEST)
    if smoothness == SMOOTH:
        value = exp(max(-0.5 * square, -300.0))
        return value, -0.5 * value
    r = math.sqrt(5.0 * square)
    decay = exp(-r)
    return (1.0 + r + r * r * (1.0 / 3.0)) * decay, (-5.0 / 6.0) * (1.0 + r) * decay


@kernel(FUSE)
def correlate(squares: np.ndarray, smoothness: int, variance: float, total: np.ndarray) -> None:
    """Add the covariances at `squares` (n,) to `total` (n,), and leave their slopes in place."""
    for i in range(len(squares)):
        value, slope = _correlation(squares[i], smoothness)
        total[i] += variance * value
        squares[i] = variance * slope
