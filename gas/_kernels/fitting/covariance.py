"""The correlation of a Gaussian process, as a function of squared distance."""

import math

import numpy as np

from gas._kernels.jit import FUSE, kernel
from gas._kernels.marginals import clip
from gas._kernels.normal import exp

SMOOTH, TWICE = 0, 1  # the squared exponential, and Matérn 5/2
_FARTHEST = 1e4  # a squared distance at which both are zero, and exp cannot underflow


@kernel(FUSE, inline=True)
def _correlation(square: float, smoothness: int) -> tuple[float, float]:
    """The correlation, and its derivative by the squared distance."""
    square = clip(square, 0.0, _FARTHEST)
    if smoothness == SMOOTH:
        value = exp(-0.5 * square if square < 600.0 else -300.0)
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


@kernel(FUSE)
def correlations(squares: np.ndarray, smoothness: int) -> None:
    """Replace `squares` (n,) by their correlations."""
    for i in range(len(squares)):
        squares[i] = _correlation(squares[i], smoothness)[0]


@kernel(FUSE)
def drain(weights: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add `weights` (k, n) times `values` (n, m) to `out` (k, m), and leave the values zero."""
    for i in range(len(values)):
        for o in range(len(out)):
            weight, kept = weights[o, i], 1.0 if o + 1 < len(out) else 0.0
            for j in range(values.shape[1]):
                out[o, j] += weight * values[i, j]
                values[i, j] *= kept
