"""The bounds that the runs show an output to have, to which its predictions are clipped."""

import numpy as np

from gas._base.values import in_blocks

_SATURATED = 0.03  # an output in [0, 1] is taken to be bounded if several runs are this near 1


def point_mass_count(n: int) -> float:
    """How many of n runs must share a value for it to count as a point mass: 1%, and at least 3."""
    return max(3, 0.01 * n)


def value_limits(y: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The range (2, k, 1) to clip predictions to, from all values `y` and the `sampled` ones.

    An extreme value that many runs share is a bound, such as the zero of a payoff. An output that
    spans decades keeps its sign, and stays within two decades of the value nearest to zero. One
    in [0, 1] that levels off near 1 stays below 1 in the same way.
    """
    return _limits_by_column(y.T, sampled.T)[:, :, None]


@in_blocks
def _limits_by_column(y: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    y = y.T
    sampled = sampled.T

    def floor(values: np.ndarray) -> np.ndarray:
        least = values.min(axis=1)
        most = values.max(axis=1)
        skewed_decade = (most > 2 * np.median(values, axis=1)) & (most > 10 * least)
        return np.where((least > 0) & (skewed_decade | (most > 100 * least)), least / 100, -np.inf)

    near_one = (1 - y < _SATURATED).sum(axis=1) >= 2 * point_mass_count(y.shape[1])
    below_one = np.where(near_one & (y.min(axis=1) >= 0), floor(1 - y) - 1, -np.inf)
    limits = []  # a lower limit of the outputs, and one of their negatives
    for sign, limit in ((1, floor(y)), (-1, np.maximum(floor(-y), below_one))):
        least = (sign * y).min(axis=1)
        shared = (sign * sampled == least[:, None]).sum(axis=1)
        limits.append(sign * np.where(shared >= point_mass_count(sampled.shape[1]), least, limit))
    return np.array(limits)
