"""The correlation functions of the Gaussian process, applied to arrays of squared distances.

The formulas are equations 4.9 and 4.17 of Rasmussen and Williams (2006), with a length scale of 1.
"""

import math

import numpy as np

from gas._kernels.jit import FUSE, kernel
from gas._kernels.marginals import clip
from gas._kernels.normal import exp

# Saved files hold these numbers.
SQUARED_EXPONENTIAL = 0
MATERN_52 = 1
_FARTHEST = 1e4  # at this squared distance both are negligible, and exp does not yet underflow


@kernel(FUSE, inline=True)
def _correlation(square: float, family: int) -> tuple[float, float]:
    """The correlation, and its derivative with respect to the squared distance."""
    square = clip(square, 0.0, _FARTHEST)
    if family == SQUARED_EXPONENTIAL:
        value = exp(-0.5 * square if square < 600.0 else -300.0)
        return value, -0.5 * value
    r = math.sqrt(5.0 * square)
    decay = exp(-r)
    return (1.0 + r + r * r * (1.0 / 3.0)) * decay, (-5.0 / 6.0) * (1.0 + r) * decay


@kernel(FUSE)
def add_covariances(squares: np.ndarray, family: int, variance: float, total: np.ndarray) -> None:
    """Add the covariances at `squares` (n,) to `total` (n,), and put their slopes in `squares`."""
    for i in range(len(squares)):
        value, slope = _correlation(squares[i], family)
        total[i] += variance * value
        squares[i] = variance * slope


@kernel(FUSE)
def correlations(squares: np.ndarray, family: int) -> None:
    """Replace the squared distances `squares` (n,) by their correlations."""
    for i in range(len(squares)):
        squares[i] = _correlation(squares[i], family)[0]
