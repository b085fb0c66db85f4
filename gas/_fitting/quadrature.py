"""The points at which a predictor is summed over the inputs' distribution.

Means and answers rest on these sums. The number of points follows from a cost formula and not from
a timer, so that results are the same on every machine.
"""

import numpy as np
from scipy import special

from gas._base.algebra.reflections import frame_map
from gas._base.sampling import widened_weights
from gas._inputs.points import Points, points_of
from gas._subspace.subspace import SubspaceRecord

MEAN_POINTS = 2**14  # in each replicate of the predictor's mean
REPLICATES = 16  # independent sets of quadrature points behind an answer
_QUADRATURE_NUMBERS = 2**22  # the most in one set of quadrature points
_TAIL_POINTS = 2**12  # quadrature points at which a fit looks for tail errors
# The estimated time, in nanoseconds, that one answer may spend on evaluating the predictor.
_ANSWER_TIME = 1.2e9
_WIDENING = 1.35  # of the leading normal axes, as for the first axis of the planner's sample


def student(level: float) -> float:
    """Student's t quantile: the number of standard errors in half of an interval at `level`."""
    return float(special.stdtrit(REPLICATES - 1, (1 + level) / 2))


def power_of_two(count: float) -> int:
    """Round `count` down to a power of two, which is at least 1."""
    return 1 << max(int(count).bit_length() - 1, 0)


def affordable(cost: float, limits: tuple[int, int], most: float = np.inf) -> int:
    """How many points, at `cost` nanoseconds each, an answer has time for, up to `most`.

    The result is rounded down to a power of two, and then clipped to `limits`.
    """
    return int(np.clip(power_of_two(min(_ANSWER_TIME / cost, most)), *limits))


def quadrature_size(d: int, wanted: int, k: int = 1) -> int:
    """How many quadrature points, up to `wanted`, fit in memory with d inputs and k outputs."""
    return min(wanted, max(power_of_two(_QUADRATURE_NUMBERS // max(d, k // 4)), 64))


def quadrature_points(
    subspace: SubspaceRecord, seed: int, wanted: int = _TAIL_POINTS
) -> tuple[Points, np.ndarray]:
    """The `Points` of a `standard_quadrature`, and their weights (n,)."""
    z, weights = standard_quadrature(subspace, seed, wanted)
    return points_of(subspace.inputs, z), weights


def standard_quadrature(
    subspace: SubspaceRecord, seed: int, wanted: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sobol' points (n, d) for integrating over the inputs' distribution, and their weights (n,).

    The best coordinates of the sequence go along the active directions. For normal inputs the first
    two of those are widened, to sample the tails better, and the weights correct for that.
    """
    inputs = subspace.inputs
    space = subspace.inputs.standard
    along = space.draw(quadrature_size(inputs.d, wanted), inputs.d, seed)
    weights = np.ones(len(along))
    if not space.bounded:
        wide = along[:, : min(subspace.dim, 2)]
        wide *= _WIDENING
        weights = widened_weights(wide, _WIDENING)
    z = frame_map(space.sampling_axes(subspace.frame, 0.5 ** np.arange(inputs.d)))(along.T)
    return z.T, weights / weights.sum()
